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
    """Return an arc's dynamics ``y'' + a y' + b y``, decoded from the optimiser's variables.

    `damping` sets a, and `stiffness` sets b as a fraction of its upper limit. Both are logarithms.
    """
    a = float(np.exp(damping))
    return Shape(a, _greatest_b(a) * float(np.exp(stiffness)))


def _greatest_b(a: float) -> float:
    """Return the greatest b that is allowed in an arc's dynamics ``y'' + a y' + b y``.

    Time is scaled so that the arc lasts 1. With a greater b, the arc would rotate by half a turn or
    more, or would end too near its equilibrium.
    """
    rate = min(a / 2, _MOST_SETTLING)
    return _MOST_TURN**2 + rate * (a - rate)


def pack(start: float, shares: Array, shapes: tuple[Shape, ...]) -> Array:
    """Encode the arcs' timing and dynamics as one vector for the optimiser.

    `start` is the phase at which the first arc begins. `shares` are the arcs' durations as
    fractions of the period, and `shapes` are their dynamics. `Target.solve` decodes the vector.
    """
    damping = [np.log(shape.a) for shape in shapes]
    stiffness = [np.log(shape.b / _greatest_b(shape.a)) for shape in shapes]
    return np.concatenate([[start], np.log(shares[1:] / shares[0]), damping, stiffness])


def bounds(count: int) -> tuple[Array, Array]:
    """Return the lower and the upper bounds on the optimiser's variables for `count` arcs.

    The variables are in the order that `pack` gives them.
    """
    start = [(-np.inf, np.inf)]
    shares = [(np.log(_LEAST_SHARE), -np.log(_LEAST_SHARE))] * (count - 1)
    damping = [tuple(np.log(_DAMPING))] * count
    stiffness = [(np.log(_LEAST_STIFFNESS), 0)] * count
    lower, upper = np.transpose([*start, *shares, *damping, *stiffness])
    return lower, upper


@dataclass(frozen=True, eq=False)
class Target:
    """The measured mean cycle to which arcs are fitted.

    Each channel's error is divided by its entry in `scales`.
    """

    mean: MeanCycle
    scales: Array

    @cached_property
    def _root_weights(self) -> Array:
        return np.sqrt(self.mean.weights)[:, None]

    def solve(self, vector: Array) -> tuple[Arcs, Array]:
        """Return the best-fitting arcs with the given timing and poles, and their weighted errors.

        `vector` encodes the timing and poles; see `pack`. Only the arcs' end points and bulges are
        fitted here, which is a linear problem.
        """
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
        """Return each channel's RMS error between the arcs and the mean cycle.

        Each error is divided by that channel's entry in `scales`.
        """
        gaps = (arcs.at(self.mean.phases) - self.mean.values) / self.scales[:, None]
        return np.sqrt(gaps**2 @ self.mean.weights)

    def error(self, arcs: Arcs) -> float:
        """Return the arcs' total error: the Euclidean norm of the channels' scaled RMS errors."""
        return float(np.linalg.norm(self.errors(arcs)))

    def coarser(self, bins: int) -> Target:
        """Return a copy of this fitting target with the mean cycle reduced to `bins` phase bins."""
        return Target(merged(self.mean, bins), self.scales)

    def refine(self, vector: Array, *, steps: int, multiplier: float | None = None) -> Arcs:
        """Return the arcs that a local least-squares search fits to the mean cycle.

        The search starts from the switch phases and poles in `vector` (see `pack`), and makes at
        most `steps` evaluations. If `multiplier` is given, a penalty term draws the arcs' Floquet
        multiplier towards that value.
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

    The search makes at most `steps` evaluations. The vector's first entry is a phase, and is moved
    in smaller steps than the others.
    """
    inside = np.clip(vector, limits[0] + 1e-3, limits[1] - 1e-3)
    scale = np.append(0.05, np.ones(len(vector) - 1))
    return least_squares(
        residuals, inside, bounds=limits, x_scale=scale, ftol=2e-4, gtol=1e-14, max_nfev=steps
    ).x
