"""A case's demand, by period or by bus, and scenarios of it."""

import hashlib
import json
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.network import Bus, network_in_service, rows_in_service

BUS_LOADS = {"bus_demand_mw": Bus.Pd, "bus_demand_mvar": Bus.Qd}  # the fields, and the columns that they stand in for


class Scenario:
    """MW, as a vector that is not copied: it may be a row of an array on disk. Equal vectors are equal scenarios."""

    __slots__ = ("_hash", "mw")

    def __init__(self, mw: np.ndarray) -> None:
        self.mw, self._hash = mw, hash(tuple(mw.tolist()))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and np.array_equal(self.mw, other.mw)


def digest_of(scenarios: Iterable[Scenario]) -> str:
    """Of their list in JSON, which is never held whole."""
    hashed = hashlib.sha256(b"[")
    for place, scenario in enumerate(scenarios):
        hashed.update(b", " * (place > 0) + json.dumps(scenario.mw.astype(float).tolist()).encode())
    hashed.update(b"]")
    return hashed.hexdigest()[:16]


def loads_of(case: Case) -> np.ndarray:
    """A network's loads, [periods, 2: MW and MVAr, buses in service]."""
    loads, in_service = _patterns(case), rows_in_service(case)
    if case.demand_mw:
        loads = _loads_under(loads, in_service, np.array(case.demand_mw))
    return loads[..., in_service]


def demand_of(case: Case) -> np.ndarray:
    """A problem's `demand_mw`: MW in each period; or on a network, its `loads_of` as one vector."""
    return loads_of(case).ravel() if case.network else np.array(case.demand_mw)


def total_demand(case: Case) -> np.ndarray:
    """MW in each period."""
    if case.network is None:
        return np.array(case.demand_mw)
    network_in_service(case)  # which checks the tables
    return loads_of(case)[:, 0].sum(1)


def demand_by_scenario(case: Case) -> Callable[[np.ndarray], np.ndarray]:
    """`demand_of` the case `with_demand`, as a function that is quick and can be pickled."""
    if case.network is None:
        return partial(_one_for_each_period, case.periods)
    return partial(_loads_in_service, _patterns(case), rows_in_service(case))


def with_demand(case: Case, mw: np.ndarray) -> Case:
    if case.network is None:
        return case.model_copy(update={"demand_mw": tuple(_one_for_each_period(case.periods, mw).tolist())})
    loads = _loads_under(_patterns(case), rows_in_service(case), mw)
    active, reactive = (tuple(map(tuple, table)) for table in loads.swapaxes(0, 1).tolist())
    return case.model_copy(update={"demand_mw": None, "bus_demand_mw": active, "bus_demand_mvar": reactive})


def _one_for_each_period(periods: int, mw: np.ndarray) -> np.ndarray:
    if len(mw) != periods:
        raise InputError(f"it has {len(mw)} values, but the case has {periods} periods")
    return np.array(mw, float)


def _patterns(case: Case) -> np.ndarray:
    """The loads that a total scales, [periods, 2, rows of the bus table]: those by bus, or else the file's."""
    assert case.network is not None
    filed = np.tile(np.array(case.network.bus)[:, [Bus.Pd, Bus.Qd]].T, (case.periods, 1, 1))
    if case.bus_demand_mw is None:
        return filed
    if case.bus_demand_mvar is None:
        return _at_own_factors(filed, np.array(case.bus_demand_mw))
    return np.stack([case.bus_demand_mw, case.bus_demand_mvar], 1)


def _at_own_factors(own: np.ndarray, mw: np.ndarray) -> np.ndarray:
    """A bus with no active load of its own keeps its reactive load."""
    return np.stack([mw, own[:, 1] * np.divide(mw, own[:, 0], where=own[:, 0] != 0, out=np.ones(mw.shape))], 1)


def _loads_under(own: np.ndarray, in_service: np.ndarray, mw: np.ndarray) -> np.ndarray:
    """For each period's total, which scales its loads; or for MW by period and then by row of the bus table."""
    mw, (periods, _, rows) = np.asarray(mw, float), own.shape
    if len(mw) == periods * rows:
        return _at_own_factors(own, mw.reshape(periods, rows))
    if len(mw) != periods:
        each = f" in each of the {periods} periods" * (periods > 1)
        raise InputError(f"it has {len(mw)} values: give the total in MW, or MW for each of the {rows} buses{each}")
    totals = own[:, 0, in_service].sum(1)
    for t in np.flatnonzero(totals == 0):
        raise InputError(f"demand_mw, period {t + 1}: the buses have no load that a total could scale. Give it by bus")
    return own * (mw / totals)[:, None, None]


def _loads_in_service(own: np.ndarray, in_service: np.ndarray, mw: np.ndarray) -> np.ndarray:
    return _loads_under(own, in_service, mw)[..., in_service].ravel()
