"""What an arc does to the distance from the cycle, from one switch to the next."""

from collections.abc import Sequence

import numpy as np

from psas_control.base.arrays import Array
from psas_control.proof.lyapunov.balls import Balls, as_balls, inverse, is_contraction, product
from psas_control.proof.lyapunov.dwells import reach
from psas_control.proof.lyapunov.enclosure import Enclosure
from psas_control.proof.lyapunov.flow import Flow, Signals, chord

FINEST = 1e-6  # Of a cell, as a share of its start.
NEAR = 2  # To the cycle's dwell time, in widths of a cell.


class HalfMap:
    """An arc that starts ξ from the cycle and lasts t ends ``F(t) ξ`` from it, exactly.

    ``axes[i]`` measure ξ where mode i starts, and their last column crosses the surface.
    """

    def __init__(self, flow: Flow, cycle: Enclosure, axes: Sequence[Balls]) -> None:
        own = flow.mode
        other = 1 - flow.mode
        self.flow = flow
        self.dwell = float(cycle.dwells[own])
        self._exact_dwell = cycle.dwells[own]
        self.columns = np.column_stack([axes[own][:, :-1], cycle.starts[own]])
        rows = inverse(np.column_stack([axes[other], cycle.starts[other]]))[:-1]
        # The last column follows the cycle's own arc, and the last row is across the surface.
        self._signals = Signals(flow, rows, self.columns)
        self._velocity = Signals(flow, rows, product(flow.loop.fields[own], self.columns[:, -1:]))

    def roughly(self, times: Array) -> Array:
        """Return F in floats. It is NaN where the cycle's own arc has come back to the surface."""
        maps = self._signals.roughly(times)
        speed = self._velocity.roughly(np.array([self.dwell]))[0, :, 0]
        is_near = np.abs(times / self.dwell - 1) < 1e-6
        maps[:, :, -1] /= np.where(is_near, 1, times - self.dwell)[:, None]
        maps[is_near, :, -1] = speed
        crossing = np.where(maps[:, -1:, -1:] * speed[-1] > 0, maps[:, -1:, -1:], np.nan)
        return maps[:, :-1, :-1] - maps[:, :-1, -1:] * maps[:, -1:, :-1] / crossing

    def contracts_until(self, shortest: float, longest: float) -> float:
        """Return how far, from the shortest dwell time on, F is shown to be a contraction."""
        return reach(self._contracts_across, shortest, longest, self.dwell, FINEST)

    def _contracts_across(self, start: float, end: float) -> bool:
        """Along a chord F is a rational Bézier curve, which stays between its three points."""
        first, last = self._chord(start, end)
        if not first[-1, -1] * last[-1, -1] > 0:
            return False
        middle = (_eliminated(first, last) + _eliminated(last, first)) / (first + last)[-1, -1]
        ends = (_eliminated(each, each) / each[-1, -1] for each in (last, first))
        return is_contraction(middle) and all(map(is_contraction, ends))

    def _chord(self, start: float, end: float) -> list[Balls]:
        """The last column vanishes at the cycle's dwell time, so nearby it is divided by that."""
        ends = [self._signals.at(t) for t in (start, end)]
        bend = self._signals.bend(start, end)
        before, after = (self.dwell * (1 + side * 1e-9) for side in (-1, 1))
        if end > before - NEAR * (end - start) and start < after + NEAR * (end - start):
            for time, values in zip((start, end), ends, strict=True):
                values[:, -1] /= time - self._exact_dwell
            bend[:, -1] = self._velocity.bend(min(start, before), max(end, after))[:, 0] / 3
        return chord(ends, bend, start, end)


def _eliminated(arc: Balls, flow: Balls) -> Balls:
    """Return the numerator of F, with the last column from one matrix and the rest from another."""
    return flow[:-1, :-1] * arc[-1, -1] - np.outer(arc[:-1, -1], flow[-1, :-1])


def weighted(axes: Balls, weight: Array) -> Balls:
    """Return axes of the surface along which the quadratic form `weight` is a sum of squares."""
    root = as_balls(np.linalg.inv(np.linalg.cholesky(weight)).T)
    return np.column_stack([product(axes[:, :-1], root), axes[:, -1]])
