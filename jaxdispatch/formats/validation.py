"""From plain data to a case that has passed its checks."""

from jaxdispatch.proofs.supply import check_supply
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.consistency import check_consistency
from jaxdispatch.schema.demand import total_demand
from jaxdispatch.schema.parsing import parse
from jaxdispatch.schema.plausibility import warn_of_doubts


def consistent(data: object) -> Case:
    """A case whose fleet may yet be unable to serve its demand."""
    case = parse(data)
    check_consistency(case)
    return case


def validate(data: object, warn: bool = True) -> Case:
    case = consistent(data)
    if warn:  # first, because a slip of scale is often why the demand cannot be served
        warn_of_doubts(case, total_demand(case).max())
    check_supply(case, 1.0)
    return case
