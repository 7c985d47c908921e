"""Warnings about a design that meets its specification, but may not serve its purpose."""

import numpy as np

from psas_control import policy
from psas_control.base.arrays import Array
from psas_control.base.errors import warn
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.sensitivity import fragility
from psas_control.synthesis.gains.candidate import Candidate
from psas_control.synthesis.gains.robust_poles import loop_sensitivity

UNMOVED = 1e-6  # A pole that moves less than this in the z-plane has been left alone.


def warn_of_rival(loop: Loop) -> None:
    if loop.rival_warning:
        warn(f"{loop.rival_warning}; sample faster, or move the duty towards 0.5")


def warn_of_overshoot(loop: Loop) -> None:
    """Warn if the output goes well beyond its amplitude between the samples."""
    specification = loop.specification
    if specification.dt is None or specification.waveform is not None:
        return
    if loop.amplitude_between_samples > loop.metrics.amplitude * (1 + specification.tolerance):
        warn(
            "the amplitude is met at the samples, but between them it reaches "
            f"{loop.amplitude_between_samples:.4g}; sample faster, or ask for less"
        )


def warn_if_fragile(loop: Loop, remedy: str = "synthesize with regulate=True") -> None:
    """Warn if a likely error in loop gain would stop or greatly change the oscillation."""
    if loop.specification.regulate:
        if (loop.specification.uncertainty or 0) >= policy.LIKELY_ERROR:
            return  # Its trials had a greater error.
        remedy = "give a greater uncertainty"
    if harm := fragility(loop):
        warn(f"{harm}; {remedy}")


def warn_of_gains(loop: Loop, candidate: Candidate, harm: str) -> None:
    """Warn of each weakness of a design with fixed gains.

    The weaknesses are a second cycle, overshoot between samples, an aliased resonance, strong
    distortion, and sensitivity to gain error. `harm` describes that sensitivity in words, and is
    empty if there is nothing to report.
    """
    warn_of_rival(loop)
    warn_of_overshoot(loop)
    aliased = _moved_above_nyquist(candidate)
    if len(aliased):
        ringing = aliased.max() * loop.specification.omega
        warn(
            f"the gains act on the plant's resonance at {ringing:.4g} rad per unit of time, which "
            "is above the Nyquist frequency, so a small shift of it may make the sampled loop "
            f"diverge; use a dt well below {np.pi / ringing:.3g}, or try other plants in "
            "sampled_response"
        )
    if loop.metrics.distortion > policy.MOST_DISTORTION:
        warn(
            "the output is mostly harmonics of the wanted frequency (distortion "
            f"{loop.metrics.distortion:.0%}), as with a zero of the plant near it, a resonance "
            "above it or an extreme duty; look at design.plot(), or change the period"
        )
    if harm:
        sensitivity = loop_sensitivity(candidate, np.ones(1))
        if sensitivity > policy.MOST_SENSITIVITY:
            harm += (
                ": the gains all but cancel the plant's own dynamics, so an error of "
                f"{1 / sensitivity:.1g} in the loop gain can destroy the cycle"
            )
        warn(f"{harm}; give regulate=True, or a period nearer the plant's time scales")


def _moved_above_nyquist(candidate: Candidate) -> Array:
    """Return the frequencies of the aliased plant poles that the feedback moves.

    A pole is aliased if its frequency is above the Nyquist frequency.
    """
    problem = candidate.reduction.problem
    aliased = problem.controllable_poles[problem.controllable_poles.imag * problem.step > np.pi]
    placed = np.exp(candidate.reduction.rest_poles * problem.step)
    moves = np.abs(np.exp(aliased * problem.step)[:, None] - placed).min(axis=1, initial=np.inf)
    return aliased.imag[moves > UNMOVED]


def warn_of_slow_poles(candidate: Candidate) -> None:
    """Warn if the user's poles are so slow that they seem meant for another unit of time."""
    if candidate.multiplier > policy.SLOWEST_MULTIPLIER:
        omega = candidate.reduction.problem.specification.omega
        warn(
            f"with these poles an error shrinks by only {1 - candidate.multiplier:.2g} of itself "
            f"in a period; poles are in the plant's unit of time, in which omega is {omega:.3g}, "
            "so give faster ones or leave them out"
        )
