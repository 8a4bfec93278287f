"""One computation in two forms: a CPU wants little work, and a GPU few launches and no loop that depends on data.

Both forms give the same answer, to rounding. The compilers' workarounds live here too, away from the physics.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from enum import IntEnum
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdispatch.array_types import Numbers

Answer = TypeVar("Answer")
_UNROLLED = 24  # steps in a GPU's round: more spare launches, and compile slower
_FEW_ROWS = 16
_DROPS_BARRIERS, _BARRIER_PASS = jax.__version_info__ < (0, 12), "cse_barrier_expander"
_OWN_OPTIONS = "xla_backend_optimization_level", "xla_disable_hlo_passes"


class Tuning(IntEnum):
    """How hard a CPU's compiler works, as LLVM's level. Each takes about twice as long to compile as the one before."""

    NONE = 0  # runs some ten times slower
    LIGHT = 1
    FULL = 3


class Target(NamedTuple):
    """What one of our own programs is compiled for."""

    platform: str
    tuning: Tuning = Tuning.FULL
    fills_cores: bool = False  # with its devices, so that no kernel gains by being split among threads

    @contextmanager
    def tracing(self) -> Iterator[None]:
        """Trace this platform's forms alone, which is quicker than both. The tests run a GPU's on a CPU this way."""
        token = _target.set(self)
        try:
            yield
        finally:
            _target.reset(token)

    @property
    def compiler_options(self) -> dict[str, int | str]:
        if self.platform != "cpu":
            return {}
        options: dict[str, int | str] = {
            "xla_backend_optimization_level": int(self.tuning),
            "xla_cpu_prefer_vector_width": 512,
            "xla_cpu_parallel_codegen_split_count": 2,  # several programs compile at once, and each part costs time
        }
        options["xla_disable_hlo_passes"] = ",".join([_BARRIER_PASS] * _DROPS_BARRIERS + self._splitting_passes)
        if jax.__version_info__ < (0, 11):  # the older emitters compile in half the time
            options["xla_cpu_use_fusion_emitters"] = self.tuning == Tuning.FULL
        # A user's flags prevail, but for the two options that differ from program to program.
        flags = os.environ.get("XLA_FLAGS", "")
        return {name: value for name, value in options.items() if name in _OWN_OPTIONS or f"--{name}=" not in flags}

    def compiled(self, compile_with: Callable[[dict], Answer]) -> Answer:
        """Call `compile_with` on this target's options, and again with fewer for as long as XLA refuses one."""
        options = self.compiler_options
        while True:
            try:
                return compile_with(options)
            except jax.errors.JaxRuntimeError as error:
                fewer = self._options_after(str(error), options)
                if fewer == options:
                    raise
                options = fewer

    def _options_after(self, error: str, options: dict[str, int | str]) -> dict[str, int | str]:
        """The options only tune the program, so one that this version of XLA does not know is left out.

        XLA also makes one kernel of a tiny loop, and that cannot hold a barrier. Such a program goes without any.
        """
        if "opt-barrier" in error and "xla_disable_hlo_passes" in options:
            return options | {"xla_disable_hlo_passes": ",".join(self._splitting_passes)}
        return {name: value for name, value in options.items() if name not in error}

    @property
    def _splitting_passes(self) -> list[str]:
        """Those to leave out."""
        return ["cpu-parallel-task-assigner"] * self.fills_cores


_target: ContextVar[Target | None] = ContextVar("target", default=None)  # None in a user's own program
_branch: ContextVar[str | None] = ContextVar("branch", default=None)  # there, the platform whose form is being traced


def is_hot() -> bool:
    """Whether the program that is being traced repays a form that is faster to run and slower to compile."""
    target = _target.get()
    return target is None or target.tuning == Tuning.FULL


def is_for_cpu() -> bool:
    """Whether the program that is being traced is one of our own, for a CPU."""
    target = _target.get()
    return target is not None and target.platform == "cpu"


def by_platform(*arguments: object, cpu: Callable[..., Answer], gpu: Callable[..., Answer]) -> Answer:
    """`cpu(*arguments)` in a program that is compiled for a CPU, and `gpu(*arguments)` in any other."""
    target = _target.get()
    platform = target.platform if target else _branch.get()
    if platform is None:
        return lax.platform_dependent(*arguments, cpu=_within("cpu", cpu), default=_within("gpu", gpu))
    return (cpu if platform == "cpu" else gpu)(*arguments)


def _within(platform: str, form: Callable[..., Answer]) -> Callable[..., Answer]:
    """A form whose parts trace that platform's forms alone."""

    def traced(*arguments: object) -> Answer:
        token = _branch.set(platform)
        try:
            return form(*arguments)
        finally:
            _branch.reset(token)

    return traced


def scan(step: Callable, start: Answer, inputs: object, reverse: bool = False) -> tuple[Answer, Any]:
    """`lax.scan`. A GPU launches kernels to count and to store in each round, so its rounds hold many steps."""

    def scanned(unroll: int, start: Answer, inputs: object) -> tuple[Answer, Any]:
        # JAX keeps a function's trace, so each form needs a new one, or it would get the other's parts.
        return lax.scan(lambda *both: step(*both), start, inputs, reverse=reverse, unroll=unroll)

    return by_platform(start, inputs, cpu=partial(scanned, 1), gpu=partial(scanned, _UNROLLED))


