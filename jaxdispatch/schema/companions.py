"""What a schedule needs beside its outputs: which units are on, and a network's setpoints."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxdispatch.schema.case import Case
from jaxdispatch.schema.network import network_in_service

Arrays = Mapping[str, np.ndarray]  # one solution's, under their names in solutions.npz


class Companion(NamedTuple):
    """A table that says what outputs cannot. Its file stands beside a schedule's, and has that layout by default."""

    name: str
    kind: str  # of the cases that have it
    of: Callable[[Arrays], np.ndarray | None]
    needs_file: Callable[[Case, Arrays], bool] = lambda case, arrays: True
    rows: Callable[[Case], list[str]] | None = None  # their labels, in a table [periods, labels, columns]
    columns: tuple[str, ...] = ()  # then its header, with that of the labels first


def _idles(case: Case, arrays: Arrays) -> bool:
    """Whether a unit that could be off is on at next to no output."""
    is_free = [unit.initial_hours is not None and not unit.must_run for unit in case.units]
    return bool((arrays["on"] & (np.abs(arrays["power_mw"]) < 1) & is_free).any())


def _voltages(arrays: Arrays) -> np.ndarray | None:
    return np.atleast_2d(arrays["voltage_pu"]) if "voltage_pu" in arrays else None


def _line_setpoints(arrays: Arrays) -> np.ndarray | None:
    if "dc_line_mw" not in arrays:
        return None
    setpoints = np.concatenate([arrays["dc_line_mw"][..., :1], arrays["dc_line_voltage_pu"]], -1)
    return setpoints.reshape(-1, *setpoints.shape[-2:])


COMPANIONS = (
    Companion("on", "commitment", lambda arrays: arrays["on"].astype(int) if "on" in arrays else None, _idles),
    Companion("voltage_pu", "network", _voltages),
    Companion(
        "dc_lines",
        "network",
        _line_setpoints,
        rows=lambda case: [line.name for line in network_in_service(case).lines.units],
        columns=("line", "from_mw", "from_voltage_pu", "to_voltage_pu"),
    ),
)


def companions_of(case: Case) -> list[Companion]:
    kinds = (case.kind, "network") if case.network else (case.kind,)
    return [companion for companion in COMPANIONS if companion.kind in kinds]
