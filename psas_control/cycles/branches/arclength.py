"""Points of a branch, and the pseudo-arclength equations that lead from one to the next.

A point is a vector: the start of each arc, the dwell times, and its *place* in the parameter's
range, from 0 to 1. A *heading* is a change of that vector.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from psas_control.base.arrays import Array
from psas_control.cycles import floquet
from psas_control.cycles.cycle import LimitCycle
from psas_control.cycles.orbit import Orbit
from psas_control.cycles.shooting import (
    Shooting,
    in_normal_form,
    is_followed,
    is_run_through,
    meets_its_guards,
    on_faces,
    sweep,
    tidied,
)
from psas_control.cycles.solver import Equations, solve
from psas_control.model.systems.hybrid import with_queue
from psas_control.model.systems.piecewise import PiecewiseSystem, catalogue_of, layout_of
from psas_control.model.systems.system import as_system

NUDGE = 1e-7  # Of the parameter, for a finite difference.
PLACE_SIZE = 0.25  # The share of the range that counts as much as the cycle's own size.
MOST_ITERATIONS = 9  # Of Newton's method, for one point.
LAST_STEP = 1e-12  # A Newton step this small ends the iteration.
TOO_UNSTABLE = 1e6  # With such a multiplier, no run gets round a whole period.


class MakeError(Exception):
    """Raised if the user's function `make` fails, or changes the system's structure."""


class Family:
    """The systems ``make(parameter)`` for the parameters from `start` to `stop`.

    `make` is never called outside that range. If there is a dead time, every system can store
    `queue` pending switches. All the systems then have the same hidden timer states.
    """

    def __init__(
        self, make: Callable[[float], Any], start: float, stop: float, queue: int = 0
    ) -> None:
        self.make = make
        self.start = start
        self.stop = stop
        self.queue = queue
        self.system = lru_cache(4)(self._system)

    def parameter(self, place: float) -> float:
        """Return the parameter's value at `place`, which runs from 0 at `start` to 1 at `stop`."""
        return self.stop if place == 1 else float(self.start + place * (self.stop - self.start))

    def size(self, place: float) -> float:
        """Return the parameter's magnitude, as a multiple of the width of its range.

        `place` selects the parameter value: 0 means `start`, and 1 means `stop`.
        """
        return float(np.clip(abs(self.parameter(place) / (self.stop - self.start)), 1e-4, 1e3))

    def _system(self, place: float) -> PiecewiseSystem:
        try:
            return with_queue(as_system(self.make(self.parameter(place)), "its result"), self.queue)
        except Exception as error:
            failure = f"make({self.parameter(place):.9g}) fails: {type(error).__name__}: {error}"
            raise MakeError(failure) from error

    def moved(self, orbit: Orbit, place: float) -> Orbit:
        """Return a copy of `orbit` as a guess for another parameter value.

        `place` selects that value: 0 means `start`, and 1 means `stop`.
        """
        system = self.system(place)
        if system is orbit.system:
            return orbit
        if _structure(system) != _structure(orbit.system):
            call = f"make({self.parameter(place):.9g})"
            raise MakeError(f"{call} has other states, modes or transitions than before")
        exits = []
        for codes, cell, row in zip(orbit.codes, orbit.cells, orbit.exits, strict=True):
            guard = np.abs(cell.guards - row).sum(axis=1).argmin()
            exits.append(catalogue_of(system).cell(codes).guards[guard])
        return replace(orbit, system=system, exits=np.array(exits), mirror=None)


def _structure(system: PiecewiseSystem) -> Any:
    """Return the structure that must stay the same while a system's parameter changes.

    The structure consists of the state counts, the guard counts, and each transition's source and
    target modes.
    """
    layout = layout_of(system)
    transitions = [(jump.source, jump.target) for jump in layout.jumps]
    guard_counts = [list(map(len, part.guards)) for part in layout.parts]
    return layout.nstates, layout.nshown, transitions, guard_counts


