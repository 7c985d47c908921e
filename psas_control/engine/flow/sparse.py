"""Stepping through a network, whose cells are too many to tabulate.

The Taylor series of the state is formed from the parts' sparse rows, a window at a time. In a small
network each switch opens a new window. In a large one it renews only the series around it.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from psas_control.base.arrays import Array
from psas_control.engine.flow.polynomial import NO_ROOT, first_crossing
from psas_control.engine.flow.window import (
    Links,
    Window,
    expand,
    new_window,
    recentre,
    renew,
    write_state,
)
from psas_control.engine.jit import compiled, entry, inlined
from psas_control.engine.tables import (
    DIVERGED,
    PAUSED,
    REACHED,
    WORK_PER_CALL,
    Cursor,
    Regimes,
    evaluate,
    linear_part,
)

LEAST_LOCAL_PARTS = 24  # A switch reaches most of a smaller network.
# A longer window opens more rarely, but its series are longer and a switch reaches further. Its
# length is adapted by the ratio of the work for its upkeep to the work for its opening.
LEAST_UPKEEP = 1.5  # Below this, the next window is twice as long.
MOST_UPKEEP = 4.0  # Above this, the next window is half as long.


class SparseFlows(NamedTuple):
    """The data for simulating a network by Taylor steps.

    `longest_step` limits the time step. `links` says which oscillator depends on which state.
    """

    longest_step: float
    links: Links

    def new_memory(self, size: int) -> Window:
        return new_window(size, len(self.links.first_source) - 1)


def sparse_flows(regimes: Regimes, longest_step: float) -> SparseFlows:
    """Return the data for stepping a network, including which oscillator depends on which state.

    The dependencies are read from the sparsity pattern of the equations in `regimes`.
    """
    rows = regimes.rows
    first_state = regimes.first_state
    nparts = len(first_state) - 1
    nmodes = regimes.first_slot[-1]
    slots = np.repeat(regimes.owner, np.diff(rows.start))
    is_mode = (slots >= 0) & (slots < nmodes)
    part_of = np.repeat(np.arange(nparts), np.diff(first_state))
    # Pairs of a part and a state that it reads. Every part reads its own states.
    parts = np.append(regimes.slots["part"][slots[is_mode]], part_of)
    states = np.append(rows.column[is_mode], np.arange(len(part_of)))
    is_state = states < len(part_of)  # The other entries of z are inputs.

    def grouped(keys: Any, values: Any) -> list[Any]:
        """Group the distinct `values` by `keys`, and return CSR index pointers and indices."""
        shape = nparts, values.max() + 1
        matrix = scipy.sparse.csr_array((np.ones(len(keys)), (keys, values)), shape)
        return [matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)]

    readers = grouped(part_of[states[is_state]], parts[is_state])
    sources = grouped(parts, states)
    return SparseFlows(longest_step, Links(*sources, *readers))


def leave_sparse(
    flows: SparseFlows, regimes: Regimes, cursor: Cursor, horizon: float
) -> tuple[float, int]:
    """Advance a network until a guard is crossed, or for the time `horizon` at most.

    Return the elapsed time and the row index of the crossed guard. If no guard was crossed, the
    index is a negative code such as REACHED (time is up).
    """
    clock = cursor.clock[0]
    window = cursor.memory
    now = 0.0
    span = window.span[0]
    work_limit = clock.work + WORK_PER_CALL
    renewed = _renewed(flows, regimes, cursor)
    for member in range(renewed):
        _find_root(regimes, cursor, window.members[member])
    clock.is_partial = False
    while clock.work < work_limit:
        if span.order == 0:
            if not _open(flows, regimes, cursor, horizon - now):
                return now, DIVERGED
            renewed = 0
            for part in range(len(cursor.slots)):
                _find_root(regimes, cursor, part)
        first = 0
        earliest = NO_ROOT
        for part in range(len(cursor.slots)):
            if window.roots[part] < earliest:
                first = part
                earliest = window.roots[part]
        if earliest < NO_ROOT:
            root = window.parts[first]
            now += max((root.since - span.share) + root.after, 0.0) * span.length
            # The log gets the whole state once in each window, from which it can be replayed.
            clock.is_partial = renewed > 0
            _stop_at(flows, cursor, first, root.since, root.after)
            return now, root.guard
        now += (1 - span.share) * span.length
        _close(flows, cursor, 1.0)
        if span.is_last:
            return horizon, REACHED
    return now, PAUSED


def trace_sparse(
    flows: SparseFlows, regimes: Regimes, cursor: Cursor, arc: Any, times: Array, states: Array
) -> None:
    """Write to `states` the state at each of the increasing `times`, which lie within one arc.

    `arc` is a tuple from `replay` that describes the arc. `states` has shape (time, state).
    """
    start, error, dwell, has_state, next_guard = arc
    span = cursor.memory.span[0]
    now = 0.0
    k = 0
    if has_state:
        span.order = 0
    _renewed(flows, regimes, cursor)
    end = dwell if next_guard >= 0 else max(times[-1] - start - error, 0.0)
    while True:
        if span.order == 0:
            _open(flows, regimes, cursor, np.inf if next_guard >= 0 else end - now)
        left = (1 - span.share) * span.length
        is_last = end - now <= left or span.order == 0
        while k < len(times) and (is_last or times[k] - start - error - now <= left):
            ahead = (times[k] - start - error - now) / span.length if span.length else 0.0
            write_state(cursor, span.share + ahead, states[k])
            k += 1
        if is_last:
            break
        now += left
        _close(flows, cursor, 1.0)
    if next_guard >= 0:
        cursor.clock[0].is_partial = True
        part = regimes.slots[regimes.owner[next_guard]].part
        _stop_at(flows, cursor, part, span.share, (end - now) / span.length)


@entry
def complete_state(cursor: Cursor) -> None:
    """Bring the whole state ``cursor.z`` up to date after a switch that updated only some of it.

    Entries that are already current are kept, so the oscillator that switched stays on its guard.
    """
    window = cursor.memory
    write_state(cursor, window.span[0].share, cursor.velocity)
    for i in range(len(cursor.z)):
        if window.origins[i] != window.span[0].share:
            cursor.z[i] = cursor.velocity[i]


@compiled
def _open(flows: SparseFlows, regimes: Regimes, cursor: Cursor, most: float) -> bool:
    """Expand the network's state in Taylor series that cover a time no longer than `most`.

    Return False if the state overflows.
    """
    span = cursor.memory.span[0]
    expand(regimes, cursor, min(span.next_length or flows.longest_step, most))
    span.is_last = span.length == most
    span.is_local = len(cursor.slots) >= LEAST_LOCAL_PARTS
    for slot in cursor.slots:  # A slide's rows read further than the links say.
        span.is_local &= slot < regimes.first_slot[-1]
    return span.order > 0


@compiled
def _close(flows: SparseFlows, cursor: Cursor, share: float) -> None:
    """Advance a network along its Taylor series, then discard the series.

    `share` says how far to go: 1 is the whole time interval that the series cover. The length of
    the next interval is also chosen here.
    """
    span = cursor.memory.span[0]
    write_state(cursor, share, cursor.z)
    span.order = 0
    # A window not much longer than the part of it that is used needs few terms.
    if share < 0.25 or span.upkeep > MOST_UPKEEP * span.opening:
        span.next_length = max(span.length / 2, min(flows.longest_step / 4096, span.length))
    elif not span.is_last and span.upkeep < LEAST_UPKEEP * span.opening:
        span.next_length = min(2 * span.length, flows.longest_step)


@compiled
def _stop_at(flows: SparseFlows, cursor: Cursor, part: int, since: float, after: float) -> None:
    """Advance a network to the moment when the oscillator `part` switches.

    To save time, the states that this oscillator does not depend on may be left out of date.
    `complete_state` updates them.
    """
    span = cursor.memory.span[0]
    if not span.is_local:
        _close(flows, cursor, since + after)
        return
    recentre(flows.links, cursor, part, since, after)
    span.share = since + after
    span.switched = part
    if not cursor.clock[0].is_partial:
        write_state(cursor, span.share, cursor.z)


@inlined
def _renewed(flows: SparseFlows, regimes: Regimes, cursor: Cursor) -> int:
    """Update a network's Taylor series after a switch. Return the number of oscillators updated.

    The result is 0 if there were no series to update, or if the series had to be discarded.
    """
    span = cursor.memory.span[0]
    terms = cursor.terms
    z = cursor.z
    if span.order == 0:
        return 0
    for i in range(regimes.first_state[span.switched], regimes.first_state[span.switched + 1]):
        terms[i, 0] = z[i]  # It has been put on its guard.
    count = renew(flows.links, regimes, cursor)
    cursor.clock[0].work += 50 * span.order * count
    if count == 0:
        _close(flows, cursor, span.share)
    return count


@compiled
def _find_root(regimes: Regimes, cursor: Cursor, part: int) -> None:
    """Find when the oscillator `part` next crosses a guard, and which guard it crosses.

    The result is stored in ``cursor.memory``. The search stops at the end of the time interval that
    the current Taylor series cover.
    """
    window = cursor.memory
    c = cursor.polynomial
    slot = regimes.slots[cursor.slots[part]]
    span = window.span[0]
    root = window.parts[part]
    root.since = span.share
    root.after = NO_ROOT
    for row in range(slot.guard, slot.end, 2):
        c[0], scale = evaluate(regimes.rows, row, cursor.z, cursor.size)
        for j in range(1, span.order + 1):
            c[j] = linear_part(regimes.rows, row, cursor.terms, j)
        watch = cursor.watches[row]
        after = first_crossing(c, span.order, max(1 - span.share, 0), scale, watch, cursor.scratch)
        if after < root.after:
            root.after = after
            root.guard = row
    window.roots[part] = root.since + root.after
