"""Events of an orbit that fall on one instant.

A run beside the orbit meets them one after another, so each needs its own saltation matrix. An
*unfolded* orbit has an arc of no duration between them, and is the one to solve and to linearise.
A *folded* orbit has no such arcs, and is the one that users see. A network always has them.
"""

import weakref
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array, BoolArray
from psas_control.base.linalg import spectral_radius
from psas_control.cycles.orbit import INSTANT, JOINED, Orbit, after_reset, chain, return_matrix
from psas_control.engine.cell import Cell
from psas_control.engine.history import Ending
from psas_control.engine.run import run
from psas_control.engine.switching.regimes import snapped
from psas_control.model.systems.piecewise import layout_of

ON_GUARD = 1e-11  # A solved state this near a guard, relative to its terms, is on it.
LEAD = 1e-3  # The share of the period by which a probe, a displaced run, starts before an instant.
PROBE_SIZE = 1e-4  # Its displacement, relative to how far the states move in that time.
DIRECTIONS = 2  # Each is probed both ways, which reverses the order of any two events.
MOST_EVENTS = 256  # In one instant.
ALIKE = 1e-6  # Two orders whose saltation matrices agree this well are as good as one.


class Unfolding(NamedTuple):
    """An orbit whose simultaneous events are put in order, separated by arcs of zero duration.

    `one_sided` lists the times at which another order of the events would give a different result.
    """

    orbit: Orbit
    one_sided: tuple[float, ...]


# None stands for an orbit with nothing to unfold, which would otherwise keep itself alive.
_KNOWN = weakref.WeakKeyDictionary[Orbit, Unfolding | None]()


def is_brief(orbit: Orbit) -> BoolArray:
    """Return for each arc whether its duration is negligible compared with the period."""
    return np.abs(orbit.dwells) <= INSTANT * orbit.period


def folded(orbit: Orbit) -> Orbit:
    """Return the orbit with each arc of zero duration merged into the arc before it."""
    if len(orbit.codes[0]) > 1:
        return orbit
    brief = np.flatnonzero(is_brief(orbit)).tolist()
    empty = {arc for arc in brief if _takes_no_time(orbit, arc)}
    if not empty:
        return orbit
    count = len(orbit.dwells)
    kept = [arc for arc in range(count) if arc not in empty]
    ends = [*kept[1:], kept[0] + count]
    groups = [np.arange(first, end) % count for first, end in zip(kept, ends, strict=True)]
    dwells = np.array([orbit.dwells[group].sum() for group in groups])
    joined = replace(orbit.arcs(np.array(kept)), dwells=dwells)
    if not orbit.jumps:
        return joined
    jumps = tuple(tuple(k for arc in group for k in orbit.jumps[arc]) for group in groups)
    return replace(joined, jumps=jumps)


def _takes_no_time(orbit: Orbit, arc: int) -> bool:
    """Return whether a very short arc would have zero duration but for rounding error.

    A real pulse or a fast transient gives False, however short it is.
    """
    if orbit.dwells[arc] <= 0:
        return True
    start = orbit.starts[arc]
    row = orbit.exits[arc]
    sizes = np.abs(start)
    sizes[orbit.shown] += orbit.scales[orbit.shown]
    is_on_guard = abs(row[:-1] @ start + row[-1]) <= ON_GUARD * (np.abs(row[:-1]) @ sizes)
    motion = np.abs(orbit.cells[arc].velocity(start)) * orbit.dwells[arc]
    return bool(is_on_guard and (motion <= JOINED * orbit.scales)[orbit.shown].all())


def unfolded(orbit: Orbit) -> Orbit:
    """Return the orbit with its simultaneous events separated by arcs of zero duration.

    `unfolding` chooses the order of the events.
    """
    return unfolding(orbit).orbit


def unfolding(orbit: Orbit) -> Unfolding:
    """Put the orbit's simultaneous events in order, and return the result as an `Unfolding`.

    Runs that start near the orbit show which orders are possible. The order that makes the orbit
    least stable is chosen. The result also lists the times at which the order matters.
    """
    if orbit not in _KNOWN:
        _KNOWN[orbit] = _unfolding(orbit)
    return _KNOWN[orbit] or Unfolding(orbit, ())


