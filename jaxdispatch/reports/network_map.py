"""What the drawing of a network shows, as data. The page and the PNG and PDF files are both drawn from it."""

from collections import Counter
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxdispatch.reports.binding import DC_FLOW, RATING, Limits, branch_names, limits_of
from jaxdispatch.reports.colours import blend
from jaxdispatch.reports.network_layout import bus_places
from jaxdispatch.reports.wording import highlight_label
from jaxdispatch.results.result import ResultData
from jaxdispatch.results.tables import number
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.demand import total_demand
from jaxdispatch.schema.network import network_in_service, rows_in_service
from jaxdispatch.schema.tables import Bus

WIDTH, LINK, FULL, OUTLINE, NO_VALUE = 900, "#a9b2bc", "#e0191f", "#1c2733", "#ffffff"
_MARGIN, _MOST_HEIGHT, _LONGEST_LINK = 32, 640, 190
_MOST_VALUED, _MOST_NUMBERED, _STEPS, _MOST_STRETCH = 40, 150, 48, 1.35
_PRICE_COLOURS = ("#3b2f80", "#2c728e", "#28ae80", "#addc30", "#fde725")
_VOLTAGE_COLOURS = ("#8c510a", "#dfc27d", "#f3f3f3", "#92c5de", "#2166ac")


class Geometry(NamedTuple):
    """In pixels, as complex numbers. The links are the branches and then the DC lines."""

    buses: np.ndarray
    numbers: list[str]
    has_unit: np.ndarray  # [buses]
    links: np.ndarray  # [links, 2]
    link_names: list[str]
    branches: int
    radius: float
    height: float

    @property
    def is_numbered(self) -> bool:
        return len(self.buses) <= _MOST_NUMBERED

    @property
    def link_width(self) -> float:
        return float(np.clip(self.radius / 4, 0.4, 2))


class Scale(NamedTuple):
    title: str
    low: float
    high: float
    colours: list[str]  # of equal steps between those
    ticks: list[str]  # evenly spaced, from end to end
    digits: int  # after the point

    def colours_of(self, values: np.ndarray) -> list[str]:
        steps = np.clip((values - self.low) / (self.high - self.low) * _STEPS, 0, _STEPS - 1)
        return [NO_VALUE if np.isnan(step) else self.colours[int(step)] for step in steps]


class NetworkMap(NamedTuple):
    """Of the solution that has prices, in the period of the highest demand. A scale holds for all periods."""

    geometry: Geometry
    whose: str
    period: int  # from 0
    limits: list[Limits]
    values: dict[str, np.ndarray]  # [periods, buses]: "price" if there is one, and "voltage"; the first is shown
    scales: dict[str, Scale]
    carbon_note: str

    @property
    def shown(self) -> str:
        return next(iter(self.values))

    @property
    def knows_flows(self) -> bool:
        return self.limits[0].kind == RATING

    @property
    def bus_colours(self) -> list[str]:
        return self.scales[self.shown].colours_of(self.values[self.shown][self.period])

    @property
    def bus_values(self) -> list[str]:
        """To be written under the buses, if they are few."""
        values, digits = self.values[self.shown][self.period], self.scales[self.shown].digits
        return [f"{value:z.{digits}f}".replace("nan", "") for value in values] if len(values) <= _MOST_VALUED else []

    @property
    def full_links(self) -> np.ndarray:
        return np.flatnonzero(full_links(self.geometry, self.limits)[self.period])

    @property
    def caption(self) -> str:
        when = f", in period {self.period + 1}" * (len(self.values["voltage"]) > 1)
        return f"The network at the {self.whose}{when}"


