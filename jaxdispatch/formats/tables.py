"""A CSV file or a sheet as rows of cells, with errors that name the file, row and column.

A table is read in layers: this finds the header, `layout.py` sets the table upright, and `periods.py`, `measures.py`
and `terms.py` read its times, units and letters. Each adds what it converted to the table's `converted`.
"""

import csv
import io
import itertools
import math
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from jaxdispatch.errors import Converted, InputError, InputWarning, located, suggest
from jaxdispatch.formats.cells import folded, from_text_cell, numeral
from jaxdispatch.formats.files import read_bytes, read_text
from jaxdispatch.schema.case import MAX_CELLS, MAX_FILE_BYTES

Cell = str | float
_SCALE = re.compile(r"[x\u00d7*/]\s*10\b|[x\u00d7*]\s*10\d|10\s*\^|\b1e[-+\u2212]?\d|[(\[]\s*10\s*[-\u2212]\d")
_ABSENT = ("", "-", "\u2013", "\u2014", "n/a")
REMARKS = ("remark", "remarks", "note", "notes", "comment", "comments", "description")


class Row(NamedTuple):
    number: int
    cells: list[Cell]
    shift: int = 0  # the columns of the file that stand before its cells


@dataclass
class Table:
    name: str
    rows: list[Row]  # without the empty ones; after `find_header`, the data alone
    delimiter: str = ""  # empty for a sheet
    header: Row | None = None
    marks_nearby: set[str] = field(default_factory=set)  # what the other tables of its case prove
    turned_rows: list[int] | None = None  # in a table that lay on its side, the file's row for each column
    titles: list[Row] = field(default_factory=list)  # the rows above the header
    converted: list[str] = field(default_factory=list)  # what was not read as it stood

    @property
    def is_turned(self) -> bool:
        return self.turned_rows is not None

    def error(self, message: str, row: Row | None = None, column: int | None = None) -> InputError:
        place = [self.name, f"{'column' if self.is_turned else 'row'} {row.number}"] if row else [self.name]
        if column is not None:
            title = self.text(self.header, column) if self.header else ""
            place.append(self._place_of(column + (row.shift if row else 0)) + f" ({title[:40]!r})" * bool(title))
        return InputError(f"{', '.join(place)}: {message}")

    def _place_of(self, column: int) -> str:
        return f"row {self.turned_rows[column]}" if self.turned_rows else f"column {column + 1}"

    def text(self, row: Row, column: int) -> str:
        cell = row.cells[column] if column < len(row.cells) else ""
        return cell if isinstance(cell, str) else f"{cell:.15g}"

    def optional_number(self, row: Row, column: int) -> float | None:
        if self.text(row, column).casefold() in _ABSENT:
            return None
        cell = row.cells[column]
        return self.parse(cell, row, column) if isinstance(cell, str) else cell

    def number(self, row: Row, column: int) -> float:
        if (value := self.optional_number(row, column)) is None:
            raise self.error("a number is missing", row, column)
        return value

    def parse(self, text: str, row: Row, column: int) -> float:
        found = numeral(text)
        if found is None or not math.isfinite(found.value):
            raise self.error(f"{text[:40]!r} is not a finite number", row, column)
        if found.grouped is None:
            return found.value
        # Where its own table proves no mark, the case's other tables may; but semicolons suggest decimal commas.
        marks = self.marks or self.marks_nearby - ({"."} if self.delimiter == ";" else set())
        marks = marks or ({"."} if self.delimiter in (",", "") else set())
        if marks == {found.mark} or (found.mark == "." and len(marks) == 2 and bool(self.marks)):
            return found.value
        if found.mark == "," and self.marks == {"."} and self.delimiter != ";":
            return found.grouped
        raise self.error(
            f"{text!r} could be {found.value:g} or {found.grouped:g}. Write it without a thousands separator, "
            f"or as {text}0 if it is the former", row, column,
        )  # fmt: skip

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that the table's other numbers prove."""

        def is_proven(mark: str) -> bool:
            cells = (cell for row in self.rows for cell in row.cells if isinstance(cell, str) and mark in cell)
            return any(found and found.mark == mark and found.grouped is None for found in map(numeral, cells))

        return set(filter(is_proven, ".,"))

    def find_header(self, known: Callable[[str], object], wanted: str) -> list[str]:
        """Take the row with the most known titles as the header, and drop the title rows above it."""
        scores = [sum(bool(known(self.text(row, c))) for c in range(len(row.cells))) for row in self.rows[:30]]
        data = [i for i, row in enumerate(self.rows[:30]) if sum(map(is_number, row.cells)) > scores[i] + 1]
        above = scores[: data[0]] if data else scores
        if not any(above):
            raise self.error(f"no header row with {wanted} stands above the figures")
        start = max(range(len(above)), key=lambda i: (above[i], i if above[i] == 1 else -i))
        for row in self.rows[:start]:
            self.refuse_scale(row)
            if all(is_number(cell) or cell == "" for cell in row.cells):
                raise self.error("figures stand above the header", row)
        self.titles += self.rows[:start]
        self.header, self.rows = self.rows[start], self.rows[start + 1 :]
        self._join_row_of_units()
        self._refuse_units_in_titles()
        titles = [self.text(self.header, column) for column in range(len(self.header.cells))]
        if (
            len(titles) == 1 and self.delimiter in (",", " ") and not self.is_turned
        ):  # one column: its commas are not separators
            self.rows = [Row(row.number, [self.delimiter.join(map(str, row.cells))]) for row in self.rows]
        width = max(i for i, title in enumerate(titles) if title) + 1
        least = width - (folded(titles[width - 1])[0] in REMARKS)  # a row need not end with a remark
        for row in self.rows:
            if any(cell != "" for cell in row.cells[width:]) or (self.delimiter and len(row.cells) < least):
                raise self.error(f"the row has {len(row.cells)} cells, but the header has {width}", row)
        if not self.rows:
            raise self.error("there are no rows under the header")
        return titles[:width]

    def _refuse_units_in_titles(self) -> None:
        assert self.header
        for row in self.titles:
            for stated in re.findall(r"(?:\bin |[(\[/])([kg]w)", " ".join(map(str, row.cells)), re.I):
                if stated.casefold() not in str(self.header.cells).casefold():
                    message = f"a title speaks of {stated}, but by their headers the columns are in MW"
                    raise InputError(f"{self.name}, row {row.number}: {message}. Write the unit in each header")

    def _join_row_of_units(self) -> None:
        """A row such as "MW, MW, $/h" under the header becomes part of it."""
        assert self.header
        if not self.rows or any(map(is_number, self.rows[0].cells)):
            return
        units = [self.text(self.rows[0], column).strip("()[]") for column in range(len(self.header.cells))]
        if {"mw", "kw", "gw"} & set(map(str.casefold, units)):
            pairs = zip(self.header.cells, units, strict=True)
            self.header = Row(self.header.number, [f"{title} ({unit})" if unit else title for title, unit in pairs])
            self.rows = self.rows[1:]

    def columns(
        self,
        known: Callable[[str], str | None],
        names: Collection[str],
        required: Sequence[str],
        other: Callable[["Table", int], str | None] = lambda table, column: None,
    ) -> dict[str, int]:
        """Find the header, and the column of each field.

        An unknown or a repeated title is an error, unless `other` gives its column a name, or "" to leave it out.
        """
        found: dict[str, int] = {}
        titles = self.find_header(known, ", ".join([*(required or names)][:5]))
        fields = Counter(map(known, titles))
        for column, title in enumerate(titles):
            if not title and not any(self.text(row, column) for row in self.rows):
                continue
            name = known(title)
            if (name is None or fields[name] > 1) and (instead := other(self, column)) is not None:
                fields[name], name = fields[name] - 1, instead
            if name is None:
                as_label = f" To keep it as a label, call it 'label: {title[:40]}'." * ("p_max" in fields)
                raise self.error(f"this column is unknown. {suggest(title, names)}{as_label}", self.header, column)
            if name in found:
                raise self.error(f"'{name.strip()}' is also in {self._place_of(found[name])}", self.header, column)
            if name:
                found[name] = column
        for name in required:
            if name not in found:
                raise self.error(f"the column '{name}' is missing", self.header)
        return found

    def refuse_scale(self, row: Row, column: int | None = None) -> None:
        """A title such as "B x 10^-4" or "gamma (1e-2)" means figures that are not what they read."""
        for cell in row.cells if column is None else row.cells[column : column + 1]:
            marked = re.sub("10(?=[\u00b9\u00b2\u00b3\u2074-\u207b])", "10^", str(cell))
            if _SCALE.search(unicodedata.normalize("NFKC", marked).casefold()):
                raise self.error(
                    f"{str(cell)[:40]!r} states a scale, which is not applied: multiply it in", row, column
                )

    def stated_unit(self, column: int) -> str:
        return folded(self.text(self.header, column))[1] if self.header else ""


