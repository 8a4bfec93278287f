"""The order of a table's rows in time, by their numbers, their clock times or their dates."""

import itertools
import re
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from jaxdispatch.formats.cells import folded
from jaxdispatch.formats.tables import Row, Table
from jaxdispatch.formats.times import HOUR, TimeError, Timeline, in_words, looks_like_time, timeline_of

PERIOD, TIME, DATE = " period", " time", " date"  # no unit's name starts with a space
_HOURS = ("hour", "hours", "hr", "h", "he", "hourending", "hourbeginning")
_TIMES = ("time", "timestamp", "datetime", "snapshot", "snapshots", "mtu", "starttime", "intervalstart", "intervalend")
_ROLES = dict.fromkeys(("period", "t", "interval", "timeperiod", "settlementperiod", *_HOURS), PERIOD)
_ROLES |= dict.fromkeys(_TIMES, TIME) | dict.fromkeys(("date", "day", "deliverydate", "settlementdate"), DATE)


class Periods(NamedTuple):
    rows: list[Row]
    hours: float | None = None  # the length of one, where the table says it
    timeline: Timeline | None = None


def time_role(title: str) -> str | None:
    return _ROLES.get(re.sub("^(utc|local)|(utc|local|cet)$", "", folded(title)[0]))


def in_order(table: Table, columns: dict[str, int]) -> Periods:
    """Takes the columns of time out of `columns`. Without any, the rows stand in order."""
    period, time, date = (columns.pop(role, None) for role in (PERIOD, TIME, DATE))
    column = next((column for column in (time, period, date) if column is not None), None)
    if column is None:
        for before, row in itertools.pairwise(table.rows):
            if row.number != before.number + 1:
                raise table.error(
                    "an empty row stands above this one: fill it, remove it, or add a column 'period'", row
                )
        return Periods(table.rows)
    texts = [table.text(row, column) for row in table.rows]
    is_hour = table.header is not None and folded(table.text(table.header, column))[0] in _HOURS
    if not looks_like_time(texts[0]) and not re.fullmatch(r"\d\d?:\d\d.*", texts[0]):
        dates = [] if date in (None, column) else [table.text(row, date) for row in table.rows]
        is_counter = texts[1:] == [str(n) for n in range(2, len(texts) + 1)]
        if not is_hour or is_counter or not any(dates) or not looks_like_time(dates[0]):
            return _by_number(table, column, is_hour)
        hours = [table.number(row, column) for row in table.rows]
        texts = [f"{hour - (min(hours) > 0):02.0f}:00" if hour.is_integer() else "?" for hour in hours]
    if date is not None and date != column:
        day = ""
        for place, row in enumerate(table.rows):  # a date may stand in its first row alone
            day = table.text(row, date).removesuffix(" 00:00:00") or day
            texts[place] = f"{day} {texts[place]}"
    try:
        line = timeline_of(texts)
    except TimeError as error:
        raise table.error(str(error), table.rows[error.place], column) from None
    if line.step and (line.has_dates or line.step != HOUR):
        change = ", across a change of daylight saving" * line.crosses_clock_change
        table.converted.append(f"its times are periods of {in_words(line.step)}{change}")
    return Periods([table.rows[place] for place in line.order], line.step / HOUR if line.step else None, line)


def _by_number(table: Table, column: int, is_hour: bool) -> Periods:
    """Periods count from 1, or from 0, without gaps. Minutes, and parts of an hour, give their length."""
    rows = sorted(table.rows, key=lambda row: table.number(row, column))
    numbers, unit = np.array([table.number(row, column) for row in rows]), table.stated_unit(column)
    in_minutes, steps = unit.startswith("min"), np.diff(numbers)
    if len(steps) and (in_minutes or ((is_hour or unit in _HOURS) and 0 < steps[0] < 1)):
        step = timedelta(seconds=round(min(steps.mean(), 1e6) * (60 if in_minutes else 3600)))
        for place in np.flatnonzero((np.abs(steps - steps[0]) > 0.01 * steps[0]) | (not step)):
            raise table.error(f"the steps in time are uneven: the first is {steps[0]:g}", rows[place + 1], column)
        table.converted.append(f"its times are periods of {in_words(step)}")
        return Periods(rows, step / HOUR)
    for expected, row in enumerate(rows, 0 if numbers[0] == 0 else 1):
        if table.number(row, column) != expected:
            raise table.error(f"periods must count up without gaps or repeats; {expected} is due here", row, column)
    return Periods(rows)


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
