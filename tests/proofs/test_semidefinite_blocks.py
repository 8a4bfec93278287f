from types import SimpleNamespace

import clarabel
import numpy as np
import pytest

from jaxdispatch import bound, check, load_case
from jaxdispatch.proofs import conic_programme, network_lagrangian
from jaxdispatch.proofs.cliques import Cliques
from jaxdispatch.proofs.conic_solver import Cone
from jaxdispatch.schema.network import network_in_service
from tests import networks, oracle
from tests.api.test_check_days import by_ipopt


def meshed(seed):
    """With taps, a phase shifter, parallel branches in both directions, and ratings that bind."""
    ppc = networks.random_network(seed, 16)
    twins = ppc["branch"][[0, 3]]
    twins[:, :2], twins[:, 3] = twins[:, 1::-1].copy(), 0.3
    ppc["branch"] = np.r_[ppc["branch"], twins]
    ppc["branch"][:, 11:13] = -360, 360
    return ppc


def of_cones(case):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(network_lagrangian, "_USUAL_WORK", 0)
        return bound(case)


def test_the_bound_is_just_below_pypowers_optimum_where_the_cones_are_far():
    cases = [networks.congested(), *map(meshed, range(5))]
    best = np.array([oracle.lowest_cost(ppc) for ppc in cases])
    gaps, cone_gaps = (1 - np.array([prove(ppc).cost for ppc in cases]) / best for prove in (bound, of_cones))
    assert (gaps >= 0).all() and (gaps <= cone_gaps).all()
    assert gaps.max() < 2e-3 and cone_gaps.max() > 0.05


def test_cliques_that_are_cut_short_still_give_a_bound(monkeypatch):
    ppc = meshed(0)
    whole = bound(ppc).cost
    monkeypatch.setattr("jaxdispatch.proofs.cliques._SIZES", (3,))
    assert of_cones(ppc).cost < bound(ppc).cost < whole


@pytest.mark.parametrize("window", [3000, 10])
def test_seconds_bring_blocks_to_a_day_with_dc_lines_in_one_window_or_several(window, monkeypatch):
    case = networks.day(networks.dc_lines())
    best = by_ipopt(case).cost
    monkeypatch.setattr(network_lagrangian, "_WINDOW", window)
    monkeypatch.setattr(network_lagrangian, "_USUAL_WORK", 0)
    monkeypatch.setattr(network_lagrangian, "_CLOSED", np.inf)
    assert 1.01 * bound(case).cost < bound(case, 600).cost <= best


def test_splitting_closes_what_a_zone_hides_from_the_blocks():
    ppc = networks.congested()
    case, output = load_case(ppc).to_dict(), oracle.optimum(ppc)["gen"][3, 1]
    case["units"][3]["prohibited_zones"] = [[output - 60, 560]]
    case["units"][3]["p_max"] = 600
    ppc["gen"][3, 8] = output - 60
    best = oracle.lowest_cost(ppc)
    assert bound(case).cost < 0.995 * best < 0.998 * best < bound(case, 600).cost <= best


def test_every_line_of_a_front_holds_and_none_is_below_the_cones():
    case = networks.day()
    found, lines = check(case, by_ipopt(case)), np.array(bound(case).front)
    gains = lines[:, 2] / np.array(of_cones(case).front)[:, 2] - 1
    assert (lines[:, 2] <= lines[:, :2] @ found[:2]).all()
    assert (gains >= 0).all() and gains[:3].min() > 1e-3


@pytest.mark.parametrize("noise", [1e-6, 1e-3, 1, np.nan, 1e200])
@pytest.mark.slow
def test_spoiled_multipliers_still_give_a_bound(noise, monkeypatch):
    ppc, rng, solved = networks.congested(), np.random.default_rng(0), conic_programme.solved
    best = oracle.lowest_cost(ppc)

    def spoiled(*problem):
        found = solved(*problem)
        errors = noise * rng.normal(size=len(found.multipliers)) * (rng.random(len(found.multipliers)) < 0.3)
        return found._replace(multipliers=found.multipliers * (1 + errors))

    monkeypatch.setattr(conic_programme, "solved", spoiled)
    assert all(bound(ppc).cost <= best for _ in range(4))


@pytest.mark.parametrize("order", [5, 23])
def test_any_multiplier_is_moved_to_where_no_semidefinite_matrix_makes_it_negative(order):
    rng, cone, (row, column) = np.random.default_rng(0), Cone("semidefinite", order), np.tril_indices(order)
    for triangle in cone.into_dual(rng.normal(size=9 * cone.rows)).reshape(9, -1):
        matrix = np.zeros((order, order))
        matrix[row, column] = matrix[column, row] = triangle / np.where(row == column, 1, 2**0.5)
        np.linalg.cholesky(matrix)
        assert np.linalg.eigvalsh(matrix)[0] < 1e-9


@pytest.mark.parametrize("failure", ["panic", "nan"])
def test_where_clarabel_fails_on_the_blocks_the_cones_stand(failure, monkeypatch):
    ppc, solver = networks.congested(), clarabel.DefaultSolver

    def failing(squares, costs, matrix, constant, cones, settings):
        if not any(isinstance(cone, clarabel.PSDTriangleConeT) for cone in cones):
            return solver(squares, costs, matrix, constant, cones, settings)
        if failure == "panic":
            raise type("PanicException", (BaseException,), {})
        status = clarabel.SolverStatus.NumericalError
        found = SimpleNamespace(x=np.nan * costs, z=np.nan * constant, status=status, solve_time=0.0)
        return SimpleNamespace(solve=lambda: found)

    monkeypatch.setattr(clarabel, "DefaultSolver", failing)
    assert bound(ppc).cost == bound(ppc, 600).cost == of_cones(ppc).cost


def test_a_tree_gets_no_blocks_each_island_gets_its_own_and_the_work_is_kept_to():
    network = network_in_service(load_case(networks.random_network(0, 60)))
    whole = Cliques(network).within(np.inf)
    assert Cliques(network).within(whole.work - 1).work < whole.work and Cliques(network).within(100) is None

    def with_branches(ends):
        return Cliques(network._replace(branch_ends=np.array(ends), branch=network.branch[: len(ends)])).within(np.inf)

    assert with_branches([(0, 1), (1, 2), (1, 2), (1, 3), (5, 6)]) is None
    islands = with_branches([(0, 1), (1, 2), (2, 0), (5, 6), (6, 7), (7, 5)])
    assert sorted(sorted(clique.buses) for clique in islands.cliques) == [[0, 1, 2], [5, 6, 7]]