def network_map(result: ResultData) -> NetworkMap:
    assert result.case
    case, arrays = result.case, result.highlights()[result.priced].arrays
    network, values, scales, carbon_note = network_in_service(case), {}, {}, ""
    if (prices := result.reported_prices) and np.isfinite(prices.price).any():
        values["price"] = prices.price[:, rows_in_service(case)]
        scales["price"] = _price_scale(values["price"])
        carbon_note = f"Prices count emission at {number(prices.carbon_price)} $ a unit." * bool(prices.carbon_price)
    values["voltage"] = np.atleast_2d(arrays["bus_voltage_pu"])
    reach = np.clip(max(1 - network.v_min.min(), network.v_max.max() - 1), 0.01, 0.2)
    scales["voltage"] = _scale("voltage (per unit)", 1 - reach, 1 + reach, _VOLTAGE_COLOURS, values["voltage"], 3)
    whose, period = highlight_label(result.priced), int(total_demand(case).argmax())
    return NetworkMap(_geometry(case), whose, period, limits_of(case, arrays), values, scales, carbon_note)


def full_links(geometry: Geometry, limits: list[Limits]) -> np.ndarray:
    """[periods, links]"""
    full = np.zeros((len(limits[0].binds), len(geometry.links)), bool)
    links = {RATING: slice(geometry.branches), DC_FLOW: slice(geometry.branches, None)}
    for kind, _, binds in limits:
        if kind in links:
            full[:, links[kind]] = binds
    return full


def _price_scale(prices: np.ndarray) -> Scale:
    """A few extreme prices must not take all the colours, and rounding must not look like a pattern."""
    outliers = 0.01 * (prices.size > 100)
    low, high = np.nanquantile(prices, [outliers, 1 - outliers])
    widening = max(max(0.02 * abs(high), 0.04) - (high - low), 0) / 2
    return _scale("price ($/MWh)", low - widening, high + widening, _PRICE_COLOURS, prices, 2)


def _scale(title: str, low: float, high: float, colours: tuple[str, ...], values: np.ndarray, digits: int) -> Scale:
    ticks = [f"{tick:z,.{digits}f}" for tick in np.linspace(low, high, 5)]
    ticks[0] = "\u2264 " * bool(np.nanmin(values) < low - 10**-digits) + ticks[0]
    ticks[-1] = "\u2265 " * bool(np.nanmax(values) > high + 10**-digits) + ticks[-1]
    return Scale(
        title, float(low), float(high), [blend(colours, at) for at in np.linspace(0, 1, _STEPS)], ticks, digits
    )


@lru_cache(maxsize=1)
def _geometry(case: Case) -> Geometry:
    network, units = network_in_service(case), len(case.units)
    buses = len(network.bus)
    ends = np.r_[network.branch_ends, network.sources.bus[units:].reshape(2, -1).T]
    places = bus_places(buses, ends)
    width, height = max(places.real.max(), 1e-9), max(places.imag.max(), 1e-9)
    zoom = min((WIDTH - 2 * _MARGIN) / width, (_MOST_HEIGHT - 2 * _MARGIN) / height, _LONGEST_LINK)
    across = min((WIDTH - 2 * _MARGIN) / width, _MOST_STRETCH * zoom)
    places = across * places.real + 1j * zoom * places.imag + complex((WIDTH - across * width) / 2, _MARGIN)
    radius = float(np.clip(65 / np.sqrt(buses), 1.1, 11) * (1 + 0.3 * (buses > _MOST_NUMBERED)))
    return Geometry(
        buses=places,
        numbers=[f"{bus:.0f}" for bus in network.bus[:, Bus.bus_i]],
        has_unit=np.isin(np.arange(buses), network.sources.bus[:units]),
        links=_side_by_side(places, np.sort(ends), 0.8 * radius),
        link_names=branch_names(case) + [line.name for line in network.lines.units],
        branches=len(network.branch),
        radius=round(radius, 1),
        height=round(zoom * height + 2 * _MARGIN),
    )


def _side_by_side(places: np.ndarray, ends: np.ndarray, gap: float) -> np.ndarray:
    """The ends of each link. Those between the same buses are moved apart."""
    pairs = list(map(tuple, ends.tolist()))
    circuits, seen, shifts = Counter(pairs), Counter[tuple](), []
    for pair in pairs:
        shifts.append(seen[pair] - (circuits[pair] - 1) / 2)
        seen[pair] += 1
    sideways = 1j * np.exp(1j * np.angle(np.diff(places[ends])))
    return places[ends] + gap * sideways * np.reshape(shifts, (-1, 1))
