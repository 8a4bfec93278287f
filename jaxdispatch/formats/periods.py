"""The order of a table's rows in time, by their numbers, their clock times or their dates."""

import itertools
import re
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.formats.cells import folded
from jaxdispatch.formats.clock_numbers import as_clocks, with_colons
from jaxdispatch.formats.tables import Row, Table
from jaxdispatch.formats.times import (
    DAY,
    HOUR,
    TimeError,
    Timeline,
    changes_clocks,
    in_words,
    looks_like_time,
    timeline_of,
)

PERIOD, TIME, DATE, END = " period", " time", " date", " end"  # no unit's name starts with a space
_HOURS = ("hour", "hours", "hr", "h", "he", "hourending", "hourbeginning", "hourofday")
_TIMES = ("time", "timestamp", "datetime", "snapshot", "snapshots", "mtu", "starttime", "intervalstart", "timeinterval")
_ROLES = dict.fromkeys(("period", "t", "interval", "timeperiod", "settlementperiod", *_HOURS), PERIOD)
_ROLES |= dict.fromkeys(_TIMES, TIME) | dict.fromkeys(("date", "day", "deliverydate", "settlementdate"), DATE)
_ROLES |= dict.fromkeys(("intervalend", "endtime"), END)
_LENGTHS = {"s": HOUR / 3600, "sec": HOUR / 3600, "min": HOUR / 60, "minute": HOUR / 60, "d": DAY, "day": DAY}
_LENGTHS |= dict.fromkeys(("h", "hr", "hour"), HOUR)


class Periods(NamedTuple):
    rows: list[Row]
    hours: float | None = None  # the length of one, where the table says it
    timeline: Timeline | None = None


def time_role(title: str) -> str | None:
    return _ROLES.get(re.sub("^(utc|local)|(utc|local|cet)$", "", folded(title)[0]))


def in_order(table: Table, columns: dict[str, int]) -> Periods:
    """Takes the columns of time out of `columns`. Without any, the rows stand in order."""
    time, period, date, end = (columns.pop(role, None) for role in (TIME, PERIOD, DATE, END))
    given = [column for column in (time, period, date, end) if column is not None]
    if not given:
        for before, row in itertools.pairwise(table.rows):
            if row.number != before.number + 1:
                raise table.error(
                    "an empty row stands above this one: fill it, remove it, or add a column 'period'", row
                )
        return Periods(table.rows)
    column, texts = given[0], [with_colons(table.text(row, given[0])) for row in table.rows]
    days = [] if date in (None, column) else _filled_down([table.text(row, date or 0) for row in table.rows])
    if looks_like_time(texts[0]):
        return _by_time(table, column, _dated(days, texts))
    for other in given[1:]:  # beside a counter, times say more
        times = [table.text(row, other) for row in table.rows]
        if (
            looks_like_time(times[0])
            and all(times)
            and len(set(times)) == len(times) > 1
            and _title(table, column) not in _HOURS
        ):
            return _by_time(table, other, times)
    try:
        return _by_day(table, column, days) if days and looks_like_time(days[0]) else _by_number(table, column)
    except InputError:
        if periods := _by_clock(table, column, texts, days):
            return periods
        raise


def _dated(days: list[str], times: list[str]) -> list[str]:
    return [f"{day.removesuffix(' 00:00:00')} {time}" for day, time in zip(days, times, strict=False)] or times


def _by_clock(table: Table, column: int, texts: list[str], days: list[str]) -> Periods | None:
    """For numbers that are neither a count of periods nor evenly spaced hours, but may be such as 07.30 or 0730."""
    title, (count, unit) = _title(table, column), _stated_length(table, column)
    is_titled_time = time_role(title) == TIME or title in _HOURS
    clocks = as_clocks(texts, is_titled_time, table.stated_unit(column) == "hhmm")
    if clocks is None or count or unit not in (None, HOUR) or time_role(title) == DATE:
        return None
    try:
        periods = _by_time(table, column, _dated(days, clocks.texts))
    except InputError:
        if clocks.is_padded:
            raise
        return None
    if clocks.doubt:
        raise table.error(str(clocks.doubt), table.rows[clocks.doubt.place], column)
    table.converted.append(f"its times such as {texts[-1]!r} are read as {clocks.texts[-1]}")
    return periods


def _filled_down(texts: list[str]) -> list[str]:
    """A date may stand in its first row alone."""
    filled = texts[:1]
    for text in texts[1:]:
        filled.append(text or filled[-1])
    return filled


def _title(table: Table, column: int) -> str:
    return folded(table.text(table.header, column))[0] if table.header else ""


def _with_step(table: Table, rows: list[Row], step: timedelta, line: Timeline | None = None) -> Periods:
    if step != HOUR or (line and line.has_dates):
        change = ", across a change of daylight saving" * bool(line and line.crosses_clock_change)
        order = ", and its rows are put in their order" * (rows != table.rows)
        table.converted.append(f"its times are periods of {in_words(step)}{change}{order}")
    return Periods(rows, step / HOUR, line)


def _by_time(table: Table, column: int, texts: list[str]) -> Periods:
    try:
        line = timeline_of(texts)
    except TimeError as error:
        raise table.error(str(error), table.rows[error.place], column) from None
    rows = [table.rows[place] for place in line.order]
    return _with_step(table, rows, line.step, line) if line.step else Periods(rows, None, line)


