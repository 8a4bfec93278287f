"""Carries a search that an earlier release left unfinished over to today's method. It is the only such place.

Finished chunks stay as they are. The runs in hand keep their members, which are scored again.
"""

import math
import warnings
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdispatch.algorithms.memetic import Memetic, archived
from jaxdispatch.arrays import by_name, cast, with_figures
from jaxdispatch.errors import InputWarning
from jaxdispatch.models.network.grid import filed_voltages
from jaxdispatch.models.network.host_flow import HostFlow
from jaxdispatch.operators.population import Genes, join
from jaxdispatch.problems.commitment import CommitmentProblem
from jaxdispatch.problems.fleet_problem import FleetProblem
from jaxdispatch.problems.priced_commitment import PricedCommitment
from jaxdispatch.results.storage import read_json, reading, write_json
from jaxdispatch.runs.checkpoints import Checkpoints
from jaxdispatch.runs.chunk_runs import ChunkRuns, Outcome
from jaxdispatch.runs.claims import RELEASE, is_earlier, release_of
from jaxdispatch.runs.engine import by_run
from jaxdispatch.runs.execution import Saved, history_marks
from jaxdispatch.runs.job import Job
from jaxdispatch.runs.plan import Chunk, Plan
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.demand import loads_of
from jaxdispatch.schema.network import filed_network, network_in_service


def planned_runs(folder: Path, plan: Plan) -> dict[int, range]:
    """The runs of each numbered chunk. Up to the fourth release, plan.json alone said which they were."""
    path = folder / "checkpoint" / "plan.json"
    if not path.exists():
        return {}
    advice = f"Delete {path.parent} to start again."
    chunks = []
    with reading(path, advice):
        for whole, (variants, shards, width) in zip(plan.wholes, read_json(path, advice)["groups"], strict=True):
            if variants != list(whole.variants) or min(shards, width) < 1:
                raise ValueError("it plans other runs")
            size = shards * width
            chunks += [whole.runs[first : first + size] for first in range(0, len(whole.runs), size)]
    return dict(enumerate(chunks))


def carried_over(
    job: Job, folder: Path, held: Mapping[str, Any], plan: Plan, checkpoints: Checkpoints
) -> dict[str, object]:
    """Migrate the work if it needs that, and give the mark for its summary. `held` is the folder's work.json.

    A state that has been migrated says so, in case this is stopped half way.
    """
    mark: dict[str, object] = {"earlier_release": True}
    if not is_earlier(held):
        return mark if "earlier_release" in held else {}
    message = "an earlier release began this search. Its finished runs are kept, and the others go on from their "
    message += "stored members by today's method and defaults"
    if held["settings"] != job.identity["settings"] and not (folder / "summary.json").exists():
        message += ". It left no record of its settings: if they were not these, delete the folder and begin again"
    warnings.warn(message, InputWarning, stacklevel=2)
    for name, runs in checkpoints.states:
        saved = checkpoints.load(name)
        if release_of(saved) <= release_of(held):
            whole = next(whole for whole in plan.wholes if runs.start in whole.runs)
            with checkpoints.reading(name):
                carried = _carried(job, whole.part(runs)._replace(shards=1, width=len(runs)), saved, held)
            checkpoints.save_state(runs, {**carried, "release": RELEASE})
    write_json(folder / "work.json", job.identity | {"release": RELEASE} | mark)
    return mark


