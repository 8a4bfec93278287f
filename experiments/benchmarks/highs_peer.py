"""A commitment case as a plain mixed-integer programme for HiGHS, with fuel costs by tangents."""

import time

import highspy
import numpy as np

import jaxdispatch


def run(name: str, seconds: float) -> list[tuple[float, float]]:
    """The time and the exact cost of each schedule that HiGHS finds."""
    case, highs = jaxdispatch.load_case(name), highspy.Highs()
    highs.silent()
    on, power = [], []
    for unit in case.units:
        u, p = highs.addBinaries(case.periods), highs.addVariables(case.periods)
        start = highs.addVariables(case.periods, obj=unit.hot_start_cost)
        before, hours = unit.initial_hours > 0, abs(unit.initial_hours)

        def was(t: int, u=u, before=before, hours=hours):
            return u[t] if t >= 0 else float(before == (-t <= hours))

        for t in range(case.periods):
            fuel, cold = highs.addVariable(obj=1), highs.addVariable(obj=unit.cold_start_cost - unit.hot_start_cost)
            highs.addConstrs(p[t] >= unit.p_min * u[t], p[t] <= unit.p_max * u[t], start[t] >= u[t] - was(t - 1))
            for x in np.linspace(unit.p_min, unit.p_max, 5):
                highs.addConstr(
                    fuel >= (unit.cost.a - unit.cost.c * x * x) * u[t] + (unit.cost.b + 2 * unit.cost.c * x) * p[t]
                )
            held = float(before and t + hours < unit.min_up)
            highs.addConstr(sum(start[k] for k in range(max(t - unit.min_up + 1, 0), t + 1)) + held <= u[t])
            highs.addConstr(
                sum(start[k] for k in range(max(t - unit.min_down + 1, 0), t + 1)) <= 1 - was(t - unit.min_down)
            )
            highs.addConstr(
                cold >= start[t] - sum(was(t - k) for k in range(1, unit.min_down + unit.cold_start_hours + 2))
            )
        on.append(u), power.append(p)
    for t, demand in enumerate(case.demand_mw):
        highs.addConstr(sum(p[t] for p in power) == demand)
        capacity = sum(unit.p_max * u[t] for unit, u in zip(case.units, on, strict=True))
        highs.addConstr(capacity >= demand * (1 + case.reserve_fraction) - 1e-7)
    places, found, began = np.array([[p[t].index for p in power] for t in range(case.periods)]), [], time.perf_counter()
    highs.cbMipImprovingSolution += lambda event: found.append(
        (time.perf_counter() - began, np.array(event.data_out.mip_solution)[places])
    )
    highs.setOptionValue("time_limit", seconds)
    highs.run()
    checks = ((at, jaxdispatch.check(case, schedule, tolerance=1e-3)) for at, schedule in found)
    return [(at, checked.cost) for at, checked in checks if checked.feasible]