def scan_in_place(step: Callable, rows: Array, start: object, inputs: object) -> tuple[Array, Any]:
    """Replaces each row in turn. `step(carry, row before, row, inputs)` gives the carry, the new row and an output.

    The first row has itself before it. A CPU writes into `rows`, and spares a copy of each.
    """

    def in_place(rows: Array) -> tuple[Array, Any]:
        def one(now: tuple, turn: tuple) -> tuple[tuple, Any]:
            (rows, carry), (place, own) = now, turn
            before, row = (lax.dynamic_index_in_dim(rows, at, 0, False, allow_negative_indices=False) for at in place)
            carry, row, output = step(carry, before, row, own)
            return (
                lax.dynamic_update_index_in_dim(rows, row, place[1], 0, allow_negative_indices=False),
                carry,
            ), output

        places = np.arange(len(rows), dtype=np.int32)
        last, outputs = lax.scan(one, (rows, start), (((places - 1).clip(0), places), inputs))
        return last[0], outputs

    def stacked(rows: Array) -> tuple[Array, Any]:
        def one(now: tuple, turn: tuple) -> tuple[tuple, Any]:
            carry, row, output = step(*now, *turn)
            return (carry, row), (row, output)

        return scan(one, (start, rows[0]), (rows, inputs))[1]

    return by_platform(rows, cpu=in_place, gpu=stacked)


@jax.custom_batching.custom_vmap
def most_in_batch(counts: Array) -> Array:
    """The highest count in any lane of a `vmap`. A loop of this length does not copy its state to hold lanes back."""
    return counts.max()


most_in_batch.def_vmap(lambda size, varies, counts: (most_in_batch(counts), False))


def materialise(tree: Answer) -> Answer:
    """The same values, computed before whatever reads them.

    On a CPU, XLA fuses arithmetic into a transpose, a gather or a reduction and then runs it unvectorised,
    several times slower. A barrier stops that, but an older JAX drops barriers unless a `Target`'s options say not to.
    In a user's own program, a conditional then stands in.
    """
    fence = _differentiable_fence if _target.get() is None else lax.optimization_barrier
    return by_platform(tree, cpu=fence, gpu=lambda tree: tree)


@jax.custom_batching.custom_vmap
def _fence(tree: Answer) -> Answer:
    always = lax.optimization_barrier(jnp.array(True))
    return lax.cond(always, lambda tree: tree, lambda tree: jax.tree.map(jnp.zeros_like, tree), tree)


_fence.def_vmap(lambda size, varies, tree: (_fence(tree), varies[0]))
# Tangents pass it by: JAX 0.12 cannot transpose a barrier if one of them is a constant zero.
_differentiable_fence: Any = jax.custom_jvp(
    lambda tree: (_fence if _DROPS_BARRIERS else lax.optimization_barrier)(tree)
)
_differentiable_fence.defjvp(lambda primals, tangents: (_differentiable_fence(*primals), tangents[0]))


def kernel_boundary(tree: Answer) -> Answer:
    """The same values. A GPU's compiler does not fuse across them, where fusing would repeat work or add kernels."""
    return lax.optimization_barrier(tree)


def reduce_together(sums: Sequence[Array] = (), maxima: Sequence[Array] = ()) -> Sequence[Array]:
    """The sums, then the maxima, over the last axis, as one kernel."""
    terms = jnp.broadcast_arrays(*sums, *maxima)
    # JAX 0.10 fails to differentiate this unless every term has a derivative. XLA removes the selection again.
    terms = [reduce(lambda kept, other: jnp.where(True, kept, other), terms, term) for term in terms]
    operations = [jnp.add] * len(sums) + [jnp.maximum] * len(maxima)
    neutral = [jnp.array(0 if each is jnp.add else -jnp.inf, terms[0].dtype) for each in operations]

    def combine(ones: Sequence[Array], others: Sequence[Array]) -> list[Array]:
        return [each(one, other) for each, one, other in zip(operations, ones, others, strict=True)]

    return lax.reduce(list(terms), neutral, combine, [terms[0].ndim - 1])


def sum_of_rows(term: Callable[..., Array], *arrays: Numbers) -> Array:
    """The sum of `term` over the arrays' rows. A few are written out, which a GPU fuses where it would not a sum."""
    if len(arrays[0]) > _FEW_ROWS:
        return jax.vmap(term)(*arrays).sum(0)
    return reduce(jnp.add, map(term, *arrays))


def filled_to_warps(values: Numbers) -> Array:
    """With zeros that bring the last axis to 16, or to at least 32: a GPU then sums it in fewer kernels."""
    size = values.shape[-1]
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, max(16 if size <= 16 else 32, size) - size)])


def default_devices() -> list[jax.Device]:
    """All those of the platform that JAX computes on by default, which `jax.default_device` may have chosen."""
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=getattr(chosen, "platform", chosen))


def on_the_host() -> AbstractContextManager:
    """A context in which JAX computes on the CPU, unless the user has ruled that out by JAX_PLATFORMS."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return nullcontext()


def run_compiled(function: Callable[..., Answer], *arguments: object, tuning: Tuning = Tuning.FULL) -> Answer:
    """`function`, compiled for JAX's default device in that platform's forms alone."""
    with (target := Target(default_devices()[0].platform, tuning)).tracing():
        return target.compiled(lambda options: jax.jit(function, compiler_options=options)(*arguments))
