"""Speed beside quality, against peers, on this machine. Prints Markdown tables and writes them as CSV."""

import argparse
import functools
import importlib
import os
import platform
import sys
from pathlib import Path

import numpy as np
from benchmarks.measure import CORES, ours

SECTIONS = {
    "device": "device.speed",
    "dispatch": "dispatch.speed",
    "step": "dispatch.beside",
    "scaling": "dispatch.scaling",
    "network": "network.speed",
    "power-flow": "network.power_flow",
    "optimal-flow": "optimal_flow.kernel",
    "network-days": "network_days.days",
    "committed-network": "network_days.committed",
    "optimal-sweeps": "optimal_flow.sweeps",
    "commitment": "commitment.speed",
    "populations": "commitment.populations",
    "large-populations": "large_populations.speed",
    "rivals": "rivals.quality",
    "rivals-speed": "rivals.speed",
    "default": "default.speed",
    "programmes": "programmes.beside_the_milp",
    "fleets": "real_fleets.quality",
    "proofs": "proofs.gaps",
    "first-answer": "first_answer.speed",
    "sweeps": "sweeps.memory",
    "commitment-sweeps": "sweeps.commitments",
    "commitment-front": "sweeps.front",
    "stragglers": "stragglers.rounds",
    "census": "census.census",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/benchmark"))
    parser.add_argument("--only", nargs="+", choices=SECTIONS, help="sections to run")
    parser.add_argument("--quick", action="store_true", help="tiny budgets: shows that it runs, and measures little")
    parser.add_argument("--device", choices=("cpu", "gpu"), help="first checks its answers, and times it")
    parser.add_argument("--fronts", type=Path, help="reference fronts as JSON; without it, the default solver's")
    parser.add_argument("--scalar-loop", type=Path, help="a script that runs MOEA/D-DRAM as a compiled scalar loop")
    parser.add_argument("--beside", type=Path, help="another checkout, which is timed in turn with ours")
    parser.add_argument("--ipopt-peer", type=Path, help="a script that solves optimal power flows by Ipopt")
    parser.add_argument("--networks", type=Path, nargs="+", default=[], help="MATPOWER files for the flows' sections")
    parser.add_argument("--pglib-uc", type=Path, help="a folder of PGLib-UC days, for the populations")
    parser.add_argument("--evox-peer", type=Path, help="a script that times EvoX on ZDT1")
    parser.add_argument("--evox-python", default=sys.executable, help="the Python that runs it, which has PyTorch")
    parser.add_argument("--rows", nargs="+", metavar="ROW", help="of the section device; a wrong name lists them all")
    parser.add_argument("--seconds", type=float, default=570, help="the most for the section device")
    parser.add_argument("--row-seconds", type=float, default=180, help="the most for one of its rows")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    # This process only scores fronts. It must not hold the memory of a GPU that the measured ones need.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    from common import non_dominated, read_fronts

    given = read_fronts(options.fronts)

    @functools.cache
    def reference(case: str) -> np.ndarray:
        if case in given:
            return given[case]
        return non_dominated(np.concatenate(ours(case, "memetic", runs=2, device=options.device).fronts))

    options.reference = reference
    print(platform.platform(), f"{CORES} cores", f"Python {platform.python_version()}", sep=", ")
    # A device that was asked for is checked before anything is timed on it.
    chosen = {*(options.only or set(SECTIONS) - {"device"}), *(["device"] if options.device else [])}
    for name in filter(chosen.__contains__, SECTIONS):
        module, function = SECTIONS[name].split(".")
        getattr(importlib.import_module(f"benchmarks.{module}"), function)(options)


if __name__ == "__main__":
    main()
