"""The page of a day on a network, without a search or a browser."""

from dataclasses import replace

import numpy as np

from jaxdispatch import check
from jaxdispatch.reports.equipment import voltages_figure
from jaxdispatch.reports.explorer import _table
from jaxdispatch.reports.prices import prices_figure
from jaxdispatch.results.tables import write_csv
from tests import networks
from tests.api.test_check_days import by_ipopt


def test_the_explorers_one_file_holds_a_day_with_dc_lines(tmp_path):
    best = by_ipopt(networks.day(networks.dc_lines()))
    titles, table, _ = _table(best.case, best.arrays)
    write_csv(tmp_path / "day.csv", ["period", *titles], np.c_[1:5, table].tolist())
    assert check(best.case, tmp_path / "day.csv").feasible


def test_prices_are_a_line_for_each_of_a_few_buses_and_a_band_for_many(monkeypatch):
    best = replace(by_ipopt(networks.day()), goal={})
    prices = best.prices()
    lines = prices_figure(best.case, prices).axes[0].lines
    assert np.array_equal([line.get_ydata()[:-1] for line in lines], prices.price.T)
    monkeypatch.setattr("jaxdispatch.reports.prices._MOST_NAMED", 2)
    band = prices_figure(best.case, prices).axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (prices.price.min(), prices.price.max())
    ranges = voltages_figure(best.case, best.arrays).axes[0].collections[-1].get_segments()
    assert np.array_equal(np.array(ranges)[:, 1, 1], best.network["bus_voltage_pu"].max(0))
