"""Closed curves made of arcs of stable second-order systems.

On an arc, with time s scaled to run from 0 to 1, every signal obeys
``y'' + a y' + b y = constant``. It is therefore ``start + (end - start) ramp(s) + height bump(s)``,
where the ramp is the step response scaled to end at 1, and the bump is the solution that
vanishes at both ends. With less than half a turn on the arc, the bump is positive in between.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array


class Shape(NamedTuple):
    """The coefficients of an arc's characteristic polynomial, in its own time."""

    a: float
    b: float

    @property
    def poles(self) -> tuple[complex, complex]:
        """The slower pole and the faster one."""
        fast = -self.a / 2 - complex(self.a**2 / 4 - self.b) ** 0.5
        return (self.b / fast if fast.imag == 0 else fast.conjugate()), fast

    def responses(self, s: Array) -> tuple[Array, Array]:
        """Return the responses to a unit step and to a unit impulse."""
        slow, fast = self.poles
        decay, gap = np.exp(slow.real * s), (slow - fast).real
        if slow.imag:
            impulse, free = decay * np.sin(slow.imag * s) / slow.imag, decay * np.cos(slow.imag * s)
        else:
            impulse, free = decay * (-np.expm1(-gap * s) / gap if gap else s), decay
        return (1 - free + slow.real * impulse) / self.b, impulse

    @property
    def peak(self) -> float:
        """When the bump is highest."""
        step, impulse = self.responses(np.ones(1))
        slow, fast = self.poles
        # There the impulse response's slope over its value equals this ratio.
        ratio = float(impulse[0] / step[0])
        if slow.imag:
            return math.atan2(abs(slow.imag), ratio - slow.real) / abs(slow.imag)
        gap, lead = (slow - fast).real, ratio - slow.real
        return math.log1p(gap / lead) / gap if gap else 1 / lead

    def basis(self, s: Array) -> tuple[Array, Array]:
        """Return the ramp, and the bump scaled to a height of 1."""
        step, impulse = self.responses(np.append(s, (self.peak, 1.0)))
        ramp = step / step[-1]
        bump = impulse - impulse[-1] * ramp
        return ramp[:-2], bump[:-2] / bump[-2]

    def field(self) -> tuple[Array, Array]:
        """Return A and b of the affine system that (ramp, bump) obeys, starting from zero."""
        step, impulse = self.responses(np.array([self.peak, 1.0]))
        lean = impulse[1] / step[1]
        change = np.array([[1 / step[1], 0], np.array([-lean, 1]) / (impulse[0] - lean * step[0])])
        companion = np.array([[0, 1], [-self.b, -self.a]])
        return change @ companion @ np.linalg.inv(change), change[:, 1]


@dataclass(frozen=True, eq=False)
class Arcs:
    """A closed curve. Arc i starts at ``knots[i]`` and takes ``shares[i]`` of the period.

    `start` is the phase of the first knot. `knots` and `heights` are (arc, channel).
    """

    start: float
    shares: Array
    shapes: tuple[Shape, ...]
    knots: Array
    heights: Array

    @property
    def chords(self) -> Array:
        return np.roll(self.knots, -1, axis=0) - self.knots

    @property
    def log_multiplier(self) -> float:
        """The log of the Floquet multiplier, for two arcs that switch on their chord."""
        total = 0.0
        for shape in self.shapes:
            field, push = shape.field()
            total += math.log(abs(push[1] / (field[1, 0] + push[1]))) - shape.a
        return total

    def at(self, phases: Array) -> Array:
        """Return the curve as (channel, phase)."""
        weights = design(self.start, self.shares, self.shapes, phases)
        return (weights @ np.vstack([self.knots, self.heights])).T

    def along(self, arc: int, s: Array) -> Array:
        """Return points of one arc, as (point, channel), at times from 0 to 1."""
        ramp, bump = self.shapes[arc].basis(s)
        return (
            self.knots[arc] + np.outer(ramp, self.chords[arc]) + np.outer(bump, self.heights[arc])
        )

    def starting_with(self, arc: int) -> Arcs:
        """Return the same curve with its arcs numbered from another one."""
        shares, knots, heights = (
            np.roll(x, -arc, 0) for x in (self.shares, self.knots, self.heights)
        )
        start = (self.start + self.shares[:arc].sum()) % 1
        return Arcs(start, shares, self.shapes[arc:] + self.shapes[:arc], knots, heights)


def design(start: float, shares: Array, shapes: tuple[Shape, ...], phases: Array) -> Array:
    """Return the matrix that takes the knots and then the heights to the values at `phases`."""
    count = len(shapes)
    begins = np.cumsum(shares) - shares
    since = (phases - start) % 1
    arcs = np.searchsorted(begins, since, side="right") - 1
    matrix = np.zeros((len(phases), 2 * count))
    for arc, shape in enumerate(shapes):
        rows = np.flatnonzero(arcs == arc)
        ramp, bump = shape.basis((since[rows] - begins[arc]) / shares[arc])
        matrix[rows, arc], matrix[rows, (arc + 1) % count] = 1 - ramp, ramp
        matrix[rows, count + arc] = bump
    return matrix


def cross(u: Array, v: Array) -> Array:
    """The cross product of planar vectors along the last axis."""
    return u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0]
