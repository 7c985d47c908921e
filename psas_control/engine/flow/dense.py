"""Stepping through cells whose Taylor series are tabulated: any single system, however stiff.

Over a step each guard is a polynomial to rounding error, so its first root can be isolated.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import EPS, Array, IntArray
from psas_control.engine.cell import Cell
from psas_control.engine.flow.planar import PLANE, basis, leave_plane, offsets, plane_constants
from psas_control.engine.flow.polynomial import NO_ROOT, first_crossing, sum_terms
from psas_control.engine.flow.recent import Recent, keep, new_recent, recall
from psas_control.engine.jit import compiled, inlined, record_type
from psas_control.engine.tables import (
    DIVERGED,
    PAUSED,
    REACHED,
    UNLISTED,
    WORK_PER_CALL,
    Cursor,
    Regimes,
    evaluate,
)
from psas_control.engine.tolerances import HUGE

STAGE = record_type(
    ("step", float),
    ("reach", float),  # The steps over which the series holds: 1, or infinity if it is finite.
    ("next_after", float),  # The time after which the next stage may take over.
    ("order", np.int64),
)


class DenseFlows(NamedTuple):
    """Precomputed Taylor series and closed forms for the flow of each cell met so far.

    A cell is a choice of one mode or sliding motion for every subsystem. If there is only one
    subsystem, each cell has the same index as its mode or sliding motion in `Regimes`.
    """

    keys: IntArray  # (cell, part): the slots that make up each cell.
    planes: Any  # PLANE, for each cell.
    first_stage: IntArray
    stages: Any  # STAGE
    fields: Array  # (stage, state + 1, state), transposed as `_product` takes it.
    projectors: Array  # (stage, state, state + 1)
    strides: Array  # Transposed too: a whole step's change of state, from the velocity.
    series: Array  # (stage, state or guard, state, order): its polynomial, from the velocity.

    def new_memory(self, size: int) -> Recent:
        return new_recent(size)


def dense_flows(keys: Sequence[tuple[int, ...]], cells: Sequence[Cell]) -> DenseFlows:
    """Return the precomputed Taylor series and closed forms for the flows of `cells`.

    A cell is the whole system's dynamics between two switches. ``keys[i]`` holds the table index of
    each subsystem's mode or sliding motion in ``cells[i]``.
    """
    staged = [(cell, stage) for cell in cells for stage in cell.stages]
    n = len(cells[0].field)
    most_guards = max(len(cell.guards) for cell in cells)
    most_terms = max(len(stage.series.terms) for _, stage in staged)
    table = np.zeros((len(staged), n + most_guards, n, most_terms + 7))  # Read eight at a time.
    records = []
    for index, (cell, stage) in enumerate(staged):
        series = stage.series
        guards = np.dot(cell.guards[:, :-1].astype(series.terms.dtype), series.terms)
        guards = guards.transpose(0, 2, 1)
        table[index, :n, :, : len(series.terms)] = series.by_entry
        table[index, n : n + len(guards), :, : len(series.terms)] = guards
        next_after = math.inf if stage is cell.stages[-1] else staged[index + 1][1].earliest
        records.append((series.step, series.reach, next_after, len(series.terms)))
    return DenseFlows(
        keys=np.array(keys),
        planes=np.array([plane_constants(cell.field) for cell in cells], dtype=PLANE),
        first_stage=np.cumsum([0, *(len(cell.stages) for cell in cells)]),
        stages=np.array(records, dtype=STAGE),
        fields=_transposed([stage.field for _, stage in staged]),
        projectors=np.array([stage.projector for _, stage in staged]),
        strides=_transposed([stage.series.stride for _, stage in staged]),
        series=table,
    )


def _transposed(matrices: list[Array]) -> Array:
    """Return the matrices transposed and stacked, with each row zero-padded for `_product`."""
    rows, columns = matrices[0].shape
    table = np.zeros((len(matrices), columns, rows + 7))
    table[..., :rows] = np.transpose(matrices, (0, 2, 1))
    return table


def leave_dense(
    flows: DenseFlows, regimes: Regimes, cursor: Cursor, horizon: float
) -> tuple[float, int]:
    """Advance the cursor until a guard is crossed, or for the time `horizon` at most.

    Return the elapsed time and the row index of the crossed guard. If no guard was crossed, the
    index is a negative code such as REACHED (time is up).
    """
    cell = _find_cell(flows, cursor.slots)
    if cell < 0:
        return 0.0, UNLISTED
    if flows.planes[cell].longest > 0 and len(cursor.slots) == 1:
        dwell, guard = leave_plane(flows.planes[cell], regimes, cell, cursor, horizon)
        if guard >= 0:
            return dwell, guard
    known = recall(regimes, cursor, cell, horizon)
    if known >= 0:
        return cursor.memory.arcs[known].dwell, cursor.memory.arcs[known].guard
    dwell, guard = _march(flows, regimes, cursor, flows.first_stage[cell], horizon)
    keep(cursor, dwell, guard)
    return dwell, guard


def trace_dense(
    flows: DenseFlows, regimes: Regimes, cursor: Cursor, arc: Any, times: Array, states: Array
) -> None:
    """Write to `states` the state at each of the increasing `times`, which lie within one arc.

    `arc` is a tuple from `replay` that describes the arc. `states` has shape (time, state).
    """
    start, error, dwell, _, _ = arc
    cell = _find_cell(flows, cursor.slots)
    z = cursor.z
    plane = flows.planes[cell]
    if plane.shortest < dwell <= plane.longest:
        z0, z1, w0, w1 = offsets(plane, z)
        for k in range(len(times)):
            c, s = basis(plane, times[k] - start - error)
            states[k, 0] = plane.equilibrium0 + (c * z0 + s * w0)
            states[k, 1] = plane.equilibrium1 + (c * z1 + s * w1)
        return
    stage = flows.first_stage[cell]
    age = 0.0
    steps = 0.0
    k = 0
    while k < len(times):
        stage, age, steps = _begin_step(flows, cursor, stage, age, steps)
        now = age + steps * flows.stages[stage].step
        record = flows.stages[stage]
        end = now + record.step * record.reach
        if times[k] - start - error <= end:
            _expand(flows, stage, cursor)
        while k < len(times) and times[k] - start - error <= end:
            s = (times[k] - start - error - now) / record.step
            sum_terms(z, cursor.terms, record.order, s, states[k])
            k += 1
        _stride(flows, stage, cursor)
        steps += 1


@inlined
def _find_cell(flows: DenseFlows, slots: IntArray) -> int:
    """Return the index in `flows` of the combination of modes `slots`, or -1 if it is absent.

    `slots` holds the table index of each subsystem's mode or sliding motion.
    """
    if len(slots) == 1:
        return slots[0]
    for cell in range(len(flows.keys)):
        matches = 0
        for part in range(len(slots)):
            matches += flows.keys[cell, part] == slots[part]
        if matches == len(slots):
            return cell
    return -1


@compiled
def _march(
    flows: DenseFlows, regimes: Regimes, cursor: Cursor, stage: int, horizon: float
) -> tuple[float, int]:
    """Take Taylor steps until a guard is crossed, or for the time `horizon` at most.

    Return the elapsed time and the row index of the crossed guard. If no guard was crossed, the
    index is a negative code such as REACHED (time is up).
    """
    z = cursor.z
    size = cursor.size
    velocity = cursor.velocity
    work_per_step = (len(z) + 4) * (len(z) + 32)
    # The time is age + steps * step, which gathers no rounding.
    age = 0.0
    steps = 0.0
    for taken in range(WORK_PER_CALL // work_per_step + 1):
        cursor.clock[0].work += work_per_step
        stage, age, steps = _begin_step(flows, cursor, stage, age, steps)
        record = flows.stages[stage]
        now = age + steps * record.step
        # The state carries the rounding of the last step's change.
        lookback = min(now, record.step * record.reach)
        for i in range(len(z)):
            inherited = 0.0 if taken else size[i]
            size[i] = max(abs(z[i]) + abs(velocity[i]) * lookback, inherited)
            if not size[i] < HUGE:
                return now, DIVERGED
        span = min((horizon - now) / record.step, record.reach)
        root, guard = _first_guard(flows, regimes, cursor, stage, span)
        if guard < 0 and span == record.reach:
            _stride(flows, stage, cursor)
            steps += 1
            continue
        s = min(root, span)
        _expand(flows, stage, cursor)
        for i in range(len(z)):
            size[i] = abs(z[i]) + abs(velocity[i]) * (lookback + s * record.step)
        sum_terms(z, cursor.terms, record.order, s, z)
        for i in range(len(z)):
            size[i] += abs(z[i])
        return now + s * record.step, guard
    return age + steps * flows.stages[stage].step, PAUSED


@inlined
def _begin_step(
    flows: DenseFlows, cursor: Cursor, stage: int, age: float, steps: float
) -> tuple[int, float, float]:
    """Prepare the next Taylor step, and return the updated `stage`, `age` and `steps`.

    Once a fast transient has died out, the run changes to a simpler model, the next `stage`. The
    current stage began at the time `age` and has taken `steps` steps. This function also sets
    ``cursor.velocity``.
    """
    z = cursor.z
    now = age + steps * flows.stages[stage].step
    settled = now / flows.stages[stage].next_after
    # A state that decays to exactly zero keeps its relative accuracy until it underflows.
    if settled >= 1 and _project(flows.projectors[stage + 1], z, cursor.velocity, settled >= 25):
        stage = stage + 1
        age = now
        steps = 0.0
    _product(flows.fields[stage], z, len(z), cursor.polynomial)
    for i in range(len(z)):
        cursor.velocity[i] = cursor.polynomial[i + 1] + flows.fields[stage, len(z), i]
    return stage, age, steps


@compiled
def _project(projector: Array, z: Array, projected: Array, is_overdue: bool) -> bool:
    """Remove what is left of a fast transient from `z`, and return whether that was done.

    It is done once the transient is as small as rounding error, or when `is_overdue` is true.
    """
    for i in range(len(z)):
        projected[i] = projector[i, len(z)]
        scale = abs(projector[i, len(z)])
        for j in range(len(z)):
            projected[i] += projector[i, j] * z[j]
            scale += abs(projector[i, j] * z[j])
        if abs(projected[i] - z[i]) > 16 * EPS * scale and not is_overdue:
            return False
    for i in range(len(z)):
        z[i] = projected[i]
    return True


@inlined
def _first_guard(
    flows: DenseFlows, regimes: Regimes, cursor: Cursor, stage: int, span: float
) -> tuple[float, int]:
    """Return the time of the first guard crossing, and the row index of that guard.

    The time is measured in Taylor steps from now. If no guard is crossed within `span` steps, the
    result is ``(NO_ROOT, REACHED)``.
    """
    c = cursor.polynomial
    order = flows.stages[stage].order
    earliest = NO_ROOT
    guard = REACHED
    index = len(cursor.z)
    for slot in cursor.slots:
        for row in range(regimes.slots[slot].guard, regimes.slots[slot].end, 2):
            c[0], scale = evaluate(regimes.rows, row, cursor.z, cursor.size)
            _product(flows.series[stage, index], cursor.velocity, order, c)
            root = first_crossing(c, order, span, scale, cursor.watches[row], cursor.scratch)
            if root < earliest:
                earliest = root
                guard = row
            index += 1
    return earliest, guard


@inlined
def _stride(flows: DenseFlows, stage: int, cursor: Cursor) -> None:
    """Advance the cursor's state by one whole Taylor step."""
    _product(flows.strides[stage], cursor.velocity, len(cursor.z), cursor.polynomial)
    for i in range(len(cursor.z)):
        cursor.z[i] += cursor.polynomial[i + 1]


