"""A periodic orbit as a closed chain of arcs: what the layers above ask of a cycle."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from psas_control.base.arrays import EPS, Array, IntArray
from psas_control.base.linalg import (
    absolute_radius,
    affine_map,
    balancing,
    homogeneous,
    poles_of,
    reachable,
    rescaled,
)
from psas_control.base.peaks import highest
from psas_control.engine.catalogue import Catalogue
from psas_control.engine.cell import Cell
from psas_control.engine.history import History, single_arc
from psas_control.engine.tables import Samples
from psas_control.engine.tolerances import CONTACT, SAME_INSTANT
from psas_control.model.systems.piecewise import PiecewiseSystem, catalogue_of, layout_of

JOINED = 1e-6  # The largest gap between the arcs of a cycle, relative to its size.
INSTANT = 1e-9  # An arc this short, as a share of the period, joins simultaneous switches.
# The grids that resolve one pole, each as (points per radian, time constants that it spans). A
# transient that does not ring needs fewer points as it fades, for the same error.
RINGING_GRIDS = ((6, 20),)
DECAYING_GRIDS = ((6, 5), (3, 10), (1.5, 20))


class Leg(NamedTuple):
    """The end of one arc: the state, its velocity, and the arc's state transition matrix."""

    end: Array
    velocity: Array
    transition: Array


