"""Which column of a units table is which term of cost or emission. Papers differ in their letters, and units decide."""

import re
import warnings
from typing import NamedTuple

from jaxdispatch.errors import InputWarning
from jaxdispatch.formats.cells import folded
from jaxdispatch.formats.measures import (
    Rate,
    as_it_stands,
    currency_of,
    mass_factor,
    mass_of,
    measure_of,
    noted,
    rate_of,
)
from jaxdispatch.formats.tables import Table

_COST, _EMISSION = ("a", "b", "c"), ("alpha", "beta", "gamma")
_ROLES = ("the constant term", "the term in P", "the term in P^2")
_OF_SWITCHES = ("hot_start_cost", "cold_start_cost", "stop_cost", "start_emission")
_AMOUNTS = ("d", "eta", *_OF_SWITCHES, "direct", "reserve", "penalty", "direct_hydro")


class Conventions(NamedTuple):
    """Those of a units table, which a table of terms by period must agree with."""

    mass: str  # in which emissions are counted; empty if nothing says
    relettered: frozenset[str] = frozenset()  # terms whose letters mean others there
    is_in_mw: bool = True


def numbered_term(title: str) -> str | None:
    """Such as "c2", which MATPOWER numbers by the power of P."""
    match = re.fullmatch(r"c[ij]?(\d)[ij]?", folded(title)[0])
    return f"c{match[1]}" if match else None


def letter_numbered_terms(table: Table, columns: dict[str, int]) -> None:
    """Renames c0, c1 and c2. Without c0 the numbers may count from 1, and only units can tell."""
    assert table.header
    numbered = {int(name[1]): columns.pop(name) for name in list(columns) if re.fullmatch(r"c\d", name)}
    letters = [c for name, c in columns.items() if name in _COST and len(folded(table.text(table.header, c))[0]) < 3]
    for degree, column in sorted(numbered.items(), reverse=True):
        if degree > 2:
            message = "this could be the term in P^3, which is called cubic, or the last of three that count from 1"
            raise table.error(
                f"{message}: call the constant term c0, that in P c1, and that in P^2 c2", table.header, column
            )
        if letters or _COST[degree] in columns:
            message = "the cost has terms by letter or name too, so this could be one of them or another figure"
            raise table.error(f"{message}: keep one set", table.header, column)
        if 0 not in numbered and rate_of(table, column).degree is None:
            message = f"without c0, this could be {_ROLES[degree]} or {_ROLES[degree - 1]}: add c0, or write its unit"
            raise table.error(message, table.header, column)
    for degree, column in sorted(numbered.items()):
        columns[_COST[degree]] = column
        if not rate_of(table, column).mass:
            table.converted.append(f"{table.text(table.header, column)[:40]!r} is read as {_ROLES[degree]}")


def sort_terms(table: Table, columns: dict[str, int], emission_unit: str) -> tuple[dict[str, float], Conventions]:
    """Renames `columns` by what their headers' units say, and gives the factors of money and mass by name."""
    before = dict(columns)
    _sort_valve_terms(table, columns)
    rates = {column: rate_of(table, column) for name, column in columns.items() if name in _COST + _EMISSION + _AMOUNTS}
    triples = [{name: columns.pop(name) for name in names if name in columns} for names in (_COST, _EMISSION)]
    by_letters, by_greek = (_is_money(table, triple, rates) for triple in triples)
    is_swapped = by_letters is False or by_greek is True
    if is_swapped and (by_letters is True or by_greek is False):
        column = next(iter(triples[1].values()))
        raise table.error("by their units, both a, b, c and alpha, beta, gamma are one objective", table.header, column)
    for triple, own, names in zip(
        triples, (_COST, _EMISSION), (_COST, _EMISSION)[:: -1 if is_swapped else 1], strict=True
    ):
        degrees = _degrees(table, {column: own.index(name) for name, column in triple.items()}, rates)
        columns |= {names[degree]: column for column, degree in degrees.items()}
    for name, column in columns.items():
        if before.get(name) != column and table.header:
            table.converted.append(f"{table.text(table.header, column)[:40]!r} is read as {name}")
    if len(currencies := sorted({currency_of(table, column) for column in rates} - {""})) > 1:
        message = f"{table.name}: its costs are in {' and '.join(currencies)}, and are added as they stand"
        warnings.warn(message, InputWarning, stacklevel=2)
    masses = [mass_of(emission_unit), *(rate.mass for rate in rates.values())]
    wanted, factors = next(filter(None, masses), ""), {}
    for name, column in columns.items():
        if rate := rates.get(column):
            factor = rate.factor * (mass_factor(table, column, rate.mass, wanted) if rate.mass else 1)
            factors[name] = noted(table, column, factor, f"{wanted if rate.mass else '$'} and MW")
    relettered = [name for name in _COST + _EMISSION if is_swapped or before.get(name) != columns.get(name)]
    return factors, Conventions(wanted, frozenset(relettered))


