"""One sample of a digital controller, and a run of them against a plant, compiled.

`controller.sample` and `sampled_response` both call `command` and `observe`. An exported C
header holds the same `Law` and the same statements in the same order, and a test compares them.
"""

from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.engine.jit import entry, inlined

NO_MODE = -1

# A state beyond this has diverged, and one more sample could overflow.
HUGE = 1e290


class Law(NamedTuple):
    """Every constant of a digital controller. What it does not use has no rows."""

    K: Array
    d: Array
    lower: Array
    upper: Array
    # A surface: `normal @ x` is compared with offset - hysteresis, offset and offset + hysteresis.
    normal: Array
    thresholds: Array
    # Regions: mode i holds where `H @ x <= h` in the rows from faces[i] to faces[i + 1].
    H: Array
    h: Array
    faces: IntArray
    # An observer: estimate += A @ estimate + B @ u + L @ (y - C @ estimate - D @ u). Summing
    # increments keeps the digits that a transition matrix near the identity would lose in float.
    A: Array
    B: Array
    C: Array
    D: Array
    L: Array


class Loop(NamedTuple):
    """A plant under a hold, and the memory that is carried from one sample to the next."""

    # x at the next sample is transition @ x + early @ (the old input) + late @ (the new input).
    transition: Array
    early: Array
    late: Array
    # The measurement is C @ x + D @ (the old input), in whole multiples of `quantum` if nonzero.
    C: Array
    D: Array
    quantum: Array
    x: Array
    estimate: Array
    commanded: Array
    acting: Array
    # Commands on their way to the plant: a ring with a row for each whole sample of delay, and one.
    queue: Array


class Trace(NamedTuple):
    """A row for each sample. `measurements` holds the noise on the way in."""

    states: Array
    old_inputs: Array
    new_inputs: Array
    measurements: Array
    modes: IntArray


@inlined
def _dot(row: Array, x: Array) -> float:
    total = 0.0
    for j in range(len(row)):
        total += row[j] * x[j]
    return total


@inlined
def _mode(law: Law, x: Array, last: int) -> int:
    if len(law.normal):
        level = _dot(law.normal, x)
        low, offset, high = law.thresholds[0], law.thresholds[1], law.thresholds[2]
        return last if last != NO_MODE and low < level < high else int(level > offset)
    for mode in range(len(law.K)):
        face = law.faces[mode]
        while face < law.faces[mode + 1] and _dot(law.H[face], x) <= law.h[face]:
            face += 1
        if face == law.faces[mode + 1]:
            return mode
    return NO_MODE


@entry
def command(law: Law, x: Array, last: int, u: Array) -> int:
    """Set `u` for a state or its estimate, and return the mode. Outside every region, leave it."""
    mode = _mode(law, x, last)
    if mode != NO_MODE:
        for i in range(len(u)):
            u[i] = min(max(_dot(law.K[mode, i], x) + law.d[mode, i], law.lower[i]), law.upper[i])
    return mode


@entry
def observe(law: Law, estimate: Array, y: Array, seen: Array, u: Array, ahead: Array) -> None:
    """Predict into `ahead`, from a measurement taken under the input `seen` and the new input."""
    for i in range(len(estimate)):
        ahead[i] = _dot(law.A[i], estimate) + _dot(law.B[i], u)
    for j in range(len(law.C)):
        surprise = y[j] - _dot(law.C[j], estimate) - _dot(law.D[j], seen)
        for i in range(len(estimate)):
            ahead[i] += law.L[i, j] * surprise
    for i in range(len(estimate)):
        ahead[i] += estimate[i]


@inlined
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inlined
def _is_bounded(values: Array) -> bool:
    for value in values:  # noqa: SIM110 (numba compiles no generator expression)
        if not abs(value) < HUGE:
            return False
    return True


@inlined
def _measure(loop: Loop, y: Array) -> None:
    for i in range(len(y)):
        y[i] += _dot(loop.C[i], loop.x) + _dot(loop.D[i], loop.acting)
        if loop.quantum[i]:
            y[i] = loop.quantum[i] * np.rint(y[i] / loop.quantum[i])


@entry
def run(law: Law, loop: Loop, first: int, mode: int, trace: Trace) -> int:
    """Fill the trace from sample number `first`, and return how many rows are good.

    A shorter count means that the next row has no mode, or that the loop has diverged.
    """
    nstates, depth = len(loop.x), len(loop.queue)
    for k in range(len(trace.modes)):
        x, estimate = trace.states[k, :nstates], trace.states[k, nstates:]
        y, u = trace.measurements[k], loop.queue[(first + k) % depth]
        _copy(loop.x, x)
        _copy(loop.estimate, estimate)
        _measure(loop, y)
        mode = trace.modes[k] = command(law, estimate if len(estimate) else y, mode, u)
        if mode == NO_MODE or not (_is_bounded(trace.states[k]) and _is_bounded(u)):
            return k
        observe(law, estimate, y, loop.commanded, u, loop.estimate)
        _copy(u, loop.commanded)
        old, new = trace.old_inputs[k], trace.new_inputs[k]
        _copy(loop.acting, old)
        _copy(loop.queue[(first + k + 1) % depth], new)
        _copy(new, loop.acting)
        for i in range(nstates):
            loop.x[i] = _dot(loop.transition[i], x) + _dot(loop.early[i], old)
            loop.x[i] += _dot(loop.late[i], new)
    return len(trace.modes)
