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
    """The matrix F(t) that describes how a run's deviation from the cycle changes along one arc.

    If an arc starts with the deviation ξ and lasts a time t, it ends with the deviation ``F(t) ξ``
    exactly. At the start of mode i, the columns of ``axes[i]`` are the basis for ξ. The last column
    is left out, because it crosses the switching surface.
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
        """Return the matrix F(t) in floats, for each dwell time t in `times`.

        F(t) maps the deviation from the cycle at one switch to the deviation at the next, for an
        arc that lasts t. The result is NaN if the cycle's own arc, continued until t, has crossed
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
        """Return the dwell time t, at most `longest`, up to which F(t) is proved to contract.

        The proof starts at `shortest`. F(t) maps the deviation from the cycle at one switch to the
        deviation at the next, for an arc that lasts t.
        """
        return holds_until(self._contracts_across, shortest, longest, self.dwell, FINEST)

    def _contracts_across(self, start: float, end: float) -> bool:
        """Return whether F(t) is proved to contract for every dwell time t from `start` to `end`.

        F(t) maps the deviation from the cycle at one switch to the deviation at the next, for an
        arc that lasts t. The proof encloses F(t) in a rational Bézier curve. The curve stays in the
        convex hull of its three control points, so only those points are tested.
        """
        first, last = self._chord(start, end)
        if not first[-1, -1] * last[-1, -1] > 0:  # F's denominator must keep its sign.
            return False
        middle = (_numerator(first, last) + _numerator(last, first)) / (first + last)[-1, -1]
        ends = (_numerator(each, each) / each[-1, -1] for each in (last, first))
        return is_contraction(middle) and all(map(is_contraction, ends))

    def _chord(self, start: float, end: float) -> list[Balls]:
        """Return enclosures, at the times `start` and `end`, of an intermediate matrix M(t).

        `HalfMap` computes its map F(t) from M(t), where t is the duration of an arc. A straight
        line between the two enclosures contains M(t) at every t in between.

        The last column of M(t) is zero when t equals the cycle's dwell time. Near that time, the
        column is divided by ``t - dwell``.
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
    """Return the numerator of the map of deviations from one switch to the next (see `HalfMap`).

    It is built from the last column of `arc` and the other columns of `flow`.
    """
    return flow[:-1, :-1] * arc[-1, -1] - np.outer(arc[:-1, -1], flow[-1, :-1])


def weighted(axes: Balls, weight: Array) -> Balls:
    """Return new axes that turn the quadratic form `weight` into a sum of squares.

    Only the axes along the switching surface change. The last axis crosses that surface.
    """
    root = as_balls(np.linalg.inv(np.linalg.cholesky(weight)).T)
    return np.column_stack([product(axes[:, :-1], root), axes[:, -1]])
