"""The rhythm in the controller: feedforward, an internal model, and LQR gains on both."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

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
    ControllablePart,
    Equilibria,
    check_no_zero,
    equilibria_of,
    shift_into_limits,
)
from psas_control.synthesis.gains.poles import as_poles
from psas_control.synthesis.gains.problem import split_plant
from psas_control.synthesis.gains.scaling import ScaledPlant
from psas_control.synthesis.gains.strategies import COUPLING_TOLERANCES, Request
from psas_control.synthesis.regulators.proposal import (
    Proposal,
    node_ratios,
    regulation_for,
    stacked,
)
from psas_control.synthesis.task import Task


def trackers(task: Task) -> Iterator[Proposal]:
    """Yield the regulators with a generator, the most capable first."""
    for plant in tracked_plants(task):
        if task.specification.others and task.sectors is None:
            check_no_zero(plant.controllable)
        for harmonics, weights in itertools.product(
            plant.choices_of_harmonics(), policy.TRACKER_WEIGHTS
        ):
            with suppress(ValueError):  # The Riccati equation has no solution in floating point.
                complete = partial(
                    plant.regulation,
                    harmonics,
                    weights,
                    node_ratios(policy.TRACKER_SPAN, policy.TRACKER_NODES),
                )
                yield Proposal(
                    plant.regulation(harmonics, weights, np.ones(2)), complete, plant.step
                )


def tracked_plants(task: Task) -> Iterator[Tracked]:
    """Yield the plant at each sample time that gains may be made for."""
    wanted = task.specification
    units = Request(task.model, wanted, None, 0.0).input_weights
    try:
        scaled, basis, _ = split_plant(task.model, wanted, units, COUPLING_TOLERANCES[0], 1)
    except InfeasibleError:
        scaled, basis, _ = split_plant(task.model, wanted, units, COUPLING_TOLERANCES[1], 1)
    steps = [
        wanted.period / count
        for count in policy.TRACKER_SAMPLES[: 1 if task.plant is not task.model else 2]
    ]
    for step in [max(wanted.dt, wanted.period / policy.FINEST_SAMPLES)] if wanted.dt else steps:
        plant = Tracked(task, scaled, basis, step)
        misses = plant.offsets - plant.controllable.outputs @ plant.equilibria.units @ plant.offsets
        check_offsets(
            wanted, misses * ~plant.equilibria.is_settable, poles_of(plant.controllable.A)
        )
        yield plant


class Resonators(NamedTuple):
    """An internal model: the harmonic of each resonator, and the output that it listens to."""

    harmonics: Array
    outputs: IntArray


@dataclass(frozen=True, eq=False)
class Tracked:
    """The part of a scaled plant that the input moves, with `step` between its samples."""

    task: Task
    scaled: ScaledPlant
    basis: Array
    step: float

    @property
    def angle(self) -> float:
        """Return the angle of one sample, in radians of the period."""
        return self.step * self.task.specification.omega

    @cached_property
    def controllable(self) -> ControllablePart:
        return self.scaled.controllable(self.basis)

    @cached_property
    def equilibria(self) -> Equilibria:
        return equilibria_of(self.controllable, self.task.specification)

    @cached_property
    def offsets(self) -> Array:
        """Return each output's offset from the operating point."""
        levels = self.task.model.rest.y
        channels = self.task.specification.channels
        return np.array([0 if c.offset is None else c.offset - levels[c.output] for c in channels])

    @cached_property
    def held(self) -> Array:
        """Return the sampled plant's A and B, side by side."""
        return np.hstack(Hold(self.controllable.A, self.controllable.B).matrices(self.angle))

    def choices_of_harmonics(self) -> Iterator[Resonators]:
        """Yield the internal models to try, largest first, within the sample rate's reach."""
        wanted = self.task.specification
        highest = max(
            policy.MOST_HARMONIC_TURN
            * 2
            * np.pi
            / self.angle
            * node_ratios(policy.TRACKER_SPAN, policy.TRACKER_NODES)[0],
            1,
        )
        choices = policy.HARMONICS if wanted.waveform is None else _harmonics_in(wanted)
        for choice in dict.fromkeys(tuple(k for k in each if k <= highest) for each in choices):
            yield self.resonators(choice)

    def resonators(self, harmonics: Sequence[int]) -> Resonators:
        """Return a resonator for each output and harmonic, but none at 0 for a fixed offset."""
        settable = enumerate(self.equilibria.is_settable)
        pairs = [(k, j) for j, has_offset in settable for k in harmonics if k or has_offset]
        found = np.array(pairs, np.int64).reshape(-1, 2)
        return Resonators(found[:, 0].astype(float), found[:, 1])

    def sines(self, frequency: float) -> ComplexArray:
        """Return the phasors of the sampled states and inputs, where the first output's is 1."""
        A, B = np.hsplit(self.held, [len(self.held)])
        delta = self.controllable._replace(A=(A - np.eye(len(A))) / self.angle, B=B / self.angle)
        motions = delta.motions(np.expm1(1j * frequency * self.angle) / self.angle)
        return motions.units @ phasors(self.task.specification) / self.task.specification.amplitude

    def feedback(self, model: Resonators, weights: tuple[float, float], ratio: float) -> Array:
        """Return the LQR gains on the states and then on the model's, two for each resonator."""
        n, m = self.controllable.B.shape
        count = 2 * len(model.outputs)
        angle = self.angle / ratio
        gains = self.controllable.gains_near(1, ratio)
        outputs = self.controllable.outputs / gains[:, None]
        turns = scipy.linalg.expm(np.kron(np.diag(model.harmonics * angle), [[0, -1], [1, 0]]))
        fed = np.vstack([self.held, angle * turns[:, ::2] @ outputs[model.outputs]])
        A = np.hstack([fed[:, :n], np.vstack([np.zeros((n, count)), turns])])
        # These weights give each harmonic its rate, however weakly the plant answers there.
        efforts = [
            (gains / self.controllable.gains_near(k, ratio))[j] ** 2
            for k, j in zip(*model, strict=True)
        ]
        rates = np.where(model.harmonics <= 1, policy.MAIN_RATE, policy.OTHER_RATE)
        on_model = (1 + (model.harmonics > 0)) * rates**2 * (weights[0] + np.array(efforts))
        rows = np.insert(outputs, [n] * count, 0, axis=1)
        sizes = np.concatenate([np.full(n, weights[1]), on_model.repeat(2), np.ones(m)])
        cost = weights[0] * rows.T @ rows + np.diag(sizes)
        used = np.delete(np.arange(n + count), n + 1 + 2 * np.flatnonzero(model.harmonics == 0))
        A = A[np.ix_(used, used)]
        B = fed[used, n:]
        S = cost[used, -m:]
        P = scipy.linalg.solve_discrete_are(A, B, cost[np.ix_(used, used)], cost[-m:, -m:], s=S)
        K = np.zeros((m, n + count))
        K[:, used] = -np.linalg.solve(cost[-m:, -m:] + B.T @ P @ B, B.T @ P @ A + S.T)
        K[:, n:] /= gains[model.outputs].repeat(2)
        return K

    @cached_property
    def references(self) -> References:
        """Return what each output is to follow. Only the first output's offset is a setpoint."""
        wanted = self.task.specification
        is_first = np.eye(len(self.offsets))[0]
        sines = np.zeros(len(self.offsets), complex)
        if wanted.waveform is None:
            sines = phasors(wanted) / wanted.amplitude
        return References(sines.real, sines.imag, is_first, self.offsets * (1 - is_first))

    def gains(self, model: Resonators, weights: tuple[float, float], ratio: float) -> TrackingGains:
        """Return the gains of one node, in the user's units."""
        n, m = self.controllable.B.shape
        units = self.scaled.input_units[:, None]
        rest = self.task.model.rest
        on_states, on_resonators = np.hsplit(units * self.feedback(model, weights, ratio), [n])
        K = on_states @ self.basis.T / self.scaled.state_units
        # To follow a motion [x, u] of the scaled plant, the feedforward is u - K x.
        feedforward = np.hstack([-on_states, units * np.eye(m)])
        started = self.equilibria.units @ self.references.started
        sines = np.zeros(m, complex)
        if self.task.specification.waveform is None:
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

    def regulation(
        self, model: Resonators, weights: tuple[float, float], ratios: Array
    ) -> Regulation:
        """Return the regulation with nodes at these `ratios` to the design's period."""
        nodes = {ratio: self.gains(model, weights, ratio) for ratio in set(ratios)}
        gains = stacked([nodes[ratio] for ratio in ratios])
        units = self.scaled.input_units[:, None]
        # A clipped input draws the model back along its own gains, which can only take energy out.
        scaled = gains.resonators[len(ratios) // 2] / units
        sizes = (scaled**2).sum(axis=0).reshape(-1, 2).sum(axis=1).repeat(2)
        rate = min(policy.UNWINDING, 0.5 / (self.angle * max(len(model.outputs), 1)))
        generator = Generator(gains, self.references, *model, rate * (scaled / sizes) / units)
        sectors = self.task.sectors
        core = core_with(policy.SINE_POLE) if sectors is None else sectors.core
        regulation = regulation_for(
            self.task, policy.TRACKER_SPAN, self.equilibria.is_settable.tolist(), generator, core
        )
        return replace(regulation, sectors=sectors)

    @cached_property
    def spare_input(self) -> Array:
        """Return the scaled input limits, (input, 2), less the input that holds the offsets."""
        limits = with_infinities(np.array(self.task.specification.input_limits))
        limits = (limits - self.task.model.rest.u[:, None]) / self.scaled.input_units[:, None]
        return limits - (self.equilibria.units[len(self.held) :] @ self.offsets)[:, None]

    @cached_property
    def _idle_shift(self) -> Array | float:
        """Return a shift of the equilibrium that no output sees, to bring the inputs in range."""
        if self.task.specification.min_input is None:
            return 0.0
        swings = self.task.specification.amplitude * np.abs(self.sines(1)[len(self.held) :])
        return shift_into_limits(self.equilibria.idle, np.outer(swings, [-1, 1]), self.spare_input)


def _harmonics_in(wanted: Specification) -> Iterator[list[int]]:
    """Yield ever shorter lists of a waveform's strong harmonics, each with the usual ones."""
    spans = np.array([[2 * channel.amplitude] for channel in wanted.channels])
    powers = (2 * np.abs(np.fft.rfft(wanted.waveform / spans, norm="forward")) ** 2).max(axis=0)
    weakest_first = 1 + np.argsort(powers[1:])
    for left_out, usual in zip(policy.LEFT_OUT, policy.HARMONICS, strict=True):
        strong = weakest_first[np.cumsum(powers[weakest_first]) > left_out**2][
            -policy.MOST_HARMONICS :
        ]
        yield sorted({*usual, *strong.tolist()})


@cache
def core_with(pole: complex) -> Core:
    """Return the generator's continuous-time form. Its states are nearly a sine and a cosine."""
    plant = as_plant(ct.ss([[0, 1], [-1, 0]], [[0], [1]], [[1, 0]], 0))
    poles = as_poles([pole, pole.conjugate()])
    request = Request(plant, Specification(2 * np.pi, 1.0), poles, COUPLING_TOLERANCES[0])
    controller = request.joint_search.at().controller(plant)
    field = fed_back(plant.A, plant.B, controller.K[0], controller.d[0])
    return Core(frozen(np.array([field, field * [1, 1, -1]])), surface_of(controller).normal)
