"""The units' outputs within their limits and outside their zones, with their costs. Tables are [periods, units]."""

from typing import NamedTuple

import numpy as np

from jaxdispatch.models.commitment import CommitmentRules
from jaxdispatch.statement.commitment import States, limit_by_states
from jaxdispatch.statement.curves import Curves
from jaxdispatch.statement.programme import ABSENT, Programme, Terms

_NO_WIDTH = 1e-12
_ROUNDING = 1e-4  # of a unit's steepest slope: published points that are meant to be convex can miss it by this much


class Squares(NamedTuple):
    """square >= (piece / width)^2 / switch, which the rows do not say: each solver states it in its own way.

    Each is a flat list. The `switch` counts the units that may use the piece, so this is the perspective of the square.
    """

    square: np.ndarray
    piece: np.ndarray
    switch: np.ndarray
    width: np.ndarray


def add_outputs(programme: Programme, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """One variable for each output, for a solver that has the curves in a form of its own."""
    return programme.variables(np.ones(low.shape, bool), low, high, names=("p_min", "p_max"))


def add_priced_outputs(
    programme: Programme, rules: CommitmentRules, states: States, curves: Curves
) -> tuple[Terms, Squares]:
    """output = lowest * on + the sum of the pieces, each between 0 and its width.

    The pieces of a convex curve fill in order by themselves. Where a slope falls, a binary says whether the pieces
    from there on are used, and those before it are then full. A zone is a piece that is full if it is used at all.
    """
    corners = curves.corners
    widths = np.diff(corners, axis=0)
    exists = (states.on != ABSENT) & (widths > _NO_WIDTH)
    prohibited = exists & (False if curves.prohibited is None else curves.prohibited)
    chords = np.diff(curves.values, axis=1) / np.maximum(widths, _NO_WIDTH)
    sags = np.zeros(chords.shape) if curves.squares is None else curves.squares[:, None] * widths * ~prohibited
    opens = prohibited | (exists & _falls(chords - sags, chords + sags, widths > _NO_WIDTH))

    pieces, gates, squares = [], [], []
    switch = states.on
    for k, width in enumerate(widths):
        names = "p_min" * (k == 0), "p_max"
        piece = programme.variables(exists[k], 0, width * states.copies, chords[:, k] - sags[:, k], names=names)
        reach = (np.clip(limit - corners[k], 0, width) for limit in (rules.start_limit, rules.last_output))
        limit_by_states(programme, rules, states, [(piece, 1)], (width, *reach), exists[k] & states.matter)
        gate = programme.variables(opens[k], 0, states.copies, integer=True)
        programme.rows([(gate, 1), (switch, -1)], -np.inf, 0, opens[k])
        switch = np.where(opens[k], gate, switch)
        programme.rows([(piece, 1), (switch, -width)], -np.inf, 0, exists[k] & (switch != states.on))
        bends = exists[k] & sags[:, k].any(0)
        square = programme.variables(bends, 0, states.copies, sags[:, k] * width)
        squares.append([table[bends] for table in (square, piece, switch, width)])
        pieces.append(piece)
        gates.append(gate)

    filler = np.full(states.on.shape, ABSENT)  # the binary that, if set, needs the piece in hand to be full
    for k in reversed(range(len(widths))):
        filler = np.where(prohibited[k], gates[k], filler)
        programme.rows([(pieces[k], 1), (filler, -widths[k])], 0, np.inf, exists[k] & (filler != ABSENT))
        filler = np.where(opens[k], gates[k], filler)
    outputs: Terms = [(states.on, corners[0]), *((piece, 1) for piece in pieces)]
    return outputs, Squares(*map(np.concatenate, zip(*squares, strict=True)))


def _falls(at_start: np.ndarray, at_end: np.ndarray, has_width: np.ndarray) -> np.ndarray:
    """Whether a piece begins with a lower slope, in any objective, than the piece before it ends with."""
    margin = _ROUNDING * np.abs(at_end).max(1)
    before = np.full(margin.shape, -np.inf)
    falls = np.zeros(has_width.shape, bool)
    for k, counts in enumerate(has_width):
        falls[k] = counts & (at_start[:, k] < before - margin).any(0)
        before = np.where(counts, np.where(falls[k], at_end[:, k], np.maximum(before, at_end[:, k])), before)
    return falls
