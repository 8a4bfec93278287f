"""A nonlinear programme for Ipopt, built from whole tables of variables and rows at a time."""

import threading

import casadi
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxdispatch.array_types import Numbers
from jaxdispatch.solvers.nonlinear.multipliers import Side, lowest_multipliers

Options = dict[str, float | str]  # Ipopt's own
_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
# Without the last, a stray ipopt.opt in the working folder would change the answer.
_ALWAYS: Options = {"print_level": 0, "sb": "yes", "option_file_name": ""}
_DERIVATIVES = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}


class Block:
    """A table of variables or of rows. Its limits may change between solves, each of which leaves its answer here."""

    def __init__(self, flat: casadi.MX, low: ArrayLike, high: ArrayLike, shape: tuple[int, ...]) -> None:
        self.flat, self.shape = flat, shape  # row by row
        self.low, self.high = (np.array(np.broadcast_to(limit, shape), float) for limit in (low, high))
        self.value, self.multiplier = np.zeros(shape), np.zeros(shape)  # a variable's value is where a solve starts

    def __getitem__(self, index: object) -> casadi.MX:
        """The entries that NumPy would pick, as a column."""
        return pick(self.flat, np.arange(self.low.size).reshape(self.shape)[index])  # type: ignore[call-overload]

    def keep_clear(self, margin: Numbers | float) -> None:
        margin = np.minimum(margin, (self.high - self.low) / 3)
        self.low, self.high = self.low + margin, self.high - margin

    def centre(self) -> None:
        self.value = np.clip([self.low, self.high], -1e3, 1e3).mean(0)

    def scatter(self, random: np.random.Generator) -> None:
        """Start anywhere within the limits that is no further than 1 from the middle."""
        self.centre()
        self.value += np.minimum((self.high - self.low) / 2, 1) * random.uniform(-0.9, 0.9, self.shape)

    @property
    def excess(self) -> float:
        return np.abs(np.clip(self.value, self.low, self.high) - self.value).max(initial=0)


def pick(column: casadi.MX, index: Numbers) -> casadi.MX:
    return column[np.ravel(index).tolist(), 0] if np.size(index) else casadi.MX(0, 1)


def flat(table: ArrayLike, shape: tuple[int, ...]) -> casadi.DM:
    """Figures as a column, to go with the entries of a table of this shape."""
    return casadi.DM(np.broadcast_to(np.asarray(table, float), shape).ravel().tolist()).reshape((-1, 1))


def sums(values: casadi.MX, places: Numbers, count: int, periods: int) -> casadi.MX:
    """[periods, count], to which `values` [periods, places] add at their places."""
    rows = (count * np.arange(periods)[:, None] + places).ravel().tolist()
    ones = casadi.DM(casadi.Sparsity.triplet(periods * count, len(rows), rows, list(range(len(rows)))), 1)
    return ones @ values


def _joined(blocks: list[Block], name: str) -> np.ndarray:
    return np.concatenate([getattr(block, name).ravel() for block in blocks])


class Programme:
    """It minimises a weighted sum of its `objectives`. Nothing can be added once it has been solved."""

    def __init__(self) -> None:
        self.objectives: list[casadi.MX] = []
        self._variables: list[Block] = []
        self._rows: list[Block] = []
        self._solvers: dict[str, casadi.Function] = {}

    def variables(self, low: ArrayLike, high: ArrayLike, shape: tuple[int, ...]) -> Block:
        self._variables.append(Block(casadi.MX.sym("x", int(np.prod(shape))), low, high, shape))
        return self._variables[-1]

    def require(self, value: casadi.MX, low: ArrayLike, high: ArrayLike, shape: tuple[int, ...] = ()) -> Block:
        self._rows.append(Block(value, low, high, shape or (value.numel(),)))
        return self._rows[-1]

    def require_nearly(self, value: casadi.MX, low: ArrayLike, high: ArrayLike, shape: tuple[int, ...]) -> Block:
        """The rows may miss their limits, by amounts that are added to the first objective."""
        above, below = (self.variables(0, np.inf, shape) for _ in range(2))
        self.objectives[0] += casadi.sum1(above.flat + below.flat)
        return self.require(value - above.flat + below.flat, low, high, shape)

    def centre(self) -> None:
        for block in self._variables:
            block.centre()

    @property
    def excess(self) -> float:
        """The most by which the last answer misses a row."""
        return float(np.max([block.excess for block in self._rows]))

    def solve(self, weights: ArrayLike, options: Options) -> bool:
        """From the blocks' values and multipliers. Returns whether Ipopt converged."""
        solver, variables, rows = self._solver(options), self._variables, self._rows
        found = solver(
            p=np.asarray(weights, float),
            **{key: _joined(variables, name) for key, name in (("x0", "value"), ("lam_x0", "multiplier"))},
            **{key: _joined(variables, name) for key, name in (("lbx", "low"), ("ubx", "high"))},
            **{key: _joined(rows, name) for key, name in (("lbg", "low"), ("ubg", "high"), ("lam_g0", "multiplier"))},
        )
        is_stopped = solver.stats()["return_status"] in ("User_Requested_Stop", "NonIpopt_Exception_Thrown")
        if is_stopped and threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt  # which CasADi has caught, and which no other thread gets
        for blocks, key in ((variables, "x"), (rows, "g")):
            ends = np.cumsum([block.low.size for block in blocks])
            values, multipliers = (np.split(found[name].full().ravel(), ends) for name in (key, f"lam_{key}"))
            for block, value, multiplier in zip(blocks, values, multipliers, strict=False):
                block.value, block.multiplier = value.reshape(block.shape), multiplier.reshape(block.shape)
        return solver.stats()["success"]

    def lowest_multipliers(self, rows: Block, count: int) -> np.ndarray:
        """Of the block's first rows at the last optimum, where several are valid. See `multipliers.py`."""
        variables, every_row = (
            Side(*(_joined(blocks, name) for name in Side._fields)) for blocks in (self._variables, self._rows)
        )
        of_rows = next(iter(self._solvers.values())).get_function("nlp_jac_g")
        jacobian = sparse.csr_array(of_rows(variables.value, np.zeros(len(self.objectives)))[1].sparse())
        first = sum(block.low.size for block in self._rows[: self._rows.index(rows)])
        return lowest_multipliers(jacobian, variables, every_row, first + np.arange(count))

    def _solver(self, options: Options) -> casadi.Function:
        """One for each set of options. They share their derivatives, which are slow to build."""
        if (key := repr(options)) not in self._solvers:
            weights = casadi.MX.sym("weights", len(self.objectives))
            model = {
                "x": casadi.vertcat(*(block.flat for block in self._variables)),
                "p": weights,
                "f": casadi.dot(weights, casadi.vertcat(*self.objectives)),
                "g": casadi.vertcat(*(block.flat for block in self._rows)),
            }
            settings: dict = _QUIET | {"ipopt": {**_ALWAYS, **options}}
            for built in self._solvers.values():
                settings |= {option: built.get_function(name) for option, name in _DERIVATIVES.items()}
                break
            self._solvers[key] = casadi.nlpsol("programme", "ipopt", model, settings)
        return self._solvers[key]
