"""The repair of a day on a network, where only a power flow can tell what the slack unit and the regulators give.

Outputs are [periods, units, batch]. Their repair is that of a dispatch, for a demand with the last flow's losses.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdispatch.array_types import Numbers
from jaxdispatch.arrays import add_rows, clip
from jaxdispatch.models.limits import Limits
from jaxdispatch.models.network.equations import TOLERANCE, Flow, Grid
from jaxdispatch.models.network.wiring import Wiring
from jaxdispatch.problems.network_controls import Security
from jaxdispatch.problems.repair.balance import accepted_imbalance
from jaxdispatch.problems.repair.dispatch import repair_batch
from jaxdispatch.problems.repair.levels import level_misses

_SPARE_RANGE, _SPARE_RAMP = 1e-3, 1e-2  # of the slack's, for the losses that a repair changes
_SPARE_REACTIVE = 0.05  # of a range: how far inside it a repair aims
_HELD_NEIGHBOURS = 0.6  # of the reactive power that a change of voltage would take if no other bus followed it
_BALANCE_ROUNDS = np.array(100, np.int32)


def link_misses(limits: Limits, power: Array, doubt: Array | float = 0.0) -> Array:
    """The MW beyond the ramps and the MWh beyond the stores' limits, [batch]; zero within the tolerance."""
    excess = jnp.maximum(*limits.ramps.at(np.s_[1:, :, None]).excess(jnp.diff(power, axis=0))) - doubt
    missed = jnp.where(excess <= accepted_imbalance(jnp.abs(power).max(0)), 0, excess).sum((0, 1))
    return missed if limits.stores is None else missed + level_misses(limits.stores, power)


def needs_repair(limits: Limits, power: Array, doubt: Array | float) -> Array:
    """[batch]; `doubt` [units, batch] is how many MW each output may be off."""
    allowed = clip(power, limits.low[..., None], limits.high[..., None])
    if limits.ranges is not None:
        allowed = clip(allowed, *limits.ranges.nearest(allowed, -jnp.inf, jnp.inf))
    beyond = jnp.abs(allowed - power) > doubt + accepted_imbalance(jnp.abs(power))
    return beyond.any((0, 1)) | (link_misses(limits, power, doubt) > 0)


def repaired(limits: Limits, is_slack: Numbers, power: Array) -> Array:
    """With the same sum in each period."""
    spare, kept = _SPARE_RANGE * is_slack * (limits.high - limits.low), 1 - _SPARE_RAMP * is_slack.astype(power.dtype)
    narrowed = limits._replace(
        low=limits.low + spare,
        high=limits.high - spare,
        ramp_up=limits.ramp_up * kept,
        ramp_down=limits.ramp_down * kept,
    )
    seeds = jnp.zeros(power.shape[-1], jnp.uint32)
    return repair_batch(narrowed, power.sum(1), power, "fast", _BALANCE_ROUNDS, seeds)[0]


def voltage_rises(grid: Grid, wiring: Wiring, security: Security, flow: Flow) -> Array:
    """[regulated buses, lanes]. Where a source is beyond its reactive limits, its bus's voltage gives way."""
    low, high = (end[security.reactive, None] for end in (security.low, security.high))
    given, spare = flow.q_mvar / grid.base_mva, _SPARE_REACTIVE * jnp.minimum(high - low, 1)
    is_beyond = flow.converged & ((given < low - TOLERANCE) | (given > high + TOLERANCE))
    wanted = jnp.where(is_beyond, clip(given, low + spare, high - spare) - given, 0)
    at_buses = add_rows(jnp.zeros_like(flow.bus_voltage_pu), wiring.source_bus, wanted)
    of_ends = jnp.abs(grid.ends.direct[1])
    susceptance = add_rows(jnp.zeros(wiring.buses, of_ends.dtype), wiring.branch_ends.ravel(), of_ends)
    return (at_buses / (_HELD_NEIGHBOURS * susceptance[:, None] + 1e-3))[wiring.regulated]
