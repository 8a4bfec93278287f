"""Warnings for figures that are valid but look swapped or mis-scaled. Papers differ on both."""

import warnings
from collections.abc import Iterator

import numpy as np

from jaxdispatch.errors import InputWarning
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.figures import loss_terms
from jaxdispatch.schema.islands import cut_off_warning
from jaxdispatch.schema.tables import Branch

_LOPSIDED, _NO_LIMIT_MW = 30, 9999


def warn_of_doubts(case: Case, peak_mw: float) -> None:
    for doubt in _doubts(case, peak_mw):
        warnings.warn(f"{case.name}: {doubt}", InputWarning, stacklevel=2)


def _capacity(p_max: np.ndarray) -> float:
    """Without units far larger than the others, or than any real one, which stand for shed load or a market."""
    sizes = np.sort(p_max[(p_max > 0) & (p_max < _NO_LIMIT_MW)])
    is_far = (sizes[1:] > _LOPSIDED * sizes[:-1].cumsum()) & (np.arange(1, len(sizes)) >= len(sizes) / 2)
    return float(sizes[: 1 + np.argmax(is_far)].sum() if is_far.any() else sizes.sum())


def _doubts(case: Case, peak_mw: float) -> Iterator[str]:
    p_min, p_max = case.column("p_min"), case.column("p_max")
    usable = np.minimum(p_max, peak_mw)  # a limit far above all the demand means that a unit has none

    def which(mask: np.ndarray) -> str:
        others = f" and {mask.sum() - 1} more" if mask.sum() > 1 else ""
        return f"unit {case.unit_names[int(np.argmax(mask))]!r}{others}"

    if case.network and (cut_off := cut_off_warning(case.network)):
        yield cut_off
    for number, row in enumerate(case.network.branch if case.network else (), 1):
        if row[Branch.fbus] == row[Branch.tbus] and row[Branch.status] > 0:
            yield f"branch {number} leads from bus {row[Branch.fbus]:.0f} to itself"
    for group, terms in (("cost", ("a", "b", "c")), ("emission", ("alpha", "beta", "gamma"))):
        constant, linear, square = (np.abs(case.column(f"{group}.{term}")) for term in terms)
        lopsided = (square * usable**2 > _LOPSIDED * (constant + linear * usable)) & (linear > 0)
        if (swapped := lopsided & (square > 10 * constant) & (square > linear)).any():
            yield (
                f"{which(swapped)}: {terms[0]} and {terms[2]} look swapped. "
                f"Here {terms[0]} is the constant and {terms[2]} multiplies P^2"
            )
        elif lopsided.sum() > (linear > 0).sum() / 2:
            yield (
                f"{which(lopsided)}: the {group} coefficients look per unit. "
                f"Here P is in MW: divide {terms[1]} by the base power and {terms[2]} by its square"
            )
    for group, pair in (("cost", ("d", "e")), ("emission", ("eta", "delta"))):
        first, second = (np.isnan(case.column(f"{group}.{term}", np.nan)) for term in pair)
        used = case.column(f"{group}.{pair[0]}") + case.column(f"{group}.{pair[1]}") != 0
        if (half := (first != second) & used).any():
            effect = "a constant" if pair[0] == "eta" and second[half.argmax()] else "0"
            yield (
                f"{which(half)}: only one of {pair[0]} and {pair[1]} is given, so that their term is {effect}. "
                "A column was probably lost"
            )
    if (rippled := np.abs(case.column("cost.e")) * (p_max - p_min) > 200).any():
        yield f"{which(rippled)}: e gives over 60 valve points. It is in radians per MW, not per unit or in degrees"
    for unit in case.units:
        low, high = unit.range_mw
        for start, stop in unit.prohibited_zones or ():
            if stop <= low or start >= high:
                yield f"unit {unit.name!r}: the zone [{start:g}, {stop:g}] is beyond its limits, and has no effect"
    for name, switch in (("start_limit_mw", "start"), ("stop_limit_mw", "stop once it runs")):
        is_meant = (case.column("must_run") > 0) & (case.column("initial_hours") > 0)
        if (stuck := (case.column(name, np.inf) < p_min - 1e-9) & ~is_meant).any():
            yield f"{which(stuck)} can never {switch}, because its {name} is below its p_min"
    if p_max.max() <= 10 and np.median(case.column("cost.b")) >= 80:
        yield "the limits look per unit. Powers are in MW"
    if case.demand_mw and 0 < max(case.demand_mw) < 0.02 * _capacity(p_max):
        yield "the demand is under 2% of the fleet's capacity. It is in MW, not per unit"
    middle = np.where(p_max - p_min < _NO_LIMIT_MW, (p_min + p_max) / 2, 0)
    if case.loss and abs(loss_terms(case).total(middle)) > 0.3 * np.abs(middle).sum():
        yield "the losses are over 30% of the output. B is in 1/MW: divide a per-unit B by the base power"
