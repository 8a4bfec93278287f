"""Forecasts that cost nothing, such as wind and sun, as one unit. A real fleet may have more of them than of others."""

from typing import NamedTuple

import numpy as np

from jaxdispatch.schema.case import Case, Unit
from jaxdispatch.schema.output_limits import output_limits

_OF_A_FORECAST = {"name", "labels", "p_min", "p_max"}


class Pool(NamedTuple):
    case: Case  # with the pool as its last unit, if there is one
    members: np.ndarray  # [units]: whether each of the first case's is in it
    limits: np.ndarray  # [2, periods, members]

    def shared_out(self, outputs: np.ndarray) -> np.ndarray:
        """From the pooled case's [..., units, periods] to the first's. All members give one share of their room."""
        if not self.members.any():
            return outputs
        low, room = self.limits[0].T, np.diff(self.limits, axis=0)[0].T
        share = (outputs[..., -1:, :] - low.sum(0)) / np.maximum(room.sum(0), 1e-12)
        whole = np.empty((*outputs.shape[:-2], len(self.members), outputs.shape[-1]))
        whole[..., ~self.members, :], whole[..., self.members, :] = outputs[..., :-1, :], low + share.clip(0, 1) * room
        return whole


def pool_of(case: Case) -> Pool:
    """With losses or a network, it matters where power is given, and so nothing is pooled."""
    members = np.array([not (case.loss or case.network) and _is_free_forecast(unit) for unit in case.units])
    if members.sum() < 2:
        return Pool(case, np.zeros_like(members), np.zeros(0))
    limits = np.array(output_limits(case))[..., members]
    low, high = map(tuple, limits.sum(2).tolist())
    pool = case.units[members.argmax()].model_copy(update={"p_min": low, "p_max": high})
    others = (unit for unit, is_member in zip(case.units, members, strict=True) if not is_member)
    return Pool(case.model_copy(update={"units": (*others, pool)}), members, limits)


def _is_free_forecast(unit: Unit) -> bool:
    if unit.initial_hours is not None:
        return False
    figures = unit.model_dump(exclude=_OF_A_FORECAST, exclude_defaults=True)
    curves = [figures.pop(name, {}) for name in ("cost", "emission")]
    return not figures and not any(np.any(term) for curve in curves for term in curve.values())
