"""What Linux's control groups allow this process, as in a container or a Slurm job.

A limit holds for a group and all below it, so every group from the process's own up to the root of the mount counts.
The files are those of the kernel's "Control Group v2", and of version 1's memory and CFS bandwidth controllers.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

PROC = Path("/proc/self")
# The limits, the usage, and the entry of memory.stat for cached files that the kernel would give up first.
_MEMORY_FILES = (
    (("memory.max", "memory.high"), "memory.current", "inactive_file"),
    (("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_inactive_file"),
)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _number(path: Path, missing: float) -> float:
    text = _text(path).strip()
    return int(text) if text.isdigit() else missing


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _folders(controller: str, proc: Path) -> Iterator[Path]:
    """Of the process's groups and their ancestors, in either version."""
    entries = (line.split(":", 2) for line in _text(proc / "cgroup").splitlines() if line.count(":") >= 2)
    groups = {name: PurePosixPath(path) for _, names, path in entries for name in names.split(",")}
    for line in _text(proc / "mountinfo").splitlines():
        mount, system = (part.split() for part in line.partition(" - ")[::2])
        if len(mount) < 5 or len(system) < 3:
            continue
        is_ours = system[0] == "cgroup2" or (system[0] == "cgroup" and controller in system[2].split(","))
        if not is_ours or (group := groups.get("" if system[0] == "cgroup2" else controller)) is None:
            continue
        root, folder = _unescaped(mount[3]), Path(_unescaped(mount[4]))
        yield folder
        for part in group.relative_to(root).parts if group.is_relative_to(root) and ".." not in group.parts else ():
            yield (folder := folder / part)


def free_memory(proc: Path = PROC) -> float:
    """Bytes; infinite without a limit."""
    free = math.inf
    for folder in _folders("memory", proc):
        for limits, usage, idle in _MEMORY_FILES:
            limit = min(_number(folder / name, math.inf) for name in limits)
            cached = re.search(rf"^{idle} (\d+)$", _text(folder / "memory.stat"), re.M)
            used = _number(folder / usage, 0) - (int(cached[1]) if cached else 0)
            free = min(free, max(limit - max(used, 0), 0))
    return free


def cpu_quota(proc: Path = PROC) -> float:
    """In cores; infinite without a quota."""
    cores = math.inf
    for folder in _folders("cpu", proc):
        for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
            with suppress(ValueError):  # no such file, or "max"
                quota, period = map(int, " ".join(_text(folder / name) for name in names).split())
                cores = min(cores, quota / period) if quota > 0 and period > 0 else cores
    return cores


def usable_cores() -> int:
    """Those that the process may run on, and no more than its quota of CPU time pays for."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, cpu_quota()))
