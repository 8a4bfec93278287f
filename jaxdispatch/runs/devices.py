"""The devices to run on, and the process-wide options that a program may choose."""

import ctypes
import os
import platform
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import jax

from jaxdispatch.cgroups import usable_cores
from jaxdispatch.errors import InputError
from jaxdispatch.platforms import default_devices
from jaxdispatch.runs.cache import own_folder, prune
from jaxdispatch.runs.job import check_device


def configure(cores: int | None = None, cache: bool = True, device: str | None = None) -> None:
    """Give JAX one CPU device for each core, and keep compiled programs on disk. The command line does this.

    Both are options of the whole process, so call it first in a script. What JAX's own environment variables
    set is left alone, and so is the number of devices once JAX has started. The cache is pruned to 1,000 MB, or to
    what JAXDISPATCH_CACHE_MB says. With `device="cpu"`, JAX never opens a GPU in this process.
    """
    check_device(device)
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "host_platform_device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    if cores is not None or not chosen:
        try:
            jax.config.update("jax_num_cpu_devices", usable_cores() if cores is None else cores)
        except RuntimeError:
            if cores is not None:
                raise InputError("JAX has started, so its devices are fixed: call configure before using it") from None
    if cache:
        if not jax.config.values["jax_compilation_cache_dir"]:
            folder = own_folder()
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError:
                return  # a read-only home costs time, not results
            jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        prune(Path(jax.config.values["jax_compilation_cache_dir"]))


def find_devices(device: str | None) -> list[jax.Device]:
    """None stands for JAX's default."""
    check_device(device)
    try:
        return jax.local_devices(backend=device) if device else default_devices()
    except RuntimeError:
        if device != "gpu":
            raise
        raise InputError(
            "JAX sees no GPU. With an NVIDIA driver in place, install its CUDA build: in the checkout, "
            'pip install ".[cuda13]" (".[cuda12]" for an older driver), or pip install "jax[cuda13]"'
        ) from None


def computing_on(device: str | None) -> AbstractContextManager:
    """A context in which all of this thread's work in JAX goes to that kind of device."""
    return jax.default_device(find_devices(device)[0]) if device else nullcontext()


def release_freed_memory() -> None:
    """glibc keeps what a thread has freed for that thread alone, which after a compilation is over 100 MB."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
