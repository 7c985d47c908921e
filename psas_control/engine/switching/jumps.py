"""Transitions: which trigger is due, and the jump that it sets off.

A trigger is due if it is above zero, or at zero and rising. A jump is logged as an arc that takes
no time, so the log holds the state on both sides of it.
"""

import numpy as np

from psas_control.base.arrays import EPS, Array
from psas_control.engine.jit import compiled, inlined
from psas_control.engine.switching.crossing import snap
from psas_control.engine.tables import Cursor, Regimes, evaluate
from psas_control.engine.tolerances import CONTACT

UNCLEAR = -1  # A trigger and its speed are both zero, which leaves the choice to `Chooser`.
TIMER_BLUR = 1e-9  # The most of its time that a timer may lose, to end together with a tick.


@compiled
def first_due(regimes: Regimes, cursor: Cursor, end: int) -> int:
    """Return the row index of the first jump that must fire now, or 0 if there is none.

    Only the active mode's jumps before the row `end` are tested. The result is UNCLEAR if the state
    just grazes the surface that triggers a jump.
    """
    for row in range(regimes.slots[cursor.slots[0]].trigger, end, 2):
        value, scale = evaluate(regimes.rows, row, cursor.z, cursor.size)
        if regimes.jumps[row].period:
            value += cursor.clock[0].blur
        elif regimes.jumps[row].is_timer:
            value += min(cursor.clock[0].blur, TIMER_BLUR * scale)
        watch = cursor.watches[row]
        watch.contact = abs(value) <= CONTACT * scale
        watch.slack = 0.0
        if watch.contact:
            value, scale = evaluate(regimes.rows, row + 1, cursor.z, cursor.size)
            if abs(value) <= CONTACT * scale:
                return UNCLEAR
        if value > 0:
            return row
    return 0


@inlined
def keep_time(regimes: Regimes, cursor: Cursor, before: Array, dwell: float) -> None:
    """Set each clock and timer state to its value in `before` plus the dwell time `dwell`.

    Compensated summation is used. Otherwise each arc would add a rounding error, and the clocks
    would drift apart.
    """
    rows = regimes.rows
    field = regimes.slots[cursor.slots[0]].field
    for i in range(regimes.first_state[1]):
        if rows.constant[field + i] == 1 and rows.start[field + i] == rows.start[field + i + 1]:
            is_reset = abs(cursor.lost[i]) > EPS * abs(before[i])
            step = dwell if is_reset else dwell + cursor.lost[i]
            cursor.z[i] = before[i] + step
            cursor.lost[i] = step - (cursor.z[i] - before[i])


@compiled
def arrive(regimes: Regimes, cursor: Cursor, trigger: int, latest: float) -> None:
    """Prepare the jump that ends an arc, and record it in ``clock.due``.

    The state is moved exactly onto the surface `trigger`. If another jump is due too and is listed
    earlier, that jump is recorded instead.
    """
    clock = cursor.clock[0]
    period = regimes.jumps[trigger].period
    snap(regimes.rows, trigger, cursor.z, cursor.size)
    clock.blur = CONTACT * period  # A slow clock's rounding is much for a fast one.
    earlier = first_due(regimes, cursor, trigger)
    clock.due = earlier if earlier > 0 else trigger
    # Ticks fall on whole multiples of the period, where users put their output times.
    tick = np.rint(clock.time / period) * period if period else 0.0
    if abs(tick - clock.time) < 16 * EPS * tick:
        clock.time = min(tick, latest)
        clock.time_error = 0.0


@compiled
def jump(regimes: Regimes, cursor: Cursor) -> bool:
    """Carry out the jump that is due, and return whether compiled code can go on without Python."""
    clock = cursor.clock[0]
    z = cursor.z
    size = cursor.size
    record = regimes.jumps[clock.due]
    nstates = regimes.first_state[1]
    if record.target < 0:
        return False
    for i in range(nstates):
        # Every row of the reset reads the old state, so the new one waits in scratch space.
        cursor.terms[i, 0], cursor.terms[i, 1] = evaluate(regimes.rows, record.reset + i, z, size)
    for i in range(nstates):
        z[i] = cursor.terms[i, 0]
        size[i] = cursor.terms[i, 1]
    clock.entered = record.target
    cursor.slots[0] = record.target
    clock.due = first_due(regimes, cursor, regimes.slots[record.target].end)
    return clock.due != UNCLEAR
