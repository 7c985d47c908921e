"""Warnings of a design that meets its specification, but hardly its purpose."""

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.errors import warn
from psas_control.evaluation.gain_error import LIKELY_ERROR, fragility
from psas_control.evaluation.loop import Loop
from psas_control.synthesis.gains.candidate import Candidate
from psas_control.synthesis.gains.robust_poles import loop_sensitivity

MOST_DISTORTION = 1.0
MOST_SENSITIVITY = 1e3
SLOWEST_MULTIPLIER = 0.999
UNMOVED = 1e-6  # In the z-plane.


def warn_of_doubts(loop: Loop, candidate: Candidate, harm: str | None) -> None:
    warn_of_rival(loop)
    wanted = candidate.reduction.problem.specification
    warn_of_overshoot(loop)
    if len(aliased := _moved_above_nyquist(candidate)):
        ringing = aliased.max() * wanted.omega
        warn(
            f"the gains act on the plant's resonance at {ringing:.4g} rad per unit of time, which "
            "is above the Nyquist frequency, so a small shift of it may make the sampled loop "
            f"diverge; use a dt well below {np.pi / ringing:.3g}, or try other plants in "
            "sampled_response"
        )
    if loop.metrics.distortion > MOST_DISTORTION:
        warn(
            "the output is mostly harmonics of the wanted frequency (distortion "
            f"{loop.metrics.distortion:.0%}), as with a zero of the plant near it, a resonance "
            "above it or an extreme duty; look at design.plot(), or change the period"
        )
    if harm and (sensitivity := loop_sensitivity(candidate, np.ones(1))) > MOST_SENSITIVITY:
        harm += (
            ": the gains all but cancel the plant's own dynamics, so an error of "
            f"{1 / sensitivity:.1g} in the loop gain can destroy the cycle"
        )
    if harm:
        warn(f"{harm}; give regulate=True, or a period nearer the plant's time scales")


def warn_of_rival(loop: Loop) -> None:
    if loop.rival is not None:
        warn(f"{loop.rival}; sample faster, or move the duty towards 0.5")


def warn_of_overshoot(loop: Loop) -> None:
    most = loop.metrics.amplitude * (1 + loop.wanted.tolerance)
    if loop.dt and loop.wanted.waveform is None and loop.sampled.amplitude_between > most:
        warn(
            "the amplitude is met at the samples, but between them it reaches "
            f"{loop.sampled.amplitude_between:.4g}; sample faster, or ask for less"
        )


def warn_if_fragile(loop: Loop, remedy: str = "synthesize with regulate=True") -> None:
    """A regulator that held at a greater error needs no further check."""
    wanted = loop.wanted
    if wanted.regulate and (wanted.uncertainty or 0) >= LIKELY_ERROR:
        return
    if harm := fragility(loop):
        warn(f"{harm}; {'give a greater uncertainty' if wanted.regulate else remedy}")


def _moved_above_nyquist(candidate: Candidate) -> Array:
    """Return the frequencies of the poles that the gains move, but see only through an alias."""
    problem = candidate.reduction.problem
    aliased = problem.movable_poles[problem.movable_poles.imag * problem.step > np.pi]
    placed = np.exp(candidate.reduction.rest_poles * problem.step)
    moves = np.abs(np.exp(aliased * problem.step)[:, None] - placed).min(axis=1, initial=np.inf)
    return aliased.imag[moves > UNMOVED]


def warn_of_slow_poles(candidate: Candidate) -> None:
    """Point out given poles that look as if they were meant for another unit of time."""
    if candidate.multiplier > SLOWEST_MULTIPLIER:
        omega = candidate.reduction.problem.specification.omega
        warn(
            f"with these poles an error shrinks by only {1 - candidate.multiplier:.2g} of itself "
            f"in a period; poles are in the plant's unit of time, in which omega is {omega:.3g}, "
            "so give faster ones or leave them out"
        )
