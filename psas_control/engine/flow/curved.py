"""Sliding whose field is not affine, the one motion that is integrated rather than solved."""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.integrate import LSODA, OdeSolution, OdeSolver, Radau, solve_ivp
from scipy.optimize import brentq

from psas_control.base.arrays import EPS, Array
from psas_control.base.linalg import spectral_radius
from psas_control.engine.tables import DIVERGED, PAUSED, REACHED, STIFF_PAUSED
from psas_control.engine.tolerances import TINY, ZERO_POLE

if TYPE_CHECKING:
    from psas_control.engine.cell import Cell

TOLERANCE = 1e-13  # For each step, relative to each state's size.
# In a stiff mode the field's own rounding exceeds TOLERANCE, which is then loosened up to this.
STIFF_TOLERANCE = 1e-7
MOST_STEPS = 600  # After so many, the arc pauses.
LOOKS_PER_STEP = np.linspace(0, 1, 9)  # Where in a step the guards are evaluated.
LARGEST = 1e140  # The field is a ratio of products of states, which overflow beyond this.
# An entry of `warnings.filters`: (action, message, category, module, line).
QUIET = (
    "ignore",
    None,
    Warning,
    re.compile(r"scipy\.integrate\.|psas_control\.simulation\.digital\.nonlinear"),
    0,
)


class CurvedArc(NamedTuple):
    """An arc of nonlinear sliding, found by numerical integration.

    `guard` is the index of the guard that ended the arc. If no guard did, it is a negative code
    such as REACHED (time is up). ``path(times)`` returns the states, with shape (state, time). The
    times are measured from the start of the arc.
    """

    dwell: float
    guard: int
    end: Array
    size: Array
    path: Callable[[Array], Array]


def follow_curve(cell: Cell, z: Array, size: Array, horizon: float) -> CurvedArc:
    """Integrate from `z`, and return the arc of nonlinear sliding.

    The arc ends when a guard rises through zero, or at the time `horizon` if that is sooner.
    """
    size = _expected_size(cell, z, size, horizon)
    noise = 100 * TOLERANCE * (np.abs(cell.guards) @ np.append(size, 1))
    times = [0.0]
    pieces: list[Callable[..., Array]] = []

    def path(ages: Array | float) -> Array:
        if not pieces:
            return np.multiply.outer(z, np.ones(np.shape(ages)))
        return OdeSolution(times, pieces)(np.minimum(ages, times[-1]))

    def ended(time: float, guard: int, error_factor: float = 1.0) -> CurvedArc:
        end = path(time)
        return CurvedArc(time, guard, end, error_factor * (size + np.abs(end)), path)

    for solver in itertools.islice(_steps(cell, z, size, horizon), MOST_STEPS):
        if not np.abs(solver.y).max() < LARGEST:
            return ended(times[-1], DIVERGED)
        times.append(solver.t)
        pieces.append(solver.dense_output())
        if crossing := _first_crossing(cell.guards, noise, times, pieces):
            return ended(*crossing)
        if len(pieces) % 8 == 0 and _is_at_rest(cell, solver.y, path(solver.t / 2), size):
            return ended(horizon, REACHED)
    if times[-1] == horizon:
        return ended(horizon, REACHED)
    if len(pieces) == MOST_STEPS:
        return ended(times[-1], STIFF_PAUSED if isinstance(solver, Radau) else PAUSED)
    # The steps have shrunk to nothing, as they do where both fields become tangent at once.
    nearness = cell.guards @ np.append(path(times[-1]), 1) / np.maximum(noise, TINY)
    return ended(times[-1], int(nearness.argmax()), error_factor=1e4)


def _is_at_rest(cell: Cell, z: Array, earlier: Array, size: Array) -> bool:
    """Return whether the state `z` is at rest, to within rounding.

    The velocity at `z` and the distance from `z` to the state `earlier` must both be negligible.
    """
    rounding = 32 * EPS * (np.abs(cell.field[:, :-1]) + np.abs(cell.jacobian(z))) @ size
    is_still = np.abs(cell.velocity(z)) <= rounding + 32 * EPS * np.abs(cell.field[:, -1])
    has_stayed = np.abs(z - earlier) <= 100 * TOLERANCE * size
    return bool((is_still & has_stayed).all())


