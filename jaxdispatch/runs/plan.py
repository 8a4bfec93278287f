"""Cuts a job's runs into chunks of one shape that fit the memory, so that memory stays flat and one program serves."""

import math
from typing import NamedTuple

from jaxdispatch.errors import InputError
from jaxdispatch.runs.devices import find_devices, free_bytes
from jaxdispatch.runs.job import Job, Variant, case_context

# A CPU core is fastest with a few hundred children in a step, while their genes fit its cache. A dispatch is repaired
# one period at a time, so more of its genes do.
_CPU_CHILDREN, _CPU_GENES = 220, 250_000
_REMOTE_GPU_MB = 4096


class Group(NamedTuple):
    """Variants that share a program, and the shape of their chunks."""

    variants: list[int]
    shards: int
    width: int


class Chunk(NamedTuple):
    number: int
    shards: int
    width: int
    lanes: list[tuple[int, int]]  # variant and run; at most shards * width


def make_plan(job: Job, memory_mb: float | None = None, remote: bool = False) -> list[Group]:
    """`memory_mb` is the budget for one chunk. A remote plan does not look for the workers' GPUs here."""
    if memory_mb is not None and not 0 < memory_mb < math.inf:
        raise InputError(f"the memory budget must be a positive number of MB, not {memory_mb!r}")
    if remote and job.device == "gpu":
        on_cpu, devices, free = False, 1, 2 * int((memory_mb or _REMOTE_GPU_MB) * 2**20)
    else:
        found = find_devices(job.device)
        on_cpu, devices = found[0].platform == "cpu", len(found)
        free = free_bytes(found[0]) * (1 if on_cpu else devices)
    budget = free / 2 if memory_mb is None else min(memory_mb * 2**20, 0.9 * free)
    genes = case_context(job.case, job.family, job.as_released)["genes"]
    by_program: dict[tuple, list[int]] = {}
    for number, variant in enumerate(job.variants):
        by_program.setdefault(variant.program, []).append(number)
    plan = []
    for numbers in by_program.values():
        variant, runs = job.variants[numbers[0]], len(numbers) * job.runs
        members, children = _sizes(variant)
        need = _bytes_a_run(job, genes, members, children, on_cpu) + _bytes_of_local_moves(job, variant, genes)
        if need > budget:
            raise InputError(
                f"one run needs about {need / 2**20:,.0f} MB, but the memory budget is {budget / 2**20:,.0f} MB: "
                "lower the population, choose another algorithm, or raise --memory"
            )
        kept = 0 if job.is_sweep else 24 * runs * members * (genes + len(getattr(job.case.network, "bus", ())))
        if kept > free_bytes():
            raise InputError(
                f"the schedules of {runs:,} runs need about {kept / 2**20:,.0f} MB, but {free_bytes() / 2**20:,.0f} MB "
                "is free: make fewer runs, or use sweep, which keeps only the fronts"
            )
        shards = min(devices, runs, int(budget // need))
        widest = int(budget // (need * shards))
        if on_cpu:
            cached = _CPU_GENES * (2 if job.case.kind == "dispatch" else 1)
            rows = min(_CPU_CHILDREN * (2 if genes < 100 else 1), cached // genes)
            widest = min(widest, max(1, rows // children))
        chunks = math.ceil(runs / (shards * widest))
        plan.append(Group(numbers, shards, math.ceil(runs / (shards * chunks))))
    return plan


def chunks_of(job: Job, plan: list[Group]) -> list[Chunk]:
    chunks: list[Chunk] = []
    for variants, shards, width in plan:
        lanes = [(variant, run) for variant in variants for run in range(job.runs)]
        for first in range(0, len(lanes), shards * width):
            chunks.append(Chunk(len(chunks), shards, width, lanes[first : first + shards * width]))
    return chunks


def _sizes(variant: Variant) -> tuple[int, int]:
    """The members that a run holds, and the children of one step."""
    if "archive" in variant.settings:  # so many children a step that each run has a core to itself
        return int(variant.settings["archive"]), 8 * int(variant.settings["population"])
    islands, population = 1 + (variant.settings.get("weights") == "islands"), int(variant.settings["population"])
    return islands * population, islands * int(variant.settings.get("batch", population))


def _bytes_a_run(job: Job, genes: int, members: int, children: int, on_cpu: bool) -> int:
    """A generous estimate: copies of the genes, the tables over pairs of members, and each kind's working arrays."""
    case, floats = job.case, 10 * (members + children) * genes + 8 * members**2
    if case.network:
        buses = len(case.network.bus)
        floats += 10 * (members + children) * (3 * buses + 2 * len(case.network.branch))
        floats += 10 * _jacobian_entries(buses)
    if case.kind == "dispatch":  # tables over pairs of units: to cross zones, and for a GPU's closed form
        zones = any(unit.prohibited_zones for unit in case.units)
        tables = zones if on_cpu else 2 * (case.periods if zones else 1)
        floats += tables * (members + children) * len(case.units) ** 2
    floats += 80 * members * case.periods * sum(unit.kind == "solar_hydro" for unit in case.units)
    return 8 * floats


def _jacobian_entries(buses: int) -> int:
    """Dense in a small network; else the domains' blocks, and a separator of up to a fifth of the buses."""
    return min(4 * buses**2, 250 * buses + 4 * (buses // 5) ** 2)


def _bytes_of_local_moves(job: Job, variant: Variant, genes: int) -> int:
    if job.family != "memetic":
        return 0
    if job.case.network and variant.evaluations < int(variant.settings["population"]) * genes:  # too few for a step
        return 0
    case, units, workers = job.case, len(job.case.units), int(variant.settings["population"])
    if case.network:  # a Jacobian, and the constraints' derivatives
        buses, branches = len(case.network.bus), len(case.network.branch)
        return 8 * workers * (6 * _jacobian_entries(buses) + 20 * genes * (buses + branches))
    if case.kind == "commitment":  # the pairs of counters, and the supply table
        states = sum(
            min(case.column(name).max(), case.periods) + 1 for name in ("min_up", "min_down", "cold_start_hours")
        )
        knots = units * (9 if case.column("emission.eta").any() else 2)
        return int(8 * workers * ((case.periods + 10) * states**2 + 4 * knots * (units + case.periods)))
    return 8 * case.periods * (4 * int(variant.settings["guesses"]) * units**2 + 800 * workers)
