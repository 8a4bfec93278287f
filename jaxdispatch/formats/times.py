"""Dates and clock times as people write them, and the even step between them."""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, time, timedelta
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

from dateutil import parser

DAY, HOUR = timedelta(days=1), timedelta(hours=1)
_NO_DATE, _OTHER_DATE = datetime(2004, 1, 1), datetime(2008, 3, 3)
_CLOCK = re.compile(r"(\d\d?)(?:[:h](\d\d)(?::(\d\d(?:\.\d+)?))?)?\s*(?:([ap])\.?m\.?|h|uhr)?", re.I | re.ASCII)
_SPAN = re.compile(r"(.*?(?:\d:\d\d|[ap]m))\s*(?:[-\u2013]|to)\s*(\d.*?(?::\d\d|[ap]m))(?: \(.*\))?", re.I)
_LATER_DAY = re.compile(r"(?:(\d+) days?,?|1900-01-0(\d)) (.*)")  # as pandas and sheets write 24:00 and beyond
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
    if (later := _LATER_DAY.fullmatch(text)) and (clock := clock_of(later[3])) is not None:
        return min(int(later[1] or later[2]), 100_000) * DAY + clock
    if text.isdigit() or not (match := _CLOCK.fullmatch(text)):
        return None
    hours, minutes, seconds = (float(part or 0) for part in match.groups()[:3])
    if minutes >= 60 or seconds >= 60 or (match[4] and not 1 <= hours <= 12):
        return None
    hours = hours % 12 + 12 * (match[4].lower() == "p") if match[4] else hours
    return timedelta(hours=hours, minutes=minutes, seconds=round(seconds))


def looks_like_time(text: str) -> bool:
    return clock_of(text) is not None or bool(
        re.search(r"\d:\d\d|\d ?[ap]m|\d[-/.]\w+[-/.]\d|\d{8}T|[A-Za-z]{3}.* \d{4}", text)
    )


def _offset(name: str | None, seconds: int | None) -> int | None:
    if seconds is None and name:
        return 3600 * _ZONE_HOURS[name]
    return seconds


def _moment(text: str, day_first: bool) -> datetime | None:
    if (clock := clock_of(text)) is not None:
        return _NO_DATE + clock
    text, ends_day = re.subn(r"(?<=[ T])24:00", "00:00", text.replace("(", " ").replace(")", " "))
    day_first = not re.match(r"\d{4}", text) and (day_first or bool(re.match(r"\d\d?\.\d\d?\.", text)))
    try:
        moment, again = (
            parser.parse(text, default=default, dayfirst=day_first, tzinfos=_offset)
            for default in (_NO_DATE, _OTHER_DATE)
        )
        moment.utcoffset()  # which refuses one of a day or more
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
    # Where times mark the ends of their periods, a day may close with 00:00 under its own date.
    closed = [now + DAY * (now < before and now.time() == time.min) for before, now in pairwise(moments)]
    if step := _even_step([moments[0], *closed]):
        return Timeline(places, step, moments[0], has_dates)
    if step := _even_step(sorted(moments)):
        return Timeline(sorted(places, key=moments.__getitem__), step, min(moments), has_dates)
    if has_dates and moments[0].tzinfo is None and 1900 < min(moments).year <= max(moments).year < 9000:
        for universal in _in_each_zone(moments):
            if step := _even_step(universal):
                return Timeline(places, step, moments[0], has_dates, crosses_clock_change=True)
    return None


def changes_clocks(day: datetime) -> bool:
    return any(len({(day + n * DAY).replace(tzinfo=ZoneInfo(name)).utcoffset() for n in (0, 1)}) > 1 for name in _ZONES)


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
    """A text may be a span, such as "00:00 - 00:15". What stands after a dash in every row alike is an offset."""
    spans = list(filter(None, map(_SPAN.fullmatch, texts)))
    is_offset = len({span[2] for span in spans}) <= min(2, len(texts) - 1) or any(_is_iso(span[1]) for span in spans)
    if len(spans) < len(texts) or is_offset:
        return _timeline_of_points(texts)
    line = _timeline_of_points([span[1] for span in spans])
    for place, span in enumerate(spans):
        start, end = (_moment(text, False) for text in span.groups())
        if start is None or end is None:
            raise TimeError(f"{texts[place][:60]!r} is not a span of time, such as 14:00 - 14:30", place)
        length = (datetime.combine(start.date(), end.time()) - start.replace(tzinfo=None)) % DAY or DAY
        line = line._replace(step=line.step or length)
        allowed = [0 * DAY, HOUR / 60, *[HOUR, DAY - HOUR] * line.crosses_clock_change]  # it may end at 00:59
        if line.step and (line.step - length) % DAY not in allowed:
            raise TimeError(f"the steps in time are uneven: {texts[place]!r} is not {in_words(line.step)} long", place)
    return line


def _is_iso(text: str) -> bool:
    """As programs write a time before its offset."""
    return bool(re.search(r"\dT\d", text))


def _timeline_of_points(texts: Sequence[str]) -> Timeline:
    """Whether the day or the month comes first may be left open, if it makes no difference."""
    starts, readings = [text.strip() for text in texts], list[list[datetime]]()
    is_open = any(re.match(r"(\w+,? )?\d\d?[-/]\d\d?\b", text) for text in starts)
    for day_first in (False, True)[: 1 + is_open]:
        moments = [_moment(text, day_first) if looks_like_time(text) else None for text in starts]
        for place in (place for place, moment in enumerate(moments) if moment is None):
            raise TimeError(f"{texts[place][:40]!r} is not a date or a time, such as 2026-03-01 14:30", place)
        readings.append(list(filter(None, moments)))
    forms = [(clock_of(text) is None, moment.tzinfo is None) for text, moment in zip(starts, readings[0], strict=True)]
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
