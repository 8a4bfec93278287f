"""A case's demand, by period or by bus, and scenarios of it."""

import hashlib
import json
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.schema.case import Case, Network
from jaxdispatch.schema.network import Bus, network_in_service, rows_in_service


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


def demand_of(case: Case) -> np.ndarray:
    """A problem's `demand_mw`: MW in each period; or on a network, MW at each bus in service and then MVAr."""
    if case.network is None:
        return np.array(case.demand_mw)
    return _filed_loads(case.network)[:, rows_in_service(case)].ravel()


def total_demand(case: Case) -> np.ndarray:
    """MW in each period."""
    return network_in_service(case).bus[:, Bus.Pd].sum(keepdims=True) if case.network else np.array(case.demand_mw)


def demand_by_scenario(case: Case) -> Callable[[np.ndarray], np.ndarray]:
    """`demand_of` the case `with_demand`, as a function that is quick and can be pickled."""
    if case.network is None:
        return partial(_one_for_each_period, case.periods)
    return partial(_loads_in_service, _filed_loads(case.network), rows_in_service(case))


def with_demand(case: Case, mw: np.ndarray) -> Case:
    if case.network is None:
        return case.model_copy(update={"demand_mw": tuple(_one_for_each_period(case.periods, mw).tolist())})
    bus = np.array(case.network.bus)
    bus[:, [Bus.Pd, Bus.Qd]] = _loads_under(_filed_loads(case.network), rows_in_service(case), mw).T
    return case.model_copy(update={"network": case.network.model_copy(update={"bus": tuple(map(tuple, bus.tolist()))})})


def _one_for_each_period(periods: int, mw: np.ndarray) -> np.ndarray:
    if len(mw) != periods:
        raise InputError(f"it has {len(mw)} values, but the case has {periods} periods")
    return np.array(mw, float)


def _filed_loads(network: Network) -> np.ndarray:
    """[2: MW and MVAr, rows of the bus table]"""
    return np.array(network.bus)[:, [Bus.Pd, Bus.Qd]].T


def _loads_under(own: np.ndarray, in_service: np.ndarray, scenario: np.ndarray) -> np.ndarray:
    """For one total, which scales every load; or for MW by row of the bus table, at the loads' own power factors."""
    scenario = np.asarray(scenario, float)
    if len(scenario) == 1 and (total := own[0, in_service].sum()):
        return own * (scenario[0] / total)
    if len(scenario) != len(in_service):
        count = len(in_service)
        raise InputError(f"it has {len(scenario)} values: give the total in MW, or MW for each of the {count} buses")
    return np.stack([scenario, own[1] * np.divide(scenario, own[0], where=own[0] != 0, out=np.ones(len(scenario)))])


def _loads_in_service(own: np.ndarray, in_service: np.ndarray, scenario: np.ndarray) -> np.ndarray:
    return _loads_under(own, in_service, scenario)[:, in_service].ravel()
