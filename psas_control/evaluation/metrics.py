"""What a loop achieves, measured on its cycle."""

from dataclasses import dataclass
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

NODES, WEIGHTS = np.polynomial.legendre.leggauss(3)  # The Gauss rule on each panel of an arc.
SHIFTS = np.arange(-33, 34) / 64  # The shifts at which a waveform is tried, in cycles.


class Miss(NamedTuple):
    """A comparison of one achieved figure, such as the period, with its specified value.

    A `Miss` can also report that an input exceeds its limit. In that case `error` is set to 0.
    """

    name: str
    achieved: Any
    asked: Any
    error: float

    @property
    def percent(self) -> float:
        return 100 * self.error

    @property
    def verb(self) -> str:
        """Return a phrase such as "misses the period by 3 %", to follow the words "the loop"."""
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
    """The figures measured on a steady oscillation.

    Attributes
    ----------
    ranges
        The least and greatest value of each signal, with shape (signal, 2). The first row is for
        the first output. The other rows are for the inputs.
    distortion
        The RMS of all the output's higher harmonics, divided by the RMS of its fundamental.
    mean
        The first output's mean over time.
    others
        One row for each output after the first. The three columns are the output's least value, its
        greatest value and its lag.
    waveform_error
        The RMS error from the specified waveform, divided by that waveform's peak-to-peak. With
        several outputs it is the largest such ratio.
    """

    period: float
    duty: float
    ranges: Array
    distortion: float
    mean: float
    others: Array
    waveform_error: float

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
        """Return the least and greatest value of each specified output.

        The result has shape (output, 2).
        """
        return np.vstack([self.ranges[0], self.others[:, :2]])

    @property
    def lags(self) -> Array:
        """Return how far each output is behind the first, in cycles."""
        return np.append(0, self.others[:, 2])

    def misses(self, specification: Specification, slack: float = 0.0) -> list[Miss]:
        """Return the figures that fail a specification, with `slack` added to each tolerance.

        All checks of a loop against its specification use this method.
        """
        found = [
            each
            for each in self.comparisons(specification)
            if not each.error <= allowed_error(specification, each.name) + slack
        ]
        return found + over_the_limit(specification, self.ranges[1:], slack)

    def worst_miss(self, specification: Specification, slack: float = 0.0) -> Miss | None:
        """Return the failing figure with the largest error, or None if the specification is met."""
        return max(self.misses(specification, slack), key=lambda miss: miss.error, default=None)

    def worst_error(self, specification: Specification) -> float:
        """Return the greatest error of any figure, including errors within the tolerance."""
        return max(each.error for each in self.comparisons(specification))

    def comparisons(self, specification: Specification) -> list[Miss]:
        """Return a list that compares each achieved figure with its specified value.

        Figures that meet the specification are included. Errors are relative, with two exceptions.
        An offset's error is divided by the amplitude, and the error of a duty or a lag is in
        cycles. For a sampled loop, a duty error of up to half a sample counts as zero.
        """
        found = []

        def compare(
            name: str, achieved: float, asked: float | None, unit: float = 1, excused: float = 0
        ) -> None:
            if asked is not None and name not in specification.derived:
                error = float(abs(achieved - asked) / unit)
                found.append(Miss(name, achieved, asked, max(error - excused, 0.0)))

        if specification.regulate != "amplitude":
            compare("period", self.period, specification.period, specification.period)
        if specification.waveform is not None:
            error = self.waveform_error
            return [*found, Miss("waveform", error, specification.waveform_tolerance, error)]
        for asked, (low, high), lag in zip(
            specification.channels, self.output_ranges, self.lags, strict=True
        ):
            compare("amplitude", (high - low) / 2, asked.amplitude, asked.amplitude)
            compare("offset", (high + low) / 2, asked.offset, asked.amplitude)
            compare("lag", asked.lag + float(wrapped(lag - asked.lag)), asked.lag)
        compare("mean", self.mean, specification.mean, specification.amplitude)
        half_sample = (specification.dt or 0.0) / self.period / 2
        compare("duty", self.duty, specification.duty, excused=half_sample)
        return found


def over_the_limit(specification: Specification, ranges: Array, slack: float = 0.0) -> list[Miss]:
    """Return a list with one `Miss` if any input exceeds its limit, and otherwise an empty list.

    `ranges` contains each input's least and greatest value, and has shape (input, 2).
    """
    limits = specification.input_limits
    if limits is None or (input_usages(specification, ranges) <= 1 + slack).all():
        return []
    if specification.min_input is None:
        return [Miss("peak input", np.abs(ranges).max(axis=1), specification.max_input, 0.0)]
    return [Miss("input's range", ranges, with_infinities(limits), 0.0)]


