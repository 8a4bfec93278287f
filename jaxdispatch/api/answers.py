"""`Result` and `Sweep` as users get them: the data, and the means to draw it."""

import os
from typing import TYPE_CHECKING

from jaxdispatch.formats.files import user_path
from jaxdispatch.reports.proofs import gap_lines
from jaxdispatch.reports.wording import alert_lines, headline, highlight_table, ranking_table, sweep_lines
from jaxdispatch.results.folder import read_result
from jaxdispatch.results.result import ResultData
from jaxdispatch.results.sweep import SweepData, read_sweep
from jaxdispatch.results.tables import html_table, tag

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(ResultData):
    __doc__ = ResultData.__doc__

    def plot(self) -> "Figure":
        """The fronts with their ends, compromise and bounds, as a Matplotlib figure."""
        from jaxdispatch.reports.figures import fronts_figure

        return fronts_figure(self)

    def _repr_html_(self) -> str:
        table = html_table(*highlight_table(self)) if self.feasible else ""
        notes = (gap_lines(self) if self.feasible else []) + alert_lines(self)
        return tag("p", f"{self.name}: {headline(self)}") + table + "".join(tag("p", line) for line in notes)


class Sweep(SweepData):
    """The measures of every run of every point of a grid, with their fronts."""

    def plot(self) -> "Figure":
        """Hypervolume against each swept key, as a Matplotlib figure."""
        from jaxdispatch.reports.figures import sweep_figure

        return sweep_figure(self)

    def _repr_html_(self) -> str:
        return html_table(*ranking_table(self)) + "".join(tag("p", line) for line in sweep_lines(self))


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read the folder that `solve` wrote."""
    return read_result(user_path(folder), Result)


def load_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """Read the folder that `sweep` wrote. Its fronts are read when asked for."""
    return read_sweep(user_path(folder).absolute(), Sweep)