@dataclass(frozen=True, eq=False)
class Point:
    """One point of a branch: a periodic orbit, or a guess of one, at one parameter value.

    `place` is the parameter scaled to its range, from 0 to 1. In `orbit`, simultaneous events are
    separated by arcs of zero duration.
    """

    family: Family
    orbit: Orbit
    place: float

    @property
    def parameter(self) -> float:
        return self.family.parameter(self.place)

    @property
    def vector(self) -> Array:
        """Return one vector of the arcs' start states, the dwell times and the scaled parameter."""
        return np.concatenate([self.orbit.starts.ravel(), self.orbit.dwells, [self.place]])

    def at(self, vector: Array) -> Point:
        """Return a copy of this point with new start states, dwell times and parameter.

        `vector` holds the new values: first the arcs' start states, then the dwell times, and last
        the parameter, scaled to run from 0 to 1.
        """
        starts, dwells, place = self._split(vector)
        place = min(max(place, 0.0), 1.0)
        orbit = self.family.moved(self.orbit, place)
        return Point(self.family, replace(orbit, starts=starts, dwells=dwells), place)

    @cached_property
    def sizes(self) -> Array:
        """Return a typical size for each unknown: the start states, dwell times and parameter.

        Steps along the branch are measured relative to these sizes.
        """
        orbit = self.orbit
        count = len(self.orbit.dwells)
        states = orbit.scales + np.abs(orbit.starts).max(axis=0)
        return np.concatenate([np.tile(states, count), [orbit.period] * count, [PLACE_SIZE]])

    def length(self, change: Array) -> float:
        """Return the length of a step: the largest relative change that it makes.

        `change` holds the step's changes to the start states, the dwell times and the parameter.
        """
        return float(np.abs(change / self.sizes).max())

    @cached_property
    def multipliers(self) -> Any:
        return floquet.chain_multipliers(self.orbit)

    @cached_property
    def is_real(self) -> bool:
        """Return whether a simulation of the system really follows this point's orbit."""
        orbit = self.orbit
        if orbit.dwells.min() < -1e-3 * orbit.period or not orbit.is_closed:
            return False
        if not meets_its_guards(orbit):
            return False
        if is_run_through(orbit):
            return True
        is_unstable = np.abs(self.multipliers).max(initial=0) > TOO_UNSTABLE
        return (len(orbit.codes[0]) > 1 or is_unstable) and is_followed(orbit)

    @property
    def cycle(self) -> LimitCycle:
        return LimitCycle(in_normal_form(tidied(self.orbit)))

    def heading(self, near: Array) -> Array:
        """Return the direction in which the branch continues from this point, as a unit step.

        The branch can be followed in two directions. The one that agrees with `near` is chosen.
        """
        equations = Arclength(self, near)
        jacobian = equations.jacobian(self)
        step = np.linalg.solve(jacobian, np.eye(len(jacobian))[-1])
        heading = self.change(step[:-1] * self.orbit.scales, step[-1]) - self.mending[0]
        return heading / self.length(heading)

    @cached_property
    def mending(self) -> tuple[Array, Array]:
        """Return a correction that joins each arc to the next, and the gap that remains.

        The correction adjusts start states and dwell times, but the orbit's initial state stays
        fixed. The last arc may still miss that state, and the gap says by how much.
        """
        return _swept(self.orbit, 0 * self.orbit.starts[0])

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        """Return how the orbit responds to the parameter while its initial state stays fixed.

        The result is two derivatives. One is for the start states and dwell times. The other is for
        the gap by which the orbit fails to close.
        """
        nudge = NUDGE * self.family.size(self.place) * (1 if self.place < 0.5 else -1)
        beside = Point(self.family, self.family.moved(self.orbit, self.place + nudge), self.place)
        change = (beside.mending[0] - self.mending[0]) / nudge
        gap = (beside.mending[1] - self.mending[1]) / nudge
        return np.append(change[:-1], 1), gap

    def change(self, move: Array, shift: float) -> Array:
        """Return a linear prediction of how the start states, dwell times and parameter change.

        The orbit's initial state moves by `move`, and the scaled parameter by `shift`. The arcs are
        adjusted so that each one joins the next.
        """
        return _swept(self.orbit, move)[0] + shift * self.slopes[0]

    def gradient(self, weights: Array) -> Array:
        """Return how sensitive a weighted sum is to the orbit's initial state.

        The sum runs over the arcs' start states and dwell times, with the given `weights`.
        """
        on_starts, on_dwells, _ = self._split(weights)
        orbit = self.orbit
        gradient = 0 * on_starts[0]
        for arc in reversed(range(len(on_dwells))):
            normal = orbit.exits[arc, :-1]
            _, velocity, transition = orbit.legs[arc]
            if (reset := orbit.resets[arc]) is not None:
                gradient = gradient @ reset[:, :-1]
            delay = (gradient @ velocity + on_dwells[arc]) / (normal @ velocity)
            gradient = (gradient - delay * normal) @ transition + on_starts[arc]
        return gradient

    def _split(self, vector: Array) -> tuple[Array, Array, float]:
        starts = self.orbit.starts
        return vector[: starts.size].reshape(starts.shape), vector[starts.size : -1], vector[-1]


