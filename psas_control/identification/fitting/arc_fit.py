"""Least-squares arcs through a mean cycle.

Knots and heights enter linearly, so the search is over switch phases and poles alone
(variable projection). Its bounds admit only arcs that a stable mode can follow.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares

from psas_control.base.arrays import Array
from psas_control.identification.fitting.curve import Arcs, basis_matrix
from psas_control.identification.signal.folding import MeanCycle, merged
from psas_control.synthesis.planar.arc import Shape

# Just under half a turn, at which the equilibrium would lie on the switching line.
_MOST_TURN = 0.99 * np.pi
# An arc that settles for longer ends so near its equilibrium that rounding sets the dwell time.
_MOST_SETTLING = 10.0
_DAMPING = (0.004, 3000.0)  # The range of a, in an arc's own time.
_LEAST_STIFFNESS = 1e-3  # The least b, as a share of the greatest allowed.
_LEAST_SHARE = 1e-3  # The least ratio between the durations of the first arc and any other.


def shape_of(damping: float, stiffness: float) -> Shape:
    """Return the shape ``y'' + a y' + b y`` of an arc from the two variables of the search.

    `damping` is log a, and `stiffness` is the log of b divided by the greatest b allowed.
    """
    a = float(np.exp(damping))
    return Shape(a, _greatest_b(a) * float(np.exp(stiffness)))


def _greatest_b(a: float) -> float:
    """Return the greatest b at which an arc with damping a neither turns nor settles too far."""
    rate = min(a / 2, _MOST_SETTLING)
    return _MOST_TURN**2 + rate * (a - rate)


def pack(start: float, shares: Array, shapes: tuple[Shape, ...]) -> Array:
    """Return the search vector for arcs with this start, these shares of the period and shapes.

    It holds the phase, the logs of the later shares over the first, each arc's log damping, and
    each arc's log stiffness; see `shape_of`.
    """
    damping = [np.log(shape.a) for shape in shapes]
    stiffness = [np.log(shape.b / _greatest_b(shape.a)) for shape in shapes]
    return np.concatenate([[start], np.log(shares[1:] / shares[0]), damping, stiffness])


def bounds(count: int) -> tuple[Array, Array]:
    """Return the lower and the upper bounds on the search vector of `count` arcs."""
    start = [(-np.inf, np.inf)]
    shares = [(np.log(_LEAST_SHARE), -np.log(_LEAST_SHARE))] * (count - 1)
    damping = [tuple(np.log(_DAMPING))] * count
    stiffness = [(np.log(_LEAST_STIFFNESS), 0)] * count
    lower, upper = np.transpose([*start, *shares, *damping, *stiffness])
    return lower, upper


@dataclass(frozen=True, eq=False)
class Target:
    """A mean cycle to follow, and what each channel's error is divided by."""

    mean: MeanCycle
    scales: Array

    @cached_property
    def _root_weights(self) -> Array:
        return np.sqrt(self.mean.weights)[:, None]

    def solve(self, vector: Array) -> tuple[Arcs, Array]:
        """Return the best arcs for a search vector (see `pack`), and their weighted errors."""
        count = len(vector) // 3
        start = vector[0]
        shares = np.exp(np.append(0, vector[1:count]))
        shares /= shares.sum()
        shapes = tuple(map(shape_of, vector[count : 2 * count], vector[2 * count :]))

        # Light extra points keep a fast arc from straying between two samples.
        within = np.array([[0, shape.peak, 1 / 3, 2 / 3] for shape in shapes])
        ends = start + np.cumsum(shares)[:, None]
        extra = (ends + shares[:, None] * (within - 1)).ravel() % 1
        extra_weights = np.full((len(extra), 1), np.sqrt(0.03 / len(self._root_weights)))
        root_weights = np.vstack([self._root_weights, extra_weights])

        phases = np.append(self.mean.phases, extra)
        matrix = root_weights * basis_matrix(start, shares, shapes, phases)
        values = root_weights * np.hstack([self.mean.values, self.mean.at(extra)]).T
        solution = np.linalg.solve(matrix.T @ matrix, matrix.T @ values)
        errors = (matrix @ solution - values) / self.scales
        arcs = Arcs(start % 1, shares, shapes, knots=solution[:count], heights=solution[count:])
        return arcs, errors.ravel()

    def errors(self, arcs: Arcs) -> Array:
        """Return each channel's RMS distance from the arcs to the mean cycle, over its scale."""
        gaps = (arcs.at(self.mean.phases) - self.mean.values) / self.scales[:, None]
        return np.sqrt(gaps**2 @ self.mean.weights)

    def error(self, arcs: Arcs) -> float:
        """Return the Euclidean norm of the channels' errors."""
        return float(np.linalg.norm(self.errors(arcs)))

    def coarser(self, bins: int) -> Target:
        """Return the same target with its mean cycle in fewer bins."""
        return Target(merged(self.mean, bins), self.scales)

    def refine(self, vector: Array, *, steps: int, multiplier: float | None = None) -> Arcs:
        """Return the locally best arcs, searching from `vector` for at most `steps` evaluations.

        If a Floquet `multiplier` is given, the arcs are also drawn towards having it.
        """
        count = len(vector) // 3
        # The cycle hardly fixes some poles. Those are drawn to middling values and, above all,
        # away from so little damping that runs would take long to converge.
        usual = np.repeat([np.log(3.0), -1.0], count)
        pull = 0.01 * np.linalg.norm(self.solve(vector)[1])

        def residuals(vector: Array) -> Array:
            arcs, errors = self.solve(vector)
            if multiplier is None:
                slack = np.minimum(vector[count : 2 * count] - np.log(1.5 / count), 0)
                convergence = (2e-3 + 5 * pull) * slack
            else:
                convergence = np.array([0.1 * (arcs.log_multiplier / np.log(multiplier) - 1)])
            return np.concatenate([errors, pull * (vector[count:] - usual), convergence])

        best = minimise(residuals, vector, bounds(count), steps)
        return self.solve(best)[0]


def minimise(
    residuals: Callable[[Array], Array], vector: Array, limits: tuple[Array, Array], steps: int
) -> Array:
    """Return the vector within `limits` that a least-squares search reaches from `vector`.

    The first entry is a phase, and takes smaller steps than the others.
    """
    inside = np.clip(vector, limits[0] + 1e-3, limits[1] - 1e-3)
    scale = np.append(0.05, np.ones(len(vector) - 1))
    return least_squares(
        residuals, inside, bounds=limits, x_scale=scale, ftol=2e-4, gtol=1e-14, max_nfev=steps
    ).x
