"""Offsets and a switching surface that turn a reduction into the wanted oscillation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from psas_control.base.arrays import EPS, Array, ComplexArray
from psas_control.base.errors import IllConditionedError, InfeasibleError
from psas_control.designs.periodic import periodic_response
from psas_control.designs.specification import Specification
from psas_control.model.closed_loop import fed_back
from psas_control.model.controllers.controller import SwitchingController
from psas_control.model.plant import Plant
from psas_control.synthesis.gains.reduction import Reduction

AT_THE_ORIGIN = 1e-5  # In units of ω. Rounding splits a double integrator's poles by about √ε.


@dataclass(frozen=True, eq=False)
class Candidate:
    """A candidate controller and its predicted cycle, in the scaled units of its problem.

    Attributes
    ----------
    ranges
        The least and greatest value of the output and then of each input, (signal, 2).
    multiplier
        The size of the largest Floquet multiplier, leaving aside uncontrollable states.
    """

    reduction: Reduction
    pairs: ComplexArray
    K: Array
    d: Array
    normal: Array
    switch_states: Array
    ranges: Array
    multiplier: float

    @property
    def peak_input(self) -> Array:
        """The greatest size of each input, in the user's units."""
        return np.abs(self.ranges[1:]).max(axis=1) * self.reduction.problem.plant.input_units

    @property
    def load(self) -> float:
        """The greatest share of its limit that an input takes; without limits, the peak."""
        limits = self.reduction.problem.specification.max_input
        return float((self.peak_input / (limits or 1.0)).max())

    def _fitted(self) -> Candidate:
        """Scale the cycle to the amplitude, and move it along the equilibria to the offset."""
        wanted, unit_offset = self.reduction.problem.specification, self.reduction.unit_offset
        gain = 2 * wanted.amplitude / np.ptp(self.ranges[0])
        shift = (wanted.offset or 0.0) - gain * self.ranges[0].mean()
        if unit_offset is None:
            if wanted.offset is not None and abs(shift) > wanted.tolerance * wanted.amplitude:
                raise fixed_offset(wanted, self.reduction.problem.movable_poles)
            shift, unit_offset = 0.0, (0 * self.normal, 0 * self.d[0])
        state, inputs = (shift * each for each in unit_offset)
        return replace(
            self,
            d=gain * self.d + inputs - self.K @ state,
            switch_states=gain * self.switch_states + state,
            ranges=gain * self.ranges + np.append(shift, inputs)[:, None],
        )

    def controller(self, plant: Plant) -> SwitchingController:
        """Return the controller in the user's units, with the plant's names."""
        units = self.reduction.problem.plant
        K, d = self.K * units.input_units[:, None] / units.state_units, self.d * units.input_units
        normal = self.normal / units.state_units
        if not (normal.any() and all(np.isfinite(each).all() for each in (K, d, normal))):
            raise IllConditionedError.showing("the gains overflow")
        size, levels = scipy.linalg.norm(normal), self.normal * self.switch_states / 2
        # A symmetric design has an offset of zero, and should show it.
        level = levels.sum() if abs(levels.sum()) > 16 * EPS * np.abs(levels).sum() else 0.0
        return SwitchingController(
            K,
            d,
            (normal / size, level / size),
            inputs=plant.state_labels,
            outputs=plant.input_labels,
        )

    def cycle_guess(self) -> tuple[tuple[int, int], Array, Array]:
        problem = self.reduction.problem
        starts = self.switch_states * problem.plant.state_units
        return (0, 1), starts, problem.dwells / problem.plant.omega


def candidate_of(reduction: Reduction, pairs: ComplexArray) -> Candidate:
    """Return the oscillator with these poles in each mode, at the wanted size and offset."""
    problem, plant, dwells = reduction.problem, reduction.problem.plant, reduction.problem.dwells
    planar_gains = np.array([reduction.planar_gain(pair) for pair in pairs])
    K = reduction.K + reduction.push[:, None] * (planar_gains @ reduction.L)[:, None]
    d = np.outer(_square_wave(dwells), reduction.push)
    fields = problem.fields(K, d)
    laws = np.concatenate([K, d[..., None]], axis=2)
    readouts = np.concatenate([fed_back(plant.c, plant.D[None], K, d), laws], axis=1)
    switches, ranges = periodic_response(fields, readouts, dwells, problem.step)
    normal = normal_through(reduction.L, switches[:, :-1])
    speeds = normal @ fields[:, :-1] @ switches.T  # (mode, switch)
    jumps = speeds[0, 0] * speeds[1, 1] / (speeds[1, 0] * speeds[0, 1])
    planar = abs(jumps) * np.exp(pairs.sum(axis=1).real @ dwells)
    multiplier = np.exp(reduction.rest_poles.real * dwells.sum()).max(initial=planar)
    normal *= np.sign(speeds[0, 1])
    return Candidate(
        reduction, pairs, K, d, normal, switches[:, :-1], ranges, float(multiplier)
    )._fitted()


def fixed_offset(wanted: Specification, movable_poles: ComplexArray) -> InfeasibleError:
    """An integrator that the output does not see leaves a zero at the origin, once it is moved."""
    cause = "the DC gain from the input to this output is zero; "
    if np.abs(movable_poles).min() < AT_THE_ORIGIN:
        cause = (
            "the DC gain to this output is zero once every state is held bounded, as for a speed "
            "whose position is a state; to let that state drift, take it out of the model "
            "(ct.minreal). Otherwise "
        )
    return InfeasibleError(
        f"offset {wanted.offset:g} cannot be set, because {cause}"
        "leave offset=None, or choose another output"
    )


def normal_through(L: Array, switch_states: Array) -> Array:
    """Return the normal of the line through two states in ``z = L x``, lifted back to x."""
    chord = L @ (switch_states[1] - switch_states[0])
    return np.array([chord[1], -chord[0]]) @ L


def _square_wave(dwells: Array) -> Array:
    """Return a level for each mode, with zero mean. The shorter mode has the higher one.

    So duties of 0.3 and 0.7 give one controller, with its modes in either order.
    """
    levels = np.array([dwells[1], -dwells[0]]) / dwells.sum()
    return levels if dwells[0] <= dwells[1] else -levels
