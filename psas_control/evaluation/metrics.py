"""What a loop achieves, measured on its cycle."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.linalg import balancing, rescaled
from psas_control.base.peaks import highest
from psas_control.base.report import show
from psas_control.controllers.discrete import with_infinities
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.engine.tolerances import TINY
from psas_control.evaluation.specification import Specification, allowed_error, input_usages
from psas_control.model.plant import Plant
from psas_control.phase.on_cycle import wrapped, wrapped_lags

NODES, WEIGHTS = np.polynomial.legendre.leggauss(3)
SHIFTS = np.arange(-33, 34) / 64  # Of a waveform, in cycles.


class Miss(NamedTuple):
    """One metric that is not as asked. An input over its limit has no `error`."""

    name: str
    achieved: Any
    asked: Any
    error: float

    @property
    def percent(self) -> float:
        return 100 * self.error

    @property
    def verb(self) -> str:
        """The miss as the rest of a sentence that begins with "the loop"."""
        if self.error:
            return f"misses the {self.name} by {self.percent:.2g} %"
        if self.name == "peak input":
            return f"takes a peak input of {show(self.achieved)}, above max_input"
        return f"takes inputs over {show(self.achieved)}, beyond max_input"

    def __str__(self) -> str:
        if self.error:
            name = "waveform's error" if self.name == "waveform" else self.name
            return f"the {name} is {self.achieved:.8g}, not {self.asked:.8g}"
        relation = "above" if self.name == "peak input" else "beyond"
        return f"the {self.name} is {show(self.achieved)}, {relation} {show(self.asked)}"


@dataclass(frozen=True, eq=False)
class Metrics:
    """What is measured of a steady oscillation.

    Attributes
    ----------
    ranges
        The least and greatest value of the output and then of each input, (signal, 2).
    distortion
        The RMS of all the output's harmonics over the RMS of its fundamental.
    others
        For each further output, its least and greatest value and its lag, (output, 3).
    waveform_error
        The RMS distance from the wanted waveform over its peak-to-peak, in the worst output.
    """

    period: float
    duty: float
    ranges: Array
    distortion: float
    mean: float = 0.0
    others: Array = field(default_factory=lambda: np.zeros((0, 3)))
    waveform_error: float = 0.0

    @property
    def amplitude(self) -> float:
        return float(np.ptp(self.ranges[0]) / 2)

    @property
    def offset(self) -> float:
        return float(self.ranges[0].mean())

    @property
    def peak_input(self) -> Array:
        return np.abs(self.ranges[1:]).max(axis=1)

    @property
    def output_ranges(self) -> Array:
        return np.vstack([self.ranges[0], self.others[:, :2]])

    @property
    def lags(self) -> Array:
        return np.append(0, self.others[:, 2])

    def misses(self, wanted: Specification, slack: float = 0.0) -> list[Miss]:
        """Return what fails a specification, beyond a relative slack. This is the one check."""
        found = [
            each
            for each in self.comparisons(wanted)
            if not each.error <= allowed_error(wanted, each.name) + slack
        ]
        return found + over_the_limit(wanted, self.ranges[1:], slack)

    def worst_miss(self, wanted: Specification, slack: float = 0.0) -> Miss | None:
        """Return the figure that fails a specification by most, if any fails it."""
        return max(self.misses(wanted, slack), key=lambda miss: miss.error, default=None)

    def worst_error(self, wanted: Specification) -> float:
        """Return the greatest error of any figure, whether or not that is within the tolerance."""
        return max(each.error for each in self.comparisons(wanted))

    def comparisons(self, wanted: Specification) -> Iterator[Miss]:
        """Yield each specified figure beside the achieved one.

        Errors are relative, but an offset's is in amplitudes, and a duty's or a lag's in cycles. A
        sampled loop's duty is right if it is the nearest that whole samples allow.
        """

        def compared(name: str, achieved: float, asked: float | None, unit: float) -> list[Miss]:
            if asked is None or name in wanted.derived:
                return []
            return [Miss(name, achieved, asked, float(abs(achieved - asked) / unit))]

        period = None if wanted.regulate == "amplitude" else wanted.period
        yield from compared("period", self.period, period, wanted.period)
        if wanted.waveform is not None:
            yield Miss(
                "waveform", self.waveform_error, wanted.waveform_tolerance, self.waveform_error
            )
            return
        for asked, (low, high), lag in zip(
            wanted.channels, self.output_ranges, self.lags, strict=True
        ):
            yield from compared("amplitude", (high - low) / 2, asked.amplitude, asked.amplitude)
            yield from compared("offset", (high + low) / 2, asked.offset, asked.amplitude)
            yield from compared("lag", asked.lag + float(wrapped(lag - asked.lag)), asked.lag, 1)
        yield from compared("mean", self.mean, wanted.mean, wanted.amplitude)
        half_sample = (wanted.dt or 0.0) / self.period / 2
        for miss in compared("duty", self.duty, wanted.duty, 1):
            yield miss._replace(error=max(miss.error - half_sample, 0.0))


def over_the_limit(wanted: Specification, ranges: Array, slack: float = 0.0) -> list[Miss]:
    """Say if inputs with these ranges, (input, 2), exceed `max_input`."""
    if wanted.input_limits is None or (input_usages(wanted, ranges) <= 1 + slack).all():
        return []
    if wanted.min_input is None:
        return [Miss("peak input", np.abs(ranges).max(axis=1), wanted.max_input, 0.0)]
    return [Miss("input's range", ranges, with_infinities(wanted.input_limits), 0.0)]


def metrics_of(cycle: LimitCycle, wanted: Specification | None) -> Metrics:
    """Measure the wanted outputs of a limit cycle, or else its first."""
    outputs = [0] if wanted is None else wanted.outputs
    duty = cycle.dwell_times[np.equal(cycle.mode_sequence, 0)].sum() / cycle.period
    panels = 32 if wanted is None or wanted.waveform is None else 512 // len(cycle.dwell_times)
    times, weights = _quadrature(cycle, panels)
    steady = Steady(cycle.outputs(times)[outputs], times / cycle.period, weights)
    ranges = cycle.output_range[outputs], cycle.control_range
    return steady.metrics(cycle.period, float(duty), *ranges, wanted)


def ranges_of(signals: Array) -> Array:
    """Return the least and the greatest value of each row, (signal, 2)."""
    return np.column_stack([signals.min(axis=1), signals.max(axis=1)])


class Steady(NamedTuple):
    """Outputs at some phases, in cycles, and the weights that give a mean over whole periods."""

    signals: Array
    phases: Array
    weights: Array

    def metrics(
        self,
        period: float,
        duty: float,
        outputs: Array,
        inputs: Array,
        wanted: Specification | None,
    ) -> Metrics:
        """`outputs` and `inputs` are the signals' ranges."""
        means = self.signals @ self.weights
        swings = self.signals - means[:, None]
        swings /= np.maximum(np.abs(swings).max(axis=1, keepdims=True), TINY)
        turn = np.exp(2j * np.pi * self.phases)
        fundamentals = 2 * (swings / turn) @ self.weights
        harmonics = swings[0] - (fundamentals[0] * turn).real
        with np.errstate(divide="ignore", invalid="ignore"):
            distortion = float(np.sqrt(2 * self.weights @ harmonics**2) / np.abs(fundamentals[0]))
        lags = wrapped_lags(np.angle(fundamentals[0] * fundamentals[1:].conj()) / (2 * np.pi))
        error = 0.0 if wanted is None or wanted.waveform is None else self._distance(wanted)
        ranges = np.vstack([outputs[0], inputs])
        others = np.column_stack([outputs[1:], lags])
        return Metrics(period, duty, ranges, distortion, float(means[0]), others, error)

    def _distance(self, wanted: Specification) -> float:
        """An oscillator has no clock, so the waveform is shifted to where it fits best."""
        waveform = np.array(wanted.waveform)
        knots = np.linspace(0, 1, waveform.shape[1], endpoint=False)
        spans = np.array([[2 * channel.amplitude] for channel in wanted.channels])

        def squares(shifts: Array) -> Array:
            shifted = [
                np.interp(self.phases + shifts[:, None], knots, y, period=1) for y in waveform
            ]
            return ((np.stack(shifted, axis=1) - self.signals) / spans) ** 2 @ self.weights

        best = highest(lambda shifts: -squares(shifts).sum(axis=1)[None], SHIFTS)[1]
        return float(np.sqrt(squares(best).max()))


def _quadrature(cycle: LimitCycle, panels: int) -> tuple[Array, Array]:
    """Return times and weights for the mean over a period, with no panel across a switch."""
    starts = np.concatenate(
        [
            start + orbit_of(cycle).resolving_ages(arc, least=panels + 1)[:-1]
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