def _unfolding(orbit: Orbit) -> Unfolding | None:
    if len(orbit.codes[0]) > 1 or all(len(cell.guards) < 2 for cell in orbit.cells):
        return None
    is_long = orbit.dwells > INSTANT * orbit.period
    between_long_arcs = np.flatnonzero(is_long & np.roll(is_long, -1)).tolist()
    orders = {arc: _orders(orbit, arc) for arc in between_long_arcs if _is_tie(orbit, arc)}
    if not orders:
        return None
    chosen = {arc: next(filter(None, found), None) for arc, found in orders.items()}
    one_sided = [arc for arc, found in orders.items() if _order_matters(orbit, arc, found)]

    def growth(choice: dict[int, Orbit | None]) -> float:
        return spectral_radius(return_matrix(_spliced(orbit, choice), orbit.scales))

    for arc in one_sided:
        for order in filter(None, orders[arc]):
            if growth(chosen | {arc: order}) > (1 + ALIKE) * growth(chosen):
                chosen[arc] = order
    times = np.roll(orbit.switch_times, -1)[one_sided]
    return Unfolding(_spliced(orbit, chosen), tuple(sorted(times.tolist())))


def _is_tie(orbit: Orbit, arc: int) -> bool:
    """Return whether more than one guard is reached at the end of an arc.

    Simultaneous clock ticks count as one guard.
    """
    layout = layout_of(orbit.system)
    within = 4 * INSTANT * orbit.period

    def met(rows: Array, state: Array, velocity: Array) -> Array:
        """Return how fast the state crosses each guard, or 0 for a guard it is not on.

        Each of the `rows` is one guard.
        """
        speeds = rows[:, :-1] @ velocity
        values = rows[:, :-1] @ state + rows[:, -1]
        return speeds * (np.abs(values) <= within * np.abs(speeds))

    cell = orbit.cells[arc]
    state, velocity, _ = orbit.legs[arc]
    following = orbit.cells[(arc + 1) % len(orbit.cells)]
    faces = following.regimes[0].guards
    if len(faces) > 1 and np.count_nonzero(met(faces, state, following.velocity(state))) > 1:
        return True  # The corner may lie between two regions beyond the guard.
    fired = orbit.jumps[arc] if orbit.jumps else ()
    are_ticks = []
    for number in (None, *fired[:-1]):  # The guards before each jump.
        if number is not None:
            jump = layout.jumps[number]
            cell = cell if jump.target is None else orbit.catalogue.cell((jump.target,))
            state = after_reset(jump.reset, state)
            velocity = cell.velocity(state)
        regime = cell.regimes[0]
        for row in np.flatnonzero(met(cell.guards, state, velocity) > 0) - len(regime.guards):
            are_ticks.append(bool(row >= 0 and layout.jumps[regime.jumps[row]].period))
    return are_ticks.count(False) + any(are_ticks) > 1


def _orders(orbit: Orbit, arc: int) -> list[Orbit | None]:
    """Return the orders in which the simultaneous events that end `arc` can occur.

    They are found by simulating from slightly perturbed states. An entry of None means that such a
    run left the orbit.
    """
    following = (arc + 1) % len(orbit.dwells)
    lead = min(LEAD * orbit.period, *orbit.dwells[[arc, following]] / 2)
    cell = orbit.cells[arc]
    before = cell.flow(orbit.starts[arc], orbit.dwells[arc] - lead)[0]
    sizes = PROBE_SIZE * lead / orbit.period * orbit.scales * _is_free(orbit, arc)
    moves = sizes * np.random.default_rng(0).normal(size=(DIRECTIONS, len(sizes)))
    slide = cell.regimes[0].slide
    orders = {}
    for start in (*(before + moves), *(before - moves)):
        for face in slide.faces[::-1] if slide else ():
            start = snapped(start, orbit.scales, face)
        order = _passage(orbit, arc, start, lead)
        orders[order and (order.codes, order.jumps, order.exits.tobytes())] = order
    return list(orders.values())


