"""Starts spread over the places and scales at which a system has something to show."""

import numpy as np

from psas_control.base.arrays import Array
from psas_control.cycles.orbit import Orbit, state_units
from psas_control.engine.catalogue import Catalogue
from psas_control.engine.layout import Layout, Part
from psas_control.engine.run import run
from psas_control.engine.switching.regimes import build_regime
from psas_control.model.systems.piecewise import PiecewiseSystem, layout_of

EDGE_PERIODS = 40  # Within which a run must reach a cycle, to count as inside its basin.
# The distances of successive starts from the centre, in the system's natural lengths.
RADII = np.array([1, 0.1, 10, 0.3, 3, 0.01, 100, 1e-4, 1e4])


def varied_starts(system: PiecewiseSystem, count: int) -> Array:
    """Return `count` initial states, one per row, from which to search for cycles.

    The states lie at varied distances from the switching surfaces. The most promising distances
    come first. The states are random but seeded, so every call gives the same result.
    """
    rng = np.random.default_rng(0)
    parts = layout_of(system).parts
    return np.hstack([_part_starts(_without_jumps(part), count, rng) for part in parts])


def edge_inside(orbit: Orbit) -> Array | None:
    """Return a state inside the cycle from which a run only just reaches the cycle.

    Such a run often lingers near an unstable cycle, which helps to find that cycle. The result is
    None if no such state is found, or if the orbit involves a network, a clock or nonlinear
    sliding.
    """
    if len(orbit.codes[0]) > 1 or orbit.clocks or not all(cell.is_affine for cell in orbit.cells):
        return None
    states = orbit.at(np.arange(64) * orbit.period / 64).states[:, orbit.shown]
    centre = states.mean(axis=0)
    outer = states[0]
    most = EDGE_PERIODS * len(orbit.dwells)

    def arrives(share: float) -> bool:
        start = centre + share * (outer - centre)
        until = 3 * EDGE_PERIODS * orbit.period
        history = run(
            orbit.catalogue, start, until, max_switches=most, max_pauses=1, patience=orbit.period
        )
        ends = history.arcs.state[history.landings[-1:]]
        return any(orbit.distance_to(end) < 0.05 for end in ends)

    inside = 0.01
    outside = 1.0
    if arrives(inside) or not arrives(outside):
        return None
    for _ in range(30):
        middle = (inside + outside) / 2
        if arrives(middle):
            outside = middle
        else:
            inside = middle
    return centre + outside * (outer - centre)


def _without_jumps(part: Part) -> Part:
    """Return a simplified copy of a hybrid subsystem, used only to choose initial states.

    The copy has no timers, clocks or transitions. The guards become the boundaries of its regions.
    """
    if not part.jumps:
        return part
    n = part.nstates - part.nhidden
    layout = Layout([part])
    start = np.append(layout.completed(np.zeros(n)), 1)

    def held(rows: Array) -> Array:
        return np.column_stack([rows[:, :n], rows @ start])

    regimes = [build_regime(layout, 0, mode) for mode in range(part.nmodes // part.copies)]
    exits = [held(regime.exits) for regime in regimes]
    guards = tuple(rows[rows[:, :n].any(axis=1)] for rows in exits)
    # Where no pole sets a unit of time, a clock or a timer does.
    times = [-jump.trigger[-1] for jump in part.jumps if not jump.trigger[:n].any()]
    time_unit = max(np.abs([0, *times])) or 1
    fields = tuple(held(regime.field[:n]) * time_unit for regime in regimes)
    return Part(fields, fields, fields, guards, has_memory=False)


def _part_starts(part: Part, count: int, rng: np.random.Generator) -> Array:
    """Return `count` random states of one subsystem, at varied distances from its surfaces."""
    catalogue = Catalogue(Layout([part]))
    cells = [catalogue.cell((mode,)) for mode in range(part.nmodes)]
    units = state_units(cells)
    # In these units least squares is meaningful: the point nearest to all faces, and each
    # mode's equilibrium or slowest point.
    faces = np.vstack(part.guards) * np.append(units, 1)
    faces /= np.linalg.norm(faces[:, :-1], axis=1, keepdims=True)
    center = _least_squares(faces, np.zeros(len(units)))
    fields = [cell.field * np.append(units, 1) / units[:, None] for cell in cells]
    equilibria = np.array([_least_squares(field, center) for field in fields])
    if len(faces) and np.linalg.matrix_rank(faces[:, :-1]) < len(units):
        center = _least_squares(faces, equilibria.mean(axis=0))
    to_equilibria = np.linalg.norm(equilibria - center, axis=1)
    to_faces = np.abs(faces @ np.append(center, 1))
    lengths = np.append(to_equilibria, to_faces)
    is_pushed = any(field[:, -1].any() for field in fields)  # Then one unit is a natural size.
    lengths = lengths[lengths > 1e-9 * max(lengths.max(), np.abs(center).max(), is_pushed)]
    radii = rng.choice(lengths if len(lengths) else [1.0], count) * np.resize(RADII, count)
    points = units * (center + radii[:, None] * rng.standard_normal((count, len(units))))
    return np.array([_inside(part, point, units) for point in points])


def _least_squares(rows: Array, near: Array) -> Array:
    """Return the point closest to `near` among those that minimise ``|rows @ [x, 1]|``."""
    return near - np.linalg.lstsq(rows[:, :-1], rows @ np.append(near, 1), rcond=1e-12)[0]


def _inside(part: Part, point: Array, units: Array) -> Array:
    """Return `point`, moved if necessary into one of the subsystem's regions.

    A point outside all regions is reflected across a face of the first region. This is repeated
    until the point is inside a region, but at most 20 times.
    """
    for _ in range(20):
        values = [guards @ np.append(point, 1) for guards in part.guards]
        if any((each <= 0).all() for each in values):
            break
        normal = part.guards[0][values[0].argmax(), :-1] * units
        point = point - 1.3 * values[0].max() * units * normal / (normal @ normal)
    return point
