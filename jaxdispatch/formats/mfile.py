"""Reads a MATPOWER version 2 .m file as data. The file is a program, so anything but a plain table is refused."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxdispatch.errors import InputError
from jaxdispatch.formats.matpower import REQUIRED, TABLES, MatpowerCase, Row, is_label

_TOKEN = re.compile(
    r"(?P<skip>[ \t\f]+|[%#][^\n]*|\.\.\.[^\n]*\n)"
    r"|(?P<end>[\n;])"
    r"|(?P<number>[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?|[iI]nf)(?=[\s,;\]}%#]|\.\.\.|\Z))"
    r"|(?P<text>'(?:[^'\n]|'')*'|\"[^\"\n]*\")"
    r"|(?P<word>[A-Za-z_][\w.]*|[\d.]+)"
    r"|(?P<mark>.)",
    re.ASCII,
)


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


def parse_matpower(text: str) -> MatpowerCase:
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
            fields[field] = _rows(field, statement[3:-1]) if field in TABLES else words[2]
        else:
            raise InputError(
                f"line {line}: a statement that is not applied: {lines[line - 1].strip()[:80]!r}. "
                "Only plain version 2 tables are read; run the file in MATPOWER and write it out with savecase"
            )
        first = False
    for field in ("version", *REQUIRED):
        if field not in fields:
            raise InputError(f"there is no mpc.{field}: this is not a MATPOWER version 2 case")
    if fields["version"].strip("'\"") != "2":
        raise InputError(f"mpc.version is {fields['version']}, but only version '2' is read")
    return MatpowerCase(_number(fields["baseMVA"]), {name: fields[name] for name in TABLES if name in fields})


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
    if is_label(field):
        return brackets in ("[]", "{}") and all(t.kind != "word" for t in value)
    return field in TABLES and brackets == "[]"


def _number(text: str) -> float:
    return float(text.lower().replace("d", "e"))


def _rows(field: str, tokens: list[_Token]) -> list[Row]:
    rows, fresh = list[Row](), True
    for token in tokens:
        if token.kind == "number":
            if fresh:
                rows.append(Row([], f"line {token.line}"))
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
                raise InputError(f"{row.place}: this row of mpc.{field} has {len(row.values)} values, not {width}")
    return rows
