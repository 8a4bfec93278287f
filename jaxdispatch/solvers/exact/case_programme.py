"""A whole case without losses or a network as one programme, and the way between its variables and a schedule."""

from functools import cached_property

import numpy as np

from jaxdispatch.models.commitment import commitment_rules
from jaxdispatch.models.ramps import freed_from_ramps
from jaxdispatch.schema.case import Case
from jaxdispatch.solvers.milp.balance import needs_turns
from jaxdispatch.solvers.milp.identical_units import identical_units, states_of_groups
from jaxdispatch.statement.balance import add_power_balance, add_reserve, add_slacks
from jaxdispatch.statement.commitment import StateLimits
from jaxdispatch.statement.curves import exact_curves
from jaxdispatch.statement.fleet import add_fleet
from jaxdispatch.statement.programme import ONE, Programme, of_units, value_of
from jaxdispatch.statement.storage import add_direction


class CaseProgramme:
    """Units that are the same are one unit with a count. If it `is_elastic`, a last objective is the MW unmet.

    Storage units may charge and discharge at once until `hold_directions` is called, since that seldom pays.
    """

    def __init__(self, case: Case, demand: np.ndarray, is_elastic: bool = False) -> None:
        self.groups = identical_units(case)
        firsts, count = np.array([(group[0], len(group)) for group in self.groups]).T
        self._rules = commitment_rules(case).of_units(firsts)
        self._curves = exact_curves(case).of_units(firsts)
        self.model = Programme(len(self._curves.values) + is_elastic)
        limits = StateLimits.of(self._rules, count)
        self._fleet = add_fleet(self.model, self._rules, self._curves, limits, count, freed_from_ramps(case)[:, firsts])
        slacks = add_slacks(self.model, len(demand), np.inf if is_elastic else 0)
        add_power_balance(self.model, self._fleet, demand, slacks)
        add_reserve(self.model, [*self._fleet.reserve, (slacks[2], 1)], self._rules.reserve(demand))
        self.squares = self._fleet.squares
        self.can_waste = self._rules.stores is not None
        self.directions: np.ndarray | None = None

    @cached_property
    def usual_slopes(self) -> np.ndarray:
        """Of each objective, for a MW in a period. It is a median, so that a load-shedding unit does not count."""
        widths = np.diff(self._curves.corners, axis=0)
        slopes = np.abs(np.diff(self._curves.values, axis=1)[:, widths > 0] / widths[widths > 0])
        return np.array([np.median(own[own > 0]) if own.any() else 1.0 for own in slopes])

    @property
    def has_integers(self) -> bool:
        return self.model.integers > 0

    def hold_directions(self) -> None:
        assert self._rules.stores and self._fleet.storage
        self.directions = add_direction(self.model, self._rules.stores, self._fleet.storage, integer=True)

    def wastes_energy(self, x: np.ndarray) -> bool:
        """Whether a storage unit stays within its levels only by charging and discharging at once."""
        return self._rules.stores is not None and needs_turns(self._rules, value_of(self._fleet.outputs, x))

    def idle_sides(self, x: np.ndarray) -> np.ndarray:
        """The variables that are 0 if each storage unit keeps to the direction of its net output."""
        storage = self._fleet.storage
        assert self._rules.stores and storage
        is_discharging = value_of(of_units(self._fleet.outputs, self._rules.stores.units), x) > 0
        return np.where(is_discharging, storage.charge, storage.discharge).ravel()

    def with_true_squares(self, x: np.ndarray) -> np.ndarray:
        square, piece, switch, width = self.squares
        x = x.copy()
        x[square] = (x[piece] / width) ** 2 / np.maximum(x[switch].round(), 1)
        return x

    def states_in(self, on: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variables of the states, and their values for these states of the case's units."""
        variables = self._fleet.states.on
        running = np.transpose([on[:, group].sum(1) for group in self.groups])
        return variables[variables > ONE], running[variables > ONE]

    def schedule(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Outputs and states, [periods, the case's units]."""
        running, starts = (value_of([(table, 1)], x).round().astype(int) for table in self._fleet.states[:2])
        each = value_of(self._fleet.outputs, x) / np.maximum(running, 1)
        each = np.clip(each, self._curves.corners[0], self._curves.corners[-1])
        on = states_of_groups(self._rules, self.groups, running, starts)
        power = np.empty(on.shape)
        for group, own in zip(self.groups, each.T, strict=True):
            power[:, group] = own[:, None]
        return np.where(on, power, 0.0), on
