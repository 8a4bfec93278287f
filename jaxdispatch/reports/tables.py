"""Tables for people and their tools. Whatever a name holds, it stays text."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO

from jaxdispatch.cases.cells import as_text_cell
from jaxdispatch.runs.storage import writing


def csv_rows(file: IO[str], header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Numbers keep their full precision."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(as_text_cell, header))
    writer.writerows([as_text_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with writing(path) as file:
        csv_rows(file, header, rows)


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
