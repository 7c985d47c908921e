"""Starts spread over the places and scales at which a system has something to show."""

import numpy as np

from psas_control.base.arrays import Array
from psas_control.cycles.orbit import Orbit, state_units
from psas_control.engine.catalogue import Catalogue
from psas_control.engine.layout import Layout, Part
from psas_control.engine.run import run
from psas_control.engine.switching.regimes import build_regime
from psas_control.model.systems.piecewise import PiecewiseSystem, layout_of

EDGE_LAPS = 40
RADII = np.array([1, 0.1, 10, 0.3, 3, 0.01, 100, 1e-4, 1e4])


def varied_starts(system: PiecewiseSystem, count: int) -> Array:
    """Return the same (start, state) array on every call, the likeliest scales first."""
    rng = np.random.default_rng(0)
    parts = layout_of(system).parts
    return np.hstack([_part_starts(_at_the_start(part), count, rng) for part in parts])


def edge_inside(orbit: Orbit) -> Array | None:
    """Return a start between a cycle and its centre, from which a run only just reaches it.

    The edge of a basin is often an unstable cycle, which such a run then follows for a while.
    """
    if len(orbit.codes[0]) > 1 or orbit.clocks or not all(cell.is_affine for cell in orbit.cells):
        return None
    states = orbit.at(np.arange(64) * orbit.period / 64).states[:, orbit.shown]
    centre = states.mean(axis=0)
    outer = states[0]
    most = EDGE_LAPS * len(orbit.dwells)

    def arrives(share: float) -> bool:
        start = centre + share * (outer - centre)
        until = 3 * EDGE_LAPS * orbit.period
        history = run(orbit.catalogue, start, until, max_switches=most, max_pauses=1)
        ends = history.arcs.state[history.landings[-1:]]
        return any(orbit.distance_to(end) < 0.05 for end in ends)

    inside = 0.01
    outside = 1.0
    if arrives(inside) or not arrives(outside):
        return None
    for _ in range(30):
        middle = (inside + outside) / 2
        inside, outside = (inside, middle) if arrives(middle) else (middle, outside)
    return centre + outside * (outer - centre)


def _at_the_start(part: Part) -> Part:
    """Hold the hidden states as they start, and let the triggers stand for regions."""
    if not part.jumps:
        return part
    n = part.nstates - part.nhidden
    layout = Layout([part])
    start = np.append(layout.completed(np.zeros(n)), 1)

    def held(rows: Array) -> Array:
        return np.column_stack([rows[:, :n], rows @ start])

    regimes = [build_regime(layout, 0, mode) for mode in range(part.nmodes // part.copies)]
    guards = tuple(rows[rows[:, :n].any(axis=1)] for rows in (held(r.exits) for r in regimes))
    # Where no pole sets a unit of time, a clock or a timer does.
    times = [-jump.trigger[-1] for jump in part.jumps if not jump.trigger[:n].any()]
    fields = tuple(held(regime.field[:n]) * (max(np.abs([0, *times])) or 1) for regime in regimes)
    return Part(fields, fields, fields, guards, has_memory=False)


def _part_starts(part: Part, count: int, rng: np.random.Generator) -> Array:
    catalogue = Catalogue(Layout([part]))
    cells = [catalogue.cell((mode,)) for mode in range(part.nmodes)]
    units = state_units(cells)
    # In these units least squares is meaningful: the point nearest to all faces, and each
    # mode's equilibrium or slowest point.
    faces = np.vstack(part.guards) * np.append(units, 1)
    faces /= np.linalg.norm(faces[:, :-1], axis=1, keepdims=True)
    center = _least_squares(faces, np.zeros(len(units)))
    fields = [cell.field * np.append(units, 1) / units[:, None] for cell in cells]
    rests = np.array([_least_squares(field, center) for field in fields])
    if len(faces) and np.linalg.matrix_rank(faces[:, :-1]) < len(units):
        center = _least_squares(faces, rests.mean(axis=0))
    reaches = np.append(
        np.linalg.norm(rests - center, axis=1), np.abs(faces @ np.append(center, 1))
    )
    is_pushed = any(field[:, -1].any() for field in fields)  # Then one unit is a natural size.
    reaches = reaches[reaches > 1e-9 * max(reaches.max(), np.abs(center).max(), is_pushed)]
    radii = rng.choice(reaches if len(reaches) else [1.0], count) * np.resize(RADII, count)
    points = units * (center + radii[:, None] * rng.standard_normal((count, len(units))))
    return np.array([_inside(part, point, units) for point in points])


def _least_squares(rows: Array, near: Array) -> Array:
    return near - np.linalg.lstsq(rows[:, :-1], rows @ np.append(near, 1), rcond=1e-12)[0]


def _inside(part: Part, point: Array, units: Array) -> Array:
    """Reflect a point that lies in no region towards the first."""
    for _ in range(20):
        values = [guards @ np.append(point, 1) for guards in part.guards]
        if any((each <= 0).all() for each in values):
            break
        normal = part.guards[0][values[0].argmax(), :-1] * units
        point = point - 1.3 * values[0].max() * units * normal / (normal @ normal)
    return point
