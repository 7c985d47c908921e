"""How a small displacement from a periodic orbit evolves."""

import weakref
from typing import Any

import numpy as np
import scipy.linalg

from psas_control.base.arrays import EPS, Array, ComplexArray
from psas_control.base.linalg import poles_of
from psas_control.cycles.instants import unfolded
from psas_control.cycles.orbit import Orbit, neutral_band, return_matrix
from psas_control.engine.tolerances import TINY
from psas_control.model.systems.piecewise import layout_of

UNRESOLVED = 1e-12  # A multiplier this small, beside 1 or the largest, has too few right digits.
DOUBTFUL = 1e-6  # One this small may have too few, if it is ill-conditioned.


_KNOWN = weakref.WeakKeyDictionary[Orbit, Any]()  # Each orbit's multipliers, once computed.


def multipliers(orbit: Orbit) -> Array | ComplexArray:
    """Return the Floquet multipliers without the trivial 1, largest first.

    The array has a real dtype if all of them are real.
    """
    if orbit not in _KNOWN:
        _KNOWN[orbit] = chain_multipliers(unfolded(orbit))
    return _KNOWN[orbit].copy()


def chain_multipliers(orbit: Orbit) -> Array | ComplexArray:
    """Return the orbit's Floquet multipliers, taking its events in the order given.

    Simultaneous events must already be separated by arcs of zero duration, as `unfolded` does.
    """
    nstates = orbit.starts.shape[1]
    if nstates == 2 and len(orbit.codes[0]) == 1 and not orbit.jumps and orbit.conserved is None:
        return np.array([_planar_multiplier(orbit)])
    # Projecting on each section in turn gives the product of flows and saltation matrices, with
    # the direction of the flow taken out before it can swamp a small multiplier.
    fixed = orbit.exits[-1:, :-1] if orbit.resets[-1] is None else np.zeros((0, nstates))
    if orbit.conserved is not None:
        fixed = np.vstack([fixed, orbit.conserved])
    fixed = fixed * orbit.scales
    fixed /= np.linalg.norm(fixed, axis=1, keepdims=True)
    section = scipy.linalg.null_space(fixed) if len(fixed) else np.eye(nstates)
    values = _resolved_eigenvalues(section.T @ return_matrix(orbit, orbit.scales) @ section, orbit)
    if orbit.jumps:  # The hidden states add zeros.
        values = values[np.argsort(-np.abs(values))[: _degrees_of_freedom(orbit)]]
    if (np.abs(values.imag) <= 1e-10 * np.abs(values)).all():  # Repeated real ones split.
        values = values.real
    # Symmetry makes moduli equal, and rounding should not decide their order.
    moduli = np.round(np.log(np.abs(values) + TINY), 8)
    return values[np.lexsort((values.imag, -values.real, -moduli))]


def is_isolated(orbit: Orbit) -> bool:
    """Return whether the orbit is isolated, meaning that no multiplier is 1 within rounding.

    An orbit in a continuum of closed orbits has a multiplier of 1.
    """
    gap = np.abs(multipliers(orbit) - 1).min(initial=1)
    offset = (np.abs(orbit.starts) / orbit.scales).max()  # An orbit far from zero has fewer digits.
    if layout_of(orbit.system).is_timed:  # Then the multipliers do not depend on the states.
        offset = 0.0
    return bool(gap > 0.05 or gap > neutral_band(orbit) + 1e-14 * offset * len(orbit.dwells))


def _degrees_of_freedom(orbit: Orbit) -> int:
    """Return how many Floquet multipliers a hybrid orbit has.

    There is one for each independent way to perturb the orbit. An idle timer, for example, adds
    none.
    """
    timers = layout_of(orbit.system).timers
    counts = []
    for cell, row, reset in zip(orbit.cells, orbit.exits, orbit.resets, strict=True):
        is_read = True if reset is None else reset[:, timers].any(axis=0) | (row[timers] != 0)
        counts.append(np.count_nonzero(cell.field[timers, -1] * is_read))
    nconserved = 0 if orbit.conserved is None else len(orbit.conserved)
    return orbit.system.nstates + bool(orbit.clocks) + int(min(counts)) - nconserved - 1


def _resolved_eigenvalues(matrix: Array, orbit: Orbit) -> Any:
    """Return the eigenvalues of `matrix`, replacing those lost in rounding error by 0."""
    values = poles_of(matrix)
    if np.abs(values).min(initial=1) < DOUBTFUL:
        values, left, right = scipy.linalg.eig(matrix, left=True)
        overlaps = np.abs((left.conj() * right).sum(axis=0))
        sizes = np.abs(values)
        is_noise = sizes * overlaps < 1e3 * EPS * np.abs(matrix).max()
        is_noise |= sizes < neutral_band(orbit)  # Stiffness adds rounding of its own.
        values[(sizes < UNRESOLVED * max(sizes.max(), 1)) | (is_noise & (sizes < DOUBTFUL))] = 0
    return values


def _planar_multiplier(orbit: Orbit) -> float:
    """Return the one nontrivial Floquet multiplier of an orbit with two states.

    It is 0 if the orbit slides, because sliding erases a displacement. Otherwise it comes from
    Liouville's formula, which keeps its relative accuracy down to 1e-300.
    """
    if any(cell.regimes[0].slide is not None for cell in orbit.cells):
        return 0.0
    growth = 0.0
    saltation = 1.0
    for arc, (cell, dwell) in enumerate(zip(orbit.cells, orbit.dwells, strict=True)):
        following = (arc + 1) % len(orbit.dwells)
        state = orbit.starts[following]
        normal = orbit.exits[arc, :-1]
        growth += np.trace(cell.field[:, :2]) * dwell
        speed_before = normal @ cell.velocity(state)
        speed_after = normal @ orbit.cells[following].velocity(state)
        saltation *= float(speed_after / speed_before)
    with np.errstate(over="ignore"):
        return float(np.exp(growth) * saltation)
