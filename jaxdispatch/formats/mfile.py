"""Reads a MATPOWER version 2 .m file. Nothing is run: it has tables, and a few statements that rescale them.

Those set variables of one number, name columns (`define_constants`, `idx_bus`), or assign to whole columns. An `if`
whose condition is 0 is passed over. Any other statement is refused with its line.
"""

import numpy as np

from jaxdispatch.errors import InputError, likely
from jaxdispatch.formats.marithmetic import Arithmetic, one_number
from jaxdispatch.formats.matpower import REQUIRED, TABLES, MatpowerCase, Row, is_label
from jaxdispatch.formats.mscanner import NotApplied, Scanner


def _numbered(names: str, *numbers: int) -> dict[str, int]:
    return dict(zip(names.split(), numbers, strict=True))


# What each of MATPOWER's functions returns, in its order.
_INDICES = {
    "idx_bus": _numbered(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
        *range(1, 5), *range(1, 18),
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST "
        "ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        *range(1, 12), *range(14, 20), 12, 13, 20, 21,
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        *range(1, 11), *range(22, 26), *range(11, 22),
    ),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", 1, 2, *range(1, 6)),
}  # fmt: skip
_OF_DC_LINES = _numbered(
    "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1", *range(1, 18)
)
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try", "do", "function", "spmd", "unwind_protect")
_KEYWORDS = (*_BLOCKS, "else", "elseif", "end", "endif", "endfunction", "return", "break", "continue", "global")
_ENDS = (";", "\n", ",")


def parse_matpower(text: str) -> MatpowerCase:
    return _Reader(text).case()