@dataclass(frozen=True, eq=False)
class Orbit:
    """A periodic orbit, or a guess of one, as a chain of arcs.

    Arc k starts at the state `starts[k]`, lasts `dwells[k]`, and ends on the guard `exits[k]`.
    `codes[k]` gives each subsystem's mode or sliding motion on that arc. In a hybrid system the
    transitions `jumps[k]` then fire in turn, and the states include hidden timers and clocks.

    If the orbit is too unstable to simulate forwards, `mirror` is the same orbit in the
    time-reversed system. Each row of `conserved` is a linear function of the state that stays
    constant. Displacements that would change such a function are ignored.
    """

    system: PiecewiseSystem
    codes: tuple[tuple[int, ...], ...]
    exits: Array
    starts: Array
    dwells: Array
    mirror: Orbit | None = None
    jumps: tuple[tuple[int, ...], ...] = ()
    conserved: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def period(self) -> float:
        return float(self.dwells.sum())

    @property
    def catalogue(self) -> Catalogue:
        return catalogue_of(self.system)

    @property
    def shown(self) -> slice:
        """Return the slice of the system's own states, without hidden timers and clocks."""
        return slice(self.system.nstates)

    @property
    def clocks(self) -> list[int]:
        """Return the indices of the hidden states that hold the time since a tick."""
        return [clock.state for clock in layout_of(self.system).clocks]

    @cached_property
    def resets(self) -> list[Array | None]:
        """Return a list with the combined reset at the end of each arc.

        A reset is a matrix that maps the state z to ``reset @ [z, 1]``. If an arc ends without a
        transition, its reset is None.
        """
        jumps = layout_of(self.system).jumps
        resets: list[Array | None] = [None] * len(self.dwells)
        for arc, fired in enumerate(self.jumps):
            if fired:
                last_first = [affine_map(jumps[k].reset) for k in fired[::-1]]
                resets[arc] = reduce(np.matmul, last_first)[:-1]
        return resets

    def landed(self, ends: Array) -> Array:
        """Apply each arc's resets to its end state, and return the new states.

        `ends` and the result both have shape (arc, state).
        """
        return np.array(list(map(after_reset, self.resets, ends))) if self.jumps else ends

    @property
    def switch_times(self) -> Array:
        return np.append(0, self.dwells[:-1].cumsum())

    @cached_property
    def cells(self) -> list[Cell]:
        return [self.catalogue.cell(codes) for codes in self.codes]

    @cached_property
    def legs(self) -> list[Leg]:
        """Return for each arc its end state, its end velocity and its state transition matrix."""
        flows = map(Cell.flow, self.cells, self.starts, self.dwells)
        return [
            Leg(end, _velocity_after(cell, end, dwell), transition)
            for cell, dwell, (end, transition) in zip(self.cells, self.dwells, flows, strict=True)
        ]

    @cached_property
    def _histories(self) -> list[History]:
        arcs = zip(self.codes, self.starts, self.dwells, strict=True)
        return [single_arc(self.catalogue, *arc) for arc in arcs]

    def sample(self, arc: int, ages: Array) -> Samples:
        """Return samples of one arc at `ages`, which are increasing times since the arc's start.

        The ages may include both ends of the arc. Each sample gives the state and each subsystem's
        active mode, numbered as in the simulator.
        """
        if self.mirror is None and self.cells[arc].is_wide(self.dwells[arc]):
            slots = [self.catalogue.slot(part, code) for part, code in enumerate(self.codes[arc])]
            states = self.cells[arc].exponential.along(np.append(self.starts[arc], 1), ages)
            return Samples(states, np.tile(slots, (len(ages), 1)))
        if self.mirror is None:
            return self._histories[arc].sample(ages)
        # Only the slots come from this orbit. The states come from the mirror, which is stable.
        samples = self._histories[arc].sample(0 * ages)
        twin = self.mirror.codes.index(self.codes[arc])
        states = self.mirror.sample(twin, self.dwells[arc] - ages[::-1]).states[::-1]
        return Samples(states, samples.slots)

    def by_arc(self, t: Array) -> Iterator[tuple[int, IntArray, Array]]:
        """Yield the times `t` grouped by the arc on which they fall, as (arc, indices, ages).

        `indices` are positions in `t`. `ages` are the same instants measured from the arc's start,
        in increasing order.
        """
        # A time within rounding of a transition shows the state after it.
        rounding = SAME_INSTANT * (np.abs(t) + self.period) if self.jumps else 0 * t
        phases = (t + rounding) % self.period
        starts = self.switch_times
        order = np.argsort(phases)
        groups = np.split(order, np.searchsorted(phases[order], starts[1:]))
        for arc, at in enumerate(groups):
            if len(at):
                yield arc, at, np.maximum(phases[at] - rounding[at] - starts[arc], 0)

    def at(self, t: Array) -> Samples:
        """Return the orbit's states and active modes at the times `t`."""
        states = np.empty((len(t), self.starts.shape[1]))
        slots = np.empty((len(t), len(self.codes[0])), dtype=np.int64)
        for arc, at, ages in self.by_arc(t):
            states[at], slots[at] = self.sample(arc, ages)
        return Samples(states, slots)

    def resolving_ages(self, arc: int, least: int = 129) -> Array:
        """Return sample times dense enough to resolve an arc's ringing and fastest transient.

        The times are measured from the arc's start. They include a uniform grid of `least` points.
        """
        dwell = self.dwells[arc]
        poles = poles_of(self.cells[arc].jacobian(self.starts[arc])) * dwell
        spans: dict[float, float] = {}  # How far each step size is needed, as shares of the arc.
        for pole in poles[np.abs(poles) > least / 16]:
            is_ringing = abs(pole.imag) > -pole.real
            for per_radian, time_constants in RINGING_GRIDS if is_ringing else DECAYING_GRIDS:
                span = min(1.0, time_constants / max(-pole.real, 1e-3))
                longest_step = max(1 / (per_radian * abs(pole)), span / 5e4)
                # Steps that are powers of two share their points, however many poles there are.
                step = 2.0 ** math.floor(math.log2(longest_step))
                spans[step] = max(span, spans.get(step, 0))
        even = np.arange(least) / (least - 1)
        finer = [np.arange(0, span, step) for step, span in spans.items()]
        return dwell * (np.unique(np.concatenate([even, *finer])) if finer else even)

    def extremes(self, arc: int, signals: Callable[[Samples], Array]) -> Array:
        """Return the least and greatest value of signals along an arc, and when they occur.

        `signals` computes the signals from samples of the arc. ``result[0]`` holds the values, and
        ``result[1]`` the times since the arc's start. Each has a row (least, greatest) per signal.
        """

        def signed(ages: Array) -> Array:
            values = signals(self.sample(arc, ages))
            return np.vstack([-values, values])

        heights, ages = highest(signed, self.resolving_ages(arc))
        return np.array([heights.reshape(2, -1).T * [-1, 1], ages.reshape(2, -1).T])

    @cached_property
    def _outline(self) -> Array:
        """Return the states at a few points of each arc, from its start to its end.

        The result has shape (arc, point, state).
        """
        shares = np.array([0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 1])
        return np.array(
            [self.sample(k, shares * dwell).states for k, dwell in enumerate(self.dwells)]
        )

    @cached_property
    def extent(self) -> Array:
        """Return the approximate peak-to-peak range of each state on the orbit."""
        return np.ptp(self._outline[:, :-1], axis=(0, 1))

    @cached_property
    def gap(self) -> float:
        """Return how badly the arcs fail to join, relative to the orbit's size.

        This is the largest jump from one arc's end to the next arc's start, less rounding error.
        """
        next_starts = np.roll(self._outline[:, 0], -1, axis=0)
        gaps = np.abs(self.landed(self._outline[:, -1]) - next_starts)
        rounding = np.minimum(CONTACT * np.abs(self.starts).max(axis=0), 1e-3 * self.scales)
        return float(((gaps - rounding) / self.scales).max())

    @property
    def is_closed(self) -> bool:
        return self.gap <= JOINED

    @cached_property
    def scales(self) -> Array:
        """Return a scale for each state. The scale is positive even if the state is constant."""
        return state_scales(self.extent, self.cells)

    def distance_to(self, state: Array) -> float:
        """Return the distance from `state` to the nearest switch state, scaled by orbit size."""
        return float((np.abs(self.starts - state) / self.scales).max(axis=1).min())

    def arcs(self, order: IntArray) -> Orbit:
        """Return a new orbit made of the arcs whose indices are in `order`, in that order."""
        codes = tuple(self.codes[k] for k in order)
        exits = self.exits[order]
        starts = self.starts[order]
        dwells = self.dwells[order]
        jumps = tuple(self.jumps[k] for k in order) if self.jumps else ()
        return replace(self, codes=codes, exits=exits, starts=starts, dwells=dwells, jumps=jumps)


