"""The compiled run loop: flow to a guard, cross it, log the arc, and again."""

from typing import Any

from psas_control.base.arrays import EPS, Array
from psas_control.engine.flow.dense import DenseFlows, leave_dense, trace_dense
from psas_control.engine.flow.recent import Recent, forget_recent
from psas_control.engine.flow.sparse import SparseFlows, leave_sparse, trace_sparse
from psas_control.engine.flow.window import Window, forget_window
from psas_control.engine.jit import by_table, entry, inlined
from psas_control.engine.switching.crossing import UNPLACED, cross, place
from psas_control.engine.switching.jumps import arrive, first_due, jump, keep_time
from psas_control.engine.tables import (
    REACHED,
    UNLISTED,
    WORK_PER_CALL,
    ArcLog,
    Batch,
    Cursor,
    Knots,
    Regimes,
    Samples,
)

Flows = DenseFlows | SparseFlows
leave = by_table({DenseFlows: leave_dense, SparseFlows: leave_sparse})
trace = by_table({DenseFlows: trace_dense, SparseFlows: trace_sparse})
forget = by_table({Recent: forget_recent, Window: forget_window})

# Why the loop returned.
FINISHED = 0  # The final time is reached.
RESUMABLE = 1  # The log is full, or the work for one call is spent.
NEEDS_PYTHON = 2  # The last arc ended in a way that the compiled code does not decide.


@entry
def advance(
    flows: Flows, regimes: Regimes, cursor: Cursor, knots: Knots, arcs: ArcLog
) -> tuple[int, int]:
    """Simulate arc after arc in compiled code. Return a stop reason and the number of arcs.

    It stops at the final time, when the log `arcs` is full, when the work allowed for one call is
    spent, or when a switch needs Python.

    If ``cursor.slots[0]`` is `UNPLACED`, no time passes. The call then only chooses the initial
    modes, and skips any subsystem whose mode is in doubt because of rounding.
    """
    clock = cursor.clock[0]
    z = cursor.z
    if cursor.slots[0] == UNPLACED:
        outcome = RESUMABLE if place(regimes, cursor) else NEEDS_PYTHON
        return outcome, 0
    clock.work = 0
    row = 0
    for k in range(len(arcs.time)):
        if row == len(arcs.state):
            return RESUMABLE, k
        arcs.time[k] = clock.time
        arcs.time_error[k] = clock.time_error
        arcs.entered[k] = clock.entered
        arcs.has_state[k] = not clock.is_partial
        if not clock.is_partial:
            for i in range(len(z)):
                arcs.state[row, i] = z[i]
            row += 1
        if clock.due:
            # A jump is logged as an arc that takes no time.
            arcs.dwell[k] = 0.0
            arcs.guard[k] = clock.due
            clock.entered = -1
            if jump(regimes, cursor):
                continue
            return NEEDS_PYTHON, k + 1
        horizon = max((knots.times[clock.knot] - clock.time) - clock.time_error, 0.0)
        dwell, guard = leave(flows, regimes, cursor, horizon)
        arcs.dwell[k] = dwell
        arcs.guard[k] = guard
        clock.entered = -1
        if len(regimes.jumps):
            keep_time(regimes, cursor, arcs.state[row - 1], dwell)
        if guard == REACHED:
            clock.time = knots.times[clock.knot]
            clock.time_error = 0.0
            if len(regimes.jumps) and clock.knot + 1 == len(knots.times):
                # What falls on the final time has happened, whichever way rounding goes.
                clock.blur = 4 * EPS * clock.time
                clock.due = max(first_due(regimes, cursor, regimes.slots[cursor.slots[0]].end), 0)
                if clock.due:
                    continue
            clock.knot += 1
            if clock.knot == len(knots.times):
                return FINISHED, k + 1
            for i in range(knots.values.shape[1]):
                z[regimes.first_state[-1] + i] = knots.values[clock.knot, i]
        elif len(regimes.jumps) and guard >= 0 and regimes.jumps[guard].number >= 0:
            _add_time(clock, dwell)
            arrive(regimes, cursor, guard, knots.times[clock.knot])
            if clock.time < arcs.time[k]:  # Rounding to a tick must not turn time back.
                clock.time = arcs.time[k]
        else:
            _add_time(clock, dwell)
            clock.entered = cross(regimes, cursor, guard) if guard >= 0 else -1
            if clock.entered < 0:
                return NEEDS_PYTHON, k + 1
            cursor.slots[regimes.slots[clock.entered].part] = clock.entered
        if clock.work > WORK_PER_CALL:
            return RESUMABLE, k + 1
    return RESUMABLE, len(arcs.time)


