"""A case's demand, by period or by bus, and under a scenario."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.network import network_in_service, rows_in_service
from jaxdispatch.schema.scenario import Scenario
from jaxdispatch.schema.tables import Bus, tables_of

BUS_LOADS = {"bus_demand_mw": Bus.Pd, "bus_demand_mvar": Bus.Qd}  # the fields, and the columns that they stand in for


def loads_of(case: Case) -> np.ndarray:
    """A network's loads, [periods, 2: MW and MVAr, buses in service]."""
    return _loads(case).own[..., rows_in_service(case)]


def demand_of(case: Case) -> np.ndarray:
    """A problem's `demand_mw`: MW in each period; or on a network, its `loads_of` as one vector."""
    return loads_of(case).ravel() if case.network else np.array(case.demand_mw)


def total_demand(case: Case) -> np.ndarray:
    """MW in each period."""
    if case.network is None:
        return np.array(case.demand_mw)
    network_in_service(case)  # which checks the tables
    return loads_of(case)[:, 0].sum(1)


def demand_by_scenario(case: Case) -> Callable[[Scenario], np.ndarray]:
    """`demand_of` the case `with_demand`, as a function that is quick and can be pickled."""
    return _loads(case).as_vector if case.network else partial(_totals_under, np.array(case.demand_mw))


def with_demand(case: Case, scenario: Scenario) -> Case:
    if case.network is None:
        return case.model_copy(update={"demand_mw": tuple(demand_by_scenario(case)(scenario).tolist())})
    active, reactive = (tuple(map(tuple, table)) for table in _loads(case).under(scenario).swapaxes(0, 1).tolist())
    return case.model_copy(update={"demand_mw": None, "bus_demand_mw": active, "bus_demand_mvar": reactive})


def _totals_under(own: np.ndarray, scenario: Scenario) -> np.ndarray:
    if scenario.mw is not None and len(scenario.mw) != len(own):
        raise InputError(f"it has {len(scenario.mw)} values, but the case has {len(own)} periods")
    return np.array(own if scenario.mw is None else scenario.mw, float)


class _Loads(NamedTuple):
    """Each is [periods, 2, rows of the bus table], but for the mask over those rows."""

    own: np.ndarray
    pattern: np.ndarray  # what a total scales: the loads by bus, or else the file's
    factors: np.ndarray  # whose power factors are kept
    in_service: np.ndarray

    def under(self, scenario: Scenario) -> np.ndarray:
        loads = self.own if scenario.mw is None else self.at(np.asarray(scenario.mw, float))
        return loads if scenario.mvar is None else np.stack([loads[:, 0], scenario.mvar.reshape(len(loads), -1)], 1)

    def as_vector(self, scenario: Scenario) -> np.ndarray:
        return self.under(scenario)[..., self.in_service].ravel()

    def at(self, mw: np.ndarray) -> np.ndarray:
        """For each period's total, which scales its loads; or for MW by period and then by row of the bus table."""
        periods, _, rows = self.own.shape
        if len(mw) == periods * rows:
            return _at_own_factors(self.factors, mw.reshape(periods, rows))
        if len(mw) != periods:
            each = f" in each of the {periods} periods" * (periods > 1)
            raise InputError(f"it has {len(mw)} values: give the total in MW, or MW for each of the {rows} buses{each}")
        totals = self.pattern[:, 0, self.in_service].sum(1)
        for t in np.flatnonzero(totals == 0):
            raise InputError(
                f"demand_mw, period {t + 1}: the buses have no load that a total could scale. Give it by bus"
            )
        return self.pattern * (mw / totals)[:, None, None]


def _loads(case: Case) -> _Loads:
    assert case.network is not None
    pattern = factors = np.tile(tables_of(case.network).bus[:, [Bus.Pd, Bus.Qd]].T, (case.periods, 1, 1))
    if case.bus_demand_mw and case.bus_demand_mvar:
        pattern = factors = np.stack([case.bus_demand_mw, case.bus_demand_mvar], 1)
    elif case.bus_demand_mw:
        pattern = _at_own_factors(factors, np.array(case.bus_demand_mw))
    loads = _Loads(pattern, pattern, factors, rows_in_service(case))
    return loads._replace(own=loads.at(np.array(case.demand_mw))) if case.demand_mw else loads


def _at_own_factors(own: np.ndarray, mw: np.ndarray) -> np.ndarray:
    """A bus with no active load of its own keeps its reactive load."""
    return np.stack([mw, own[:, 1] * np.divide(mw, own[:, 0], where=own[:, 0] != 0, out=np.ones(mw.shape))], 1)
