"""The arrays that the compiled run loop reads and writes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from psas_control.base.arrays import Array, BoolArray, IntArray
from psas_control.engine.flow.stages import MAX_ORDER
from psas_control.engine.jit import inlined, record_type
from psas_control.engine.layout import Layout
from psas_control.engine.switching.regimes import Regime
from psas_control.engine.switching.sliding import Slide
from psas_control.engine.tolerances import TINY

# How an arc ends when no guard ends it.
REACHED = -1  # The time is up.
PAUSED = -2  # The work allowed for one call is spent.
DIVERGED = -3  # A state is about to overflow.
UNLISTED = -4  # The tables do not hold this cell's flow.
STIFF_PAUSED = -5  # As PAUSED, while a stiff slide is being integrated.

# Multiplications after which compiled code returns to Python, so that Ctrl-C is heard.
WORK_PER_CALL = 50_000_000


class Rows(NamedTuple):
    """Affine functions of the state, stored as the rows of a compressed sparse matrix.

    If row i is a guard, row i + 1 is the guard's time derivative. The indices are unsigned, so
    compiled code can skip the check for negative indices.
    """

    start: NDArray[np.uint32]
    column: NDArray[np.uint32]
    weight: Array
    constant: Array


SLOT = record_type(
    ("part", np.int64),
    ("field", np.int64),  # The first row of its field.
    ("guard", np.int64),  # The first row of its guards.
    ("trigger", np.int64),  # The first row of its jumps' triggers.
    ("end", np.int64),  # The row after its last trigger.
    # For a slide that the loop may enter and leave by itself, the row of each of its two modes'
    # guards on the face. Otherwise -1.
    ("first_face", np.int64),
    ("second_face", np.int64),
)


JUMP = record_type(
    ("number", np.int64),  # Among the layout's jumps; -1 in a row that is no trigger.
    ("target", np.int64),  # A slot.
    ("reset", np.int64),  # The first row of its reset.
    ("period", float),
    ("is_timer", bool),
)


class Regimes(NamedTuple):
    """The equations of every mode and sliding motion seen so far, as arrays for compiled code.

    Each mode or sliding motion has an index, called its slot. The modes have the lowest slots, and
    are ordered by subsystem.
    """

    rows: Rows
    slots: Any  # SLOT
    owner: IntArray  # The slot of each row.
    first_slot: IntArray
    first_state: IntArray
    jumps: Any  # JUMP, for each row; empty if there are none.


CLOCK = record_type(
    ("time", float),
    ("time_error", float),  # What rounding has left out of `time`.
    ("knot", np.int64),  # The next of the `Knots`.
    ("entered", np.int64),  # The slot that the last switch entered, or -1.
    ("work", np.int64),  # The multiplications since Python called the loop.
    ("due", np.int64),  # The trigger that fires before any time passes; 0 for none.
    ("blur", float),  # A tick or the end of a timer that is this near counts as now.
    ("is_partial", bool),  # Whether z is up to date only around the part that has just switched.
)


WATCH = record_type(
    ("contact", np.int64),  # How many of the guard's derivatives vanish as the arc starts.
    ("slack", float),  # Added to GRAZE while crossings turn out to be rounding.
    ("last_dwell", float),  # A first guess of the time to reach the guard.
)


class Cursor(NamedTuple):
    """The present state of a run in compiled code, together with scratch space.

    `memory` is a cache. It holds either recently solved arcs or the bookkeeping for a network's
    Taylor series.
    """

    z: Array
    size: Array  # The scale of each entry's rounding error.
    lost: Array  # What rounding has left out of each entry that counts time.
    slots: IntArray
    watches: Any  # WATCH, for each guard's row.
    clock: Any
    velocity: Array
    terms: Array  # (state, order)
    polynomial: Array  # Also for the product of a matrix and a vector.
    scratch: Array
    memory: Any


class ArcLog(NamedTuple):
    """The log of a run's arcs, as arrays with an entry for each arc.

    An arc starts at `time`, lasts `dwell` and ends on `guard`. `entered` is the table index of the
    mode or slide that begins with the arc, or -1 if the arc begins without a switch. `state` holds
    the initial state of each arc that is marked in `has_state`. In a large network, few arcs are
    marked.
    """

    time: Array
    time_error: Array
    entered: IntArray
    dwell: Array
    guard: IntArray
    has_state: BoolArray
    state: Array

    def between(self, arcs: slice, rows: slice) -> ArcLog:
        """Return a view of part of the log.

        The slice `rows` selects from `state`. The slice `arcs` selects from the other arrays.
        """
        return ArcLog._make([*(array[arcs] for array in self[:-1]), self.state[rows]])

    def set_first(self, *values: Any) -> None:
        """Overwrite the log's first arc with `values`, one for each field in order."""
        for array, value in zip(self, values, strict=True):
            array[0] = value


