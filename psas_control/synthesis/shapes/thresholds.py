"""Surfaces with hysteresis that switch an on/off input exactly where its orbit needs it."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from psas_control import policy
from psas_control.base.arrays import Array
from psas_control.base.linalg import iterates
from psas_control.synthesis.gains.reduction import left_subspace
from psas_control.synthesis.shapes.timing import Levels

POINTS = 256  # On each arc.
# In a plane, a trial normal is the chord plus one of these times the direction across the chord.
TILTS = np.concatenate([[0], *np.outer([-1, 1], np.geomspace(0.03, 1e5, 46))])
LEAST_MARGIN = 1e-7  # A surface with no more margin than this is dropped.
FAINT = 0.01  # A signal whose swing is this share of its terms' starts to lose margin.


class Threshold(NamedTuple):
    """A switching surface with hysteresis, for an on/off input.

    `normal` acts on the scaled states of the `Levels` model. `margin` measures how safely the orbit
    avoids early or missed switches. `multiplier` is the magnitude of the orbit's largest Floquet
    multiplier.
    """

    normal: Array
    offset: float
    hysteresis: float
    margin: float
    multiplier: float


class OnOffOrbit:
    """The periodic orbit of a plant under an on/off input with given dwell times.

    Its methods find the switching surfaces that produce this orbit. With a sample time `dt`, the
    orbit must cross the surface half a sample before each switch.
    """

    def __init__(self, levels: Levels, dwells: Array, dt: float | None) -> None:
        self.levels = levels
        self.dwells = dwells
        self.starts = levels.orbit(dwells.sum(), dwells[0] / dwells.sum())[0]
        spans = dwells - (dt or 0.0) / 2
        steps = scipy.linalg.expm(levels.fields * spans[:, None, None] / POINTS)
        arcs = map(iterates, steps, self.starts, [POINTS + 1] * 2)
        self.paths = np.array(list(arcs))[:, :-1]  # (mode, state, point), up to the crossing.

    def by_preference(self) -> list[Threshold]:
        """Return the switching surfaces that produce the orbit, the best first.

        The best ones are well clear of switching at a wrong time, and make the loop settle quickly.
        """
        found = list(filter(None, map(self._threshold, self._normals())))
        widest = max((each.margin for each in found), default=0.0)

        def rank(each: Threshold) -> tuple[float, float]:
            is_wide = each.margin >= policy.WIDE_MARGIN * widest and each.multiplier < 1
            slowness = max(round(each.multiplier, 2), policy.FAST_ENOUGH) if is_wide else np.inf
            return slowness, -each.margin

        return sorted(found, key=rank)

    def _normals(self) -> Iterator[Array]:
        """Yield the normals to try for the switching surface.

        The first ones pick out a single real pole or complex pair of the plant, which makes
        stability easier to prove.
        """
        matrices = self.levels.fields[:, :-1, :-1]
        size = matrices.shape[1]
        is_shared = np.array_equal(*matrices)
        planes = [np.eye(2)] if size == 2 else []
        for A in matrices[: 1 if is_shared else 2]:
            poles, left = scipy.linalg.eig(A, left=True, right=False)
            yield from left.T[poles.imag == 0].real
            with suppress(np.linalg.LinAlgError):
                planes += [left_subspace(A, pole) for pole in poles[poles.imag > 0] if size > 2]
        chord = self.paths[0, :, -1] - self.paths[1, :, -1]
        for plane in planes:
            with suppress(np.linalg.LinAlgError):
                # Make the orbit round in this plane, so that tilts do not depend on the units.
                covariance = np.cov(plane @ np.hstack(list(self.paths)))
                whitened = np.linalg.solve(np.linalg.cholesky(covariance), plane)
                along = whitened @ chord
                yield from (along + np.outer(TILTS, along[::-1] * [1, -1])) @ whitened
        # These have no such structure, and need the Lyapunov proof.
        yield self.levels.readouts[0, 0, :-1]
        mean = np.tensordot(self.dwells / self.dwells.sum(), matrices, 1)
        with suppress(np.linalg.LinAlgError):
            yield scipy.linalg.solve_continuous_lyapunov(mean.T, -np.eye(size)) @ chord

    def _threshold(self, normal: Array) -> Threshold | None:
        """Return the surface and hysteresis that make the orbit switch at the right times.

        The surface has the given `normal`. Return None if the loop could then switch too early or
        fail to switch.
        """
        signals = normal @ self.paths
        if signals[0, -1] < signals[1, -1]:  # Mode 0 is to end at the upper threshold.
            normal = -normal
            signals = -signals
        ends = signals[:, -1]
        high, low = ends
        span = np.ptp(signals)
        sides = np.array([1, -1])
        time_left = np.linspace(1, 0, POINTS, endpoint=False)
        clearance = ((ends[:, None] - signals) * sides[:, None])[:, :-1] / time_left
        beyond = (self._equilibria @ normal - ends) * sides
        terms = np.abs(normal) @ np.ptp(self.paths, axis=(0, 2))
        margin = min(min(clearance.min(), beyond.min(), high - low) / span, span / terms / FAINT)
        if not margin > LEAST_MARGIN:
            return None
        monodromy = np.eye(len(normal))
        for flow, velocity in self._flows_and_velocities:
            monodromy = (flow - np.outer(velocity, normal @ flow) / (normal @ velocity)) @ monodromy
        multiplier = float(np.abs(np.linalg.eigvals(monodromy)).max())
        return Threshold(normal, (high + low) / 2, (high - low) / 2, margin, multiplier)

    @cached_property
    def _equilibria(self) -> Array:
        """Return the equilibrium state of each mode, one row per mode."""
        return np.array([self.levels.averaged(duty)[:-1] for duty in (1, 0)])

    @cached_property
    def _flows_and_velocities(self) -> list[tuple[Array, Array]]:
        """Return each arc's state-transition matrix, and the state's velocity at the arc's end."""
        fields = self.levels.fields[:, :-1]
        flows = scipy.linalg.expm(fields[..., :-1] * self.dwells[:, None, None])
        return list(zip(flows, (fields @ self.starts[::-1, :, None])[..., 0], strict=True))
