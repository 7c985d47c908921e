"""A design's digital loop, with its observer, around another plant or behind a delay."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.linalg import matrix_power

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.checks import frozen
from psas_control.base.errors import NoLimitCycleError, SimulationError
from psas_control.base.linalg import spectral_radius
from psas_control.base.report import Report, Section
from psas_control.designs.loop import Loop
from psas_control.designs.metrics import Metrics
from psas_control.designs.steady_samples import sampled_metrics, steady_times
from psas_control.digital.linearized import sample_matrix
from psas_control.model.closed_loop import closed_loop
from psas_control.model.controllers.controller import law_of, sensors_of
from psas_control.model.plant import Plant
from psas_control.model.systems.partition import partition_of
from psas_control.perturbation.delayed import pade_filter
from psas_control.simulation.clock import clock_of, held_plant
from psas_control.simulation.response import SwitchingResponse
from psas_control.simulation.sampled import sampled_response

MOST_QUEUED = 32  # Samples of delay that get a state each. A longer delay gets a Padé filter.
MARGIN_PERIODS = 100  # The longest that a run settles while a margin is searched for.
RUNAWAY = 30  # Times the nominal amplitude.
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
    output_range, control_range : ndarray, (signal, 2)
    """

    period: float
    multipliers: Array | ComplexArray
    output_range: Array
    control_range: Array

    @property
    def is_stable(self) -> bool:
        return bool((np.abs(self.multipliers) < 1).all())

    def _describe(self) -> tuple[str, list[Section]]:
        rows = [("period", self.period), ("output range", self.output_range)]
        return "SampledCycle", [Section(rows)]


@dataclass(frozen=True, eq=False)
class SampledLoop:
    """The controller of a loop with `dt`, around `plant`."""

    nominal: Loop
    plant: Plant
    delay: float = 0.0
    pade_order: int = 12

    @property
    def dt(self) -> float:
        assert self.nominal.dt is not None
        return self.nominal.dt

    @cached_property
    def matrices(self) -> list[Array]:
        """What a sample does to a displacement: one matrix if the modes share their gains."""
        controller = self.nominal.controller
        A, B, (C, D), delay = (
            self.plant.A,
            self.plant.B,
            sensors_of(controller, self.plant),
            self.delay,
        )
        if delay > MOST_QUEUED * self.dt:
            lag = [np.kron(np.eye(B.shape[1]), each) for each in pade_filter(self.pade_order)]
            A = np.block([[A, B @ lag[2]], [np.zeros((len(lag[0]), len(A))), lag[0] / delay]])
            B, C, D = np.vstack([0 * B, lag[1].T / delay]), np.hstack([C, D @ lag[2]]), 0 * D
            delay = 0.0
        clock = clock_of(np.zeros(1), self.dt, delay)
        held = held_plant(A, B, (C, D, np.zeros(len(C))), clock, np.zeros(len(A)))
        modes = range(1 if np.array_equal(*controller.K) else 2)
        law = law_of(controller, self.dt, None)
        return [sample_matrix(law, held, controller.nstates, mode) for mode in modes]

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

    @property
    def never_rests(self) -> bool:
        """Whether each mode's equilibrium lies in the other's region, so that switching goes on."""
        system = closed_loop(self.plant, self.nominal.controller)
        rests = [mode.equilibrium for mode in system.modes]
        holds = partition_of(system).holds
        return all(x is not None and not holds(x)[mode] for mode, x in enumerate(rests))

    def run(self, times: Array) -> SwitchingResponse:
        """Start on the nominal oscillation. A plant of another order starts at rest."""
        controller, start = self.nominal.controller, self.nominal.sampled.state
        if len(start) != self.plant.nstates + controller.nstates:
            start = np.append(np.zeros(self.plant.nstates), start[-controller.nstates :])
        return sampled_response(self.plant, controller, times, start, dt=self.dt, delay=self.delay)

    def with_gain(self, gain: float) -> SampledLoop:
        plant = replace(self.plant, B=gain * self.plant.B, D=gain * self.plant.D)
        return replace(self, plant=plant)

    def loss(self) -> str | None:
        """Say what the loop does instead of oscillating, if anything.

        With one gain for both modes it is a linear system with a bounded input, and needs no run.
        """
        metrics = self.nominal.metrics
        if len(self.matrices) == 1 and self.growth(metrics) >= 1:
            return DIVERGES
        if len(self.matrices) == 1 and self.never_rests:
            return None
        cycle, reason = sampled_outcome(self, 0, MARGIN_PERIODS)
        return None if cycle else reason


def sampled_outcome(
    loop: SampledLoop, output: int, most_periods: float = np.inf
) -> tuple[SampledCycle | None, str]:
    """Return the oscillation that the loop settles on, or what it does instead."""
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
    ranges = (
        np.column_stack([x.min(axis=1), x.max(axis=1)])
        for x in (response.y[:, 1:], response.controls[:, 1:])
    )
    multipliers = frozen(loop.multipliers(metrics)[: len(response.x)])
    cycle = SampledCycle(metrics.period, multipliers, *map(frozen, ranges))
    if not cycle.is_stable:
        # Switches that move by a sample now and then can still hold such a run on its cycle.
        is_held = metrics.amplitude < RUNAWAY * nominal.amplitude
        return (cycle, "it does not lock, so its switches jitter") if is_held else (None, DIVERGES)
    return cycle, "" if has_settled else "it settles very slowly, so these figures may still move"
