"""Proofs that no commitment can serve the demand with its reserve."""

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.models.commitment import CommitmentRules, commitment_rules, held_on_and_off
from jaxdispatch.proofs.network_limits import loss_limits
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.demand import total_demand
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW, loss_terms
from jaxdispatch.schema.network import network_in_service


def check_committed_supply(case: Case, demand_scale: float) -> None:
    demand, rules = demand_scale * total_demand(case), commitment_rules(case)
    held_on, held_off = held_on_and_off(rules)
    for t, i in np.argwhere(held_on & held_off):
        raise InputError(
            f"unit {case.unit_names[i]!r}, period {t + 1}: it must run, "
            "but initial_hours with min_down, or start_limit_mw, keeps it off"
        )
    for i in np.flatnonzero((rules.initial > 0) & (rules.first_low > rules.first_high + 1e-9)):
        raise InputError(f"unit {case.unit_names[i]!r}, period 1: its ramps reach no allowed output from p_initial")
    period = np.arange(case.periods)[:, None]
    lowest = np.maximum(rules.low, rules.first_low - period * rules.ramp_down)
    lowest = np.where(held_on, lowest, np.minimum(rules.low, 0) * ~held_off)
    high, reachable = (np.where(held_on, most, most.clip(0)) for most in (rules.high, _reachable(rules)))
    least_lost, most_lost = _loss_limits(case)
    for t, (load, reserve) in enumerate(zip(demand, rules.reserve(demand), strict=True)):
        place = f"demand_mw, {'hour' if case.hours == 1 else 'period'} {t + 1}: {load:g} MW"
        needed, floor = load + reserve, lowest[t].sum()
        room = load + most_lost + BALANCE_TOLERANCE_MW - floor
        # Beside the units held on, only a unit whose p_min still fits under the demand can run.
        fits = held_on[t] | (rules.low[t] <= room)
        if room < 0:
            holding = "initial_hours and min_up hold on" + ", or that must run" * bool(rules.must_run.any())
            raise InputError(f"{place} is less than the {floor:g} MW of the units that {holding}")
        for able, which in (
            (high[t], "of the whole fleet"),
            (high[t] * ~held_off[t], "of the units that initial_hours and min_down allow to run"),
            (high[t] * (~held_off[t] & fits), "of the units whose p_min fits under the demand"),
            (reachable[t] * (~held_off[t] & fits), "that the units can ramp to by then"),
        ):
            if needed + least_lost > able.sum() + BALANCE_TOLERANCE_MW:
                with_reserve = f" needs {needed:g} MW with its reserve, which" if needed > load else ""
                raise InputError(f"{place}{with_reserve} is more than the {able.sum():g} MW {which}")


def _loss_limits(case: Case) -> tuple[float, float]:
    """In any period. The least is never above 0."""
    if case.network:
        least, most = loss_limits(network_in_service(case))
        return min(least, 0), most
    loss, size = loss_terms(case), np.maximum(case.column("p_max"), -case.column("p_min"))
    linear = np.abs(loss.linear) @ size + abs(loss.constant)
    return loss.concavity * size @ size - linear, size @ np.abs(loss.quadratic) @ size + linear


def _reachable(rules: CommitmentRules) -> np.ndarray:
    """The most that each unit can give, [periods, units], if it runs on or starts as soon as it may."""
    period, was_on = np.arange(len(rules.low))[:, None], rules.initial > 0
    waiting = np.maximum(rules.min_down + rules.initial, 0)
    started = rules.start_limit.max(0) + np.maximum(period - waiting * ~was_on, 0) * rules.ramp_up
    running = np.maximum(rules.first_high + period * rules.ramp_up, started * (period > 0))
    return np.minimum(np.where(was_on, running, started), rules.high)