def _swept(orbit: Orbit, move: Array) -> tuple[Array, Array]:
    """Shift the orbit's initial state by `move`, and return (correction, gap).

    The correction adjusts start states and dwell times so that each arc joins the next. The gap
    says by how much the orbit then fails to close.
    """
    moves, delays = sweep(orbit, move)
    return np.concatenate([moves[:-1].ravel(), delays, [0]]), moves[-1]


class Arclength(Equations[Point]):
    """The pseudo-arclength equations: the shooting equations with the parameter as an unknown.

    One more equation keeps the solution in a plane perpendicular to the direction `heading`.
    """

    most_iterations = MOST_ITERATIONS
    precision = LAST_STEP

    def __init__(self, anchor: Point, heading: Array) -> None:
        self.anchor = anchor
        self.shooting = Shooting(anchor.orbit)
        self.normal = heading / anchor.sizes**2

    def residual(self, point: Point) -> Array:
        change, gap = point.mending
        return np.append(gap / self.shooting.scales, self.normal @ change)

    def jacobian(self, point: Point) -> Array:
        change, gap = point.slopes
        scales = self.shooting.scales
        last = np.append(point.gradient(self.normal) * scales, self.normal @ change)
        return np.vstack(
            [np.column_stack([self.shooting.jacobian(point.orbit), gap / scales]), last]
        )

    def moved(self, point: Point, step: Array) -> tuple[Point, float]:
        change = point.change(step[:-1] * self.shooting.scales, step[-1])
        length = self.anchor.length(change)
        if not (length < 1 and 0 <= point.place + step[-1] <= 1):
            return point, np.inf
        return point.at(point.vector + change), length

    def is_closed(self, point: Point, residual: Array) -> bool:
        return self.shooting.is_closed(point.orbit, residual[:-1])


def settled(guess: Point, anchor: Point, most: int = MOST_ITERATIONS) -> Point | None:
    """Return the periodic solution near `guess` at the same parameter, or None if none is found.

    The point `anchor` sets the scales of the states, and `most` limits the Newton iterations.
    """
    equations = Shooting(anchor.orbit)
    equations.most_iterations = most
    equations.precision = LAST_STEP
    orbit = solve(equations, guess.orbit)
    return replace(guess, orbit=on_faces(orbit, equations.scales)) if orbit else None


def stepped(point: Point, heading: Array, length: float) -> Point | None:
    """Return the next point of the branch, a step of `length` from `point` along `heading`.

    The step gives a prediction, which Newton's method corrects. The result is None if no periodic
    solution lies near the prediction.
    """
    vector = point.vector + length * heading
    guess = point.at(vector)
    is_at_end = not 1e-12 < vector[-1] < 1 - 1e-12
    if is_at_end:
        found = settled(guess.at(np.append(vector[:-1], round(vector[-1]))), point)
    elif abs(heading[-1]) > PLACE_SIZE / 3:  # Far from a fold, one system serves all iterations.
        found = settled(guess, point)
    else:
        solved = solve(Arclength(point, heading), guess)
        if not solved:
            return None
        found = replace(solved, orbit=on_faces(solved.orbit, point.orbit.scales))
    return found if found and point.length(found.vector - vector) < length / 3 + 1e-7 else None
