"""Lower bounds for a commitment on a network: the units' linear relaxation and the network's cones, as one programme.

Clarabel only proposes multipliers. The proof is their Lagrangian, with every variable at the better of its limits.
"""

import numpy as np
from scipy import sparse

from jaxdispatch.models.commitment import commitment_rules
from jaxdispatch.models.plants import sampling_of
from jaxdispatch.models.underestimators import cells_of
from jaxdispatch.problems.defaults import Settings
from jaxdispatch.proofs.cone_relaxation import Relaxed, relaxed_flow
from jaxdispatch.proofs.conic_programme import warn_of_time_limit
from jaxdispatch.proofs.deadline import Deadline
from jaxdispatch.proofs.lagrangian import Lines
from jaxdispatch.proofs.reactive_relaxation import with_idle_sources
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.demand import loads_of
from jaxdispatch.schema.figures import BALANCE_TOLERANCE_MW
from jaxdispatch.schema.network import NetworkInService, network_in_service, with_lines
from jaxdispatch.schema.output_limits import output_limits
from jaxdispatch.solvers.lagrangian.ascent import weights_of
from jaxdispatch.solvers.lagrangian.polylines import polylines_of
from jaxdispatch.solvers.milp.balance import Balance
from jaxdispatch.solvers.milp.commitment import CommitmentProgramme
from jaxdispatch.statement.balance import Cuts
from jaxdispatch.statement.commitment import StateLimits
from jaxdispatch.statement.programme import ABSENT, Tables, Terms

_PIECES_IN_ALL, _PIECES = 20_000, (4, 64)  # of the curves that bend
_ALL_SUMS, _LARGEST = (
    6_000,
    20_000,
)  # buses times periods: in the programmes of all sums; and in one, or it is not tried
_FEWEST_SUMS, _MOST_SECONDS, _ROUNDING = 2, 120.0, 1e-11


class _Relaxation:
    def __init__(self, case: Case, settings: Settings) -> None:
        network, rules = network_in_service(case), commitment_rules(case)
        loads, self._base = settings["demand_scale"] * loads_of(case), network.base_mva
        low, high = output_limits(with_lines(case, network))
        outputs = np.array([low.min(0).clip(max=0), high.max(0).clip(0)]) / self._base
        flows = relaxed_flow(_with_idle_sources(network, ~np.asarray(rules.must_run)), loads / self._base, outputs)
        self._programme, self._least_of_lines = flows.programme, _least_cost_of_lines(case, network)
        self._reactive_cost, self._hours = flows.reactive_cost, case.hours

        pieces = int(np.clip(_PIECES_IN_ALL // low.size, *_PIECES))
        lines, count = polylines_of(case, pieces, False, sampling_of(settings)), np.ones(len(case.units), int)
        no_rows = Balance(loads[:, 0].sum(1), Cuts.on_outputs(np.zeros((0, len(count))), np.zeros(0), 0.0))
        self._units = CommitmentProgramme(rules, lines, no_rows, StateLimits.of(rules), count, BALANCE_TOLERANCE_MW)
        none = np.zeros(0, int)
        self._variables = self._programme.add_statement(self._units.model.tables(), none, none, 1.0)
        outputs_mw = self._programme.picked(flows.power[:, : len(count)], self._base)
        self._programme.zero(self._rows(self._units.fleet.outputs) - outputs_mw, 0)
        self._limit_reactive_power(network, flows)

    def bound(self, weights: np.ndarray) -> float:
        programme = self._programme
        costs = np.zeros((2, programme.limits.shape[1]))
        costs[0, self._variables] = self._tables(weights).costs
        costs[0, self._reactive_cost] = weights[0] * self._base * self._hours
        no_link = sparse.csr_array((0, costs.shape[1])), np.zeros(0)
        _, multipliers, is_out_of_time = programme.multipliers(costs, no_link, _MOST_SECONDS, is_rough=True)
        if is_out_of_time:
            warn_of_time_limit(_MOST_SECONDS)
        prices, constant = programme.proven(multipliers, BALANCE_TOLERANCE_MW / self._base)
        if programme.refutes(prices, constant):
            return np.inf
        terms = np.r_[constant, ((costs[0] - prices) * programme.limits).min(0), weights[0] * self._least_of_lines]
        return float(terms.sum() - _ROUNDING * np.abs(terms).sum())

    def _tables(self, weights: np.ndarray) -> Tables:
        return self._units.model.tables(np.r_[weights, 0])

    def _rows(self, terms: Terms) -> sparse.csr_array:
        """One for each period and unit."""
        parts = [self._programme.picked(self._variables[table], factor * (table != ABSENT)) for table, factor in terms]
        return sum(parts[1:], parts[0])

    def _limit_reactive_power(self, network: NetworkInService, flows: Relaxed) -> None:
        """At each site, to that of the sources that run. A side on which one has no limit gets no row."""
        sources, (periods, units) = network.sources, self._units.fleet.states.on.shape
        is_here = np.arange(flows.reactive.shape[1])[:, None] == flows.site
        states, reactive = (
            self._rows([(self._units.fleet.states.on, 1)]),
            self._programme.picked(flows.reactive, self._base),
        )
        for stated, side in ((sources.q_max, 1), (sources.q_min, -1)):
            limits = np.where(is_here, side * stated + BALANCE_TOLERANCE_MW, 0)
            is_limited = np.tile(np.isfinite(limits).all(1), periods)
            limits = np.nan_to_num(limits, posinf=0)
            of_units = sparse.block_diag([sparse.csr_array(limits[:, :units])] * periods, "csr") @ states
            always = np.tile(limits[:, units:].sum(1), periods)
            self._programme.at_least_zero((of_units - side * reactive)[is_limited], always[is_limited])


def _with_idle_sources(network: NetworkInService, may_stop: np.ndarray) -> NetworkInService:
    """With reactive limits that reach to 0."""
    sources = network.sources
    may_stop = np.pad(may_stop, (0, len(sources.bus) - len(may_stop)))
    q_min = np.where(may_stop, sources.q_min.clip(max=0), sources.q_min)
    q_max = np.where(may_stop, sources.q_max.clip(0), sources.q_max)
    terms = network.reactive_terms and with_idle_sources(network.reactive_terms, may_stop)
    return network._replace(sources=sources._replace(q_min=q_min, q_max=q_max), reactive_terms=terms)


def _least_cost_of_lines(case: Case, network: NetworkInService) -> float:
    if not network.lines.units:
        return 0.0
    cells = cells_of(case.model_copy(update={"units": network.lines.units}), (), 64)
    return case.periods * float(np.minimum(cells.left, cells.right)[0, 0].min(-1).sum())


def lower_bounds(case: Case, settings: Settings, weights: np.ndarray | None = None) -> Lines:
    """A larger case has fewer sums."""
    loads = settings["demand_scale"] * loads_of(case)[:, 0]
    if weights is None:
        weights = weights_of(case, loads.sum(1))
        count = min(max(_ALL_SUMS // loads.size, _FEWEST_SUMS), len(weights))
        weights = weights[np.linspace(0, len(weights) - 1, count).round().astype(int)]
    if loads.size > _LARGEST:
        return Lines(weights, np.full(len(weights), -np.inf))
    relaxation = _Relaxation(case, settings)
    return Lines(weights, np.array([relaxation.bound(one) for one in weights]))


def branched_bound(case: Case, settings: Settings, weights: np.ndarray, deadline: Deadline) -> float:
    """Nothing: the gap is mostly the cones', which no branching on states would close."""
    return -np.inf
