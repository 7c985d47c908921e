"""The symmetric two-switch cycles of a relay loop, from the half-period equation."""

from collections.abc import Iterator

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.linalg import rescaled
from psas_control.base.roots import all_roots
from psas_control.cycles.orbit import Orbit, chain_of_modes, state_units
from psas_control.cycles.search.square_wave import SquareWaveResponse
from psas_control.cycles.shooting import confirmed
from psas_control.engine.tolerances import nonzero_poles
from psas_control.model.systems.partition import partition_of
from psas_control.model.systems.piecewise import catalogue_of
from psas_control.model.systems.system import SwitchingSystem

POINTS_PER_DECADE = 40  # Of the half period.
POINTS_PER_RADIAN = 3  # Of a pole's ringing.
MOST_POINTS = 20_000  # For the ringing of one pole.
POINTS_AT_ONCE = 2048  # Bounds the memory of the scan.
# A pole with less damping than this rings up within a narrow band of half periods, around each odd
# number of its own half turns.
SHARP = 0.02
RESONANCES = 4  # How many of those bands get a finer grid.


def symmetric_orbits(system: SwitchingSystem) -> Iterator[Orbit]:
    """Yield the symmetric two-switch orbits of a relay loop.

    On such an orbit, the state half a period later is the reflection of the state through a centre
    point. The method needs such a centre, and it needs the same `A` in both modes. Otherwise it
    yields nothing. Each root of the half-period equation is checked by simulation, because the
    state may reach the switching surface before the half period ends.
    """
    first, second = system.modes
    if not np.array_equal(first.A, second.A):
        return
    units = state_units([catalogue_of(system).cell((mode,)) for mode in (0, 1)])
    A = rescaled(first.A, units)
    guards = np.vstack(partition_of(system).guards) * np.append(units, 1)
    guards /= np.linalg.norm(guards[0, :-1])
    rate = np.abs(A).max() or 1.0
    # The centre is an equilibrium of the mean field, midway between the two guards.
    mean_field = np.column_stack([A, (first.b + second.b) / 2 / units]) / rate
    conditions = np.vstack([mean_field, (guards[0] - guards[1]) / 2])
    center = np.linalg.lstsq(conditions[:, :-1], -conditions[:, -1])[0]
    push = (first.b - second.b) / 2 / units
    misfit = np.abs(conditions @ np.append(center, 1)).max()
    if misfit > 1e-9 * (np.abs(center).max() + np.abs(push).max() / rate):
        return
    response = SquareWaveResponse(A, push)
    normal = guards[0, :-1]
    hysteresis = -guards[:, -1].mean()

    def misses(half_periods: Array) -> Array:
        """Return how far each trial half period is from giving a relay oscillation.

        The plant is driven by a square wave with that half period. The result is the state's signed
        distance from the relay's threshold when the wave flips. Rounding noise is given as 0.
        """
        states, errors = response.starts(half_periods)
        distances = states @ normal + hysteresis
        noise = 1e-12 * (np.abs(states).max(axis=1) + hysteresis) + errors @ np.abs(normal)
        return np.where(np.abs(distances) > noise, distances, 0.0)

    band_time = hysteresis / (np.abs(push).max() or 1)
    grid = _half_periods(A, rate, band_time)
    chunks = np.split(grid, range(POINTS_AT_ONCE, len(grid), POINTS_AT_ONCE))
    values = np.concatenate([misses(chunk) for chunk in chunks])
    for half in all_roots(lambda t: misses(np.array([t]))[0], grid, values):
        state = response.starts(np.array([half]))[0][0]
        points = units * (center + np.array([state, -state]))
        if orbit := confirmed(chain_of_modes(system, (0, 1), points, (half, half))):
            yield orbit


def _half_periods(A: Array, rate: float, band_time: float) -> Array:
    """Return a grid of half periods that spans every time scale and resolves each pole's ringing.

    `rate` is the largest entry of `A`, and `band_time` is roughly the time to cross the hysteresis.
    """
    poles = nonzero_poles(A)
    times = [1 / rate, band_time or 1 / rate, *(1 / np.abs(poles))]
    shortest = 1e-4 * min(times)
    longest = 1e4 * max(times)
    if poles.real.max(initial=0) > 0:
        longest = min(longest, 30 / poles.real.max())
    grids = [np.geomspace(shortest, longest, int(POINTS_PER_DECADE * np.log10(longest / shortest)))]
    ringing = poles[poles.imag > 0]
    resolved = 0.0  # Up to this half period, the points of a faster pole serve the slower ones.
    for pole in ringing[np.argsort(-ringing.imag)]:
        ringing_time = 30 / abs(pole.real) if pole.real else np.inf
        span = min(longest, ringing_time, 100 * max(times))
        count = int(min(span * pole.imag * POINTS_PER_RADIAN, MOST_POINTS))
        points = np.arange(1, count + 1) / (pole.imag * POINTS_PER_RADIAN)
        grids.append(points[points > resolved])
        resolved = points.max(initial=resolved)
        damping = abs(pole.real) / pole.imag
        if 0 < damping < SHARP:
            offsets = np.geomspace(damping / 8, SHARP, int(4 * np.log10(8 * SHARP / damping)) + 2)
            resonant = np.arange(1, 2 * RESONANCES, 2) * np.pi / pole.imag
            grids.append(np.outer(resonant, 1 + np.r_[-offsets, offsets]).ravel())
    return np.unique(np.concatenate(grids))
