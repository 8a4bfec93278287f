"""Reads a MATPOWER version 2 case as data. The file is a program, so anything but a plain table is refused."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxdispatch.cases.network import COLUMNS, ISOLATED_BUS, Bus, Gen
from jaxdispatch.cases.schema import MAX_MAGNITUDE
from jaxdispatch.errors import InputError

_TOKEN = re.compile(
    r"(?P<skip>[ \t\f]+|[%#][^\n]*|\.\.\.[^\n]*\n)"
    r"|(?P<end>[\n;])"
    r"|(?P<number>[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?|[iI]nf)(?=[\s,;\]}%#]|\.\.\.|\Z))"
    r"|(?P<text>'(?:[^'\n]|'')*'|\"[^\"\n]*\")"
    r"|(?P<word>[A-Za-z_][\w.]*|[\d.]+)"
    r"|(?P<mark>.)",
    re.ASCII,
)
_TABLES = ("bus", "gen", "branch", "gencost")
_LABELS = ("bus_name", "gentype", "genfuel", "areas")  # these change no power flow and no cost


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


class _Row(NamedTuple):
    values: list[float]
    line: int


class MatpowerFile(NamedTuple):
    base_mva: float
    tables: dict[str, list[_Row]]

    def network(self) -> dict[str, Any]:
        """The `network` field of a case. An infinite limit becomes the largest number that a case holds."""
        network: dict[str, Any] = {"base_mva": self.base_mva}
        for name, columns in COLUMNS.items():
            network[name] = [_cut(name, row, columns) for row in self.tables[name]]
        return network

    def units(self) -> list[dict[str, Any]]:
        """The generators in service as thermal units, named by their row: G1, G2 and so on."""
        generators, costs = self.tables["gen"], self.tables.get("gencost")
        if not costs:
            raise InputError("there is no mpc.gencost: add one, or name this file as the network of a JSON case")
        if len(costs) != len(generators):
            raise InputError(
                f"line {costs[min(len(generators), len(costs) - 1)].line}: mpc.gencost has {len(costs)} rows for "
                f"{len(generators)} generators (costs of reactive power are not applied)"
            )
        isolated = {row.values[Bus.bus_i] for row in self.tables["bus"] if row.values[Bus.type] == ISOLATED_BUS}
        units = []
        for number, ((gen, line), cost) in enumerate(zip(generators, costs, strict=True), 1):
            if gen[Gen.status] <= 0 or gen[Gen.bus] in isolated:
                continue
            if gen[Gen.Pmin] < 0 == gen[Gen.Pmax]:
                raise InputError(f"line {line}: a dispatchable load (Pmin < 0 and Pmax = 0) is not applied")
            if math.isinf(gen[Gen.Pmin]) or math.isinf(gen[Gen.Pmax]):
                raise InputError(f"line {line}: Pmin and Pmax must be finite")
            unit = {"name": f"G{number}", "bus": gen[Gen.bus], "p_min": gen[Gen.Pmin], "p_max": gen[Gen.Pmax]}
            reactive = {"q_min": gen[Gen.Qmin], "q_max": gen[Gen.Qmax]}
            units.append(unit | {k: q for k, q in reactive.items() if math.isfinite(q)} | {"cost": _polynomial(cost)})
        return units


def parse_matpower(text: str) -> MatpowerFile:
    lines = re.split(r"\r\n?|\n", text)
    struct, fields, first = "mpc", dict[str, Any](), True
    for statement in _statements(_without_block_comments(lines)):
        words, line = [token.text for token in statement], statement[0].line
        owner, _, field = words[0].partition(".")
        if first and words[0] == "function" and words[2:3] == ["="] and words[4:] in ([], ["(", ")"]):
            struct = words[1]
        elif words in (["end"], ["return"], ["endfunction"]):
            struct = ""  # MATLAB would run nothing after this, so any further statement is refused
        elif owner == struct and words[1:2] == ["="] and field not in fields and _is_literal(field, statement[2:]):
            fields[field] = _rows(field, statement[3:-1]) if field in _TABLES else words[2]
        else:
            raise InputError(
                f"line {line}: a statement that is not applied: {lines[line - 1].strip()[:80]!r}. "
                "Only plain version 2 tables are read; run the file in MATPOWER and write it out with savecase"
            )
        first = False
    for field in ("version", "baseMVA", *COLUMNS):
        if field not in fields:
            raise InputError(f"there is no mpc.{field}: this is not a MATPOWER version 2 case")
    if fields["version"].strip("'\"") != "2":
        raise InputError(f"mpc.version is {fields['version']}, but only version '2' is read")
    parsed = MatpowerFile(_number(fields["baseMVA"]), {name: fields[name] for name in _TABLES if name in fields})
    parsed.network()
    return parsed


def _without_block_comments(lines: list[str]) -> str:
    kept, depth = [], 0
    for line in lines:
        depth += line.strip() == "%{"
        kept.append("" if depth else line)
        depth -= bool(depth) and line.strip() == "%}"
    return "\n".join(kept)


def _statements(text: str) -> Iterator[list[_Token]]:
    statement: list[_Token] = []
    line, depth = 1, 0
    for match in _TOKEN.finditer(text + "\n"):
        token = _Token(match.lastgroup or "", match.group(), line)
        line += token.text.count("\n")
        depth += (token.text in ("[", "{")) - (token.text in ("]", "}"))
        if token.kind == "end" and depth <= 0:
            if statement:
                yield statement
            statement = []
        elif token.kind != "skip":
            statement.append(token)
    if statement:
        raise InputError(f"line {statement[0].line}: this table is never closed")


def _is_literal(field: str, value: list[_Token]) -> bool:
    if field in ("version", "baseMVA"):
        return len(value) == 1 and value[0].kind in (("number",) if field == "baseMVA" else ("number", "text"))
    brackets = value[0].text + value[-1].text if value else ""
    if field in _LABELS:
        return brackets in ("[]", "{}") and all(t.kind != "word" for t in value)
    return field in _TABLES and brackets == "[]"


def _number(text: str) -> float:
    return float(text.lower().replace("d", "e"))


def _rows(field: str, tokens: list[_Token]) -> list[_Row]:
    rows, fresh = list[_Row](), True
    for token in tokens:
        if token.kind == "number":
            if fresh:
                rows.append(_Row([], token.line))
            rows[-1].values.append(_number(token.text))
            fresh = False
        elif token.kind == "end":
            fresh = True
        elif token.text != ",":
            raise InputError(
                f"line {token.line}: mpc.{field} holds {token.text[:40]!r}, but only plain numbers are read"
            )
    for width, _ in Counter(len(row.values) for row in rows).most_common(1):
        for row in rows:
            if len(row.values) != width:
                raise InputError(f"line {row.line}: this row of mpc.{field} has {len(row.values)} values, not {width}")
    return rows


def _cut(name: str, row: _Row, columns: list[str]) -> list[float]:
    values = [*row.values, -360.0, 360.0] if name == "branch" and len(row.values) == 11 else row.values
    if len(values) < len(columns):
        raise InputError(f"line {row.line}: a row of mpc.{name} needs {len(columns)} values, but has {len(values)}")
    if name == "gen" and any(values[10:16]) and values[10] != values[11]:
        raise InputError(f"line {row.line}: a generator's capability curve (Pc1 to Qc2max) is not applied")
    for column, value in zip(columns, values, strict=False):
        if math.isinf(value) and not re.search("max|min|rate", column):
            raise InputError(f"line {row.line}: {column} of mpc.{name} is infinite")
    return [max(-MAX_MAGNITUDE, min(value, MAX_MAGNITUDE)) for value in values[: len(columns)]]


def _polynomial(row: _Row) -> dict[str, float]:
    model, count = (row.values[0], row.values[3]) if len(row.values) > 3 else (0, 0)
    if model != 2:
        kind = "piecewise linear" if model == 1 else "unknown"
        raise InputError(f"line {row.line}: this gencost model is {kind}; only polynomials (model 2) are applied")
    if count not in range(len(row.values) - 3) or any(row.values[4 + int(count) :]):
        raise InputError(f"line {row.line}: this gencost row does not hold the {count:g} coefficients that it states")
    rising = row.values[4 : 4 + int(count)][::-1]
    if any(rising[3:]):
        raise InputError(f"line {row.line}: a gencost polynomial above degree 2 is not applied")
    return dict(zip("abc", [*rising, 0.0, 0.0, 0.0], strict=False))
