"""The folder of compiled and traced programs, and its limit in size."""

import os
from contextlib import suppress
from pathlib import Path

from jaxdispatch.errors import InputError

_LIMIT_MB = 1000


def own_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxdispatch"


def limit_bytes() -> float:
    given = os.environ.get("JAXDISPATCH_CACHE_MB") or _LIMIT_MB
    with suppress(ValueError):
        if float(given) >= 0:
            return float(given) * 2**20
    raise InputError(f"JAXDISPATCH_CACHE_MB must be a number of MB, 0 or more, not {given!r}")


def prune(folder: Path) -> None:
    """Delete the programs that were used longest ago, until the rest are within the limit.

    JAX's own limit would take a lock for every read, which the file systems of clusters make slow, and would not count
    our traces. In a folder that the user gave to JAX, those traces alone are ours to delete.
    """
    limit, files = limit_bytes(), []
    for pattern in ("traced-*.zip", *["*-cache"] * (folder == own_folder())):
        for file in folder.glob(pattern):
            with suppress(OSError):  # another process may be pruning too
                status = file.stat()
                files.append((max(status.st_atime, status.st_mtime), status.st_size, file))
    for _, size, file in sorted(files, reverse=True):
        if (limit := limit - size) < 0:
            with suppress(OSError):
                file.unlink()
