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
    """Extend a run very slightly, so that rounding cannot drop a transition at its final time.

    Returns the input breakpoints `knots` with the last one moved later. `start` is the run's start
    time.
    """
    if not layout.jumps:
        return knots
    times = np.append(knots.times[:-1], _latest(knots.times[-1:], start))
    return knots._replace(times=times)


def sample_after_jumps(history: History, elapsed: Array, start: float) -> Samples:
    """Return samples of a run at the increasing times `elapsed`, measured from the time `start`.

    A sample that coincides with a transition, to within rounding, shows the state after the
    transition.
    """
    if not history.catalogue.layout.jumps:
        return history.sample(elapsed)
    starts = history.log.time
    last_arcs = np.searchsorted(starts, _latest(elapsed, start), "right") - 1
    return history.sample(np.maximum(elapsed, starts[last_arcs]))


def _latest(elapsed: Array, start: float) -> Array:
    """Return the times `elapsed`, each increased by a margin for rounding error.

    The times are measured from `start`.
    """
    return elapsed + SAME_INSTANT * (abs(start) + elapsed)
