"""What the terminal and the page both say about a result."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from jaxdispatch.results.result import ResultData
from jaxdispatch.results.sweep import SweepData
from jaxdispatch.results.tables import number
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.companions import Arrays
from jaxdispatch.schema.violations import DIVERGED

_MOST_MISSES, _SHOWN_RANKS, _MOST_BOUND = 10, 20, 4
_MOST_IN_CONFLICT = 20
_STOPS = {"gap": "proven within the gap", "infeasible": "proven infeasible", "nodes": "stopped at the limit on nodes"}
_STOPS |= {"seconds": "stopped for time", "interrupted": "interrupted"}


def objective_labels(result: ResultData) -> list[str]:
    units = {"cost": "$", "emission": result.case.emission_unit} if result.case else {}
    return [f"{name} ({units[name]})" if units.get(name) else name for name in result.objective_names]


def highlight_label(name: str) -> str:
    """From the name of its file."""
    return "chosen schedule" if name == "chosen" else f"best {name.removeprefix('best_')}"


def headline(result: ResultData) -> str:
    summary = result.summary
    if not summary["evaluations"] and summary["device"] == "the host":
        solver = "an exact solver" if "exact" in summary else "Ipopt"
        return f"{summary['algorithm']}, which needed only {solver}, in {summary['search_seconds']:.1f} s"
    return (
        f"{summary['algorithm']}, {summary['runs']} run{'s' * (summary['runs'] != 1)} of "
        f"{summary['evaluations']:,} evaluations in {summary['search_seconds']:.1f} s "
        f"(and {summary['compile_seconds']:.1f} s compiling) on {summary['device']}"
    )


def alert_lines(result: ResultData) -> list[str]:
    """What went wrong, if anything did."""
    lines, counts = [], Counter(result.summary["status"])
    if result.summary.get("proven_infeasible") or result.summary.get("exact", {}).get("stopped") == "infeasible":
        return infeasibility_lines(result)
    if not result.feasible:
        least = result.violation.min()
        lines.append(f"Nothing feasible was found; the least violation is {least:.3g}.")
        lines += _missed_lines(result)
        lines.append("The case may have no feasible schedule. If it has one, raise --evaluations.")
    elif not result.meets_cap:
        cap, bound = result.summary["goal"]["emission_cap"], result.summary.get("bounds", {}).get("emission")
        lowest, proof = result.front[:, 1].min(), " The bound proves that there is none." * (cap < (bound or -math.inf))
        lines.append(f"Nothing within the cap of {number(cap)} was found: the least is {number(lowest)}.{proof}")
    if set(counts) != {"feasible"}:
        lines.append(f"Runs: {', '.join(f'{count} {status}' for status, count in counts.items())}.")
    return lines


def infeasibility_lines(result: ResultData) -> list[str]:
    lines = ["It is proven that no schedule is feasible."]
    if conflict := result.summary.get("exact", {}).get("conflict"):
        lines += ["These limits conflict:", *(f"  {limit}" for limit in conflict[:_MOST_IN_CONFLICT])]
        lines += [f"  and {len(conflict) - _MOST_IN_CONFLICT} more"] * (len(conflict) > _MOST_IN_CONFLICT)
    return lines + _missed_lines(result)


def _missed_lines(result: ResultData) -> list[str]:
    """The largest misses of the nearest schedule, with each kind of constraint in turn."""
    by_constraint: dict[str, list[dict[str, Any]]] = {}
    for one in sorted(result.summary.get("missed", ()), key=lambda one: -one["size"]):
        by_constraint.setdefault(one["constraint"], []).append(one)
    missed = [one for turn in zip_longest(*by_constraint.values()) for one in turn if one]
    lines = ["The nearest schedule misses:"] * bool(missed)
    for one in missed[:_MOST_MISSES]:
        place = f" of {one['unit']}" * bool(one["unit"]) + f" in period {one['period']}" * bool(
            one["period"] and result.case and result.case.periods > 1
        )
        size = f", by {one['size']:.4g} {one['measure']}".rstrip() * (one["constraint"] != DIVERGED)
        lines.append(f"  {one['constraint']}{place}{size}")
    return lines + [f"  and {len(missed) - _MOST_MISSES} more, listed in summary.json"] * (len(missed) > _MOST_MISSES)


def highlight_table(result: ResultData) -> tuple[list[str], list[list[str]]]:
    """The best in each objective, and the best compromise, of all runs."""
    rows = [
        [highlight_label(name), *map(number, solution.objectives.values()), str(solution.run)]
        for name, solution in result.highlights().items()
    ]
    return ["", *objective_labels(result), "run"], rows


def goal_lines(result: ResultData) -> list[str]:
    if "goal" not in result.summary or not result.meets_cap:
        return []
    (cap, price), chosen = map(result.summary["goal"].get, ("emission_cap", "carbon_price")), result.chosen()
    text = "The chosen schedule, in chosen.csv, has the lowest cost"
    if price is not None:
        text += f" + {price:g} x emission ({number(chosen.cost + price * chosen.objectives['emission'])} $)"
    if cap is not None:
        text += f" with an emission of at most {number(cap)}"
    if not result.summary["evaluations"]:
        return [f"{text}. The front has only it and the two ends."]
    return [f"{text}. The search was spent on it, so the rest of the front is rough."]


def detail_lines(result: ResultData) -> list[str]:
    """What was chosen; and on a network, the state at each highlight and the limits that bind there."""
    lines = goal_lines(result)
    for state, solution in zip(state_lines(result), result.highlights().values(), strict=False):
        assert solution.case
        lines += [state, *_binding_lines(solution.case, solution.arrays)]
    return lines


def state_lines(result: ResultData) -> list[str]:
    """A network's losses and voltages at each highlight."""
    if not (result.case and result.case.network):
        return []
    highlights = result.highlights().items()
    return [f"At the {highlight_label(name)}: {_network_state(result.case, one.arrays)}." for name, one in highlights]