def term_factor(table: Table, column: int, name: str, conventions: Conventions) -> float:
    """For a column that holds one unit's term by period. Its letter is ours, and its unit must not say otherwise."""
    rate, is_cost = rate_of(table, column), name in _COST
    degree = (_COST if is_cost else _EMISSION).index(name)
    if rate.degree not in (None, degree) or (rate.mass != "" and is_cost != (rate.mass is None)):
        objective = "cost" if is_cost else "emission"
        message = f"here {name} is {_ROLES[degree]} of the {objective}, but its unit is not that term's: correct one"
        raise table.error(message, table.header, column)
    if rate.degree is None and (name in conventions.relettered or (degree and not conventions.is_in_mw)):
        message = "the units table has other letters, or is not in MW, so this has two readings: write its unit"
        raise table.error(message, table.header, column)
    factor = rate.factor * (mass_factor(table, column, rate.mass, conventions.mass) if rate.mass else 1)
    return noted(table, column, factor, f"{conventions.mass if rate.mass else '$'} and MW")


def with_mass(conventions: Conventions, table: Table, columns: list[int]) -> Conventions:
    """If nothing has named a mass yet, the first of these columns of terms that does."""
    masses = (rate_of(table, column).mass for column in columns)
    return conventions._replace(mass=conventions.mass or next(filter(None, masses), ""))


def _is_money(table: Table, triple: dict[str, int], rates: dict[int, Rate]) -> bool | None:
    stated = {rates[column].mass is None: column for column in triple.values() if rates[column].mass != ""}
    if len(stated) > 1:
        raise table.error("this is a mass, but another term of its curve is money", table.header, stated[False])
    return next(iter(stated), None)


def _degrees(table: Table, usual: dict[int, int], rates: dict[int, Rate]) -> dict[int, int]:
    """By column: the order of the letters, or its reverse, or whatever order the units give to all of them."""
    stated = {column: degree for column in usual if (degree := rates[column].degree) is not None}
    titles = [table.text(table.header, column) for column in usual] if table.header else []
    is_named = any(len(folded(title)[0]) > 6 or numbered_term(title) for title in titles)
    orders = [usual] if is_named else [usual, {column: 2 - degree for column, degree in usual.items()}]
    if len(set(stated.values())) == len(usual) and not is_named:
        orders.append(stated)
    for order in orders:
        if stated.items() <= order.items():
            return order
    # Papers often give the quadratic term the unit of the linear one, and that leaves no doubt of the order.
    keeps_ends = all((usual[column], degree) not in ((0, 1), (0, 2), (2, 0)) for column, degree in stated.items())
    if keeps_ends and not is_named and all(rates[column].factor == 1 for column in stated):
        return usual
    column = next(column for column in stated if stated[column] != usual[column])
    message = f"by its name this is {_ROLES[usual[column]]}, and by its unit {_ROLES[stated[column]]}: correct one"
    raise table.error(message, table.header, column)


def _sort_valve_terms(table: Table, columns: dict[str, int]) -> None:
    """Many papers call them e and f."""
    if "f" in columns:
        if "d" in columns or "e" not in columns:
            message = "valve points are d and e, or e and f; emission is alpha, beta and gamma. Rename this column"
            raise table.error(message, table.header, columns["f"])
        columns["d"], columns["e"] = columns["e"], columns.pop("f")
    for column in (columns[name] for name in "de" if name in columns):
        if mass_of(measure_of(table, column)):
            message = "by its letter this is a valve term, and by its unit an emission: those are alpha, beta and gamma"
            raise table.error(message, table.header, column)
    if {"d", "e"} <= columns.keys() and "/mw" in measure_of(table, columns["d"]):
        if "/mw" in measure_of(table, columns["e"]):
            raise table.error("d is the height of the valve points, in $/h", table.header, columns["d"])
        columns["d"], columns["e"] = columns["e"], columns["d"]
    if "e" in columns:
        as_it_stands(table, columns["e"])
