"""Traced programs on disk, beside JAX's cache of compiled ones, which a program must be traced to look up.

A file is named by all that tracing depends on: this package's source, the versions, JAX's options and the request.
"""

import hashlib
import os
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np

from jaxdispatch.import_time import IMPORTED_AT


@cache
def _source_digest() -> str | None:
    """None if the source on disk may not be what this process has imported."""
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    if not files or max(file.stat().st_mtime for file in files) > IMPORTED_AT:
        return None
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()


def trace_file(request: object) -> Path | None:
    """Where the programs for a request belong, if JAX has a local cache. The request's `repr` must say all of it."""
    options = jax.config.values
    folder = options["jax_enable_compilation_cache"] and options["jax_compilation_cache_dir"]
    if not folder or not os.path.isdir(folder) or _source_digest() is None:
        return None
    facts = _source_digest(), jax.__version__, jax.lib.__version__, np.__version__, sorted(options.items()), request
    return Path(folder, f"traced-{hashlib.sha256(repr(facts).encode()).hexdigest()[:40]}.zip")


def load_traces(file: Path) -> dict[str, bytes]:
    """Empty if the file is missing or damaged."""
    try:
        with zipfile.ZipFile(file) as archive:
            return {name: archive.read(name) for name in archive.namelist()}
    except (OSError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile):
        return {}


def save_traces(file: Path, traces: dict[str, bytes]) -> None:
    """A cache that cannot be written costs time, not results."""
    with suppress(OSError), tempfile.TemporaryDirectory(dir=file.parent) as folder:
        with zipfile.ZipFile(Path(folder, file.name), "w") as archive:
            for name, trace in traces.items():
                archive.writestr(name, trace)
        Path(folder, file.name).replace(file)


def kept_trace(traces: dict[str, bytes], name: str, program: Callable, arguments: tuple) -> Callable:
    """The program from its trace in `traces`, to which it is added if it is not there."""
    if name not in traces:
        traces[name] = bytes(jax.export.export(jax.jit(program))(*arguments).serialize())
    return partial(jax.export.deserialize(bytearray(traces[name])).call)