def tell_conversions(*tables: Table) -> None:
    """In one line."""
    if parts := [f"in {t.name}, {', '.join(dict.fromkeys(t.converted))}" for t in tables if t.converted]:
        warnings.warn("; ".join(parts), Converted, stacklevel=3)


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or numeral(cell) is not None


def name_matcher(names: Sequence[str]) -> Callable[[str], str | None]:
    """Finds a unit by its name, or else by the one name that differs only in case, spacing or a unit in brackets."""
    exact, loose = set(names), dict[str, str | None]()
    for name in names:
        loose[folded(name)[0]] = None if folded(name)[0] in loose else name
    return lambda title: title if title in exact else loose.get(folded(title)[0]) if folded(title)[0] else None


def read_csv(path: Path) -> Table:
    with located(path.name):
        text = read_text(path)

        def rows(delimiter: str) -> Iterable[list[str]]:
            return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)

        try:
            delimiter = max("\t;,| ", key=lambda d: _fitness(d, itertools.islice(rows(d), 60)))
            table = _kept([from_text_cell(cell.strip()) for cell in row] for row in rows(delimiter))
        except csv.Error as error:
            raise InputError(f"this is not a CSV file: {error}") from None
    return Table(path.name, table, delimiter)


def _fitness(delimiter: str, rows: Iterable[list[str]]) -> tuple[bool, bool, int]:
    """The right delimiter splits most rows, and sets the most numbers free. A space is the last resort."""
    try:
        filled = [row for row in rows if any(row)]
    except csv.Error:
        return False, False, -1
    splits = 2 * sum(len(row) > 1 for row in filled) >= len(filled) or len(filled[-1]) > 1
    return splits and delimiter != " ", splits, sum(is_number(cell) for row in filled for cell in row[:100])


