"""Files that are whole or absent, and a folder that one job owns."""

import json
import os
import zipfile
import zlib
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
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
    "compromise.csv", "chosen.csv", "sweep.csv", "ranking.csv", "sweep.png", "report.html", "checkpoint", "prices.npz",
    "prices.csv",
)  # fmt: skip


@contextmanager
def writing(path: Path, binary: bool = False) -> Iterator[IO]:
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


def write_json(path: Path, data: Mapping[str, object]) -> None:
    with writing(path) as file:
        json.dump({"format_version": FORMAT_VERSION, **data}, file, indent=1, allow_nan=False)
        file.write("\n")


def write_arrays(path: Path, arrays: Mapping[str, object]) -> None:
    """As `np.savez`, which cannot be told to refuse pickles before NumPy 2.2."""
    with writing(path, binary=True) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asanyarray(array), allow_pickle=False)


def write_joined_arrays(path: Path, pieces: Callable[[], Iterable[Mapping[str, np.ndarray]]]) -> None:
    """As `write_arrays` for the pieces' rows together, with one piece in memory at a time."""
    rows, first = sum(len(next(iter(piece.values()))) for piece in pieces()), next(iter(pieces()))
    with writing(path, binary=True) as file, zipfile.ZipFile(file, "w") as archive:
        for name, sample in first.items():
            header = np.lib.format.header_data_from_array_1_0(np.ascontiguousarray(sample))
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header | {"shape": (rows, *sample.shape[1:])})
                for piece in pieces():
                    member.write(piece[name].tobytes())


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


def read_arrays(path: Path, advice: str = "", only: Container[str] | None = None) -> dict[str, np.ndarray]:
    with reading(path, advice), path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        # Version 0.1 under NumPy 2.0 or 2.1 stored this flag as if it were an array.
        return {name: archive[name] for name in archive if name != "allow_pickle" and (only is None or name in only)}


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
def claimed(folder: Path) -> Iterator[dict[str, Any] | None]:
    """Hold a folder, which must be free, writable, and either new or ours. Gives its work.json, if it has one."""
    make_folder(folder)
    with locked(folder):
        if (folder / "work.json").exists():
            yield read_json(folder / "work.json", "Choose another --out.")
        elif found := [name for name in _OUR_NAMES if (folder / name).exists()]:
            raise InputError(f"{folder} already holds {found[0]}, which is not from this work. Choose another --out")
        else:
            yield None
