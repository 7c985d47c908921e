"""The walk along a branch."""

from __future__ import annotations

import enum
import itertools
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from psas_control.base.arrays import Array
from psas_control.cycles.branches.arclength import Arclength, MakeError, Point, settled, stepped
from psas_control.cycles.branches.bifurcations import (
    COLLISION,
    beyond_border,
    border_kind,
    last_real,
    retraced,
)
from psas_control.cycles.branches.crossings import (
    FOLD,
    GRADUAL,
    Event,
    count_unstable,
    events_between,
    events_on_step,
)
from psas_control.cycles.orbit import return_matrix
from psas_control.cycles.shooting import on_faces
from psas_control.cycles.solver import solve

LONGEST = 0.16  # The longest step, as a share of the cycle's size.
SHORTEST = 1e-5  # A step that fails is not halved below this.
UNRESOLVED = 1e-9  # After such a step of the parameter, rounding soon decides its sign.
STILL = 1e-4  # A parameter that stays within this share of itself has all but stopped.


class BranchEnd(enum.Enum):
    """The reasons why the continuation of a cycle ends. Each value is the text to print."""

    ARRIVED = "it reaches the end of the range"
    RETURNED = "it turns back, and leaves the range at its start"
    VANISHES = "no cycle lies beyond its last bifurcation"
    MERGES = "it merges with a cycle of more symmetry, or of half its period"
    SHRINKS = "the cycle shrinks to a point"
    GROWS = "the amplitude grows without bound"
    SLOWS = "the period grows without bound"
    LOST = "the cycle cannot be solved for any further"
    STALLED = "the steps ran out; raise max_steps"


class Tracer:
    """An iterator that follows a branch of cycles from a first point, in a given direction.

    Iterating gives (None, point) at each step, and (kind, point) at each bifurcation. Afterwards,
    `end` says why the branch ended.
    """

    def __init__(self, first: Point, heading: Array, most_steps: int) -> None:
        self.points = [first]
        self.heading = heading
        self.most_steps = most_steps
        self.length = LONGEST / 4
        self.end = BranchEnd.STALLED

    def __iter__(self) -> Iterator[tuple[str | None, Point]]:
        yield None, self.points[0]
        self.heading = self.points[0].heading(self.heading)
        while len(self.points) <= self.most_steps:
            point = self.points[-1]
            heading = self.heading
            length, found = self._step(point, heading)
            full_length = length
            if found is None or not found.is_real:
                length, found = last_real(point, heading, length)
            is_border = length < full_length
            if _has_merged(point, found):
                self.end = BranchEnd.MERGES
                return
            self.heading = heading if is_border else found.heading(heading)
            # The heading is singular at some borders, so there the places tell of a fold.
            ahead = found.place - point.place if is_border else self.heading[-1]
            has_turned = ahead * heading[-1] < 0
            events = events_on_step(point, found, heading, length, has_turned)
            if has_turned and not is_border and FOLD not in dict(events):
                self.end = self._turn_without_fold()
                return
            # On a border itself the multipliers may be mostly rounding.
            edge = found.place if is_border else np.inf
            on_edge = [each for each in events if abs(each[1].place - edge) <= 10 * UNRESOLVED]
            yield from (each for each in events if each not in on_edge)
            if is_border:
                found = yield from self._cross(found, on_edge)
                if found is None:
                    return
            self.points.append(found)
            yield None, found
            if end := self._end():
                self.end = end
                return

    def _step(self, point: Point, heading: Array) -> tuple[float, Point | None]:
        """Take one continuation step, and return its length and the point reached.

        The step is halved until the solver converges and the multipliers change little. On a longer
        step, a multiplier could cross the unit circle and come back unnoticed. The point is None if
        even the shortest step fails.
        """
        end_of_range = float(heading[-1] > 0)
        room = (end_of_range - point.place) / heading[-1] if heading[-1] else np.inf
        while True:
            length = min(self.length, room)
            is_last = length < SHORTEST
            try:
                found = stepped(point, heading, length)
            except MakeError:
                if is_last:
                    raise
                found = None
            if is_last or (found and _is_gradual(point, found)):
                self.length = min(1.6 * max(length, SHORTEST), LONGEST)
                return length, found
            self.length = length / 2

    def _cross(self, last: Point, on_edge: list[Event]) -> Generator[Event, None, Point | None]:
        """Carry the branch past a change in the cycle's sequence of arcs.

        Yield the bifurcations met on the way. Return the first point with the new sequence, or None
        if the branch ends. `last` is the last point with the old sequence, and `on_edge` lists the
        bifurcations already found there.
        """
        beyond = beyond_border(last, self.heading)
        kind = border_kind(last, self.heading, beyond)
        way = beyond.place - last.place if beyond else 0
        if kind is None and way * self.heading[-1] < 0:  # That is only this branch again.
            kind = border_kind(last, self.heading, None)
            beyond = None
        if beyond is not None:
            self.heading = beyond.heading(along(beyond, way))
            self.length = LONGEST / 8
        elif trend := _trend([*self.points, last], is_last=True):
            self.end = trend
            kind = None
        else:
            self.end = BranchEnd.VANISHES if kind else BranchEnd.LOST
        if kind:
            yield kind, last
        elif beyond is not None:
            yield from on_edge
            if count_unstable(last) != count_unstable(beyond):
                yield from events_between(last, beyond) or [(COLLISION, last)]
        return beyond

    def _turn_without_fold(self) -> BranchEnd:
        """Return the reason for ending a branch that has turned back without a fold.

        A multiplier near 1 means that the cycle has merged with another cycle.
        """
        if np.abs(self.points[-1].multipliers - 1).min(initial=1) < 0.3:
            return BranchEnd.MERGES
        return _trend(self.points, is_last=True) or BranchEnd.LOST

    def _end(self) -> BranchEnd | None:
        """Return why the branch ends at its last point, or None if it goes on."""
        ends = {0.0: BranchEnd.RETURNED, 1.0: BranchEnd.ARRIVED}
        before, last = self.points[-2:]
        is_last = abs(last.place - before.place) < UNRESOLVED * last.family.size(last.place)
        return ends.get(last.place) or _trend(self.points, is_last)


