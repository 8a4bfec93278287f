"""Single cells of a table: text that a spreadsheet will not run, and numbers as people write them."""

import re
import unicodedata
from typing import NamedTuple

_FORMULA_STARTS = ("=", "+", "-", "@")


def as_text_cell(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from reading a name as a formula. `from_text_cell` undoes it."""
    return f"'{text}" if text.lstrip("'").startswith(_FORMULA_STARTS) and len(text) > 1 else text


def from_text_cell(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell.lstrip("'").startswith(_FORMULA_STARTS) else cell


_MINUS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-") | dict.fromkeys("\u200b\ufeff\u00ad"))
_SUPERSCRIPTS = str.maketrans(
    "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079\u207b\u207a", "0123456789-+"
)
_TIMES_TEN = re.compile(r"\s*[\u00d7x*\u00b7]\s*10(?:\^\(?([+-]?\d+)\)?|([+-]\d+))$")
_NUMBER = re.compile(r"([+-]?) ?(\d[\d.,' \u2019]*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' \u2019])\d{3}(?:\1\d{3})*", re.ASCII)
_PLAIN = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?", re.ASCII)


class Numeral(NamedTuple):
    """A number as it was written. "1,250" has two readings, and the rest of its table must choose between them."""

    value: float  # with `mark` as the decimal mark
    mark: str  # ".", "," or ""
    grouped: float | None = None  # with `mark` as a thousands separator, where it could be one


def numeral(text: str) -> Numeral | None:
    if len(text) > 60:
        return None
    if _PLAIN.fullmatch(text) and text[-4:-3] != ".":  # most are, and a large table has millions
        return Numeral(float(text), "." if "." in text else "")
    text = re.sub("10(?=[\u2070\u00b9\u00b2\u00b3\u2074-\u207b]+$)", "10^", text.strip()).translate(_MINUS)
    if "^" in text:
        text = text.translate(_SUPERSCRIPTS)
    text = _TIMES_TEN.sub(lambda power: f"e{power[1] or power[2]}", re.sub(r"\s", " ", text))
    if not (match := _NUMBER.fullmatch(text)):
        return None
    sign, digits, exponent = match[1], match[2].strip(), match[3] or ""

    def value(whole: str, fraction: str = "") -> float:
        return float(f"{sign}0{re.sub('[^0-9]', '', whole)}.{fraction}{exponent}")

    parts = re.fullmatch(r"(.*)([.,])(\d*)", digits)
    if parts and parts[2] not in parts[1] and (not parts[1] or parts[1].isdigit() or _GROUPED.fullmatch(parts[1])):
        doubtful = _GROUPED.fullmatch(digits) and not exponent
        return Numeral(value(parts[1], parts[3]), parts[2], value(digits) if doubtful else None)
    return Numeral(value(digits), "") if digits.isdigit() or _GROUPED.fullmatch(digits) else None


def folded(header: str) -> tuple[str, str]:
    """A header without its letter case, spacing and punctuation; and the unit that it gives in brackets, if any."""
    header = unicodedata.normalize("NFKC", header).casefold()
    unit = "".join(re.findall(r"[(\[]([^()\[\]]*)[)\]]", header))
    bare = re.sub(r"[(\[](?:[^()\[\]]|\([^()]*\))*[)\]]|[\W_]", "", header)
    return bare, re.sub(r"[\s.^]", "", unit)
