"""The rhythm in the controller: feedforward, an internal model, and LQR gains on both."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial

import control as ct
import numpy as np
import scipy.linalg

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.checks import frozen
from psas_control.base.errors import InfeasibleError
from psas_control.designs.specification import Specification
from psas_control.digital.generator import COSINE, MODEL, PHASE, SINE, Generator
from psas_control.digital.hold import Hold
from psas_control.digital.schedule import OFFSET, SIGNAL
from psas_control.model.closed_loop import fed_back
from psas_control.model.controllers.controller import surface_of
from psas_control.model.controllers.regulated import Regulation
from psas_control.model.plant import as_plant
from psas_control.synthesis.gains.candidate import fixed_offset
from psas_control.synthesis.gains.poles import as_poles
from psas_control.synthesis.gains.problem import split_plant
from psas_control.synthesis.gains.reduction import NO_DC_GAIN
from psas_control.synthesis.gains.scaling import ScaledPlant
from psas_control.synthesis.regulation.proposal import Proposal, node_ratios, regulation_for
from psas_control.synthesis.strategies import COUPLING_TOLERANCES, Request
from psas_control.synthesis.task import Task

# The odd harmonics are those of friction and of stiffening springs, and the second that of gravity.
HARMONICS = ((0, 1, 2, 3, 5), (0, 1, 3), (0, 1))
# The weights on the output's error and on all states, beside the input that a sine takes.
WEIGHTS = ((10, 1e-2), (1, 1e-2), (100, 1), (1e3, 1e-2), (0.1, 1e-4), (0.01, 1e-6))
MAIN_RATE, OTHER_RATE = 0.15, 0.04  # At which the errors at 0 and ω, and the others, should fade.
OFF_AXIS = 0.2 + 0.03j  # A plant's gain is read this far from a harmonic, clear of any resonance.
UNWINDING = 2.0  # The rate at which each harmonic gives up what a limit cuts off.
SPAN, NODES = 0.2, 9
MOST_TURN = 0.35  # Of a harmonic in one sample, in turns.
FINEST = 2000  # Gains for so many samples a period also serve faster sampling.
WITHOUT_DT = 400, 4000
CORE_POLE = -0.05 + 0.95j  # The core is then a sine to within 1 %, and settles in 15 periods.


def trackers(task: Task) -> Iterator[Proposal]:
    """Yield the regulators with a generator, the most capable first."""
    wanted = task.wanted
    units = Request(task.plant, wanted, None, 0.0).input_weights
    try:
        scaled, movable, _ = split_plant(task.plant, wanted, units, COUPLING_TOLERANCES[0], 1)
    except InfeasibleError:
        scaled, movable, _ = split_plant(task.plant, wanted, units, COUPLING_TOLERANCES[1], 1)
    steps = [wanted.period / count for count in WITHOUT_DT[: 1 if task.machine else 2]]
    for step in [max(wanted.dt, wanted.period / FINEST)] if wanted.dt else steps:
        plant = _Tracked(task, scaled, movable, step * wanted.omega)
        if not plant.has_offset and wanted.offset not in (None, task.plant.rest.y[wanted.output]):
            raise fixed_offset(wanted, np.linalg.eigvals(plant.A).astype(complex))
        for harmonics, weights in itertools.product(plant.choices_of_harmonics(), WEIGHTS):
            with suppress(ValueError):  # The Riccati equation has no solution in floating point.
                complete = partial(plant.regulation, harmonics, weights, node_ratios(SPAN, NODES))
                yield Proposal(plant.regulation(harmonics, weights, np.ones(2)), complete, step)


@dataclass(frozen=True, eq=False)
class _Tracked:
    """The part of a scaled plant that the input moves, sampled every `angle` radians."""

    task: Task
    scaled: ScaledPlant
    movable: Array
    angle: float

    @cached_property
    def A(self) -> Array:
        return self.movable.T @ self.scaled.A @ self.movable

    @cached_property
    def B(self) -> Array:
        return self.movable.T @ self.scaled.B

    @cached_property
    def output(self) -> Array:
        """On the states and then the inputs."""
        return np.append(self.scaled.c @ self.movable, self.scaled.D)

    @cached_property
    def held(self) -> Array:
        return np.hstack(Hold(self.A, self.B).matrices(self.angle))

    @cached_property
    def has_offset(self) -> bool:
        rests = scipy.linalg.null_space(np.hstack([self.A, self.B]))
        return bool(np.linalg.norm(self.output @ rests) > NO_DC_GAIN * self.gain_near(1))

    def choices_of_harmonics(self) -> Iterator[Array]:
        highest = max(MOST_TURN * 2 * np.pi / self.angle * node_ratios(SPAN, NODES)[0], 1)
        kept = (
            tuple(k for k in each if k <= highest and (k or self.has_offset)) for each in HARMONICS
        )
        return (np.array(each, dtype=float) for each in dict.fromkeys(kept))

    def gain_near(self, harmonic: float, ratio: float = 1.0) -> float:
        point = (1j * harmonic + OFF_AXIS) / ratio
        states = np.linalg.solve(point * np.eye(len(self.A)) - self.A, self.B)
        return float(np.linalg.norm(self.output @ np.vstack([states, np.eye(self.B.shape[1])])))

    def motion(self, frequency: float) -> ComplexArray:
        """Return the phasors of states and inputs that give an output of 1 with the least input."""
        n, m = self.B.shape
        step = (np.exp(1j * frequency * self.angle) * np.eye(n, n + m) - self.held) / self.angle
        free = np.linalg.svd(step)[2][n:].conj().T
        effort = free.conj().T * np.append(np.full(n, 1e-6), np.ones(m)) @ free
        best = free @ np.linalg.solve(effort, (self.output @ free).conj())
        return best / (self.output @ best)

    def feedback(self, harmonics: Array, weights: tuple[float, float], ratio: float) -> Array:
        """Return the LQR gains on the states and then on the model's, two for each harmonic."""
        (n, m), count, angle = self.B.shape, 2 * len(harmonics), self.angle / ratio
        output = self.output / self.gain_near(1, ratio)
        turns = scipy.linalg.expm(np.kron(np.diag(harmonics * angle), [[0, -1], [1, 0]]))
        fed = np.vstack([self.held, np.outer(angle * turns[:, ::2].sum(axis=1), output)])
        A = np.hstack([fed[:, :n], np.vstack([np.zeros((n, count)), turns])])
        # These weights give each harmonic its rate, however weakly the plant answers there.
        efforts = [(self.gain_near(1, ratio) / self.gain_near(k, ratio)) ** 2 for k in harmonics]
        rates = np.where(harmonics <= 1, MAIN_RATE, OTHER_RATE)
        on_model = (1 + (harmonics > 0)) * rates**2 * (weights[0] + np.array(efforts))
        row = np.insert(output, n, np.zeros(count))
        sizes = np.concatenate([np.full(n, weights[1]), on_model.repeat(2), np.ones(m)])
        cost = weights[0] * np.outer(row, row) + np.diag(sizes)
        used = np.delete(np.arange(n + count), [n + 1] if harmonics[0] == 0 else [])
        A, B, S = A[np.ix_(used, used)], fed[used, n:], cost[used, -m:]
        P = scipy.linalg.solve_discrete_are(A, B, cost[np.ix_(used, used)], cost[-m:, -m:], s=S)
        K = np.zeros((m, n + count))
        K[:, used] = -np.linalg.solve(cost[-m:, -m:] + B.T @ P @ B, B.T @ P @ A + S.T)
        K[:, n:] /= self.gain_near(1, ratio)
        return K

    def rows(self, harmonics: Array, weights: tuple[float, float], ratio: float) -> Array:
        """Return one node of the schedule, in the user's units."""
        (n, m), units = self.B.shape, self.scaled
        K, first = self.feedback(harmonics, weights, ratio), len(units.A)
        beyond_feedback = np.hstack([-K[:, :n], np.eye(m)])
        sine = beyond_feedback @ self.motion(1 / ratio)
        law = np.zeros((m, first + MODEL + 2 * len(harmonics) + 1))
        law[:, :first], law[:, first + MODEL : -1] = (
            K[:, :n] @ self.movable.T / units.state_units,
            K[:, n:],
        )
        law[:, first + SINE], law[:, first + COSINE] = sine.real, sine.imag
        if self.has_offset:
            law[:, first + OFFSET] = (beyond_feedback @ self.motion(0)).real
        rows = np.pad(np.tile(law * units.input_units[:, None], (2, 1)), [(0, -SIGNAL), (0, 0)])
        rows[SIGNAL, [first + PHASE, -1]] = 1, -0.5
        return rows

    def regulation(
        self, harmonics: Array, weights: tuple[float, float], ratios: Array
    ) -> Regulation:
        nodes = {ratio: self.rows(harmonics, weights, ratio) for ratio in set(ratios)}
        rows, units = [nodes[ratio] for ratio in ratios], self.scaled.input_units
        # A clipped input draws the model back along its own gains, which can only take energy out.
        gains = rows[len(rows) // 2][: len(units), len(self.scaled.A) + MODEL : -1] / units[:, None]
        sizes = (gains**2).sum(axis=0).reshape(-1, 2).sum(axis=1).repeat(2)
        rate = min(UNWINDING, 0.5 / (self.angle * len(harmonics)))
        generator = Generator(harmonics, rate * (gains / sizes).T / units)
        return regulation_for(self.task, rows, SPAN, self.has_offset, generator, _core())


@cache
def _core() -> Array:
    """Return the generator's continuous-time form, in the layout of `Regulation.core`."""
    plant = as_plant(ct.ss([[0, 1], [-1, 0]], [[0], [1]], [[1, 0]], 0))
    poles = as_poles([CORE_POLE, CORE_POLE.conjugate()])
    search = Request(
        plant, Specification(2 * np.pi, 1.0), poles, COUPLING_TOLERANCES[0]
    ).joint_search
    controller = search.at().controller(plant)
    normal, offset = surface_of(controller)
    fields = fed_back(plant.A, plant.B, controller.K, controller.d)
    return frozen(np.vstack([*fields, np.append(normal, -offset)]))
