"""What a loop achieves, measured on its cycle."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.report import show
from psas_control.cycles.cycle import LimitCycle
from psas_control.cycles.extremes import resolving_ages
from psas_control.designs.specification import Specification

NODES, WEIGHTS = np.polynomial.legendre.leggauss(3)


@dataclass(frozen=True, eq=False)
class Figures:
    """The figures of a steady oscillation.

    Attributes
    ----------
    ranges
        The least and greatest value of the output and then of each input, (signal, 2).
    distortion
        The RMS of all the output's harmonics over the RMS of its fundamental.
    """

    period: float
    duty: float
    ranges: Array
    distortion: float

    @property
    def amplitude(self) -> float:
        return float(np.ptp(self.ranges[0]) / 2)

    @property
    def offset(self) -> float:
        return float(self.ranges[0].mean())

    @property
    def peak_input(self) -> Array:
        return np.abs(self.ranges[1:]).max(axis=1)

    def meets(self, wanted: Specification) -> bool:
        is_within_limit = (self.peak_input <= (wanted.max_input or np.inf)).all()
        errors = self.errors(wanted).values()
        return bool(is_within_limit and all(error <= wanted.tolerance for error in errors))

    def miss(self, wanted: Specification) -> str:
        """Say how the figures fail a specification that they do not meet."""
        name, error = max(self.errors(wanted).items(), key=lambda item: item[1])
        if error <= wanted.tolerance:
            return f"takes a peak input of {show(self.peak_input)}, above max_input"
        return f"misses the {name} by {100 * error:.2g} %"

    def errors(self, wanted: Specification) -> dict[str, float]:
        """Return each figure's miss: relative, but the offset's in amplitudes, the duty's as is.

        A sampled loop's duty is right if it is the nearest that whole samples allow.
        """
        half_sample = (wanted.dt or 0.0) / self.period / 2
        offset = self.offset if wanted.offset is None else wanted.offset
        return {
            "period": abs(self.period / wanted.period - 1),
            "amplitude": abs(self.amplitude / wanted.amplitude - 1),
            "offset": abs(self.offset - offset) / wanted.amplitude,
            "duty": max(abs(self.duty - wanted.duty) - half_sample, 0.0),
        }


def figures_of(cycle: LimitCycle, output: int) -> Figures:
    """Measure one output of a limit cycle."""
    duty = cycle.dwell_times[np.equal(cycle.mode_sequence, 0)].sum() / cycle.period
    ranges = np.vstack([cycle.output_range[output], cycle.control_range])
    times, weights = _quadrature(cycle)
    harmonics = distortion(cycle.outputs(times)[output], cycle.omega * times, weights)
    return Figures(cycle.period, float(duty), ranges, harmonics)


def distortion(signal: Array, phases: Array, weights: Array) -> float:
    """Return the harmonic distortion, from weights that give the mean over whole periods."""
    signal = signal - weights @ signal
    signal = signal / (np.abs(signal).max() or 1.0)
    turn = np.exp(1j * phases)
    fundamental = 2 * (weights @ (signal / turn))
    harmonics = signal - (fundamental * turn).real
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.sqrt(2 * weights @ harmonics**2) / np.abs(fundamental))


def _quadrature(cycle: LimitCycle) -> tuple[Array, Array]:
    """Return times and weights for the mean over a period, with no panel across a switch."""
    starts = np.concatenate(
        [
            start + resolving_ages(cycle._orbit, arc, least=33)[:-1]
            for arc, start in enumerate(cycle.switch_times)
        ]
    )
    halves = np.diff(starts, append=cycle.period)[:, None] / 2
    times = starts[:, None] + halves * (1 + NODES)
    return times.ravel(), (halves * WEIGHTS).ravel() / cycle.period
