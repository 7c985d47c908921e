"""What an arc does to the distance from the cycle, from one switch to the next."""

from collections.abc import Sequence

import numpy as np

from psas_control.base.arrays import Array
from psas_control.proof.lyapunov.balls import Balls, as_balls, inverse, is_contraction, product
from psas_control.proof.lyapunov.dwells import holds_until
from psas_control.proof.lyapunov.enclosure import Enclosure
from psas_control.proof.lyapunov.flow import Flow, Signals, chord

FINEST = 1e-6  # The least width of a cell of time, as a share of the time at which it starts.
NEAR = 2  # A cell within this many of its own widths of the cycle's dwell time is near it.


class HalfMap:
    """The map that carries a run's deviation from the cycle from one switch to the next.

    If the run spends a time t in the mode, its deviation ξ becomes exactly ``F(t) ξ``, where F(t)
    is a matrix. Deviations are measured along the switching surface, in the bases `axes`.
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
        """Estimate this map's matrix in floats, for each dwell time in `times`.

        The result is NaN for a time so long that the cycle, had it not switched, would have crossed
        back through the switching surface.
        """
        maps = self._signals.roughly(times)
        speed = self._velocity.roughly(np.array([self.dwell]))[0, :, 0]
        is_near = np.abs(times / self.dwell - 1) < 1e-6
        # The last column becomes the manual's w, whose limit is the velocity at the switch.
        maps[:, :, -1] /= np.where(is_near, 1, times - self.dwell)[:, None]
        maps[is_near, :, -1] = speed
        crossing = np.where(maps[:, -1:, -1:] * speed[-1] > 0, maps[:, -1:, -1:], np.nan)
        return maps[:, :-1, :-1] - maps[:, :-1, -1:] * maps[:, -1:, :-1] / crossing

    def contracts_until(self, shortest: float, longest: float) -> float:
        """Return the dwell time up to which this map is proved to shrink deviations.

        Dwell times are checked upwards from `shortest`, as far as `longest`.
        """
        return holds_until(self._contracts_across, shortest, longest, self.dwell, FINEST)

    def _contracts_across(self, start: float, end: float) -> bool:
        """Return whether this map is proved to shrink deviations over a range of dwell times.

        From `start` to `end` the map is a weighted average of three matrices, so only those are
        tested.
        """
        first, last = self._chord(start, end)
        if not first[-1, -1] * last[-1, -1] > 0:  # F's denominator must keep its sign.
            return False
        middle = (_numerator(first, last) + _numerator(last, first)) / (first + last)[-1, -1]
        ends = (_numerator(each, each) / each[-1, -1] for each in (last, first))
        return is_contraction(middle) and all(map(is_contraction, ends))

    def _chord(self, start: float, end: float) -> list[Balls]:
        """Return bounds on the matrix from which this map is computed, for two dwell times.

        Straight lines between the two bounds enclose that matrix from `start` to `end`.
        """
        ends = [self._signals.at(t) for t in (start, end)]
        curvature = self._signals.curvature(start, end)
        # These two floats bracket the exact dwell time.
        before = self.dwell * (1 - 1e-9)
        after = self.dwell * (1 + 1e-9)
        margin = NEAR * (end - start)
        if end > before - margin and start < after + margin:
            for time, values in zip((start, end), ends, strict=True):
                values[:, -1] /= time - self._exact_dwell
            # The quotient is a mean of the velocity, and has at most a third of its curvature.
            of_velocity = self._velocity.curvature(min(start, before), max(end, after))
            curvature[:, -1] = of_velocity[:, 0] / 3
        return chord(ends, curvature, start, end)


def _numerator(arc: Balls, flow: Balls) -> Balls:
    """Return the numerator of `HalfMap`'s matrix F(t), which is a matrix divided by a scalar.

    `arc` supplies the cycle's own motion, and `flow` supplies the motion of deviations from it.
    """
    return flow[:-1, :-1] * arc[-1, -1] - np.outer(arc[:-1, -1], flow[-1, :-1])


def weighted(axes: Balls, weight: Array) -> Balls:
    """Return new axes along the switching surface, in which distance is measured by `weight`.

    A vector with the old coordinates ξ gets the squared length ``ξ @ weight @ ξ``. The last axis,
    which crosses the surface, is unchanged.
    """
    root = as_balls(np.linalg.inv(np.linalg.cholesky(weight)).T)
    return np.column_stack([product(axes[:, :-1], root), axes[:, -1]])
