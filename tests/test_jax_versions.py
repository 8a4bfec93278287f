"""What CI runs on every minor version of JAX that the package allows: each kind of case, on two devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

from jaxdispatch import check, solve, sweep
from jaxdispatch.platforms import Target, run_compiled
from jaxdispatch.sharding import on_each_device
from tests import committed_networks, plain

FEW = {"population": 4, "archive": 8}
CASES = {
    "dispatch": (plain.random_dispatch(1), {"evaluations": 3000, "settings": FEW}),
    "network": ("ieee30", {"evaluations": 300, "settings": FEW}),
    "commitment": (plain.random_commitment(1), {"evaluations": 3000, "settings": FEW}),
    "commitment on a network": (committed_networks.five_buses(0), {}),
}


@pytest.mark.parametrize("kind", CASES)
@pytest.mark.slow
def test_a_batch_of_runs_and_a_sweep(kind):
    case, options = CASES[kind]
    result = solve(case, runs=2, **options)
    best = result.best_cost()
    found = check(case, best)
    assert (found.feasible, found.cost) == (True, pytest.approx(best.cost, rel=1e-6))
    assert result.summary["bounds"]["cost"] <= best.cost * (1 + 1e-9)
    lower, same = sweep(case, grid={"demand_scale": [0.95, 1]}, **options).table["min_cost"]
    assert lower < same == pytest.approx(best.cost, rel=0.02)


@pytest.mark.slow
def test_one_run_that_two_devices_share():
    case, options = CASES["network"]
    result = solve(case, bounds=False, **options)
    assert (result.summary["device"], result.best_cost().cost) == ("2 x cpu", pytest.approx(893.02, rel=1e-3))


def test_empty_and_unused_operands_do_not_end_the_process():
    """JAX 0.11 ends in a segmentation fault if they reach its partitioner."""

    def function(own, empty, unused):
        constant = jnp.where(np.zeros(0, bool), own[:0], 0).sum()
        return own + constant + jnp.take(own, empty.ravel().astype(int)).sum() + len(empty)

    split = PartitionSpec("shards")
    program = on_each_device(function, Mesh(np.array(jax.devices()), ("shards",)), (split, split, split), split)
    assert jax.jit(program, keep_unused=True)(np.arange(2.0), np.zeros((6, 0)), np.ones(2)).tolist() == [3, 4]


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    options = Target("cpu").compiler_options | {"xla_cpu_of_another_version": True, "xla_renamed": 2}
    monkeypatch.setattr(Target, "compiler_options", options)
    assert run_compiled(lambda x: x + 1, 1.0) == 2
