"""Draws a result folder again."""

from pathlib import Path

from jaxdispatch.api.answers import load_result, load_sweep
from jaxdispatch.results.folder import write_prices
from jaxdispatch.results.storage import locked


def rebuild_report(folder: Path) -> list[Path]:
    """Write the page and each figure as PNG and PDF; a sweep has its one figure. Returns the files."""
    is_sweep = (folder / "sweep.csv").exists()
    figures, written = {}, []
    result = None if is_sweep else load_result(folder)
    # These take a second to load, so a wrong folder is refused first.
    from jaxdispatch.reports.contents import figures_of
    from jaxdispatch.reports.figures import save_figure
    from jaxdispatch.reports.page import write_page

    with locked(folder):
        if result is None:
            figures["sweep"] = load_sweep(folder).plot()
        else:
            written.append(folder / "report.html")
            if not (folder / "prices.csv").exists():  # as in the folders of earlier releases
                write_prices(result, folder)
            write_page(result, written[0])
            figures = {entry.name: entry.figure() for entry in figures_of(result)}
        for name, figure in figures.items():
            for suffix in ("png", "pdf"):
                written.append(folder / f"{name}.{suffix}")
                save_figure(figure, written[-1])
    return written
