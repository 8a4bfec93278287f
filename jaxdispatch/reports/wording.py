"""What the terminal and the page both say about a result."""

import math
from collections import Counter
from itertools import zip_longest
from typing import Any

from jaxdispatch.analysis.audit import DIVERGED
from jaxdispatch.reports.result import Result

HIGHLIGHTS = {"best_cost": "best cost", "best_emission": "best emission", "compromise": "best compromise"}
_MOST_MISSES = 10


def number(value: float) -> str:
    """Eight significant digits or more, with thousands marked."""
    return f"{value:,.2f}" if abs(value) >= 10_000 else f"{value:,.7g}"


def rounded_down(bound: float) -> str:
    """As `number`, but never above the value, so that what is printed is a bound too."""
    last_place = 0.01 if abs(bound) >= 10_000 else 10.0 ** (math.floor(math.log10(abs(bound) or 1)) - 6)
    return number(math.floor(bound / last_place) * last_place)


def emission_label(result: Result) -> str:
    return f"emission ({result.case.emission_unit})" if result.case.emission_unit else "emission"


def headline(result: Result) -> str:
    summary = result.summary
    return (
        f"{summary['algorithm']}, {summary['runs']} run{'s' * (summary['runs'] != 1)} of "
        f"{summary['evaluations']:,} evaluations in {summary['search_seconds']:.1f} s "
        f"(and {summary['compile_seconds']:.1f} s compiling) on {summary['device']}"
    )


def alert_lines(result: Result) -> list[str]:
    """What went wrong, if anything did."""
    lines, counts = [], Counter(result.summary["status"])
    if not result.feasible:
        least = result.violation.min()
        lines.append(f"Nothing feasible was found; the least violation is {least:.3g}.")
        lines += _missed_lines(result)
        lines.append("The case may have no feasible schedule. If it has one, raise --evaluations.")
    if set(counts) != {"feasible"}:
        lines.append(f"Runs: {', '.join(f'{count} {status}' for status, count in counts.items())}.")
    return lines


def _missed_lines(result: Result) -> list[str]:
    """The largest misses of the nearest schedule, with each kind of constraint in turn."""
    by_constraint: dict[str, list[dict[str, Any]]] = {}
    for one in sorted(result.summary.get("missed", ()), key=lambda one: -one["size"]):
        by_constraint.setdefault(one["constraint"], []).append(one)
    missed = [one for turn in zip_longest(*by_constraint.values()) for one in turn if one]
    lines = ["The nearest schedule misses:"] * bool(missed)
    for one in missed[:_MOST_MISSES]:
        place = f" of {one['unit']}" * bool(one["unit"]) + f" in period {one['period']}" * (result.case.periods > 1)
        size = f", by {one['size']:.4g} {one['measure']}" * (one["constraint"] != DIVERGED)
        lines.append(f"  {one['constraint']}{place}{size}")
    return lines + [f"  and {len(missed) - _MOST_MISSES} more, listed in summary.json"] * (len(missed) > _MOST_MISSES)


def highlight_table(result: Result) -> tuple[list[str], list[list[str]]]:
    """The best cost, the best emission and the best compromise of all runs."""
    header, rows = ["", "cost ($)", *[emission_label(result)] * result.case.has_emission, "run"], []
    for name, solution in result.highlights().items():
        emission = [] if solution.emission is None else [number(solution.emission)]
        rows.append([HIGHLIGHTS[name], number(solution.cost), *emission, str(solution.run)])
    return header, rows


def gap_lines(result: Result) -> list[str]:
    """How far each end can be from its optimum. The gap is taken over the bound and rounded up, so it is a proof."""
    lines = []
    for name, best in zip(("cost", "emission"), result.front.min(0), strict=False):
        if (bound := (result.summary.get("bounds") or {}).get(name)) is None:
            continue
        if bound > best:
            lines.append(
                f"The {name} bound, {number(bound)}, is above a feasible schedule. This is a fault: please report it."
            )
            continue
        if bound > 0:
            percent = max(100 * (best - bound) / bound, 1e-4)
            places = max(1 - math.floor(math.log10(percent)), 0)
            gap = f"{math.ceil(percent * 10**places) / 10**places:.{places}f}%"
        else:
            gap = number(best - bound)
        lines.append(f"The best {name} is within {gap} of optimal: no schedule is below {rounded_down(bound)}.")
    return ["There is no proven bound for a network."] if result.case.kind == "network" else lines


def network_lines(result: Result) -> list[str]:
    lines = []
    for name, solution in result.highlights().items() if result.case.kind == "network" else ():
        flow = solution.network
        reactive = ", ".join(
            f"{unit} {q:.2f}" for unit, q in zip(result.case.unit_names[:12], flow["q_mvar"], strict=False)
        )
        lines.append(
            f"At the {HIGHLIGHTS[name]}: losses {flow['loss_mw']:.4f} MW, "
            f"voltage deviation {flow['voltage_deviation_pu']:.4f} pu, "
            f"reactive power (MVAr) {reactive}{', ...' * (len(flow['q_mvar']) > 12)}"
        )
    return lines


def comparison_table(rows: list[dict[str, Any]]) -> tuple[list[str], list[list[str]]]:
    def measure(row: dict[str, Any], name: str) -> list[str]:
        mean, deviation = (
            "n/a" if math.isnan(row[key]) else f"{row[key]:.5f}" for key in (f"{name}_mean", f"{name}_std")
        )
        return [f"{mean} ({deviation})", row[f"{name}_mark"]]

    header = [
        "result",
        "algorithm",
        "feasible runs",
        "evaluations",
        "IGD (std)",
        "",
        "hypervolume (std)",
        "",
        "best cost",
    ]
    return header, [
        [
            *(row["result"], row["algorithm"], f"{row['feasible_runs']}/{row['runs']}", f"{row['evaluations']:,}"),
            *(*measure(row, "igd"), *measure(row, "hypervolume"), number(row["best_cost"])),
        ]
        for row in rows
    ]
