"""Calls a function of a problem and of many rows on all the devices, in blocks of one shape and in float64."""

import time
from collections.abc import Callable, Sequence
from functools import lru_cache

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from threadpoolctl import ThreadpoolController

from jaxdispatch.arrays import with_figures
from jaxdispatch.platforms import Tuning
from jaxdispatch.problems.base import Problem
from jaxdispatch.problems.local_search import Rows
from jaxdispatch.runs.blas import one_blas_thread
from jaxdispatch.runs.memory import bytes_needed, require_room
from jaxdispatch.runs.programs import SHARED, SPLIT, Shapes, compiled_for, in_precision, shapes_on, target_on
from jaxdispatch.runs.traces import kept_trace, load_traces, save_traces, trace_file
from jaxdispatch.sharding import on_each_device


class RowBatches:
    """`figures` has the leaves in which the owners of rows differ. A block holds about `rows` rows.

    It raises `TooLarge` rather than call a program that passes the `budget`.
    """

    def __init__(
        self, problem: Problem, figures: Sequence[Rows], devices: Sequence[jax.Device], rows: int, budget: float
    ) -> None:
        self._budget = budget
        devices = devices[:rows]
        self._mesh, self._figures = Mesh(np.array(devices), ("shards",)), figures
        self._block = len(devices) * -(-rows // len(devices))
        self._problem = in_precision(problem, "float64")
        self.devices, self.compile_seconds = len(devices), 0.0

    def __call__(self, function: Callable, owners: np.ndarray, rows: Rows) -> Rows:
        """The last block is filled with NaN, which a solver gives up at once."""
        with jax.enable_x64(True):
            leaves = jax.device_put(jax.tree.leaves(self._problem), NamedSharding(self._mesh, SHARED))
            answers = [
                self._of_block(function, leaves, owners, rows, first) for first in range(0, len(owners), self._block)
            ]
        return {name: np.concatenate([answer[name] for answer in answers])[: len(owners)] for name in answers[0]}

    def _of_block(self, function: Callable, leaves: list, owners: np.ndarray, rows: Rows, first: int) -> Rows:
        # Neighbouring rows are alike in their work, so they are dealt out to the devices in turn.
        dealt = np.arange(self._block).reshape(-1, self.devices).T.ravel()
        places, is_spare = np.minimum(first + dealt, len(owners) - 1), first + dealt >= len(owners)
        block = {name: array[places] for name, array in rows.items()}
        for array in block.values():
            if array.dtype.kind == "f":
                array[is_spare] = np.nan
        figures = {name: np.array([self._figures[n][name] for n in owners[places]]) for name in self._figures[0]}
        began = time.perf_counter()
        program = _program(function, self._mesh, Shapes.of((self._problem, figures, block)))
        self.compile_seconds += time.perf_counter() - began
        require_room(self.devices * bytes_needed(program), self._budget)
        with one_blas_thread(ThreadpoolController()):
            answer = program(leaves, *jax.device_put((figures, block), NamedSharding(self._mesh, SPLIT)))
            return {name: np.asarray(array)[np.argsort(dealt)] for name, array in answer.items()}


@lru_cache(maxsize=16)
def _program(function: Callable, mesh: Mesh, shapes: Shapes) -> jax.stages.Compiled:
    problem, figures, rows = shapes.tree()

    def on_device(leaves: list, figures: dict, rows: dict) -> dict:
        shared = jax.tree.unflatten(jax.tree.structure(problem), leaves)

        def one_row(figures: dict, row: dict) -> dict:
            answer = function(with_figures(shared, figures), jax.tree.map(lambda x: x[None], row))
            return jax.tree.map(lambda x: x[0], answer)

        return jax.vmap(one_row)(figures, rows) if figures else function(shared, rows)

    program = on_each_device(on_device, mesh, (SHARED, SPLIT, SPLIT), SPLIT)
    arguments = shapes_on(mesh, SHARED, jax.tree.leaves(problem)), *shapes_on(mesh, SPLIT, (figures, rows))
    platform = mesh.devices[0].platform
    file = trace_file((function.__module__, function.__name__, mesh.shape, shapes)) if platform == "cpu" else None
    with (target := target_on(mesh, Tuning.LIGHT)).tracing():  # the fullest compiles thrice as long, and gains 15%
        if file:
            were_saved = bool(traces := load_traces(file))
            program = kept_trace(traces, "rows", program, arguments)
            if not were_saved:
                save_traces(file, traces)
        lowered = jax.jit(program, out_shardings=NamedSharding(mesh, SPLIT)).lower(*arguments)
    return compiled_for(target, lowered)
