"""Output times that fall on a transition, which shows whichever way rounding goes.

For example, the third tick of 0.1 comes just after the float 0.3.
"""

import numpy as np

from psas_control.base.arrays import Array
from psas_control.engine.history import History
from psas_control.engine.layout import Layout
from psas_control.engine.tables import Knots, Samples
from psas_control.engine.tolerances import SAME_INSTANT


def through_last_instant(layout: Layout, knots: Knots, start: float) -> Knots:
    """Return the knots of a run from the time `start` that makes its final time's transitions."""
    if not layout.jumps:
        return knots
    times = np.append(knots.times[:-1], _latest(knots.times[-1:], start))
    return knots._replace(times=times)


def sample_after_jumps(history: History, elapsed: Array, start: float) -> Samples:
    """Return a run from the time `start` at rising times, after any transitions at those times."""
    if not history.catalogue.layout.jumps:
        return history.sample(elapsed)
    starts = history.log.time
    last_arcs = np.searchsorted(starts, _latest(elapsed, start), "right") - 1
    return history.sample(np.maximum(elapsed, starts[last_arcs]))


def _latest(elapsed: Array, start: float) -> Array:
    """Return the last time since `start` that only rounding tells from each of `elapsed`."""
    return elapsed + SAME_INSTANT * (abs(start) + elapsed)
