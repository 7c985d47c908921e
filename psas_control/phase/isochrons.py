"""Curves of equal asymptotic phase in the plane."""

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from psas_control.base.arrays import Array
from psas_control.base.checks import as_count, as_ranges, as_vector, frozen
from psas_control.base.report import Report, Section, draw
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.phase.asymptotic_phase import PhaseMap
from psas_control.phase.on_cycle import memory_at, wrapped
from psas_control.phase.phase_response import as_stable_cycle, phase_response

COUNT = 12  # The default number of curves.
MARGIN = 0.4  # The default window's margin, as a share of the cycle's size.
LONGEST_STEP = 1 / 24  # The step along a straight stretch, as a share of the window.
SHORTEST_STEP = 1 / 500  # The step at a corner, as a share of the window.
MOST_STEPS = 150  # The steps that are tried on either side of the cycle.
GENTLE_TURN = 0.2  # In radians. A sharper turn is tried again with a shorter step.
SHARPEST_TURN = 2.9  # In radians, at the shortest steps. A turn of pi would retrace the curve.
ON_LEVEL = 1e-6  # The error that is allowed in a point's phase, as a share of the period.


@dataclass(frozen=True, eq=False, repr=False)
class Isochrons(Report):
    """Curves of equal asymptotic phase around the cycle of a system with two states.

    Runs from all points of ``curves[k]`` end up in step with the cycle at ``phases[k]``.

    Attributes
    ----------
    cycle : LimitCycle
    phases : ndarray, (curve,)
        Times on the cycle.
    curves : tuple of ndarray, each (point, state)
    limits : ndarray, (state, 2)
        The least and greatest value of each state in the rectangle where the curves were traced.
    """

    cycle: LimitCycle
    phases: Array
    curves: tuple[Array, ...]
    limits: Array

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw the curves and the cycle; see `isochrons_plot`."""
        return draw("isochrons_plot", self, **kwargs)

    def _describe(self) -> tuple[str, list[Section]]:
        rows = [
            (phase, len(curve), curve[0], curve[-1])
            for phase, curve in zip(self.phases, self.curves, strict=True)
        ]
        return "Isochrons", [Section(rows, ("phase", "points", "from", "to"))]


def isochrons(
    cycle: LimitCycle, phases: int | ArrayLike = COUNT, *, limits: ArrayLike | None = None
) -> Isochrons:
    """Return the isochrons (curves of equal asymptotic phase) of a second-order system's cycle.

    Each curve is traced both ways from the cycle, and every point is solved for by exact
    simulation. A curve ends outside `limits`, or where the phase jumps or ceases to exist, such as
    at an equilibrium or a repelling segment. Inside a hysteresis band the phase also depends on the
    mode. There, each simulation starts in the mode that is active on the cycle at the curve's
    phase.

    Parameters
    ----------
    cycle : LimitCycle
        Or a `Design`, a `Fit` or a system, as in `phase_response`.
    phases : int or array_like, optional
        The number of curves, evenly spaced in time; or the time on the cycle of each curve.
    limits : [xmin, xmax, ymin, ymax], optional
        The rectangle in which to trace the curves. It may also be given as one row (least,
        greatest) for each state. By default it encloses the cycle with a margin.

    Returns
    -------
    Isochrons
    """
    cycle = as_stable_cycle(cycle)
    if cycle.system.nstates != 2:
        raise ValueError(
            f"isochrons are curves only in the plane, and this system has {cycle.system.nstates} "
            "states; use asymptotic_phase on the points of a slice"
        )
    if isinstance(phases, int | np.integer):
        phases = np.linspace(0, cycle.period, as_count(phases, "phases", 1), endpoint=False)
    times = as_vector(phases, "phases")
    window = _as_window(limits, cycle)
    phase_of = PhaseMap(cycle)
    sizes = np.ptp(window, axis=1)
    curves = []
    gradients = phase_response(cycle)(times).T * sizes
    for time, start, gradient in zip(times, cycle.states(times).T, gradients, strict=True):
        tracer = _Tracer(phase_of, time, window)
        # The curve leaves the cycle both ways, at right angles to the gradient of the phase.
        uphill = math.atan2(gradient[1], gradient[0])
        back = tracer.branch(start, uphill + math.pi / 2, side=-1)
        forth = tracer.branch(start, uphill - math.pi / 2, side=1)
        curves.append(frozen(np.array(back[::-1] + forth[1:])))
    return Isochrons(cycle, times, tuple(curves), window)


def _as_window(limits: ArrayLike | None, cycle: LimitCycle) -> Array:
    """Return `limits` as one row (least, greatest) for each state.

    If `limits` is None, the rows describe a rectangle that encloses the cycle with a margin.
    """
    if limits is None:
        points = cycle.states(np.append(cycle.switch_times, np.linspace(0, cycle.period, 257)))
        margin = MARGIN * orbit_of(cycle).scales
        return frozen(np.column_stack([points.min(axis=1) - margin, points.max(axis=1) + margin]))
    return as_ranges(limits)


class _Tracer:
    """An object that traces one isochron, point by point.

    Each new point is sought on a small circle around the previous point. No derivatives are used,
    so corners of the curve do no harm. Lengths and angles are measured with the rectangle `window`
    scaled to a unit square.
    """

    def __init__(self, phase_of: PhaseMap, level: float, window: Array) -> None:
        cycle = phase_of.cycle
        self.phase_of = phase_of
        self.level = level
        self.period = cycle.period
        self.window = window
        self.sizes = np.ptp(window, axis=1)
        self.codes = memory_at(cycle, level)

    def branch(self, start: Array, heading: float, side: int) -> list[Array]:
        """Return the points of the isochron on one side of the cycle, beginning with `start`.

        The first step is tried in the direction `heading`, an angle in radians. `side` is 1 if the
        phase increases to the left of the direction of travel, and -1 if it increases to the right.
        """
        points = [start]
        step = LONGEST_STEP / 4
        for _ in range(MOST_STEPS):
            is_finest = step < 2 * SHORTEST_STEP
            most_turn = SHARPEST_TURN if is_finest else GENTLE_TURN
            turn = self._turn(points[-1], heading, side, step, most_turn)
            if turn is None and is_finest:
                break
            if turn is None:
                step = max(step / 3, SHORTEST_STEP)
                continue
            heading += turn
            points.append(self._moved(points[-1], heading, step))
            if self._outside(points[-1]) > self._outside(points[-2]):
                break
            if abs(turn) < GENTLE_TURN / 2:
                step = min(2 * step, LONGEST_STEP)
        return points

    def _turn(
        self, point: Array, heading: float, side: int, step: float, most: float
    ) -> float | None:
        """Return the angle to turn by so that the next step lands on the isochron.

        The result is None if no turn of up to `most` radians works. `heading` and `side` are as in
        `branch`.
        """
        known: dict[float, float] = {}

        def excess(turn: float) -> float:
            if turn not in known:
                phase = self.phase_of(self._moved(point, heading + turn, step), self.codes)
                error = float(wrapped((phase - self.level) / self.period))
                known[turn] = 0.0 if abs(error) <= ON_LEVEL else error
            return known[turn]

        if excess(0.0) == 0:
            return 0.0
        # Scan towards the curve until the error changes sign, and then solve for the turn.
        way = -side * math.copysign(1, excess(0.0))
        near = 0.0
        for far in way * np.linspace(0, most, math.ceil(most / 0.4) + 1)[1:]:
            if excess(near) * excess(far) <= 0:
                # The search may meet a state without a phase, or close in on a jump.
                with contextlib.suppress(ValueError):
                    turn = brentq(excess, near, far, xtol=1e-10, maxiter=16, disp=False)
                    return turn if excess(turn) == 0 else None
                return None
            near = far
        return None

    def _moved(self, point: Array, heading: float, step: float) -> Array:
        """Return the point at the distance `step` from `point`, in the direction `heading`.

        The distance and the angle are measured with the plotted rectangle scaled to a unit square.
        """
        return point + step * self.sizes * [math.cos(heading), math.sin(heading)]

    def _outside(self, point: Array) -> float:
        """Return how far a point lies outside the plotted rectangle, or zero if it is inside."""
        return float(np.linalg.norm((point - np.clip(point, *self.window.T)) / self.sizes))
