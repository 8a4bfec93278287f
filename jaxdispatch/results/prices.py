"""A schedule's marginal prices, as data."""

from typing import Any, NamedTuple

import numpy as np

from jaxdispatch.results.tables import pandas
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.network import rows_in_service
from jaxdispatch.schema.tables import Bus


class Prices(NamedTuple):
    """What one more MWh of demand adds. Arrays are [period], or on a network [period, row of the bus table]."""

    price: np.ndarray  # $/MWh: to cost + carbon_price * emission
    marginal_emission: np.ndarray | None
    carbon_price: float  # at which the schedule is optimal
    bus: np.ndarray | None  # the number of each row's bus

    def columns(self) -> dict[str, np.ndarray]:
        """The columns of prices.csv."""
        period, *row = np.indices(self.price.shape)
        columns = {"period": period + 1, "bus": None if self.bus is None else self.bus[row[0]], "price": self.price}
        columns["marginal_emission"] = self.marginal_emission
        return {name: values.ravel() for name, values in columns.items() if values is not None}

    def to_pandas(self) -> Any:
        """The rows of prices.csv."""
        return pandas().DataFrame(self.columns())


def prices_of(case: Case, price: np.ndarray, marginal_emission: np.ndarray | None, carbon_price: float) -> Prices:
    """From figures for the buses in service. Any other bus has NaN."""
    if case.network is None:
        return Prices(price, marginal_emission, carbon_price, None)
    in_service, numbers = rows_in_service(case), np.array([row[Bus.bus_i] for row in case.network.bus], int)

    def by_row(values: np.ndarray) -> np.ndarray:
        return np.where(in_service, values[:, in_service.cumsum() - 1], np.nan)

    return Prices(
        by_row(price), None if marginal_emission is None else by_row(marginal_emission), carbon_price, numbers
    )
