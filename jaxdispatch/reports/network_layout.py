"""Places for a network's buses, which its file does not give. A place is a complex number, and a branch about 1 long.

Each island starts from pivot scaling (Brandes and Pich) and is relaxed by sparse stress (Ortmann, Klimenta and
Brandes): a bus keeps its distance from its near neighbours and from a few pivots, so the work is linear in the buses.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

_ALL_PIVOTS, _PIVOTS = 150, 50  # up to the first number of buses, each is a pivot
_ROUNDS, _SETTLED = 80, 2e-3
_GAP, _ASPECT = 1.5, 1.5  # between islands; the drawing's width over its height
_GOLDEN_ANGLE = 2.399963


def bus_places(buses: int, ends: np.ndarray) -> np.ndarray:
    """For links with the `ends` [links, 2]. The same graph always gets the same places, from 0 up on both axes."""
    ends = ends[ends[:, 0] != ends[:, 1]]
    graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T.astype(np.int32))), shape=(buses, buses))
    graph = (graph + graph.T).sign()
    island_of = csgraph.connected_components(graph)[1]
    islands = np.split(np.argsort(island_of, kind="stable"), np.bincount(island_of).cumsum()[:-1])
    islands.sort(key=len, reverse=True)
    drawings = [_island(graph[own][:, own]) if len(own) > 2 else np.arange(len(own)) + 0j for own in islands]
    places = np.zeros(buses, complex)
    places[np.concatenate(islands)] = np.concatenate(_in_rows(drawings))
    return places


def _island(graph: sparse.csr_array) -> np.ndarray:
    pivots, hops = _pivots(graph)
    places = _relaxed(_scaled(hops), graph, pivots, hops)
    places -= places.mean()
    return places * np.exp(-0.5j * np.angle(np.sum(places**2)))  # its long axis lies flat


def _pivots(graph: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Buses that lie far apart, and the hops [pivots, buses] from each."""
    buses = graph.shape[0]
    if buses <= _ALL_PIVOTS:
        return np.arange(buses), csgraph.dijkstra(graph)
    pivots, hops, nearest = [], [], np.full(buses, np.inf)
    for _ in range(_PIVOTS):
        pivots.append(int(nearest.argmax()))
        hops.append(csgraph.dijkstra(graph, indices=pivots[-1]))
        nearest = np.minimum(nearest, hops[-1])
    return np.array(pivots), np.array(hops)


def _scaled(hops: np.ndarray) -> np.ndarray:
    """The two main axes of the squared distances. A nudge parts the buses that they cannot tell apart."""
    centred = hops**2 - np.mean(hops**2, 0)
    centred -= centred.mean(1, keepdims=True)
    squares, axes = np.linalg.eigh(centred @ centred.T)
    up, across = axes[:, -2:].T @ centred / np.maximum(squares[-2:, None], 1e-9) ** 0.25
    places = across + 1j * up
    places *= 0.5 * hops.max() / max(np.abs(places).max(), 1e-9)
    return places + 0.2 * np.exp(1j * _GOLDEN_ANGLE * np.arange(len(places)))


def _relaxed(places: np.ndarray, graph: sparse.csr_array, pivots: np.ndarray, hops: np.ndarray) -> np.ndarray:
    """Each bus moves to the weighted mean of where the others would have it. A pivot speaks for its region."""
    near = sparse.coo_array(2 * (graph + graph @ graph).sign() - graph)  # the hops, up to 2
    is_pair = near.row != near.col
    bus, other, near_hops = near.row[is_pair], near.col[is_pair], near.data[is_pair]
    near_weights = sparse.csr_array((near_hops**-2, (bus, np.arange(len(bus)))), shape=(len(places), len(bus)))
    region = np.bincount(hops.argmin(0), minlength=len(pivots))[:, None]
    far_weights = np.where(hops > 2, np.minimum(region, hops**2 / 4) / np.maximum(hops, 1) ** 2, 0)
    total = near_weights.sum(1) + far_weights.sum(0)
    for _ in range(_ROUNDS):
        wanted = near_weights @ _at_distance(places[bus], places[other], near_hops)
        wanted += np.sum(far_weights * _at_distance(places, places[pivots, None], hops), 0)
        step = 0.9 * (wanted / total - places)
        places = places + step
        if np.abs(step).max() < _SETTLED:
            break
    return places


def _at_distance(places: np.ndarray, anchors: np.ndarray, distance: np.ndarray) -> np.ndarray:
    away = places - anchors
    return anchors + away * (distance / (np.abs(away) + 1e-9))


def _in_rows(drawings: list[np.ndarray]) -> list[np.ndarray]:
    sizes = np.array([[np.ptp(one.real), np.ptp(one.imag)] for one in drawings]) + _GAP
    row_width = max(sizes[:, 0].max(), 1.2 * np.sqrt(_ASPECT * sizes.prod(1).sum()))
    left, top, bottom, moved = 0.0, 0.0, 0.0, []
    for one, (width, height) in zip(drawings, sizes, strict=True):
        if left + width > row_width:
            left, top = 0.0, bottom
        moved.append(one + complex(left - one.real.min(), top - one.imag.min()))
        left, bottom = left + width, max(bottom, top + height)
    return moved
