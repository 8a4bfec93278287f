"""Files that are whole or absent, and a folder that one job owns."""

import json
import os
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import filelock
import numpy as np

from jaxdispatch.errors import InputError

FORMAT_VERSION = 1
# A folder that holds one of these, and no work.json, holds somebody else's results.
_OUR_NAMES = (
    "summary.json", "fronts.csv", "solutions.npz", "history.npz", "best_cost.csv", "best_emission.csv",
    "compromise.csv", "sweep.csv", "ranking.csv", "sweep.png", "report.html", "checkpoint",
)  # fmt: skip


@contextmanager
def writing(path: Path, binary: bool = False) -> Iterator[IO[Any]]:
    """Write beside `path` and rename, so that a kill or a full disk leaves what was there before."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") if binary else partial.open("w", encoding="utf-8", newline="") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. What was saved before is intact: "
            "make room or mend the cause, then repeat the command"
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write_json(path: Path, data: Mapping[str, Any]) -> None:
    with writing(path) as file:
        json.dump({"format_version": FORMAT_VERSION, **data}, file, indent=1, allow_nan=False)
        file.write("\n")


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with writing(path, binary=True) as file:
        np.savez(file, allow_pickle=False, **arrays)


@contextmanager
def reading(path: Path, advice: str = "") -> Iterator[None]:
    """Turn whatever a damaged file raises into one clear error."""
    try:
        yield
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        LookupError,
        TypeError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path} is missing or damaged ({type(error).__name__}: {error}). {advice}".strip()) from None


def read_json(path: Path, advice: str = "") -> dict[str, Any]:
    with reading(path, advice):
        data = json.loads(path.read_text(encoding="utf-8"))
        check_version(path, data["format_version"])
        return data


def read_arrays(path: Path, advice: str = "") -> dict[str, np.ndarray]:
    with reading(path, advice), path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        return dict(archive)


def check_version(path: Path, version: object) -> None:
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this jaxdispatch reads {FORMAT_VERSION}: upgrade it"
        )


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Choose another --out") from None


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system lets go of the lock when its process ends, however it ends."""
    lock = filelock.FileLock(folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"another process is writing to {folder}: wait for it, or choose another --out") from None
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Choose another --out") from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def claimed(folder: Path, identity: Mapping[str, Any]) -> Iterator[None]:
    """Hold a folder for one job. It must be free, writable, and either new to us or this job's own."""
    manifest = folder / "work.json"
    make_folder(folder)
    with locked(folder):
        if manifest.exists():
            held = read_json(manifest, "Choose another --out.")
            if differences := [name for name, value in identity.items() if held.get(name) != value]:
                raise InputError(
                    f"{folder} holds other work (it differs in: {', '.join(differences)}). Choose another --out"
                )
        elif found := [name for name in _OUR_NAMES if (folder / name).exists()]:
            raise InputError(f"{folder} already holds {found[0]}, which is not from this work. Choose another --out")
        write_json(manifest, identity)
        yield


class Checkpoints:
    """A job's progress, under `checkpoint/`: its plan, each finished chunk, and the state of the chunk in hand.

    Without a folder, finished chunks are kept in memory and no state is saved.
    """

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder and folder / "checkpoint"
        self._memory: dict[str, dict[str, np.ndarray]] = {}

    def plan(self, fresh: list) -> list:
        """The plan that the saved chunks follow; `fresh` if there is none."""
        if self.folder is None:
            return fresh
        path, advice = self.folder / "plan.json", f"Delete {self.folder} to start again."
        if not path.exists():
            if any(self.folder.glob("*.npz")):
                raise InputError(f"{path} is missing. {advice}")
            make_folder(self.folder)
            write_json(path, {"groups": fresh})
        with reading(path, advice):
            saved = [type(new)(*old) for new, old in zip(fresh, read_json(path, advice)["groups"], strict=True)]
            if any(old[0] != new[0] or min(old[1:]) < 1 for old, new in zip(saved, fresh, strict=True)):
                raise ValueError("it plans other runs")
        return saved

    def has(self, name: str) -> bool:
        return (self.folder / f"{name}.npz").exists() if self.folder else name in self._memory

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        if self.folder:
            write_arrays(self.folder / f"{name}.npz", {"format_version": FORMAT_VERSION, **arrays})
        else:
            self._memory[name] = dict(arrays)

    def load(self, name: str) -> dict[str, np.ndarray]:
        if self.folder is None:
            return self._memory[name]
        with self.reading(name):
            arrays = read_arrays(self.folder / f"{name}.npz", _REDO)
            check_version(self.folder / f"{name}.npz", arrays.pop("format_version"))
        return arrays

    def reading(self, name: str) -> Any:
        return reading(Path(self.folder or "") / f"{name}.npz", _REDO)

    def discard(self, name: str | None = None) -> None:
        """Remove one file, or all."""
        if self.folder and name:
            (self.folder / f"{name}.npz").unlink(missing_ok=True)
        elif self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)


_REDO = "Delete that checkpoint file and repeat the command: only its runs are made again."
