"""A job's progress on disk, under `checkpoint/`.

`chunk-N.npz` holds the fronts of finished runs, and `state-N.npz` the state of runs under way. Each file says which of
the job's runs it holds, so the rest can be cut into chunks of any other size.
"""

import itertools
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdispatch.results.storage import FORMAT_VERSION, check_version, make_folder, read_arrays, reading, write_arrays

_REDO = "Delete that checkpoint file and repeat the command: only its runs are made again."


class SavedState(NamedTuple):
    name: str
    runs: range


class Checkpoints:
    """Without a folder, finished chunks are kept in memory and no state is saved.

    `planned` gives the runs of the numbered files that do not say so themselves.
    """

    def __init__(self, folder: Path | None, planned: Mapping[int, range] | None = None) -> None:
        self.folder = folder and folder / "checkpoint"
        self.finished_runs = 0
        self._memory: dict[str, dict[str, np.ndarray]] = {}
        self._finished: dict[str, range] = {}
        self._states: dict[str, range] = {}  # the latest comes last
        self._numbers = itertools.count()
        if self.folder:
            make_folder(self.folder)
            self._read_index(self.folder, planned or {})

    @property
    def finished(self) -> list[tuple[str, range]]:
        """The names of the finished chunks with their runs, in the order of those."""
        return sorted(self._finished.items(), key=lambda chunk: chunk[1].start)

    @property
    def states(self) -> list[SavedState]:
        return [SavedState(*state) for state in self._states.items()]

    def unfinished(self, runs: range) -> Iterator[range]:
        """Those of these runs that are not finished, in stretches that go on from one saved state or from none."""
        source = np.zeros(len(runs), int)
        marked = [*enumerate(self._states.values(), 1), *((-1, own) for own in self._finished.values())]
        for mark, own in marked:
            source[max(own.start - runs.start, 0) : max(own.stop - runs.start, 0)] = mark
        ends = [0, *(np.flatnonzero(np.diff(source)) + 1).tolist(), len(runs)]
        return (runs[first:last] for first, last in itertools.pairwise(ends) if source[first] >= 0)

    def state_of(self, runs: range) -> SavedState | None:
        """The latest state that holds these runs."""
        return next((state for state in reversed(self.states) if _holds(state.runs, runs)), None)

    def save_state(self, runs: range, arrays: Mapping[str, object]) -> None:
        name = self._name_for("state", runs)
        self._save(name, runs, arrays)
        self._states[name] = runs

    def save_finished(self, runs: range, arrays: Mapping[str, object]) -> None:
        """The states that no unfinished run needs any longer are removed."""
        name = self._name_for("chunk", runs)
        self._save(name, runs, arrays)
        self._finished[name] = runs
        self.finished_runs += len(runs)
        for state in self.states:
            if self.folder and not any(self.unfinished(state.runs)):
                (self.folder / f"{state.name}.npz").unlink(missing_ok=True)
                del self._states[state.name]

    def load(self, name: str) -> dict[str, np.ndarray]:
        if self.folder is None:
            return self._memory[name]
        with self.reading(name):
            arrays = read_arrays(self.folder / f"{name}.npz", _REDO)
            check_version(self.folder / f"{name}.npz", arrays.pop("format_version"))
        return arrays

    def reading(self, name: str) -> AbstractContextManager:
        return reading(Path(self.folder or "") / f"{name}.npz", _REDO)

    def discard(self) -> None:
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)

    def _read_index(self, folder: Path, planned: Mapping[int, range]) -> None:
        named = filter(None, (re.fullmatch(r"(chunk|state)-(\d+)", file.stem) for file in folder.glob("*.npz")))
        files = sorted((int(match[2]), match[1], match[0]) for match in named)
        for number, kind, name in files:
            with self.reading(name):
                said = read_arrays(folder / f"{name}.npz", _REDO, only=["job_runs"])
                runs = range(*said["job_runs"].tolist()) if said else planned[number]
            (self._finished if kind == "chunk" else self._states)[name] = runs
        self.finished_runs = sum(map(len, self._finished.values()))
        self._numbers = itertools.count(files[-1][0] + 1 if files else 0)

    def _name_for(self, kind: str, runs: range) -> str:
        """Runs keep the number of their own state. Any others get a number above all so far."""
        state = self.state_of(runs)
        if state and state.runs == runs:
            return state.name.replace("state", kind)
        return f"{kind}-{next(self._numbers)}"

    def _save(self, name: str, runs: range, arrays: Mapping[str, object]) -> None:
        if self.folder:
            facts = {"format_version": FORMAT_VERSION, "job_runs": [runs.start, runs.stop]}
            write_arrays(self.folder / f"{name}.npz", {**arrays, **facts})
        else:
            self._memory[name] = {key: np.asarray(value) for key, value in arrays.items()}


def _holds(whole: range, part: range) -> bool:
    return whole.start <= part.start and part.stop <= whole.stop
