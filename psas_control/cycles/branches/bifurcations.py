"""Borders: where a cycle changes its arcs, and what it turns into."""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from psas_control.base.arrays import Array
from psas_control.cycles.branches.arclength import PLACE_SIZE, Point, settled, stepped
from psas_control.cycles.branches.crossings import LOCATED
from psas_control.cycles.instants import folded, is_brief, unfolded
from psas_control.cycles.orbit import INSTANT, Orbit, chain
from psas_control.cycles.shooting import in_normal_form, run_one_period
from psas_control.engine.history import Ending
from psas_control.model.systems.piecewise import layout_of

GRAZING = "grazing"
COLLISION = "border collision"
SLIDING = "sliding"
SHORTEST_CHORD = 1e-6  # The shortest step whose two ends still give a heading.
REACHES = (1e-4, 1e-3, 1e-5, 1e-2)  # Beyond a border, where the cycle is looked for in turn.
PROBE = 1e-7  # How far from a border the runs start that tell its kind.
TANGENT = 1e-2  # So near a graze, a guard is met at less than this relative speed.
SPARE_SWITCHES = 256  # That a run near a border may make beyond the cycle's own.


def last_real(point: Point, heading: Array, length: float) -> tuple[float, Point]:
    """Advance along the branch for as long as a simulation confirms the cycle.

    Return the distance covered and the last confirmed point. The search starts at `point` and goes
    at most `length` in the direction `heading`.
    """
    done = 0.0
    step = length / 4
    lasts = ~is_brief(point.orbit)
    while step > 5 * LOCATED and done < length * (1 - 1e-9):
        step = min(step, length - done)
        found = stepped(point, heading, step)
        if found is None or (found.orbit.dwells[lasts] <= 0).any() or not found.is_real:
            step /= 4
            continue
        if step > SHORTEST_CHORD:
            heading = (found.vector - point.vector) / step
        done = done + step
        point = found
    return (length if step > 5 * LOCATED else done), point


def beyond_border(last: Point, heading: Array) -> Point | None:
    """Return the cycle that takes over from `last` at a border, or None if none is found.

    A border is a parameter value at which the cycle's sequence of arcs changes. The new cycle may
    lie on either side of that value. `heading` is the branch's direction at `last`.
    """
    for reach in REACHES:
        for source in _nudged(last, heading, reach):
            guess = retraced(source.orbit)
            if guess is None or _are_alike(guess, last.orbit):
                continue
            for place in (source.place, 2 * last.place - source.place):
                if not 0 <= place <= 1 or abs(place - last.place) < reach * PLACE_SIZE / 100:
                    continue
                start = Point(last.family, last.family.moved(guess, place), place)
                found = settled(start, Point(last.family, guess, source.place), most=20)
                if found and found.is_real and _is_beside(found.orbit, last.orbit):
                    return Point(last.family, in_normal_form(found.orbit), place)
    return None


def border_kind(last: Point, heading: Array, beyond: Point | None) -> str | None:
    """Return the kind of bifurcation at a border: sliding, grazing or a border collision.

    A border is a parameter value at which the cycle's sequence of arcs changes. `last` and `beyond`
    are the points before and after it. The result is None if nothing changes. It is also None if
    the only change is the order of two switches, or of a switch and a clock tick.
    """
    if beyond is not None and _switches(last.orbit) == _switches(beyond.orbit):
        before, after = (np.poly(each.multipliers) for each in (last, beyond))
        pairs = itertools.zip_longest(np.ravel(before), np.ravel(after), fillvalue=0)
        if all(abs(a - b) < 0.01 * (1 + abs(a)) for a, b in pairs):
            return None
    probes = [each.orbit for each in _nudged(last, heading, PROBE)]
    runs = list(map(retraced, probes))
    if beyond is None and all(each and _are_alike(each, last.orbit) for each in runs):
        return None
    others = [each for each in runs if each]
    if beyond:
        others.append(beyond.orbit)
    if any(_slides(each) != _slides(last.orbit) for each in others):
        return SLIDING
    if any(map(_is_about_to_slide, [last.orbit, *others])):
        return SLIDING
    longest = last.orbit.dwells.max()
    if any(
        _least_speed(each, last.orbit.scales) * longest < TANGENT
        for each in (last.orbit, *map(_arcs_of_one_period, probes))
        if each
    ):
        return GRAZING
    endings = (run_one_period(each, 4 * SPARE_SWITCHES).ending for each in probes)
    return SLIDING if Ending.PILED_UP in endings else COLLISION


def _nudged(last: Point, heading: Array, reach: float) -> Iterator[Point]:
    """Yield three guesses of a cycle, each at the distance `reach` from the point `last`.

    The first guess lies along `heading`, the direction of the branch. The other two guesses only
    raise or lower the parameter.
    """
    shift = np.eye(len(heading))[-1] * np.copysign(PLACE_SIZE, heading[-1])
    return (last.at(last.vector + reach * change) for change in (heading, shift, -shift))


