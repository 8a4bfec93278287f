"""A dispatch case for pymoo, as its users would write it: NumPy objectives and a PDAD repair over the population."""

import time
from typing import Any, NamedTuple

import numpy as np
from pymoo.algorithms.moo.moead import MOEAD
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.decomposition.tchebicheff import Tchebicheff
from pymoo.optimize import minimize

import jaxdispatch

POPULATION = 100


class Dispatch(Problem):
    def __init__(self, name: str) -> None:
        case = jaxdispatch.load_case(name)
        self.low, self.high, self.up, self.down = map(case.column, ("p_min", "p_max", "ramp_up", "ramp_down"))
        self.cost = [case.column(f"cost.{term}") for term in "abcde"]
        self.emission = [case.column(f"emission.{term}") for term in ("alpha", "beta", "gamma", "eta", "delta")]
        self.demand, self.loss = case.demand_mw, np.array(case.loss.B)
        low, high = np.tile(self.low, case.periods), np.tile(self.high, case.periods)
        super().__init__(n_var=len(low), n_obj=2, xl=low, xu=high)

    def _evaluate(self, x: np.ndarray, out: dict, *args: Any, **kwargs: Any) -> None:
        p, (a, b, c, d, e) = x.reshape(len(x), len(self.demand), -1), self.cost
        alpha, beta, gamma, eta, delta = self.emission
        cost = a + p * (b + c * p) + np.abs(d * np.sin(e * (self.low - p)))
        emission = alpha + p * (beta + gamma * p) + eta * np.exp(delta * p)
        failed = (np.abs(self.deficit(p, np.array(self.demand))) > 1e-5).any(1)
        out["F"] = np.c_[cost.sum((1, 2)), emission.sum((1, 2))] * (1 + failed[:, None])

    def deficit(self, power: np.ndarray, demand: Any) -> np.ndarray:
        return demand + (power @ self.loss * power).sum(-1) - power.sum(-1)


class Pdad(Repair):
    def _do(self, problem: Dispatch, x: np.ndarray, **kwargs: Any) -> np.ndarray:
        power = x.reshape(len(x), len(problem.demand), -1).copy()
        low, high, share = problem.low, problem.high, (problem.high - problem.low) / (problem.high - problem.low).sum()
        for t, demand in enumerate(problem.demand):
            p = np.minimum(np.maximum(power[:, t], low), high)
            for _ in range(100):
                deficit = problem.deficit(p, demand)
                if np.abs(deficit).max() < 1e-5:
                    break
                p = np.minimum(np.maximum(p + deficit[:, None] * share, low), high)
            power[:, t] = p
            low, high = np.maximum(problem.low, p - problem.down), np.minimum(problem.high, p + problem.up)
        return power.reshape(x.shape)


class Run(NamedTuple):
    seconds: float
    evaluations: int
    trace: list[tuple[float, np.ndarray]]  # seconds and objectives, every 50 generations and at the end


def run(name: str, algorithm: str, evaluations: int, seed: int) -> Run:
    line = np.linspace(0, 1, POPULATION)
    if algorithm == "nsga2":
        search = NSGA2(POPULATION, repair=Pdad())
    else:
        search = MOEAD(np.c_[line, 1 - line], n_neighbors=10, decomposition=Tchebicheff(), repair=Pdad())
    problem, trace, began = Dispatch(name), [], time.perf_counter()

    def record(state: Any) -> None:
        if state.n_gen % 50 == 0:
            trace.append((time.perf_counter() - began, state.pop.get("F")))

    result = minimize(problem, search, ("n_eval", evaluations), seed=seed, callback=record)
    seconds = time.perf_counter() - began
    return Run(seconds, result.algorithm.evaluator.n_eval, [*trace, (seconds, result.F)])
