"""The unit of measure in a header, such as "kW" or "$/MW^2h": what it says of a column, and the factor to ours."""

import re
import unicodedata
from typing import NamedTuple

from jaxdispatch.formats.tables import Table

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_PER_HOUR = {"h": 1.0, "hr": 1.0, "hour": 1.0, "min": 60.0, "minute": 60.0, "s": 3600.0}
_POWER = re.compile(r"(?:in)?([kmg]?)(w|var)e?(h?)(?:/(\w+))?")
_PER_POWER = re.compile(r"\(?([kmg]?)w(h?)\)?(2?)")
_MONEY = re.compile(
    r"(k|m|thousand|million|1000)?(us\$|[$\u20ac\u00a3\u00a5\u20b9]|usd|eur|gbp|rs|inr)|\u00a2|cents?|ct"
)
_CURRENCIES = {"usd": "$", "eur": "\u20ac", "gbp": "\u00a3", "inr": "\u20b9"}
_MULTIPLES = {None: 1.0, "k": 1e3, "thousand": 1e3, "1000": 1e3, "m": 1e6, "million": 1e6}
_MASS = re.compile(r"(kg|g|kt|tonnes?|tons?|t|lbs?)(?:of)?(?:co2e?|nox|so2|sox)?")
_KILOGRAMS = {"g": 1e-3, "kg": 1.0, "t": 1e3, "kt": 1e6, "tonne": 1e3, "lb": 0.45359237}
_FOREIGN = r"kw|gw|kvar|%|deg|\u00b0|min|day|cent|\u00a2|^[km]\$|^[km]\u20ac|thousand|million|000|btu|gj"


class Rate(NamedTuple):
    """Money or mass, for an hour and for a power of the output."""

    mass: str | None  # None for money, and empty for a unit that is not known
    degree: int | None
    factor: float


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).casefold()
    return re.sub(r"[\s.^*\u00b7\u00d7_-]", "", re.sub(r"\bper\b", "/", text))


def measure_of(table: Table, column: int) -> str:
    """What the header has in brackets or at its end, without case or spacing."""
    title = table.text(table.header, column).rpartition(":")[2] if table.header else ""
    match = re.search(r"[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]][^()\[\]]*$", title) or re.search(
        r"([kg]wh?|mwh)$", _plain(title)
    )
    return _plain(match[1]) if match else ""


def noted(table: Table, column: int, factor: float, unit: str) -> float:
    if factor != 1 and table.header:
        table.converted.append(f"{table.text(table.header, column)[:40]!r} is converted to {unit}")
    return factor


def scaled(value: float, factor: float) -> float:
    """Without the last digit's noise, so that 0.21 GW is 210 MW."""
    return value if factor == 1 else float(f"{value * factor:.15g}")


def to_mw(table: Table, column: int, hours: float, is_ramp: bool = False) -> float:
    """The factor to MW, or for a ramp to MW a period. Energy is that of one period."""
    if not (measure := measure_of(table, column).removeprefix("in")):
        return 1.0
    match = _POWER.fullmatch(measure)
    if match and match[2] == "w":
        factor, is_energy, per = _PREFIXES[match[1]], bool(match[3]), match[4]
        if per in (None, "period") and not (is_energy and is_ramp and hours != 1):
            return noted(table, column, factor / hours if is_energy else factor, "MW")
        if is_ramp and per in _PER_HOUR and not is_energy:
            return noted(table, column, factor * _PER_HOUR[per] * hours, "MW a period")
        if _PER_HOUR.get(per) == 1 and not is_ramp:
            return noted(table, column, factor, "MW")
    wanted = "MW a period, MW/h or MW/min" if is_ramp else "kW, MW or GW"
    raise table.error(f"this must be in {wanted}: convert this column", table.header, column)


def to_mega(table: Table, column: int, unit: str) -> float:
    """The factor to "MWh" or to "MVAr"."""
    match = _POWER.fullmatch(measure_of(table, column))
    if match and f"m{match[2]}{match[3]}" == unit.lower() and not match[4]:
        return noted(table, column, _PREFIXES[match[1]], unit)
    if unit == "MWh" and measure_of(table, column):
        raise table.error("a store's energy must be in kWh, MWh or GWh: convert this column", table.header, column)
    return as_it_stands(table, column)


def as_it_stands(table: Table, column: int, allows_pu: bool = False) -> float:
    if "%" in measure_of(table, column):
        raise table.error("a percentage is not read: convert this column, as 90% to 0.9", table.header, column)
    if re.search(_FOREIGN + r"|pu" * (not allows_pu), measure_of(table, column)):
        raise table.error("figures must be in $, MW, hours and radians: convert this column", table.header, column)
    return 1.0


def currency_of(table: Table, column: int) -> str:
    """Its sign; empty if the header names none."""
    amount = measure_of(table, column).partition("/")[0]
    return next((sign for code, sign in _CURRENCIES.items() if code in amount or sign in amount), "")


def mass_of(text: str) -> str:
    match = _MASS.fullmatch(_plain(text).partition("/")[0])
    return match[1].removesuffix("s") if match else ""


def mass_factor(table: Table, column: int, mass: str, wanted: str) -> float:
    if mass == wanted or {mass, wanted} == {"t", "ton"}:
        return 1.0
    if "ton" in (mass, wanted):
        other = mass if wanted == "ton" else wanted
        message = f"other figures are in another unit ({other} and ton), and a ton could be 1,000 kg or 2,000 lb"
        raise table.error(f"{message}: write t or lb", table.header, column)
    return _KILOGRAMS[mass] / _KILOGRAMS[wanted]


def total_factor(table: Table, column: int, wanted_mass: str) -> float:
    """For a schedule's whole cost or emission: the factor to $, or to the `wanted_mass` if there is one."""
    amount = re.sub(r"^(\W)([km])$", r"\2\1", measure_of(table, column).partition("/")[0])
    if money := _MONEY.fullmatch(amount):
        return noted(table, column, _MULTIPLES[money[1]] if money[2] else 0.01, "$")
    if (mass := mass_of(amount)) and wanted_mass:
        return noted(table, column, mass_factor(table, column, mass, wanted_mass), wanted_mass)
    if re.search(r"^\d|thousand|million|%", amount):
        raise table.error("figures must be in $ or a mass: convert this column", table.header, column)
    return 1.0


def rate_of(table: Table, column: int) -> Rate:
    """The degree is None where the header does not say it."""
    amount, _, per = measure_of(table, column).partition("/")
    amount = re.sub(r"^(\W)([km])$", r"\2\1", amount)  # $k
    power, money, mass = _PER_POWER.search(per), _MONEY.fullmatch(amount), mass_of(amount)
    if not (money or mass) or not re.fullmatch(r"[()/]*(h|hr|r|hour)?[()/]*", _PER_POWER.sub("", per, count=1)):
        as_it_stands(table, column)
        if re.search(r"^\d|^k[a-z]{3}$", amount) or re.search(r"y|week|month|^w", per):
            raise table.error("figures must be in $ or a mass, for an hour: convert this column", table.header, column)
        return Rate("", 1 + bool(power[3]) if power else None, 1.0)
    degree = 1 + bool(power[3]) if power else 0
    factor = 1.0 if not money else _MULTIPLES[money[1]] if money[2] else 0.01
    return Rate(mass or None, degree if per else None, factor / (_PREFIXES[power[1]] ** degree if power else 1))
