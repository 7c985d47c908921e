"""What a loop achieves, measured on its cycle."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.linalg import balancing, rescaled
from psas_control.base.report import show
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.designs.specification import Specification
from psas_control.model.plant import Plant

NODES, WEIGHTS = np.polynomial.legendre.leggauss(3)


class Miss(NamedTuple):
    """One metric that is not as asked. An input over its limit has no `error`."""

    name: str
    achieved: Any
    asked: Any
    error: float

    def as_verb(self) -> str:
        if self.error:
            return f"misses the {self.name} by {100 * self.error:.2g} %"
        return f"takes a peak input of {show(self.achieved)}, above max_input"

    def __str__(self) -> str:
        if self.error:
            return f"the {self.name} is {self.achieved:.8g}, not {self.asked:.8g}"
        return f"the {self.name} is {show(self.achieved)}, above {show(self.asked)}"


@dataclass(frozen=True, eq=False)
class Metrics:
    """What is measured of a steady oscillation.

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

    def misses(self, wanted: Specification, slack: float = 0.0) -> list[Miss]:
        """Return what fails a specification, beyond a relative slack. This is the one check."""
        found = [
            Miss(name, getattr(self, name), getattr(wanted, name), error)
            for name, error in self.errors(wanted).items()
            if not error <= wanted.tolerance + slack
        ]
        limits = np.array(wanted.max_input or np.inf)
        if not (self.peak_input <= limits * (1 + slack)).all():
            found.append(Miss("peak input", self.peak_input, limits, 0.0))
        return found

    def worst_miss(self, wanted: Specification) -> str | None:
        """Say how the loop fails a specification most, if it does."""
        worst = max(self.misses(wanted), key=lambda miss: miss.error, default=None)
        return worst and worst.as_verb()

    def errors(self, wanted: Specification) -> dict[str, float]:
        """Return each metric's miss: relative, but the offset's in amplitudes, the duty's as is.

        A sampled loop's duty is right if it is the nearest that whole samples allow.
        """
        half_sample = (wanted.dt or 0.0) / self.period / 2
        offset = self.offset if wanted.offset is None else wanted.offset
        period = self.period if wanted.regulate == "amplitude" else wanted.period
        return {
            "period": abs(self.period / period - 1),
            "amplitude": abs(self.amplitude / wanted.amplitude - 1),
            "offset": abs(self.offset - offset) / wanted.amplitude,
            "duty": max(abs(self.duty - wanted.duty) - half_sample, 0.0),
        }


def metrics_of(cycle: LimitCycle, output: int) -> Metrics:
    """Measure one output of a limit cycle."""
    duty = cycle.dwell_times[np.equal(cycle.mode_sequence, 0)].sum() / cycle.period
    ranges = np.vstack([cycle.output_range[output], cycle.control_range])
    times, weights = _quadrature(cycle)
    harmonics = distortion(cycle.outputs(times)[output], cycle.omega * times, weights)
    return Metrics(cycle.period, float(duty), ranges, harmonics)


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
            start + orbit_of(cycle).resolving_ages(arc, least=33)[:-1]
            for arc, start in enumerate(cycle.switch_times)
        ]
    )
    halves = np.diff(starts, append=cycle.period)[:, None] / 2
    times = starts[:, None] + halves * (1 + NODES)
    return times.ravel(), (halves * WEIGHTS).ravel() / cycle.period


def sine_input(plant: Plant, wanted: Specification) -> float:
    """Return the peak that a pure sine takes, with every input at that peak in its best phase."""
    units = balancing(np.abs(plant.A) + wanted.omega * np.eye(plant.nstates))
    shifted = 1j * wanted.omega * np.eye(plant.nstates) - rescaled(plant.A, units)
    try:
        states = np.linalg.solve(shifted, plant.B / units[:, None])
    except np.linalg.LinAlgError:  # An undamped resonance at this very frequency.
        return 0.0
    gains = plant.C[wanted.output] * units @ states + plant.D[wanted.output]
    with np.errstate(divide="ignore"):  # At a zero of the plant, no sine will do.
        return float(wanted.amplitude / np.abs(gains).sum())
