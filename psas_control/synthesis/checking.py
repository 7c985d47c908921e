"""A design's check of itself, made on the gains as the user receives them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.errors import InfeasibleError, NoLimitCycleError, warn
from psas_control.cycles.cycle import cycle_near
from psas_control.designs.design import Design, design_from
from psas_control.designs.locked_cycles import with_locking_surfaces
from psas_control.designs.specification import Specification
from psas_control.model.closed_loop import closed_loop
from psas_control.model.plant import Plant
from psas_control.proof.certify import certify
from psas_control.synthesis.gains.candidate import Oscillator
from psas_control.synthesis.gains.rounding import IllConditionedError

MOST_DISTORTION, MOST_SENSITIVITY = 1.0, 1e3
MOST_WITH_RIVALS = 3
SLOWEST_MULTIPLIER = 0.999
UNMOVED = 1e-6  # In the z-plane.


def checked_design(oscillator: Oscillator, plant: Plant) -> Design:
    """Return the design of an oscillator, if it meets its specification and is proved."""
    wanted = oscillator.reduction.problem.specification
    if wanted.offset is None and oscillator.reduction.unit_offset is not None:
        wanted = replace(wanted, offset=0.0)
    if wanted.dt is None:
        return _checked_continuous(oscillator, plant, wanted)
    return _checked_sampled(oscillator, plant, wanted)


def first_to_pass(
    oscillators: Iterable[Oscillator], check: Callable[[Oscillator], Design]
) -> tuple[Design, Oscillator]:
    """Return the first design that passes its check with no rival, or else the first to pass."""
    passed, refusals = [], []
    for oscillator in oscillators:
        try:
            passed.append((check(oscillator), oscillator))
        except InfeasibleError as refusal:
            refusals.append(refusal)
        else:
            if passed[-1][0]._rival is None:
                return passed[-1]
            if len(passed) == MOST_WITH_RIVALS:
                break
    if not passed:
        raise refusals[0]
    return passed[0]


def _checked_continuous(oscillator: Oscillator, plant: Plant, wanted: Specification) -> Design:
    controller = oscillator.controller(plant)
    system = closed_loop(plant, controller)
    cycle = cycle_near(system, *oscillator.cycle_guess())
    if cycle is None:
        raise IllConditionedError.showing("the closed loop does not follow the intended cycle")
    design = Design(controller, system, wanted, (plant,), cycle)
    if not design._figures.meets(wanted):
        raise IllConditionedError.showing(f"the closed loop {design._figures.miss(wanted)}")
    certificate = certify(system, cycle=cycle, search=False)
    if not certificate.globally_stable:
        raise IllConditionedError.showing(f"its global stability is {certificate.reason}")
    vars(design)["certificate"] = certificate  # A proof is the same with or without the search.
    return design


def _checked_sampled(oscillator: Oscillator, plant: Plant, wanted: Specification) -> Design:
    def check(variant: Oscillator) -> Design:
        try:
            design = design_from(plant, variant.controller(plant), wanted, variant.cycle_guess())
        except NoLimitCycleError as failure:
            raise InfeasibleError(f"{failure}; sample faster") from None
        if not design._figures.meets(wanted):
            miss = design._figures.miss(wanted)
            raise InfeasibleError(f"sampled at dt = {wanted.dt:g}, the loop {miss}; sample faster")
        return design

    return first_to_pass(with_locking_surfaces(oscillator), check)[0]


def warn_of_doubts(design: Design, oscillator: Oscillator) -> None:
    """Point out a design that meets its specification, but hardly its purpose."""
    if design._rival is not None:
        warn(f"{design._rival}; sample faster, or move the duty towards 0.5")
    wanted = oscillator.reduction.problem.specification
    if wanted.dt and design._sampled.amplitude_between > design.amplitude * (1 + wanted.tolerance):
        warn(
            "the amplitude is met at the samples, but between them it reaches "
            f"{design._sampled.amplitude_between:.4g}; sample faster, or ask for less"
        )
    if len(aliased := _moved_above_nyquist(oscillator)):
        ringing = aliased.max() * wanted.omega
        warn(
            f"the gains act on the plant's resonance at {ringing:.4g} rad per unit of time, which "
            "is above the Nyquist frequency, so a small shift of it may make the sampled loop "
            f"diverge; use a dt well below {np.pi / ringing:.3g}, or try other plants in "
            "sampled_response"
        )
    if design.harmonic_distortion > MOST_DISTORTION:
        warn(
            "the output is mostly harmonics of the wanted frequency (distortion "
            f"{design.harmonic_distortion:.0%}), as with a zero of the plant near it, a resonance "
            "above it or an extreme duty; look at design.plot(), or change the period"
        )
    problem = oscillator.reduction.problem
    point = problem.to_delta(np.array([1j])) * np.eye(len(problem.A))
    states = np.linalg.solve(point - problem.A - problem.B @ oscillator.K, problem.B[None])
    sensitivity = np.abs(np.linalg.eigvals(oscillator.K @ states))
    if sensitivity.max() > MOST_SENSITIVITY:
        warn(
            "the gains all but cancel the plant's own dynamics, so an error of "
            f"{1 / sensitivity.max():.1g} in the loop gain can destroy the cycle; choose a period "
            "nearer the plant's time scales, or add a slow state such as an integrator"
        )


def _moved_above_nyquist(oscillator: Oscillator) -> Array:
    """Return the frequencies of the poles that the gains move, but see only through an alias."""
    problem = oscillator.reduction.problem
    aliased = problem.movable_poles[problem.movable_poles.imag * problem.step > np.pi]
    placed = np.exp(oscillator.reduction.rest_poles * problem.step)
    moves = np.abs(np.exp(aliased * problem.step)[:, None] - placed).min(axis=1, initial=np.inf)
    return aliased.imag[moves > UNMOVED]


def warn_of_slow_poles(oscillator: Oscillator) -> None:
    """Point out given poles that look as if they were meant for another unit of time."""
    if oscillator.multiplier > SLOWEST_MULTIPLIER:
        omega = oscillator.reduction.problem.specification.omega
        warn(
            f"with these poles an error shrinks by only {1 - oscillator.multiplier:.2g} of itself "
            f"in a period; poles are in the plant's unit of time, in which omega is {omega:.3g}, "
            "so give faster ones or leave them out"
        )
