"""Puts a chunk's runs on their devices, and calls the compiled programs.

Where CPU devices are left over, they join the others in teams.
"""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding

from jaxdispatch.algorithms.base import Algorithm, Divisible
from jaxdispatch.arrays import Tree
from jaxdispatch.problems.base import Searched
from jaxdispatch.runs.blas import one_blas_thread
from jaxdispatch.runs.memory import bytes_needed, require_room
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

State = dict[str, Array]  # each [shards, width, ...]
_LEAST_SHARE = 2  # of members for a device of a team


def _teams(algorithm: Algorithm, devices: Sequence[jax.Device], shards: int) -> Mesh:
    team = 1
    if isinstance(algorithm, Divisible) and devices[0].platform == "cpu":
        team = min(len(devices) // shards, algorithm.population // _LEAST_SHARE)
    return Mesh(np.array(devices[: shards * team]).reshape(shards, team), AXES)


class Engine:
    """One chunk's runs on their devices. It raises `TooLarge` rather than call a program that passes the `budget`.

    The JAX settings that it needs are scoped to each call.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        problem: Searched,
        lanes: Lanes,
        devices: Sequence[jax.Device],
        options: Options,
        budget: float,
    ) -> None:
        self.teams = _teams(algorithm, devices, len(lanes.run))
        self._precision = options.precision
        self._double = options.precision == "float64"
        self._budget = budget
        self._shared, self._split = (NamedSharding(leaders_of(self.teams), place) for place in (SHARED, SPLIT))
        self.load(problem, lanes)
        shapes = Shapes.of((self._segment(0, 0), self._exact, self._lanes, self._exact_lanes))
        began = time.perf_counter()
        self._programs = programs_for(algorithm, self.teams, options, shapes)
        self.compile_seconds = time.perf_counter() - began  # and all later waiting for a program
        self.state_shapes = self._programs.state

    def load(self, problem: Searched, lanes: Lanes) -> None:
        """Put these figures on the devices. They have the shapes of those that the engine was made with."""
        self._problem = _put(in_precision(problem, self._precision), self._shared)
        self._exact = _put(in_precision(problem.for_final_scoring(), "float64"), self._shared)
        self._lanes = self.spread(in_precision(lanes, self._precision))
        self._exact_lanes = self.spread(in_precision(lanes._replace(params={}), "float64"))

    def spread(self, tree: Tree) -> Tree:
        """Host arrays [shards, width, ...] on the devices."""
        return _put(tree, self._split)

    def start(self) -> tuple[State, np.ndarray]:
        """The first state, and each run's lowest feasible objectives [runs, objectives]."""
        if self._need_of(self._programs.start) > self._budget:
            self.require_room()
        with jax.enable_x64(self._double), self._one_blas_thread():
            state, lowest = self._callable(self._programs.start)(self._problem, self._lanes)
            return state, by_run(lowest).astype(float)

    def require_room(self) -> None:
        """For all the programs, so that no search is made whose final scoring would not fit."""
        programs = self._programs.start, self._programs.work, self._programs.advance, self._programs.finish
        require_room(max(map(self._need_of, filter(None, programs))), self._budget)

    def advance(self, state: State, first: int, last: int) -> tuple[State, np.ndarray]:
        """As `start`, after step `last`, which lies beyond `first`. The given state is used up."""
        assert self._programs.advance
        advance = self._callable(self._programs.advance)
        with jax.enable_x64(self._double), self._one_blas_thread():
            if self._programs.work is None:
                state, lowest = advance(self._segment(first, last), self._lanes, state)
            else:
                for step in range(first, last):
                    segment = self._segment(step, step + 1)
                    state, lowest = advance(segment, self._lanes, state, self._work(segment, state))
            return state, by_run(lowest).astype(float)

    def finish(self, state: State) -> dict[str, np.ndarray]:
        with jax.enable_x64(True):
            return by_run(self._callable(self._programs.finish)(self._exact, self._exact_lanes, state))

    def _work(self, segment: Segment, state: State) -> dict:
        """The work of one step, on the leaders of the teams."""
        assert self._programs.work
        work = self._callable(self._programs.work)
        if self.teams.shape["team"] == 1:
            return work(segment, self._lanes, state)
        segment = _put(segment, NamedSharding(self.teams, SHARED))
        done = work(segment, *_put((self._lanes, state), NamedSharding(self.teams, SPLIT)))
        return _put(jax.device_get(done), self._split)

    def _one_blas_thread(self) -> AbstractContextManager:
        """Where the devices have the cores."""
        return one_blas_thread(self._programs.libraries) if self.teams.size > 1 else nullcontext()

    def _segment(self, first: int, last: int) -> Segment:
        return Segment(self._problem, _put(np.array([first, last], np.int32), self._shared))

    def _need_of(self, program: Future) -> int:
        devices = self.teams.size if program is self._programs.work else self.teams.shape["shards"]
        return devices * bytes_needed(self._compiled(program))

    def _callable(self, program: Future) -> Callable:
        compiled = self._compiled(program)
        return lambda shared, lanes, *made: compiled(jax.tree.leaves(shared), jax.tree.leaves(lanes), *made)

    def _compiled(self, program: Future) -> jax.stages.Compiled:
        began = time.perf_counter()
        try:
            return program.result()
        except Exception:
            programs_for.cache_clear()  # the cause may pass, as a lack of memory does
            raise
        finally:
            self.compile_seconds += time.perf_counter() - began


def _put(tree: Tree, sharding: NamedSharding) -> Tree:
    with jax.enable_x64(True):
        return jax.device_put(tree, sharding)


def by_run(tree: object) -> Any:
    """Arrays [shards, width, ...] as [runs, ...] on the host."""
    return jax.tree.map(lambda array: np.asarray(array).reshape(math.prod(array.shape[:2]), *array.shape[2:]), tree)
