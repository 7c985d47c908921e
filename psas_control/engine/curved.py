"""Sliding whose field is not affine, the one motion that is integrated rather than solved."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.integrate import LSODA, OdeSolution, solve_ivp
from scipy.optimize import brentq

from psas_control.engine.arrays import EPS, Array
from psas_control.engine.linalg import spectral_radius
from psas_control.engine.tables import DIVERGED, PAUSED, REACHED

if TYPE_CHECKING:
    from psas_control.engine.cell import Cell

TOLERANCE = 1e-13  # For each step, relative to each state's size.
MOST_STEPS = 5000
LOOKS_PER_STEP = np.linspace(0, 1, 9)
LARGEST = 1e140  # The field is a ratio of products of states, which overflow beyond this.


class CurvedArc(NamedTuple):
    """`guard` counts the cell's guards, and `path` maps times since the start to (state, time)."""

    dwell: float
    guard: int
    end: Array
    size: Array
    path: Callable[[Array], Array]


def follow_curve(cell: Cell, z: Array, size: Array, horizon: float) -> CurvedArc:
    """Integrate until a guard rises through zero. LSODA copes with stiffness and with rest."""
    size = _expected_size(cell, z, size, horizon)
    solver = LSODA(
        lambda t, state: cell.velocity(state),
        0.0,
        z,
        horizon,
        rtol=TOLERANCE,
        atol=TOLERANCE * size / 100,
        jac=lambda t, state: cell.jacobian(state),
    )
    noise = 100 * TOLERANCE * (np.abs(cell.guards) @ np.append(size, 1))
    times, pieces, guard, end = [0.0], [], PAUSED, z
    while guard == PAUSED and len(pieces) < MOST_STEPS:
        with np.errstate(all="ignore"):
            solver.step()
        if solver.status == "failed" or not np.abs(solver.y).max() < LARGEST:
            guard = DIVERGED
            break
        pieces.append(solver.dense_output())
        times.append(solver.t)
        guard, end = REACHED if solver.status == "finished" else PAUSED, solver.y
        if crossing := _first_crossing(cell.guards, noise, times, pieces):
            dwell, guard = crossing
            path = OdeSolution(times, pieces)
            return CurvedArc(dwell, guard, path(dwell), size + np.abs(end), path)
    if times[-1] == 0:
        return CurvedArc(0.0, guard, z, size, lambda ages: np.outer(z, np.ones(len(ages))))
    return CurvedArc(times[-1], guard, end, size + np.abs(end), OdeSolution(times, pieces))


def _first_crossing(
    guards: Array, noise: Array, times: list[float], pieces: list[Callable[..., Array]]
) -> tuple[float, int] | None:
    """Look along the last step for a guard above the noise, and go back to where it was zero."""
    looks = times[-2] + LOOKS_PER_STEP * (times[-1] - times[-2])
    values = guards[:, :-1] @ pieces[-1](looks) + guards[:, -1:]
    above = values > noise[:, None]
    if not above.any():
        return None
    look, path, crossings = above.any(axis=0).argmax(), OdeSolution(times, pieces), []
    for guard in np.flatnonzero(above[:, look]):

        def value(t: float, row: Array = guards[guard]) -> float:
            return row[:-1] @ path(t) + row[-1]

        earlier = (t for t in [*looks[:look][::-1], *times[-2::-1]] if value(t) < 0)
        low, high = next(earlier, None), looks[look]
        root = high if low is None else brentq(value, low, high, xtol=EPS * high, rtol=4 * EPS)
        crossings.append((root, int(guard)))
    return min(crossings)


def _expected_size(cell: Cell, z: Array, size: Array, horizon: float) -> Array:
    """Estimate how large each state gets, so that one which starts at zero has a tolerance."""
    J, velocity = cell.jacobian(z), cell.velocity(z)
    with np.errstate(divide="ignore", invalid="ignore"):
        approach = np.abs((cell.guards @ np.append(z, 1)) / (cell.guards[:, :-1] @ velocity))
        time = min(horizon, 1 / np.float64(spectral_radius(J)), *approach[approach > 0][-1:])
    size = np.maximum(size, np.abs(z)) + np.abs(velocity) * time
    size = np.where(size > 0, size, np.abs(J) @ size * time)
    return np.where(size > 0, size, size.max() or 1.0)


def curved_flow(cell: Cell, z: Array, time: float) -> tuple[Array, Array]:
    """Return the state after `time`, and its derivative with respect to the start."""
    n, size = len(z), _expected_size(cell, z, np.abs(z), abs(time))

    def variational(t: float, joined: Array) -> Array:
        state, sensitivity = joined[:n], joined[n:].reshape(n, n)
        return np.append(cell.velocity(state), cell.jacobian(state) @ sensitivity)

    sizes = np.append(size, np.outer(size, 1 / size))
    start = np.append(z, np.eye(n))
    solution = solve_ivp(
        variational, (0, time), start, "LSODA", rtol=TOLERANCE, atol=TOLERANCE * sizes
    )
    end = solution.y[:, -1] if solution.success else np.full_like(start, np.nan)
    return end[:n], end[n:].reshape(n, n)
