"""Cuts a network into small domains that touch each other only through a separator. On the host.

A matrix with the network's pattern is then a batch of small dense blocks and one for the separator, so that solving
with it takes a few wide products on any device.

The interior point's elimination would not serve a power flow: it is symmetric, and its small steps are slower.
"""

import heapq
from typing import NamedTuple

import numpy as np

from jaxdispatch.array_types import Numbers

_UNCUT = 100  # buses: up to here, one dense matrix is as fast


class Cut(NamedTuple):
    """Bus indices. Rows are filled with the count of buses."""

    inside: np.ndarray  # [domains, most inside]
    border: np.ndarray  # [domains, longest border]: the buses of the separator that each domain touches
    separator: np.ndarray


class _Domain(NamedTuple):
    inside: set[int]
    border: set[int]


def cut_network(buses: int, near: Numbers, far: Numbers) -> Cut:
    """For branches between `near` and `far`, listed in both directions."""
    size = 16 if buses < 500 else 24
    domains = _packed(_grown(buses, near, far, size), size) if buses > _UNCUT else []

    def table(rows: list[set[int]]) -> np.ndarray:
        width = max(map(len, rows), default=0)
        return np.array([sorted(row) + [buses] * (width - len(row)) for row in rows], int).reshape(len(rows), width)

    inside = table([domain.inside for domain in domains])
    return Cut(inside, table([domain.border for domain in domains]), np.setdiff1d(np.arange(buses), inside))


def _grown(buses: int, near: Numbers, far: Numbers, size: int) -> list[_Domain]:
    """Move buses out of the separator while domains stay small, always the one that leaves the shortest border."""
    neighbours = [set[int]() for _ in range(buses)]
    for one, other in zip(near.tolist(), far.tolist(), strict=True):
        neighbours[one].add(other)
    domain_of: dict[int, _Domain] = {}

    def around(bus: int) -> _Domain:
        inside, border = {bus}, set(neighbours[bus])
        for other in neighbours[bus] & domain_of.keys():
            inside |= domain_of[other].inside
            border |= domain_of[other].border
        return _Domain(inside, border - inside)

    queue = [((0, 0), bus) for bus in range(buses)]
    while queue:
        queued_rank, bus = heapq.heappop(queue)
        domain = around(bus)
        rank = len(domain.border), len(domain.inside)
        if rank > queued_rank:
            heapq.heappush(queue, (rank, bus))
        elif len(domain.inside) <= size and 0 < len(domain.border) <= size // 2:
            domain_of |= dict.fromkeys(domain.inside, domain)
    return list({id(domain): domain for domain in domain_of.values()}.values())


def _packed(domains: list[_Domain], size: int) -> list[_Domain]:
    """Small domains joined, since all are padded to one shape."""
    packs: list[_Domain] = []
    for domain in sorted(domains, key=lambda domain: -len(domain.inside)):
        fitting = [
            pack
            for pack in packs
            if len(pack.inside) + len(domain.inside) <= size and len(pack.border | domain.border) <= size // 2
        ]
        if fitting:
            pack = min(fitting, key=lambda pack: len(domain.border - pack.border))
            pack.inside.update(domain.inside)
            pack.border.update(domain.border)
        else:
            packs.append(domain)
    return packs
