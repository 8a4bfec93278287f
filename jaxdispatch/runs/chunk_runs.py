"""One chunk's runs: their figures and starts on the way to the devices, and their fronts on the way back."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxdispatch.arrays import Tree, with_figures
from jaxdispatch.errors import InputError
from jaxdispatch.problems.fleet_problem import FleetProblem
from jaxdispatch.problems.local_search import Demands, Rows, Starts
from jaxdispatch.results.fronts import front_rows
from jaxdispatch.results.prices import prices_of
from jaxdispatch.runs.batch import Figures
from jaxdispatch.runs.devices import find_devices
from jaxdispatch.runs.engine import Engine
from jaxdispatch.runs.job import Job
from jaxdispatch.runs.plan import Chunk
from jaxdispatch.runs.programs import Lanes, Options
from jaxdispatch.runs.row_batches import RowBatches
from jaxdispatch.runs.specification import CaseSpec
from jaxdispatch.runs.variations import Variation
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.demand import with_demand
from jaxdispatch.schema.network import rows_in_service
from jaxdispatch.solvers.starts.convex_dispatches import convex_reports
from jaxdispatch.threads import Threads

Outcome = dict[str, np.ndarray]  # a chunk's, as a checkpoint stores it
_SHORT_SEARCH = 50_000  # evaluations. Saving a trace slows a first command, and only a short search feels the gain
_LARGE_GUESS = 5_000  # genes: a larger one repays the time that a faster program takes to compile
_LARGE_POPULATION = 4_000_000  # genes: so does the first and the final scoring of so many
_FEW_STARTS = 4  # runs on a device, whose starts from a solver are soon scored
_GUESSES_AT_ONCE = 16  # of one variant


class ChunkRuns:
    def __init__(self, job: Job, chunk: Chunk, budget: float) -> None:
        self._budget = budget
        self._job, self._chunk, self._batch = job, chunk, chunk.batch
        self._devices, self._variants = find_devices(job.device), list(chunk.variants.values())
        self.figures, self.evaluations = chunk.batch.figures_of(job.spec, chunk.variants), self._variants[0].evaluations

    def engine(self) -> Engine:
        """Where a solver supplies starts, it finds them while the programs are traced."""
        job, batch = self._job, self._batch
        # A user's code can change in ways that nothing sees, so its traces stay off the disk.
        keeps_traces = self.evaluations < _SHORT_SEARCH and not job.has_user_code
        is_many = not batch.has_warm_starts or (not batch.steps and self._chunk.width > _FEW_STARTS)
        has_long_start = is_many and batch.problem.bounds[0].size > _LARGE_GUESS
        has_many_members = batch.first_evaluations * batch.problem.bounds[0].size > _LARGE_POPULATION
        options = Options(job.precision, batch.steps > 0, keeps_traces, has_long_start, has_many_members)
        if not batch.has_warm_starts:
            return Engine(batch.algorithm, batch.problem, self._lanes(None), self._devices, options, self._budget)
        blank = np.zeros((len(self.figures), batch.guesses, batch.problem.bounds[0].size))
        with Threads(1) as pool:
            problem = replace(self._problem, starts=blank[0])
            engine = pool.submit(
                Engine, batch.algorithm, problem, self._lanes(blank), self._devices, options, self._budget
            )
            starts = self.starts
        engine.result().load(replace(starts.problem, starts=blank[0]), self._lanes(starts.genes))
        return engine.result()

    @cached_property
    def rows(self) -> RowBatches:
        """For a solver that works on the devices."""
        variants = math.ceil(self._chunk.shards * self._chunk.width / self._job.runs)
        at_once = variants * min(self._batch.guesses, _GUESSES_AT_ONCE)
        varied = [{name: leaves[name] for name in self._batch.varied} for leaves in self.figures.values()]
        return RowBatches(replace(self._problem, extras=None, goal=None), varied, self._devices, at_once, self._budget)

    @cached_property
    def starts(self) -> Starts:
        """They know the variants by their places in the chunk."""
        problem, spec, figures = self._problem, self._job.spec, list(self.figures.values())
        assert isinstance(spec, CaseSpec)

        def on_host(place: int) -> tuple[Case, FleetProblem]:
            return spec.searched_case(self._variants[place].variation), self._with(problem, figures[place])

        origin = spec.searched_case(Variation()) if self._job.is_sweep else None
        demands = Demands(self._demands, self.rows, on_host, origin, self._batch.steps > 0)
        return problem.local_search.starts(problem, self._batch.guesses, demands)

    def case_of(self, number: int) -> Case:
        """As a variant is searched, with its scenario's demand but without its demand scale."""
        variant = self._chunk.variants[number]
        assert isinstance(self._job.spec, CaseSpec)
        case = self._job.spec.searched_case(variant.variation)
        return with_demand(case, variant.scenario) if variant.scenario else case

    def convex_optima(self) -> dict[int, Rows]:
        """The report of each variant that a batch of interior points solves."""
        found = self.rows(convex_reports, np.arange(len(self.figures)), {"demand": self._demands})
        is_solved = found.pop("converged") & (found["violation"] <= 0)
        solved = ((place, number) for place, number in enumerate(self.figures) if is_solved[place])
        return {number: {name: rows[place : place + 1] for name, rows in found.items()} for place, number in solved}

    def completed(self, number: int, report: Rows) -> Rows:
        return self._with(self._batch.problem, self.figures[number]).completed(report)

    def outcome(
        self, reports: list[Rows], history: Rows, step: int | None, seconds: np.ndarray, devices: int
    ) -> Outcome:
        """The rows of each run's front, with the variant and the run that each belongs to, and the chunk's facts.

        `step` is None where neither starts nor a search were needed.
        """
        job, lanes = self._job, self._chunk.lanes
        fronts = [front_rows(report["objectives"], report["violation"]) for report in reports]
        variant, run = np.repeat(lanes, [len(rows) for rows in fronts], 0).T
        outcome = {"variant": variant, "run": run, "seconds": seconds}
        for name in reports[0] if job.keeps_schedules else ("objectives", "violation"):
            parts = [report[name][rows] for report, rows in zip(reports, fronts, strict=True)]
            outcome[f"row_{name}"] = np.concatenate(parts)
        if not job.is_sweep:
            outcome |= {f"history_{name}": values for name, values in history.items()}
        if step is not None and self._batch.has_warm_starts:
            outcome |= self._facts_of_starts(reports, fronts)
        return outcome | {
            "evaluations": np.array(0 if step is None else self._batch.evaluations_by(np.array(step))),
            "complete": np.array(step in (None, self._batch.steps)),
            "device": np.array(f"{devices} x {self._devices[0].device_kind}" if devices else "the host"),
        }

    def _facts_of_starts(self, reports: list[Rows], fronts: list[np.ndarray]) -> Outcome:
        facts = {} if self.starts.timeouts is None else {"timeouts": np.array(self.starts.timeouts)}
        if self.starts.prices is None:
            return facts
        facts["fallbacks"] = np.array(self.starts.fallbacks)
        if self._job.keeps_prices:
            facts["price"] = self.starts.prices[self._places]
            facts["price_variant"], facts["price_run"] = np.transpose(self._chunk.lanes)
        if self._job.keeps_prices and not self._batch.is_warm_starts_alone:  # a search has moved on from the starts
            for lane, (number, _) in enumerate(self._chunk.lanes):
                cheapest = {name: rows[fronts[lane][0]] for name, rows in reports[lane].items()}
                facts["price"][lane] = self._prices_of(number, cheapest)
        return facts

    def _prices_of(self, number: int, cheapest: Rows) -> np.ndarray | float:
        from jaxdispatch.solvers.marginal_prices import marginal_prices

        case = self.case_of(number)
        scale = self._chunk.variants[number].settings["demand_scale"]
        arrays = {name: own for name, own in cheapest.items() if own.ndim and name != "objectives"}
        with suppress(InputError):  # Ipopt has found none
            if cheapest["violation"] <= 0:
                prices = prices_of(case, *marginal_prices(case, arrays, scale, 0.0, None))
                return np.where(rows_in_service(case), prices.price, 0)
        return np.nan

    @property
    def _problem(self) -> FleetProblem:
        assert isinstance(self._batch.problem, FleetProblem)
        return self._batch.problem

    @property
    def _demands(self) -> np.ndarray:
        usual = self._problem.demand_mw
        return np.array([leaves.get("demand_mw", usual) * leaves["demand_scale"] for leaves in self.figures.values()])

    @property
    def _places(self) -> np.ndarray:
        """Of each run's variant among the chunk's."""
        return np.searchsorted(list(self.figures), [number for number, _ in self._chunk.lanes])

    def _with(self, problem: Tree, figures: Figures) -> Tree:
        """For work on the host that does not read the demand."""
        return with_figures(problem, figures) if self._batch.varied else problem

    def _lanes(self, starts: np.ndarray | None) -> Lanes:
        """The runs as arrays. The last is repeated to fill the shape."""
        chunk = self._chunk
        runs = np.minimum(np.arange(chunk.shards * chunk.width), len(chunk.lanes) - 1).reshape(chunk.shards, -1)
        places = self._places[runs]

        def by_lane(rows: list[Figures]) -> Figures:
            return {name: np.array([row[name] for row in rows])[places] for name in rows[0]}

        figures = by_lane(list(self.figures.values())) | ({} if starts is None else {"starts": starts[places]})
        params = by_lane([variant.method.params(variant.settings) for variant in self._variants])
        run = np.array([run for _, run in chunk.lanes], np.uint32)[runs]
        return Lanes(np.full(runs.shape, self._job.seed, np.uint32), run, figures, params)