def _kept(rows: Iterable[Sequence[Cell]]) -> list[Row]:
    """Without empty rows and lines of comment."""
    kept, cells = list[Row](), 0
    for number, row in enumerate(rows, 1):
        if (cells := cells + len(row) + 1) > MAX_CELLS:
            raise InputError(f"the table has more than the limit of {MAX_CELLS:,} cells")
        # "#N/A" and its kind are a spreadsheet's errors, which must be reported.
        comment = row and re.match(r"#(?![A-Z/0]+[!?]?$)", str(row[0])) and not any(map(is_number, row))
        if any(cell != "" for cell in row) and not (comment and kept):
            kept.append(Row(number, list(row)))
    return kept


def read_workbook(path: Path, wanted: Callable[[str], object] = lambda title: True) -> dict[str, Table]:
    """The wanted sheets that hold anything, by name."""
    import openpyxl

    content = io.BytesIO(read_bytes(path))
    try:
        if sum(member.file_size for member in zipfile.ZipFile(content).infolist()) > 4 * MAX_FILE_BYTES:
            raise InputError(f"the workbook unpacks to more than the limit of {4 * MAX_FILE_BYTES // 2**20} MiB")
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles that it drops
            books = [openpyxl.load_workbook(content, read_only=True, data_only=values) for values in (True, False)]
        pairs = [pair for pair in zip(*(book.worksheets for book in books), strict=True) if wanted(pair[0].title)]
        with warnings.catch_warnings(action="ignore"):
            tables = [_sheet(*pair) for pair in pairs]
    except (InputError, InputWarning):  # a user's filter may raise the second
        raise
    except Exception as error:  # a damaged archive fails in any of openpyxl's parsers
        raise InputError(f"this is not an xlsx workbook, or it is damaged ({type(error).__name__})") from None
    return {title: table for title, table in tables if table.rows}


def _sheet(values: Any, formulas: Any) -> tuple[str, Table]:
    name = f"sheet {values.title!r}"

    def cells(number: int, shown: tuple, written: tuple) -> list[Cell]:
        for column, (value, formula) in enumerate(zip(shown, written, strict=True), 1):
            if value is None and formula not in (None, ""):
                raise InputError(f"row {number}, column {column}: a formula has no saved value; paste it as a value")
        return [float(v) if type(v) in (int, float) else "" if v is None else str(v).strip() for v in shown]

    values.reset_dimensions(), formulas.reset_dimensions()
    both = zip(itertools.count(1), values.iter_rows(values_only=True), formulas.iter_rows(values_only=True))
    with located(name):
        return values.title, Table(name, _kept(itertools.starmap(cells, both)))
