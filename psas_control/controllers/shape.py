"""A waveform as a controller holds it: an affine input for each sector of its generator's plane."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from psas_control.base.arrays import Array, IntArray, StaysFrozen
from psas_control.base.exponential import Exponential
from psas_control.base.linalg import affine_map, iterates
from psas_control.model.plant import Plant

MOST_KNOTS = 1024  # Of the table that a digital controller reads.


@dataclass(frozen=True, eq=False)
class Core(StaysFrozen):
    """A controller's reference oscillator: a switching system with two states z and two modes.

    It has unit amplitude, a period of 2π and a duty of 0.5. In mode i, ``z' = fields[i] @ [z, 1]``.
    Mode 0 is active where ``normal @ z <= 0``.
    """

    fields: Array
    normal: Array

    def at(self, angles: Array) -> Array:
        """Return the oscillator's state at each of `angles` on its cycle.

        The result has shape (angle, state). The cycle enters mode 0 at angle 0. The second half of
        the cycle, from angle π, is the negative of the first half.
        """
        poles, vectors, equilibrium = self._solution
        halves, ages = np.divmod(angles, np.pi)
        signs = 1 - 2 * (halves[:, None] % 2)
        return signs * (equilibrium + np.exp(np.outer(ages, poles)) @ vectors).real

    @cached_property
    def _solution(self) -> tuple[Any, Any, Any]:
        """Return the terms of the cycle's closed-form solution in mode 0.

        They are the mode's poles, a coefficient vector for each pole, and the mode's equilibrium.
        """
        A = self.fields[0, :, :2]
        b = self.fields[0, :, 2]
        poles, vectors = np.linalg.eig(A)
        equilibrium = np.linalg.solve(A, -b)
        weights = np.linalg.solve(vectors, -2 * equilibrium) / (1 + np.exp(np.pi * poles))
        return poles, (vectors * weights).T, equilibrium


@dataclass(frozen=True, eq=False)
class Sectors(StaysFrozen):
    """A piecewise affine control law that makes the plant model follow a waveform.

    The reference oscillator `core` acts as a clock. Its cycle is cut like a pie at the angles
    `edges`, and each slice, or sector, has its own feedforward input.

    In sector i, ``u = K x + terms[i] @ [z, 1]``, where x is the model's state and z is the
    oscillator's. Signals are deviations from rest, for a waveform of unit amplitude.
    """

    core: Core
    K: Array
    edges: Array
    terms: Array

    @property
    def halves(self) -> IntArray:
        """Return the reference oscillator's mode, 0 or 1, in each angular sector of its cycle."""
        return (self.edges[:-1] >= np.pi).astype(np.int64)

    def faces(self) -> Array:
        """Return the normal of each boundary between angular sectors of the oscillator's plane.

        Each normal points in the direction in which the cycle crosses that boundary.
        """
        points = self.core.at(self.edges)
        ahead = self.core.at(self.edges + 0.1)
        faces = points[:, ::-1] * [1, -1]
        faces *= np.sign((faces * ahead).sum(axis=1, keepdims=True))
        faces[[0, -1]] = -self.core.normal
        faces[self.edges == np.pi] = self.core.normal
        return faces


@lru_cache(8)
def sampled_motion(model: Plant, shape: Sectors, period: float, dt: float) -> tuple[Array, ...]:
    """Return lookup tables of the model's state and input over one period of a waveform.

    The rows are at evenly spaced phases. Each input is averaged over one sample of length `dt`,
    starting at the row's phase.
    """
    samples = period / dt
    is_whole = abs(samples - round(samples)) < 1e-9 * samples and samples >= 2
    count = min(round(samples) if is_whole else 8 * round(samples + 1), MOST_KNOTS)
    # Each mean is over a sample, or over a step of the table if that is longer.
    width = 2 * np.pi / min(samples, count)
    middle = np.pi / samples
    path = _Path(model, shape, 2 * np.pi / period)
    before, after = (path.on_grid(count, middle + side * width / 2)[1] for side in (-1, 1))
    return path.on_grid(count, 0.0)[0], (after - before) / width


class _Path:
    """The steady periodic motion of a plant model that follows a waveform.

    It also tracks the integral of the input, so that the input can be averaged over a sample.
    """

    def __init__(self, model: Plant, shape: Sectors, omega: float) -> None:
        n, m = model.B.shape
        self._edges = shape.edges
        self._nstates = n
        self._flows = []
        for terms, half in zip(shape.terms, shape.halves, strict=True):
            law = np.hstack([shape.K, np.insert(terms, [2] * m, 0, axis=1)])
            plant = (model.A @ np.eye(n, law.shape[1]) + model.B @ law) / omega
            core = np.insert(shape.core.fields[half], [0] * n + [2] * m, 0, axis=1)
            self._flows.append(Exponential(np.vstack([plant, core, law])))
        since_start = [np.eye(n + m + 3)]
        for flow, width in zip(self._flows, np.diff(shape.edges), strict=True):
            since_start.append(affine_map(flow(width)) @ since_start[-1])
        start = np.concatenate([np.zeros(n), shape.core.at(np.zeros(1))[0], np.zeros(m), [1]])
        # The plant starts where one period brings it back to.
        monodromy = since_start[-1][:n]
        start[:n] = np.linalg.solve(np.eye(n) - monodromy[:, :n], monodromy @ start)
        self._starts = np.array(since_start) @ start

    def on_grid(self, count: int, first: float) -> tuple[Array, Array]:
        """Return the model's state and the integral of its input at evenly spaced angles.

        Both arrays have `count` rows. The angles cover one period, and begin at `first`.
        """
        step = 2 * np.pi / count
        turns, angles = np.divmod(first + step * np.arange(count), 2 * np.pi)
        sectors = np.minimum(np.searchsorted(self._edges, angles, "right"), len(self._flows)) - 1
        points = np.empty((count, self._starts.shape[1]))
        order = np.argsort(angles)
        for sector in np.unique(sectors):
            at = order[sectors[order] == sector]
            flow = self._flows[sector]
            start = affine_map(flow(angles[at[0]] - self._edges[sector])) @ self._starts[sector]
            points[at] = iterates(affine_map(flow(step)), start, len(at)).T
        inputs = slice(self._nstates + 2, -1)
        integrals = points[:, inputs] + np.outer(turns, self._starts[-1, inputs])
        return points[:, : self._nstates], integrals
