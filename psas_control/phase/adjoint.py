"""The gradient of the asymptotic phase along a periodic orbit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from psas_control.base.arrays import Array
from psas_control.base.errors import warn
from psas_control.cycles.instants import unfolded
from psas_control.cycles.orbit import Leg, Orbit, return_matrix
from psas_control.engine.catalogue import Catalogue
from psas_control.engine.history import single_arc
from psas_control.engine.layout import Layout, Part
from psas_control.engine.switching.regimes import Regime
from psas_control.engine.switching.sliding import Slide
from psas_control.model.systems.piecewise import layout_of
from psas_control.phase.refinement import PRECISE, refined

Path = Callable[[Array], Array]

NEARLY_NEUTRAL = 1e-5  # With a multiplier this near 1, floats give fewer than eight digits.
MOST_REFINED_STATES = 8  # Arithmetic in more digits is slow, so a larger system gets a warning.
REFINEMENTS = 4  # The steps of iterative refinement.


@dataclass(frozen=True, eq=False)
class Adjoint:
    """The adjoint Z of a periodic orbit: the gradient of its phase with respect to the state x.

    Z is the periodic solution of ``Z' = -A.T @ Z`` with ``Z @ x' = 1``, where A is the active
    mode's matrix. Z jumps at switches.

    `starts` and `ends` contain Z at the start and the end of each arc. Both have shape (arc,
    state). Within an arc Z is computed backwards from the end, because the equation is stable in
    that direction.
    """

    orbit: Orbit
    starts: Array
    ends: Array

    def __getstate__(self) -> dict[str, Any]:
        # The cached paths are closures, which cannot be pickled.
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def on_arc(self, arc: int, ages: Array) -> tuple[Array, Array]:
        """Return how a small push to each state, and to each input, shifts the phase on one arc.

        `ages` are the times of the push, in increasing order, measured from the arc's start. Both
        results have shape (time, signal).
        """
        if arc not in self._paths:
            self._paths[arc] = _backward_path(self.orbit, arc, self.ends[arc])
        times_to_end = np.maximum(self.orbit.dwells[arc] - ages[::-1], 0)
        gradients = self._paths[arc](times_to_end)[::-1]
        layout = layout_of(self.orbit.system)
        inputs = []
        for part, regime in zip(layout.parts, self.orbit.cells[arc].regimes, strict=True):
            own_states = layout.states_of(regime.part)
            own = gradients[:, own_states]
            B = [field[:, part.nstates : -1] for field in part.fields]
            if regime.slide is None:
                inputs.append(own @ B[regime.code])
                continue
            # During a slide, an input acts through each mode's B by that mode's Filippov weight.
            points = np.vstack([self.orbit.sample(arc, ages).states.T, np.ones(len(ages))])
            own[:] = _across_slide(own, regime, points, own_states)
            by_mode = [own @ B[mode] for mode in regime.slide.modes]
            inputs.append(np.einsum("mt,mti->ti", regime.slide.weights(points), by_mode))
        return gradients[:, self.orbit.shown], np.hstack(inputs)

    def at(self, times: Array) -> tuple[Array, Array]:
        """Return the phase responses to the states and to the inputs at the given `times`.

        Both arrays have shape (signal, time).
        """
        states = np.empty((len(times), self.orbit.system.nstates))
        inputs = np.empty((len(times), self.orbit.system.ninputs))
        for arc, at, ages in self.orbit.by_arc(times):
            states[at], inputs[at] = self.on_arc(arc, ages)
        return states.T, inputs.T

    def curves(self) -> list[tuple[Array, Array]]:
        """Return a pair (times, phase responses) for each arc of nonzero duration.

        The responses have one row for each state, followed by one row for each input.
        """
        curves = []
        for arc in np.flatnonzero(self.orbit.dwells).tolist():
            ages = self.resolving_ages(arc)
            values = np.hstack(self.on_arc(arc, ages)).T
            curves.append((self.orbit.switch_times[arc] + ages, values))
        return curves

    def resolving_ages(self, arc: int) -> Array:
        """Return sample times that resolve the fast transients at both ends of an arc.

        The times are measured from the arc's start. The state has fast transients just after a
        switch. The adjoint has fast transients just before a switch.
        """
        ages = self.orbit.resolving_ages(arc)
        return np.union1d(ages, ages[-1] - ages)

    @cached_property
    def _paths(self) -> dict[int, Path]:
        return {}


def adjoint_of(orbit: Orbit) -> Adjoint:
    """Return the orbit's adjoint, which is the gradient of its phase with respect to the state.

    The adjoint jumps at each switch. If several switches coincide, their jumps are applied in
    order.
    """
    whole = unfolded(orbit)
    adjoint = _solved(whole)
    if whole is orbit:
        return adjoint
    lasts = whole.dwells != 0
    return Adjoint(orbit, adjoint.starts[lasts], adjoint.ends[lasts])


def _solved(orbit: Orbit) -> Adjoint:
    """Compute the orbit's adjoint, the gradient of its phase.

    The gradient must return to its starting value after one period. That condition is a linear
    system with a unique solution, so there is no eigenvector to pick or normalise.
    """
    scales = orbit.scales
    normals = orbit.exits[:, :-1]
    matrix = np.eye(len(scales)) - return_matrix(orbit, scales)

    def correction(gap: Array) -> Array:
        return np.linalg.solve(matrix.T, gap.astype(float) * scales) / scales

    starts, _ = _sweep(orbit, orbit.legs, normals, 0 * scales)  # From Z = 0 a sweep gives g.
    gradient = correction(starts[0])
    if not _needs_more_digits(orbit, matrix):
        return Adjoint(orbit, *_sweep(orbit, orbit.legs, normals, gradient))

    # Iterative refinement: the sweeps run in more digits, and the corrections in floats.
    orbit, legs = refined(orbit)
    normals = normals.astype(object)
    gradient = gradient + PRECISE.zero
    for _ in range(REFINEMENTS):
        starts, ends = _sweep(orbit, legs, normals, gradient)
        gradient = gradient + correction(starts[0] - gradient)
    return Adjoint(orbit, starts.astype(float), ends.astype(float))


def _needs_more_digits(orbit: Orbit, matrix: Array) -> bool:
    """Return whether to recompute the adjoint in extended precision.

    Floats lose too many digits if a multiplier is very near 1. Only small affine systems can be
    recomputed; others get a warning and the result False.
    """
    gap = np.abs(np.linalg.eigvals(matrix)).min()
    if gap > NEARLY_NEUTRAL:
        return False
    if len(matrix) <= MOST_REFINED_STATES and all(cell.is_affine for cell in orbit.cells):
        return True
    warn(f"a multiplier lies {gap:.2g} from 1, so the phase response has only a few right digits")
    return False


def _sweep(orbit: Orbit, legs: list[Leg], normals: Array, gradient: Array) -> tuple[Array, Array]:
    """Return the phase gradient at the start and at the end of each arc.

    `gradient` is the value at time zero, and is propagated backwards through one period. Both
    results have shape (arc, state).
    """
    starts = np.empty_like(normals)
    ends = np.empty_like(normals)
    for arc in reversed(range(len(legs))):
        normal = normals[arc]
        _, velocity, transition = legs[arc]
        reset = orbit.resets[arc]
        if reset is not None:
            gradient = gradient @ reset[:, :-1]
        # Only the part across the surface jumps, by what restores Z @ x' = 1.
        ends[arc] = gradient + normal * (1 - gradient @ velocity) / (normal @ velocity)
        gradient = ends[arc] @ transition
        starts[arc] = gradient
    return starts, ends


def _backward_path(orbit: Orbit, arc: int, end: Array) -> Path:
    """Return a function that gives the adjoint on one arc, from its final value `end`.

    The function takes increasing times, measured backwards from the end of the arc.
    """
    cell = orbit.cells[arc]
    dwell = orbit.dwells[arc]
    if cell.is_affine:
        # Backwards in time the adjoint obeys Z' = A.T @ Z, which the engine follows exactly.
        field = np.column_stack([cell.field[:, :-1].T, np.zeros(len(end))])
        no_rows = (field[:0],)
        part = Part((field,), no_rows, no_rows, no_rows, has_memory=False)
        history = single_arc(Catalogue(Layout([part])), (0,), end, dwell)
        return lambda times: history.sample(times).states

    def rate(time: float, gradient: Array) -> Array:
        state = orbit.sample(arc, np.array([max(dwell - time, 0)])).states[0]
        return gradient @ cell.jacobian(state)

    floor = 1e-12 * np.abs(end * orbit.scales).max() / orbit.scales
    path = solve_ivp(rate, (0, dwell), end, "LSODA", dense_output=True, rtol=1e-11, atol=floor).sol
    return lambda times: path(times).T


def _across_slide(gradients: Array, regime: Regime, points: Array, own: slice) -> Array:
    """Return the phase gradients, corrected for the fact that the state slides along a surface.

    A push off the surface is undone at once. Only the resulting displacement along the surface
    shifts the phase.
    """
    if not isinstance(regime.slide, Slide) or len(regime.slide.faces) > 1:
        raise ValueError(
            "the cycle has a slide of higher order or on several faces, where a push can set off "
            "chattering and the phase has no gradient; add hysteresis, or use kick_response"
        )
    jumps = ((regime.slide.fields[1] - regime.slide.fields[0]) @ points).T
    normal = regime.slide.faces[0, own]
    return gradients - np.outer((gradients * jumps).sum(axis=1) / (jumps @ normal), normal)