def _velocity_after(cell: Cell, end: Array, dwell: float) -> Array:
    """Return the velocity at the end of an arc that lasted `dwell`.

    `cell` holds the arc's dynamics, and `end` is its last state. Fast poles that have decayed are
    left out, since they would magnify the state's rounding error.
    """
    if not cell.is_affine or cell.is_wide(dwell):
        return cell.velocity(end)
    passed = (s for s in reversed(cell.stages) if s.earliest <= dwell and s.field.any())
    return next(passed, cell.stages[0]).field @ np.append(end, 1)


def after_reset(reset: Array | None, state: Array) -> Array:
    return state if reset is None else reset[:, :-1] @ state + reset[:, -1]


def state_units(cells: list[Cell]) -> Array:
    """Return a natural unit for each state, found by balancing the system's matrices.

    Each of the `cells` holds the dynamics and guards of one combination of modes. In these units,
    all states have a similar weight in the dynamics.
    """
    matrix = homogeneous(np.max([np.abs(cell.field) for cell in cells], axis=0))
    scales = balancing(matrix)
    units = scales[:-1] / scales[-1]
    # Balancing gives a huge unit to a state that the others barely feel. If no constant term drives
    # that state, limit its unit so that it does not swamp a guard that reads it.
    is_pushed = reachable(matrix)[:-1, -1]
    normals = np.abs(np.vstack([cell.guards[:, :-1] for cell in cells]))
    for normal in normals[(normals[:, is_pushed] > 0).any(axis=1)]:
        is_seen = ~is_pushed & (normal > 0)
        guard_size = normal[is_pushed] @ units[is_pushed]
        units[is_seen] = np.minimum(units[is_seen], guard_size / normal[is_seen])
    return units


def state_scales(extent: Array, cells: list[Cell]) -> Array:
    """Return a positive scale for each state, normally its peak-to-peak range `extent`.

    A nearly constant state gets a small minimum scale instead. The minimum is computed from the
    modes' dynamics, given in `cells`.
    """
    units = state_units(cells)
    shown = slice(cells[0].nshown)
    least = 1e-3 * units * ((extent / units)[shown].max() or 1.0)
    least[shown.stop :] = 1e-3 * units[shown.stop :] * (extent[shown.stop :] == 0)
    return np.maximum(extent, least)


def section_maps(orbit: Orbit) -> list[Array]:
    """Return for each arc the matrix that carries a small state error to the next arc."""
    maps = []
    for (_, velocity, transition), normal in zip(orbit.legs, orbit.exits[:, :-1], strict=True):
        maps.append(transition - np.outer(velocity, normal @ transition / (normal @ velocity)))
    pairs = zip(orbit.resets, maps, strict=True)
    return [each if reset is None else reset[:, :-1] @ each for reset, each in pairs]


