"""A periodic orbit as a closed chain of arcs: Newton's method, and the check of its result."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import EPS, Array, IntArray
from psas_control.base.linalg import balancing, homogeneous, reachable, rescaled, spectral_radius
from psas_control.engine.cell import Cell
from psas_control.engine.history import Ending, History, Samples, single_arc
from psas_control.engine.run import run
from psas_control.engine.switching.regimes import snapped
from psas_control.model.systems.piecewise import PiecewiseSystem

MOST_ITERATIONS, MOST_STEPS = 40, 1e7
CLOSED = 1e-9  # The largest gap between arcs, relative to the orbit, that Newton may leave.
EDGE = 1e-6  # The share of an arc, at either end, in which a check run may switch.
INSTANT = 1e-9  # An arc this short, as a share of the period, joins simultaneous switches.


class Leg(NamedTuple):
    """One arc's end, its velocity there, and the end's derivative with respect to the start."""

    end: Array
    velocity: Array
    transition: Array


@dataclass(frozen=True, eq=False)
class Orbit:
    """Arc k starts at `starts[k]` in the regimes `codes[k]`, and ends on the guard `exits[k]`.

    `mirror` is the same orbit of the time-reversed system, for one too unstable to run forwards.
    """

    system: PiecewiseSystem
    codes: tuple[tuple[int, ...], ...]
    exits: Array
    starts: Array
    dwells: Array
    mirror: Orbit | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def period(self) -> float:
        return float(self.dwells.sum())

    @cached_property
    def cells(self) -> list[Cell]:
        return [self.system._catalogue.cell(codes) for codes in self.codes]

    @cached_property
    def legs(self) -> list[Leg]:
        flows = map(Cell.flow, self.cells, self.starts, self.dwells)
        return [
            Leg(end, cell.velocity(end), transition)
            for cell, (end, transition) in zip(self.cells, flows, strict=True)
        ]

    @cached_property
    def _histories(self) -> list[History]:
        arcs = zip(self.codes, self.starts, self.dwells, strict=True)
        return [single_arc(self.system._catalogue, *arc) for arc in arcs]

    def sample(self, arc: int, ages: Array) -> Samples:
        """Return an arc at rising times since its start, both of its ends included."""
        samples = self._histories[arc].sample(ages if self.mirror is None else 0 * ages)
        if self.mirror is None:
            return samples
        twin = self.mirror.codes.index(self.codes[arc])
        states = self.mirror.sample(twin, self.dwells[arc] - ages[::-1]).states[::-1]
        return Samples(states, samples.slots)

    @cached_property
    def extent(self) -> Array:
        """Roughly how far each state travels."""
        fractions = np.array([0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9])
        points = [self.sample(k, fractions * dwell).states for k, dwell in enumerate(self.dwells)]
        return np.ptp(np.vstack(points), axis=0)

    @cached_property
    def scales(self) -> Array:
        """A positive size for each state, also for one that is at rest on the orbit."""
        return state_scales(self.extent, self.cells)

    def distance_to(self, state: Array) -> float:
        """Return how far a state is from the nearest switch state, relative to the orbit."""
        return float((np.abs(self.starts - state) / self.scales).max(axis=1).min())

    def arcs(self, order: IntArray) -> Orbit:
        """Return the orbit made of the given arcs."""
        codes = tuple(self.codes[k] for k in order)
        exits, starts, dwells = self.exits[order], self.starts[order], self.dwells[order]
        return replace(self, codes=codes, exits=exits, starts=starts, dwells=dwells)


def state_units(cells: list[Cell]) -> Array:
    """Return sizes in which the states weigh alike in the dynamics, whatever their units."""
    matrix = homogeneous(np.max([np.abs(cell.field) for cell in cells], axis=0))
    scales = balancing(matrix)
    units = scales[:-1] / scales[-1]
    # A state that others barely feel comes out huge, which a guard that sees it would not bear.
    is_pushed = reachable(matrix)[:-1, -1] > 0
    normals = np.abs(np.vstack([cell.guards[:, :-1] for cell in cells]))
    for normal in normals[(normals[:, is_pushed] > 0).any(axis=1)]:
        is_seen = ~is_pushed & (normal > 0)
        units[is_seen] = np.minimum(
            units[is_seen], normal[is_pushed] @ units[is_pushed] / normal[is_seen]
        )
    return units


def state_scales(extent: Array, cells: list[Cell]) -> Array:
    """Return how far each state moves, or for one nearly at rest, a motion that would matter."""
    units = state_units(cells)
    return np.maximum(extent, 1e-3 * units * ((extent / units).max() or 1.0))


def section_maps(orbit: Orbit) -> list[Array]:
    """Return, for each arc, how a change of its start moves the point where it meets its exit."""
    maps = []
    for (_, velocity, transition), normal in zip(orbit.legs, orbit.exits[:, :-1], strict=True):
        maps.append(transition - np.outer(velocity, normal @ transition / (normal @ velocity)))
    return maps


def return_matrix(orbit: Orbit, scales: Array) -> Array:
    """Return the derivative of the Poincaré map, for states in units of `scales`."""
    product = np.eye(len(scales))
    for each in section_maps(orbit):
        product = rescaled(each, scales) @ product
    return product


def solve_orbit(guess: Orbit) -> Orbit | None:
    """Close the chain by multiple shooting. The result may still leave its regions."""
    if not _is_within_reach(guess):
        return None
    scales, orbit, best, last_change = guess.scales, guess, None, np.inf
    with np.errstate(all="ignore"):
        for _ in range(MOST_ITERATIONS):
            try:
                moves, delays, gap = _newton_step(orbit, scales)
            except np.linalg.LinAlgError:
                break
            change = max(np.abs(moves / scales).max(), np.abs(delays).max() / orbit.period)
            if not change < 1e6:
                break
            if change <= 1e-3 and (gap <= CLOSED or gap <= min(neutral_band(orbit), 1e-6)):
                best = orbit
                if change <= 8 * EPS or change > last_change / 2:
                    break
            share = min(1.0, 0.3 * orbit.period / np.abs(delays).max())
            starts, dwells = orbit.starts + share * moves, orbit.dwells + share * delays
            orbit, last_change = replace(orbit, starts=starts, dwells=dwells), change
            if not 1e-3 < orbit.period / guess.period < 1e3 or dwells.min() < -orbit.period / 4:
                break
    if best is None:
        return None
    entries = np.roll(best.exits, 1, axis=0)
    on_faces = [snapped(z, scales, row) for z, row in zip(best.starts, entries, strict=True)]
    return replace(best, starts=np.array(on_faces))


def _is_within_reach(guess: Orbit) -> bool:
    """Refuse a guess that overflows, or whose arcs hold more steps than any run could take."""
    for cell, dwell in zip(guess.cells, guess.dwells, strict=True):
        series = [stage for stage in cell.stages if stage.earliest <= abs(dwell)][-1].series
        if not abs(dwell) <= MOST_STEPS * series.step * series.reach:
            return False
    with np.errstate(all="ignore"):
        return all(np.isfinite(leg.end).all() for leg in guess.legs)


def _newton_step(orbit: Orbit, scales: Array) -> tuple[Array, Array, float]:
    """Return corrections to the starts and dwell times, and the largest relative gap."""
    targets, normals = np.roll(orbit.starts, -1, axis=0), orbit.exits[:, :-1]

    def sweep(move: Array) -> tuple[Array, Array]:
        moves, delays = [move], []
        for leg, row, target in zip(orbit.legs, orbit.exits, targets, strict=True):
            shift = leg.transition @ moves[-1]
            overshoot = row[:-1] @ leg.end + row[-1] + row[:-1] @ shift
            delays.append(-overshoot / (row[:-1] @ leg.velocity))
            moves.append(leg.end - target + shift + leg.velocity * delays[-1])
        return np.array(moves), np.array(delays)

    matrix = np.eye(len(scales)) - return_matrix(orbit, scales)
    drift = sweep(0 * scales)[0][-1] / scales
    if not (np.isfinite(matrix).all() and np.isfinite(drift).all()):
        raise np.linalg.LinAlgError
    # Along a continuum of orbits the matrix is singular, and no step is taken that way.
    left, values, right = np.linalg.svd(matrix)
    neutral = np.abs(np.linalg.eigvals(matrix)) <= (neutral_band(orbit) if values[-1] < 1e-6 else 0)
    kept = slice(len(values) - neutral.sum())
    moves, delays = sweep(scales * (right[kept].T @ (drift @ left[:, kept] / values[kept])))
    ends = np.array([leg.end for leg in orbit.legs])
    sizes = scales + np.abs(targets)
    sizes += 1e-5 * np.abs([np.abs(leg.transition) @ scales for leg in orbit.legs])
    off_guard = np.abs((normals * targets).sum(axis=1) + orbit.exits[:, -1])
    gaps = np.append(
        np.abs(ends - targets) / sizes, off_guard / (np.abs(normals) * sizes).sum(axis=1)
    )
    return moves[:-1], delays, float(gaps.max())


def neutral_band(orbit: Orbit) -> float:
    """Return how near 1 a multiplier must be for rounding to explain the difference."""
    if not all(cell.is_affine for cell in orbit.cells):
        return 1e-8
    band = 0.0
    for cell, dwell, leg, row in zip(
        orbit.cells, orbit.dwells, orbit.legs, orbit.exits, strict=True
    ):
        growth = max(spectral_radius(np.abs(leg.transition)), 1)
        flowing = 16 * EPS * spectral_radius(np.abs(cell.field[:, :-1])) * abs(dwell) * growth
        speed_size = np.abs(row[:-1]) @ np.abs(cell.field) @ np.append(np.abs(leg.end), 1)
        band += 1e-12 + min(flowing, 1e-6) + 16 * EPS * speed_size / abs(row[:-1] @ leg.velocity)
    return band


def is_followed(orbit: Orbit) -> bool:
    """Check by exact simulation that each arc stays in its regions, as a root need not."""
    if orbit.dwells.min() < -INSTANT * orbit.period:
        return False
    size = np.abs(orbit.starts).max(axis=0)
    if not (orbit.extent > 1e-10 * size).any():
        return False
    catalogue = orbit.system._catalogue
    for codes, start, dwell, leg, row in zip(
        orbit.codes, orbit.starts, orbit.dwells, orbit.legs, orbit.exits, strict=True
    ):
        if not row[:-1] @ leg.velocity > 0:
            return False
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
        if is_late.any() or tuple(catalogue.codes(history.end_slots)) != codes:
            return False
    return True


def in_normal_form(orbit: Orbit) -> Orbit:
    """Keep one least period, and start it where the sequence of modes sorts first."""
    count = len(orbit.dwells)
    for length in range(1, count):
        if count % length == 0 and is_same_chain(orbit, orbit.arcs(np.roll(range(count), -length))):
            return in_normal_form(orbit.arcs(np.arange(length)))
    first = min(range(count), key=lambda k: (orbit.codes[k:] + orbit.codes[:k], -orbit.dwells[k]))
    return orbit.arcs(np.roll(np.arange(count), -first)) if first else orbit


def is_same_chain(orbit: Orbit, other: Orbit) -> bool:
    """Compare two orbits arc by arc, passing over the arcs between simultaneous switches."""
    mine, theirs = (each.starts[each.dwells > 1e-6 * each.period] for each in (orbit, other))
    return mine.shape == theirs.shape and bool((np.abs(mine - theirs) <= 1e-6 * orbit.scales).all())


def confirmed(guess: Orbit) -> Orbit | None:
    """Return the true periodic orbit near a guess, if Newton's method finds one."""
    orbit = solve_orbit(guess)
    if orbit is None or (orbit.extent / guess.scales).max() < 1e-7 or not is_followed(orbit):
        return None
    return in_normal_form(
        replace(orbit, dwells=np.maximum(orbit.dwells, 0)) if orbit.dwells.min() < 0 else orbit
    )


def chain_of_modes(system: PiecewiseSystem, modes: Any, starts: Any, dwells: Any) -> Orbit:
    """Return a guess for a single system, in which each arc ends on the face of the next mode."""
    starts, dwells = np.array(starts, dtype=float), np.array(dwells, dtype=float)
    guards, exits = system._catalogue.layout.parts[0].guards, []
    for mode, following in zip(modes, np.roll(modes, -1), strict=True):
        is_shared = (guards[mode][:, None] == -guards[following][None]).all(axis=2).any(axis=1)
        exits.append(guards[mode][is_shared.argmax()])
    return Orbit(system, tuple((int(mode),) for mode in modes), np.array(exits), starts, dwells)
