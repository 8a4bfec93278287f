"""Puts a chunk's runs on their devices, and calls the compiled programs.

Where there are fewer devices than shards, as on a cluster's worker, they take them in turns. Where CPU devices are left
over, they join the others in teams.
"""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding

from jaxdispatch.algorithms.base import Algorithm, Divisible
from jaxdispatch.arrays import Tree
from jaxdispatch.problems.base import Searched
from jaxdispatch.runs.blas import one_blas_thread
from jaxdispatch.runs.programs import (
    AXES,
    SHARED,
    SPLIT,
    Lanes,
    Options,
    Segment,
    Shapes,
    in_precision,
    leaders_of,
    programs_for,
)

Turns = list[dict]  # for each turn
_LEAST_SHARE = 2  # of members for a device of a team


def _teams(algorithm: Algorithm, devices: Sequence[jax.Device], shards: int) -> Mesh:
    at_once, team = max(n for n in range(1, len(devices) + 1) if shards % n == 0), 1
    if isinstance(algorithm, Divisible) and devices[0].platform == "cpu":
        team = min(len(devices) // at_once, algorithm.population // _LEAST_SHARE)
    return Mesh(np.array(devices[: at_once * team]).reshape(at_once, team), AXES)


class Engine:
    """One chunk's runs on their devices.

    The JAX settings that it needs are scoped to each call.
    """

    def __init__(
        self, algorithm: Algorithm, problem: Searched, lanes: Lanes, devices: Sequence[jax.Device], options: Options
    ) -> None:
        shards = len(lanes.run)
        self.teams, self._double = _teams(algorithm, devices, shards), options.precision == "float64"
        self._precision = options.precision
        self._shared, self._split = (NamedSharding(leaders_of(self.teams), place) for place in (SHARED, SPLIT))
        self.load(problem, lanes)
        shapes = Shapes.of((self._segment(0, 0), self._exact, self._lanes[0], self._exact_lanes[0]))
        began = time.perf_counter()
        self._programs = programs_for(algorithm, self.teams, options, shapes)
        self.compile_seconds = time.perf_counter() - began  # and all later waiting for a program
        state = self._programs.state
        self.state_shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((shards, *x.shape[1:]), x.dtype), state)

    def load(self, problem: Searched, lanes: Lanes) -> None:
        """Put these figures on the devices. They have the shapes of those that the engine was made with."""
        self._problem = _put(in_precision(problem, self._precision), self._shared)
        self._exact = _put(in_precision(problem.for_final_scoring(), "float64"), self._shared)
        self._lanes = self.spread(in_precision(lanes, self._precision))
        self._exact_lanes = self.spread(in_precision(lanes._replace(params={}), "float64"))

    def spread(self, tree: Tree) -> list[Tree]:
        """Host arrays [shards, width, ...] on the devices, turn by turn. `gathered` undoes it."""
        at_once = self.teams.shape["shards"]
        firsts = range(0, len(jax.tree.leaves(tree)[0]), at_once)
        return _put([jax.tree.map(itemgetter(slice(first, first + at_once)), tree) for first in firsts], self._split)

    def start(self) -> tuple[Turns, np.ndarray]:
        """The first state, and each run's lowest feasible objectives [runs, objectives]."""
        start = self._wait_for(self._programs.start)
        with jax.enable_x64(self._double), self._one_blas_thread():
            return _state_and_lowest([start(self._problem, lanes) for lanes in self._lanes])

    def advance(self, state: Turns, first: int, last: int) -> tuple[Turns, np.ndarray]:
        """As `start`, after step `last`, which lies beyond `first`. The given state is used up."""
        with jax.enable_x64(self._double), self._one_blas_thread():
            return _state_and_lowest(list(map(partial(self._advance_turn, first, last), self._lanes, state)))

    def finish(self, state: Turns) -> dict[str, np.ndarray]:
        finish = self._wait_for(self._programs.finish)
        with jax.enable_x64(True):
            return by_run(list(map(partial(finish, self._exact), self._exact_lanes, state)))

    def _advance_turn(self, first: int, last: int, lanes: Lanes, state: dict) -> tuple[dict, Array]:
        assert self._programs.advance
        advance = self._wait_for(self._programs.advance)
        if self._programs.work is None:
            return advance(self._segment(first, last), lanes, state)
        for step in range(first, last):
            segment = self._segment(step, step + 1)
            state, lowest = advance(segment, lanes, state, self._work(segment, lanes, state))
        return state, lowest

    def _work(self, segment: Segment, lanes: Lanes, state: dict) -> dict:
        """The work of one step, on the leaders of the teams."""
        assert self._programs.work
        work = self._wait_for(self._programs.work)
        if self.teams.shape["team"] == 1:
            return work(segment, lanes, state)
        segment = _put(segment, NamedSharding(self.teams, SHARED))
        done = work(segment, *_put((lanes, state), NamedSharding(self.teams, SPLIT)))
        return _put(jax.device_get(done), self._split)

    def _one_blas_thread(self) -> AbstractContextManager:
        """Where the devices have the cores."""
        return one_blas_thread(self._programs.libraries) if self.teams.size > 1 else nullcontext()

    def _segment(self, first: int, last: int) -> Segment:
        return Segment(self._problem, _put(np.array([first, last], np.int32), self._shared))

    def _wait_for(self, program: Future) -> Callable:
        began = time.perf_counter()
        try:
            compiled = program.result()
        except Exception:
            programs_for.cache_clear()  # the cause may pass, as a lack of memory does
            raise
        finally:
            self.compile_seconds += time.perf_counter() - began
        return lambda shared, lanes, *made: compiled(jax.tree.leaves(shared), jax.tree.leaves(lanes), *made)


def _state_and_lowest(turns: list[tuple[dict, Array]]) -> tuple[Turns, np.ndarray]:
    return [state for state, _ in turns], by_run([lowest for _, lowest in turns]).astype(float)


def _put(tree: Tree, sharding: NamedSharding) -> Tree:
    with jax.enable_x64(True):
        return jax.device_put(tree, sharding)


def gathered(turns: list) -> Any:
    """The turns' arrays as [shards, width, ...] on the host."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *turns)


def by_run(turns: list) -> Any:
    """The turns' arrays as [runs, ...] on the host."""
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), gathered(turns))
