"""How much of the default solver's effort a case gets, by its size and its fields. No JAX here."""

import math

import numpy as np

from jaxdispatch.models.commitment import commitment_rules, is_classic
from jaxdispatch.problems.defaults import MemeticDefaults, SearchDefaults
from jaxdispatch.schema.case import Case, Unit
from jaxdispatch.schema.fields import RENEWABLES, commits
from jaxdispatch.schema.network import network_in_service
from jaxdispatch.schema.points import curves_of_points, has_valleys, is_convex

LARGE_FLEET = 150  # units: beyond it, cooling takes so many moves that a few long episodes beat many short ones
GUESS_EVALUATIONS = 41  # that a convex optimum is counted as
_MOVES_FOR_A_UNIT = 64  # in a step of such a fleet
_SMALL_COMMITMENT = 31  # units: up to it the moves find the optimum themselves, sooner than HiGHS gives a start
_STEERED_FLEET = 31  # units: up to it every output is a gene too, so that a population can reach any schedule
_SCORED_OUTPUTS, _SCORED_CLASSIC_OUTPUTS = 4e9, 1.2e10  # in a commitment's default budget: a few minutes of a core
_STARTS_ON_A_FRONT = 77  # seven dispatches for each of the eleven commitments
_SEARCHED_BUSES = 500_000  # buses times optimal power flows in a search: more give a finer front, and take longer
_LINEARISED_MOVES = 8  # in a step on a network, where a user's terms must settle
_MOST_DAYS, _STARTED_BUSES = 48, 1_500_000  # starts on a day's front, and buses times periods in all of them
_DISPATCHED_BUSES = 1_000_000  # buses times periods, in all the evaluations of a commitment's default budget
_MOST_INTEGERS = 2_600  # variables: a week of fifteen units
_FEW_BUSES = 30  # the networks that are known to have several local optima are this small


def defaults_of(case: Case, objectives: int, has_extras: bool) -> SearchDefaults:
    """`objectives` counts a user's own; `has_extras` is for those, or for constraints of a user's own."""
    if case.network and commits(case):
        return committed_network_defaults(len(case.units), case.periods, len(case.network.bus), objectives, has_extras)
    if case.network:
        return _on_a_network(case, objectives, has_extras)
    return (_for_commitment if commits(case) else _for_dispatch)(case, objectives, has_extras)


def is_small_programme(case: Case) -> bool:
    """Whether the exact solver takes it unasked. On a larger one HiGHS spends minutes before its first branching."""
    integers = sum(len(unit.prohibited_zones or ()) for unit in case.units)
    integers += sum(len(curve) - 2 for unit in case.units for curve in curves_of_points(unit) if not is_convex(curve))
    committed = [unit.model_copy(update={"name": "", "labels": None}) for unit in case.units if unit.initial_hours]
    integers += len(set(committed) if committed and is_classic(case) else committed)
    return integers * case.periods <= _MOST_INTEGERS


def has_corners(case: Case) -> bool:
    """Whether some unit has no quadratic term, or figures that change, so that outputs jump with the price."""
    return any(
        unit.has_profile or unit.listed_terms or (unit.cost.c is None and unit.kind not in RENEWABLES)
        for unit in case.units
    )


def is_nearly_linear(case: Case) -> bool:
    """Whether it is a linear programme, or nearly: convex, and with corners."""
    return has_corners(case) and not any(map(has_valleys, case.units))


def has_warm_starts(case: Case) -> bool:
    """Whether a commitment begins with schedules from HiGHS."""
    return not is_classic(case) or (len(case.units) > _SMALL_COMMITMENT and not any(map(has_valleys, case.units)))


