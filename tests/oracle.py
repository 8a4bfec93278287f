"""PYPOWER, as the independent power flow and optimal power flow."""

import numpy as np
from pypower.api import makeYbus, ppoption, runopf, runpf


def solved(ppc):
    result, converged = runpf(ppc, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    assert converged
    return result


def matpower_text(ppc):
    text = f"function mpc = sample\nmpc.version = '2';\nmpc.baseMVA = {ppc['baseMVA']};\n"
    for name in filter(ppc.__contains__, ("bus", "gen", "branch", "gencost", "dcline", "dclinecost")):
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


def optimum(ppc):
    options = ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_COSTTOL=1e-9, PDIPM_COMPTOL=1e-9)
    result = runopf({name: np.copy(part) if name != "version" else part for name, part in ppc.items()}, options)
    assert result["success"]
    return result


def lowest_cost(ppc):
    return optimum(ppc)["f"]


def assert_row_holds(ppc, solution, tolerance=0):
    """From a solution's stored voltages and powers alone. Buses must be numbered from 1, and all be in service."""
    network, bus, branch, gen = solution.network, ppc["bus"].copy(), ppc["branch"].copy(), ppc["gen"]
    bus[:, 0], branch[:, :2] = bus[:, 0] - 1, branch[:, :2] - 1
    whole, *ends = makeYbus(ppc["baseMVA"], bus, branch)
    voltage = network["bus_voltage_pu"] * np.exp(1j * network["bus_angle_rad"])
    missing = ppc["baseMVA"] * voltage * np.conj(whole @ voltage) + bus[:, 2] + 1j * bus[:, 3]
    np.subtract.at(missing, gen[:, 0].astype(int) - 1, solution.power_mw[0] + 1j * network["q_mvar"])
    limited = [
        (bus[:, 12], network["bus_voltage_pu"], bus[:, 11]),
        (gen[:, 9], solution.power_mw[0], gen[:, 8]),
        (gen[:, 4], network["q_mvar"], gen[:, 3]),
    ]
    if "dcline" in ppc:
        lines = ppc["dcline"][ppc["dcline"][:, 2] > 0]
        taken, given = network["dc_line_mw"].T
        np.subtract.at(missing, lines[:, :2].astype(int) - 1, np.c_[-taken, given] + 1j * network["dc_line_q_mvar"])
        np.testing.assert_allclose(taken - given, lines[:, 15] + lines[:, 16] * taken, atol=1e-9)
        limited.append((lines[:, [11, 13]], network["dc_line_q_mvar"], lines[:, [12, 14]]))
    near = branch[:, :2].astype(int).T
    for side, matrix in zip(near, ends, strict=True):
        limited.append((0, ppc["baseMVA"] * np.abs(voltage[side] * np.conj(matrix @ voltage)), branch[:, 5]))
    limited.append((branch[:, 11], np.degrees(np.subtract(*network["bus_angle_rad"][near])), branch[:, 12]))
    np.testing.assert_allclose(missing, 0, atol=1e-6)
    np.testing.assert_allclose(np.degrees(network["bus_angle_rad"][bus[:, 1] == 3]), bus[bus[:, 1] == 3, 8], atol=1e-9)
    for low, value, high in limited:
        np.testing.assert_allclose(np.clip(value, low, high), value, rtol=0, atol=tolerance)
