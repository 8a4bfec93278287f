"""Compiles an algorithm for a batch of runs, sharded over devices.

A batch is [shards, width] runs. A device takes one shard, and `vmap`s over its width. It may lead a team, which shares
out the work of a `Divisible` algorithm. No device speaks to another: XLA ends the process if one
CPU device keeps another waiting for 40 s, so the host passes the work round.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from threadpoolctl import ThreadpoolController

from jaxdispatch.algorithms.base import Algorithm, Divisible, State, Work
from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import Tree, by_name, cast, with_figures
from jaxdispatch.cgroups import usable_cores
from jaxdispatch.operators import draws
from jaxdispatch.platforms import Target, Tuning
from jaxdispatch.problems.base import Searched
from jaxdispatch.runs.devices import release_freed_memory
from jaxdispatch.runs.traces import kept_trace, load_traces, save_traces, trace_file
from jaxdispatch.sharding import on_each_device

AXES = "shards", "team"
SHARED, SPLIT, _BY_MEMBER = PartitionSpec(), PartitionSpec("shards"), PartitionSpec("shards", None, "team")


class Lanes(NamedTuple):
    """What differs from run to run; each leaf is [shards, width, ...]."""

    seed: Numbers
    run: Numbers
    figures: Mapping[str, Numbers]  # leaves of the problem, by name
    params: Mapping[str, Numbers]

    def arguments(self, problem: Searched, step: Array | int) -> tuple[Array, Searched, Mapping]:
        """The key, the problem and the params of one lane in a step; `init` is step 0."""
        key = draws.fold(draws.fold(jnp.stack([jnp.zeros_like(self.seed), self.seed]), self.run), jnp.asarray(step))
        return key, with_figures(problem, self.figures), self.params


class Segment(NamedTuple):
    """The steps after `span[0]`, up to `span[1]`. They are traced, so that every segment is the same program."""

    problem: Searched
    span: Numbers


def _each_run(function: Callable) -> Callable:
    """`vmap` over a shard's runs. A single run goes without, which spares a third of the tracing."""

    def mapped(*batch: object) -> object:
        if len(jax.tree.leaves(batch)[0]) > 1:
            return jax.vmap(function)(*batch)
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], batch)))

    return mapped


def _start(algorithm: Algorithm[State], problem: Searched, lanes: Lanes) -> tuple[State, Array]:
    return _with_lowest(algorithm, _each_run(lambda lane: algorithm.init(*lane.arguments(problem, 0)))(lanes))


def _advance(algorithm: Algorithm, segment: Segment, lanes: Lanes, state: State) -> tuple[State, Array]:
    def all_runs(step: Array, state: State) -> State:
        def one(lane: Lanes, state: State) -> State:
            return algorithm.step(*lane.arguments(segment.problem, step + 1), state)

        return _each_run(one)(lanes, state)

    return _with_lowest(algorithm, lax.fori_loop(segment.span[0], segment.span[1], all_runs, state))


def _work(algorithm: Divisible[State, Work], segment: Segment, lanes: Lanes, state: State) -> Work:
    """This device's share of a segment of one step. The last member is repeated to fill the last share."""
    share = -(-algorithm.population // lax.axis_size("team"))
    members = jnp.minimum(lax.axis_index("team") * share + jnp.arange(share), algorithm.population - 1)

    def one(lane: Lanes, state: State) -> Work:
        return algorithm.work(*lane.arguments(segment.problem, segment.span[1]), state, members)

    return _each_run(one)(lanes, state)


def _collect(
    algorithm: Divisible[State, Work], segment: Segment, lanes: Lanes, state: State, work: Work
) -> tuple[State, Array]:
    def one(lane: Lanes, state: State, work: Work) -> State:
        work = jax.tree.map(lambda rows: rows[: algorithm.population], work)
        return algorithm.collect(*lane.arguments(segment.problem, segment.span[1]), state, work)

    return _with_lowest(algorithm, _each_run(one)(lanes, state, work))


def _with_lowest(algorithm: Any, state: State) -> tuple[State, Array]:
    """The runs' state, and the lowest feasible objectives of each."""
    members = _each_run(getattr(algorithm, "members", algorithm.result))(state)
    return state, jnp.where(members.feasible[..., None], members.objectives, jnp.inf).min(1)


def _finish(algorithm: Algorithm[State], problem: Searched, lanes: Lanes, state: State) -> dict[str, Array]:
    """Repair and score the final members once more, exactly and in float64."""

    def one(lane: Lanes, state: State) -> dict[str, Array]:
        key, exact, _ = lane.arguments(problem, 0)
        final, schedules = exact.report(key, cast(algorithm.result(state).genes, jnp.float64))
        return {"objectives": final.objectives, "violation": final.violations.sum(-1), **schedules}

    return _each_run(one)(lanes, state)


class Shapes(NamedTuple):
    """The structure and shapes of a pytree, as a cache key."""

    structure: jax.tree_util.PyTreeDef
    leaves: tuple

    @classmethod
    def of(cls, tree: object) -> "Shapes":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves))

    def tree(self) -> Any:
        return self.structure.unflatten(self.leaves)


