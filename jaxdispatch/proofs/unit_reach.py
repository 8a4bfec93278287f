"""Limits on output that no power flow can reach, cut for a proof. Its cells and its rounding both grow with them."""

import numpy as np

from jaxdispatch.models.network.grid import ends_of
from jaxdispatch.proofs.network_limits import shunt_limits, taken_limits
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.demand import loads_of
from jaxdispatch.schema.network import network_in_service
from jaxdispatch.schema.reach import with_limits

_ROOM = 2  # times what a bus can take, which leaves every tolerance far behind


def within_branches(case: Case, demand_scale: float) -> Case:
    """With the limits cut that lie far beyond what a unit's bus can give or take, as those that mean none do."""
    network = network_in_service(case)
    ends, v_max, at = ends_of(network), network.v_max, network.sources.bus
    current = np.hypot(*ends.direct) * v_max[ends.near] + np.hypot(*ends.mutual) * v_max[ends.far]
    largest = network.base_mva * v_max[ends.near] * current
    rating = network.highest_mva.ravel()
    reach = np.bincount(ends.near, np.where(rating > 0, np.minimum(rating, largest), largest), len(v_max))
    reach += np.abs(shunt_limits(network)).max(0) + demand_scale * np.abs(loads_of(case)[:, 0]).max(0)
    of_lines = 2 * np.abs(taken_limits(network)).max(0) + np.abs(network.lines.loss_mw)
    sizes = np.r_[np.abs([case.column("p_min"), case.column("p_max")]).max(0), of_lines, of_lines]
    reach = _ROOM * (reach[at] + np.bincount(at, sizes)[at] - sizes) + 1
    units = zip(case.units, sizes, reach.tolist(), strict=False)
    cut = [with_limits(unit, -most, most) if size > _ROOM * most else unit for unit, size, most in units]
    return case.model_copy(update={"units": tuple(cut)}) if cut != list(case.units) else case