def dispatch_defaults(units: int, periods: int, objectives: int, has_emission: bool) -> SearchDefaults:
    def guesses(budget: int, population: int) -> int:
        return min(max(budget // 400, 2), 16 if units <= 100 else 4) if has_emission else 1

    short_horizon = min(max(24 / periods, 1), 12)
    effort = round(min(max(1000 * units, 10_000), 60_000) * short_horizon / 32) * math.ceil(32 / units)
    return SearchDefaults(
        units * periods, objectives, units, has_repairs=True, memetic=MemeticDefaults(effort, guesses)
    )


def _for_dispatch(case: Case, objectives: int, has_extras: bool) -> SearchDefaults:
    units = len(case.units)
    usual = dispatch_defaults(units, case.periods, objectives, case.has_emission)
    if has_extras or (memetic := usual.memetic) is None:
        return usual
    if units > LARGE_FLEET and not case.has_emission and any(map(has_valleys, case.units)):
        workers = 4 if units > 2 * LARGE_FLEET else 8
        effort = max(memetic.effort * memetic.population // workers, _MOVES_FOR_A_UNIT * units)
        return usual._replace(memetic=memetic._replace(effort=effort, population=workers, heat=1.5))
    if is_nearly_linear(case):  # the guesses are optima, and moves only fill in
        return usual._replace(memetic=memetic._replace(effort=memetic.effort // 8))
    return usual


def commitment_defaults(units: int, periods: int, objectives: int, classic: bool) -> SearchDefaults:
    if classic:
        memetic = MemeticDefaults(effort=4 * min(30 + 4 * units, 1000))
    else:
        workers = 16 if units * periods < 10_000 else 4
        memetic = MemeticDefaults(192, lambda *_: _STARTS_ON_A_FRONT if objectives > 1 else 1, workers)
    most = int(float(f"{(_SCORED_CLASSIC_OUTPUTS if classic else _SCORED_OUTPUTS) / (units * periods):.2g}"))
    return SearchDefaults(
        units * periods, objectives, units, "trivedi", has_bits=True, memetic=memetic, most_evaluations=most
    )


def _for_commitment(case: Case, objectives: int, has_extras: bool) -> SearchDefaults:
    usual = commitment_defaults(len(case.units), case.periods, objectives, is_classic(case))
    memetic = usual.memetic
    assert memetic
    if not is_classic(case):  # its starts are all but optimal, unless it has terms that HiGHS is not told of
        cold_is_cheaper = bool((np.diff(commitment_rules(case).step_costs, axis=0) < 0).any())
        is_curved = bool(case.loss) or any(has_valleys(unit) or unit.kind in RENEWABLES for unit in case.units)
        memetic = memetic._replace(searches=has_extras or cold_is_cheaper or is_curved)
    elif has_warm_starts(case) and not has_extras:  # the hard end is given
        memetic = memetic._replace(effort=memetic.effort * 3 // 5)
    usual = usual._replace(memetic=memetic, has_lists=case.has_emission)
    if is_classic(case):
        return usual
    encoding = "steered" if has_extras or len(case.units) <= _STEERED_FLEET else "priced"
    steered = sum(map(needs_output_genes, case.units))
    return usual._replace(encoding=encoding, priced_genes=len(case.units) + case.periods * (1 + steered))


def needs_output_genes(unit: Unit) -> bool:
    """Whether one price a period cannot find its best outputs, even in a large fleet."""
    return unit.kind == "storage" or has_valleys(unit)


def committed_network_defaults(
    units: int, periods: int, buses: int, objectives: int, has_extras: bool = True
) -> SearchDefaults:
    """Every evaluation is an optimal power flow of all periods. Only a user's terms need a search beyond the starts."""
    most = min(_DISPATCHED_BUSES // (buses * periods), 20_000)
    starts = _STARTS_ON_A_FRONT if objectives > 1 else 1
    memetic = MemeticDefaults(
        1, lambda budget, population: max(min(starts, budget - population), 1), 8, 1, has_extras, cycles=200
    )
    return SearchDefaults(units * periods, objectives, units, has_bits=True, memetic=memetic, most_evaluations=most)


def network_defaults(units: int, genes: int, objectives: int) -> SearchDefaults:
    size = 8 if objectives == 1 else 32
    memetic = MemeticDefaults(1 + genes, population=size, cycle=size)
    return SearchDefaults(genes, objectives, units, "akbarabadi", memetic=memetic)


def _on_a_network(case: Case, objectives: int, has_extras: bool) -> SearchDefaults:
    """A start or a move is an optimal power flow. For one smooth cost, or a smooth day, the starts are the answer."""
    assert case.network
    network, buses, moves = network_in_service(case), len(case.network.bus), _LINEARISED_MOVES if has_extras else 1
    genes = case.periods * (len(case.units) - 1 + len(network.lines.units) + len(network.regulated))
    is_smooth = not has_extras and not any(map(has_valleys, case.units))
    if is_smooth and case.has_emission and case.periods > 1:
        workers, cycle, searches = 4, 8, False
        starts = min(max(_STARTED_BUSES // (buses * case.periods), 8), _MOST_DAYS)
    elif searches := case.has_emission or not is_smooth:
        episodes = _SEARCHED_BUSES // (buses * case.periods * moves)
        workers = next((size for size in (32, 8) if episodes >= 2 * size), 4)
        cycle = min(max(episodes // workers, 1), 32)
        starts = 32 if case.has_emission and cycle < 32 else 2  # a short search for a front gets more
    else:
        workers, cycle, starts = 4, 8, 4 if buses <= _FEW_BUSES else 1

    def guesses(budget: int, population: int) -> int:
        return max(min(starts, budget - population), 1)

    memetic = MemeticDefaults(moves * (1 + genes), guesses, workers, cycle, searches)
    return network_defaults(len(case.units), genes, objectives)._replace(memetic=memetic)