def _arcs_of_one_period(orbit: Orbit) -> Orbit | None:
    """Return the arcs of a simulation that starts on `orbit` and lasts about one period.

    The simulation need not stay on the orbit. The result is None if it has no complete arc.
    """
    history = run_one_period(orbit, SPARE_SWITCHES)
    arcs = history.landings[
        : np.count_nonzero(history.arcs.time[history.landings] <= orbit.period) + 2
    ]
    return chain(orbit.system, history, arcs) if len(arcs) > 1 else None


def retraced(orbit: Orbit) -> Orbit | None:
    """Simulate about one period from a state on `orbit`, and return the simulated arcs.

    The result is None if the simulation does not return to its initial modes.
    """
    history = run_one_period(orbit, SPARE_SWITCHES)
    arcs = history.landings
    # Simultaneous events may come in another order a period later, so start after all of them.
    lasts = np.diff(history.arcs.time[arcs], append=np.inf) > INSTANT * orbit.period
    arcs = arcs[lasts.argmax() :] if len(arcs) else arcs
    if len(arcs) < 2:
        return None
    times = history.arcs.time[arcs]
    slots = history.slots_during(arcs)
    is_elsewhere = (slots != slots[:, :1]).any(axis=0)
    misses = np.abs((times - times[0]) / orbit.period - 1) + is_elsewhere
    if misses.min() >= 0.2:
        return None
    return unfolded(folded(chain(orbit.system, history, arcs[: misses.argmin() + 1])))


def _are_alike(orbit: Orbit, other: Orbit) -> bool:
    """Return whether two orbits have the same arcs, with nearly the same dwell times.

    Comparing the arcs alone is not enough. If a period has just one clock tick, a switch can move
    past that tick without changing the sequence of arcs.
    """
    count = len(orbit.dwells)
    turned = (orbit.arcs(np.roll(np.arange(count), k)) for k in range(count))
    return any(
        (each.codes, each.jumps) == (other.codes, other.jumps)
        and np.abs(each.dwells - other.dwells).max() < other.period / 50
        for each in turned
    )


def _is_beside(orbit: Orbit, other: Orbit) -> bool:
    """Return whether `orbit` has about the same period as `other`, and passes close to it.

    The distance is measured at the middle of the longest arc of `other`.
    """
    arc = int(other.dwells.argmax())
    middle = other.sample(arc, other.dwells[[arc]] / 2).states
    states = orbit.at(np.linspace(0, orbit.period, 256 * len(orbit.dwells))).states
    distance = (np.abs(states - middle) / other.scales)[:, other.shown].max(axis=1).min()
    return abs(orbit.period / other.period - 1) < 0.2 and distance < 0.2


def _switches(orbit: Orbit) -> Counter[Any]:
    """Return a count of the orbit's mode changes, keyed by (subsystem, old mode, new mode).

    The extra key "jumps" counts the hybrid transitions. It leaves out the internal transitions that
    are hidden from users.
    """
    layout = layout_of(orbit.system)
    counts: Counter[Any] = Counter()
    counts["jumps"] = sum(layout.jumps[k].is_shown for each in orbit.jumps for k in each)
    codes_by_part = zip(*orbit.codes, strict=True)
    for index, (part, codes) in enumerate(zip(layout.parts, codes_by_part, strict=True)):
        modes = list(map(part.mode_number, (*codes, codes[0])))
        counts.update((index, a, b) for a, b in itertools.pairwise(modes) if a != b)
    return counts


def _slides(orbit: Orbit) -> dict[Any, int]:
    """Return a count of the orbit's switches into and out of sliding.

    The keys are (subsystem, old mode, new mode).
    """
    parts = layout_of(orbit.system).parts
    counts = _switches(orbit)
    del counts["jumps"]
    return {key: count for key, count in counts.items() if parts[key[0]].nmodes in key[1:]}


def _is_about_to_slide(orbit: Orbit) -> bool:
    """Return whether the orbit has a very short non-sliding arc just before a sliding arc."""
    slides = np.array([any(regime.slide for regime in cell.regimes) for cell in orbit.cells])
    return bool((~slides & np.roll(slides, -1) & (orbit.dwells < 1e-3 * orbit.period)).any())


def _least_speed(orbit: Orbit, scales: Array) -> float:
    """Return the speed of the orbit's slowest crossing of a switching surface.

    A speed near zero means that the orbit only grazes the surface. `scales` gives the states'
    units.
    """
    normals = orbit.exits[:, :-1]
    velocities = np.array([leg.velocity for leg in orbit.legs])
    speeds = np.abs((normals * velocities).sum(axis=1)) / (np.abs(normals) @ scales)
    return float(speeds.min())
