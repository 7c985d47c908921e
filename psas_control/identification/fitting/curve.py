"""Closed curves made of second-order arcs."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from psas_control.base.arrays import Array
from psas_control.synthesis.planar.arc import Shape


@dataclass(frozen=True, eq=False)
class Arcs:
    """A closed curve made of arcs, each of which solves a second-order linear equation.

    Arc i starts at the point ``knots[i]``, and lasts the fraction ``shares[i]`` of the period.
    ``shapes[i]`` gives its dynamics, and the vector ``heights[i]`` says how it bulges away from the
    straight line between its ends. Arc 0 begins at the phase `start`. `knots` and `heights` have
    shape (arc, channel).
    """

    start: float
    shares: Array
    shapes: tuple[Shape, ...]
    knots: Array
    heights: Array

    @property
    def chords(self) -> Array:
        """Return the vector from each arc's start to its end, with shape (arc, channel)."""
        return np.roll(self.knots, -1, axis=0) - self.knots

    @property
    def log_multiplier(self) -> float:
        """Return the logarithm of the Floquet multiplier of a cycle of two arcs.

        The switching line is taken to pass through the two points at which the arcs meet.
        """
        total = 0.0
        for shape in self.shapes:
            A, b = shape.field()
            # The speeds across the chord at the two ends; the flow contracts areas by exp(-a).
            leaving = b[1]
            arriving = A[1, 0] + b[1]
            total += math.log(abs(leaving / arriving)) - shape.a
        return total

    def at(self, phases: Array) -> Array:
        """Return the curve's values at `phases`, with the shape (channel, phase)."""
        weights = basis_matrix(self.start, self.shares, self.shapes, phases)
        return (weights @ np.vstack([self.knots, self.heights])).T

    def along(self, arc: int, s: Array) -> Array:
        """Return the points on arc number `arc` at the times `s`.

        The times are fractions of the arc's duration. The result has shape (point, channel).
        """
        ramp, bump = self.shapes[arc].basis(s)
        return (
            self.knots[arc] + np.outer(ramp, self.chords[arc]) + np.outer(bump, self.heights[arc])
        )

    def starting_with(self, arc: int) -> Arcs:
        """Return the same curve, with its arcs renumbered so that arc number `arc` comes first."""
        return Arcs(
            start=(self.start + self.shares[:arc].sum()) % 1,
            shares=np.roll(self.shares, -arc),
            shapes=self.shapes[arc:] + self.shapes[:arc],
            knots=np.roll(self.knots, -arc, axis=0),
            heights=np.roll(self.heights, -arc, axis=0),
        )


def basis_matrix(start: float, shares: Array, shapes: tuple[Shape, ...], phases: Array) -> Array:
    """Return the matrix that maps a closed curve's coefficients to its values at `phases`.

    The coefficients are the arcs' start points (`Arcs.knots`) and then the arcs' bulges
    (`Arcs.heights`). The curve begins at the phase `start`. `shares` are the arcs' durations as
    fractions of the period, and `shapes` are their dynamics.
    """
    count = len(shapes)
    begins = np.cumsum(shares) - shares
    since = (phases - start) % 1
    arcs = np.searchsorted(begins, since, side="right") - 1
    matrix = np.zeros((len(phases), 2 * count))
    for arc, shape in enumerate(shapes):
        rows = np.flatnonzero(arcs == arc)
        ramp, bump = shape.basis((since[rows] - begins[arc]) / shares[arc])
        matrix[rows, arc] = 1 - ramp
        matrix[rows, (arc + 1) % count] = ramp
        matrix[rows, count + arc] = bump
    return matrix


def cross(u: Array, v: Array) -> Array:
    """Return the cross product of planar vectors along the last axis."""
    return u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0]