def _number(table: Table, row: Row, column: int) -> float:
    ending = re.fullmatch(r"HE ?(\d+)", table.text(row, column))
    return float(ending[1]) if ending else table.number(row, column)


def _stated_length(table: Table, column: int) -> tuple[float | None, timedelta | None]:
    """From "Period (15 min)" a count and a unit; from "Time (min)" or "Day" the unit alone."""
    stated = re.fullmatch(r"(\d*)-?([a-z]+?)s?", table.stated_unit(column) or "day" * (_title(table, column) == "day"))
    if stated is None or stated[2] not in _LENGTHS:
        return None, None
    return float(stated[1][:6]) if stated[1] else None, _LENGTHS[stated[2]]


def _by_day(table: Table, column: int, days: list[str]) -> Periods:
    """Periods that are numbered within their dates. A day on which the clocks change may be an hour short or long."""
    numbers, (count, unit) = [_number(table, row, column) for row in table.rows], _stated_length(table, column)
    firsts = [place for place, day in enumerate(days) if not place or day != days[place - 1]]
    longest = max(np.diff([*firsts, len(days)]).tolist())
    step = {"settlementperiod": HOUR / 2, **dict.fromkeys(_HOURS, HOUR)}.get(_title(table, column))
    step = count * unit if count and unit else step or (DAY / longest if longest in (24, 48, 96, 288) else None)
    if step is None and len(firsts) == 1:
        return _by_number(table, column)
    if step is None:
        raise table.error("say how long a period is, as in 'Period (30 min)'", table.header, column)
    try:
        line = timeline_of([days[place] for place in firsts])
    except TimeError as error:
        raise table.error(str(error), table.rows[firsts[error.place]]) from None
    if line.step not in (None, DAY) or line.order != sorted(line.order):
        raise table.error("the dates must follow each other, day by day", table.rows[firsts[1]])
    origin, day = min(*numbers, 1), line.first.replace(tzinfo=None)
    for place, (before, number) in enumerate(itertools.pairwise(numbers), 1):
        shifts = (0, HOUR / step, -HOUR / step) if changes_clocks(day) else (0,)
        begins_day = days[place] != days[place - 1]
        due = [before + 1 + shift - DAY / step * (begins_day and number == origin) for shift in shifts]
        if number not in due:
            raise table.error(
                f"periods must follow each other; {number:g} comes after {before:g}", table.rows[place], column
            )
        day += DAY * begins_day
    table.converted.append(f"its dates and numbers are periods of {in_words(step)}")
    return Periods(table.rows, step / HOUR)


def _by_number(table: Table, column: int) -> Periods:
    """Periods count from 1, or from 0, without gaps. Numbers with a unit of time, or parts of an hour, are times."""
    rows = sorted(table.rows, key=lambda row: _number(table, row, column))
    numbers, (count, unit) = np.array([_number(table, row, column) for row in rows]), _stated_length(table, column)
    steps, is_hour = np.diff(numbers), unit == HOUR or (not unit and _title(table, column) in _HOURS)
    are_hours = is_hour and len(steps) and (0 < steps[0] < 1 or (unit and len(steps) > 1 and steps.min() > 1))
    if len(steps) and not count and (are_hours or (unit and not is_hour)):
        if is_hour and round(steps[0], 6) in (0.15, 0.3):
            minutes = f"{100 * steps[0]:.0f} minutes or {60 * steps[0]:.0f}"
            message = f"a step of {steps[0]:.2f} could be {minutes}: write times as 0:15"
            raise table.error(message, rows[1], column)
        step = timedelta(seconds=round(min(steps.mean(), 1e6) * (unit or HOUR).total_seconds()))
        for place in np.flatnonzero((np.abs(steps - steps[0]) > 0.01 * steps[0]) | (not step)):
            raise table.error(f"the steps in time are uneven: the first is {steps[0]:g}", rows[place + 1], column)
        return _with_step(table, rows, step)
    for expected, row in enumerate(rows, 0 if numbers[0] == 0 else 1):
        if _number(table, row, column) != expected:
            raise table.error(f"periods must count up without gaps or repeats; {expected} is due here", row, column)
    if rows != table.rows and not _title(table, column):
        table.converted.append("its rows are put in the order of that index")
    return _with_step(table, rows, count * unit) if count and unit else Periods(rows)


def require_hours(table: Table, periods: Periods, hours: float, source: str) -> None:
    if periods.hours and abs(periods.hours - hours) > 1e-3 * hours:
        raise table.error(f"its times are {periods.hours:g} h apart, but by {source} a period is {hours:g} h")


def require_same_start(table: Table, periods: Periods, demand: Periods) -> None:
    ours, theirs = periods.timeline, demand.timeline
    if not (ours and theirs):
        return
    is_comparable = ours.has_dates and theirs.has_dates and (ours.first.tzinfo is None) == (theirs.first.tzinfo is None)
    if ours.first != theirs.first if is_comparable else ours.first.time() != theirs.first.time():
        raise table.error("its first time is not that of the demand", periods.rows[0])
