"""What a design's loop does around another plant, or behind a delay."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.linalg import matrix_power

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.checks import frozen
from psas_control.base.errors import NoLimitCycleError, SimulationError
from psas_control.base.linalg import LARGE, spectral_radius
from psas_control.base.report import Report, Section
from psas_control.cycles.continuation import continued
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.cycles.search.fate import fate_of
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.methods.laps import RUNAWAY, failure_to_hold, laps, settled_lap
from psas_control.evaluation.methods.stability import never_rests, sample_matrices
from psas_control.evaluation.methods.steady_samples import ranges_of, sampled_metrics, steady_times
from psas_control.evaluation.metrics import Metrics, metrics_of
from psas_control.evaluation.specification import Specification, with_channels
from psas_control.loops.closed_loop import closed_loop
from psas_control.model.nonlinear_plant import AnyPlant, NonlinearPlant
from psas_control.model.plant import Plant
from psas_control.model.systems.system import SwitchingSystem
from psas_control.simulation.digital.sampled import sampled_response
from psas_control.simulation.response import SwitchingResponse

MARGIN_PERIODS = 100  # The longest that a run settles while a margin is searched for.
MOST_SWITCHES = 2**14
DIVERGES = "the sampled loop is unstable, and diverges from distant starts"


@dataclass(frozen=True, eq=False, repr=False)
class SampledCycle(Report):
    """The steady oscillation of a digital loop, measured at its samples.

    Attributes
    ----------
    period : float
        The mean, since the loop need not lock to a whole number of samples.
    multipliers : ndarray
        What a period does to a displacement that moves no switch to another sample, largest first.
        NaN under trims and on a nonlinear plant.
    output_range, control_range : ndarray, (signal, 2)
    """

    period: float
    multipliers: Array | ComplexArray
    output_range: Array
    control_range: Array
    _metrics: Metrics

    @property
    def is_stable(self) -> bool:
        return not (np.abs(self.multipliers) >= 1).any()

    def _describe(self) -> tuple[str, list[Section]]:
        rows = [("period", self.period), ("output range", self.output_range)]
        return "SampledCycle", [Section(rows)]


@dataclass(frozen=True, eq=False)
class SampledLoop:
    """A loop's digital controller, around `plant`."""

    nominal: Loop
    plant: AnyPlant | Sequence[Plant]
    delay: float = 0.0
    pade_order: int = 12

    @property
    def dt(self) -> float:
        return self.nominal.step

    @cached_property
    def matrices(self) -> list[Array]:
        options = self.nominal.controller, self.dt, self.delay, self.pade_order
        if isinstance(self.plant, Sequence):
            return [sample_matrices(each, *options)[-mode] for mode, each in enumerate(self.plant)]
        assert isinstance(self.plant, Plant)
        return sample_matrices(self.plant, *options)

    @property
    def nstates(self) -> int:
        return first_of(self.plant).nstates

    def multipliers(self, metrics: Metrics) -> ComplexArray:
        """Return the multipliers over a period with these metrics, largest first."""
        shares = np.array([metrics.duty, 1 - metrics.duty])
        first, second = np.rint(shares * metrics.period / self.dt).astype(int)
        with np.errstate(all="ignore"):
            if len(self.matrices) == 1:
                poles = np.linalg.eigvals(self.matrices[0]).astype(complex)
                values = np.abs(poles) ** (first + second) * np.exp(
                    1j * np.angle(poles) * (first + second)
                )
            else:
                lap = matrix_power(self.matrices[1], second) @ matrix_power(self.matrices[0], first)
                is_finite = np.isfinite(lap).all()
                values = np.linalg.eigvals(lap) if is_finite else np.array([np.inf])
        return values[np.argsort(-np.abs(values))].astype(complex)

    def growth(self, metrics: Metrics) -> float:
        """Return the mean factor by which a displacement grows in a sample."""
        if len(self.matrices) == 1:
            return spectral_radius(self.matrices[0])
        return float(np.abs(self.multipliers(metrics)[0]) ** (self.dt / metrics.period))

    def run(self, times: Array) -> SwitchingResponse:
        """Start on the nominal oscillation. A plant of another order starts at rest."""
        start = self.nominal.sampled.state
        order = self.nominal.plants[0].nstates
        if order != self.nstates:
            start = np.append(np.zeros(self.nstates), start[order:])
        controller = self.nominal.controller
        return sampled_response(self.plant, controller, times, start, dt=self.dt, delay=self.delay)

    def loss(self) -> str | None:
        """Say what the loop does instead of oscillating, if anything. A linear one needs no run."""
        controller = self.nominal.controller
        if isinstance(self.plant, Plant) and not self.nominal.has_trims and len(self.matrices) == 1:
            if self.growth(self.nominal.metrics) >= 1:
                return DIVERGES
            if self.nominal.has_regulator or never_rests(self.plant, controller):
                return None
        cycle, reason = sampled_outcome(self, MARGIN_PERIODS)
        return reason if cycle is None or (reason and self.nominal.has_trims) else None


