"""PYPOWER, as the independent power flow."""

import numpy as np
from pypower.api import ppoption, runpf


def solved(ppc):
    result, converged = runpf(ppc, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    assert converged
    return result


def matpower_text(ppc):
    text = f"function mpc = sample\nmpc.version = '2';\nmpc.baseMVA = {ppc['baseMVA']};\n"
    for name in ("bus", "gen", "branch", "gencost"):
        rows = "".join("\t" + "\t".join(map(repr, row)) + ";\n" for row in np.array(ppc[name], float).tolist())
        text += f"mpc.{name} = [\n{rows}];\n"
    return text


def resolve(case, power_mw, voltage_pu):
    """A point of a case whose units stand in the order of its generator table."""
    network = case["network"]
    gen = np.pad(network["gen"], ((0, 0), (0, 11)))
    gen[:, 1], gen[:, 5] = power_mw, voltage_pu
    tables = {"bus": np.array(network["bus"]), "gen": gen, "branch": np.array(network["branch"])}
    return solved({"version": "2", "baseMVA": network["base_mva"], **tables})


def network_feasible(case, power_mw, voltage_pu):
    flow = resolve(case, power_mw, voltage_pu)
    bus, branch = flow["bus"], flow["branch"]
    mva = np.maximum(np.hypot(branch[:, 13], branch[:, 14]), np.hypot(branch[:, 15], branch[:, 16]))
    return (
        np.allclose(flow["gen"][:, 1], power_mw, atol=1e-5, rtol=0)
        and ((bus[:, 12] - 1e-12 <= bus[:, 7]) & (bus[:, 7] <= bus[:, 11] + 1e-12)).all()
        and ((mva <= branch[:, 5]) | (branch[:, 5] == 0)).all()
        and all(
            unit["p_min"] <= p <= unit["p_max"]
            and unit["q_min"] <= q <= unit["q_max"]
            and not any(low < p < high for low, high in unit.get("prohibited_zones", ()))
            for unit, (p, q) in zip(case["units"], flow["gen"][:, 1:3], strict=True)
        )
    )
