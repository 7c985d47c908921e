"""A closed loop's cycle when the control reaches the plant late.

The jumps of the control are delayed exactly: each takes effect one delay after its crossing. Only
``K @ x``, which is continuous, passes through a Padé filter.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.linalg import affine_map, homogeneous, iterates
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.cycles.solver import Equations, Failure, solve
from psas_control.evaluation.methods.linear import pade_filter
from psas_control.model.plant import fed_back
from psas_control.model.systems.mode import Mode
from psas_control.model.systems.partition import partition_of

CLOSED = 1e-7  # The largest gap that a solved orbit may have, relative to its size.
NUDGE = 1e-7  # The step of a finite difference, as a share of the period.
CHECKS = 256  # Each stretch is checked against its region at this many times.


class DelayedOrbit(NamedTuple):
    """A periodic orbit of a loop whose control reaches the plant after a delay.

    `size` is the greatest peak-to-peak value of any scaled state. Each state is scaled by its
    typical magnitude on `undelayed`, the loop's cycle without the delay.
    """

    undelayed: LimitCycle
    dwell_times: Array
    size: float
    multipliers: ComplexArray


class _Stretch(NamedTuple):
    """A part of a delayed loop's orbit that lies between two consecutive events.

    There are two kinds of event. First, the state crosses a switching boundary, and the control
    jumps. Then, one delay later, that jump reaches the plant.
    """

    starts_at_crossing: bool
    arc: int
    field: Array  # Moves [state, filter, 1].
    duration: float


class DelayedLoop:
    """A closed loop whose control reaches the plant after a delay.

    It is built from `cycle`, the limit cycle without the delay, which must not slide. Jumps in the
    control are delayed exactly. The feedback ``K x`` passes through a Padé filter of the given
    `order`.
    """

    def __init__(self, cycle: LimitCycle, order: int) -> None:
        self._cycle = cycle
        self._modes = [cycle.system.modes[mode] for mode in cycle.mode_sequence]
        # About the cycle's middle, and in its scales, every state is of size one.
        self._scales = orbit_of(cycle).scales
        center = cycle.switch_states.mean(axis=0)
        self._to_user = affine_map(np.column_stack([np.diag(self._scales), center]))

        # Only the directions that some gain reads need a filter.
        gains = np.vstack([mode.K * self._scales for mode in self._modes])
        gains = gains[gains.any(axis=1)]
        gains /= np.abs(gains).max(axis=1, keepdims=True)
        directions = scipy.linalg.orth(gains.T).T if len(gains) else gains
        copies = np.eye(len(directions))
        A, B, C = pade_filter(order)
        self._filter = np.hstack([np.kron(directions, B[:, None]), np.kron(copies, A)])
        self._delayed_state = directions.T @ np.kron(copies, C)

        self._exits = self._extended(orbit_of(cycle).exits)
        guards = partition_of(cycle.system).guards
        self._guards = [self._extended(guards[mode]) for mode in cycle.mode_sequence]

    def orbit_near(self, dwells: Array, delay: float) -> DelayedOrbit | None:
        """Return the periodic orbit under `delay`, or None if none is found.

        The orbit has the same sequence of modes as the undelayed cycle. `dwells` is the initial
        guess for its dwell times.
        """
        fields = [
            [self._field(mode, acting, delay) for acting in self._modes] for mode in self._modes
        ]
        equations = _DelayedEquations(fields, self._exits, delay)
        solution = equations.solved_from(dwells)
        if not solution:
            return None
        dwells, state, _ = solution
        stretches = equations.stretches(dwells)

        # The equations fix only the crossings, so check that no stretch leaves its region.
        paths = []
        for stretch in stretches:
            stride = scipy.linalg.expm(stretch.field * stretch.duration / CHECKS)
            states = iterates(stride, state, CHECKS + 1)
            path = states[:, :-1]
            tolerance = 10 * CLOSED * np.linalg.norm(path, axis=0).max()
            if not (self._guards[stretch.arc] @ path).max() <= tolerance:
                return None
            paths.append(path)
            state = states[:, -1]

        size = np.ptp(np.hstack(paths)[: len(self._scales)], axis=1).max()
        arrivals = dwells.cumsum() - dwells + delay
        pending = int((arrivals // dwells.sum()).sum())
        return DelayedOrbit(self._cycle, dwells, size, self._multipliers(stretches, paths, pending))

    def _extended(self, rows: Array) -> Array:
        """Return the switching conditions `rows`, rewritten to act on the delayed loop's state.

        That state is scaled, and includes the Padé filters' states.
        """
        rows = rows @ self._to_user
        rows /= np.linalg.norm(rows[:, :-1], axis=1, keepdims=True)
        return np.insert(rows, [-1] * len(self._filter), 0, axis=1)

    def _field(self, mode: Mode, acting: Mode, delay: float) -> Array:
        """Return the delayed loop's system matrix while its state is in `mode`.

        Because of the delay, the plant is meanwhile receiving the control law of the mode `acting`.
        The matrix acts on ``[scaled states, Padé filter states, 1]``.
        """
        closed_loop = np.column_stack([mode.A, mode.b]) @ self._to_user
        sent = fed_back(0 * mode.A, mode.B, mode.K, mode.d) @ self._to_user
        arriving = fed_back(0 * mode.A, mode.B, acting.K, acting.d) @ self._to_user
        open_loop = closed_loop - sent
        from_filter = arriving[:, :-1] @ self._delayed_state
        plant = np.column_stack(
            [open_loop[:, :-1], from_filter, open_loop[:, -1] + arriving[:, -1]]
        )
        filters = np.pad(self._filter / delay, ((0, 0), (0, 1)))
        return homogeneous(np.vstack([plant / self._scales[:, None], filters]))

    def _multipliers(
        self, stretches: list[_Stretch], paths: list[Array], pending: int
    ) -> ComplexArray:
        """Return the delayed orbit's Floquet multipliers, largest first, without the trivial 1.

        At time zero, `pending` switches have happened but have not yet reached the plant. Each adds
        a multiplier, because its arrival time can be perturbed too.
        """
        size = len(paths[0]) - 1
        identity = np.eye(size + pending)
        moves = identity[:size]
        queued_shifts = deque(identity[size:])
        for index, stretch in enumerate(stretches):
            state = paths[index][:, 0]
            rate_before = stretches[index - 1].field[:-1] @ state
            rate_after = stretch.field[:-1] @ state
            if stretch.starts_at_crossing:
                normal = self._exits[stretch.arc - 1, :-1]
                shift = -normal @ moves / (normal @ rate_before)
                queued_shifts.append(shift)
            else:
                shift = queued_shifts.popleft()  # A switch arrives as late as its crossing was.
            flow = scipy.linalg.expm(stretch.field[:-1, :-1] * stretch.duration)
            moves = flow @ (moves + np.outer(rate_before - rate_after, shift))
        values = np.linalg.eigvals(np.vstack([moves, *queued_shifts])).astype(complex)
        values = np.delete(values, np.abs(values - 1).argmin())
        return values[np.argsort(-np.abs(values))]


class _Guess(NamedTuple):
    """A trial orbit of a delayed loop, which Newton's method improves step by step."""

    dwells: Array
    start: Array
    gaps: Array