def sampled_outcome(
    loop: SampledLoop, most_periods: float = np.inf
) -> tuple[SampledCycle | None, str]:
    """Return the oscillation that the loop settles on, or what it does instead."""
    wanted = wanted_on(loop.nominal, loop.plant)
    if loop.nominal.has_trims or isinstance(loop.plant, NonlinearPlant):
        return _simulated_outcome(loop, first_of(loop.plant), wanted)
    nominal = loop.nominal.metrics
    growth = loop.growth(nominal)
    if growth >= 1 and len(loop.matrices) == 1:
        return None, DIVERGES
    # With a gain for each mode the dwell times matter, so only the run can tell.
    times, has_settled = steady_times(nominal.period, loop.dt, growth, most_periods)
    try:
        response = loop.run(times)
        metrics = sampled_metrics(response, wanted)
    except SimulationError:
        return None, DIVERGES
    except NoLimitCycleError as error:
        return None, str(error)
    order = loop.nstates + loop.nominal.controller.nstates
    cycle = _sampled_cycle(response, metrics, loop.multipliers(metrics)[:order])
    if not cycle.is_stable:
        # Switches that move by a sample now and then can still hold such a run on its cycle.
        is_held = metrics.amplitude < RUNAWAY * nominal.amplitude
        return (cycle, "it does not lock, so its switches jitter") if is_held else (None, DIVERGES)
    return cycle, "" if has_settled else "it settles very slowly, so these figures may still move"


def _simulated_outcome(
    loop: SampledLoop, plant: AnyPlant, wanted: Specification
) -> tuple[SampledCycle | None, str]:
    nominal = loop.nominal
    if isinstance(plant, Plant) and loop.growth(nominal.metrics) >= 1:
        return None, DIVERGES
    try:
        run = laps(
            plant, nominal.controller, wanted, loop.dt, nominal.start_on(plant), delay=loop.delay
        )
        lap = settled_lap(run, wanted.output)
        metrics = sampled_metrics(lap, wanted)
    except NoLimitCycleError as error:
        return None, str(error)
    failure = failure_to_hold(iter([lap]), wanted, loop.dt) if wanted.regulate else None
    return _sampled_cycle(lap, metrics, np.array([np.nan])), failure or ""


def _sampled_cycle(response: SwitchingResponse, metrics: Metrics, multipliers: Any) -> SampledCycle:
    outputs, controls = (frozen(ranges_of(x[:, 1:])) for x in (response.y, response.controls))
    return SampledCycle(metrics.period, frozen(multipliers), outputs, controls, metrics)


def metrics_on(cycle: LimitCycle | SampledCycle, wanted: Specification) -> Metrics:
    return cycle._metrics if isinstance(cycle, SampledCycle) else metrics_of(cycle, wanted)


def first_of(plant: AnyPlant | Sequence[Plant]) -> AnyPlant:
    return plant[0] if isinstance(plant, Sequence) else plant


def outcome(loop: Loop, plant: AnyPlant | Sequence[Plant], delay: float = 0.0) -> tuple[Any, str]:
    """Return the cycle that a loop's controller gives a plant, or None and what happens instead."""
    is_exact = loop.dt is None and not isinstance(plant, NonlinearPlant) and loop.cycle is not None
    if is_exact or (isinstance(plant, Sequence) and loop.controller.nstates):
        return _continuous_outcome(closed_loop(plant, loop.controller), loop)
    return sampled_outcome(SampledLoop(loop, plant, delay))


def wanted_on(loop: Loop, plant: AnyPlant | Sequence[Plant]) -> Specification:
    """Find a loop's outputs among another plant's, by their names or else their positions."""
    labels = list(first_of(plant).output_labels)
    channels = []
    for channel in loop.wanted.channels:
        if (name := loop.system.output_labels[channel.output]) in labels:
            channel = channel._replace(output=labels.index(name))
        elif len(labels) != loop.system.noutputs:
            raise ValueError(
                f"the plant has no output {name!r}; give it the outputs of design.plant"
            )
        channels.append(channel)
    return with_channels(loop.wanted, channels)


def _continuous_outcome(system: SwitchingSystem, loop: Loop) -> tuple[LimitCycle | None, str]:
    nominal = loop.cycle
    assert nominal is not None
    # Mid-arc, so that the start lies clearly in one mode.
    longest = nominal.dwell_times.argmax()
    start = nominal.states(nominal.switch_times[longest] + nominal.dwell_times[longest] / 2)[:, 0]
    is_alike = system.nstates == len(start)
    if not is_alike:
        estimate = start[-loop.controller.nstates :]
        start = np.append(np.zeros(system.nstates - len(estimate)), estimate)
    is_large = is_alike and system.nstates > LARGE  # Then a run of many periods takes too long.
    if is_large and (near := continued(nominal, system)) and near.is_stable:
        return near, ""
    fate = fate_of(system, start, orbit_of(nominal).codes[longest], MOST_SWITCHES)
    if fate.cycle is not None and fate.cycle.is_stable:
        return fate.cycle, ""
    reason = f"the run {fate.reason}" if fate.cycle is None else "the cycle is unstable"
    cycle = continued(nominal, system) if is_alike and not is_large else None
    if cycle is not None and cycle.is_stable:
        return cycle, f"stable, but not reached from the nominal cycle: {reason}"
    return None, reason
