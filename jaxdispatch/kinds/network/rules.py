"""Network: one period on an AC network, whose flows and voltages have limits."""

from collections.abc import Sequence

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.kinds.interface import Arrays, Companion
from jaxdispatch.kinds.network.live import ISOLATED_BUS, Bus, live_network, network_as
from jaxdispatch.problems.habits import Habits, Moves, Request
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.consistency import RENEWABLES, Fields
from jaxdispatch.schema.points import has_valleys

_SMOOTH_WORK, _ROUGH_WORK = 2e5, 1e7  # what a default search may spend: about half a second, and half a minute


def _line_setpoints(arrays: Arrays) -> np.ndarray | None:
    return np.c_[arrays["dc_line_mw"][:, 0], arrays["dc_line_voltage_pu"]] if "dc_line_mw" in arrays else None


FIELDS = Fields(
    case=(("network",), ()),
    unit=(("bus",), ("q_min", "q_max", "q_per_mw", "v_min", "v_max", "prohibited_zones")),
    marks=("network",),
    unit_kinds=("thermal", *RENEWABLES),
    takes_loads=True,
)
COMPANIONS = (
    Companion("voltage_pu", of=lambda arrays: arrays["voltage_pu"][None] if "voltage_pu" in arrays else None),
    Companion(
        "dc_lines",
        of=_line_setpoints,
        rows=lambda case: [line.name for line in live_network(case).lines.units],
        columns=("line", "from_mw", "from_voltage_pu", "to_voltage_pu"),
    ),
)
OBJECTIVES = dict.fromkeys(("losses", "loss", "loss_mw"), "loss_mw") | dict.fromkeys(
    ("voltage_deviation", "voltage_deviation_pu"), "voltage_deviation_pu"
)


def revision(case: Case) -> dict[str, str]:
    return {"network": "freed"}


def check_supply(case: Case, demand_scale: float) -> None:
    bus = live_network(case).bus
    load, capacity = demand_scale * bus[:, Bus.Pd].sum(), case.column("p_max").sum()
    if load > capacity and (bus[:, Bus.Gs] >= 0).all():
        raise InputError(f"network: the load of {load:g} MW is more than the {capacity:g} MW of the whole fleet")


def demand_of(case: Case) -> np.ndarray:
    """MW at each bus in service, and then MVAr."""
    assert case.network
    bus = np.array(case.network.bus)
    return bus[bus[:, Bus.type] != ISOLATED_BUS][:, [Bus.Pd, Bus.Qd]].T.ravel()


def total_demand(case: Case) -> np.ndarray:
    return live_network(case).bus[:, Bus.Pd].sum(keepdims=True)


def with_demand(case: Case, scenario: Sequence[float]) -> Case:
    """One total, which scales every load; or MW for each row of the bus table, where loads keep their power factors."""
    assert case.network
    bus = np.array(case.network.bus)
    if len(scenario) == 1 and total_demand(case).item():
        bus[:, [Bus.Pd, Bus.Qd]] *= scenario[0] / total_demand(case).item()
    elif len(scenario) == len(bus):
        bus[:, Bus.Qd] *= np.divide(scenario, bus[:, Bus.Pd], where=bus[:, Bus.Pd] != 0, out=np.ones(len(bus)))
        bus[:, Bus.Pd] = scenario
    else:
        raise InputError(f"it has {len(scenario)} values: give the total in MW, or MW for each of the {len(bus)} buses")
    return case.model_copy(update={"network": case.network.model_copy(update={"bus": tuple(map(tuple, bus.tolist()))})})


def habits(units: int, genes: int, objectives: int) -> Habits:
    """Without starts from the host."""
    size = 8 if objectives == 1 else 32
    return Habits(genes, objectives, units, "akbarabadi", moves=Moves(8 * (1 + genes), population=size, cycle=size))


def habits_of(case: Case, request: Request) -> Habits:
    """A start is a sparse optimal power flow, and a move is dense in the genes. So a large network gets few moves."""
    live, units = network_as(case, request.as_released), len(case.units)
    genes = units - 1 + len(live.lines.units) + len(live.regulated)
    plain = habits(units, genes, request.objectives)
    if request.as_released or not plain.moves or not case.network:
        return plain
    needs_moves = request.has_extras or any(map(has_valleys, case.units))
    # For one smooth cost the starts are local optima already, and the search only looks for other valleys.
    allowance, most = (_ROUGH_WORK, 32) if needs_moves or case.has_emission else (_SMOOTH_WORK, 8)
    episodes = int(allowance / (len(case.network.bus) * (100 + genes) + genes**3 / 150))  # fitted to times on a CPU
    workers = next((size for size in (most, 8) if episodes >= 2 * size), 4)
    cycle = min(max(episodes // workers, 1), most)
    starts = 32 if case.has_emission and cycle < most else 2

    def guesses(budget: int, population: int) -> int:
        return max(min(starts, budget - population), 1)

    return plain._replace(moves=Moves(plain.moves.effort, guesses, workers, cycle, needs_moves or episodes >= workers))


def describe(case: Case, arrays: Arrays) -> str:
    reactive = ", ".join(f"{unit} {q:.2f}" for unit, q in zip(case.unit_names[:12], arrays["q_mvar"], strict=False))
    return (
        f"losses {arrays['loss_mw']:.4f} MW, voltage deviation {arrays['voltage_deviation_pu']:.4f} pu, "
        f"reactive power (MVAr) {reactive}{', ...' * (len(case.units) > 12)}"
    )