def _network_state(case: Case, arrays: Arrays) -> str:
    if case.periods > 1:
        losses, voltage = case.hours * arrays["loss_mw"].sum(), arrays["bus_voltage_pu"]
        return f"losses {number(losses)} MWh in all, voltages from {voltage.min():.4f} to {voltage.max():.4f} pu"
    return f"losses {arrays['loss_mw']:.4f} MW, summed voltage deviation {arrays['voltage_deviation_pu']:.4f} pu"


def _binding_lines(case: Case, arrays: Arrays) -> list[str]:
    """Those that bind longest come first."""
    from jaxdispatch.reports.binding import limits_of  # SciPy is slow to import

    lines = []
    for kind, names, binds in limits_of(case, arrays):
        periods = binds.sum(0)
        bound = np.argsort(-periods, kind="stable")[: np.count_nonzero(periods)]
        texts = [names[i] + f" ({case.hours * periods[i]:g} h)" * (case.periods > 1) for i in bound]
        lines += [f"  {kind} binds: {listed(texts, _MOST_BOUND)}"] * bool(texts)
    return lines


def listed(texts: Sequence[str], most: int) -> str:
    return ", ".join(texts[:most]) + f" and {len(texts) - most:,} more" * (len(texts) > most)


def price_lines(result: ResultData) -> list[str]:
    if (prices := result.reported_prices) is None or np.isnan(prices.price).all():
        return []
    low, high = (f"{end:,.2f}" for end in (np.nanmin(prices.price), np.nanmax(prices.price)))
    span = low if low == high else f"from {low} to {high}"
    carbon = f", with emission at {number(prices.carbon_price)} $ a unit" * bool(prices.carbon_price)
    return [f"At the {highlight_label(result.priced)}, one more MWh costs {span} ${carbon}. See prices.csv."]


def ranking_table(sweep: SweepData) -> tuple[list[str], list[list[str]]]:
    """The first ranks."""
    ranking = [
        {name: value for name, value in row.items() if name != "error"} for row in sweep.ranking()[:_SHOWN_RANKS]
    ]
    empty = [name for name in ranking[0] if all(row[name] != row[name] for row in ranking)]  # NaN throughout
    ranking = [{name: value for name, value in row.items() if name not in empty} for row in ranking]
    rows = [[f"{value:,.7g}" if isinstance(value, float) else str(value) for value in row.values()] for row in ranking]
    return [name if name in sweep.keys else name.replace("_", " ") for name in ranking[0]], rows


def sweep_lines(sweep: SweepData) -> list[str]:
    """Which cases were impossible, and then the counts."""
    ranking, lines = sweep.ranking(), []
    impossible = [row for row in ranking if row.get("error")]
    for row in impossible[:_MOST_MISSES]:
        lines.append(f"Impossible: {', '.join(f'{key}={row[key]}' for key in sweep.keys)}: {row['error']}")
    counted = f", of which {len(impossible):,} impossible" * bool(impossible)
    lines += _fallback_lines(sweep.summary)
    if stops := sweep.summary.get("exact", {}).get("stopped"):
        lines.append(f"The exact solver: {', '.join(f'{count:,} {_STOPS[why]}' for why, count in stops.items())}.")
    return [*lines, f"{len(ranking):,} settings{counted}, {len(sweep.table['run']):,} runs."]


def _fallback_lines(summary: dict[str, Any]) -> list[str]:
    count = summary.get("ipopt_fallbacks")
    return [f"Optima that the batched solver gave up and passed to Ipopt: {count:,}."] if count else []
