"""Offsets and a switching surface that turn a reduction into the specified oscillation."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from psas_control.base.arrays import EPS, Array, ComplexArray
from psas_control.base.errors import IllConditionedError, InfeasibleError
from psas_control.controllers.controller import SwitchingController
from psas_control.controllers.discrete import with_infinities
from psas_control.cycles.solver import Corrections, Failure, solve
from psas_control.engine.tolerances import TINY
from psas_control.evaluation.methods.periodic import periodic_response
from psas_control.evaluation.specification import Specification, input_usages, phasors
from psas_control.model.plant import Plant, fed_back
from psas_control.synthesis.gains.motion import shift_into_limits
from psas_control.synthesis.gains.problem import Problem
from psas_control.synthesis.gains.reduction import Reduction, with_outputs_scaled

AT_THE_ORIGIN = 1e-5  # In units of ω. Rounding splits a double integrator's poles by about √ε.


@dataclass(frozen=True, eq=False)
class Candidate:
    """A candidate controller and its predicted cycle, in the scaled units of its problem.

    Attributes
    ----------
    pairs, K, d
        For each mode, the two poles that shape the oscillation, and the law ``u = K x + d``.
    normal, switch_states
        The normal of the switching surface, and the states at which the cycle enters each mode.
    ranges
        The minimum and maximum of each signal on the cycle. The specified outputs come first, and
        the inputs come last.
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
    def problem(self) -> Problem:
        return self.reduction.problem

    @property
    def input_ranges(self) -> Array:
        """Return each input's minimum and maximum in the user's units, one row per input."""
        units = self.problem.plant.input_units
        return self.ranges[-len(units) :] * units[:, None]

    @property
    def usages(self) -> Array:
        """Return, for each input, the fraction of its limit that it reaches on the cycle.

        If no limits are specified, return each input's peak magnitude instead.
        """
        return input_usages(self.problem.specification, self.input_ranges)

    @property
    def usage(self) -> float:
        """Return the largest fraction of its limit that any input reaches on the cycle.

        If no limits are specified, return the largest peak magnitude of any input instead.
        """
        return float(self.usages.max())

    def controller(self, plant: Plant) -> SwitchingController:
        """Return the switching controller in the user's units, labelled like `plant`."""
        units = self.problem.plant
        K = self.K * units.input_units[:, None] / units.state_units
        d = self.d * units.input_units
        normal = self.normal / units.state_units
        if not (normal.any() and all(np.isfinite(each).all() for each in (K, d, normal))):
            raise IllConditionedError.showing("the gains overflow")
        size = scipy.linalg.norm(normal)
        levels = self.normal * self.switch_states / 2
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
        """Return the predicted cycle's modes, switch states and dwell times in the user's units."""
        problem = self.problem
        starts = self.switch_states * problem.plant.state_units
        return (0, 1), starts, problem.dwells / problem.plant.omega


def candidate_of(reduction: Reduction, pairs: ComplexArray) -> Candidate:
    """Return a candidate controller whose cycle has the specified amplitude and offset.

    `pairs` holds, for each mode, the two closed-loop poles that shape the oscillation. `reduction`
    holds the feedback that has placed all the other poles.
    """
    specification = reduction.problem.specification
    if not specification.others:
        return _fitted(_of_any_size(reduction, pairs))

    # Harmonics change the outputs' peaks, which their fundamentals have to make up for. The
    # unknowns are the logarithms of the factors on the fundamentals of the further outputs.
    def scaled(logs: Array) -> Candidate:
        return _of_any_size(with_outputs_scaled(reduction, np.exp(np.append(0, logs))), pairs)

    def shortfalls(logs: Array) -> Array:
        sizes = np.ptp(scaled(logs).ranges[: len(logs) + 1], axis=1) / np.abs(
            phasors(specification)
        )
        return np.log(sizes[0] / sizes[1:])

    logs = solve(
        Corrections(shortfalls, specification.tolerance / 20, 25),
        np.zeros(len(specification.others)),
    )
    if isinstance(logs, Failure):
        raise InfeasibleError(
            "the harmonics of the switching outweigh one of the outputs; ask for amplitudes that "
            "take more alike inputs, or give regulate=True"
        )
    return _fitted(scaled(logs))


