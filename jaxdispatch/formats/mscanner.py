"""The tokens of a MATLAB file, read one at a time, and the limit on the work that the file may ask for."""

import re
from typing import NamedTuple

from jaxdispatch.errors import InputError
from jaxdispatch.schema.case import MAX_CELLS

_MOST_WORK, _WORK_OF_A_TOKEN = 40 * MAX_CELLS, 200  # in cells that are computed
_DIGITS = r"(?:\d++(?:\.(?![*/^]|\.\.)\d*+)?+|\.\d++)(?:[eEdD][+-]?\d++)?+"
_TOKEN = re.compile(
    r"(?P<space>(?:[ \t\f]++|[%#][^\n]*+|\.\.\.[^\n]*+\n)*+)"
    rf"(?:(?P<number>{_DIGITS})"
    r"|(?P<text>(?<![\w.)\]}'])'(?:[^'\n]|'')*+'|\"(?:[^\"\n]|\"\")*+\")"  # after a value, a quote would transpose it
    r"|(?P<word>[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+)"
    r"|(?P<mark>\.[*/^]|.|\n|\Z))",
    re.ASCII,
)
_FIGURE = rf"[+-]?(?:{_DIGITS}|[iI]nf|NaN|nan)"
_PLAIN_ROW = re.compile(
    rf"({_FIGURE}(?:(?:[ \t]*+,[ \t]*+|[ \t]++){_FIGURE})*+)[ \t]*+(?:;|(?=[\n\]%#]))(?:[ \t\n;]++|[%#][^\n]*+)*+",
    re.ASCII,
)


class NotApplied(Exception):
    """The text is outside the language that is read. Its argument, if any, says how."""


class Token(NamedTuple):
    kind: str  # number, text, word or mark
    text: str  # empty at the end of the file
    start: int
    is_spaced: bool  # from the token before


class Scanner:
    """`token` is the next one to be taken."""

    def __init__(self, text: str) -> None:
        self.lines = re.split(r"\r\n?|\n", text)
        self._text = _without_block_comments(self.lines) + "\n"
        self._work, self._counted, self._line = 0, 0, 1
        self._move_to(0)

    @property
    def line(self) -> int:
        self._line += self._text.count("\n", self._counted, self.token.start)
        self._counted = self.token.start
        return self._line

    @property
    def is_before_a_space(self) -> bool:
        return self._text[self._end : self._end + 1].isspace() or self._text.startswith("...", self._end)

    def take(self) -> Token:
        token = self.token
        self.spend(_WORK_OF_A_TOKEN)
        self._move_to(self._end)
        return token

    def takes(self, *texts: str) -> bool:
        """Takes the next token if it is one of these."""
        is_there = self.token.text in texts
        if is_there:
            self.take()
        return is_there

    def expect(self, *texts: str) -> None:
        if not self.takes(*texts):
            raise NotApplied

    def plain_row(self) -> list[float] | None:
        """Takes a whole row of a table if it has only numbers, which is many times quicker than by its tokens."""
        if (row := _PLAIN_ROW.match(self._text, self.token.start)) is None:
            return None
        if row.end(1) - row.start(1) > MAX_CELLS:
            raise InputError(f"line {self.line}: this row is longer than the limit of {MAX_CELLS:,} characters")
        self.spend(_WORK_OF_A_TOKEN)
        self._move_to(row.end())
        return list(map(float, row[1].lower().replace("d", "e").replace(",", " ").split()))

    def spend(self, cells: int) -> None:
        self._work += cells
        if self._work > _MOST_WORK or cells > MAX_CELLS:
            raise InputError(f"line {self.line}: the file asks for more arithmetic than any case needs")

    def _move_to(self, place: int) -> None:
        match = _TOKEN.match(self._text, place)
        assert match
        kind = match.lastgroup or "mark"
        self.token, self._end = Token(kind, match[kind], match.start(kind), bool(match["space"])), match.end()


def _without_block_comments(lines: list[str]) -> str:
    kept, depth = [], 0
    for line in lines:
        depth += line.strip() in ("%{", "#{")  # the second is Octave's
        kept.append("" if depth else line)
        depth -= bool(depth) and line.strip() in ("%}", "#}")
    return "\n".join(kept)
