"""Network: one period on an AC network, whose flows and voltages have limits."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.kinds.interface import Arrays, Companion
from jaxdispatch.kinds.network.live import Bus, live_network, network_as, rows_in_service
from jaxdispatch.problems.habits import Habits, Moves, Request
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.consistency import RENEWABLES, Fields
from jaxdispatch.schema.points import has_valleys

_SEARCHED_BUSES = 500_000  # buses times moves in a default search: about ten seconds of a CPU
_LINEARISED_MOVES = 8  # in a step, where a user's terms must settle
_FEW_BUSES = 30  # the networks that are known to have several local optima are this small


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


def revision(case: Case, release: int) -> dict[str, str]:
    return {"network": "freed" if release == 2 else "batched"}


def check_supply(case: Case, demand_scale: float) -> None:
    bus = live_network(case).bus
    load, capacity = demand_scale * bus[:, Bus.Pd].sum(), case.column("p_max").sum()
    if load > capacity and (bus[:, Bus.Gs] >= 0).all():
        raise InputError(f"network: the load of {load:g} MW is more than the {capacity:g} MW of the whole fleet")


def demand_of(case: Case) -> np.ndarray:
    """MW at each bus in service, and then MVAr."""
    assert case.network
    return np.array(case.network.bus)[rows_in_service(case)][:, [Bus.Pd, Bus.Qd]].T.ravel()


def total_demand(case: Case) -> np.ndarray:
    return live_network(case).bus[:, Bus.Pd].sum(keepdims=True)


def _loads_under(own: np.ndarray, in_service: np.ndarray, scenario: Any) -> np.ndarray:
    """[2, rows of the bus table], as `own` is."""
    scenario = np.asarray(scenario, float)
    if len(scenario) == 1 and (total := own[0, in_service].sum()):
        return own * (scenario[0] / total)
    if len(scenario) != len(in_service):
        count = len(in_service)
        raise InputError(f"it has {len(scenario)} values: give the total in MW, or MW for each of the {count} buses")
    return np.stack([scenario, own[1] * np.divide(scenario, own[0], where=own[0] != 0, out=np.ones(len(scenario)))])


def _demand_under(own: np.ndarray, in_service: np.ndarray, scenario: np.ndarray) -> np.ndarray:
    return _loads_under(own, in_service, scenario)[:, in_service].ravel()


def demand_by_scenario(case: Case) -> Callable[[np.ndarray], np.ndarray]:
    assert case.network
    return partial(_demand_under, np.array(case.network.bus)[:, [Bus.Pd, Bus.Qd]].T, rows_in_service(case))


def with_demand(case: Case, scenario: Sequence[float]) -> Case:
    """One total, which scales every load; or MW for each row of the bus table, where loads keep their power factors."""
    assert case.network
    bus, loads = np.array(case.network.bus), [Bus.Pd, Bus.Qd]
    bus[:, loads] = _loads_under(bus[:, loads].T, rows_in_service(case), scenario).T
    return case.model_copy(update={"network": case.network.model_copy(update={"bus": tuple(map(tuple, bus.tolist()))})})


def habits(units: int, genes: int, objectives: int, moves: int = 1) -> Habits:
    """Without starts from a solver. `moves` are those of a worker's step."""
    size = 8 if objectives == 1 else 32
    return Habits(genes, objectives, units, "akbarabadi", moves=Moves(moves * (1 + genes), population=size, cycle=size))


def habits_of(case: Case, request: Request) -> Habits:
    """A start or a move is an optimal power flow. For one smooth cost the starts are the answer."""
    live, units = network_as(case, request.as_released), len(case.units)
    genes = units - 1 + len(live.lines.units) + len(live.regulated)
    moves = 1 if request.release > 2 and not request.has_extras else _LINEARISED_MOVES
    plain = habits(units, genes, request.objectives, moves)
    if request.as_released or not plain.moves or not case.network:
        return plain
    buses, needs_moves = len(case.network.bus), request.has_extras or any(map(has_valleys, case.units))
    if request.release == 2:
        effort = _second_release_effort(buses, genes, needs_moves, case.has_emission)
    elif needs_moves or case.has_emission:
        effort = _fitted(_SEARCHED_BUSES // (buses * moves), 32, case.has_emission)
    else:
        effort = _Effort(starts=4 if buses <= _FEW_BUSES else 1, workers=4, cycle=8, searches=False)

    def guesses(budget: int, population: int) -> int:
        return max(min(effort.starts, budget - population), 1)

    return plain._replace(moves=Moves(plain.moves.effort, guesses, effort.workers, effort.cycle, effort.searches))


class _Effort(NamedTuple):
    starts: int
    workers: int
    cycle: int
    searches: bool = True


def _fitted(episodes: int, most: int, has_emission: bool) -> _Effort:
    """A short search for a front gets more starts."""
    workers = next((size for size in (most, 8) if episodes >= 2 * size), 4)
    cycle = min(max(episodes // workers, 1), most)
    return _Effort(32 if has_emission and cycle < most else 2, workers, cycle)


def _second_release_effort(buses: int, genes: int, needs_moves: bool, has_emission: bool) -> _Effort:
    """Its unfinished work goes on only under the same settings."""
    allowance, most = (1e7, 32) if needs_moves or has_emission else (2e5, 8)
    episodes = int(allowance / (buses * (100 + genes) + genes**3 / 150))
    effort = _fitted(episodes, most, has_emission)
    return effort._replace(searches=needs_moves or episodes >= effort.workers)


def describe(case: Case, arrays: Arrays) -> str:
    reactive = ", ".join(f"{unit} {q:.2f}" for unit, q in zip(case.unit_names[:12], arrays["q_mvar"], strict=False))
    return (
        f"losses {arrays['loss_mw']:.4f} MW, voltage deviation {arrays['voltage_deviation_pu']:.4f} pu, "
        f"reactive power (MVAr) {reactive}{', ...' * (len(case.units) > 12)}"
    )