def _of_any_size(reduction: Reduction, pairs: ComplexArray) -> Candidate:
    """Return a controller whose cycle has the right timing, but not yet the right amplitude.

    `pairs` holds each mode's two poles that shape the oscillation.
    """
    problem = reduction.problem
    dwells = problem.dwells
    K = reduction.gains_for(pairs)
    d = np.outer(_square_wave(dwells), reduction.push)
    fields = problem.fields(K, d)
    C, D = np.hsplit(problem.outputs, [len(problem.A)])
    readouts = np.hstack([fed_back(C, D, K, d), np.dstack([K, d])])
    switches, ranges = periodic_response(fields, readouts, dwells, problem.step)
    states = switches[:, :-1]
    normal = normal_through(reduction.L, states)
    speeds = normal @ fields[:, :-1] @ switches.T  # (mode, switch)
    # The planar multiplier is the contraction of area in a period, by the flows and the switches.
    jumps = speeds[0, 0] * speeds[1, 1] / (speeds[1, 0] * speeds[0, 1])
    planar = abs(jumps) * np.exp(pairs.sum(axis=1).real @ dwells)
    multiplier = np.exp(reduction.rest_poles.real * dwells.sum()).max(initial=planar)
    normal *= np.sign(speeds[0, 1])
    return Candidate(reduction, pairs, K, d, normal, states, ranges, float(multiplier))


def _fitted(candidate: Candidate) -> Candidate:
    """Return the candidate with its cycle scaled and shifted to meet the specification.

    Scaling sets the amplitude. Adding an equilibrium of the plant sets the outputs' offsets.
    """
    problem = candidate.problem
    equilibria = candidate.reduction.equilibria
    specification = problem.specification
    n = len(problem.A)
    gain = 2 * specification.amplitude / np.ptp(candidate.ranges[0])
    ranges = gain * candidate.ranges
    outputs, inputs = np.split(ranges, [len(problem.outputs)])
    shifts = [channel.offset or 0.0 for channel in specification.channels] - outputs.mean(axis=1)
    equilibrium = equilibria.units @ shifts
    if specification.min_input is not None and specification.input_limits is not None:
        units = problem.plant.input_units[:, None]
        limits = with_infinities(specification.input_limits) / np.maximum(units, TINY)
        equilibrium += shift_into_limits(equilibria.idle, inputs + equilibrium[n:, None], limits)
    moves = np.where(equilibria.is_settable, shifts, problem.outputs @ equilibrium)
    check_offsets(specification, shifts - moves, problem.controllable_poles)
    x, u = np.split(equilibrium, [n])
    return replace(
        candidate,
        d=gain * candidate.d + u - candidate.K @ x,
        switch_states=gain * candidate.switch_states + x,
        ranges=ranges + np.append(moves, u)[:, None],
    )


def check_offsets(
    specification: Specification, misses: Array, controllable_poles: ComplexArray
) -> None:
    """Raise InfeasibleError if an output cannot reach the offset that the user asked for.

    `misses` holds each output's distance from its offset, at the best equilibrium of the plant.
    """
    for channel, miss in zip(specification.channels, np.abs(misses), strict=True):
        if channel.offset is not None and miss > specification.tolerance * channel.amplitude:
            raise fixed_offset(channel.offset, controllable_poles, bool(specification.others))


def fixed_offset(
    offset: float, controllable_poles: ComplexArray, has_others: bool = False
) -> InfeasibleError:
    """Return the error which explains why the input cannot hold an output at `offset`."""
    cause = "the DC gain from the input to this output is zero"
    remedy = "leave offset=None, or choose another output"
    if has_others:
        cause = "at rest this output is zero, or follows from the others"
    elif np.abs(controllable_poles).min() < AT_THE_ORIGIN:
        # An integrator that the output does not see leaves a zero at the origin, once it is moved.
        cause = (
            "the DC gain to this output is zero once every state is held bounded, as for a speed "
            "whose position is a state"
        )
        remedy = (
            f"to let that state drift, take it out of the model (ct.minreal). Otherwise {remedy}"
        )
    return InfeasibleError(f"offset {offset:g} cannot be set, because {cause}", remedy)


def normal_through(L: Array, switch_states: Array) -> Array:
    """Return the normal of a switching surface that passes through two given points.

    The points are `switch_states`. The normal is a linear combination of the two rows of `L`.
    """
    chord = L @ (switch_states[1] - switch_states[0])
    return np.array([chord[1], -chord[0]]) @ L


def _square_wave(dwells: Array) -> Array:
    """Return the two levels of a square wave with zero mean and a peak-to-peak of 1.

    Each level lasts for its time in `dwells`. The briefer level is the positive one.
    """
    levels = np.array([dwells[1], -dwells[0]]) / dwells.sum()
    return levels if dwells[0] <= dwells[1] else -levels
