"""A closed loop's cycle when the control reaches the plant late.

The jumps of the control are delayed exactly: each takes effect one delay after its crossing. Only
``K @ x``, which is continuous, passes through a Padé filter.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np
import scipy.linalg

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.linalg import homogeneous
from psas_control.cycles.cycle import LimitCycle

CLOSED = 1e-7  # The largest gap that a solved orbit may have, relative to its size.
MOST_ITERATIONS = 8
NUDGE = 1e-7  # The step of a finite difference, as a share of the period.
DOUBLINGS = 8  # Each stretch is checked against its region at 2**DOUBLINGS times.


class DelayedOrbit(NamedTuple):
    """`size` is how far the states travel, relative to the cycle without delay."""

    dwells: Array
    size: float
    multipliers: ComplexArray


class _Stretch(NamedTuple):
    """From one event to the next. An event is a crossing, or the arrival of its switch."""

    starts_at_crossing: bool
    arc: int
    field: Array  # Moves [state, 1].
    duration: float


def pade_filter(order: int) -> tuple[Array, Array, Array]:
    """Return A, B and C of the Padé approximant [order - 1, order] of a unit delay.

    Its states are the Legendre coefficients of the input's recent past, which keeps it well
    conditioned at orders where a companion form is useless.
    """
    rows, columns = np.indices((order, order))
    weights = np.sqrt(2 * np.arange(order) + 1)
    signs = np.where(rows < columns, 1.0, (-1.0) ** (rows - columns))
    return -signs * np.outer(weights, weights), weights * (-1.0) ** np.arange(order), weights


class DelayedLoop:
    """The loop of a cycle that does not slide, with a delay at every input of the plant."""

    def __init__(self, cycle: LimitCycle, order: int) -> None:
        # About the cycle's middle, and in its scales, every state is of size one.
        scales, center = cycle._orbit.scales, cycle.switch_states.mean(axis=0)
        self._to_user = homogeneous(np.column_stack([np.diag(scales), center]))
        self._to_user[-1, -1] = 1
        self._scales, self._nstates = scales, len(scales)
        self._modes = [cycle.system.modes[mode] for mode in cycle.mode_sequence]
        gains = np.vstack([mode.K * scales for mode in self._modes])
        gains = gains[gains.any(axis=1)]
        gains /= np.abs(gains).max(axis=1, keepdims=True)
        self._fed_back = scipy.linalg.orth(gains.T).T if len(gains) else gains
        copies = np.eye(len(self._fed_back))
        A, B, C = pade_filter(order)
        self._filter = np.hstack([np.kron(self._fed_back, B[:, None]), np.kron(copies, A)])
        self._delayed_state = self._fed_back.T @ np.kron(copies, C)
        self._exits = self._extended(cycle._orbit.exits)
        guards = cycle.system._partition.guards
        self._guards = [self._extended(guards[mode]) for mode in cycle.mode_sequence]

    def orbit_near(self, dwells: Array, delay: float) -> DelayedOrbit | None:
        """Return the periodic orbit with the cycle's sequence of modes, or None."""
        arcs = range(len(dwells))
        fields = [[self._field(arc, acting, delay) for acting in arcs] for arc in arcs]

        with np.errstate(all="ignore"):
            try:
                dwells, start = self._solve(fields, dwells, delay)
            except np.linalg.LinAlgError:
                return None
        stretches = _stretches(fields, dwells, delay)
        paths = _paths(stretches, start)
        if not all(map(self._stays_inside, stretches, paths)):
            return None
        size = np.ptp(np.hstack(paths)[: self._nstates], axis=1).max()
        pending = int(((dwells.cumsum() - dwells + delay) // dwells.sum()).sum())
        return DelayedOrbit(dwells, size, self._multipliers(stretches, paths, pending))

    def _extended(self, rows: Array) -> Array:
        """Return guards of the user's states as unit rows on [state, filter, 1]."""
        rows = rows @ self._to_user
        rows /= np.linalg.norm(rows[:, :-1], axis=1, keepdims=True)
        return np.insert(rows, [self._nstates] * len(self._filter), 0, axis=1)

    def _field(self, arc: int, acting: int, delay: float) -> Array:
        """Return the dynamics on one arc while the control of arc `acting` reaches the plant."""
        mode, n = self._modes[arc], self._nstates
        closed = np.column_stack([mode.A, mode.b]) @ self._to_user
        sent, arriving = (
            mode.B @ np.column_stack([each.K, each.d]) @ self._to_user
            for each in (mode, self._modes[acting])
        )
        own, late = closed - sent, arriving[:, :n] @ self._delayed_state
        plant = np.column_stack([own[:, :n], late, own[:, n] + arriving[:, n]])
        filters = np.pad(self._filter / delay, ((0, 0), (0, 1)))
        return homogeneous(np.vstack([plant / self._scales[:, None], filters]))

    def _solve(self, fields: list[list[Array]], dwells: Array, delay: float) -> tuple[Array, Array]:
        """Return the dwell times and the start by Newton's method, or raise LinAlgError."""

        def gaps(dwells: Array) -> Array:
            return self._gaps(_stretches(fields, dwells, delay))

        rows = gaps(dwells)
        start = np.append(np.linalg.lstsq(rows[:, :-1], -rows[:, -1], rcond=None)[0], 1)
        for _ in range(MOST_ITERATIONS):
            nudges = NUDGE * dwells.sum() * np.eye(len(dwells))
            slopes = [(gaps(dwells + nudge) - rows) @ start / NUDGE for nudge in nudges]
            step = np.linalg.solve(np.column_stack([*slopes, rows[:, :-1]]), -rows @ start)
            shares, move = np.split(step, [len(dwells)])
            dwells, start = dwells + shares * dwells.sum(), start + np.append(move, 0)
            if not (dwells.min() > 0 and np.abs(shares).max() < 0.25):
                break
            rows = gaps(dwells)
            gap = np.abs(rows @ start).max() / np.linalg.norm(start)
            if gap < CLOSED and np.abs(shares).max() < 10 * CLOSED:
                return dwells, start
        raise np.linalg.LinAlgError

    def _gaps(self, stretches: list[_Stretch]) -> Array:
        """Return rows on [start, 1] that vanish if the orbit meets its crossings and closes."""
        flow = identity = np.eye(len(stretches[0].field))
        rows = []
        for stretch in stretches:
            if stretch.starts_at_crossing:
                rows.append(self._exits[stretch.arc - 1] @ flow)
            flow = scipy.linalg.expm(stretch.field * stretch.duration) @ flow
        if not np.isfinite(flow).all():
            raise np.linalg.LinAlgError
        return np.vstack([*rows, (flow - identity)[:-1]])

    def _stays_inside(self, stretch: _Stretch, path: Array) -> bool:
        values = self._guards[stretch.arc] @ path
        return bool(values.max() <= 10 * CLOSED * np.linalg.norm(path, axis=0).max())

    def _multipliers(
        self, stretches: list[_Stretch], paths: list[Array], pending: int
    ) -> ComplexArray:
        """Follow a displacement of the states, and of the switches that are on their way."""
        size = len(paths[0]) - 1
        start = np.eye(size + pending)
        moves, lateness = start[:size], deque(start[size:])
        for index, (stretch, path) in enumerate(zip(stretches, paths, strict=True)):
            before, after = (
                each.field[:-1] @ path[:, 0] for each in (stretches[index - 1], stretch)
            )
            if stretch.starts_at_crossing:
                normal = self._exits[stretch.arc - 1, :-1]
                late = -normal @ moves / (normal @ before)
                lateness.append(late)
            else:
                late = lateness.popleft()
            flow = scipy.linalg.expm(stretch.field[:-1, :-1] * stretch.duration)
            moves = flow @ (moves + np.outer(before - after, late))
        values = np.linalg.eigvals(np.vstack([moves, *lateness])).astype(complex)
        values = np.delete(values, np.abs(values - 1).argmin())
        return values[np.argsort(-np.abs(values))]


def _stretches(fields: list[list[Array]], dwells: Array, delay: float) -> list[_Stretch]:
    """Cut one period at its events. Time zero is the crossing that starts arc 0."""
    count, period, crossings = len(dwells), dwells.sum(), dwells.cumsum() - dwells
    times = np.append(crossings, (crossings + delay) % period)
    events = np.argsort(times, kind="stable")
    arc, acting = 0, events[events >= count][-1] - count
    stretches = []
    for event, duration in zip(events, np.diff(times[events], append=period), strict=True):
        arc, acting = (event, acting) if event < count else (arc, event - count)
        stretches.append(_Stretch(event < count, arc, fields[arc][acting], duration))
    return stretches


def _paths(stretches: list[_Stretch], start: Array) -> list[Array]:
    """Return each stretch at evenly spaced times, (state, time)."""
    paths = []
    for stretch in stretches:
        step = scipy.linalg.expm(stretch.field * stretch.duration / 2**DOUBLINGS)
        path = start[:, None]
        for _ in range(DOUBLINGS):
            path, step = np.hstack([path, step @ path]), step @ step
        paths.append(path)
        start = step @ start
    return paths
