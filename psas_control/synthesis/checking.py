"""A design's check of itself, made on the gains as the user receives them."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from psas_control.analysis.cycle import cycle_near
from psas_control.model.errors import InfeasibleError, NoLimitCycleError, warn
from psas_control.model.loop import closed_loop
from psas_control.model.plant import Plant
from psas_control.model.report import show
from psas_control.synthesis.design import Design, design_from
from psas_control.synthesis.oscillator import Oscillator
from psas_control.synthesis.specification import Specification

MOST_DISTORTION, MOST_SENSITIVITY = 1.0, 1e3


class IllConditionedError(InfeasibleError):
    """A design exists on paper, but not in floating point."""


def ill_conditioned(symptom: str) -> IllConditionedError:
    return IllConditionedError(
        f"no reliable design was found: {symptom}. The gains are too sensitive to rounding, as "
        "when the input barely reaches a pole that has to move, or the period is far from the "
        "plant's own time scales; reduce the model, add an input, or change the period or poles"
    )


def checked_design(oscillator: Oscillator, plant: Plant) -> Design:
    """Return the design of an oscillator, if it meets its specification and is proved."""
    wanted = oscillator.reduction.problem.specification
    if wanted.offset is None and oscillator.reduction.unit_offset is not None:
        wanted = replace(wanted, offset=0.0)
    if not all(np.isfinite(each).all() for each in (oscillator.K, oscillator.d, oscillator.normal)):
        raise ill_conditioned("the gains overflow")
    if wanted.dt is None:
        return _checked_continuous(oscillator, plant, wanted)
    if (provable := oscillator.provable_without_hold()) is not None:
        with contextlib.suppress(InfeasibleError):
            design = _checked_sampled(provable, plant, wanted)
            if design._sampled.has_one_period:
                return design
    return _checked_sampled(oscillator, plant, wanted)


def _checked_continuous(oscillator: Oscillator, plant: Plant, wanted: Specification) -> Design:
    controller = oscillator.controller(plant)
    system = closed_loop(plant, controller)
    cycle = cycle_near(system, *oscillator.cycle_guess())
    if cycle is None:
        raise ill_conditioned("the closed loop does not follow the intended cycle")
    design = Design(controller, system, wanted, (plant,), cycle)
    name, error = max(design._figures.errors(wanted).items(), key=lambda item: item[1])
    if not error <= wanted.tolerance:
        raise ill_conditioned(f"the closed loop misses the {name} by {error:.2g}")
    if (design.peak_input > (wanted.max_input or np.inf)).any():
        raise ill_conditioned("the closed loop takes more input than was predicted")
    if not design.certificate.globally_stable:
        raise ill_conditioned(f"its global stability is {design.certificate.reason}")
    return design


def _checked_sampled(oscillator: Oscillator, plant: Plant, wanted: Specification) -> Design:
    try:
        design = design_from(plant, oscillator.controller(plant), wanted, oscillator.cycle_guess())
    except NoLimitCycleError as failure:
        raise InfeasibleError(f"{failure}; sample faster") from None
    misses = [item for run in design._sampled.runs for item in run.errors(wanted).items()]
    name, error = max(misses, key=lambda item: item[1])
    if not error <= wanted.tolerance:
        raise InfeasibleError(
            f"sampled at dt = {wanted.dt:g}, the loop settles from some starts into an oscillation "
            f"that misses the {name} by {error:.1%}, where {wanted.tolerance:.0%} is allowed; "
            "sample faster, or use oscillator poles nearer the wanted frequency"
        )
    if (design.peak_input > (wanted.max_input or np.inf)).any():
        raise InfeasibleError(
            f"sampled at dt = {wanted.dt:g}, the loop settles from some starts into an oscillation "
            f"whose peak input is {show(design.peak_input)}; sample faster, or raise max_input"
        )
    return design


def warn_of_doubts(design: Design, oscillator: Oscillator) -> None:
    """Point out a design that meets its specification, but hardly its purpose."""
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
