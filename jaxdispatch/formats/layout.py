"""Finds a table's columns, however it is laid out: on its side, in blocks, or with an index that has no name."""

from collections.abc import Callable, Collection, Sequence
from itertools import zip_longest

from jaxdispatch.formats.cells import folded
from jaxdispatch.formats.periods import DATE, END, PERIOD, TIME
from jaxdispatch.formats.tables import Cell, Row, Table, is_number
from jaxdispatch.formats.times import looks_like_time

Known = Callable[[str], str | None]
_SEARCHED_ROWS = 30


def laid_out_columns(
    table: Table,
    known: Known,
    names: Collection[str],
    required: Sequence[str],
    index: str = PERIOD,
    other: Callable[[Table, int], str | None] | None = None,
) -> dict[str, int]:
    """As `Table.columns`, after the table is set upright and in one block. An unnamed index may serve as `index`."""
    if _lies_on_its_side(table, known, required):
        _turn(table)
    _join_blocks_below(table, known)
    _stack_blocks_beside(table, known)

    def unknown(table: Table, column: int) -> str | None:
        assert table.header
        titles = [table.text(table.header, place) for place in range(len(table.header.cells))]
        if column > 1 or folded(titles[column])[0] not in ("", "unnamed0", "index") or any(map(known, titles[:column])):
            return other(table, column) if other else None
        numbers = [table.text(row, column) for row in table.rows]
        is_counter = all(map(str.isdigit, numbers)) and len(set(numbers)) == len(numbers)
        counts_rows = numbers == [str(number) for number in range(len(numbers))]
        has_index = bool(set(map(known, titles)) & ({PERIOD, TIME, DATE, END} if index == PERIOD else {index}))
        if has_index and not is_counter:
            return None
        is_dropped = has_index or (index != PERIOD and counts_rows and not table.is_turned)
        table.converted.append(f"its unnamed index is {'left out' if is_dropped else f'the {index.strip()}'}")
        return "" if is_dropped else index

    return table.columns(known, names, required, unknown)


def _titles(table: Table, row: Row, known: Known) -> list[str | None]:
    return [known(table.text(row, column)) for column in range(len(row.cells))]


def _is_figure(cell: Cell) -> bool:
    return is_number(cell) or looks_like_time(str(cell))


def _lies_on_its_side(table: Table, known: Known, required: Sequence[str]) -> bool:
    """Whether its titles run down the first column, each with figures beside it."""
    down = {known(table.text(row, 0)) for row in table.rows if any(map(_is_figure, row.cells[1:]))} - {None}
    if not down.issuperset(required) or not down:
        return False
    for row in table.rows[:_SEARCHED_ROWS]:
        titles = _titles(table, row, known)
        has_figures = any(_is_figure(cell) and not title for cell, title in zip(row.cells, titles, strict=True))
        if len(across := set(titles) - {None}) >= len(down) and across.issuperset(required) and not has_figures:
            return False
    return True


def _turn(table: Table) -> None:
    while sum(cell != "" for cell in table.rows[0].cells) == 1 and table.rows[0].cells[0] != "":  # a title
        table.titles.append(table.rows.pop(0))
        table.refuse_scale(table.titles[-1])
    table.turned_rows = [row.number for row in table.rows]
    columns = zip_longest(*(row.cells for row in table.rows), fillvalue="")
    table.rows = [Row(number, list(cells)) for number, cells in enumerate(columns, 1) if any(c != "" for c in cells)]
    table.converted.append("its rows are read as columns")


def _headers(table: Table, known: Known) -> list[int]:
    """The places of the rows that have two titles or more, and no figure."""
    return [
        place
        for place, row in enumerate(table.rows)
        if not any(map(is_number, row.cells)) and sum(map(bool, _titles(table, row, known))) > 1
    ]


def _join_blocks_below(table: Table, known: Known) -> None:
    """A header that comes again is dropped. One with other titles starts more columns for the same rows."""
    headers = _headers(table, known)
    headers = [place for place, following in zip(headers, [*headers[1:], -1], strict=False) if following != place + 1]
    if len(headers) < 2:
        return
    first, *others = (table.rows[start:stop] for start, stop in zip(headers, [*headers[1:], None], strict=True))
    for block in (first, *others[:-1]):
        if len(_filled(block[-1])) == 1 and not _is_figure(block[-1].cells[0]):  # the title of the next
            table.titles.append(block.pop())
            table.refuse_scale(table.titles[-1])
    if all(_filled(block[0]) == _filled(first[0]) for block in others):
        first += [row for block in others for row in block[1:]]
    elif all(_keys(table, block) == _keys(table, first) for block in others):
        for block in (first, *others):
            for row in block:
                if len(_filled(row)) > len(_filled(block[0])) or (
                    table.delimiter and len(row.cells) < len(_filled(block[0]))
                ):
                    raise table.error(
                        f"the row has {len(row.cells)} cells, but its header has {len(_filled(block[0]))}", row
                    )
        widths = [len(_filled(block[0])) for block in (first, *others)]
        parts = [[_padded(row, width) for row in block] for block, width in zip((first, *others), widths, strict=True)]
        first = [
            Row(row.number, cells + [cell for part in more for cell in part[1:]])
            for row, cells, *more in zip(first, *parts, strict=True)
        ]
    elif len(others) == 1 and len(_filled(first[0])) < len(_filled(others[0][0])):
        return  # the first is a preamble
    else:
        raise table.error("a second header stands here, with neither the first's columns nor its rows", others[0][0])
    table.rows = table.rows[: headers[0]] + first
    table.converted.append("its blocks are joined")


def _filled(row: Row) -> list:
    """Up to its last cell that is not empty."""
    return row.cells[: max((place for place, cell in enumerate(row.cells, 1) if cell != ""), default=0)]


def _padded(row: Row, width: int) -> list:
    return (row.cells + [""] * width)[:width]


def _keys(table: Table, block: list[Row]) -> list[str]:
    return [table.text(row, 0) for row in block]


def _stack_blocks_beside(table: Table, known: Known) -> None:
    """Where the header repeats itself, each further block goes under the one before."""
    if not (headers := _headers(table, known)):
        return
    header, rows = table.rows[headers[0]], table.rows[headers[0] + 1 :]
    titles = _filled(header)
    if titles[0] not in titles[1:] or titles[0] == "":
        return
    width = titles.index(titles[0], 1)
    block = _filled(Row(0, titles[:width]))
    starts = range(0, len(titles), width)
    if len(block) < 2 or any(_filled(Row(0, titles[start : start + width])) != block for start in starts):
        return
    for row in rows:
        if len(_filled(row)) > len(titles):
            raise table.error(f"the row has {len(row.cells)} cells, but the header has {len(titles)}", row)
    parts = [Row(row.number, _padded(Row(0, row.cells[start:]), width), start) for start in starts for row in rows]
    table.rows = [*table.rows[: headers[0]], Row(header.number, _padded(header, width)), *filter(_filled, parts)]
    table.converted.append("its blocks are joined")
