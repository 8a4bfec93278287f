"""The stacked outputs show all of a dispatch."""

from jaxdispatch.kinds.interface import Arrays
from jaxdispatch.schema.case import Case


def pictures(case: Case, arrays: Arrays) -> dict:
    return {}
