"""The arithmetic by which MATPOWER's files rescale themselves, with MATLAB's precedence. Every value is a matrix."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.formats.mscanner import NotApplied, Scanner
from jaxdispatch.schema.case import MAX_CELLS, MAX_NESTING

_FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "sqrt": np.sqrt, "abs": np.abs, "exp": np.exp, "log": np.log, "log10": np.log10,
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
}  # fmt: skip
_OPERATIONS: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power,
}  # fmt: skip
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1.0, "false": 0.0}


class _Place(NamedTuple):
    """What changes the meaning of an expression."""

    in_brackets: bool = False  # where a space parts two values
    last: int | None = None  # in an index, the value of `end`


class Arithmetic:
    """Each method takes what it names from the scanner, and gives its value."""

    def __init__(self, scanner: Scanner, variables: dict[str, np.ndarray]) -> None:
        self._scanner, self._variables, self._depth = scanner, variables, 0

    def value(self) -> np.ndarray:
        return self._sum(_Place())

    def table(self, name: str) -> tuple[np.ndarray, list[int]]:
        """Single numbers in brackets; and the line of each row."""
        scanner, rows, lines, first_line, cells = self._scanner, [], [], self._scanner.line, 0
        scanner.expect("[")
        while not scanner.takes("]"):
            if not scanner.token.text or (scanner.line > first_line and self._is_at_next_field()):
                raise InputError(f"line {first_line}: this table is never closed")
            if scanner.takes(";", "\n"):
                continue
            lines.append(scanner.line)
            rows.append(scanner.plain_row() or self._row_of_table(name))
            if (cells := cells + len(rows[-1])) > MAX_CELLS:
                raise InputError(f"line {lines[-1]}: {name} has more than the limit of {MAX_CELLS:,} cells")
        width = max(widths := Counter(map(len, rows)), key=widths.__getitem__, default=0)
        for row, line in zip(rows, lines, strict=True):
            if len(row) != width:
                raise InputError(f"line {line}: this row of {name} has {len(row)} values, not {width}")
        return np.array(rows, float).reshape(len(rows), width), lines

    def index(self, size: int) -> np.ndarray:
        """Places from 0, along an axis of this size."""
        if self._scanner.takes(":"):
            return np.arange(size)
        numbers = self._range(_Place(last=size)).ravel("F")
        for number in numbers[(numbers < 1) | (numbers > size) | (numbers != numbers.round())]:
            raise NotApplied(f"the index {number:g} is not one of 1 to {size}")
        return numbers.astype(int) - 1

    def _is_at_next_field(self) -> bool:
        """As in `mpc.gen = [`."""
        scanner = self._scanner
        return (
            scanner.token.kind == "word"
            and scanner.lines[scanner.line - 1].partition("=")[0].strip() == scanner.token.text
        )

    def _row_of_table(self, name: str) -> list[float]:
        scanner, row = self._scanner, list[float]()
        while scanner.token.text not in (";", "\n", "]", ""):
            line, column = scanner.line, len(row) + 1
            try:
                row.append(one_number(self._sum(_Place(in_brackets=True))))
                self._end_element()
            except NotApplied as error:
                cause = str(error) or f"it cannot have {scanner.token.text[:40]!r} there"
                raise InputError(
                    f"line {line}: {name} holds a cell that is not read, in column {column}: {cause}"
                ) from None
        return row

    def _end_element(self) -> None:
        token = self._scanner.token
        if not (self._scanner.takes(",") or token.is_spaced or token.text in (";", "\n", "]")):
            raise NotApplied

    def _range(self, place: _Place) -> np.ndarray:
        parts = [self._sum(place)]
        while len(parts) < 3 and self._scanner.takes(":"):
            parts.append(self._sum(place))
        if len(parts) == 1:
            return parts[0]
        first, *steps, last = numbers = list(map(one_number, parts))
        if not all(number.is_integer() and abs(number) <= MAX_CELLS for number in numbers) or steps == [0]:
            raise NotApplied("a range is read only with whole numbers that could be an index")
        step = steps[0] if steps else 1.0
        return self._counted(np.arange(first, last + step / 2, step)[None])

    def _sum(self, place: _Place) -> np.ndarray:
        scanner, total = self._scanner, self._product(place)
        while scanner.token.text in ("+", "-"):
            if place.in_brackets and scanner.token.is_spaced and not scanner.is_before_a_space:
                break  # [1 -2] is two values
            total = self._combined(total, self._operator(), self._product(place))
        return total

    def _product(self, place: _Place) -> np.ndarray:
        product = self._signed(place)
        while self._scanner.token.text in ("*", "/", ".*", "./"):
            product = self._combined(product, self._operator(), self._signed(place))
        return product

    def _signed(self, place: _Place) -> np.ndarray:
        """A power binds tighter than the sign before it, and powers go from left to right."""
        sign, power, was_signed = self._sign(), self._operand(place), False
        while self._scanner.token.text in ("^", ".^"):
            if was_signed:
                raise NotApplied("MATLAB and Octave differ on a power after a signed power: add parentheses")
            operator = self._operator()
            was_signed = self._scanner.token.text in ("+", "-")
            power = self._combined(power, operator, self._sign() * self._operand(place))
        return power if sign > 0 else self._counted(-power)

    def _sign(self) -> int:
        sign = 1
        while self._scanner.token.text in ("+", "-"):
            sign *= -1 if self._operator() == "-" else 1
        return sign

    def _operator(self) -> str:
        operator = self._scanner.take().text
        if operator in "+-" and self._scanner.token.text == operator and not self._scanner.token.is_spaced:
            raise NotApplied(f"MATLAB and Octave differ on {2 * operator}")
        return operator

    def _operand(self, place: _Place) -> np.ndarray:
        token = self._scanner.token
        if token.kind not in ("number", "word") and token.text not in ("(", "["):
            raise NotApplied
        self._scanner.take()
        if token.kind == "number":
            return np.array([[float(token.text.lower().replace("d", "e"))]])
        if token.kind == "word":
            return self._named(token.text, place)
        if token.text == "(":
            with self._nested(")"):
                return self._sum(place._replace(in_brackets=False))
        with self._nested("]"):
            return self._side_by_side(place._replace(in_brackets=True))

    def _side_by_side(self, place: _Place) -> np.ndarray:
        parts = []
        while self._scanner.token.text != "]":
            parts.append(self._range(place))
            self._scanner.spend(parts[-1].size)
            self._end_element()
        if len({len(part) for part in parts}) != 1:
            raise NotApplied("the parts in brackets differ in height, or there are none")
        self._scanner.spend(sum(part.size for part in parts))
        return np.hstack(parts)

    def _named(self, name: str, place: _Place) -> np.ndarray:
        scanner = self._scanner
        is_called = not (place.in_brackets and scanner.token.is_spaced) and scanner.takes("(")
        if name in self._variables:
            return self._cells(self._variables[name]) if is_called else self._variables[name]
        if is_called and name in _FUNCTIONS:
            with self._nested(")"):
                return self._applied(_FUNCTIONS[name], self._sum(place._replace(in_brackets=False)))
        constants = _CONSTANTS | ({} if place.last is None else {"end": place.last})
        if is_called or name not in constants:
            raise NotApplied(f"{name[:40]!r} is not a variable, or one of the functions {', '.join(_FUNCTIONS)}")
        return np.array([[constants[name]]], float)

    def _cells(self, matrix: np.ndarray) -> np.ndarray:
        with self._nested(")"):
            rows = self.index(matrix.shape[0])
            self._scanner.expect(",")
            columns = self.index(matrix.shape[1])
        self._scanner.spend(len(rows) * len(columns))
        return matrix[np.ix_(rows, columns)]

    def _combined(self, left: np.ndarray, operator: str, right: np.ndarray) -> np.ndarray:
        of_matrices = {"*": left.size != 1 != right.size, "/": right.size != 1, "^": left.size * right.size != 1}
        if of_matrices.get(operator):
            raise NotApplied(f"here {operator} is an operation on matrices. For each cell by itself, write .{operator}")
        return self._applied(_OPERATIONS[operator[-1]], left, right)

    def _applied(self, function: Callable[..., np.ndarray], *arguments: np.ndarray) -> np.ndarray:
        try:
            rows, columns = np.broadcast_shapes(*(argument.shape for argument in arguments))
        except ValueError:
            raise NotApplied("the two sides differ in size") from None
        self._scanner.spend(rows * columns)
        try:
            with np.errstate(all="ignore", invalid="raise"):
                return function(*arguments)
        except FloatingPointError:
            raise NotApplied("it gives a number that is complex, or is undefined") from None

    def _counted(self, value: np.ndarray) -> np.ndarray:
        self._scanner.spend(value.size)
        return value

    @contextmanager
    def _nested(self, closing: str) -> Iterator[None]:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise NotApplied(f"it is nested more than {MAX_NESTING} levels deep")
        yield
        self._scanner.expect(closing)
        self._depth -= 1


def one_number(value: np.ndarray) -> float:
    if value.size != 1:
        raise NotApplied("this must be one number")
    return value.item()
