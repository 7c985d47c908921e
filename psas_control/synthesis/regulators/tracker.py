"""The rhythm in the controller: feedforward, an internal model, and LQR gains on both."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import control as ct
import numpy as np
import scipy.linalg

from psas_control import policy
from psas_control.base.arrays import Array, ComplexArray, IntArray
from psas_control.base.checks import frozen
from psas_control.base.errors import InfeasibleError
from psas_control.base.exponential import Hold
from psas_control.base.linalg import poles_of
from psas_control.controllers.controller import surface_of
from psas_control.controllers.discrete import with_infinities
from psas_control.controllers.parts.generator import Generator, References, TrackingGains
from psas_control.controllers.regulation import Regulation
from psas_control.controllers.shape import Core
from psas_control.evaluation.specification import Specification, phasors
from psas_control.model.plant import as_plant, fed_back
from psas_control.synthesis.gains.candidate import check_offsets
from psas_control.synthesis.gains.motion import (
    LinearModel,
    Motions,
    shift_into_limits,
    shifted,
)
from psas_control.synthesis.gains.pole_search import PoleSearch
from psas_control.synthesis.gains.poles import as_poles
from psas_control.synthesis.gains.problem import as_problem, checked_plant
from psas_control.synthesis.gains.scaling import (
    WEAK_COUPLING,
    WEAKEST_COUPLING,
    ScaledPlant,
    input_weights,
)
from psas_control.synthesis.regulators.proposal import (
    SKETCH_RATIOS,
    Proposal,
    node_ratios,
    regulation_for,
    stacked,
)
from psas_control.synthesis.task import Task

NODE_RATIOS = node_ratios(policy.TRACKER_SPAN, policy.TRACKER_NODES)


def trackers(task: Task) -> Iterator[Proposal]:
    """Yield proposed regulators that make the plant track a signal generator.

    Regulators with more harmonics in their internal model come first.
    """
    for plain in plain_trackers(task):
        if task.specification.others and task.sectors is None:
            plain.plant.controllable.check_no_zero()
        for harmonics in plain.choices_of_harmonics():
            for weights in policy.TRACKER_WEIGHTS:
                tracker = replace(plain, harmonics=harmonics, weights=weights)
                complete = partial(tracker.regulation, NODE_RATIOS)
                with suppress(ValueError):  # The Riccati equation cannot be solved in floats.
                    yield Proposal(tracker.regulation(), complete, tracker.step)


def plain_trackers(task: Task) -> Iterator[Tracker]:
    """Yield a starting design of the tracking regulator for each sample time worth trying.

    The internal model, which removes steady tracking errors, is added later.
    """
    specification = task.specification
    units = input_weights(task.model, specification)
    try:
        plant = checked_plant(task.model, specification, units, WEAK_COUPLING, least=1)
    except InfeasibleError:
        plant = checked_plant(task.model, specification, units, WEAKEST_COUPLING, least=1)
    equilibria = plant.controllable.equilibria(specification)
    if specification.dt:
        steps = [max(specification.dt, specification.period / policy.FINEST_SAMPLES)]
    else:
        tries = 2 if task.plant is task.model else 1
        steps = [specification.period / count for count in policy.TRACKER_SAMPLES[:tries]]
    for step in steps:
        tracker = Tracker(task, plant, equilibria, step)
        misses = tracker.offsets - plant.controllable.outputs @ tracker.equilibrium
        check_offsets(
            specification, misses * ~equilibria.is_settable, poles_of(plant.controllable.A)
        )
        yield tracker


@dataclass(frozen=True, eq=False)
class Tracker:
    """The design of a regulator that makes the plant track a signal generator.

    It uses feedforward, an internal model of the reference's harmonics, and LQR feedback. The gains
    are computed for the controllable part of the scaled plant.

    Attributes
    ----------
    step
        The time between samples, in the user's units.
    harmonics
        The harmonics in the internal model.
    weights
        The LQR's weights on the outputs and on the states.
    """

    task: Task
    plant: ScaledPlant
    equilibria: Motions
    step: float
    harmonics: Sequence[int] = ()
    weights: tuple[float, float] = policy.TRACKER_WEIGHTS[0]

    @property
    def specification(self) -> Specification:
        return self.task.specification

    @property
    def angle(self) -> float:
        """Return the phase by which the oscillation advances in one sample, in radians."""
        return self.step * self.plant.omega

    @cached_property
    def offsets(self) -> Array:
        """Return each output's offset from the operating point."""
        levels = self.task.model.rest.y
        channels = self.specification.channels
        return np.array([0 if c.offset is None else c.offset - levels[c.output] for c in channels])

    @property
    def equilibrium(self) -> Array:
        """Return the scaled equilibrium ``[x, u]`` at which the outputs equal their offsets."""
        return self.equilibria.units @ self.offsets

    @cached_property
    def sampled(self) -> LinearModel:
        """Return the controllable part in discrete time, ``x[k+1] = A x[k] + B u[k]``."""
        model = self.plant.controllable
        return LinearModel(*Hold(model.A, model.B).matrices(self.angle), model.outputs)

    def choices_of_harmonics(self) -> Iterable[Sequence[int]]:
        """Return the sets of harmonics to try in the internal model, the largest set first.

        Harmonics that are too high for the sample rate are left out.
        """
        specification = self.specification
        fewest_samples = 2 * np.pi / self.angle * NODE_RATIOS[0]
        highest = max(policy.MOST_HARMONIC_TURN * fewest_samples, 1)
        choices = (
            policy.HARMONICS if specification.waveform is None else _harmonics_in(specification)
        )
        return dict.fromkeys(tuple(k for k in each if k <= highest) for each in choices)

    @cached_property
    def resonators(self) -> tuple[Array, IntArray]:
        """List the internal model's resonators, as an array of harmonics and an array of outputs.

        Resonator i removes the tracking error at ``harmonics[i]`` from the output ``outputs[i]``.
        """
        harmonics = np.array(self.harmonics, float)
        outputs, columns = np.nonzero(self.equilibria.is_settable[:, None] | (harmonics > 0))
        return harmonics[columns], outputs.copy()

    def sines(self, frequency: float) -> ComplexArray:
        """Return the phasors ``[x, u]`` with which the sampled plant makes the specified sines.

        They are scaled so that the first output's phasor is 1. `frequency` is a multiple of the
        specified frequency.
        """
        # The delta form keeps its digits when the samples are very close together.
        A = shifted(self.sampled.A, 1.0) / self.angle
        delta = replace(self.sampled, A=A, B=self.sampled.B / self.angle)
        motions = delta.motions(np.expm1(1j * frequency * self.angle) / self.angle)
        return motions.units @ phasors(self.specification) / self.specification.amplitude

    def feedback(self, ratio: float = 1.0) -> Array:
        """Return the LQR gains, in scaled units, for the specified period multiplied by `ratio`.

        The first columns act on the plant's states. The rest act on the internal model, which has
        two states for each resonator.
        """
        model = self.plant.controllable
        harmonics, read = self.resonators
        on_outputs, on_states = self.weights
        n, m = model.B.shape
        count = 2 * len(read)
        angle = self.angle / ratio
        gains = model.gains_near(1, ratio)
        outputs = model.outputs / gains[:, None]

        # Each resonator turns at its harmonic, and its output drives the first of its two states.
        turns = scipy.linalg.expm(np.kron(np.diag(harmonics * angle), [[0, -1], [1, 0]]))
        drives = angle * turns[:, ::2] @ outputs[read]
        A = np.block([[self.sampled.A, np.zeros((n, count))], [drives[:, :n], turns]])
        B = np.vstack([self.sampled.B, drives[:, n:]])

        # These weights give each harmonic its rate, however weakly the plant answers there.
        efforts = [
            (gains / model.gains_near(k, ratio))[j] ** 2
            for k, j in zip(harmonics, read, strict=True)
        ]
        rates = np.where(harmonics <= 1, policy.MAIN_RATE, policy.OTHER_RATE)
        on_model = (1 + (harmonics > 0)) * rates**2 * (on_outputs + np.array(efforts))
        rows = np.insert(outputs, [n] * count, 0, axis=1)
        sizes = np.concatenate([np.full(n, on_states), on_model.repeat(2), np.ones(m)])
        cost = on_outputs * rows.T @ rows + np.diag(sizes)

        # A resonator at harmonic 0 is an integrator, whose second state is uncontrollable.
        used = np.delete(np.arange(n + count), n + 1 + 2 * np.flatnonzero(harmonics == 0))
        A = A[used][:, used]
        B = B[used]
        R = cost[-m:, -m:]
        S = cost[used, -m:]
        P = scipy.linalg.solve_discrete_are(A, B, cost[used][:, used], R, s=S)
        K = np.zeros((m, n + count))
        K[:, used] = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T)
        K[:, n:] /= gains[read].repeat(2)
        return K

    @cached_property
    def references(self) -> References:
        """Return the coefficients of the reference signal that each output is to follow.

        Only the first output's offset is a setpoint that can change; the other offsets are fixed.
        """
        specification = self.specification
        is_first = np.eye(len(self.offsets))[0]
        sines = np.zeros(len(is_first), complex)
        if specification.waveform is None:
            sines = phasors(specification) / specification.amplitude
        return References(sines.real, sines.imag, is_first, self.offsets * (1 - is_first))

    def gains(self, ratio: float = 1.0) -> TrackingGains:
        """Return the feedback and feedforward gains for one period, in the user's units.

        That period is the specified one multiplied by `ratio`.
        """
        plant = self.plant
        units = np.diag(plant.input_units)
        rest = self.task.model.rest
        on_states, on_resonators = np.hsplit(units @ self.feedback(ratio), [plant.order])
        K = on_states @ plant.basis.T / plant.state_units
        # To follow a motion [x, u] of the scaled plant, the feedforward is u - K x.
        feedforward = np.hstack([-on_states, units])
        started = self.equilibria.units @ self.references.started
        sines = np.zeros(len(units), complex)
        if self.specification.waveform is None:
            sines = feedforward @ self.sines(1 / ratio)
            started += self._idle_shift
        return TrackingGains(
            K=K,
            resonators=on_resonators,
            sine=sines.real,
            cosine=sines.imag,
            offset=feedforward @ self.equilibria.units[:, 0],
            started=feedforward @ started,
            constant=rest.u - K @ rest.x,
        )

    def regulation(self, ratios: Array = SKETCH_RATIOS) -> Regulation:
        """Return the regulator's constants, with gains for a range of periods.

        The gains are scheduled at the periods ``ratios * period``, where `period` is the specified
        period.
        """
        nodes = {ratio: self.gains(ratio) for ratio in set(ratios)}
        gains = stacked([nodes[ratio] for ratio in ratios])
        harmonics, read = self.resonators
        units = self.plant.input_units[:, None]
        # A clipped input draws the model back along its own gains, which can only take energy out.
        scaled = gains.resonators[len(ratios) // 2] / units
        sizes = (scaled**2).sum(axis=0).reshape(-1, 2).sum(axis=1).repeat(2)
        rate = min(policy.UNWINDING, 0.5 / (self.angle * max(len(read), 1)))
        generator = Generator(
            gains, self.references, harmonics, read, rate * (scaled / sizes) / units
        )
        sectors = self.task.sectors
        core = core_with(policy.SINE_POLE) if sectors is None else sectors.core
        has_offsets = self.equilibria.is_settable.tolist()
        regulation = regulation_for(self.task, policy.TRACKER_SPAN, has_offsets, generator, core)
        return replace(regulation, sectors=sectors)

    @cached_property
    def spare_input(self) -> Array:
        """Return each input's lower and upper limit, minus the steady input that sets the offsets.

        The result is in scaled units, with the shape (input, 2).
        """
        limits = with_infinities(np.array(self.specification.input_limits))
        limits = (limits - self.task.model.rest.u[:, None]) / self.plant.input_units[:, None]
        return limits - self.equilibrium[self.plant.order :, None]

    @cached_property
    def _idle_shift(self) -> Array | float:
        """Return a shift of the equilibrium ``[x, u]`` that brings the inputs within their limits.

        The shift changes no output.
        """
        if self.specification.min_input is None:
            return 0.0
        swings = self.specification.amplitude * np.abs(self.sines(1)[self.plant.order :])
        return shift_into_limits(self.equilibria.idle, np.outer(swings, [-1, 1]), self.spare_input)


def _harmonics_in(specification: Specification) -> Iterator[list[int]]:
    """Yield ever shorter lists of harmonics for an internal model of the specified waveform.

    Each list includes the waveform's strongest harmonics. It also includes the low harmonics that a
    regulator for a plain sine would use.
    """
    spans = np.array([[2 * channel.amplitude] for channel in specification.channels])
    powers = (2 * np.abs(np.fft.rfft(specification.waveform / spans, norm="forward")) ** 2).max(
        axis=0
    )
    weakest_first = 1 + np.argsort(powers[1:])
    for left_out, usual in zip(policy.LEFT_OUT, policy.HARMONICS, strict=True):
        strong = weakest_first[np.cumsum(powers[weakest_first]) > left_out**2]
        yield sorted({*usual, *strong[-policy.MOST_HARMONICS :].tolist()})


@cache
def core_with(pole: complex) -> Core:
    """Return the two-state switching oscillator that serves as a regulator's signal generator.

    It runs in continuous time, and both modes have the poles `pole` and its conjugate. Its two
    states are nearly a sine and a cosine.
    """
    plant = as_plant(ct.ss([[0, 1], [-1, 0]], [[0], [1]], [[1, 0]], 0))
    poles = as_poles([pole, pole.conjugate()])
    problem = as_problem(plant, Specification(2 * np.pi, 1.0), np.ones(1))
    controller = PoleSearch(problem, poles).at().controller(plant)
    field = fed_back(plant.A, plant.B, controller.K[0], controller.d[0])
    return Core(frozen(np.array([field, field * [1, 1, -1]])), surface_of(controller).normal)