def return_matrix(orbit: Orbit, scales: Array) -> Array:
    """Return the derivative of the Poincaré map, for states in units of `scales`."""
    product = np.eye(len(scales))
    for each in section_maps(orbit):
        product = rescaled(each, scales) @ product
    return product


def neutral_band(orbit: Orbit) -> float:
    """Return the rounding tolerance within which a multiplier counts as equal to 1."""
    if not all(cell.is_affine for cell in orbit.cells):
        return 1e-8
    band = 0.0
    for cell, dwell, leg, row in zip(
        orbit.cells, orbit.dwells, orbit.legs, orbit.exits, strict=True
    ):
        growth = max(absolute_radius(leg.transition), 1)
        flowing = 16 * EPS * absolute_radius(cell.field[:, :-1]) * abs(dwell) * growth
        speed_size = np.abs(row[:-1]) @ np.abs(cell.field) @ np.append(np.abs(leg.end), 1)
        crossing = 16 * EPS * speed_size / abs(row[:-1] @ leg.velocity)
        band += 1e-12 + min(flowing, 1e-6) + crossing
    return band


def chain_of_modes(system: PiecewiseSystem, modes: Any, starts: Any, dwells: Any) -> Orbit:
    """Build a guess of an orbit from each arc's mode, start state and dwell time.

    Each arc ends on the boundary between its mode and the next arc's mode. The system must not be a
    network.
    """
    starts = np.array(starts, dtype=float)
    dwells = np.array(dwells, dtype=float)
    guards = layout_of(system).parts[0].guards
    exits = []
    for mode, following in zip(modes, np.roll(modes, -1), strict=True):
        is_shared = (guards[mode][:, None] == -guards[following][None]).all(axis=2).any(axis=1)
        exits.append(guards[mode][is_shared.argmax()])
    return Orbit(system, tuple((int(mode),) for mode in modes), np.array(exits), starts, dwells)


def chain(system: PiecewiseSystem, history: History, switches: IntArray) -> Orbit:
    """Return the part of a run from the first to the last of `switches`, as a guessed orbit.

    `switches` are indices into `history.arcs`.
    """
    arcs = history.arcs
    catalogue = history.catalogue
    ends = switches[1:] - 1
    dwells = np.add.reduceat(arcs.dwell[: switches[-1]], switches[:-1])
    codes = tuple(history.codes_during(switches[:-1]))
    jumps = []
    if catalogue.layout.jumps:
        for arc, (first, last) in enumerate(itertools.pairwise(switches)):
            # Jumps are logged as arcs of no duration, after the arc that met the guard.
            ends[arc] = first + np.flatnonzero(arcs.dwell[first:last])[-1]
            jumps.append(tuple(k for k in history.jumps[first + 1 : last + 1].tolist() if k >= 0))
    exits = np.array([catalogue.guard(row) for row in arcs.guard[ends]])
    return Orbit(system, codes, exits, arcs.state[switches[:-1]], dwells, jumps=tuple(jumps))


def conserved_along(orbit: Orbit) -> Array | None:
    """Return the weighted sums of states that stay constant on the orbit, or None.

    Each row holds the weights of one sum. For example, a row proportional to [1, 1] means that
    ``x[0] + x[1]`` never changes.
    """
    shown = orbit.shown
    scales = np.append(orbit.scales, 1)
    changes = [cell.field * orbit.period for cell in orbit.cells]
    changes += [each - np.eye(*each.shape) for each in orbit.resets if each is not None]
    matrix = np.hstack([each[shown] * scales for each in changes])
    sizes = np.where(matrix.any(axis=1), np.abs(matrix).max(axis=1), 1)
    matrix = (matrix / sizes[:, None])[:, matrix.any(axis=0)]
    matrix = np.unique(matrix, axis=1)  # A long orbit repeats its few modes.
    rows = scipy.linalg.null_space((matrix / np.abs(matrix).max(axis=0)).T, rcond=1e-12).T / sizes
    rows /= np.linalg.norm(rows * scales[shown], axis=1, keepdims=True)
    return np.pad(rows, [(0, 0), (0, len(orbit.scales) - shown.stop)]) if len(rows) else None