def _carried(job: Job, chunk: Chunk, saved: Outcome, held: Mapping[str, Any]) -> Mapping[str, object]:
    case, batch = job.spec.case, chunk.batch
    # The first release wrote neither mark, and took the slack and the regulated buses from the file's bus types.
    filed = (
        case if case and case.network and held.keys().isdisjoint(("network", "release")) and _is_freed(case) else None
    )
    if not filed and all(held[name] == job.identity[name] for name in ("settings", "evaluations")):
        return saved
    runs = ChunkRuns(job, chunk, math.inf)
    fresh, lowest = runs.engine().start()
    if "state.members.genes.real" not in saved:  # a user's own algorithm, whose state cannot be read
        return Saved(fresh, 0, [lowest], saved["seconds"]).arrays()
    state = jax.tree.map(np.array, fresh)
    problem = runs.starts.problem if batch.has_warm_starts else batch.problem
    for run, (variant, _) in enumerate(chunk.lanes):
        lane = 0, run
        stored = (saved.get(f"state.members.genes.{name}") for name in Genes._fields)
        real, bits = (None if part is None else by_run(part)[run].reshape(-1, part.shape[-1]) for part in stored)
        if filed and real is not None:
            real = _freed_genes(filed, float(runs.figures[variant]["demand_scale"]), real)
        with jax.enable_x64(job.precision == "float64"):
            arguments = cast((with_figures(problem, runs.figures[variant]), Genes._make([real, bits])), job.precision)
            has_archive = isinstance(batch.algorithm, Memetic)
            changed = _adopted(has_archive, release_of(held) < 4, *arguments, jax.tree.map(itemgetter(lane), state))
        for name, leaf in by_name(changed).items():
            state[name][lane] = np.reshape(leaf, state[name][lane].shape)
    # As much of today's budget counts as spent as the history shows of the earlier one.
    marks, history = history_marks(job, runs.evaluations, batch.steps), saved["history"]
    earlier_points = len(history_marks(job, held["evaluations"], held["evaluations"]))
    passed = (len(history) - 1) * (len(marks) - 1) // (earlier_points - 1)
    points = history[np.linspace(0, len(history) - 1, passed + 1).astype(int)]
    return Saved(state, int(marks[passed]), list(points), saved["seconds"]).arrays()


@partial(jax.jit, static_argnums=(0, 1))
def _adopted(
    has_archive: bool, are_direct: bool, problem: FleetProblem, genes: Genes, state: Outcome
) -> dict[str, object]:
    """The parts of one run's state that change. The stored members join an archive, or replace a population."""
    if are_direct and isinstance(problem, PricedCommitment):
        genes = _priced_genes(problem, genes)
    stored = problem.evaluate(jnp.zeros(2, jnp.uint32), genes)
    if not has_archive:
        return {"members": stored}
    fresh = with_figures({"members": stored}, state)["members"]
    return dict(zip(("members", "size"), archived(problem, join(fresh, stored), len(fresh.objectives)), strict=True))


def _priced_genes(problem: PricedCommitment, genes: Genes) -> Genes:
    """Up to the third release, a commitment had a bit and an output for every unit and period."""
    figures = {field.name: getattr(problem, field.name) for field in fields(CommitmentProblem)}
    direct = replace(CommitmentProblem(**figures), blends=genes.real.shape[1] > problem.rules.low.size)
    like = problem.sample(jnp.zeros(2, jnp.uint32), len(genes.real))
    demand = problem.demand_by_member(jnp.broadcast_to(problem.demand_scale, len(genes.real)))
    return problem.genes_of(*direct.schedules_of(genes, demand), like)


def _is_freed(case: Case) -> bool:
    filed, freed = filed_network(case), network_in_service(case)
    return bool(
        (filed.slack_units != freed.slack_units).any() or (filed.sources.regulates != freed.sources.regulates).any()
    )


def _freed_genes(case: Case, demand_scale: float, members: np.ndarray) -> np.ndarray:
    """Today's genes for the same operating points. The first release had no DC lines or islands."""
    filed, freed, rows = filed_network(case), network_in_service(case), []
    flow, start, slack = HostFlow(filed), filed_voltages(filed), filed.slack_units[0]
    for outputs, setpoints in zip(*np.split(members, [len(case.units) - 1], 1), strict=True):
        start[filed.regulated] *= setpoints / np.abs(start[filed.regulated])
        power = np.insert(outputs, slack, 0)
        scheduled = flow.scheduled(power, demand_scale * loads_of(case)[0])
        voltage = start if (solved := flow.solved(scheduled, start)) is None else solved
        power[slack] = filed.base_mva * (flow.injections(voltage) - scheduled)[filed.sources.bus[slack]].real
        rows.append(np.r_[np.delete(power, freed.slack_units), np.abs(voltage[freed.regulated])])
    return np.array(rows)
