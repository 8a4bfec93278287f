"""Which buses the branches in service join to a reference bus, and which are cut off."""

from functools import lru_cache

import numpy as np

from jaxdispatch.errors import InputError
from jaxdispatch.schema.case import Network
from jaxdispatch.schema.tables import ISOLATED_BUS, SLACK_BUS, Branch, Bus, DcLine, Gen, rows_of, tables_of

_MOST_NAMED = 10


@lru_cache(maxsize=4)
def reference_rows(network: Network) -> np.ndarray:
    """For each row of the bus table, that of its island's reference; or -1 for a bus that is isolated or cut off."""
    bus, gen, branch, dcline = tables_of(network)
    is_live = bus[:, Bus.type] != ISOLATED_BUS
    ends = rows_of(bus, branch[branch[:, Branch.status] > 0, :2])
    ends = ends[is_live[ends].all(1)]
    is_used = np.isin(np.arange(len(bus)), np.r_[ends.ravel(), rows_of(bus, gen[gen[:, Gen.status] > 0, Gen.bus])])
    if not (is_reference := bus[:, Bus.type] == SLACK_BUS).any():
        raise InputError("network: each island needs exactly one slack bus (type 3), but there is none")
    references = np.flatnonzero(is_reference & is_used)
    part, reference_of_part = _connected_parts(len(bus), ends), np.full(len(bus), -1)
    reference_of_part[part[references]] = references
    for row in references[reference_of_part[part[references]] != references]:
        names = bus_names(bus[is_reference & (part == part[row])])
        raise InputError(f"network: each island needs exactly one slack bus (type 3), but branches join {names}")
    reference = reference_of_part[part]
    is_cut_off = is_live & (reference < 0)
    terminals = rows_of(bus, dcline[dcline[:, DcLine.status] > 0, :2])
    needs = {
        "a load": bus[:, [Bus.Pd, Bus.Qd]].any(1),
        "a DC line": np.isin(np.arange(len(bus)), terminals[is_live[terminals].all(1)]),
    }
    for what, has_it in needs.items():
        if (is_cut_off & has_it).any():
            raise InputError(
                f"network: {bus_names(bus[is_cut_off & has_it])}: islanded with {what}, and no branch in service leads "
                "to a slack bus. To solve an island, give type 3 to its generator's bus; to leave a bus out, type 4"
            )
    return reference


def is_in_service(network: Network) -> np.ndarray:
    """A mask over the rows of the bus table."""
    return reference_rows(network) >= 0


def cut_off_warning(network: Network) -> str | None:
    bus, gen, *_ = tables_of(network)
    if not len(idle := bus[~is_in_service(network) & (bus[:, Bus.type] != ISOLATED_BUS)]):
        return None
    generators = int(np.isin(gen[gen[:, Gen.status] > 0, Gen.bus], idle[:, Bus.bus_i]).sum())
    subject = f"{bus_names(idle)} {'is' if len(idle) == 1 else 'are'}"
    with_generators = f", with {generators} generator{'s' * (generators > 1)} in service" * bool(generators)
    return f"{subject} cut off from every slack bus without a load, and left out{with_generators}"


def bus_names(rows: np.ndarray) -> str:
    names = ", ".join(f"bus {number:.0f}" for number in rows[:_MOST_NAMED, Bus.bus_i])
    return names + f" and {len(rows) - _MOST_NAMED:,} more" * (len(rows) > _MOST_NAMED)


def _connected_parts(count: int, ends: np.ndarray) -> np.ndarray:
    """For each node, one that stands for its part. SciPy's would take longer to import than a case takes to read."""
    leader = list(range(count))

    def root(node: int) -> int:
        while leader[node] != node:
            leader[node] = leader[leader[node]]
            node = leader[node]
        return node

    for one, other in ends.tolist():
        leader[root(one)] = root(other)
    return np.array(list(map(root, range(count))))