def _is_free(orbit: Orbit, arc: int) -> BoolArray:
    """Return for each state whether it can be perturbed on the given arc.

    The system's own states can be perturbed, but clocks are fixed. A timer is fixed if it is
    stopped, or if a clock tick started it.
    """
    timers = layout_of(orbit.system).timers
    is_free = np.arange(len(orbit.scales)) < orbit.shown.stop
    for earlier in range(arc - 1, arc - 1 - len(orbit.dwells), -1):
        reset = orbit.resets[earlier]
        row = orbit.exits[earlier]
        if reset is None or reset.diagonal()[timers].all():
            continue
        if row[orbit.shown].any():
            is_free[timers] = orbit.cells[arc].field[timers, -1] != 0
        if row[orbit.shown].any() or row[orbit.clocks].any():
            break
    return is_free


def _passage(orbit: Orbit, arc: int, start: Array, lead: float) -> Orbit | None:
    """Simulate through the events that end `arc`, and return them in the order they occur.

    The run begins in the state `start`, a time `lead` before the events. The result has one arc of
    zero duration for each event. It is None if the run does not rejoin the orbit.
    """
    following = (arc + 1) % len(orbit.dwells)
    history = run(orbit.catalogue, start, 2 * lead, orbit.codes[arc], max_switches=MOST_EVENTS)
    is_back = history.ending is Ending.FINISHED and history.end_codes == orbit.codes[following]
    if not is_back or not len(history.landings):
        return None
    found = chain(orbit.system, history, np.append(0, history.landings))
    states = [orbit.legs[arc].end]
    for reset in found.resets:
        states.append(after_reset(reset, states[-1]))
    found = replace(found, starts=np.array(states[:-1]), dwells=0 * found.dwells)
    # A guess need not close, so the end is compared with where its own jumps lead.
    gap = np.abs(states[-1] - after_reset(orbit.resets[arc], states[0]))
    events = zip(found.exits, found.cells, found.starts, strict=True)
    is_crossing = all(row[:-1] @ cell.velocity(state) > 0 for row, cell, state in events)
    return found if is_crossing and (gap <= JOINED * orbit.scales).all() else None


def _order_matters(orbit: Orbit, arc: int, orders: list[Orbit | None]) -> bool:
    """Return whether the order of the simultaneous events at the end of an arc matters.

    The order matters if two of the `orders` have different saltation matrices. It also matters if
    `orders` contains None, meaning that a perturbed run left the orbit.
    """
    if None in orders:
        return True
    first, *others = (_saltation(orbit, arc, order) for order in filter(None, orders))
    return any(np.abs(each - first).max() > ALIKE * (1 + np.abs(first).max()) for each in others)


def _saltation(orbit: Orbit, arc: int, order: Orbit) -> Array:
    """Return the saltation matrix of the events at the end of an arc, taken in the given `order`.

    It has a column for each state that can be perturbed. States are in units of `orbit.scales`.
    """
    following = orbit.cells[(arc + 1) % len(orbit.cells)]
    landing = after_reset(order.resets[-1], order.starts[-1])
    velocities = [*map(Cell.velocity, order.cells, order.starts), following.velocity(landing)]
    moves = np.diag(orbit.scales)[:, _is_free(orbit, arc)]
    for event, (normal, reset) in enumerate(zip(order.exits[:, :-1], order.resets, strict=True)):
        delays = -normal @ moves / (normal @ velocities[event])
        moves = moves + np.outer(velocities[event], delays)
        if reset is not None:
            moves = reset[:, :-1] @ moves
        moves = moves - np.outer(velocities[event + 1], delays)
    return moves / orbit.scales[:, None]


def _spliced(orbit: Orbit, orders: dict[int, Orbit | None]) -> Orbit:
    """Return the orbit with simultaneous events written out one after another.

    ``orders[k]`` gives the events that end arc k. Arcs of zero duration separate them.
    """
    pieces = []
    for arc in range(len(orbit.dwells)):
        piece = orbit.arcs(np.array([arc]))
        if order := orders.get(arc):
            starts = np.vstack([piece.starts, order.starts[1:]])
            piece = replace(order, starts=starts, dwells=np.append(piece.dwells, order.dwells[1:]))
        pieces.append(piece)
    return replace(
        orbit,
        codes=tuple(codes for piece in pieces for codes in piece.codes),
        exits=np.vstack([piece.exits for piece in pieces]),
        starts=np.vstack([piece.starts for piece in pieces]),
        dwells=np.concatenate([piece.dwells for piece in pieces]),
        jumps=tuple(fired for piece in pieces for fired in piece.jumps),
    )
