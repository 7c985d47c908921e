"""The amplitudes of the paper's Definition 4."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_vector, frozen
from psas_control.base.report import Report, Section
from psas_control.cycles.orbit import Orbit
from psas_control.engine.tables import Samples


@dataclass(frozen=True, eq=False, repr=False)
class Amplitudes(Report):
    """How far a cycle's state is from a centre point, as a function A(t) of time.

    The centre is the average of the states at which the cycle switches, and the distance is
    Euclidean. Call this object with times t to get A(t).

    Attributes
    ----------
    center : ndarray, (state,)
    min, max : ndarray, (arc,)
        The extremes of A(t) on each arc, including the arc's ends. On a two-mode cycle, arc i lies
        in mode i.
    min_times, max_times : ndarray, (arc,)
        The times of the extremes, measured from the start of the arc.
    """

    center: Array
    min: Array
    max: Array
    min_times: Array
    max_times: Array
    _orbit: Orbit
    _arc_names: list[Any]

    def __call__(self, t: ArrayLike) -> Array:
        states = self._orbit.at(as_vector(t, "t")).states[:, self._orbit.shown]
        return np.linalg.norm(states - self.center, axis=1)

    def _describe(self) -> tuple[str, list[Section]]:
        columns = self.min, self.min_times, self.max, self.max_times
        rows = list(zip(self._arc_names, *columns, strict=True))
        header = ("mode", "min", "time into arc", "max", "time into arc")
        title = "Amplitudes: the state's distance from the center (for outputs, see output_range)"
        return title, [Section([("center", self.center)]), Section(rows, header)]


def amplitudes_of(orbit: Orbit, arc_names: list[Any]) -> Amplitudes:
    """Return the orbit's distance from its centre, as a function of time.

    The centre is the average of the states at which the orbit switches. `arc_names` label the arcs
    when the result is printed.
    """
    center = orbit.starts[:, orbit.shown].mean(axis=0)

    def distance(samples: Samples) -> Array:
        return np.linalg.norm(samples.states[:, orbit.shown] - center, axis=1)[None]

    extremes = [orbit.extremes(arc, distance) for arc in range(len(orbit.dwells))]
    values, ages = frozen(np.array(extremes)[:, :, 0].transpose(1, 2, 0))
    return Amplitudes(frozen(center), values[0], values[1], ages[0], ages[1], orbit, arc_names)
