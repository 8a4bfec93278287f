"""The power flow of one operating point, in complex numbers and sparse matrices on the host.

It shares no equation with the device, so that `check` is a second opinion.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxdispatch.schema.network import NetworkInService
from jaxdispatch.schema.tables import Branch, Bus

_ROUNDS, _HALVINGS, _LOWEST_VOLTAGE = 30, 6, 0.1
_EXACT, _CONVERGED = 1e-12, 1e-8  # norms of the mismatch, unless rounding is coarser


class HostFlow:
    """Voltages and powers are complex, per unit, and for the buses in service."""

    def __init__(self, network: NetworkInService) -> None:
        self._network, branch, buses = network, network.branch, np.arange(len(network.bus))
        self._at_from, self._at_to = (sparse.eye_array(len(buses), format="csr")[end] for end in network.branch_ends.T)
        ratio = np.where(branch[:, Branch.ratio] == 0, 1, branch[:, Branch.ratio])
        tap = ratio * np.exp(1j * np.radians(branch[:, Branch.angle]))
        series = sparse.diags_array(1 / (branch[:, Branch.r] + 1j * branch[:, Branch.x]))
        charging = sparse.diags_array(network.charging)
        # Each maps the buses' voltages to one quantity of every branch.
        behind_tap = sparse.diags_array(1 / tap) @ self._at_from
        through = series @ (behind_tap - self._at_to)
        self._into_from = sparse.diags_array(1 / tap.conj()) @ (through + charging @ behind_tap)
        self._into_to = charging @ self._at_to - through
        shunts = sparse.diags_array((network.bus[:, Bus.Gs] + 1j * network.bus[:, Bus.Bs]) / network.base_mva)
        self._admittance = sparse.csr_array(self._at_from.T @ self._into_from + self._at_to.T @ self._into_to + shunts)
        self._unknown = ~np.r_[
            np.isin(buses, network.sources.bus[network.slack_units]), np.isin(buses, network.regulated)
        ]

    def source_powers(self, power_mw: np.ndarray) -> np.ndarray:
        """MW + j MVAr of each source, for the units' outputs and what the DC lines take. A regulator gives no MVAr."""
        sources, lines = self._network.sources, self._network.lines
        units, taken = np.split(power_mw, [len(power_mw) - len(lines.units)])
        active = np.r_[units, -taken, lines.gain * taken - lines.loss_mw]
        reactive = np.where(np.isnan(sources.q_per_mw), sources.reactive, sources.q_per_mw * active)
        return active + 1j * np.where(sources.regulates, 0, reactive)

    def scheduled(self, power_mw: np.ndarray, load: np.ndarray | None = None) -> np.ndarray:
        """What is to enter the network at each bus, for loads [2: MW and MVAr, buses] or else the file's."""
        network = self._network
        entering = np.array([-1, -1j]) @ (network.bus[:, [Bus.Pd, Bus.Qd]].T if load is None else load)
        np.add.at(entering, network.sources.bus, self.source_powers(power_mw))
        return entering / network.base_mva

    def injections(self, voltage: np.ndarray) -> np.ndarray:
        return voltage * np.conj(self._admittance @ voltage)

    def branch_loading(self, voltage: np.ndarray) -> np.ndarray:
        """The larger apparent power at each branch's two ends; or the larger current, if that is what is rated."""
        currents = np.abs([self._into_from @ voltage, self._into_to @ voltage])
        return (currents * np.where(self._network.rates_current, 1, np.abs(voltage)[self._network.branch_ends.T])).max(
            0
        )

    def solved(self, scheduled: np.ndarray, voltage: np.ndarray) -> np.ndarray | None:
        """By Newton's method from `voltage`, as exactly as rounding allows. A step is halved until it helps."""
        rounding = 2 * np.finfo(float).eps * np.linalg.norm(self._admittance.data)
        error = self._mismatch(scheduled, voltage)
        for _ in range(_ROUNDS):
            if not np.linalg.norm(error) > max(_EXACT, rounding):
                break
            step = np.zeros(len(self._unknown))
            try:
                step[self._unknown] = splu(self._jacobian(voltage)).solve(error)
            except RuntimeError:  # it is singular
                break
            for length in 0.5 ** np.arange(_HALVINGS):
                turn, drop = np.split(length * step, 2)
                moved = voltage * (1 - drop / np.abs(voltage)) * np.exp(-1j * turn)
                left = self._mismatch(scheduled, moved)
                if (np.abs(voltage) - drop).min() > _LOWEST_VOLTAGE and np.linalg.norm(left) < np.linalg.norm(error):
                    voltage, error = moved, left
                    break
            else:
                break
        return voltage if np.linalg.norm(error) <= max(_CONVERGED, rounding) else None

    def _mismatch(self, scheduled: np.ndarray, voltage: np.ndarray) -> np.ndarray:
        excess = self.injections(voltage) - scheduled
        return np.r_[excess.real, excess.imag][self._unknown]

    def _jacobian(self, voltage: np.ndarray) -> sparse.csc_array:
        """Of the mismatch, by the unknown angles and magnitudes."""
        at_buses, currents = sparse.diags_array(voltage), sparse.diags_array(np.conj(self._admittance @ voltage))
        moves = [sparse.diags_array(1j * voltage), sparse.diags_array(voltage / np.abs(voltage))]
        slopes = sparse.hstack([currents @ move + at_buses @ (self._admittance @ move).conj() for move in moves])
        whole, unknown = sparse.csr_array(sparse.vstack([slopes.real, slopes.imag])), np.flatnonzero(self._unknown)
        return sparse.csc_array(whole[unknown][:, unknown])
