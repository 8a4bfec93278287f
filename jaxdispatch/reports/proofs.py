"""What the bounds prove of a result, in sentences. Bounds are rounded down and gaps up, so that each stays true."""

import math

from jaxdispatch.results.gaps import farthest_share
from jaxdispatch.results.result import ResultData
from jaxdispatch.results.tables import number

_FAULT = "is above a feasible schedule. This is a fault: please report it."
_WIDE = 0.05  # a gap above this share is worded as a doubt about the bound
_MAY_BE_WEAK = "The bound may be weak: it does not show that a better schedule exists."


def rounded_down(bound: float) -> str:
    """As `number`, but never above the value."""
    last_place = 0.01 if abs(bound) >= 10_000 else 10.0 ** (math.floor(math.log10(abs(bound) or 1)) - 6)
    return number(math.floor(bound / last_place) * last_place)


def _percent(share: float) -> str:
    percent = max(100 * share, 1e-4)
    places = max(1 - math.floor(math.log10(percent)), 0)
    return f"{math.ceil(percent * 10**places) / 10**places:.{places}f}%"


def _gap(found: float, bound: float) -> str:
    return _percent((found - bound) / bound) if bound > 0 else number(found - bound)


def _floor_line(name: str, found: float, bound: float, rivals: str = "no schedule") -> str:
    floor = rounded_down(bound)
    if found - bound <= _WIDE * abs(found):
        return f"The {name} is within {_gap(found, bound)} of optimal: {rivals} is below {floor}."
    under = _percent((found - bound) / found) if bound > 0 else number(found - bound)
    return f"It is proven only that {rivals} is below {floor}, which is {under} under the {name}. {_MAY_BE_WEAK}"


def gap_lines(result: ResultData) -> list[str]:
    """How far each end, the whole front and the chosen schedule can be from optimal."""
    bounds, lines = result.summary.get("bounds") or {}, []
    for name, best in zip(result.objective_names, result.front.min(0), strict=False) if bounds else ():
        if (bound := bounds.get(name)) is None:
            lines.append(f"There is no proven bound on {name}.")
        elif bound > best:
            lines.append(f"The {name} bound, {number(bound)}, {_FAULT}")
        else:
            lines.append(_floor_line(f"best {name}", best, bound))
    if result.objective_names == ["cost", "emission"] and len(result.front_bounds):
        lines += _chosen_lines(result) if "goal" in result.summary else _front_lines(result)
    if bounds and "extra constraints" in result.summary.get("problem_code", ()):
        lines.append("The bounds hold, but know nothing of your constraints, so the true gaps may be far smaller.")
    return lines + _exact_lines(result.summary.get("exact"), bool(bounds))


def _exact_lines(exact: dict | None, has_bounds: bool) -> list[str]:
    """Why the exact solver stopped, and whether a bound rests on HiGHS."""
    if exact is None or "targets" not in exact:
        return []
    why = {
        "gap": f"at the gap of {100 * exact['gap']:g}% that it was to prove",
        "nodes": "at its limit on nodes: give --gap or --seconds to go further",
        "seconds": f"after the {exact['seconds'] or 0:g} s that it was given",
        "interrupted": "when it was interrupted",
    }[exact["stopped"]]
    is_by_highs = has_bounds and any(target["bound_by"] == "HiGHS" for target in exact["targets"])
    return [f"The exact solver stopped {why}." + " Its bound is HiGHS's dual bound." * is_by_highs]


def _front_lines(result: ResultData) -> list[str]:
    lines = result.front_bounds
    if (result.front @ lines[:, :2].T < lines[:, 2]).any():
        return [f"A line under the front {_FAULT}"]
    if (share := farthest_share(lines, result.front)) is None:
        return ["No share can be proven for the whole front, since not all its values are positive."]
    if share > _WIDE:
        return [f"The whole front is proven only to within {_percent(share)} of the true front. {_MAY_BE_WEAK}"]
    return [
        f"Every point of the front is within {_percent(share)} of the true front: "
        "no schedule beats one by more than that in both cost and emission."
    ]


def _chosen_lines(result: ResultData) -> list[str]:
    goal = result.summary["goal"]
    if not result.meets_cap or (bound := result.pick_bound(**goal)) is None:
        return []
    chosen = result.chosen()
    total = chosen.cost + goal.get("carbon_price", 0) * chosen.objectives["emission"]
    if bound > total:
        return [f"The chosen schedule's bound, {number(bound)}, {_FAULT}"]
    rivals = "no schedule" + " within the cap" * ("emission_cap" in goal)
    return [_floor_line("chosen schedule", total, bound, rivals)]
