"""What no power flow within a network's ratings and limits on voltage can exceed, in MW."""

import numpy as np

from jaxdispatch.schema.case import unit_column
from jaxdispatch.schema.network import NetworkInService
from jaxdispatch.schema.tables import Branch, Bus


def shunt_limits(network: NetworkInService) -> np.ndarray:
    """The least and the most that each bus's shunt draws, [2, buses]."""
    return np.sort(network.bus[:, Bus.Gs] * np.array([np.maximum(network.v_min, 0), network.v_max]) ** 2, 0)


def taken_limits(network: NetworkInService) -> np.ndarray:
    """Of the DC lines, [2, lines]."""
    return np.array([unit_column(network.lines.units, name) for name in ("p_min", "p_max")])


def loss_limits(network: NetworkInService) -> tuple[float, float]:
    """The least and the most that branches, shunts and DC lines lose together. A negative resistance gains."""
    branch, (near, far), base, lines = network.branch, network.branch_ends.T, network.base_mva, network.lines
    ratio, rating = np.where(branch[:, Branch.ratio] == 0, 1, branch[:, Branch.ratio]), network.highest_mva[1] / base
    impedance, charging = np.hypot(branch[:, Branch.r], branch[:, Branch.x]), np.abs(network.charging)
    current = (network.v_max[near] / ratio + network.v_max[far]) / impedance
    rated_current = rating / np.maximum(network.v_min[far], 1e-9) + charging * network.v_max[far]
    heat = base * branch[:, Branch.r] * np.where(rating > 0, np.minimum(current, rated_current), current) ** 2
    in_lines = (1 - lines.gain) * taken_limits(network) + lines.loss_mw
    leaked = base * network.charging.real * ((network.v_max[near] / ratio) ** 2 + network.v_max[far] ** 2)
    in_branches = np.sort([0 * heat, heat], 0) + np.sort([0 * leaked, leaked], 0)
    least, most = np.c_[in_branches, shunt_limits(network), np.sort(in_lines, 0)].sum(1)
    return float(least), float(most)


def most_at_buses(network: NetworkInService, high: np.ndarray) -> np.ndarray:
    """The largest load [periods, buses] that can be served, where the units give at most `high` [periods, units]."""
    rating, lines, taken = network.highest_mva.T, network.lines, taken_limits(network)
    reach = np.tile(-shunt_limits(network)[0], (len(high), 1))
    np.add.at(reach.T, network.branch_ends, np.where(rating > 0, rating, np.inf)[..., None])
    terminals = np.tile(np.r_[-taken[0], lines.gain * taken[1] - lines.loss_mw], (len(high), 1))
    np.add.at(reach.T, network.sources.bus, np.c_[high, terminals].T)
    return reach