def metrics_of(cycle: LimitCycle, specification: Specification) -> Metrics:
    """Return the metrics of a limit cycle, for the outputs that the specification names."""
    outputs = specification.outputs
    duty = cycle.dwell_times[np.equal(cycle.mode_sequence, 0)].sum() / cycle.period
    # A waveform has corners between the switches, so it needs a finer rule.
    panels = 32 if specification.waveform is None else 512 // len(cycle.dwell_times)
    times, weights = _quadrature(cycle, panels)
    steady = Steady(cycle.outputs(times)[outputs], times / cycle.period, weights)
    return steady.metrics(
        cycle.period, float(duty), cycle.output_range[outputs], cycle.control_range, specification
    )


def ranges_of(signals: Array) -> Array:
    """Return the least and the greatest value of each row of `signals`.

    The result has shape (signal, 2).
    """
    return np.column_stack([signals.min(axis=1), signals.max(axis=1)])


class Steady(NamedTuple):
    """Samples of the outputs of a steady oscillation.

    `signals` has shape (output, sample). `phases` holds each sample's instant, in cycles. `weights`
    are quadrature weights: ``signals @ weights`` is the mean over whole periods.
    """

    signals: Array
    phases: Array
    weights: Array

    def metrics(
        self,
        period: float,
        duty: float,
        output_ranges: Array,
        input_ranges: Array,
        specification: Specification,
    ) -> Metrics:
        """Return the oscillation's `Metrics`.

        The period, the duty and the signals' ranges are taken from the arguments. The mean, the
        distortion, the lags and the waveform error are computed from the stored samples.
        """
        means = self.signals @ self.weights
        # Scaled to a peak of 1, so that no square overflows or underflows.
        swings = self.signals - means[:, None]
        swings /= np.maximum(np.abs(swings).max(axis=1, keepdims=True), TINY)
        turn = np.exp(2j * np.pi * self.phases)
        fundamentals = 2 * (swings / turn) @ self.weights
        harmonics = swings[0] - (fundamentals[0] * turn).real
        with np.errstate(divide="ignore", invalid="ignore"):
            distortion = float(np.sqrt(2 * self.weights @ harmonics**2) / np.abs(fundamentals[0]))
        lags = wrapped_lags(np.angle(fundamentals[0] * fundamentals[1:].conj()) / (2 * np.pi))
        error = 0.0 if specification.waveform is None else self._waveform_error(specification)
        ranges = np.vstack([output_ranges[0], input_ranges])
        others = np.column_stack([output_ranges[1:], lags])
        return Metrics(period, duty, ranges, distortion, float(means[0]), others, error)

    def _waveform_error(self, specification: Specification) -> float:
        """Return the RMS error from the specified waveform, divided by the waveform's peak-to-peak.

        With several outputs, the largest such ratio is returned. An oscillator's phase is
        arbitrary, so the waveform is first shifted in time to where it fits best.
        """
        waveform = np.array(specification.waveform)
        knots = np.linspace(0, 1, waveform.shape[1], endpoint=False)
        spans = np.array([[2 * channel.amplitude] for channel in specification.channels])

        def mean_squares(shifts: Array) -> Array:
            """Return the mean square error at each time shift of the waveform.

            The result has shape (shift, output).
            """
            phases = self.phases + shifts[:, None]
            shifted = np.stack([np.interp(phases, knots, y, period=1) for y in waveform], axis=1)
            return ((shifted - self.signals) / spans) ** 2 @ self.weights

        _, best_shift = highest(lambda shifts: -mean_squares(shifts).sum(axis=1)[None], SHIFTS)
        return float(np.sqrt(mean_squares(best_shift).max()))


def _quadrature(cycle: LimitCycle, panels: int) -> tuple[Array, Array]:
    """Return the instants and weights of a quadrature rule for the mean over one period.

    Each arc is divided separately into at least `panels` pieces, so that no piece spans a switch.
    """
    starts = np.concatenate(
        [
            start + orbit_of(cycle).resolving_ages(arc, least=panels + 1)[:-1]
            for arc, start in enumerate(cycle.switch_times)
        ]
    )
    halves = np.diff(starts, append=cycle.period)[:, None] / 2
    times = starts[:, None] + halves * (1 + NODES)
    return times.ravel(), (halves * WEIGHTS).ravel() / cycle.period


def sine_input(plant: Plant, specification: Specification) -> float:
    """Return the least input amplitude that gives the first output the specified sine wave.

    Every input is assumed to be a sine of that amplitude. The inputs' phases are chosen to make the
    output as large as possible.
    """
    omega = specification.omega * np.eye(plant.nstates)
    units = balancing(np.abs(plant.A) + omega)
    shifted = 1j * omega - rescaled(plant.A, units)
    try:
        states = np.linalg.solve(shifted, plant.B / units[:, None])
    except np.linalg.LinAlgError:  # An undamped resonance at this very frequency.
        return 0.0
    gains = plant.C[specification.output] * units @ states + plant.D[specification.output]
    with np.errstate(divide="ignore"):  # At a zero of the plant, no sine will do.
        return float(specification.amplitude / np.abs(gains).sum())
