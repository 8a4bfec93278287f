"""From the fields that a case uses to the proofs that hold for it. Each loads its host solver when it is needed."""

from typing import Protocol

import numpy as np

from jaxdispatch.problems.defaults import Settings
from jaxdispatch.proofs.deadline import Deadline
from jaxdispatch.proofs.lagrangian import Lines
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.fields import commits


class _Prover(Protocol):
    def lower_bounds(self, case: Case, settings: Settings, weights: np.ndarray | None = None) -> Lines:
        """By default for the cost; or with emission, for sums from the cost alone to the emission alone."""

    def branched_bound(self, case: Case, settings: Settings, weights: np.ndarray, deadline: Deadline) -> float:
        """What branching proves of one weighted sum by the deadline."""


def prover_of(case: Case) -> _Prover:
    if case.network and commits(case):
        from jaxdispatch.proofs import committed_network

        return committed_network
    if case.network:
        from jaxdispatch.proofs import network_lagrangian

        return network_lagrangian
    if commits(case):
        from jaxdispatch.proofs import commitment_lagrangian

        return commitment_lagrangian
    from jaxdispatch.proofs import dispatch_lagrangian

    return dispatch_lagrangian
