"""What the default solver does for a chunk without a search: exact programmes, and one small optimal power flow."""

import json
import logging
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import wait
from typing import TYPE_CHECKING

import numpy as np

from jaxdispatch.cgroups import usable_cores
from jaxdispatch.problems.local_search import Rows
from jaxdispatch.problems.network import NetworkProblem
from jaxdispatch.runs.chunk_runs import ChunkRuns, Outcome
from jaxdispatch.runs.job import Job
from jaxdispatch.runs.plan import Chunk
from jaxdispatch.runs.specification import CaseSpec
from jaxdispatch.schema.curves import is_programme
from jaxdispatch.solvers.exact.stopping import Stopping
from jaxdispatch.threads import Threads

if TYPE_CHECKING:
    from jaxdispatch.runs.exact_answers import ExactAnswer

_SMALL_NETWORK = 400  # buses times periods
_TICK_SECONDS, _LOG_SECONDS = 0.25, 2.0
_log = logging.getLogger("jaxdispatch")


class HostRuns:
    """The variants are known by their numbers. `progress` is called from the thread that calls the methods."""

    def __init__(
        self, job: Job, chunk: Chunk, runs: ChunkRuns, progress: Callable[[float], None], stop: threading.Event
    ) -> None:
        self._job = job
        self._chunk = chunk
        self._runs = runs
        self._progress = progress
        self._stop = stop
        self._began = time.monotonic()
        self._gap = math.inf
        self._answers: dict[int, ExactAnswer] = {}
        self._settled: dict[int, Rows] = {}  # the variants that need no search

    @property
    def is_interrupted(self) -> bool:
        return any(answer.stopped == "interrupted" for answer in self._answers.values())

    def before_search(self) -> list[Rows] | None:
        """Each run's report, if none needs a search."""
        batch = self._chunk.batch
        if batch.exactness == "batched":
            self._settled = self._runs.convex_optima()
        if batch.exactness in ("first", "batched"):
            self._solve_exactly({number: None for number in self._chunk.variants if number not in self._settled})
        elif batch.is_warm_starts_alone and not self._job.is_sweep:
            self._solve_small_network()
        if len(self._settled) < len(self._chunk.variants):
            return None
        return [self._settled[number] for number, _ in self._chunk.lanes]

    def after_search(self, reports: list[Rows]) -> list[Rows]:
        """With the exact solver's schedules. A variant that was settled has them alone, whatever shares its chunk."""
        numbers = [number for number, _ in self._chunk.lanes]
        if self._chunk.batch.exactness == "after" and not self._stop.is_set():
            self._solve_exactly(dict(zip(numbers[::-1], reports[::-1], strict=True)))
        if not self._answers and not self._settled:
            return reports
        from jaxdispatch.runs.exact_answers import merged

        exact = {number: answer.rows for number, answer in self._answers.items()}
        pairs = zip(numbers, reports, strict=True)
        return [self._settled.get(number) or merged(report, exact.get(number)) for number, report in pairs]

    def facts(self) -> Outcome:
        """For the chunk's outcome: why the exact solver stopped for each variant, and in a `solve` its proof."""
        if not self._answers and self._chunk.batch.exactness != "batched":
            return {"fallbacks": np.array(0)} if self._settled else {}  # a small network: no batch has given up
        reasons = dict.fromkeys(self._settled, "gap") | {n: answer.stopped for n, answer in self._answers.items()}
        facts = {"exact_variant": np.array(list(reasons)), "exact_stopped": np.array(list(reasons.values()))}
        if not self._job.is_sweep:
            facts["exact_proof"] = np.array(json.dumps(self._answers[0].proof))
        return facts

    def _solve_exactly(self, known: dict[int, Rows | None]) -> None:
        job = self._job
        kept = self._chunk.batch.exact_answers
        with Threads(usable_cores()) as pool:
            futures = {n: pool.submit(self._answer, n, rows) for n, rows in known.items() if n not in kept}
            try:
                self._wait_for(list(futures.values()))
            except BaseException:
                self._stop.set()
                raise
        answers = {n: futures[n].result() if n in futures else kept[n] for n in known}
        self._answers = {number: answer for number, answer in answers.items() if answer}
        kept.clear()  # the next chunk can share only this one's last variant
        kept.update(list(self._answers.items())[-1:])
        for number, answer in self._answers.items():
            needs_no_search = answer.stopped != "nodes" and not job.wants_front
            is_final = needs_no_search or answer.stopped in ("infeasible", "interrupted")
            is_sound = answer.rows and (answer.stopped == "infeasible" or (answer.rows["violation"] <= 0).any())
            if answer.rows and is_final and is_sound and known[number] is None:
                self._settled[number] = answer.rows

    def _answer(self, number: int, known: Rows | None) -> "ExactAnswer | None":
        """None where a sweep's figure has made the case no programme."""
        from jaxdispatch.runs.exact_answers import exact_answer

        job = self._job
        assert isinstance(job.spec, CaseSpec)
        variant = self._chunk.variants[number]
        case = self._runs.case_of(number)
        if not is_programme(case):
            return None
        began = time.monotonic() if job.is_sweep else self._began
        stopping = Stopping(job.gap, job.seconds, self._stop, self._note_gap, began)
        return exact_answer(case, variant.settings["demand_scale"], job.spec.goal, stopping, known)

    def _note_gap(self, gap: float) -> None:
        self._gap = gap

    def _wait_for(self, futures: list) -> None:
        """Only this thread can hear Ctrl-C. A gap counts as progress by its logarithm, from 100% to the one wanted."""
        log_at = time.monotonic() + _LOG_SECONDS
        done = 0.0
        while running := wait(futures, _TICK_SECONDS).not_done:
            wanted = max(Stopping(self._job.gap).wanted_gap, 1e-9)
            closed = math.log(np.clip(self._gap, wanted, 1)) / math.log(min(wanted, 0.5))
            done = max(done, (len(futures) - len(running) + 0.99 * closed) / len(futures))
            self._progress(done)
            if time.monotonic() > log_at and math.isfinite(self._gap):
                _log.info("proven gap %.3g%%", 100 * self._gap)
                log_at = time.monotonic() + _LOG_SECONDS

    def _solve_small_network(self) -> None:
        batch = self._chunk.batch
        problem = batch.problem
        if not isinstance(problem, NetworkProblem) or problem.n_objectives > 1:
            return
        if problem.wiring.buses * problem.periods > _SMALL_NETWORK:
            return
        from jaxdispatch.runs.exact_answers import audited
        from jaxdispatch.solvers.host_flows import cheapest_flow

        scale = self._chunk.variants[0].settings["demand_scale"]
        arrays = cheapest_flow(self._runs.case_of(0), problem, scale * problem.demand_mw, batch.guesses)
        assert self._job.spec.case
        if arrays and (rows := audited(self._job.spec.case, scale, arrays))["violation"] <= 0:
            self._settled[0] = rows
