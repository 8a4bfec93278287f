"""Ramps, and the reserve that they can deliver. Tables are [periods, units]."""

import numpy as np

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.models.ramps import Ramps
from jaxdispatch.statement.commitment import States, limit_by_states
from jaxdispatch.statement.programme import ABSENT, Programme, Terms, earlier, minus_before

_MOST_STAGES = 4  # periods after a start whose ramp is in a row: more tighten it, and make it denser


def add_ramps(programme: Programme, outputs: Terms, low: Numbers, high: Numbers, ramps: Ramps) -> None:
    """-down <= output[t] - output[t-1] <= up, for units that run throughout, where the limits do not see to it."""
    can_bind = (ramps.up < high - np.roll(low, 1, 0)) | (ramps.down < np.roll(high, 1, 0) - low)
    where = np.asarray(can_bind & (np.arange(len(low)) > 0)[:, None])
    programme.rows([*outputs, *minus_before(outputs)], -ramps.down, ramps.up, where, names=("ramp_down", "ramp_up"))


def add_committed_ramps(
    programme: Programme, rules: CommitmentRules, states: States, outputs: Terms, has_reserve: bool
) -> Terms:
    """The same for committed units, whose starts and stops have limits of their own. Returns each unit's reserve.

    The reserve rises with the output, within the ramp. Most units' is simply all their room, and needs no variable.
    """
    on, starts, stops, count = states
    base = rules.base
    above: Terms = [*outputs, (on, -base)]
    span = rules.high - base
    first = rules.start_limit - base
    last = rules.stop_limit - base
    is_first = (np.arange(len(on)) == 0)[:, None]
    is_held_at_first = is_first & ((rules.first_high < rules.high[0]) | (rules.first_low > rules.low[0]))
    ramped = (on != ABSENT) & rules.holds_reserve & (rules.ramps_can_bind | is_held_at_first)
    may_be_brief = (rules.min_up == 1) & (starts != ABSENT) & (states.next_stops != ABSENT)
    has_own = ramped | (may_be_brief & (np.maximum(first, last) < span))
    reserve = programme.variables(has_own & has_reserve, 0, span * count)

    stages: Terms = []
    for lag in range(1, _MOST_STAGES):
        out_of_reach = np.maximum(span - np.roll(first, lag, 0) - lag * rules.ramp_up, 0)
        stages.append((earlier(starts, lag), out_of_reach * (lag < rules.min_up - 1)))
    limit_by_states(programme, rules, states, [*above, (reserve, 1), *stages], (span, first, last), has_own)

    change = [*above, *minus_before(above)]
    rise = np.where(is_first, rules.first_high - base, rules.ramp_up)
    rising = [*change, (reserve, 1), (on, -rise), (starts, rise - first)]
    programme.rows(rising, -np.inf, 0, ramped & (rise < span), names=("", "ramp_up"))
    stop_step = np.roll(rules.last_output, 1, 0) - base
    falling = [*change, (earlier(on), rules.ramp_down), (stops, stop_step - rules.ramp_down)]
    can_fall_far = ~is_first & (rules.ramp_down < np.roll(span, 1, 0)) & (earlier(on) != ABSENT)
    programme.rows(falling, 0, np.inf, ramped & can_fall_far, names=("ramp_down", ""))
    from_initial = ramped & is_first & (rules.first_low > base)
    programme.rows([*outputs, (on, -rules.first_low)], 0, np.inf, from_initial, names=("ramp_down", ""))

    room = [(on, rules.high), (starts, first - span), (states.next_stops, last - span)]
    room += [(table, np.negative(factors)) for table, factors in outputs]
    is_all_room = rules.holds_reserve & ~has_own
    return [(reserve, 1), *((table, factors * is_all_room) for table, factors in room)]
