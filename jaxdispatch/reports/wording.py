"""What the terminal and the page both say about a result."""

from jaxdispatch.reports.result import Result


def number(value: float) -> str:
    """Eight significant digits or more, with thousands marked."""
    return f"{value:,.2f}" if abs(value) >= 10_000 else f"{value:,.7g}"


def emission_label(result: Result) -> str:
    return f"emission ({result.case.emission_unit})" if result.case.emission_unit else "emission"


def headline(result: Result) -> str:
    summary = result.summary
    return (
        f"{result.case.name}: {summary['algorithm']}, {summary['runs']} run{'s' * (summary['runs'] != 1)} of "
        f"{summary['evaluations']:,} evaluations in {summary['search_seconds']:.1f} s "
        f"(and {summary['compile_seconds']:.1f} s compiling) on {summary['device']}"
    )


def highlight_table(result: Result) -> tuple[list[str], list[list[str]]]:
    """The best cost, the best emission and the best compromise of all runs."""
    labels = {"best_cost": "best cost", "best_emission": "best emission", "compromise": "best compromise"}
    header, rows = ["", "cost ($)", *[emission_label(result)] * result.case.has_emission, "run"], []
    for name, solution in result.highlights().items():
        emission = [] if solution.emission is None else [number(solution.emission)]
        rows.append([labels[name], number(solution.cost), *emission, str(solution.run)])
    return header, rows
