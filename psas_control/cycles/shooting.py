"""Closing a chain of arcs by multiple shooting, and checking the orbit that results."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from psas_control.base.arrays import Array, BoolArray, IntArray
from psas_control.base.linalg import poles_of
from psas_control.cycles.instants import folded, is_brief, unfolded
from psas_control.cycles.orbit import (
    INSTANT,
    JOINED,
    Orbit,
    after_reset,
    chain,
    neutral_band,
    return_matrix,
)
from psas_control.cycles.solver import Equations, Failure, solve
from psas_control.engine.catalogue import Catalogue
from psas_control.engine.history import Ending, History
from psas_control.engine.run import run
from psas_control.engine.switching.regimes import snapped

MOST_STEPS = 1e7  # Of the engine, in one arc.
SHORT_RUN = 5e4  # Radians of the fastest pole, which take less time than preparing slower stages.
CLOSED = 1e-9  # The largest gap between arcs, relative to the orbit, that Newton may leave.
EDGE = 1e-6  # The share of an arc, at either end, in which a check run may switch.


class Shooting(Equations[Orbit]):
    """The equations that make a chain of arcs close into a periodic orbit.

    The only unknown is the initial state, because the later arcs follow from it. The residual is
    the amount by which the state misses that initial state after one period.
    """

    def __init__(self, guess: Orbit) -> None:
        self.scales = guess.scales
        self.period = guess.period

    def residual(self, orbit: Orbit) -> Array:
        return (sweep(orbit, 0 * self.scales)[0][-1] / self.scales).astype(float)

    def jacobian(self, orbit: Orbit) -> Array:
        return (return_matrix(orbit, self.scales) - np.eye(len(self.scales))).astype(float)

    def step(self, orbit: Orbit, jacobian: Array, residual: Array) -> Array:
        """Return Newton's step, ignoring directions in which the Jacobian is singular.

        Such a direction only leads to neighbouring closed orbits, as in an undamped oscillator.
        """
        if orbit.conserved is not None:
            within = scipy.linalg.null_space(orbit.conserved * self.scales)
            return within @ np.linalg.lstsq(jacobian @ within, -residual)[0]
        # An eigenvalue of zero here is a multiplier of 1.
        sizes = np.abs(poles_of(jacobian))
        left, values, right = np.linalg.svd(jacobian)
        neutral = sizes <= (neutral_band(orbit) if values[-1] < 1e-6 else 0)
        kept = slice(len(values) - neutral.sum())
        return -right[kept].T @ (residual @ left[:, kept] / values[kept])

    def moved(self, orbit: Orbit, step: Array) -> tuple[Orbit, float]:
        moves, delays = sweep(orbit, self.scales * step)
        delay = float(np.abs(delays).max()) / orbit.period
        change = max(float(np.abs(moves[:-1] / self.scales).max()), delay)
        share = 0.3 / max(delay, 0.3)  # No dwell time changes by more than 30 % of the period.
        starts = orbit.starts + share * moves[:-1]
        dwells = orbit.dwells + share * delays
        period = dwells.sum()
        is_near = 1e-3 < period / self.period < 1e3 and dwells.min() >= -period / 4
        return replace(orbit, starts=starts, dwells=dwells), change if is_near else np.inf

    def is_closed(self, orbit: Orbit, residual: Array) -> bool:
        targets = np.roll(orbit.starts, -1, axis=0)
        normals = orbit.exits[:, :-1]
        ends = np.array([leg.end for leg in orbit.legs])
        sizes = self.scales + np.abs(targets)
        sizes += 1e-5 * np.abs([np.abs(leg.transition) @ self.scales for leg in orbit.legs])
        arrivals = ends if orbit.jumps else targets
        off_guard = np.abs((normals * arrivals).sum(axis=1) + orbit.exits[:, -1])
        state_gaps = np.abs(orbit.landed(ends) - targets) / sizes
        guard_gaps = off_guard / (np.abs(normals) * sizes).sum(axis=1)
        gap = np.append(state_gaps, guard_gaps).max()
        return bool(gap <= CLOSED or (gap <= 1e-6 and gap <= neutral_band(orbit)))


def sweep(orbit: Orbit, move: Array) -> tuple[Array, Array]:
    """Predict how the arcs must change to stay joined if the initial state shifts by `move`.

    Return the changes of the start states and of the dwell times, to first order. The state changes
    have one extra row, for the state after a full period.
    """
    moves = [move]
    delays = []
    targets = np.roll(orbit.starts, -1, axis=0)
    for leg, row, reset, target in zip(orbit.legs, orbit.exits, orbit.resets, targets, strict=True):
        shift = leg.transition @ moves[-1]
        overshoot = row[:-1] @ leg.end + row[-1] + row[:-1] @ shift
        delays.append(-overshoot / (row[:-1] @ leg.velocity))
        shift = shift + leg.velocity * delays[-1]
        if reset is not None:
            shift = reset[:, :-1] @ shift
        moves.append(after_reset(reset, leg.end) - target + shift)
    return np.array(moves), np.array(delays)


def confirmed(guess: Orbit) -> Orbit | Failure:
    """Return the periodic orbit near a guess, or a `Failure` that says why there is none.

    The orbit is solved by Newton's method, and then checked by simulation.
    """
    if not _is_within_reach(guess):
        return Failure.OUT_OF_REACH
    guess = unfolded(folded(guess))
    if not (orbit := _better_of(_closed(guess), guess)):
        return orbit
    relative_size = (orbit.extent / guess.scales)[orbit.shown].max()
    if relative_size < 1e-7 or (orbit.jumps and _stands_still(orbit)):
        return Failure.COLLAPSED
    if not (is_followed(orbit) or is_run_through(orbit)):
        return Failure.LEAVES_REGIONS
    orbit = in_normal_form(tidied(orbit))
    return orbit if orbit.is_closed else Failure.UNCONVERGED


def nearest_to_closed(guess: Orbit) -> Orbit | Failure:
    """Solve for an orbit from `guess`. Return the solution, or `guess` if its gap is smaller.

    A gap is the mismatch between one arc's end and the next arc's start. The result is a `Failure`
    if the solver fails.
    """
    return _better_of(solve_orbit(guess), guess)


def _better_of(orbit: Orbit | Failure, guess: Orbit) -> Orbit | Failure:
    """Return the solved `orbit`, or its initial `guess` if the guess's arcs join more closely."""
    if orbit and orbit.gap > CLOSED and guess.gap < orbit.gap:
        # With very large gains Newton's steps are mostly rounding, and can spoil a good guess.
        return min(orbit, on_faces(guess, guess.scales), key=lambda each: each.gap)
    return orbit


