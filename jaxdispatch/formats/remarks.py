"""Columns of text, which hold no figure of a case."""

import re

from jaxdispatch.formats.cells import folded
from jaxdispatch.formats.periods import time_role
from jaxdispatch.formats.tables import REMARKS, Table, is_number

_SWITCHES = {"true", "false", "yes", "no", "y", "n", "on", "off", "in", "out", "online", "offline"}
_SUMMARIES = ("total", "sum", "average", "mean")
_MEASURE = re.compile(r"(?:^|\bin )[(\[]?([kmg]w|p\.?u\b|%)h?[.)\]]?$")


def filled_cells(table: Table, column: int) -> list[str]:
    return [cell for row in table.rows if (cell := table.text(row, column)).strip("-\u2013")]


def has_figures(cells: list[str]) -> bool:
    return any(re.match(r"[-+\u2212$\u20ac<>~(\[ .]*\d", cell) for cell in cells)


def may_count(title: str, cells: list[str]) -> bool:
    """Whether a column has figures or switches, which may be meant to change the case."""
    are_switches = bool(cells) and set(map(str.casefold, cells)) <= _SWITCHES
    return has_figures(cells) or are_switches or folded(title)[0] in ("status", "state")


def left_out_remarks(table: Table, column: int) -> str | None:
    """For a table by period: "" for a column that is left out, and None for one that may count.

    Under another title than "remarks" or the like, words may tell the rows apart, unless the rows have their times.
    """
    assert table.header
    title, cells = table.text(table.header, column), filled_cells(table, column)
    if folded(title.rpartition(":")[2])[0] in REMARKS:
        is_remark = not (cells and all(map(is_number, cells)))
    else:
        is_plain = bool(title and cells) and not (time_role(title) or re.search(r"[:.]\w", title))
        is_remark = _has_times(table) and is_plain and not may_count(title, cells)
    if not is_remark:
        return None
    _refuse_what_changes_figures(table, column)
    table.converted.append(f"its remarks in {title[:40]!r} are left out")
    return ""


def _has_times(table: Table) -> bool:
    return table.header is not None and any(time_role(str(cell)) for cell in table.header.cells)


def _refuse_what_changes_figures(table: Table, column: int) -> None:
    assert table.header
    stated = re.findall("[kmg]w", str(table.header.cells).casefold()) or ["mw"]
    for row in table.rows:
        text, before = table.text(row, column), table.text(row, column - 1) if column else ""
        if (measure := _MEASURE.search(text.casefold())) and measure[1] not in stated:
            message = f"{text[:40]!r} gives the figures another unit than their headers do: write it in each header"
            raise table.error(message, row, column)
        if text.casefold() in _SUMMARIES and not _has_times(table):
            raise table.error("this could be a period, or a summary of them: remove it, or add a column 'period'", row)
        if table.delimiter == "," and not table.is_turned and text.isdigit() and before.isdigit():
            message = (
                f"{text!r} could be a remark, or part of the number {before},{text}: use a decimal point, or add a word"
            )
            raise table.error(message, row, column)