@inlined
def _expand(flows: DenseFlows, stage: int, cursor: Cursor) -> None:
    """Write the Taylor coefficients of every state for this step to `cursor.terms`."""
    for i in range(len(cursor.z)):
        _product(
            flows.series[stage, i], cursor.velocity, flows.stages[stage].order, cursor.terms[i]
        )


@inlined
def _product(table: Array, vector: Array, count: int, c: Array) -> None:
    """Write ``vector @ table`` to ``c[1:]``, computing eight entries at a time for speed."""
    for block in range((count + 7) // 8):
        j = 8 * block
        c1 = c2 = c3 = c4 = c5 = c6 = c7 = c8 = 0.0
        for i in range(len(vector)):
            v = vector[i]
            row = table[i, j:]
            c1 = c1 + v * row[0]
            c2 = c2 + v * row[1]
            c3 = c3 + v * row[2]
            c4 = c4 + v * row[3]
            c5 = c5 + v * row[4]
            c6 = c6 + v * row[5]
            c7 = c7 + v * row[6]
            c8 = c8 + v * row[7]
        c[j + 1] = c1
        c[j + 2] = c2
        c[j + 3] = c3
        c[j + 4] = c4
        c[j + 5] = c5
        c[j + 6] = c6
        c[j + 7] = c7
        c[j + 8] = c8