def _steps(cell: Cell, z: Array, size: Array, horizon: float) -> Iterator[OdeSolver]:
    """Integrate from `z` up to the time `horizon`, and yield the ODE solver after each step.

    LSODA is used first, because it is quick. Radau replaces it if rounding makes the vector field
    noisy.
    """
    rate = spectral_radius(np.abs(cell.field[:, :-1]) + np.abs(cell.jacobian(z)))
    speeds = np.abs(np.linalg.eigvals([cell.field[:, :-1], cell.jacobian(z)]))
    slowest = speeds[speeds > 100 * ZERO_POLE * rate].min(initial=rate or 1.0)
    stiffness = rate / slowest
    loosest = float(np.clip(100 * EPS * stiffness, TOLERANCE, STIFF_TOLERANCE))

    def solver_from(
        method: Any, time: float, state: Array, tolerance: float, **options: Any
    ) -> Any:
        options |= {"rtol": tolerance, "atol": tolerance * size / 100}
        options["jac"] = lambda t, state: cell.jacobian(state)
        return method(lambda t, state: cell.velocity(state), time, state, horizon, **options)

    solver = solver_from(LSODA, 0.0, z, TOLERANCE)
    tolerance = TOLERANCE
    checkpoint = z
    for count in itertools.count(1):
        before = solver.t
        with np.errstate(all="ignore"), quiet_solvers():
            solver.step()
        has_moved = solver.status != "failed" and solver.t > before * (1 + 4 * EPS)
        if solver.t > before and (has_moved or solver.status == "finished"):
            yield solver
        is_lsoda = isinstance(solver, LSODA)
        is_crawling = not has_moved
        if solver.status == "finished" or not (has_moved or is_lsoda):
            return
        if count % 40 == 0:  # LSODA may not notice stiffness, and noise may hold Radau back.
            has_barely_moved = (np.abs(solver.y - checkpoint) < 1e-2 * size).all()
            is_crawling |= has_barely_moved and loosest > tolerance
            checkpoint = solver.y
        step = solver.t - before
        rounding = min(1e3 * EPS * rate * step, loosest)
        if rounding > 100 * tolerance or is_crawling:
            tolerance = max(rounding, min(100 * tolerance, loosest))
            first = min(step, horizon - solver.t) if has_moved else None
            solver = solver_from(Radau, solver.t, solver.y, tolerance, first_step=first)
            # Radau's default is below a stiff field's rounding. A scipy without this attribute
            # ignores it, and then gives up on a stiff slide sooner.
            solver.newton_tol = 0.03


@contextmanager
def quiet_solvers() -> Iterator[None]:
    """Hide scipy's warning of a failed step, for callers that handle the failure themselves.

    ``warnings.catch_warnings`` is avoided: it restores the whole list of filters, so threads would
    undo each other's changes.
    """
    filters: Any = warnings.filters
    filters.insert(0, QUIET)
    try:
        yield
    finally:
        with suppress(ValueError):  # The caller may have reset the filters meanwhile.
            filters.remove(QUIET)


def _first_crossing(
    guards: Array, noise: Array, times: list[float], pieces: list[Callable[..., Array]]
) -> tuple[float, int] | None:
    """Return the time and index of the first guard crossed in the last solver step, or None.

    A guard counts as crossed once its value exceeds its entry in `noise`. The result gives the time
    at which that value was zero.
    """
    looks = times[-2] + LOOKS_PER_STEP * (times[-1] - times[-2])
    values = guards[:, :-1] @ pieces[-1](looks) + guards[:, -1:]
    above = values > noise[:, None]
    if not above.any():
        return None
    look = above.any(axis=0).argmax()
    path = OdeSolution(times, pieces)
    crossings = []
    for guard in np.flatnonzero(above[:, look]):

        def value(t: float, row: Array = guards[guard]) -> float:
            return row[:-1] @ path(t) + row[-1]

        earlier = (t for t in [*looks[:look][::-1], *times[-2::-1]] if value(t) < 0)
        low = next(earlier, None)
        high = looks[look]
        if low is not None and value(high) > 0:
            root = brentq(value, low, high, xtol=EPS * high, rtol=4 * EPS)
        else:
            root = high
        crossings.append((root, int(guard)))
    return min(crossings)


def _expected_size(cell: Cell, z: Array, size: Array, horizon: float) -> Array:
    """Return an estimate of how large each state will get, to scale the solver's tolerances.

    The estimate is positive even for a state that is now zero.
    """
    J = cell.jacobian(z)
    velocity = cell.velocity(z)
    rate = spectral_radius(np.abs(cell.field[:, :-1]) + np.abs(J))
    with np.errstate(divide="ignore", invalid="ignore"):
        approach = np.abs((cell.guards @ np.append(z, 1)) / (cell.guards[:, :-1] @ velocity))
    time_constant = 1 / rate if rate else np.inf
    time_to_guards = approach[approach < np.inf].max(initial=0) or np.inf
    time = min(horizon, time_constant, time_to_guards)
    size = np.maximum(size, np.abs(z)) + np.abs(velocity) * time
    size = np.where(size > 0, size, np.abs(J) @ size * time)
    return np.where(size > 0, size, size.max() or 1.0)


def curved_flow(cell: Cell, z: Array, time: float) -> tuple[Array, Array]:
    """Return the state reached from `z` after `time`, and its Jacobian with respect to `z`."""
    n = len(z)
    size = _expected_size(cell, z, np.abs(z), abs(time))

    def variational(t: float, joined: Array) -> Array:
        state = joined[:n]
        sensitivity = joined[n:].reshape(n, n)
        return np.append(cell.velocity(state), cell.jacobian(state) @ sensitivity)

    sizes = np.append(size, np.outer(size, 1 / size))
    start = np.append(z, np.eye(n))
    solution = solve_ivp(
        variational, (0, time), start, "LSODA", rtol=TOLERANCE, atol=TOLERANCE * sizes
    )
    end = solution.y[:, -1] if solution.success else np.full_like(start, np.nan)
    return end[:n], end[n:].reshape(n, n)