def along(point: Point, way: float) -> Array:
    """Return the continuation direction that changes only the parameter, with the sign of `way`."""
    return np.append(0 * point.vector[:-1], np.sign(way))


def doubled(point: Point) -> tuple[Point, Array] | None:
    """Return the first point and the direction of the branch that starts at a period doubling.

    `point` is the cycle at the doubling. The result is None if no cycle of twice its period is
    found nearby.
    """
    orbit = point.orbit
    count = len(point.orbit.dwells)
    values, vectors = np.linalg.eig(return_matrix(orbit, orbit.scales))
    twice = replace(point, orbit=orbit.arcs(np.tile(np.arange(count), 2)))
    flipping = vectors[:, np.abs(values + 1).argmin()].real  # Its multiplier is -1.
    heading = twice.change(flipping * orbit.scales, 0)
    heading /= twice.length(heading)
    equations = Arclength(twice, heading)
    equations.most_iterations = 20
    for length in (2e-3, 1e-2, 3e-4):
        if found := solve(equations, twice.at(twice.vector + length * heading)):
            found = replace(found, orbit=on_faces(found.orbit, orbit.scales))
            if found.is_real:
                return found, heading
            if reordered := _in_true_order(found):
                return reordered, along(reordered, found.place - point.place)
    return None


def _in_true_order(point: Point) -> Point | None:
    """Simulate a guessed period-doubled cycle to get its order of events, and solve it again.

    Events that coincided before the doubling may now come in either order. The result is None if no
    doubled cycle is found.
    """
    guess = retraced(point.orbit)
    if guess is None:
        return None
    found = settled(replace(point, orbit=guess), point, most=20)
    is_doubled = found and found.is_real and found.cycle.period > 0.75 * point.orbit.period
    return found if is_doubled else None


def _is_gradual(point: Point, other: Point) -> bool:
    """Return whether every multiplier's modulus changes little between two points."""
    sizes = [np.minimum(np.abs(each.multipliers), 2) for each in (point, other)]
    return all(abs(a - b) < GRADUAL for a, b in zip(*sizes, strict=False))


def _has_merged(point: Point, other: Point) -> bool:
    """Return whether a period doubling is undone between two points of a branch.

    The doubled cycle's two halves become equal there, so their difference changes sign.
    """
    orbit = point.orbit
    half = len(point.orbit.dwells) // 2
    if orbit.codes[:half] != orbit.codes[half:] or orbit.jumps[:half] != orbit.jumps[half:]:
        return False
    before, after = (
        np.column_stack([each.starts / orbit.scales, each.dwells / orbit.period])
        for each in (orbit, other.orbit)
    )
    return bool(((before[:half] - before[half:]) * (after[:half] - after[half:])).sum() < 0)


def _trend(points: list[Point], is_last: bool) -> BranchEnd | None:
    """Detect a cycle that is blowing up, shrinking to a point or slowing to a halt.

    Return the matching `BranchEnd`, or None if the latest `points` show no such trend. Weaker
    evidence is enough if `is_last` says that no further step is possible.
    """
    last = points[-1]
    slower = 1.2 if is_last else 2.2
    larger = 10 if is_last else 1e3
    reach = (10 if is_last else 1) * STILL * min(last.family.size(last.place), 1)
    *_, earlier = itertools.takewhile(lambda p: abs(p.place - last.place) <= reach, points[::-1])
    if last.orbit.period > slower * earlier.orbit.period:
        return BranchEnd.SLOWS
    growth = (last.orbit.extent / earlier.orbit.scales)[last.orbit.shown].max()
    if growth > larger:
        return BranchEnd.GROWS
    # With its dead time, a relay's cycle loses its period too, and so its digits sooner.
    is_quickening = is_last and slower * max(growth, last.orbit.period / earlier.orbit.period) < 1
    if growth < 1 / larger or is_quickening:
        return BranchEnd.SHRINKS
    return None
