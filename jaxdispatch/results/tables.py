"""Tables for people and their tools. Whatever a name holds, it stays text."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from types import ModuleType
from typing import IO

import numpy as np
from rich.cells import cell_len

from jaxdispatch.formats.cells import as_text_cell
from jaxdispatch.results.storage import writing


def number(value: float) -> str:
    """Eight significant digits or more, with thousands marked."""
    return f"{value:,.2f}" if abs(value) >= 10_000 else f"{value:,.7g}"


def pandas() -> ModuleType:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas, which jaxdispatch does not: pip install pandas") from None
    return pandas


def csv_rows(file: IO[str], header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Numbers keep their full precision."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(as_text_cell, header))
    writer.writerows([as_text_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with writing(path) as file:
        csv_rows(file, header, rows)


def write_columns(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    write_csv(path, list(columns), zip(*(column.tolist() for column in columns.values()), strict=True))


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Columns are never wrapped or cut. The first `left` align left."""
    widths, lines = [max(map(cell_len, column)) for column in zip(header, *rows, strict=True)], []
    for row in (header, *rows):
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join(row[i] + gap if i < left else gap + row[i] for i, gap in enumerate(gaps)).rstrip())
    return "\n".join(lines)


def tag(name: str, text: object, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{escape(str(text))}</{name}>"


def html_table(header: Sequence[str], rows: Sequence[Sequence[object]], caption: str = "") -> str:
    lines = ["".join(tag("th", cell) for cell in header), *("".join(tag("td", cell) for cell in row) for row in rows)]
    body = tag("caption", caption) * bool(caption) + "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="wide"><table>{body}</table></div>'


_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}",
}  # fmt: skip


def latex_table(header: Sequence[str], rows: Sequence[Sequence[str]], left: int) -> str:
    """A tabular that needs no package. The first `left` columns align left."""

    def line(cells: Sequence[str]) -> str:
        texts = (f"${cell}$" if cell in ("+", "=", "-") else cell.translate(str.maketrans(_LATEX)) for cell in cells)
        return " & ".join(texts) + r" \\"

    begin = rf"\begin{{tabular}}{{{'l' * left}{'r' * (len(header) - left)}}}"
    return "\n".join([begin, r"\hline", line(header), r"\hline", *map(line, rows), r"\hline", r"\end{tabular}", ""])
