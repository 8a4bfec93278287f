"""Capability curves and costs of reactive power in a conic programme, per unit. Both are convex as they stand."""

import numpy as np
from scipy import sparse

from jaxdispatch.proofs.conic_programme import ConicProgramme, times
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW
from jaxdispatch.schema.reactive import OUTWARD, ReactiveTerms


class ReactiveRelaxation:
    """Its variables are made first, and its rows once the programme has all its variables."""

    def __init__(self, programme: ConicProgramme, terms: ReactiveTerms, base: float, largest: np.ndarray) -> None:
        """No source's reactive power is further from 0 than `largest`."""
        self._programme, self._terms, self._base = programme, terms, base
        slopes, levels = np.abs(terms.cost_lines).max(1)
        most = slopes * largest + levels / base + base * terms.square * largest**2
        self.cost = programme.variables(-most, most, limited=False)  # $/h over the base power
        self._curved = np.flatnonzero(terms.square)
        self._squares = programme.variables(0, largest[self._curved] ** 2, limited=False)
        self._ones = programme.variables(1, np.ones(len(self._curved)), limited=False)

    def add_rows(self, active: sparse.csr_array, reactive: sparse.csr_array) -> None:
        """For what each source gives."""
        programme, terms, base = self._programme, self._terms, self._base
        for outward, lines in zip(OUTWARD, (terms.floor, terms.ceiling), strict=True):
            for slope, level in lines.swapaxes(0, 1):
                room = outward * level + BALANCE_TOLERANCE_MW * (1 + np.abs(slope))
                programme.at_least_zero(outward * (times(slope, active) - reactive), room / base)
        squares, ones = programme.picked(self._squares), programme.picked(self._ones)
        programme.zero(ones, -1)
        programme.longer((squares + ones, 0), squares - ones, 2 * reactive[self._curved])
        of_squares = sparse.diags_array(base * terms.square, format="csc")[:, self._curved] @ squares
        for slope, level in terms.cost_lines.swapaxes(0, 1):
            programme.at_least_zero(programme.picked(self.cost) - times(slope, reactive) - of_squares, -level / base)


def with_idle_sources(terms: ReactiveTerms, may_stop: np.ndarray) -> ReactiveTerms:
    """Eased just so far that these sources can also give nothing and pay nothing."""
    floor, ceiling, cost_lines = map(np.copy, (terms.floor, terms.ceiling, terms.cost_lines))
    for lines, side in ((floor, np.minimum), (ceiling, np.maximum), (cost_lines, np.minimum)):
        lines[1] = np.where(may_stop, side(lines[1], 0), lines[1])
    return terms._replace(floor=floor, ceiling=ceiling, cost_lines=cost_lines)
