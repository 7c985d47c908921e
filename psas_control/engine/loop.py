"""The compiled run loop: flow to a guard, cross it, log the arc, and again."""

from typing import Any

from psas_control.engine.arrays import Array, IntArray
from psas_control.engine.dense import DenseFlows, leave_dense, trace_dense
from psas_control.engine.jit import by_table, entry, inlined
from psas_control.engine.sparse import SparseFlows, leave_sparse, trace_sparse
from psas_control.engine.tables import (
    REACHED,
    WORK_PER_CALL,
    Arcs,
    Cursor,
    Knots,
    Regimes,
    Rows,
    evaluate,
)
from psas_control.engine.tolerances import CONTACT

Flows = DenseFlows | SparseFlows
leave = by_table({DenseFlows: leave_dense, SparseFlows: leave_sparse})
trace = by_table({DenseFlows: trace_dense, SparseFlows: trace_sparse})

# Why the loop returned.
FINISHED, RESUMABLE, NEEDS_PYTHON = 0, 1, 2

# Stricter than the general choice, so that both agree wherever the loop decides.
CLEAR = 4 * CONTACT


@entry
def advance(
    flows: Flows, regimes: Regimes, cursor: Cursor, knots: Knots, arcs: Arcs
) -> tuple[int, int]:
    """Run until the log is full or something unusual ends an arc. Return why, and the count."""
    clock, z = cursor.clock[0], cursor.z
    clock.work = 0
    for k in range(len(arcs.time)):
        arcs.time[k], arcs.entered[k] = clock.time, clock.entered
        for i in range(len(z)):
            arcs.state[k, i] = z[i]
        horizon = max((knots.times[clock.knot] - clock.time) - clock.time_error, 0.0)
        dwell, guard = leave(flows, regimes, cursor, horizon)
        arcs.dwell[k], arcs.guard[k], clock.entered = dwell, guard, -1
        if guard == REACHED:
            clock.time, clock.time_error = knots.times[clock.knot], 0.0
            clock.knot += 1
            if clock.knot == len(knots.times):
                return FINISHED, k + 1
            for i in range(knots.values.shape[1]):
                z[regimes.first_state[-1] + i] = knots.values[clock.knot, i]
        else:
            _add_time(clock, dwell)
            if guard < 0 or not _cross(regimes, cursor, guard):
                return NEEDS_PYTHON, k + 1
        if clock.work > WORK_PER_CALL:
            return RESUMABLE, k + 1
    return RESUMABLE, len(arcs.time)


@entry
def sample(
    flows: Flows,
    regimes: Regimes,
    cursor: Cursor,
    arcs: Arcs,
    times: Array,
    states: Array,
    arc_of: IntArray,
) -> None:
    """Replay a log from the cursor's slots, and write the state and arc at each rising time."""
    first = 0
    for k in range(len(arcs.time)):
        if arcs.entered[k] >= 0:
            cursor.slots[regimes.slots[arcs.entered[k]].part] = arcs.entered[k]
        last = first
        while last < len(times) and (k + 1 == len(arcs.time) or times[last] < arcs.time[k + 1]):
            arc_of[last] = k
            last += 1
        if last > first:
            for i in range(len(cursor.z)):
                cursor.z[i] = arcs.state[k, i]
            arc = (arcs.time[k], arcs.dwell[k])
            trace(flows, regimes, cursor, arc, times[first:last], states[first:last])
        if last == len(times):
            return
        first = last


@inlined
def _add_time(clock: Any, dwell: float) -> None:
    """Compensated summation: a million switches must not cost six digits."""
    total = clock.time + dwell
    taken = total - clock.time
    error = (clock.time - (total - taken)) + (dwell - taken) + clock.time_error
    clock.time = total + error
    clock.time_error = error - (clock.time - total)


@inlined
def _cross(regimes: Regimes, cursor: Cursor, guard: int) -> bool:
    """Enter the next mode if the crossing is transversal and away from every edge."""
    rows, slot = regimes.rows, regimes.owner[guard]
    _snap(rows, guard, cursor.z, cursor.size)
    if slot >= regimes.first_slot[-1]:
        return False
    for row in range(regimes.slots[slot].guard, regimes.slots[slot].end, 2):
        value, scale = evaluate(rows, row + (row == guard), cursor.z, cursor.size)
        if not (value if row == guard else -value) > CLEAR * scale:
            return False
    part = regimes.slots[slot].part
    for other in range(regimes.first_slot[part], regimes.first_slot[part + 1]):
        if other != slot and _is_entered(regimes, cursor, other):
            cursor.slots[part] = cursor.clock[0].entered = other
            return True
    return False


@inlined
def _is_entered(regimes: Regimes, cursor: Cursor, slot: int) -> bool:
    for row in range(regimes.slots[slot].guard, regimes.slots[slot].end, 2):
        value, scale = evaluate(regimes.rows, row, cursor.z, cursor.size)
        cursor.contact[row] = abs(value) <= CONTACT * scale
        if cursor.contact[row]:
            value, scale = evaluate(regimes.rows, row + 1, cursor.z, cursor.size)
        if not value < -CLEAR * scale:
            return False
    return True


@inlined
def _snap(rows: Rows, row: int, z: Array, size: Array) -> None:
    """Put the state on the guard that it has reached, by moving its least certain entry."""
    pivot, largest = -1, 0.0
    for k in range(rows.start[row], rows.start[row + 1]):
        if abs(rows.weight[k]) * size[rows.column[k]] > largest:
            pivot, largest = k, abs(rows.weight[k]) * size[rows.column[k]]
    if pivot >= 0:
        z[rows.column[pivot]] = 0.0
        z[rows.column[pivot]] -= evaluate(rows, row, z, size)[0] / rows.weight[pivot]
