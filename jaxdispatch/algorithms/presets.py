"""The named algorithms. Each is a family and its paper's settings. No JAX here."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxdispatch.algorithms.settings import Context
from jaxdispatch.errors import InputError, unknown
from jaxdispatch.problems.defaults import SearchDefaults
from jaxdispatch.solvers.defaults import GUESS_EVALUATIONS

# The most evaluations of a memetic worker's step beside its moves. A test holds it to the counts.
_OFFERS = 6
_BISWAS_POPULATION = 200
_LARGEST_POPULATION = 400


class Preset(NamedTuple):
    family: str
    defaults: dict[str, object]
    evaluations: Callable[[Context], int]  # the default budget, from the resolved settings


def _share(fraction: float, least: int, up_to: float = math.inf) -> Callable[[Context], int]:
    """A share of the population. It stops growing at the population `up_to`."""
    return lambda s: max(least, round(fraction * min(s["population"], up_to)))


def _replacements(fraction: float) -> Callable[[Context], int]:
    """A share of the population, up to a whole neighbourhood."""
    return lambda s: min(_share(fraction, 1)(s), max(s["neighbours"], _share(fraction, 1, _LARGEST_POPULATION)(s)))


def _ko(**defaults: object) -> Preset:
    return Preset("moead", defaults, lambda s: 100_000)


def _ko_with_record(problem: SearchDefaults, **defaults: object) -> Preset:
    """On a dispatch, with the nadir of the authors' program, which never falls."""
    return _ko(objective_scale="record" if problem.has_repairs else "range", **defaults)


def _nsga2(problem: SearchDefaults) -> Preset:
    if problem.paper == "akbarabadi":  # Lotfi Akbarabadi and Sirjani, Table 5
        defaults = {"population": 200, "variation": "sbx", "mutation": "bounded", "mutation_eta": 100.0}
        return Preset("nsga2", defaults | {"violation_scale": "population"}, lambda s: 650 * s["population"])
    if problem.paper == "trivedi":  # no paper's settings: those of MOEA/D-DE, for a like comparison
        return _trivedi(problem.units)._replace(family="nsga2")
    return Preset("nsga2", {}, lambda s: 100_000)


def _biswas(family: str, evaluations: Callable[[Context], int], **defaults: object) -> Preset:
    shared = {"population": _BISWAS_POPULATION, "crossover_rate": 0.9, "violation_scale": "running"}  # Table 5
    return Preset(family, shared | defaults, evaluations)


def _trivedi(units: int, **defaults: object) -> Preset:
    """Tables III to V. The paper has settings for 10 and for 100 units; a fleet takes the nearer in ratio."""
    population, neighbours, replacements, generations = (400, 130, 26, 50_000) if units > 31 else (200, 70, 14, 10_000)
    shared = {
        "population": population,
        "neighbours": _share(neighbours / population, 4, population),
        "replacements": _replacements(replacements / population),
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


def _rival(family: str, **defaults: object) -> Preset:
    return Preset(family, defaults, lambda s: 100_000)


def _lshade(problem: SearchDefaults) -> Preset:
    """The paper's sizes grow with the genes. Here they stop at those of 30 genes."""
    genes = min(problem.genes, 30)
    defaults: dict[str, object] = {
        "population": 18 * genes,
        "planned_evaluations": lambda s: s.get("budget") or 10_000 * genes,
    }
    return Preset("lshade", defaults, lambda s: s["planned_evaluations"])


def _memetic(problem: SearchDefaults) -> Preset:
    """The budget goes by the problem's size alone, and is spread over one cycle."""
    if (usual := problem.memetic) is None:
        raise InputError("memetic needs a problem with local moves, as a case has: use nsga2 or a moead")

    def fitted(s: Context) -> int:
        if not s.get("budget"):
            return usual.effort
        # With too few moves in a step, each would end before it has settled; fewer steps are then better.
        within = (s["budget"] - GUESS_EVALUATIONS * s["guesses"] - s["population"]) // (
            usual.cycles * s["cycle"] * s["population"]
        ) - _OFFERS
        return min(max(within, min(usual.effort, 64, s["budget"] // (2 * s["population"])), 1), 4 * usual.effort)

    def budget(s: Context) -> int:
        if not usual.searches:
            return s["guesses"] + s["population"]
        return GUESS_EVALUATIONS * s["guesses"] + s["population"] * (
            1 + usual.cycles * s["cycle"] * (s["effort"] + _OFFERS)
        )

    defaults = {
        "population": usual.population,
        "cycle": usual.cycle,
        "heat": usual.heat,
        "crossover_rate": 1.0,
        "guesses": lambda s: usual.guesses(s.get("budget") or 10**9, s["population"]),
        "effort": fitted,
    }
    return Preset("memetic", defaults, budget)


PRESETS: dict[str, Callable[[SearchDefaults], Preset]] = {
    "memetic": _memetic,
    "moead": _ko_with_record,
    "moead-dra": lambda problem: _ko_with_record(problem, allocation="utility"),
    "moead-dram": lambda problem: _ko(allocation="utility", strategy="adaptive"),
    "nsga2": _nsga2,
    "moead-sf": lambda problem: _biswas(
        "moead",
        lambda s: 100_000,
        allocation="utility",
        batch=_share(0.2, 1),
        end_share=0.05,
        neighbours=_share(0.15, 4, _BISWAS_POPULATION),
        replacements=_replacements(0.01),
        replace_in="pool",
    ),
    "smode-sf": lambda problem: _biswas("smode", lambda s: 200 * s["population"], mutation="none"),
    "moead-de": lambda problem: _trivedi(problem.units),
    "moead-sbx": lambda problem: _trivedi(problem.units, variation="sbx"),
    "moead-nuwd": lambda problem: _trivedi(problem.units, weights="cosine"),
    "enh-moead": lambda problem: _trivedi(problem.units, weights="islands"),
    "nsga3": lambda problem: _rival("nsga3", variation="sbx", sbx_eta=30.0, sbx_rate=1.0),
    "spea2": lambda problem: _rival("spea2", variation="sbx", sbx_rate=1.0),
    "mopso": lambda problem: _rival("mopso"),
    "gde3": lambda problem: _rival("gde3", scale=0.2, crossover_rate=0.2, mutation="none"),
    "lshade": _lshade,
}


def affordable(budget: int, problem: SearchDefaults, settings: Context) -> int:
    """A default budget, cut to the most that the problem allows. Enough is left to start a run."""
    start = 2 * settings.get("population", 0) + GUESS_EVALUATIONS * settings.get("guesses", 0)
    return min(budget, max(problem.most_evaluations or budget, start))


def default_algorithm(problem: SearchDefaults) -> str:
    return "memetic" if problem.memetic else "nsga2" if problem.objectives <= 2 else "moead"


def preset(name: str, problem: SearchDefaults) -> Preset:
    if not isinstance(name, str) or name not in PRESETS:
        raise unknown("algorithm", name, PRESETS)
    return PRESETS[name](problem)
