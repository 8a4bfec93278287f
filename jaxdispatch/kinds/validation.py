"""From plain data to a case that has passed the shared checks and those of its kind."""

from collections.abc import Mapping
from typing import Any

from jaxdispatch.kinds import KINDS, Kind, all_kinds
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.consistency import check_consistency
from jaxdispatch.schema.parsing import parse
from jaxdispatch.schema.plausibility import warn_of_doubts


def consistent(data: object) -> Case:
    """A case whose fleet may yet be unable to serve its demand."""
    case = parse(data)
    check_consistency(case, Kind(case.kind).rules.FIELDS)
    return case


def validate(data: object, warn: bool = True) -> Case:
    case = consistent(data)
    rules = Kind(case.kind).rules
    if warn:  # first, because a slip of scale is often why the demand cannot be served
        warn_of_doubts(case, rules.total_demand(case).max())
    rules.check_supply(case, 1.0)
    return case


def infer_kind(data: Mapping[str, Any]) -> str:
    given = set(data).union(*data["units"])
    return next((kind.name for kind in all_kinds() if given & set(kind.rules.FIELDS.marks)), KINDS[0])