@dataclass
class _DelayedEquations(Equations[_Guess]):
    """The equations that a delayed loop's periodic orbit must satisfy.

    The orbit must end where it starts, and each switch must lie on its boundary. The unknowns are
    the dwell times and the initial state.
    """

    fields: list[list[Array]]
    exits: Array
    delay: float

    most_iterations = 9
    precision = 10 * CLOSED

    def solved_from(self, dwells: Array) -> _Guess | Failure:
        """Return the orbit solved from the initial guess `dwells`, or the reason for failure."""
        with np.errstate(all="ignore"):
            gaps = self._gaps(dwells)
        if not np.isfinite(gaps).all():
            return Failure.OUT_OF_REACH
        start = np.append(np.linalg.lstsq(gaps[:, :-1], -gaps[:, -1])[0], 1)
        return solve(self, _Guess(dwells, start, gaps))

    def residual(self, guess: _Guess) -> Array:
        return guess.gaps @ guess.start

    def jacobian(self, guess: _Guess) -> Array:
        dwells, start, gaps = guess
        nudged = dwells + NUDGE * dwells.sum() * np.eye(len(dwells))
        slopes = [(self._gaps(each) - gaps) @ start / NUDGE for each in nudged]
        return np.column_stack([*slopes, gaps[:, :-1]])

    def moved(self, guess: _Guess, step: Array) -> tuple[_Guess, float]:
        shares, move = np.split(step, [len(guess.dwells)])
        dwells = guess.dwells + shares * guess.dwells.sum()
        change = np.abs(shares).max()
        if not (dwells.min() > 0 and change < 0.25):
            return guess, np.inf
        return _Guess(dwells, guess.start + np.append(move, 0), self._gaps(dwells)), change

    def is_closed(self, guess: _Guess, residual: Array) -> bool:
        return bool(np.abs(residual).max() < CLOSED * np.linalg.norm(guess.start))

    def stretches(self, dwells: Array) -> list[_Stretch]:
        """Return the pieces of one period during which the dynamics do not change.

        A piece ends when the state crosses a switching boundary, or when a delayed switch reaches
        the plant. Time zero is the crossing that starts arc 0.
        """
        count = len(dwells)
        period = dwells.sum()
        crossings = dwells.cumsum() - dwells
        # Event k is the crossing into arc k, and event count + k is the arrival of that switch.
        times = np.append(crossings, (crossings + self.delay) % period)
        events = np.argsort(times, kind="stable")
        arc = 0
        acting = events[events >= count][-1] - count  # The period's last arrival still holds.
        stretches = []
        for event, duration in zip(events, np.diff(times[events], append=period), strict=True):
            if event < count:
                arc = event
            else:
                acting = event - count
            stretches.append(_Stretch(event < count, arc, self.fields[arc][acting], duration))
        return stretches

    def _gaps(self, dwells: Array) -> Array:
        """Return a matrix that measures how far a trial orbit is from being a true one.

        Its product with the initial state is zero if the orbit closes and each switch lies on its
        boundary.
        """
        flow = identity = np.eye(self.exits.shape[1])
        rows = []
        for stretch in self.stretches(dwells):
            if stretch.starts_at_crossing:
                rows.append(self.exits[stretch.arc - 1] @ flow)
            flow = scipy.linalg.expm(stretch.field * stretch.duration) @ flow
        return np.vstack([*rows, (flow - identity)[:-1]])
