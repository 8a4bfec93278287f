"""Ascent of a commitment's Lagrangian. How often a unit runs while the prices settle shows what is in doubt."""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxdispatch.array_types import Numbers
from jaxdispatch.models.commitment import CommitmentRules, commitment_rules
from jaxdispatch.platforms import Tuning, default_devices, run_compiled
from jaxdispatch.schema.case import Case
from jaxdispatch.sharding import on_each_device
from jaxdispatch.solvers.lagrangian.polylines import Polylines, polylines_of
from jaxdispatch.solvers.lagrangian.prices import Prices, Relaxation, plan_at, relaxation_of
from jaxdispatch.solvers.lagrangian.weights import spread_weights

_STAGES = 6
_RAMP_STEP = 0.3  # of the steps of the other prices
_LAST_RATE = 0.001
_PIECES_IN_ALL, _PIECES = 60_000, (8, 24)  # of the curves that bend
_lock = threading.Lock()


class Pace(NamedTuple):
    steps: int  # more settle more states, and each is a pass over all units
    first_rate: float  # the length of the first, as a share of a usual price


_FROM_AFAR, _FROM_NEARBY = Pace(600, 0.1), Pace(150, 0.03)


class Ascent(NamedTuple):
    """What one is made from. Weights, prices and scales have a row for each weighted sum."""

    relaxation: Relaxation
    weights: Numbers
    prices: Prices  # at first
    scales: Prices
    pace: Pace = _FROM_AFAR

    def after(self, first: Prices, last: Prices) -> "Ascent":
        """A shorter one, whose prices are first moved as a neighbour's were. Those of another shape are no help."""
        if _shapes(self.prices) != _shapes(first):
            return self
        moved = jax.tree.map(lambda own, first, last: own + last - first, self.prices, first, last)
        return self._replace(prices=moved, pace=_FROM_NEARBY)


class Settled(NamedTuple):
    """Each has a row for a weighted sum."""

    prices: Prices  # the best that were seen
    value: Numbers  # the Lagrangian there, in single precision
    on: Numbers  # [periods, units], likewise
    often: Array  # [stages, periods, units]: the share of each stage's steps in which a unit ran


class _State(NamedTuple):
    prices: Prices
    moments: optax.OptState
    best: Settled


