"""Where multipliers cross the unit circle.

They are counted, since any test by the sign of a product is blind to two that cross on one step.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import brentq

from psas_control.base.arrays import Array, BoolArray
from psas_control.cycles.branches.arclength import PLACE_SIZE, Point, settled, stepped

FOLD = "fold"
DOUBLING = "period doubling"
TORUS = "torus"
BRANCHING = "branch point"
SMOOTH = FOLD, DOUBLING, TORUS, BRANCHING
LOCATED = 1e-11  # How closely a bifurcation is located, as a length along the branch.
GRADUAL = 0.3  # The most by which a modulus near 1 changes on one step.
MOST_HALVINGS = 128  # Of one step, to part its crossings.
NEUTRAL = 1e-9  # A modulus this near 1 may be exactly 1, as in a system without losses.
TOGETHER = 1e-8  # Multipliers whose moduli differ by less cross at one point.
REAL = 1e-6  # Rounding splits a repeated real multiplier into a pair by about this much.
ON_CIRCLE = 1e-3  # A multiplier that is found no nearer the circle has jumped across it.

Event = tuple[str, Point]  # A bifurcation's kind, and where it is.
Path = Callable[[float], Point | None]  # The point at a length along the branch, if it is found.


def count_unstable(point: Point) -> int:
    """Return how many multipliers lie outside the unit circle."""
    return int(np.count_nonzero(_is_outside(point.multipliers)))


def events_on_step(
    first: Point, last: Point, heading: Array, length: float, has_turned: bool
) -> list[Event]:
    """Return the bifurcations on the continuation step from `first` to `last`, in order.

    Each bifurcation is a tuple (kind, point). It marks where a real multiplier or a complex pair
    crosses the unit circle. `has_turned` says that the parameter reversed direction on this step.
    In that case, one crossing of +1 is labelled a fold: the crossing nearest to the reversal.
    """
    if not length:
        return []
    events = _events(lambda along: stepped(first, heading, along), {0.0: first, length: last})
    ones = [index for index, (kind, _) in enumerate(events) if kind == BRANCHING]
    if has_turned and ones:
        furthest = max(ones, key=lambda index: events[index][1].place * heading[-1])
        events[furthest] = FOLD, events[furthest][1]
    return events


def events_between(border: Point, beyond: Point) -> list[Event]:
    """Return the bifurcations between the points `border` and `beyond`, each as (kind, point).

    At `border` the cycle's sequence of arcs changes. `beyond` is the first point with the new arcs.
    The bifurcations are the places where a multiplier crosses the unit circle.
    """
    family = beyond.family
    way = beyond.place - border.place
    length = abs(way) / PLACE_SIZE

    def path(along: float) -> Point | None:
        place = border.place + way * along / length
        return settled(Point(family, family.moved(beyond.orbit, place), place), beyond)

    return _events(path, {0.0: border, length: beyond})


def _events(path: Path, ends: dict[float, Point]) -> list[Event]:
    """Return the bifurcations at which a multiplier crosses the unit circle, as (kind, point).

    ``path(distance)`` gives a point of the branch. The search runs between the two points in
    `ends`, which are keyed by distance.
    """
    events = []
    pieces = [ends]
    halvings = 0
    while pieces:
        piece = pieces.pop()
        (start, first), (stop, last) = piece.items()
        halfway = (start + stop) / 2
        may_halve = halvings < MOST_HALVINGS and stop - start > LOCATED
        is_crowded = max(_gap(first), _gap(last)) < 2 * GRADUAL
        middle = path(halfway) if may_halve and is_crowded else None
        if middle and _may_trade_places(first, middle, last):
            pieces += [{halfway: middle, stop: last}, {start: first, halfway: middle}]
            halvings += 1
        else:
            events += _one_way_events(path, piece)
    return events


def _gap(point: Point) -> float:
    """Return the gap in modulus between the smallest unstable and the largest stable multiplier."""
    moduli = np.abs(point.multipliers)
    is_outside = _is_outside(moduli)
    return float(moduli[is_outside].min(initial=np.inf) - moduli[~is_outside].max(initial=-np.inf))


def _may_trade_places(first: Point, middle: Point, last: Point) -> bool:
    """Return whether one multiplier may have left the unit circle while another entered it.

    Counting the unstable multipliers at `first` and `last` would miss both crossings, so the point
    `middle` between them is examined too.
    """
    points = first, middle, last
    for count in {count_unstable(first), count_unstable(last)}:
        sums = [sum(min(_modulus(each, rank), 2) for rank in range(count)) for each in points]
        sag = (sums[0] + sums[2]) / 2 - sums[1]
        if abs(sag) > min(_gap(first), _gap(last)) / 8:
            return True
    return count_unstable(middle) not in (count_unstable(first), count_unstable(last))


def _one_way_events(path: Path, ends: dict[float, Point]) -> list[Event]:
    """Return the bifurcations that explain a change in the number of unstable multipliers.

    Each is a tuple (kind, point). The search follows `path` between the two points in `ends`. It
    assumes that multipliers only leave the unit circle, or only enter it.
    """
    ranks = list(range(*sorted(map(count_unstable, ends.values()))))
    found = []
    while ranks:
        along, point = _root(path, ends, ranks[0])
        size = _modulus(point, ranks[0])
        together = [rank for rank in ranks if size - _modulus(point, rank) <= TOGETHER]
        ranks = ranks[len(together) :]
        if abs(size - 1) < ON_CIRCLE:
            found += [(along, kind, point) for kind in _kinds(_ranked(point)[together])]
    return [(kind, point) for _, kind, point in sorted(found, key=lambda each: each[0])]


def _root(path: Path, ends: dict[float, Point], rank: int) -> tuple[float, Point]:
    """Return the distance along `path` at which a multiplier has modulus 1, and the point there.

    `rank` selects the multiplier, with 0 for the largest. `ends` is ``{distance: point}`` for the
    two ends of the search interval.
    """
    points = dict(ends)
    # A multiplier that rests on the circle crosses where it leaves it.
    is_resting = min(_modulus(each, rank) for each in ends.values()) > 1 - NEUTRAL
    level = 1 + NEUTRAL * is_resting

    def excess(along: float) -> float:
        point = points.get(along) or path(along)
        if point is None:
            raise StopIteration  # At a branch point itself the equations are singular.
        points[along] = point
        return min(_modulus(point, rank), 2) - level

    with suppress(StopIteration):
        along = brentq(excess, *ends, xtol=LOCATED, disp=False)
        return along, points[along]
    return min(points.items(), key=lambda item: abs(_modulus(item[1], rank) - level))


def _ranked(point: Point) -> Any:
    """Return the point's multipliers, sorted by exact modulus with the largest first.

    `point.multipliers` is sorted less strictly: it treats nearly equal moduli as ties.
    """
    return point.multipliers[np.argsort(-np.abs(point.multipliers))]


def _modulus(point: Point, rank: int) -> float:
    """Return the modulus of multiplier number `rank`, counted from 0 for the largest.

    The result is 0 if there are not that many multipliers.
    """
    return float(np.abs(_ranked(point)[rank:]).max(initial=0))


def _is_outside(multipliers: Any) -> BoolArray:
    return np.abs(multipliers) > 1 + NEUTRAL


def _kinds(multipliers: Any) -> list[str]:
    """Return the kinds of bifurcation shown by `multipliers`, which lie on the unit circle.

    Each real multiplier gives one kind, and each complex pair gives one kind.
    """
    real = multipliers[np.abs(multipliers.imag) <= REAL].real
    pairs = np.count_nonzero(multipliers.imag > REAL)
    return [BRANCHING if each > 0 else DOUBLING for each in real] + [TORUS] * int(pairs)
