"""A job's progress on disk."""

import shutil
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.results.storage import (
    FORMAT_VERSION,
    check_version,
    make_folder,
    read_arrays,
    read_json,
    reading,
    write_arrays,
    write_json,
)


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
            write_json(path, {"groups": [group[:3] for group in fresh]})
        with reading(path, advice):
            saved = [
                type(new)(*old, *new[3:]) for new, old in zip(fresh, read_json(path, advice)["groups"], strict=True)
            ]
            if any(old[0] != new[0] or min(old[1:3]) < 1 for old, new in zip(saved, fresh, strict=True)):
                raise ValueError("it plans other runs")
        return saved

    def has(self, name: str) -> bool:
        return (self.folder / f"{name}.npz").exists() if self.folder else name in self._memory

    def save(self, name: str, arrays: Mapping[str, object]) -> None:
        if self.folder:
            write_arrays(self.folder / f"{name}.npz", {"format_version": FORMAT_VERSION, **arrays})
        else:
            self._memory[name] = {key: np.asarray(value) for key, value in arrays.items()}

    def load(self, name: str) -> dict[str, np.ndarray]:
        if self.folder is None:
            return self._memory[name]
        with self.reading(name):
            arrays = read_arrays(self.folder / f"{name}.npz", _REDO)
            check_version(self.folder / f"{name}.npz", arrays.pop("format_version"))
        return arrays

    def reading(self, name: str) -> AbstractContextManager:
        return reading(Path(self.folder or "") / f"{name}.npz", _REDO)

    def discard(self, name: str | None = None) -> None:
        """Remove one file, or all."""
        if self.folder and name:
            (self.folder / f"{name}.npz").unlink(missing_ok=True)
        elif self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)


_REDO = "Delete that checkpoint file and repeat the command: only its runs are made again."