def _settle(relaxation: Relaxation, weights: Array, prices: Prices, scales: Prices, pace: Pace) -> Settled:
    def rate(number: Array) -> Array:
        return pace.first_rate * (_LAST_RATE / pace.first_rate) ** (number / pace.steps)

    def allowed(prices: Prices) -> Prices:
        signed = {"energy": prices.energy, "tangent_at": prices.tangent_at}
        signed |= {} if relaxation.losses else {"balance": prices.balance}
        return jax.tree.map(lambda price: jnp.maximum(price, 0), prices)._replace(**signed)

    def step(number: Array, now: _State) -> _State:
        terms, misses, on = plan_at(relaxation, weights, now.prices)
        is_best = terms.sum() > now.best.value
        found = Settled(now.prices, terms.sum(), on, now.best.often)
        best = jax.tree.map(lambda new, old: jnp.where(is_best, new, old), found, now.best)
        often = now.best.often.at[number * _STAGES // pace.steps].add(on * (_STAGES / pace.steps))
        update, moments = adam.update(misses, now.moments)
        moved = jax.tree.map(lambda price, scale, change: price - scale * change, now.prices, scales, update)
        return _State(allowed(moved), moments, best._replace(often=often))

    adam, shape = optax.adam(rate, b1=0.8, b2=0.98, eps=1e-6), (_STAGES, len(relaxation.demand), len(relaxation.base))
    nothing = Settled(prices, jnp.float32(-jnp.inf), jnp.zeros(shape[1:], bool), jnp.zeros(shape))
    return lax.fori_loop(0, pace.steps, step, _State(allowed(prices), adam.init(prices), nothing)).best


_settle_sums: Callable[..., Settled] = jax.vmap(_settle, (None, 0, 0, 0, None))


def _shapes(tree: object) -> tuple:
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(np.shape, leaves)


def merit_order(
    rules: CommitmentRules, lines: Polylines, demand: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With all else left out, and each unit at its average over full load: each period's price, and the objectives."""
    averages = lines.values[:, -1] / np.where(lines.power[-1] > 1e-9, lines.power[-1], np.inf)
    order = np.argsort(weights @ averages, kind="stable")
    reach = rules.high[:, order].cumsum(1)
    marginal = order[np.minimum((reach < demand[:, None]).sum(1), len(order) - 1)]
    outputs = np.diff(np.minimum(reach, demand[:, None]), prepend=0)
    return weights @ averages[:, marginal], averages[:, order] @ outputs.sum(0)


def weights_of(case: Case, demand: np.ndarray) -> np.ndarray:
    """The weighted sums along the front, [sums, objectives]."""
    rules, lines = commitment_rules(case), polylines_of(case, 1)
    return spread_weights(np.array([merit_order(rules, lines, demand, one)[1] for one in np.eye(len(lines.values))]))


def settled_prices(case: Case, demand: np.ndarray, weights: np.ndarray) -> Settled:
    """For weights [sums, objectives]. The bound and the first guesses of a search share the work."""
    with _lock:
        return _settled(case, tuple(demand), tuple(map(tuple, weights)))


@lru_cache(maxsize=2)
def _settled(case: Case, loads: tuple[float, ...], sums: tuple[tuple[float, ...], ...]) -> Settled:
    return _run(_settle_sums, *ascent_of(case, np.array(loads), np.array(sums)))


def blocks_of(count: int) -> list[range]:
    """The ascents that are best made as one batch. A wide batch gains a CPU nothing, and its host would wait for it."""
    devices = default_devices()
    size = len(devices) if devices[0].platform == "cpu" else count
    return [range(first, min(first + size, count)) for first in range(0, count, size)]


def settled_together(ascents: Sequence[Ascent]) -> list[Settled]:
    """Those of one shape and pace are one batch, which all the devices share. The last is repeated to fill them."""
    batches, found, devices = defaultdict(list), dict[int, Settled](), tuple(default_devices())
    for number, ascent in enumerate(ascents):
        batches[_shapes(ascent), ascent.pace].append(number)
    for (_, pace), numbers in batches.items():
        filled = numbers + numbers[-1:] * (-len(numbers) % len(devices))
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *(ascents[number][:-1] for number in filled))
        settled = _run(_on_devices(devices), batch, pace)
        found |= {number: jax.tree.map(itemgetter(lane), settled) for lane, number in enumerate(numbers)}
    return [found[number] for number in range(len(ascents))]


@lru_cache
def _on_devices(devices: tuple[jax.Device, ...]) -> Callable:
    def settle_batch(batch: tuple, pace: Pace) -> Settled:
        return jax.vmap(lambda one: _settle_sums(*one, pace))(batch)

    mesh, split, shared = Mesh(np.array(devices), ("lanes",)), PartitionSpec("lanes"), PartitionSpec()
    return on_each_device(settle_batch, mesh, (split, shared), split)


def _run(function: Callable[..., Settled], *arguments: object) -> Settled:
    with jax.enable_x64(False):  # the ascent only proposes, so float32 will do
        return jax.device_get(run_compiled(function, *arguments, tuning=Tuning.LIGHT))


def ascent_of(case: Case, demand: np.ndarray, weights: np.ndarray) -> Ascent:
    """From the prices of the merit order."""
    rules = commitment_rules(case)
    lines = polylines_of(case, int(np.clip(_PIECES_IN_ALL // rules.low.size, *_PIECES)))
    price = np.array([merit_order(rules, lines, demand, one)[0] for one in weights])
    whole_fleet = np.abs(weights @ lines.values[:, -1]).sum(1) / max(lines.power[-1].sum(), 1e-9)
    scale = ((np.abs(price).mean(1) + whole_fleet) / 2 + 1e-20)[:, None]
    prices, scales = Prices(price, 0.01 * scale + 0 * price), Prices(scale, scale)
    if (binding := rules.ramps_can_bind).any():
        none, size = np.zeros((len(weights), *rules.low.shape)), _RAMP_STEP * scale[..., None] * binding
        prices, scales = prices._replace(up=none, down=none), scales._replace(up=size, down=size)
    if rules.stores:
        usual = price.mean(1)[:, None, None] / rules.stores.gain_per_mw * np.ones((len(demand), 1))
        prices, scales = (
            prices._replace(energy=usual),
            scales._replace(energy=scale[..., None] / rules.stores.gain_per_mw),
        )
    if rules.loss:
        shares = np.tile(rules.high * (demand / (rules.high.sum(1) + 1e-9))[:, None], (len(weights), 1, 1))
        prices = prices._replace(balance=price.clip(0), tangent_at=shares)
        scales = scales._replace(tangent_at=np.tile(rules.high - rules.low.clip(max=0), (len(weights), 1, 1)))
    return Ascent(relaxation_of(rules, lines, demand), weights, prices, scales)
