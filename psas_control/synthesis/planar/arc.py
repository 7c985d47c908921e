"""Arcs of stable second-order systems, and the oscillator that two of them make.

On an arc, with time s scaled to run from 0 to 1, every signal obeys
``y'' + a y' + b y = constant``. It is therefore ``start + (end - start) ramp(s) + height bump(s)``,
where the ramp is the step response scaled to end at 1, and the bump is the solution that
vanishes at both ends. With less than half a turn on the arc, the bump is positive in between.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.errors import InfeasibleError
from psas_control.cycles.cycle import LimitCycle, cycle_near
from psas_control.model.systems.partition import Surface
from psas_control.model.systems.system import SwitchingSystem, switching_system
from psas_control.synthesis.gains.poles import as_poles, check_fit

DEFAULT_POLES = np.array([-1.0, -3.0])  # Per dwell time.
REPRODUCED = 1e-6  # The relative error allowed in the dwell times and amplitudes.


class Shape(NamedTuple):
    """The shape of an arc, given by the coefficients of ``y'' + a y' + b y = constant``.

    Every signal y on the arc obeys that equation. Time is scaled to run from 0 to 1 on the arc.
    """

    a: float
    b: float

    @property
    def poles(self) -> tuple[complex, complex]:
        """Return the two poles of the arc's differential equation, the slower one first."""
        fast = -self.a / 2 - complex(self.a**2 / 4 - self.b) ** 0.5
        # The poles' product is b, which gives a slow real pole without cancellation.
        return (self.b / fast if fast.imag == 0 else fast.conjugate()), fast

    def responses(self, s: Array) -> tuple[Array, Array]:
        """Return the responses to a unit step and to a unit impulse, at the times `s`."""
        slow, fast = self.poles
        decay = np.exp(slow.real * s)
        gap = (slow - fast).real
        if slow.imag:
            impulse = decay * np.sin(slow.imag * s) / slow.imag
            change = np.expm1(slow * s).real
        else:
            impulse = decay * (-np.expm1(-gap * s) / gap if gap else s)
            change = np.expm1(slow.real * s)
        return (slow.real * impulse - change) / self.b, impulse

    @property
    def peak(self) -> float:
        """Return the time, between 0 and 1, at which the arc's bump function is highest.

        The bump is the solution of the arc's differential equation that is zero at both ends.
        """
        step, impulse = self.responses(np.ones(1))
        slow, fast = self.poles
        # There the impulse response's slope over its value equals this ratio.
        ratio = float(impulse[0] / step[0])
        lead = ratio - slow.real
        if slow.imag:
            return math.atan2(abs(slow.imag), lead) / abs(slow.imag)
        gap = (slow - fast).real
        return math.log1p(gap / lead) / gap if gap else 1 / lead

    def basis(self, s: Array) -> tuple[Array, Array]:
        """Return the arc's two basis functions, the ramp and the bump, at the scaled times `s`.

        Time runs from 0 to 1 along the arc. The ramp rises from 0 to 1. The bump is 0 at both ends,
        and has a height of 1.
        """
        step, impulse = self.responses(np.append(s, (self.peak, 1.0)))
        ramp = step / step[-1]
        bump = impulse - impulse[-1] * ramp
        return ramp[:-2], bump[:-2] / bump[-2]

    def field(self) -> tuple[Array, Array]:
        """Return A and b of the system ``z' = A z + b`` that generates the arc's basis functions.

        Starting from zero, the first entry of z is the ramp, which rises from 0 to 1 along the arc.
        The second is the bump, which rises to 1 and returns to 0.
        """
        step, impulse = self.responses(np.array([self.peak, 1.0]))
        lean = impulse[1] / step[1]
        # The change of coordinates from (step, impulse) to (ramp, bump).
        change = np.array([[1 / step[1], 0], np.array([-lean, 1]) / (impulse[0] - lean * step[0])])
        companion = np.array([[0, 1], [-self.b, -self.a]])
        return change @ companion @ np.linalg.inv(change), change[:, 1]

    def mode(self, start: Array, chord: Array, height: Array, dwell: float) -> tuple[Array, Array]:
        """Return A and b of a two-state system ``x' = A x + b`` that traces an arc of this shape.

        The arc runs from `start` to ``start + chord`` in the time `dwell`. The vector `height` is
        its greatest bulge from the straight line between those points.
        """
        frame = np.column_stack([chord, height])
        field, push = self.field()
        A = np.linalg.solve(frame.T, (frame @ field).T).T / dwell
        return A, frame @ push / dwell - A @ start


def as_shapes(poles: Any, dwells: Array) -> list[Shape]:
    """Return the coefficients of each arc's second-order equation, as a `Shape` for each mode.

    The coefficients come from the user's `poles`. The poles are checked against the dwell times
    `dwells`. If `poles` is None, default poles are used.
    """
    pairs = DEFAULT_POLES / dwells[:, None] if poles is None else as_poles(poles).pairs
    for mode, (pair, dwell) in enumerate(zip(pairs, dwells, strict=True)):
        check_fit(pair, dwell, mode)
    return [Shape(-pair.sum().real, pair.prod().real) for pair in pairs * dwells[:, None]]


def line_through(switch_states: Array) -> Surface:
    """Return the line through two switch states, oriented for a clockwise cycle.

    The cycle enters mode 0 at the first state, and mode 1 at the second.
    """
    chord = switch_states[1] - switch_states[0]
    if not chord.any():
        raise ValueError("the two switch states are the same; give two points of the surface")
    normal = np.array([chord[1], -chord[0]]) / np.hypot(*chord) + 0.0
    return Surface(normal, float(normal @ switch_states.mean(axis=0)))


def oscillator_from(
    shapes: Sequence[Shape], starts: Array, heights: Array, dwells: Array, surface: Surface
) -> tuple[SwitchingSystem, LimitCycle]:
    """Build a planar two-mode system with a prescribed limit cycle. Return the system and cycle.

    Arc i of the cycle runs from ``starts[i]`` to the other start, in the time ``dwells[i]``. It has
    the poles of ``shapes[i]``, and bulges from its chord by the vector ``heights[i]``. Raise
    InfeasibleError if rounding error makes the system stray from the arcs.
    """
    modes = list(map(Shape.mode, shapes, starts, starts[::-1] - starts, heights, dwells))
    system = switching_system(modes, surface)
    cycle = cycle_near(system, (0, 1), starts, dwells)
    if not cycle or not np.allclose(cycle.dwell_times, dwells, rtol=REPRODUCED, atol=0):
        raise InfeasibleError(
            "rounding keeps the system from following its arcs, which are nearly flat, or small "
            "beside their distance from the origin, or end almost at rest; make them rounder, "
            "or use slower poles"
        )
    return system, cycle
