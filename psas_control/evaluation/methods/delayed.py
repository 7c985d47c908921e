"""A closed loop's cycle when the control reaches the plant late.

The jumps of the control are delayed exactly: each takes effect one delay after its crossing. Only
``K @ x``, which is continuous, passes through a Padé filter.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
import scipy.linalg

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.linalg import affine_map, homogeneous, iterates
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.cycles.solver import Equations, Failure, solve
from psas_control.evaluation.methods.linear import pade_filter
from psas_control.model.plant import fed_back
from psas_control.model.systems.partition import partition_of

CLOSED = 1e-7  # The largest gap that a solved orbit may have, relative to its size.
NUDGE = 1e-7  # The step of a finite difference, as a share of the period.
CHECKS = 256  # Each stretch is checked against its region at this many times.


class DelayedOrbit(NamedTuple):
    """A cycle under a delay. `size` is how far its states travel, relative to `undelayed`."""

    undelayed: LimitCycle
    dwell_times: Array
    size: float
    multipliers: ComplexArray


class _Stretch(NamedTuple):
    """From one event to the next. An event is a crossing, or the arrival of its switch."""

    starts_at_crossing: bool
    arc: int
    field: Array  # Moves [state, 1].
    duration: float


class DelayedLoop:
    """The loop of a cycle that does not slide, with a delay at every input of the plant."""

    def __init__(self, cycle: LimitCycle, order: int) -> None:
        self._cycle = cycle
        # About the cycle's middle, and in its scales, every state is of size one.
        scales = orbit_of(cycle).scales
        center = cycle.switch_states.mean(axis=0)
        self._to_user = affine_map(np.column_stack([np.diag(scales), center]))
        self._scales = scales
        self._nstates = len(scales)
        self._modes = [cycle.system.modes[mode] for mode in cycle.mode_sequence]
        gains = np.vstack([mode.K * scales for mode in self._modes])
        gains = gains[gains.any(axis=1)]
        gains /= np.abs(gains).max(axis=1, keepdims=True)
        self._fed_back = scipy.linalg.orth(gains.T).T if len(gains) else gains
        copies = np.eye(len(self._fed_back))
        A, B, C = pade_filter(order)
        self._filter = np.hstack([np.kron(self._fed_back, B[:, None]), np.kron(copies, A)])
        self._delayed_state = self._fed_back.T @ np.kron(copies, C)
        self._exits = self._extended(orbit_of(cycle).exits)
        guards = partition_of(cycle.system).guards
        self._guards = [self._extended(guards[mode]) for mode in cycle.mode_sequence]

    def orbit_near(self, dwells: Array, delay: float) -> DelayedOrbit | None:
        """Return the periodic orbit with the cycle's sequence of modes, or None."""
        arcs = range(len(dwells))
        fields = [[self._field(arc, acting, delay) for acting in arcs] for arc in arcs]

        if not (solved := _DelayedEquations(fields, self._exits, delay).solved_from(dwells)):
            return None
        dwells, start, _ = solved
        stretches = _stretches(fields, dwells, delay)
        paths = _paths(stretches, start)
        if not all(map(self._stays_inside, stretches, paths)):
            return None
        size = np.ptp(np.hstack(paths)[: self._nstates], axis=1).max()
        pending = int(((dwells.cumsum() - dwells + delay) // dwells.sum()).sum())
        return DelayedOrbit(self._cycle, dwells, size, self._multipliers(stretches, paths, pending))

    def _extended(self, rows: Array) -> Array:
        """Return guards of the user's states as unit rows on [state, filter, 1]."""
        rows = rows @ self._to_user
        rows /= np.linalg.norm(rows[:, :-1], axis=1, keepdims=True)
        return np.insert(rows, [self._nstates] * len(self._filter), 0, axis=1)

    def _field(self, arc: int, acting: int, delay: float) -> Array:
        """Return the dynamics on one arc while the control of arc `acting` reaches the plant."""
        mode = self._modes[arc]
        n = self._nstates
        closed = np.column_stack([mode.A, mode.b]) @ self._to_user
        ends = (mode, self._modes[acting])
        sent, arriving = (fed_back(0 * mode.A, mode.B, m.K, m.d) @ self._to_user for m in ends)
        own = closed - sent
        late = arriving[:, :n] @ self._delayed_state
        plant = np.column_stack([own[:, :n], late, own[:, n] + arriving[:, n]])
        filters = np.pad(self._filter / delay, ((0, 0), (0, 1)))
        return homogeneous(np.vstack([plant / self._scales[:, None], filters]))

    def _stays_inside(self, stretch: _Stretch, path: Array) -> bool:
        values = self._guards[stretch.arc] @ path
        return bool(values.max() <= 10 * CLOSED * np.linalg.norm(path, axis=0).max())

    def _multipliers(
        self, stretches: list[_Stretch], paths: list[Array], pending: int
    ) -> ComplexArray:
        """Follow a displacement of the states, and of the switches that are on their way."""
        size = len(paths[0]) - 1
        start = np.eye(size + pending)
        moves = start[:size]
        lateness = deque(start[size:])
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


class _Lap(NamedTuple):
    """`gaps` are rows on the start, [state, 1], that vanish if the lap crosses and closes."""

    dwells: Array
    start: Array
    gaps: Array


class _DelayedEquations(Equations[_Lap]):
    """The unknowns are the dwell times, as shares of the period, and then the start."""

    most_iterations = 9
    precision = 10 * CLOSED

    def __init__(self, fields: list[list[Array]], exits: Array, delay: float) -> None:
        self.fields = fields
        self.exits = exits
        self.delay = delay

    def solved_from(self, dwells: Array) -> _Lap | Failure:
        with np.errstate(all="ignore"):
            gaps = self._gaps(dwells)
        if not np.isfinite(gaps).all():
            return Failure.OUT_OF_REACH
        start = np.append(np.linalg.lstsq(gaps[:, :-1], -gaps[:, -1])[0], 1)
        return solve(self, _Lap(dwells, start, gaps))

    def residual(self, lap: _Lap) -> Array:
        return lap.gaps @ lap.start

    def jacobian(self, lap: _Lap) -> Array:
        nudged = lap.dwells + NUDGE * lap.dwells.sum() * np.eye(len(lap.dwells))
        slopes = [(self._gaps(dwells) - lap.gaps) @ lap.start / NUDGE for dwells in nudged]
        return np.column_stack([*slopes, lap.gaps[:, :-1]])

    def moved(self, lap: _Lap, step: Array) -> tuple[_Lap, float]:
        shares, move = np.split(step, [len(lap.dwells)])
        dwells = lap.dwells + shares * lap.dwells.sum()
        change = np.abs(shares).max()
        if not (dwells.min() > 0 and change < 0.25):
            return lap, np.inf
        return _Lap(dwells, lap.start + np.append(move, 0), self._gaps(dwells)), change

    def is_closed(self, lap: _Lap, residual: Array) -> bool:
        return bool(np.abs(residual).max() < CLOSED * np.linalg.norm(lap.start))

    def _gaps(self, dwells: Array) -> Array:
        flow = identity = np.eye(len(self.fields[0][0]))
        rows = []
        for stretch in _stretches(self.fields, dwells, self.delay):
            if stretch.starts_at_crossing:
                rows.append(self.exits[stretch.arc - 1] @ flow)
            flow = scipy.linalg.expm(stretch.field * stretch.duration) @ flow
        return np.vstack([*rows, (flow - identity)[:-1]])


def _stretches(fields: list[list[Array]], dwells: Array, delay: float) -> list[_Stretch]:
    """Cut one period at its events. Time zero is the crossing that starts arc 0."""
    count = len(dwells)
    period = dwells.sum()
    crossings = dwells.cumsum() - dwells
    times = np.append(crossings, (crossings + delay) % period)
    events = np.argsort(times, kind="stable")
    arc = 0
    acting = events[events >= count][-1] - count
    stretches = []
    for event, duration in zip(events, np.diff(times[events], append=period), strict=True):
        arc, acting = (event, acting) if event < count else (arc, event - count)
        stretches.append(_Stretch(event < count, arc, fields[arc][acting], duration))
    return stretches


def _paths(stretches: list[_Stretch], start: Array) -> list[Array]:
    """Return each stretch at evenly spaced times, (state, time)."""
    paths = []
    for stretch in stretches:
        path = iterates(
            scipy.linalg.expm(stretch.field * stretch.duration / CHECKS), start, CHECKS + 1
        )
        paths.append(path[:, :-1])
        start = path[:, -1]
    return paths
