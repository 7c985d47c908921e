"""The steady state of a system whose switches time alone decides.

A period is then one affine map of the state. So one linear solve gives the cycle from any distance,
even if its ripple is too small beside its mean for Newton's method to tell that it has converged.
"""

from dataclasses import replace

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.linalg import poles_of, rescaled
from psas_control.cycles.orbit import Orbit, neutral_band, state_units
from psas_control.cycles.shooting import in_normal_form

MOVING = 1e-6  # A velocity or a reset this large, beside its terms, is no error of the solve.


def timed_orbit(guess: Orbit) -> Orbit | None:
    """Return the periodic orbit of a system whose switches depend on time alone.

    The orbit has the modes and dwell times of `guess`. Its states come from one linear solve. The
    solution must be closed and clearly isolated, and it must not be an equilibrium. Otherwise the
    result is None.
    """
    shown = guess.shown
    starts = guess.starts.copy()
    starts[:, shown] = 0
    from_zero = replace(guess, starts=starts.copy())
    units = state_units(list(dict.fromkeys(guess.cells)))[shown]
    with np.errstate(all="ignore"):
        maps = _maps_from_start(from_zero)
        if not np.isfinite(maps).all():
            return None
    gap = np.eye(len(units)) - rescaled(maps[-1, :, :-1], units)
    if np.abs(poles_of(gap)).min() <= neutral_band(from_zero):
        return None
    first = units * np.linalg.solve(gap, maps[-1, :, -1] / units)
    starts[:, shown] = maps[:-1] @ np.append(first, 1)
    orbit = replace(guess, starts=starts)
    return in_normal_form(orbit) if _moves(orbit, units) and orbit.is_closed else None


def _maps_from_start(from_zero: Orbit) -> Array:
    """Return matrices that give the state at each switch from the initial state x.

    Each multiplies ``[x, 1]``. The first gives x itself, and the last the state one period later.
    `from_zero` is the orbit with every arc restarted at x = 0.
    """
    shown = from_zero.shown
    offsets = from_zero.landed(np.array([leg.end for leg in from_zero.legs]))[:, shown]
    maps = [np.eye(shown.stop, shown.stop + 1)]
    for leg, reset, offset in zip(from_zero.legs, from_zero.resets, offsets, strict=True):
        transition = leg.transition if reset is None else reset[:, :-1] @ leg.transition
        following = transition[shown, shown] @ maps[-1]
        following[:, -1] += offset
        maps.append(following)
    return np.array(maps)


def _moves(orbit: Orbit, units: Array) -> bool:
    """Return whether the state really moves on the orbit, rather than resting at an equilibrium.

    Resets count as motion, but timers and clocks do not. `units` gives the scale of each state.
    """
    shown = orbit.shown
    sizes = np.append(np.abs(orbit.starts).max(axis=0), 1)
    sizes[shown] = units * (sizes[shown] / units).max()
    for cell, start, reset in zip(orbit.cells, orbit.starts, orbit.resets, strict=True):
        rows = cell.field[shown]
        if reset is not None:
            rows = np.vstack([rows, (reset - np.eye(*reset.shape))[shown]])
        if (np.abs(rows @ np.append(start, 1)) > MOVING * np.abs(rows) @ sizes).any():
            return True
    return False
