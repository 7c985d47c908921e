"""Starts near a stable cycle, from which runs are proved to converge within an input limit."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg

from psas_control.base.arrays import Array, BoolArray
from psas_control.cycles.cycle import LimitCycle
from psas_control.proof.lyapunov.balls import Balls, as_balls, inverse, precisely, rounded
from psas_control.proof.lyapunov.dwells import (
    Starts,
    holds_until,
    longest_dwell,
    shortest_dwell,
    surface_axes,
)
from psas_control.proof.lyapunov.ellipsoid import gramian_frame
from psas_control.proof.lyapunov.enclosure import enclosure_of
from psas_control.proof.lyapunov.flow import BallLoop, Flow, Signals
from psas_control.proof.lyapunov.half_map import FINEST, HalfMap, weighted
from psas_control.proof.switching_signal import TwoModes

RADII = 0.25 ** np.arange(1, 13)  # Tried in turn. The cycle itself has a size of about 1.


class Neighbourhood(NamedTuple):
    """An ellipsoid ``|rows @ (x - centre)| <= 1`` on the surface where runs switch into mode 0."""

    centre: Array
    rows: Array

    def holds(self, entries: Array) -> BoolArray:
        """Return whether each of `entries` lies in this ellipsoid shrunk to half its radius.

        `entries` are states at which a run switched into mode 0. Shrinking the ellipsoid allows for
        that run's rounding errors.
        """
        return np.linalg.norm((entries - self.centre) @ self.rows.T, axis=1) <= 0.5


def neighbourhood_of(modes: TwoModes, cycle: LimitCycle, limits: Array) -> Neighbourhood | None:
    """Return an ellipsoid of initial states whose runs are proved to converge to `cycle`.

    The runs must also satisfy ``limits[i] @ [x, 1] <= 0`` while they are in mode i. Return None if
    no such ellipsoid is found. Raise TimeoutError if the proof takes too long.
    """
    with precisely(), suppress(np.linalg.LinAlgError, ZeroDivisionError):
        loop = BallLoop.of(modes)
        decay = float(-modes.poles.real.max() / 2)
        # A thin ellipsoid would keep out runs that are as good as on the cycle, so one pass.
        flows = [Flow(loop, mode, gramian_frame(loop, mode, decay, passes=1)) for mode in (0, 1)]
        if not all(flow.is_contracting for flow in flows):
            return None
        enclosure = enclosure_of(flows, cycle.switch_states[0] / modes.units, cycle.dwell_times)
        if enclosure is None:
            return None

        # Choose axes in which each arc of the cycle itself is a contraction.
        plain_axes = [surface_axes(flow) for flow in flows]
        weights = _weights([HalfMap(flow, enclosure, plain_axes) for flow in flows])
        axes = list(map(weighted, plain_axes, weights))
        halves = [HalfMap(flow, enclosure, axes) for flow in flows]
        rows = as_balls(limits * np.append(modes.units, 1))
        for radius in RADII.tolist():
            if all(_is_safe(half, radius, rows[half.flow.mode]) for half in halves):
                into_axes = rounded(inverse(axes[0][:-1]))[:-1]
                centre = rounded(enclosure.starts[0, :-1]) * modes.units
                return Neighbourhood(centre, into_axes / modes.units / radius)
    return None


def _weights(halves: Sequence[HalfMap]) -> list[Array]:
    """Return two Lyapunov matrices that measure a run's distance from the cycle, one per switch.

    Near the cycle, that distance shrinks from each switch to the next.
    """
    there, back = (half.roughly(np.array([half.dwell]))[0] for half in halves)
    identity = np.eye(len(there))
    first = scipy.linalg.solve_discrete_lyapunov((back @ there).T, identity + there.T @ there)
    return [first, identity + back.T @ first @ back]


def _is_safe(half: HalfMap, radius: float, limits: Balls) -> bool:
    """Return whether every arc that starts within `radius` of the cycle is proved to end nearer.

    Each arc must also satisfy ``limits @ [x, 1] <= 0`` throughout.
    """
    columns = np.column_stack([half.columns[:, :-1] * radius, half.columns[:, -1]])
    starts = Starts(columns, cut=0 * columns[0])
    resolution = radius / 8
    excess = Signals(half.flow, limits, columns)

    def is_unclipped(start: float, end: float) -> bool:
        return all(starts.highest(row) < 0 for row in np.vstack(excess.across(start, end)))

    longest = longest_dwell(half.flow, starts, half.dwell, resolution)
    if longest == np.inf:
        return False
    samples = excess.roughly(np.linspace(0, longest, 65)).reshape(-1, columns.shape[1])
    if (starts.roughly_highest(samples) > 0).any():  # Floats rule out most radii sooner.
        return False
    shortest = shortest_dwell(half.flow, starts, half.dwell, resolution)
    return (
        shortest > 0
        and half.contracts_until(shortest, longest) == longest
        and holds_until(is_unclipped, 0.0, longest, half.dwell, FINEST) == longest
    )
