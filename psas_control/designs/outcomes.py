"""What a design's loop does around another plant, or behind a delay."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.linalg import matrix_power

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.checks import frozen
from psas_control.base.errors import NoLimitCycleError, SimulationError
from psas_control.base.linalg import spectral_radius
from psas_control.base.report import Report, Section
from psas_control.cycles.continuation import continued
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.cycles.search.fate import fate_of
from psas_control.designs.laps import RUNAWAY, failure_to_hold, laps, settled_lap
from psas_control.designs.loop import Loop
from psas_control.designs.metrics import Metrics
from psas_control.designs.stability import never_rests, sample_matrices
from psas_control.designs.steady_samples import sampled_metrics, steady_times
from psas_control.model.closed_loop import closed_loop
from psas_control.model.nonlinear_plant import AnyPlant
from psas_control.model.plant import Plant
from psas_control.model.systems.system import SwitchingSystem
from psas_control.simulation.response import SwitchingResponse
from psas_control.simulation.sampled import sampled_response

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
    plant: AnyPlant
    delay: float = 0.0
    pade_order: int = 12

    @property
    def dt(self) -> float:
        return self.nominal.step

    @cached_property
    def matrices(self) -> list[Array]:
        assert isinstance(self.plant, Plant)
        return sample_matrices(
            self.plant, self.nominal.controller, self.dt, self.delay, self.pade_order
        )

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
        start, order = self.nominal.sampled.state, self.nominal.plants[0].nstates
        if order != self.plant.nstates:
            start = np.append(np.zeros(self.plant.nstates), start[order:])
        controller = self.nominal.controller
        return sampled_response(self.plant, controller, times, start, dt=self.dt, delay=self.delay)

    def loss(self) -> str | None:
        """Say what the loop does instead of oscillating, if anything. A linear one needs no run."""
        controller = self.nominal.controller
        if isinstance(self.plant, Plant) and not self.nominal.has_trims and len(self.matrices) == 1:
            if self.growth(self.nominal.metrics) >= 1:
                return DIVERGES
            if self.nominal.wanted.regulate or never_rests(self.plant, controller):
                return None
        cycle, reason = sampled_outcome(self, 0, MARGIN_PERIODS)
        return reason if cycle is None or (reason and self.nominal.has_trims) else None


def sampled_outcome(
    loop: SampledLoop, output: int, most_periods: float = np.inf
) -> tuple[SampledCycle | None, str]:
    """Return the oscillation that the loop settles on, or what it does instead."""
    if loop.nominal.has_trims or not isinstance(loop.plant, Plant):
        return _simulated_outcome(loop)
    nominal = loop.nominal.metrics
    growth = loop.growth(nominal)
    if growth >= 1 and len(loop.matrices) == 1:
        return None, DIVERGES
    # With a gain for each mode the dwell times matter, so only the run can tell.
    times, has_settled = steady_times(nominal.period, loop.dt, growth, most_periods)
    try:
        response = loop.run(times)
        metrics = sampled_metrics(response, output)
    except SimulationError:
        return None, DIVERGES
    except NoLimitCycleError as error:
        return None, str(error)
    order = loop.plant.nstates + loop.nominal.controller.nstates
    cycle = _sampled_cycle(response, metrics.period, loop.multipliers(metrics)[:order])
    if not cycle.is_stable:
        # Switches that move by a sample now and then can still hold such a run on its cycle.
        is_held = metrics.amplitude < RUNAWAY * nominal.amplitude
        return (cycle, "it does not lock, so its switches jitter") if is_held else (None, DIVERGES)
    return cycle, "" if has_settled else "it settles very slowly, so these figures may still move"


def _simulated_outcome(loop: SampledLoop) -> tuple[SampledCycle | None, str]:
    nominal, plant = loop.nominal, loop.plant
    if isinstance(plant, Plant) and loop.growth(nominal.metrics) >= 1:
        return None, DIVERGES
    wanted = replace(nominal.wanted, output=output_on(nominal, plant.output_labels))
    try:
        run = laps(
            plant, nominal.controller, wanted, loop.dt, nominal.start_on(plant), delay=loop.delay
        )
        lap = settled_lap(run, wanted.output)
        period = sampled_metrics(lap, wanted.output).period
    except NoLimitCycleError as error:
        return None, str(error)
    failure = failure_to_hold(iter([lap]), wanted, loop.dt) if wanted.regulate else None
    return _sampled_cycle(lap, period, np.array([np.nan])), failure or ""


def _sampled_cycle(response: SwitchingResponse, period: float, multipliers: Any) -> SampledCycle:
    signals = response.y[:, 1:], response.controls[:, 1:]
    ranges = (np.column_stack([x.min(axis=1), x.max(axis=1)]) for x in signals)
    return SampledCycle(period, frozen(multipliers), *map(frozen, ranges))


def outcome(loop: Loop, plant: AnyPlant | Sequence[Plant]) -> tuple[Any, str]:
    """Return the cycle that a loop's controller gives a plant, or None and what happens instead."""
    if isinstance(plant, Sequence):
        return _continuous_outcome(closed_loop(plant, loop.controller), loop)
    if loop.dt is None and isinstance(plant, Plant) and loop.cycle is not None:
        return _continuous_outcome(closed_loop(plant, loop.controller), loop)
    return sampled_outcome(SampledLoop(loop, plant), output_on(loop, plant.output_labels))


def output_on(loop: Loop, labels: Sequence[str]) -> int:
    """Find a loop's output among another plant's, by its name or else its position."""
    if (name := loop.output_label) in labels:
        return labels.index(name)
    if len(labels) != loop.system.noutputs:
        raise ValueError(f"the plant has no output {name!r}; give it the outputs of design.plant")
    return loop.output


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
    fate = fate_of(system, start, orbit_of(nominal).codes[longest], MOST_SWITCHES)
    if fate.cycle is not None and fate.cycle.is_stable:
        return fate.cycle, ""
    reason = f"the run {fate.reason}" if fate.cycle is None else "the cycle is unstable"
    cycle = continued(nominal, system) if is_alike else None
    if cycle is not None and cycle.is_stable:
        return cycle, f"stable, but not reached from the nominal cycle: {reason}"
    return None, reason
