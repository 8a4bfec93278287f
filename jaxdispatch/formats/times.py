"""Dates and clock times as people write them, and the even step between them."""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

from dateutil import parser

DAY, HOUR = timedelta(days=1), timedelta(hours=1)
_NO_DATE, _OTHER_DATE = datetime(2004, 1, 1), datetime(2008, 3, 3)
_CLOCK = re.compile(r"(\d\d?)(?:[:h](\d\d)(?::(\d\d(?:\.\d+)?))?)?\s*(?:([ap])\.?m\.?|h|uhr)?", re.I | re.ASCII)
_UNTIL = re.compile(r"(?<=[\dmM])\s+(?:[-\u2013]|to)\s+(?=\d)|(?<=^\d\d:\d\d)[-\u2013]|(?<=^\d:\d\d)[-\u2013]")
# One place for each of the usual rules of daylight saving.
_ZONES = (
    "Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney", "Pacific/Auckland",
    "America/Santiago",
)  # fmt: skip
_ZONE_HOURS = {"UTC": 0, "Z": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ZONE_HOURS |= {"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8}
_ZONE_HOURS |= {"PDT": -7, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "JST": 9, "KST": 9, "IST": 0}


class TimeError(ValueError):
    def __init__(self, message: str, place: int) -> None:
        super().__init__(message)
        self.place = place


class Timeline(NamedTuple):
    order: list[int]  # the places of the texts, earliest first
    step: timedelta | None  # None for a single time
    first: datetime
    has_dates: bool
    crosses_clock_change: bool = False


def clock_of(text: str) -> timedelta | None:
    """The time since midnight, of a text such as 7:30, 24:00 or 7 pm. A bare number is not one."""
    if text.isdigit() or not (match := _CLOCK.fullmatch(text)):
        return None
    hours, minutes, seconds = (float(part or 0) for part in match.groups()[:3])
    if minutes >= 60 or seconds >= 60 or (match[4] and not 1 <= hours <= 12):
        return None
    hours = hours % 12 + 12 * (match[4].lower() == "p") if match[4] else hours
    return timedelta(hours=hours, minutes=minutes, seconds=round(seconds))


def looks_like_time(text: str) -> bool:
    return clock_of(text) is not None or bool(re.search(r"\d:\d\d|\d[-/.]\w+[-/.]\d|\d{8}T|[A-Za-z]{3}.* \d{4}", text))


def _offset(name: str | None, seconds: int | None) -> int | None:
    if seconds is None and name:
        return 3600 * _ZONE_HOURS[name]
    return seconds


def _moment(text: str, day_first: bool) -> datetime | None:
    if (clock := clock_of(text)) is not None:
        return _NO_DATE + clock
    if sheet := re.fullmatch(r"(\d+) days?, (.*)", text):  # a sheet's 24:00
        return _NO_DATE + int(sheet[1]) * DAY + (clock_of(sheet[2]) or 0 * DAY)
    text, ends_day = re.subn(r"(?<=[ T])24:00", "00:00", text.replace("(", " ").replace(")", " "))
    day_first = not re.match(r"\d{4}", text) and (day_first or bool(re.match(r"\d\d?\.\d\d?\.", text)))
    try:
        moment, again = (
            parser.parse(text, default=default, dayfirst=day_first, tzinfos=_offset)
            for default in (_NO_DATE, _OTHER_DATE)
        )
        if (moment.month, moment.day) != (again.month, again.day) and ":" not in text:
            return None
        return (moment + timedelta(seconds=0.5)).replace(microsecond=0) + ends_day * DAY
    except (ValueError, OverflowError, KeyError, ArithmeticError):
        return None


def _even_step(moments: Sequence[datetime]) -> timedelta | None:
    steps = {later - earlier for earlier, later in pairwise(moments)}
    return steps.pop() if len(steps) == 1 and min(steps) > 0 * DAY else None


def _across_midnight(moments: list[datetime]) -> list[datetime]:
    """A clock that falls back by more than an hour has passed midnight."""
    unwound = moments[:1]
    for earlier, later in pairwise(moments):
        unwound.append(unwound[-1] + (later - earlier) + DAY * (later - earlier < -HOUR))
    return unwound


def _in_each_zone(moments: list[datetime]) -> Iterator[list[datetime]]:
    """Local times in UTC, as each rule of daylight saving has them. They may mark their periods' starts or ends."""
    for name in _ZONES:
        for nudge in (0 * DAY, timedelta(seconds=1)):
            latest, universal = datetime.min, []
            for moment in moments:
                local = (moment - nudge).replace(tzinfo=ZoneInfo(name), fold=moment <= latest)
                universal.append(local.astimezone(UTC))
                latest = max(latest, moment)
            yield universal


def _timeline(moments: list[datetime], has_dates: bool) -> Timeline | None:
    places = list(range(len(moments)))
    if len(moments) == 1:
        return Timeline(places, None, moments[0], has_dates)
    if not has_dates and (step := _even_step(_across_midnight(moments))) and step <= DAY / 2:
        return Timeline(places, step, moments[0], has_dates)
    if step := _even_step(sorted(moments)):
        return Timeline(sorted(places, key=moments.__getitem__), step, min(moments), has_dates)
    if has_dates and moments[0].tzinfo is None and 1900 < min(moments).year <= max(moments).year < 9000:
        for universal in _in_each_zone(moments):
            if step := _even_step(universal):
                return Timeline(places, step, moments[0], has_dates, crosses_clock_change=True)
    return None


def _is_monthly(moments: list[datetime]) -> bool:
    months = [12 * moment.year + moment.month for moment in moments]
    return len({(moment.day, moment.time()) for moment in moments}) == 1 and months[1:] == [n + 1 for n in months[:-1]]


def _uneven(texts: Sequence[str], moments: list[datetime], has_dates: bool) -> TimeError:
    steps = [later - earlier for earlier, later in pairwise(moments if has_dates else _across_midnight(moments))]
    usual = max((step for step in steps[:500] if step > 0 * DAY), key=steps.count, default=HOUR)
    place = next((place for place, step in enumerate(steps, 1) if step != usual), 1)
    message = f"the steps in time are uneven: {texts[place]!r} follows {texts[place - 1]!r}, "
    message += f"but the usual step is {in_words(usual)}"
    if abs(steps[place - 1] - usual) == HOUR and moments[0].tzinfo is None:
        slip = "missing" if steps[place - 1] > usual else "repeated"
        message += f". Either an hour is {slip}, or the clocks change there: then give each time its date and offset"
    return TimeError(message, place)


def in_words(step: timedelta) -> str:
    count, unit = (step / HOUR, "hour") if step >= HOUR else (60 * step / HOUR, "minute")
    return f"{count:g} {unit}{'s' * (count != 1)}"


def timeline_of(texts: Sequence[str]) -> Timeline:
    """Of a span such as "00:00 - 00:15", the start counts. Whether day or month comes first may be left open."""
    starts, readings = [_UNTIL.split(text)[0].strip() for text in texts], list[list[datetime]]()
    is_open = any(re.match(r"(\w+,? )?\d\d?[-/]\d\d?\b", text) for text in starts)
    for day_first in (False, True)[: 1 + is_open]:
        moments = [_moment(text, day_first) if looks_like_time(text) else None for text in starts]
        for place in (place for place, moment in enumerate(moments) if moment is None):
            raise TimeError(f"{texts[place][:40]!r} is not a date or a time, such as 2026-03-01 14:30", place)
        readings.append(list(filter(None, moments)))
    forms = [
        (clock_of(text) is None and " day" not in text, moment.tzinfo is None)
        for text, moment in zip(starts, readings[0], strict=True)
    ]
    for place in (place for place, form in enumerate(forms) if form != forms[0]):
        raise TimeError(f"{texts[place]!r} and {texts[0]!r} must both have a date, and an offset, or neither", place)
    has_dates = forms[0][0]
    found = [_timeline(moments, has_dates) for moments in readings]
    if not any(found):
        raise max((_uneven(texts, moments, has_dates) for moments in readings), key=lambda error: error.place)
    outcomes = {
        line and (line.step, tuple(line.order))
        for line, moments in zip(found, readings, strict=True)
        if line or _is_monthly(moments)
    }
    if len(outcomes) > 1:
        place, (one, other) = next(
            (n, both) for n, both in enumerate(zip(*readings, strict=True)) if both[0] != both[1]
        )
        raise TimeError(
            f"{texts[place]!r} could be {one.day} {one:%B} or {other.day} {other:%B}: write dates as {one:%Y-%m-%d}",
            place,
        )
    return next(filter(None, found))
