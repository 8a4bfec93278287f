"""From the fields that a case uses to its problem, and to the local search that suits it."""

from jaxdispatch.models.commitment import commitment_rules, is_classic
from jaxdispatch.problems.commitment import commitment_problem
from jaxdispatch.problems.defaults import Settings
from jaxdispatch.problems.dispatch import dispatch_problem
from jaxdispatch.problems.fleet_problem import FleetProblem
from jaxdispatch.problems.network import network_problem
from jaxdispatch.problems.priced_commitment import priced_commitment
from jaxdispatch.schema.case import Case
from jaxdispatch.schema.fields import commits
from jaxdispatch.solvers.defaults import has_warm_starts, is_nearly_linear, needs_output_genes
from jaxdispatch.solvers.moves.dispatch import DispatchSearch
from jaxdispatch.solvers.moves.network import NetworkSearch
from jaxdispatch.solvers.moves.state_counters import counters_of


def problem_of(case: Case, settings: Settings) -> FleetProblem:
    """With float64 NumPy leaves."""
    if case.network and commits(case):
        from jaxdispatch.solvers.committed_network.problem import committed_network_problem
        from jaxdispatch.solvers.committed_network.search import CommittedNetworkSearch

        return committed_network_problem(case, settings, CommittedNetworkSearch())
    if case.network:
        return network_problem(case, settings, NetworkSearch())
    if not commits(case):
        return dispatch_problem(case, settings, DispatchSearch(is_nearly_linear(case)))
    # Only a commitment needs HiGHS, which is slow to import.
    from jaxdispatch.solvers.moves.commitment import ClassicSearch, CommitmentSearch

    if (encoding := settings.get("encoding", "direct")) != "direct":
        steered = [encoding == "steered" or needs_output_genes(unit) for unit in case.units]
        return priced_commitment(case, settings, CommitmentSearch(), steered)
    if not is_classic(case):
        return commitment_problem(case, settings, CommitmentSearch())
    counters = counters_of(commitment_rules(case), case.periods)
    return commitment_problem(case, settings, ClassicSearch(has_warm_starts(case), counters=counters))