class Knots(NamedTuple):
    """Piecewise linear inputs, given by their breakpoints.

    `times` holds the end time of each linear piece. The run ends with the last piece. Each row of
    `values` holds the inputs and their slopes at the start of one piece. When that piece starts,
    the row is copied into the last entries of the state vector.
    """

    times: Array
    values: Array


class Samples(NamedTuple):
    """The samples of a run at chosen times.

    `states` has shape (time, state). `slots` has shape (time, subsystem), and holds the table index
    of each active mode or sliding motion.
    """

    states: Array
    slots: IntArray


class Batch(NamedTuple):
    """The arguments and results of many runs that compiled code makes in one call.

    The arguments are the initial states `starts` and the output `times`. For each run, `states`
    receives the sampled states, `slots` receives the active modes, and `counts` receives the number
    of switches.
    """

    starts: Array
    times: Array
    states: Array
    slots: IntArray
    counts: IntArray


def new_cursor(size: int, flows: Any, regimes: Regimes) -> Cursor:
    """Return the working state for a new run: time 0, zero state, every subsystem in mode 0."""
    return Cursor(
        z=np.zeros(size),
        size=np.zeros(size),
        lost=np.zeros(size),
        slots=regimes.first_slot[:-1].copy(),
        watches=np.zeros(len(regimes.owner), dtype=WATCH),
        clock=np.zeros(1, dtype=CLOCK),
        velocity=np.empty(size),
        terms=np.empty((size, MAX_ORDER + 1)),
        polynomial=np.empty(max(MAX_ORDER, size) + 8),
        scratch=np.empty((3, MAX_ORDER + 1)),
        memory=flows.new_memory(size),
    )


def new_log(capacity: int, size: int, rows: int | None = None) -> ArcLog:
    """Return an empty log with room for `capacity` arcs and `rows` states of length `size`.

    By default there is room for one state per arc.
    """
    time, time_error, dwell = np.empty((3, capacity))
    entered, guard = np.empty((2, capacity), dtype=np.int64)
    has_state = np.empty(capacity, dtype=bool)
    state = np.empty((rows or capacity, size))
    return ArcLog(time, time_error, entered, dwell, guard, has_state, state)


def sparse_rows(dense: Array) -> Rows:
    """Return the affine rows `dense` in compressed sparse form.

    The last column of `dense` holds the constants.
    """
    present = dense[:, :-1] != 0
    start = np.append(0, present.sum(axis=1).cumsum())
    columns = present.nonzero()[1].astype(np.uint32)
    return Rows(start.astype(np.uint32), columns, dense[:, :-1][present], dense[:, -1].copy())


class Block(NamedTuple):
    """The equations of one mode or sliding motion, as a sparse matrix ready for `pack_regimes`.

    `faces` is empty unless the block is a sliding motion that compiled code can start and end
    without Python. Then `faces` holds a (mode, guard index) pair for each side of the surface.
    """

    part: int
    rows: Rows
    faces: tuple[tuple[int, int], ...]
    jumps: tuple[int, ...]


