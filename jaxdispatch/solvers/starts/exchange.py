"""What a run and a commitment's solver tell each other, beyond what every solver is told."""

from jaxdispatch.problems.local_search import Demands, Starts
from jaxdispatch.schema.case import Case


class SweptDemands(Demands):
    case: Case  # which the sweep varies


class TimedStarts(Starts):
    timeouts: int  # solves that were stopped for time
