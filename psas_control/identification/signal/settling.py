"""Where the lengths and amplitudes of successive cycles are heading, and how fast."""

from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.identification.signal.cycles import Cycles

_RATES = np.linspace(0.02, 0.98, 193)  # The factors of decay per cycle that are tried.
_MOST_CYCLES = 40  # Steady cycles that join the transient in a fit.


class _Approach(NamedTuple):
    """A fit of the converging sequence ``limit + c * rate**k`` to one value for each cycle k.

    The constant c is fitted but not kept. `unexplained` is the fraction of the values' variance
    that the fit misses. `likely` holds all rates that fit about as well, in increasing order.
    """

    rate: float
    likely: Array
    limit: float
    unexplained: float


def settled_period(cycles: Cycles) -> float:
    """Return the period of the steady oscillation, which is usually the cycles' mean length.

    If the lengths are clearly still converging, the result is their extrapolated limit instead.
    """
    if cycles.used.sum() >= 15:  # In a long recording the mean is the better estimate.
        return cycles.period
    for reach in (0.1, 0.3):
        found = _approach(cycles, cycles.lengths / cycles.period, reach)
        if found and found.unexplained < 0.03 and found.likely[-1] < 0.8:
            return found.limit * cycles.period
    return cycles.period


def settling_rate(cycles: Cycles) -> float | None:
    """Return the factor by which the transient decays in each cycle, or None if it is unclear.

    For example, 0.5 means that each cycle halves the gap to the steady amplitude.
    """
    found = _approach(cycles, cycles.relative_amplitudes, reach=0.15)
    if found is None or found.unexplained > 0.08 or found.likely[-1] == _RATES[-1]:
        return None
    # The likely time constants must agree to within a factor of 1.5.
    is_precise = np.log(found.likely[0]) > 1.5 * np.log(found.likely[-1])
    return found.rate if is_precise else None


def is_unsettled(cycles: Cycles) -> bool:
    """Return whether the recording ends while its cycles still clearly shorten, or lengthen."""
    numbers = np.flatnonzero(cycles.seen[1:] & cycles.seen[:-1])[-4:]
    if len(numbers) < 4 or cycles.used[numbers[0]]:
        return False
    steps = np.diff(cycles.lengths[numbers]) / cycles.period
    return bool((steps > 0.015).all() or (steps < -0.015).all())


def _approach(cycles: Cycles, values: Array, reach: float) -> _Approach | None:
    """Estimate the limit of `values`, and how fast they converge to it.

    `values` has one entry for each cycle, such as its amplitude, scaled to settle near 1. Early
    cycles that are further than `reach` from 1 are mostly skipped. The result is None if too little
    of the transient was recorded.
    """
    first = int(np.argmax(cycles.used))
    whole = (cycles.coverage > 0.9) & cycles.seen[1:] & cycles.seen[:-1]
    start = np.flatnonzero(np.append(True, np.abs(values[:first] - 1) > reach)).max()
    numbers = start + np.flatnonzero(whole[start : first + _MOST_CYCLES])
    if len(numbers) < 5 or abs(values[numbers[0]] - 1) < 0.01:
        return None
    curves = _RATES[:, None] ** (numbers - numbers[0])
    values = values[numbers]
    # The approach is geometric only near the limit.
    weights = (np.abs(values - values[-1]) + 0.05) ** -2.0
    weights /= weights.sum()
    # A weighted linear regression for each rate.
    level = values @ weights
    centred = curves - (curves @ weights)[:, None]
    sizes = centred * (values - level) @ weights / (centred**2 @ weights)
    misses = (values - level - sizes[:, None] * centred) ** 2 @ weights
    variance = (values - level) ** 2 @ weights
    unexplained = misses / variance if variance else misses
    best = unexplained.argmin()
    likely = _RATES[unexplained <= max(unexplained[best], 1e-9) * (1 + 4 / (len(numbers) - 3))]
    limit = level - sizes[best] * curves[best] @ weights
    return _Approach(float(_RATES[best]), likely, float(limit), float(unexplained[best]))
