"""Recognising switches that pile up, and extrapolating to the time at which they do.

Shrinking dwell times alone prove nothing: the run may be closing in on a small cycle. Switches
count as piled up only when they can no longer be told apart, in time or in the state.
"""

import numpy as np

from psas_control.base.arrays import EPS, Array, IntArray
from psas_control.engine.history import History

TAIL = 16  # How many of the last switches are judged.
ENDLESS = 200  # So many transitions at one instant will never end.
SHRUNK = 1e-3  # The last arcs must together be this short, beside the longest arc.
UNRESOLVED = 1e4 * EPS  # An arc this near its guard, relative to the state, is lost in rounding.
WELL_RESOLVED = 1e8 * EPS  # An arc this far from its guard is fit to extrapolate from.


def accumulation(history: History, is_last: bool) -> tuple[float, int] | None:
    """Find whether the switches pile up (Zeno behaviour), and return None if they do not.

    Otherwise return ``(time, trusted)``. The switching times converge to `time`. The first
    `trusted` arcs are accurate, and rounding error dominates the rest. `is_last` says that the run
    will make no further switch.
    """
    arcs = history.log
    switches = history.switch_arcs
    if not (history.catalogue.layout.jumps and len(switches)):
        return _among(history, switches, is_last)
    times = arcs.time[switches]
    first = int(np.searchsorted(times, times[-1] * (1 - 64 * EPS)))
    is_endless = len(switches) - first >= ENDLESS
    # Of the jumps at one instant, only the first says anything of the motion.
    after_flow = (arcs.dwell[switches - 1] > 0) | (arcs.entered[switches - 1] < 0)
    found = _among(history, switches[after_flow], is_last or is_endless)
    if found is None and is_endless:
        return float(times[-1]), int(switches[first]) + 1
    return found


def _among(history: History, switches: IntArray, is_last: bool) -> tuple[float, int] | None:
    """Find whether the given `switches` pile up (Zeno behaviour), and return None if they do not.

    Otherwise return ``(time, trusted)``. The switching times converge to `time`. The first
    `trusted` arcs are accurate, and rounding error dominates the rest.
    """
    arcs = history.log
    tail = 3 if is_last else TAIL + 2 * len(history.first_slots)
    if len(switches) <= tail:
        return None
    times = arcs.time[switches]
    recent = times[-1] - times[-tail]
    if recent <= 64 * EPS * times[-1]:
        # Of the switches that share the last representable times, keep the first.
        return float(times[-1]), int(switches[np.searchsorted(times, times[-tail])]) + 1
    if recent > SHRUNK * np.diff(times, prepend=0).max():
        return None
    if not is_last and np.mean(_depths(history, switches[-tail:]) < UNRESOLVED) < 0.25:
        return None
    count = _count_resolved(_depths(history, switches), times)
    limit = _extrapolated(times[:count], arcs.entered[switches[:count]])
    if not abs(limit - times[-1]) <= 1e-2 * times[-1]:
        limit = times[-1]
    return float(limit), int(switches[count - 1]) + 1


def closes_in(history: History, time: float, trusted: int) -> bool:
    """Return whether the switching times in the first `trusted` arcs converge to `time`."""
    arcs = history.log
    switches = history.switch_arcs
    switches = switches[(switches < trusted) & (time - arcs.time[switches] > UNRESOLVED * time)]
    limit = _extrapolated(arcs.time[switches], arcs.entered[switches])
    return bool(abs(limit - time) <= SHRUNK * time)


def is_crowded(dwells: Array, longest: float) -> bool:
    """Return whether the latest dwell times are far below `longest`, a hint of Zeno behaviour."""
    return bool(dwells[-4:].sum() <= SHRUNK * longest)


def _depths(history: History, switches: IntArray) -> Array:
    """Estimate how far the state strayed from the switching surface before each switch.

    The distances are relative, so a value near machine precision means that the switch may be due
    to rounding.
    """
    catalogue = history.catalogue
    arcs = history.arcs
    ended = np.maximum(switches - 1, 0)
    depths = np.full(len(switches), np.inf)
    guards = arcs.guard[ended]
    jumps = catalogue.tables().regimes.jumps
    for row in np.unique(guards[guards >= 0]):
        at = guards == row
        is_jump = len(jumps) > 0 and jumps["number"][row] >= 0
        lag = 1 if is_jump else 0  # A jump has an arc of its own.
        points = np.column_stack([arcs.state[switches[at] - lag], np.ones(at.sum())])
        speed = np.abs(points @ catalogue.guard(row + 1))
        travel = speed * arcs.dwell[np.maximum(ended[at] - lag, 0)]
        scale = np.abs(points) @ np.abs(catalogue.guard(row))
        depths[at] = np.divide(travel, scale, out=np.full_like(scale, np.inf), where=scale > 0)
    return depths


def _count_resolved(depths: Array, times: Array) -> int:
    """Return the number of switches that occur before rounding error dominates the run.

    A switch is unreliable if the state barely left the surface before it, as measured by `depths`.
    The count stops where the last burst of unreliable switches begins.
    """
    poor = np.flatnonzero(depths < WELL_RESOLVED)
    if not len(poor):
        return len(times)
    breaks = np.flatnonzero(np.diff(poor) > TAIL)
    first_poor = poor[breaks[-1] + 1] if len(breaks) else poor[0]
    return max(int(first_poor), 1)


def _extrapolated(times: Array, entered: IntArray) -> float:
    """Return the time that the switching times converge to, or NaN if none is found.

    The sequence of modes `entered` is assumed to repeat, with each repetition shorter than the last
    by a constant factor (Aitken's extrapolation).
    """
    lengths = range(1, (len(times) - 1) // 2 + 1)
    window = next((p for p in lengths if (entered[-p:] == entered[-2 * p : -p]).all()), 0)
    while window:
        earlier, later = np.diff(times[[-1 - 2 * window, -1 - window, -1]])
        if later < earlier / 2 or (4 * window >= len(times) and later < earlier):
            return times[-1] + later**2 / (earlier - later)
        window = 2 * window if 4 * window < len(times) else 0
    return np.nan