def solve_orbit(guess: Orbit) -> Orbit | Failure:
    """Return the closed chain of arcs near a guess, or a `Failure` that says why there is none.

    The arcs may leave their regions. Use `confirmed` to check that they stay inside.
    """
    return _closed(guess) if _is_within_reach(guess) else Failure.OUT_OF_REACH


def _closed(guess: Orbit) -> Orbit | Failure:
    if not (orbit := solve(Shooting(guess), guess)):
        return orbit
    return on_faces(orbit, guess.scales)


def on_faces(orbit: Orbit, scales: Array) -> Orbit:
    """Return the orbit with its switch states projected exactly onto their guards.

    If a switch has a reset, the reset is applied to the projected state to give the next arc's
    start.
    """
    ends = np.roll(orbit.starts, -1, axis=0)
    for arc, reset in enumerate(orbit.resets):
        end = ends[arc] if reset is None else orbit.legs[arc].end
        ends[arc] = after_reset(reset, snapped(end, scales, orbit.exits[arc]))
    starts = np.roll(ends, 1, axis=0)
    return orbit if np.array_equal(starts, orbit.starts) else replace(orbit, starts=starts)


def tidied(orbit: Orbit) -> Orbit:
    """Return a solved orbit in the form that users see.

    Each arc of zero duration is merged into the previous arc. In a network, such arcs are not
    merged, and negative dwell times are set to zero.
    """
    joined = folded(orbit)
    if joined is not orbit:
        return on_faces(joined, orbit.scales)
    if orbit.dwells.min() < 0:  # Simultaneous switches of a network.
        return replace(orbit, dwells=np.maximum(orbit.dwells, 0))
    return orbit


def _stands_still(orbit: Orbit) -> bool:
    """Return whether the system's own states are constant, so only timers and clocks change."""
    return not (orbit.extent > 1e-12 * np.abs(orbit.starts).max(axis=0))[orbit.shown].any()


def _is_within_reach(guess: Orbit) -> bool:
    """Return whether every arc of a guess can be simulated without overflow or too many steps."""
    for cell, dwell in zip(guess.cells, guess.dwells, strict=True):
        if cell.is_wide(abs(dwell)):
            continue
        series = [stage for stage in cell.stages if stage.earliest <= abs(dwell)][-1].series
        if not abs(dwell) <= MOST_STEPS * series.step * series.reach:
            return False
    with np.errstate(all="ignore"):
        return all(np.isfinite(leg.end).all() for leg in guess.legs)


def meets_its_guards(orbit: Orbit) -> bool:
    """Return whether every arc crosses its guard in the direction that triggers a switch."""
    ends = zip(orbit.exits, orbit.legs, strict=True)
    return all(row[:-1] @ leg.velocity > 0 for row, leg in ends)


