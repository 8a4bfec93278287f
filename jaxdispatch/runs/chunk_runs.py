"""One chunk's runs: their figures and starts on the way to the devices, and their fronts on the way back."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxdispatch.arrays import Tree, with_figures
from jaxdispatch.problems.fleet_problem import FleetProblem
from jaxdispatch.problems.local_search import Demands, Rows, Starts
from jaxdispatch.results.fronts import front_rows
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

        mw = np.array([leaves.get("demand_mw", problem.demand_mw) * leaves["demand_scale"] for leaves in figures])
        origin = spec.searched_case(Variation()) if self._job.is_sweep else None
        demands = Demands(mw, self.rows, on_host, origin, self._batch.steps > 0)
        return problem.local_search.starts(problem, self._batch.guesses, demands)

    def completed(self, number: int, report: Rows) -> Rows:
        return self._with(self._batch.problem, self.figures[number]).completed(report)

    def outcome(self, reports: list[Rows], history: Rows, step: int, seconds: np.ndarray, devices: int) -> Outcome:
        """The rows of each run's front, with the variant and the run that each belongs to, and the chunk's facts."""
        job, lanes = self._job, self._chunk.lanes
        fronts = [front_rows(report["objectives"], report["violation"]) for report in reports]
        variant, run = np.repeat(lanes, [len(rows) for rows in fronts], 0).T
        outcome = {"variant": variant, "run": run, "seconds": seconds}
        for name in reports[0] if job.keeps_schedules else ("objectives", "violation"):
            parts = [report[name][rows] for report, rows in zip(reports, fronts, strict=True)]
            outcome[f"row_{name}"] = np.concatenate(parts)
        if not job.is_sweep:
            outcome |= {f"history_{name}": values for name, values in history.items()}
        if self._batch.has_warm_starts and self.starts.prices is not None:
            outcome["fallbacks"] = np.array(self.starts.fallbacks)
            if job.keeps_prices:
                outcome["price"] = self.starts.prices[self._places]
                outcome["price_variant"], outcome["price_run"] = np.transpose(lanes)
        if self._batch.has_warm_starts and self.starts.timeouts is not None:
            outcome["timeouts"] = np.array(self.starts.timeouts)
        return outcome | {
            "evaluations": np.array(self._batch.evaluations_by(np.array(step))),
            "complete": np.array(step == self._batch.steps),
            "device": np.array(f"{devices} x {self._devices[0].device_kind}"),
        }

    @property
    def _problem(self) -> FleetProblem:
        assert isinstance(self._batch.problem, FleetProblem)
        return self._batch.problem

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
