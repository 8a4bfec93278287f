"""Tables for people and their tools. Whatever a name holds, it stays text."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxdispatch.cases.cells import as_text_cell
from jaxdispatch.runs.storage import writing


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Numbers keep their full precision."""
    with writing(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text_cell, header))
        writer.writerows([as_text_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
