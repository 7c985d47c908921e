"""The arrays that the compiled run loop reads and writes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from psas_control.engine.arrays import Array, IntArray
from psas_control.engine.jit import inlined
from psas_control.engine.layout import Layout
from psas_control.engine.regimes import Regime
from psas_control.engine.stages import MAX_ORDER
from psas_control.engine.tolerances import TINY

# How an arc ends when no guard ends it.
REACHED, PAUSED, DIVERGED, UNLISTED = -1, -2, -3, -4

# Multiplications after which compiled code returns to Python, so that Ctrl-C is heard.
WORK_PER_CALL = 50_000_000


class Rows(NamedTuple):
    """Sparse affine rows. A guard's row is followed by the row of its speed."""

    start: IntArray
    column: IntArray
    weight: Array
    constant: Array


SLOT = np.dtype([(name, np.int64) for name in ("part", "field", "guard", "end")], align=True)


class Regimes(NamedTuple):
    """Every regime met so far, each in a slot. The modes come first, part by part."""

    rows: Rows
    slots: Any  # SLOT: its field starts at row `field`, and its guards run from `guard` to `end`.
    owner: IntArray  # The slot of each row.
    first_slot: IntArray
    first_state: IntArray


CLOCK = np.dtype(
    [
        ("time", float),
        ("time_error", float),  # What rounding has left out of `time`.
        ("step", float),
        ("knot", np.int64),
        ("entered", np.int64),
        ("work", np.int64),
    ],
    align=True,
)


class Cursor(NamedTuple):
    """Where a run is, and its scratch space."""

    z: Array
    size: Array  # The scale of each entry's rounding error.
    slots: IntArray
    contact: IntArray  # For each guard's row, how many derivatives vanish at the arc's start.
    last_dwell: Array  # For each guard's row, a first guess of the time to reach it.
    clock: Any
    terms: Array
    polynomial: Array
    scratch: Array


class Arcs(NamedTuple):
    """The log of a run: for each arc its start, the slot just entered or -1, and its end."""

    time: Array
    state: Array
    entered: IntArray
    dwell: Array
    guard: IntArray


class Knots(NamedTuple):
    """Times at which the last states are overwritten by `values`. The last ends the run."""

    times: Array
    values: Array


def new_cursor(size: int, regimes: Regimes) -> Cursor:
    nrows = len(regimes.owner)
    return Cursor(
        z=np.zeros(size),
        size=np.zeros(size),
        slots=regimes.first_slot[:-1].copy(),
        contact=np.zeros(nrows, dtype=np.int64),
        last_dwell=np.zeros(nrows),
        clock=np.zeros(1, dtype=CLOCK),
        terms=np.empty((MAX_ORDER + 1, size)),
        polynomial=np.empty(MAX_ORDER + 1),
        scratch=np.empty((3, MAX_ORDER + 1)),
    )


def new_arcs(capacity: int, size: int) -> Arcs:
    floats, integers = np.empty((2, capacity)), np.empty((2, capacity), dtype=np.int64)
    return Arcs(floats[0], np.empty((capacity, size)), integers[0], floats[1], integers[1])


def sparse_rows(dense: Array) -> Rows:
    present = dense[:, :-1] != 0
    start = np.append(0, present.sum(axis=1).cumsum())
    return Rows(start, present.nonzero()[1].copy(), dense[:, :-1][present], dense[:, -1].copy())


def regime_rows(layout: Layout, regime: Regime) -> Rows:
    """Return a regime's field, then each guard with its speed (which only a mode's crossing uses)."""
    speeds = regime.guards[:, layout.states_of(regime.part)] @ regime.field
    pairs = np.stack([regime.guards, speeds], axis=1).reshape(-1, layout.size + 1)
    return sparse_rows(np.vstack([regime.field, pairs]))


def pack_regimes(layout: Layout, parts: Sequence[int], blocks: Sequence[Rows]) -> Regimes:
    """Join the slots' rows. The ramps' rows come first, so that new slots move no row."""
    blocks = [sparse_rows(layout.ramp_field()), *blocks]
    ends = np.cumsum([len(block.constant) for block in blocks])
    rows = Rows(
        np.append(0, np.concatenate([np.diff(block.start) for block in blocks]).cumsum()),
        *(np.concatenate(arrays) for arrays in list(zip(*blocks, strict=True))[1:]),
    )
    slots = np.zeros(len(parts), dtype=SLOT)
    slots["part"], slots["field"], slots["end"] = parts, ends[:-1], ends[1:]
    slots["guard"] = ends[:-1] + np.diff(layout.first_state)[parts]
    owner = np.repeat(np.arange(-1, len(parts)), np.diff(ends, prepend=0))
    first_slot = np.cumsum([0, *(part.nmodes for part in layout.parts)])
    return Regimes(rows, slots, owner, first_slot, layout.first_state)


@inlined
def linear_part(rows: Rows, row: int, z: Array) -> float:
    total = 0.0
    for k in range(rows.start[row], rows.start[row + 1]):
        total += rows.weight[k] * z[rows.column[k]]
    return total


@inlined
def evaluate(rows: Rows, row: int, z: Array, size: Array) -> tuple[float, float]:
    """Return a row's value, and the size of the terms that make it up."""
    value, scale = rows.constant[row], abs(rows.constant[row]) + TINY
    for k in range(rows.start[row], rows.start[row + 1]):
        value += rows.weight[k] * z[rows.column[k]]
        scale += abs(rows.weight[k]) * size[rows.column[k]]
    return value, scale