def is_followed(orbit: Orbit) -> bool:
    """Return whether each arc, simulated exactly from its own start, stays in its regions.

    A solution of the shooting equations can fail this check. The answer is always False for an
    orbit with hybrid transitions.
    """
    # Jumps can only be checked by a run over a whole period.
    if orbit.jumps or orbit.dwells.min() < -INSTANT * orbit.period:
        return False
    if not meets_its_guards(orbit):
        return False
    orbit = folded(orbit)
    size = np.abs(orbit.starts).max(axis=0)
    if not (orbit.extent > 1e-10 * size).any():
        return False
    catalogue = orbit.catalogue
    if all(cell.is_wide(orbit.period, SHORT_RUN) for cell in orbit.cells):
        catalogue = Catalogue(catalogue.layout, is_staged=False)
    for codes, start, dwell in zip(orbit.codes, orbit.starts, orbit.dwells, strict=True):
        if len(codes) > 1 and dwell <= INSTANT * orbit.period:
            continue
        if dwell <= 0:
            return False
        rounding = (16 if catalogue.cell(codes).is_affine else 1e3) * (size + orbit.scales)
        until = dwell * (1 - EDGE)
        history = run(catalogue, start, until, codes, max_switches=8 * len(codes), size=rounding)
        if history.ending is not Ending.FINISHED:
            return False
        is_late = history.arcs.time[history.switches] > EDGE * dwell
        if is_late.any() or history.end_codes != codes:
            return False
    return True


def is_run_through(orbit: Orbit) -> bool:
    """Return whether one run over a whole period passes through the orbit's arcs in turn.

    Unlike the arc-by-arc check `is_followed`, this check handles hybrid transitions. It also
    handles very stiff arcs, whose initial direction is lost in rounding error. The answer is always
    False for a network.
    """
    if len(orbit.codes[0]) > 1 or orbit.dwells.min() < -INSTANT * orbit.period:
        return False
    expected = orbit.arcs(np.roll(np.arange(len(orbit.dwells)), -1 - orbit.dwells.argmax()))
    brief = is_brief(expected)
    # Another order of simultaneous events may take more switches.
    history = run_one_period(orbit, spare=2 * int(brief.sum()))
    if _lands_as(history, history.landings, expected, np.zeros_like(brief), orbit.scales):
        return True
    dwells = np.diff(history.arcs.time[history.landings], append=np.inf)
    lasting = history.landings[dwells > INSTANT * orbit.period]
    return bool(brief.any()) and _lands_as(history, lasting, expected, brief, orbit.scales)


def _lands_as(
    history: History, landings: IntArray, expected: Orbit, skipped: BoolArray, scales: Array
) -> bool:
    """Return whether a run makes one full lap of the `expected` orbit.

    The modes and states must match after each switch. `landings` lists the run's arcs that follow a
    switch, and `skipped` marks the orbit's arcs to ignore.
    """
    arcs = np.flatnonzero(~skipped)
    landings = landings[: len(arcs) + 1]
    if len(landings) <= len(arcs):
        return False
    round_trip = np.append(arcs, arcs[0])
    if history.codes_during(landings) != [expected.codes[arc] for arc in round_trip]:
        return False
    if expected.jumps:
        taken = zip(arcs, chain(expected.system, history, landings).jumps, strict=True)
        is_tie = np.roll(skipped, -1)
        if any(jumps != expected.jumps[arc] and not is_tie[arc] for arc, jumps in taken):
            return False
    gaps = np.abs(history.arcs.state[landings] - expected.starts[round_trip])
    return bool((gaps <= JOINED * scales).all())


def run_one_period(orbit: Orbit, spare: int = 0) -> History:
    """Return a simulation of a little more than one period of the orbit.

    It starts in the middle of the longest arc, goes round once, and continues to that arc's end. It
    may make `spare` extra switches, and lasts two periods at most.
    """
    arc = int(orbit.dwells.argmax())
    counts = [max(len(each), 1) for each in orbit.jumps] or [1] * len(orbit.dwells)
    middle = orbit.cells[arc].flow(orbit.starts[arc], orbit.dwells[arc] / 2)[0]
    most = sum(counts) + counts[arc] + spare
    return run(orbit.catalogue, middle, 2 * orbit.period, orbit.codes[arc], max_switches=most)


def in_normal_form(orbit: Orbit) -> Orbit:
    """Return the orbit reduced to its shortest period, and starting at a standard arc.

    The first arc is chosen to make the sequence of modes lexicographically smallest. If there are
    clocks, only arcs that start at a tick are considered.
    """
    count = len(orbit.dwells)
    for length in range(1, count):
        if count % length == 0 and _repeats_after(orbit, length):
            return in_normal_form(orbit.arcs(np.arange(length)))
    is_late = [row.any() for row in orbit.starts[:, orbit.clocks]]
    codes = orbit.codes
    first = min(range(count), key=lambda k: (is_late[k], codes[k:] + codes[:k], -orbit.dwells[k]))
    return orbit.arcs(np.roll(np.arange(count), -first)) if first else orbit


def _repeats_after(orbit: Orbit, length: int) -> bool:
    """Return whether the orbit's first `length` arcs already make up a whole period."""
    is_back = np.abs(orbit.starts[length] - orbit.starts[0]) <= JOINED * orbit.scales
    repeats = len(orbit.dwells) // length
    is_on_time = abs(repeats * orbit.dwells[:length].sum() / orbit.period - 1) < 1e-4
    # Simultaneous switches of a network may come in another order in the next period.
    is_alike = len(orbit.codes[0]) > 1 or orbit.codes[length] == orbit.codes[0]
    return bool(is_back.all() and is_on_time and is_alike)
