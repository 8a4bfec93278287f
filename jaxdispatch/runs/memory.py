"""The memory that a search may use, and what its compiled programs need."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import jax
import psutil

from jaxdispatch import cgroups
from jaxdispatch.errors import InputError
from jaxdispatch.runs.devices import find_devices

_REMOTE_GPU_MB = 4096  # sets the size of a task. The worker cuts it again if it does not fit
_ADVICE = "lower the population, choose another algorithm, or raise --memory"


class Room(NamedTuple):
    on_cpu: bool
    devices: int
    budget: float  # bytes for the runs that are made at one time, on all the devices together


class TooLarge(Exception):
    """A chunk does not fit. `share` of its runs probably would, and `refusal` is the error if it is a single run."""

    def __init__(self, share: float, refusal: InputError) -> None:
        super().__init__(share, refusal)
        self.share = share
        self.refusal = refusal


def room_on(device: str | None, memory_mb: float | None, remote: bool = False) -> Room:
    """The budget is `memory_mb`, or else half of what is free. The client of a cluster cannot see its workers' GPUs."""
    if memory_mb is not None and not 0 < memory_mb < math.inf:
        raise InputError(f"the memory budget must be a positive number of MB, not {memory_mb!r}")
    if remote and device == "gpu":
        return Room(False, 1, (memory_mb or _REMOTE_GPU_MB) * 2**20)
    devices = find_devices(device)
    on_cpu = devices[0].platform == "cpu"
    free = free_bytes() if on_cpu else len(devices) * min(map(free_bytes, devices))
    return Room(on_cpu, len(devices), free / 2 if memory_mb is None else min(memory_mb * 2**20, 0.9 * free))


def free_bytes(device: "jax.Device | None" = None) -> int:
    """Memory still free on a GPU, or on the host."""
    stats = device.memory_stats() if device is not None else None
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    return int(min(psutil.virtual_memory().available, cgroups.free_memory()))


def bytes_needed(program: jax.stages.Compiled) -> int:
    """On each of its devices: its arguments, its results and its working space."""
    sizes = program.memory_analysis()
    if sizes is None:
        return 0
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return held + sizes.temp_size_in_bytes


def require_room(need: float, budget: float) -> None:
    if need > budget:
        # Not all of the need shrinks with the runs, so the next attempt leaves a margin.
        raise TooLarge(0.9 * budget / need, over_budget(need, budget))


def over_budget(need: float, budget: float) -> InputError:
    return InputError(
        f"one run needs at least {need / 2**20:,.1f} MB, but the memory budget is {budget / 2**20:,.1f} MB: {_ADVICE}"
    )


@contextmanager
def halved_if_out_of_memory() -> Iterator[None]:
    """Another process may take a device's memory, and the libraries that XLA calls have working space of their own."""
    try:
        yield
    except (MemoryError, RuntimeError, ValueError) as error:
        words = str(error).lower()
        if not (isinstance(error, MemoryError) or "resource_exhausted" in words or "out of memory" in words):
            raise
        advice = "free some of it, lower the population, or choose another algorithm or device"
        raise TooLarge(0.5, InputError(f"the device has no memory for even one run: {advice}")) from None