@entry
def replay(
    flows: Flows,
    regimes: Regimes,
    cursor: Cursor,
    arcs: ArcLog,
    count: int,
    times: Array,
    out: Samples,
) -> None:
    """Sample a finished run at the increasing `times`, and write the samples to `out`.

    The run is recomputed from the first `count` arcs in its log. ``cursor.slots`` must hold the
    initial modes.
    """
    first = 0
    row = -1
    next_with_state = 0
    for k in range(count):
        if k == next_with_state:
            row = row + 1
            next_with_state = k + 1
            while next_with_state < count and not arcs.has_state[next_with_state]:
                next_with_state += 1
        if arcs.entered[k] >= 0:
            cursor.slots[regimes.slots[arcs.entered[k]].part] = arcs.entered[k]
        last = first
        while last < len(times) and (k + 1 == count or times[last] < arcs.time[k + 1]):
            for part in range(len(cursor.slots)):
                out.slots[last, part] = cursor.slots[part]
            last += 1
        # An arc that was logged without a state can only be reached through the arcs before it.
        leads_on = k + 1 < next_with_state and last < len(times)
        if leads_on and next_with_state < count:
            leads_on = times[last] < arcs.time[next_with_state]
        if arcs.has_state[k] and (last > first or leads_on):
            for i in range(len(cursor.z)):
                out.states[first, i] = cursor.z[i] = arcs.state[row, i]
            if times[first] == arcs.time[k] and last > first:
                first += 1  # The logged state is this sample.
        if (last > first or leads_on) and arcs.guard[k] != UNLISTED:
            guard = arcs.guard[k] if leads_on else REACHED
            arc = (arcs.time[k], arcs.time_error[k], arcs.dwell[k], arcs.has_state[k], guard)
            trace(flows, regimes, cursor, arc, times[first:last], out.states[first:last])
        if last == len(times):
            return
        first = last


@entry
def run_plain(
    flows: Flows, regimes: Regimes, cursor: Cursor, knots: Knots, arcs: ArcLog, batch: Batch
) -> None:
    """Simulate from each initial state in `batch`, and write the samples to `batch`.

    The runs use only compiled code. A run that needs a decision from Python is abandoned, and its
    entry in ``batch.counts`` is set to -1.
    """
    clock = cursor.clock[0]
    for run in range(len(batch.starts)):
        clock.time = 0.0
        clock.time_error = 0.0
        clock.is_partial = False
        forget(cursor.memory)
        clock.knot = 0
        clock.entered = -1
        batch.counts[run] = -1
        for row in range(len(cursor.watches)):
            watch = cursor.watches[row]
            watch.contact = 0
            watch.slack = 0.0
            watch.last_dwell = 0.0
        for i in range(len(cursor.z)):
            start = batch.starts[run, i]
            cursor.z[i] = start
            cursor.size[i] = abs(start)
        if not place(regimes, cursor):
            continue
        out = Samples(batch.states[run], batch.slots[run])
        for part in range(len(cursor.slots)):
            out.slots[0, part] = cursor.slots[part]
        outcome, count = advance(flows, regimes, cursor, knots, arcs)
        if outcome == FINISHED:
            for part in range(len(cursor.slots)):
                cursor.slots[part] = out.slots[0, part]
            forget(cursor.memory)
            replay(flows, regimes, cursor, arcs, count, batch.times, out)
            batch.counts[run] = count - len(knots.times)


@inlined
def _add_time(clock: Any, dwell: float) -> None:
    """Add `dwell` to the clock by compensated summation, so that many switches lose no digits."""
    total = clock.time + dwell
    taken = total - clock.time
    error = (clock.time - (total - taken)) + (dwell - taken) + clock.time_error
    clock.time = total + error
    clock.time_error = error - (clock.time - total)
