"""The groups in which outputs are shown, and their colours. The page and the figures share them."""

import itertools
import re
from collections import Counter, defaultdict
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxdispatch.schema.case import Case

MOST_NAMED = 20
_PALETTE = (
    "#0b63a8", "#d55e00", "#009e73", "#8e4fa8", "#e6b800", "#56b4e9", "#7f5539", "#cc79a7", "#2f4858", "#8ac926",
    "#f4a261", "#b5179e", "#5c7c2f", "#a4161a", "#80ded9", "#b8a1e3", "#c9b38c", "#3d348b", "#ffafcc", "#006d77",
)  # fmt: skip
_FUELS = {
    "coal|lignite": "#2f4858",
    "gas|ng|lng|ccgt|ocgt": "#d55e00",
    "oil|diesel|hfo": "#7f5539",
    "nuclear|uranium": "#8e4fa8",
    "solar|pv|sun": "#e6b800",
    "wind": "#56b4e9",
    "hydro|water": "#0b63a8",
    "biomass|biogas|wood": "#009e73",
    "storage|battery": "#cc79a7",
}
_TINTS = (0, 0.4, 0.2, 0.6)  # the share of white, for groups of the same fuel


class Grouping(NamedTuple):
    title: str  # "unit", or a label
    texts: list[str]  # each unit's group
    colours: dict[str, str]  # each group's

    @property
    def joins_units(self) -> bool:
        return 1 < len(self.colours) < len(self.texts)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """From [..., units] to [..., groups], in the order of `colours`."""
        return values @ (np.array(self.texts)[:, None] == list(self.colours))


def groupings(case: Case) -> list[Grouping]:
    """By unit, and then by each label. A fuel has one colour, and a group that burns it alone has a tint of that."""
    labels = case.labels
    stated = next((texts for title, texts in labels.items() if title.casefold() == "fuel"), [""] * len(case.units))
    fuels = [fuel or unit.kind.replace("thermal", "") for fuel, unit in zip(stated, case.units, strict=True)]
    of_fuel = _coloured({fuel: _usual_colour(fuel) for fuel in (*stated, *fuels) if fuel}, set())
    found, largest_first = [], np.argsort(-case.column("p_max"), kind="stable")  # which get colours of their own
    for title, texts in [("unit", case.unit_names), *labels.items()]:
        burnt = defaultdict[str, set[str]](set)
        for i in largest_first:
            burnt[texts[i]].add(fuels[i])
        wanted = {text: of_fuel.get(own.pop()) if len(own) == 1 else None for text, own in burnt.items()}
        wanted = {text: colour or _usual_colour(text) for text, colour in wanted.items()}
        colours = _coloured(wanted, set(of_fuel.values())) | of_fuel
        found.append(Grouping(title, texts, {text: colours[text] for text in texts}))
    return found


def first_grouping(every: list[Grouping]) -> int:
    """The place of the one to show first: by unit if they are few, or else by fuel or a label that joins some."""
    joining = [place for place, grouping in enumerate(every) if grouping.joins_units]
    if len(every[0].texts) <= 12 or not joining:
        return 0
    return min(joining, key=lambda i: (every[i].title.casefold() != "fuel", len(every[i].colours) > MOST_NAMED))


@cache
def blend(colours: tuple[str, ...], share: float) -> str:
    """The colour at a share of the way along `colours`."""
    channels = np.transpose([list(bytes.fromhex(colour[1:])) for colour in colours])
    stops = np.linspace(0, 1, len(colours))
    return "#" + bytes(round(np.interp(share, stops, channel)) for channel in channels).hex()


def _usual_colour(text: str) -> str | None:
    words = re.findall("[a-z]+", text.casefold())
    return next((colour for names, colour in _FUELS.items() if set(words) & set(names.split("|"))), None)


def _coloured(wanted: dict[str, str | None], taken: set[str]) -> dict[str, str]:
    """Those that want no colour get one that is free."""
    free = itertools.cycle([one for one in _PALETTE if one not in {*taken, *wanted.values()}] or _PALETTE)
    uses, colours = Counter[str](), {}
    for text, colour in wanted.items():
        colours[text] = blend((colour, "#ffffff"), _TINTS[uses[colour] % len(_TINTS)]) if colour else next(free)
        uses[colour or ""] += 1
    return colours