class _Reader:
    def __init__(self, text: str) -> None:
        self._scanner, self._variables = Scanner(text), dict[str, np.ndarray]()
        self._arithmetic = Arithmetic(self._scanner, self._variables)
        self._struct, self._has_begun, self._has_ended = "mpc", False, False
        self._lines: dict[str, list[int]] = {}  # of each table's rows
        self._texts: dict[str, list[list[str]]] = {}  # the version, and the labels

    def case(self) -> MatpowerCase:
        scanner = self._scanner
        while scanner.token.text:
            if scanner.takes(*_ENDS):
                continue
            line = scanner.line
            try:
                self._statement()
                scanner.expect(*_ENDS)
            except NotApplied as error:
                advice = "Only tables, and arithmetic on whole columns, are read: edit the table, or use savecase"
                raise InputError(
                    f"line {line}: a statement that is not applied: {scanner.lines[line - 1].strip()[:80]!r}. "
                    + (f"The cause: {error}" if error.args else advice)
                ) from None
            self._has_begun = True
        for field in ("version", *REQUIRED):
            if not self._has(field):
                raise InputError(f"there is no mpc.{field}: this is not a MATPOWER version 2 case")
        if (version := self._texts.pop("version")[0][0]) != "2":
            raise InputError(f"mpc.version is {version[:20]!r}, but only version '2' is read")
        tables = {
            name: [Row(row, f"line {line}") for row, line in zip(self._field(name).tolist(), lines, strict=True)]
            for name, lines in self._lines.items()
        }
        return MatpowerCase(self._field("baseMVA").item(), tables, self._texts)

    def _field(self, name: str) -> np.ndarray:
        return self._variables[f"{self._struct}.{name}"]

    def _has(self, field: str) -> bool:
        return field in self._texts or f"{self._struct}.{field}" in self._variables

    def _statement(self) -> None:
        scanner, first = self._scanner, self._scanner.take()
        owner, _, field = first.text.partition(".")
        if first.text in ("end", "return", "endfunction"):
            self._has_ended = True
        elif self._has_ended:  # MATLAB would not run it
            raise NotApplied
        elif first.text == "function" and not self._has_begun:
            self._header()
        elif first.text == "if":
            self._idle_block()
        elif first.text == "define_constants":
            for indices in _INDICES.values():
                self._define(indices)
        elif first.text == "[":
            self._column_names()
        elif owner == self._struct and field in self._lines and scanner.takes("("):
            self._assign_columns(self._field(field))
        elif owner == self._struct and field and not self._has(field) and scanner.takes("="):
            self._set_field(field)
        elif first.kind == "word" and self._is_variable(first.text) and scanner.takes("="):
            self._set_variable(first.text)
        else:
            raise NotApplied

    def _is_variable(self, name: str) -> bool:
        return name.isidentifier() and name not in (self._struct, *_KEYWORDS, *_INDICES, "idx_dcline")

    def _word(self) -> str:
        if self._scanner.token.kind != "word":
            raise NotApplied
        return self._scanner.take().text

    def _header(self) -> None:
        scanner = self._scanner
        is_listed = scanner.takes("[")
        self._struct = self._word()
        if is_listed:
            scanner.expect("]")
        scanner.expect("=")
        self._word()
        while scanner.token.text not in (*_ENDS, "(", ""):  # a file's name is often no identifier
            scanner.take()
        if scanner.takes("("):
            scanner.expect(")")

    def _idle_block(self) -> None:
        """An `if` whose condition is 0 is passed over."""
        scanner, depth = self._scanner, 0
        if one_number(self._arithmetic.value()) != 0:
            raise NotApplied("an `if` is read only where its condition is 0")
        if not scanner.takes(*_ENDS):
            raise NotApplied("an `if` is read only where its condition is one number, with no comparison")
        while depth or not scanner.takes("end", "endif"):
            text = scanner.take().text
            if not text or text in (*_BLOCKS, "else", "elseif"):
                raise NotApplied("an `if` is read only with an `end`, and with no `else` or further block in it")
            depth += (text in ("(", "[", "{")) - (text in (")", "]", "}"))

    def _define(self, numbers: dict[str, int]) -> None:
        self._variables |= {name: np.array([[number]], float) for name, number in numbers.items()}

    def _column_names(self) -> None:
        """As in `[PQ, PV, ~, NONE] = idx_bus`, where the order counts and the names do not."""
        scanner, names = self._scanner, []
        while not scanner.takes("]"):
            names.append("unused" + scanner.take().text if scanner.token.text == "~" else self._word())
            scanner.takes(",")
        scanner.expect("=")
        numbers = _INDICES.get(self._word(), {}).values()
        if not 0 < len(names) <= len(numbers) or not all(self._is_variable(name.rstrip("~")) for name in names):
            raise NotApplied
        if scanner.takes("("):
            scanner.expect(")")
        self._define(dict(zip(names, numbers, strict=False)))

    def _set_variable(self, name: str) -> None:
        if self._scanner.takes("idx_dcline"):
            self._variables.pop(name, None)
            self._define({f"{name}.{column}": number for column, number in _OF_DC_LINES.items()})
        else:
            self._variables[name] = np.array([[one_number(self._arithmetic.value())]])

    def _set_field(self, field: str) -> None:
        name = f"{self._struct}.{field}"
        if field in TABLES:
            self._variables[name], self._lines[field] = self._arithmetic.table(f"mpc.{field}")
        elif field == "baseMVA":
            self._variables[name] = np.array([[one_number(self._arithmetic.value())]])
        elif field == "version":
            self._texts[field] = [[self._literal()]]
        elif is_label(field):
            self._texts[field] = self._rows_of_literals()
        else:
            meant = likely(field, (*TABLES, "baseMVA", "version"))
            advice = f"Did you mean '{meant}'?" if meant else "Remove it, if it does not matter"
            raise NotApplied(f"the field {field[:40]!r} is not part of our model. {advice}")

    def _literal(self) -> str:
        self._scanner.takes("-", "+")
        kind, text, *_ = self._scanner.take()
        if kind not in ("text", "number"):
            raise NotApplied
        return text[1:-1].replace(2 * text[0], text[0]) if kind == "text" else text

    def _rows_of_literals(self) -> list[list[str]]:
        scanner, rows = self._scanner, list[list[str]]([[]])
        closing = "}" if scanner.token.text == "{" else "]"
        scanner.expect("{", "[")
        while not scanner.takes(closing):
            if scanner.takes(";", "\n"):
                rows.append([])
            elif not scanner.takes(","):
                rows[-1].append(self._literal())
        return list(filter(None, rows))

    def _assign_columns(self, table: np.ndarray) -> None:
        scanner = self._scanner
        if not (scanner.takes(":") and scanner.takes(",")):
            raise NotApplied
        columns = self._arithmetic.index(table.shape[1])
        scanner.expect(")")
        scanner.expect("=")
        value = self._arithmetic.value()
        if value.size != 1 and value.shape != (len(table), len(columns)):
            raise NotApplied("the two sides differ in size")
        scanner.spend(len(table) * len(columns))
        table[:, columns] = value.copy()
