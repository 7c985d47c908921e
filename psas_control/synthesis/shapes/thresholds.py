"""Surfaces with hysteresis that switch an on/off input exactly where its orbit needs it."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from psas_control.base.arrays import Array
from psas_control.base.linalg import iterates
from psas_control.synthesis.gains.reduction import left_subspace
from psas_control.synthesis.shapes.timing import Levels

POINTS = 256  # On each arc.
# What a unit of hysteresis is mixed with, in a plane: the direction across the chord.
TILTS = np.concatenate([[0], *np.outer([-1, 1], np.geomspace(0.03, 1e5, 46))])
# A margin is wide if it has this share of the widest.
LEAST_MARGIN = 1e-7
WIDE = 0.4
# A smaller multiplier is bought with a narrower hysteresis, and with overshoot from distant starts.
FAST_ENOUGH = 0.8
FAINT = 0.01  # A signal whose swing is this share of its terms' starts to lose margin.


class Threshold(NamedTuple):
    """A surface, in the units of the levels, and how well it holds the orbit."""

    normal: Array
    offset: float
    hysteresis: float
    margin: float
    multiplier: float


class OnOffOrbit:
    """The orbit with these dwell times. Under a hold of `dt` it crosses half a sample early."""

    def __init__(self, levels: Levels, dwells: Array, dt: float | None) -> None:
        self.levels = levels
        self.dwells = dwells
        self.starts = levels.orbit(dwells.sum(), dwells[0] / dwells.sum())[0]
        spans = dwells - (dt or 0.0) / 2
        steps = scipy.linalg.expm(levels.fields * spans[:, None, None] / POINTS)
        arcs = map(iterates, steps, self.starts, [POINTS + 1] * 2)
        self.paths = np.array(list(arcs))[:, :-1]  # (mode, state, point), up to the crossing.

    def by_preference(self) -> list[Threshold]:
        """Of the surfaces with wide margins, the fastest comes first; of fast ones, the widest."""
        found = [each for normal in self._normals() if (each := self._threshold(normal))]
        widest = max((each.margin for each in found), default=0.0)

        def rank(each: Threshold) -> tuple[float, float]:
            is_wide = each.margin >= WIDE * widest and each.multiplier < 1
            return max(round(each.multiplier, 2), FAST_ENOUGH) if is_wide else np.inf, -each.margin

        return sorted(found, key=rank)

    def _normals(self) -> Iterator[Array]:
        """A real pole's left eigenvector, or a pair's plane, keeps the signal's order low."""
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
                white = np.linalg.solve(
                    np.linalg.cholesky(np.cov(plane @ np.hstack(list(self.paths)))), plane
                )
                along = white @ chord
                yield from (along + np.outer(TILTS, along[::-1] * [1, -1])) @ white
        # These have no such structure, and need the Lyapunov proof.
        yield self.levels.readouts[0, 0, :-1]
        mean = np.tensordot(self.dwells / self.dwells.sum(), matrices, 1)
        with suppress(np.linalg.LinAlgError):
            yield scipy.linalg.solve_continuous_lyapunov(mean.T, -np.eye(size)) @ chord

    def _threshold(self, normal: Array) -> Threshold | None:
        """The margin is the least of the room to each switch, and of each equilibrium's beyond."""
        high, low = (signals := normal @ self.paths)[:, -1]
        if high < low:
            normal = -normal
            signals = -signals
            high = -high
            low = -low
        span = np.ptp(signals)
        ends = np.array([high, low])
        sides = np.array([1, -1])
        time_left = np.linspace(1, 0, POINTS, endpoint=False)
        room = ((ends[:, None] - signals) * sides[:, None])[:, :-1] / time_left
        beyond = (self._rests @ normal - ends) * sides
        terms = np.abs(normal) @ np.ptp(self.paths, axis=(0, 2))
        margin = min(min(room.min(), beyond.min(), high - low) / span, span / terms / FAINT)
        if not margin > LEAST_MARGIN:
            return None
        lap = np.eye(len(normal))
        for flow, velocity in self._arcs:
            lap = (flow - np.outer(velocity, normal @ flow) / (normal @ velocity)) @ lap
        multiplier = float(np.abs(np.linalg.eigvals(lap)).max())
        return Threshold(normal, (high + low) / 2, (high - low) / 2, margin, multiplier)

    @cached_property
    def _rests(self) -> Array:
        return np.array([self.levels.averaged(duty)[:-1] for duty in (1, 0)])

    @cached_property
    def _arcs(self) -> list[tuple[Array, Array]]:
        """Each arc's flow, and its velocity at its end."""
        fields = self.levels.fields[:, :-1]
        flows = scipy.linalg.expm(fields[..., :-1] * self.dwells[:, None, None])
        return list(zip(flows, (fields @ self.starts[::-1, :, None])[..., 0], strict=True))