def regime_block(layout: Layout, regime: Regime) -> Block:
    """Return the equations of one mode or sliding motion, as the rows of a sparse matrix.

    The vector field comes first, then the guards, the jump triggers and the jump resets. Each guard
    or trigger takes two rows: the function and its time derivative.
    """
    exits = regime.exits
    speeds = exits[:, layout.states_of(regime.part)] @ regime.field
    if regime.jumps:  # A trigger may read the inputs.
        speeds += exits[:, layout.nstates : -1] @ layout.ramp_field()
    pairs = np.stack([exits, speeds], axis=1).reshape(-1, layout.size + 1)
    resets = [layout.lift(regime.part, layout.jumps[k].reset) for k in regime.jumps]
    slide = regime.slide
    faces: tuple[tuple[int, int], ...] = ()
    # A slide's guards can involve states outside its part, and then those speeds are incomplete.
    is_alone = len(regime.field) == layout.size
    if is_alone and isinstance(slide, Slide) and slide.is_affine and len(slide.faces) == 1:
        faces = tuple(zip(slide.modes, slide.shared, strict=True))
    rows = sparse_rows(np.vstack([regime.field, pairs, *resets]))
    return Block(regime.part, rows, faces, regime.jumps)


def pack_regimes(layout: Layout, blocks: Sequence[Block]) -> Regimes:
    """Join the equations in all `blocks` into the arrays that the compiled loop reads.

    Each block describes one mode or sliding motion. The equations of piecewise linear inputs are
    stored first, so that appending a block leaves the existing row indices valid.
    """
    pieces = [sparse_rows(layout.ramp_field()), *(block.rows for block in blocks)]
    starts, *entries = zip(*pieces, strict=True)
    start = np.append(0, np.concatenate([np.diff(each) for each in starts]).cumsum())
    ends = np.cumsum([len(piece.constant) for piece in pieces])
    slots = np.full(len(blocks), -1, dtype=SLOT)
    slots["part"] = [block.part for block in blocks]
    slots["field"] = ends[:-1]
    slots["end"] = ends[1:]
    slots["guard"] = ends[:-1] + np.diff(layout.first_state)[slots["part"]]
    # A block ends with two rows for each trigger, and then a reset for each jump.
    njumps = np.array([len(block.jumps) for block in blocks])
    slots["end"] -= njumps * layout.nstates
    slots["trigger"] = slots["end"] - 2 * njumps
    for slot, block in zip(slots, blocks, strict=True):
        for name, (mode, guard) in zip(("first_face", "second_face"), block.faces, strict=False):
            slot[name] = slots["guard"][mode] + 2 * guard
    owner = np.repeat(np.arange(-1, len(blocks)), np.diff(ends, prepend=0))
    first_slot = np.cumsum([0, *(part.nmodes for part in layout.parts)])
    rows = Rows(start.astype(np.uint32), *map(np.concatenate, entries))
    jumps = _jump_table(layout, blocks, slots, len(owner))
    return Regimes(rows, slots, owner, first_slot, layout.first_state, jumps)


def _jump_table(layout: Layout, blocks: Sequence[Block], slots: Any, nrows: int) -> Any:
    """Return a table for looking up a jump by the row index of its trigger.

    Rows that trigger no jump hold -1.
    """
    table = np.full(nrows if layout.jumps else 0, -1, dtype=JUMP)
    for index, (slot, block) in enumerate(zip(slots, blocks, strict=True)):
        for k, number in enumerate(block.jumps):
            jump = layout.jumps[number]
            reset = slot["end"] + k * layout.nstates
            target = index if jump.target is None else jump.target
            is_timer = jump.trigger[layout.timers].any()
            table[slot["trigger"] + 2 * k] = number, target, reset, jump.period, is_timer
    return table


@inlined
def linear_part(rows: Rows, row: int, terms: Array, order: int) -> float:
    """Apply the affine function `row`, without its constant, to the vector ``terms[:, order]``."""
    total = 0.0
    index = np.uint32(row)
    for k in range(np.uint64(rows.start[index]), np.uint64(rows.start[index + 1])):
        total += rows.weight[k] * terms[rows.column[k], np.uint32(order)]
    return total


@inlined
def evaluate(rows: Rows, row: int, z: Array, size: Array) -> tuple[float, float]:
    """Return the value at `z` of the affine function number `row`, and its rounding error scale."""
    value = rows.constant[row]
    scale = abs(rows.constant[row]) + TINY
    for k in range(rows.start[row], rows.start[row + 1]):
        value += rows.weight[k] * z[rows.column[k]]
        scale += abs(rows.weight[k]) * size[rows.column[k]]
    return value, scale
