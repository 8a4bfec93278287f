"""The default solver: the time of one cold run with its bounds, and quality against time beside its rivals."""

from argparse import Namespace

import numpy as np
from common import figure, hypervolume_ratio, non_dominated, table

from benchmarks import highs_peer, pymoo_peer
from benchmarks.measure import Measured, in_processes, ours


def _trace(run: Measured) -> np.ndarray:
    """Seconds since the call, compilation and the host's starts included, and the lowest cost by then."""
    in_steps = run.history["evaluations"] - run.history["evaluations"][0]
    shares, seconds = run.progress[run.progress[:, 0] > 0].T
    reported = np.searchsorted(shares, in_steps / max(in_steps[-1], 1) - 1e-9)
    return np.c_[seconds[reported], run.history["lowest"][0, :, 0]]


def speed(options: Namespace) -> None:
    """One run each, with the whole machine to itself."""
    budget, rows, traces, bounds = 20_000 if options.quick else None, [], {}, {}
    peer = in_processes(pymoo_peer.run, [("deed10", "nsga2", 2_000 if options.quick else 100_000, 0)])[0]

    def add(
        case: str, solver: str, seconds: float, trace: np.ndarray, front: np.ndarray | None = None, **more: object
    ) -> None:
        traces.setdefault(case, {})[solver] = trace
        volume = None if front is None else hypervolume_ratio(front, options.reference(case))
        rows.append({"case": case, "solver": solver, "seconds in all": seconds, "over pymoo's": seconds / peer.seconds})
        rows[-1] |= {"cost": trace[-1, 1] if len(trace) else None, "hypervolume ratio": volume, **more}

    def add_ours(case: str, solver: str, run: Measured) -> None:
        more = {
            "compile s": run.summary["compile_seconds"],
            "search s": run.summary["search_seconds"],
            "peak MB": round(run.peak_mb),
        }
        add(case, solver, run.wall_seconds, _trace(run), run.fronts[0], **more)

    pymoo_trace = np.array([(at, objectives[:, 0].min()) for at, objectives in peer.trace])
    add("deed10", "pymoo nsga2", peer.seconds, pymoo_trace, non_dominated(peer.trace[-1][1]))
    for case, rival in (("deed10", "moead-dram"), ("uc100", "enh-moead"), ("deed40", None)):
        run = ours(case, "memetic", evaluations=budget, bounds=True, device=options.device)
        add_ours(case, "memetic", run)
        bounds[case] = run.summary["bounds"]["cost"]
        if rival:  # at equal time: a short run gives the rate, and the budget fills what compilation leaves
            trial = ours(case, rival, evaluations=20_000, device=options.device)
            left = run.wall_seconds - (trial.wall_seconds - trial.summary["search_seconds"])
            add_ours(
                case,
                rival,
                ours(case, rival, evaluations=max(int(1e6 * left / trial.microseconds), 1000), device=options.device),
            )
        if case == "deed10":
            add_ours(
                case,
                "memetic, float32",
                ours(case, "memetic", evaluations=budget, bounds=True, precision="float32", device=options.device),
            )
        if case == "uc100":
            add(
                case,
                "HiGHS, cost only",
                run.wall_seconds,
                np.array(in_processes(highs_peer.run, [(case, run.wall_seconds)])[0]).reshape(-1, 2),
            )
    table(options.out / "default_solver.csv", rows)

    def against_time(axes, case):
        for solver, trace in traces[case].items():
            axes.step(
                trace[:, 0], 100 * (trace[:, 1] / bounds[case] - 1), ".-", where="post", markersize=3, label=solver
            )
        axes.set(
            title=case,
            yscale="log",
            xlim=0,
            xlabel="seconds, compilation included",
            ylabel="best cost above the lower bound (%)",
        )

    figure(options.out / "quality_against_time.png", ["deed10", "uc100"], against_time)
