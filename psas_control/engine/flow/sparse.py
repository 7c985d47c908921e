"""Stepping through a network, whose cells are too many to tabulate.

The Taylor series of the state is formed afresh at each step from the parts' sparse rows, so a
step costs in proportion to the number of states and links.
"""

from typing import Any, NamedTuple

from psas_control.base.arrays import EPS, Array
from psas_control.engine.flow.polynomial import NO_ROOT, first_crossing, sum_terms
from psas_control.engine.jit import compiled, inlined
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
from psas_control.engine.tolerances import HUGE

MOST_TERMS = 28


class SparseFlows(NamedTuple):
    longest_step: float


def leave_sparse(
    flows: SparseFlows, regimes: Regimes, cursor: Cursor, horizon: float
) -> tuple[float, int]:
    """Move to the first guard, or by `horizon`. Return the time taken and what ended the arc."""
    clock, now = cursor.clock[0], 0.0
    work_limit = clock.work + WORK_PER_CALL
    while clock.work < work_limit:
        wanted = min(clock.step or flows.longest_step, horizon - now)
        step, order = _expand(regimes, cursor, wanted)
        if order == 0:
            return now, DIVERGED
        root, guard = _first_guard(regimes, cursor, order)
        sum_terms(cursor.z, cursor.terms, order, min(root, 1.0), cursor.z)
        # A step not much longer than the wait for the next switch needs few terms.
        if root < 0.25:
            clock.step = max(step / 2, min(flows.longest_step / 4096, step))
        elif step < horizon - now:
            clock.step = min(2 * step, flows.longest_step)
        if guard >= 0 or step == horizon - now:
            return now + min(root, 1.0) * step, guard
        now += step
    return now, PAUSED


def trace_sparse(
    flows: SparseFlows, regimes: Regimes, cursor: Cursor, arc: Any, times: Array, states: Array
) -> None:
    """Write the states, (time, state), at rising `times` of an arc (start, its error, dwell)."""
    start, now, _ = arc
    k, last, step = 0, max(times[-1] - start, now), flows.longest_step
    while k < len(times):
        remaining = last - now
        step, order = _expand(regimes, cursor, min(2 * step, flows.longest_step, remaining))
        is_last = step == remaining or order == 0
        while k < len(times) and (is_last or times[k] - start - now <= step):
            s = (times[k] - start - now) / step if step else 0.0
            sum_terms(cursor.z, cursor.terms, order, s, states[k])
            k += 1
        sum_terms(cursor.z, cursor.terms, order, 1.0, cursor.z)
        now += step


@compiled
def _expand(regimes: Regimes, cursor: Cursor, step: float) -> tuple[float, int]:
    """Fill in Taylor coefficients, halving `step` until they converge. Order 0 means overflow."""
    z, size, terms = cursor.z, cursor.size, cursor.terms
    for i in range(len(z)):
        terms[i, 0] = z[i]
        if not abs(z[i]) < HUGE:
            return step, 0
    while True:
        quiet = 0
        for order in range(1, MOST_TERMS + 1):
            _differentiate(regimes, cursor, order, step / order)
            is_quiet = True
            for i in range(len(z)):
                size[i] = (abs(z[i]) if order == 1 else size[i]) + abs(terms[i, order])
                is_quiet &= abs(terms[i, order]) <= EPS / 4 * size[i] < HUGE
            quiet = quiet + 1 if is_quiet else 0
            if quiet == 2:
                cursor.clock[0].work += 4 * order * len(regimes.rows.weight)
                return step, order
        if step == 0:
            return step, 0
        step /= 2


@inlined
def _differentiate(regimes: Regimes, cursor: Cursor, order: int, factor: float) -> None:
    rows, terms = regimes.rows, cursor.terms
    nparts = len(cursor.slots)
    for part in range(nparts + 1):  # The last "part" is the ramps, whose rows come first.
        row = regimes.slots[cursor.slots[part]].field if part < nparts else 0
        end = regimes.first_state[part + 1] if part < nparts else len(terms)
        for i in range(regimes.first_state[part], end):
            constant = rows.constant[row] if order == 1 else 0.0
            terms[i, order] = (linear_part(rows, row, terms, order - 1) + constant) * factor
            row += 1


@inlined
def _first_guard(regimes: Regimes, cursor: Cursor, order: int) -> tuple[float, int]:
    c, earliest, guard = cursor.polynomial, NO_ROOT, REACHED
    for slot in cursor.slots:
        for row in range(regimes.slots[slot].guard, regimes.slots[slot].end, 2):
            c[0], scale = evaluate(regimes.rows, row, cursor.z, cursor.size)
            for j in range(1, order + 1):
                c[j] = linear_part(regimes.rows, row, cursor.terms, j)
            root = first_crossing(c, order, 1.0, scale, cursor.watches[row], cursor.scratch)
            if root < earliest:
                earliest, guard = root, row
    return earliest, guard