class _Flat:
    """Outside a program, each of its arguments is a dict of arrays by name, so that none is needed to load a trace."""

    def __init__(self) -> None:
        self._named: dict[str, object] = {}  # for each role, a pytree with the names as its leaves

    def packed(self, role: str, tree: object) -> dict[str, Numbers]:
        self._named[role] = jax.tree.unflatten(jax.tree.structure(tree), by_name(tree))
        return by_name(tree)

    def unpacked(self, role: str, arrays: dict[str, Array]) -> object:
        return jax.tree.map(arrays.__getitem__, self._named[role])


def _sharded(
    function: Callable, algorithm: Algorithm, mesh: Mesh, out: PartitionSpec, flat: _Flat, *given: object
) -> Callable:
    """`function(algorithm, shared, lanes, state, work)`, with all but `shared` split by shard.

    `given` has the shapes of the first two, which come as lists of leaves. The others come only if they are needed.
    """

    def on_device(shared: list, batch: tuple) -> object:
        lanes, *made = jax.tree.map(lambda x: x[0], batch)
        problem_and_lanes = jax.tree.unflatten(jax.tree.structure(given), [*shared, *lanes])
        answer = function(algorithm, *problem_and_lanes, *map(flat.unpacked, ("state", "work"), made))
        if function is _work:
            answer = flat.packed("work", answer)
        elif function is not _finish:
            answer = flat.packed("state", answer[0]), answer[1]
        return jax.tree.map(lambda x: x[None], answer)

    def program(shared: list, *batch: object) -> object:
        return on_each_device(on_device, mesh, (SHARED, SPLIT), out)(shared, batch)

    return program


class Options(NamedTuple):
    precision: str
    steps: bool  # whether a run goes beyond its start
    keeps_traces: bool
    has_long_start: bool
    has_many_members: bool


def in_precision(tree: Tree, precision: str) -> Tree:
    return jax.tree.map(lambda x: np.asarray(x, precision if np.issubdtype(x.dtype, np.floating) else None), tree)


class Programs(NamedTuple):
    start: Future
    work: Future | None  # of a Divisible algorithm
    advance: Future | None  # which for a Divisible algorithm collects the work
    finish: Future
    state: dict[str, jax.ShapeDtypeStruct]  # the shape of each of its arrays
    libraries: ThreadpoolController  # those with threads of their own, which lowering has loaded


def leaders_of(teams: Mesh) -> Mesh:
    return Mesh(teams.devices[:, :1], AXES)


def shapes_on(mesh: Mesh, place: PartitionSpec, tree: Tree) -> Tree:
    sharding = NamedSharding(mesh, place)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), tree)


def target_on(mesh: Mesh, tuning: Tuning) -> Target:
    return Target(mesh.devices.flat[0].platform, tuning, fills_cores=2 * mesh.size > usable_cores())


def compiled_for(target: Target, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    compiled = target.compiled(lowered.compile)
    release_freed_memory()
    return compiled


@lru_cache(maxsize=16)
def programs_for(algorithm: Algorithm, teams: Mesh, options: Options, shapes: Shapes) -> Programs:
    """Each program compiles in a thread, while the next is traced and the earlier ones run."""
    segment, exact, lanes, exact_lanes = shapes.tree()
    platform, pool, flat = teams.devices.flat[0].platform, ThreadPoolExecutor(4), _Flat()
    file = trace_file((algorithm, teams.shape, options, shapes)) if platform == "cpu" and options.keeps_traces else None
    traces = load_traces(file) if file else {}
    were_saved = bool(traces)

    def build(function: Callable, tuning: Tuning, shared: object, lanes: Lanes, *made: object) -> tuple[Future, Any]:
        mesh, out = (teams, _BY_MEMBER) if function is _work else (leaders_of(teams), SPLIT)
        arguments = (
            shapes_on(mesh, SHARED, jax.tree.leaves(shared)),
            *shapes_on(mesh, SPLIT, (jax.tree.leaves(lanes), *made)),
        )
        program, name = _sharded(function, algorithm, mesh, out, flat, shared, lanes), function.__name__
        with (target := target_on(mesh, tuning)).tracing():
            program = kept_trace(traces, name, program, arguments) if file else program
            program.__name__ = name  # for profiles and logs
            donated = 2 if function in (_advance, _collect) else ()
            traced = jax.jit(program, out_shardings=NamedSharding(mesh, out), donate_argnums=donated).trace(*arguments)
        return pool.submit(compiled_for, target, traced.lower()), traced.out_info

    # A Divisible algorithm's runs are long, so their two ends count for little.
    at_ends = Tuning.FULL if options.has_many_members else Tuning.LIGHT
    at_ends = Tuning.NONE if isinstance(algorithm, Divisible) else at_ends
    at_start = max(at_ends, Tuning.LIGHT) if options.has_long_start else at_ends
    with jax.enable_x64(options.precision == "float64"):
        start, (state, _) = build(_start, at_start, segment.problem, lanes)
        work = advance = None
        if options.steps and isinstance(algorithm, Divisible):
            search = segment.problem.local_search
            work, rows = build(_work, search.tuning, segment, lanes, state)
            advance, _ = build(_collect, search.scoring_tuning, segment, lanes, state, rows)
        elif options.steps:
            advance, _ = build(_advance, Tuning.FULL, segment, lanes, state)
    with jax.enable_x64(True):
        finish, _ = build(_finish, at_ends, exact, exact_lanes, state)
    pool.shutdown(wait=False)
    if file and not were_saved:
        save_traces(file, traces)
    return Programs(start, work, advance, finish, state, ThreadpoolController())
