"""Clock times that are written as numbers, such as 07.30 and 0730. A sheet stores those as 7.3 and 730.

Without leading zeros, 0.15, 0.30 must pass a full hour, and 100, 200 must fill a day or be headed "Time (hhmm)".
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxdispatch.formats.times import TimeError

_DOTTED, _COMPACT = re.compile(r"(\d\d?)(?:[.,](\d\d?))?", re.ASCII), re.compile(r"\d{1,4}", re.ASCII)
_LAST_HOUR = 2300


class Clocks(NamedTuple):
    texts: list[str]  # such as 7:30
    is_padded: bool  # with leading zeros, which a plain number does not have
    doubt: TimeError | None  # if they make as much sense as plain numbers


def with_colons(text: str) -> str:
    """For a time that is plainly one: a span such as 7-8 or 07.00-07.30, or one with a date or with "pm"."""
    text = re.sub(r"^(\d\d?)\s*[-\u2013]\s*(\d\d?)$", r"\1:00 - \2:00", text)
    text = re.sub(r"^([0-2]\d)\.?([0-5][05])\s*[-\u2013]\s*([0-2]\d)\.?([0-5]\d)$", r"\1:\2 - \3:\4", text)
    text = re.sub(r"^(\d+[-./]\d+[-./]\d+ +\d\d)\.(\d\d)$", r"\1:\2", text)
    return re.sub(r"(?i)^(\d\d?)\.(\d\d ?(?:uhr|[ap]\.?m\.?))$", r"\1:\2", text)


def as_clocks(texts: Sequence[str], is_titled_time: bool, is_titled_clock: bool) -> Clocks | None:
    """The numbers as times of day, if they can be. Their title may say that they are times, or even "hhmm"."""
    is_compact = all(map(_COMPACT.fullmatch, texts))
    parts = [divmod(int(text), 100) for text in texts] if is_compact else list(map(_dotted, texts))
    if not all(hours <= 24 and minutes < 60 for hours, minutes in parts):
        return None
    numbers = np.array([100 * hours + minutes for hours, minutes in parts])
    is_padded = any(re.fullmatch(r"0\d[.,]?\d\d", text) for text in texts)
    if is_compact:  # a counter with gaps is no clock
        is_clock = not (numbers % 5).any() and (numbers.max() >= 100 or (is_padded and is_titled_time))
    else:  # nor is one that a program has written as 6.0
        is_clock = any(re.search(r"[.,](\d\d|[1-9])", text) for text in texts) and (is_padded or is_titled_time)
    if not (is_clock or is_titled_clock):
        return None
    clocks = [f"{hours}:{minutes:02}" for hours, minutes in parts]
    steps, doubt = set(np.diff(np.sort(numbers)).tolist()), None
    if len(steps) == 1 and not (is_padded or is_titled_clock):
        step, second = steps.pop(), f"{texts[1]!r} could be {clocks[1]} on the clock"
        is_whole_day = is_titled_time and step == 100 and numbers.min() <= 100 and numbers.max() >= _LAST_HOUR
        if is_compact and not is_whole_day:
            doubt = TimeError(f"{second}, or a count: write it as {clocks[1]}, or a unit in the header", 1)
        elif step % 100:
            lengths = f"{step % 100 + step // 100 * 60} minutes or {0.6 * step:g}"
            doubt = TimeError(f"{second}, or hours, so a step could be {lengths}: write times as 0:15", 1)
    return Clocks(clocks, is_padded, doubt)


def _dotted(text: str) -> tuple[int, int]:
    """Hours and minutes, which are impossible for a text of another form."""
    match = _DOTTED.fullmatch(text)
    return (int(match[1]), int((match[2] or "").ljust(2, "0"))) if match else (99, 99)
