"""The named algorithms. Each is a family and its paper's settings. No JAX here."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxdispatch.algorithms.settings import Context
from jaxdispatch.errors import unknown

# The most evaluations of a memetic guess, and of a worker's step beside its moves. A test holds them to the counts.
_GUESS, _OFFERS = 41, 6
_SMOOTH_WORK, _ROUGH_WORK = 2e5, 1e7  # a network's allowances: about half a second, and half a minute


class Preset(NamedTuple):
    family: str
    defaults: dict[str, Any]
    evaluations: Callable[[Context], int]  # the default budget, from the resolved settings


def _share(fraction: float, least: int) -> Callable[[Context], int]:
    return lambda s: max(least, round(fraction * s["population"]))


def _ko(**defaults: Any) -> Preset:
    return Preset("moead", defaults, lambda s: 100_000)


def _nsga2(kind: str, units: int) -> Preset:
    if kind == "network":  # Lotfi Akbarabadi and Sirjani, Table 5
        defaults = {"population": 200, "variation": "sbx", "mutation": "bounded", "mutation_eta": 100.0}
        return Preset("nsga2", defaults | {"violation_scale": "population"}, lambda s: 650 * s["population"])
    if kind == "commitment":  # no paper's settings: those of MOEA/D-DE, for a like comparison
        return _trivedi(units)._replace(family="nsga2")
    return Preset("nsga2", {}, lambda s: 100_000)


def _biswas(family: str, evaluations: Callable[[Context], int], **defaults: Any) -> Preset:
    shared = {"population": 200, "crossover_rate": 0.9, "violation_scale": "running"}  # Table 5
    return Preset(family, shared | defaults, evaluations)


def _trivedi(units: int, **defaults: Any) -> Preset:
    """Tables III to V. The paper has settings for 10 and for 100 units; a fleet takes the nearer in ratio."""
    population, neighbours, replacements, generations = (400, 130, 26, 50_000) if units > 31 else (200, 70, 14, 10_000)
    shared = {
        "population": population,
        "neighbours": _share(neighbours / population, 4),
        "replacements": _share(replacements / population, 1),
        "batch": _share(0.25, 1),
        "neighbour_chance": 0.8,
        "replace_in": "pool",
        "objective_scale": "none",
        "strategy": "current1",
        "scale": 0.7,
        "crossover_rate": 0.9,
        "sbx_eta": 5.0,
        "sbx_rate": 0.6,
        "mutation": lambda s: "polynomial" if s["variation"] == "sbx" else "none",
        "mutation_eta": 10.0,
        "mutation_rate": 0.1,
    }
    return Preset(
        "moead", shared | defaults, lambda s: generations * s["population"] * (1 + (s.get("weights") == "islands"))
    )


class _Effort(NamedTuple):
    population: int
    cycle: int
    guesses: int
    searches: bool = True  # beyond the guesses


def _network_effort(s: Context) -> _Effort:
    """A guess is a sparse optimal power flow, and a move is dense in the genes. So a large network gets few moves."""
    single = s["objectives"] == 1
    if s["as_released"]:
        return _Effort(8, 8, 1) if single else _Effort(32, 32, 1)
    move_work = s["buses"] * (100 + s["genes"]) + s["genes"] ** 3 / 150  # fitted to times on a CPU
    # For one smooth cost the guesses are local optima already, and the search only looks for other valleys.
    smooth = single and not s["kinked"]
    allowance, most = (_SMOOTH_WORK, 8) if smooth else (_ROUGH_WORK, 32)
    episodes = int(allowance / move_work)  # of one step each
    population = next((size for size in (most, 8) if episodes >= 2 * size), 4)
    cycle = min(max(episodes // population, 1), most)
    guesses = 2 if single or cycle == most else 32
    return _Effort(population, cycle, guesses, episodes >= population or s["kinked"])


def _memetic(kind: str, units: int) -> Preset:
    """The budget goes by the problem's size alone, and is spread over one cycle."""

    def effort(s: Context) -> int:
        if kind == "network":
            return 8 * (1 + s["genes"])
        if kind == "commitment":
            return 4 * min(30 + 4 * units, 1000)
        short_horizon = min(max(24 * units / s["genes"], 1), 12)
        return round(min(max(1000 * units, 10_000), 60_000) * short_horizon / 32) * math.ceil(32 / units)

    def guesses(s: Context) -> int:
        if kind == "network":
            most = s["budget"] - s["population"] if s.get("budget") else 1000
            return max(min(_network_effort(s).guesses, most), 1)
        if kind != "dispatch" or s["objectives"] == 1:
            return 1
        return min(max((s.get("budget") or 10**9) // 400, 2), 16 if units <= 100 else 4)

    def fitted(s: Context) -> int:
        if not s.get("budget"):
            return effort(s)
        # With too few moves in a step, each would end before it has settled; fewer steps are then better.
        within = (s["budget"] - _GUESS * s["guesses"] - s["population"]) // (s["cycle"] * s["population"]) - _OFFERS
        return min(max(within, min(effort(s), 64, s["budget"] // (2 * s["population"])), 1), 4 * effort(s))

    def budget(s: Context) -> int:
        step = s["population"] * (s["effort"] + _OFFERS)
        if kind == "network" and not _network_effort(s).searches:
            return s["guesses"] + s["population"]
        return _GUESS * s["guesses"] + s["population"] + s["cycle"] * step

    defaults: dict[str, Any] = {
        "population": lambda s: _network_effort(s).population if kind == "network" else 32,
        "cycle": lambda s: _network_effort(s).cycle if kind == "network" else 32,
    }
    return Preset("memetic", defaults | {"crossover_rate": 1.0, "guesses": guesses, "effort": fitted}, budget)


# Each takes the kind of problem and its number of units.
PRESETS: dict[str, Callable[[str, int], Preset]] = {
    "memetic": _memetic,
    "moead": lambda kind, units: _ko(),
    "moead-dra": lambda kind, units: _ko(allocation="utility"),
    "moead-dram": lambda kind, units: _ko(allocation="utility", strategy="adaptive"),
    "nsga2": _nsga2,
    "moead-sf": lambda kind, units: _biswas(
        "moead",
        lambda s: 100_000,
        allocation="utility",
        batch=_share(0.2, 1),
        end_share=0.05,
        neighbours=_share(0.15, 4),
        replacements=_share(0.01, 1),
        replace_in="pool",
    ),
    "smode-sf": lambda kind, units: _biswas("smode", lambda s: 200 * s["population"], mutation="none"),
    "moead-de": lambda kind, units: _trivedi(units),
    "moead-sbx": lambda kind, units: _trivedi(units, variation="sbx"),
    "moead-nuwd": lambda kind, units: _trivedi(units, weights="cosine"),
    "enh-moead": lambda kind, units: _trivedi(units, weights="islands"),
}
DEFAULT_ALGORITHM = "memetic"


def preset(name: str, kind: str, units: int) -> Preset:
    if not isinstance(name, str) or name not in PRESETS:
        raise unknown("algorithm", name, PRESETS)
    return PRESETS[name](kind, units)
