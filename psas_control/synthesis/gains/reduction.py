"""Feedback that leaves a planar system to drive the rest of the plant."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.errors import IllConditionedError, InfeasibleError
from psas_control.base.report import show
from psas_control.engine.tolerances import TINY
from psas_control.evaluation.specification import phasors
from psas_control.synthesis.gains.default_poles import settled
from psas_control.synthesis.gains.motion import NO_GAIN, Equilibria
from psas_control.synthesis.gains.placement import Placement, leading
from psas_control.synthesis.gains.poles import without
from psas_control.synthesis.gains.problem import Problem

# Pairs that hold the oscillator's place while its plane is found.
STAND_INS = (-0.2 + 0.6j, -0.1 + 0.8j, -0.12 + 0.4j, -0.05 + 0.6j, -0.4 + 0.9j)
HARMONICS = np.array([1, 3, 5, 7])
DEFECTIVE = 1e5  # Eigenvectors with a greater condition number are no basis.
FLAT = 1e-7  # The ratio of axes at which the ellipse of the states counts as a line.


@dataclass(frozen=True, eq=False)
class Reduction:
    """Under ``u = K x + push * v``, the two states ``z = L x`` obey ``z' = A z + b v`` alone.

    Feedback from z to v moves the two poles of `A` and no other.

    Attributes
    ----------
    rest_poles
        The other poles that were placed.
    equilibria
        The equilibria that set the outputs' offsets.
    """

    problem: Problem
    K: Array
    push: Array
    L: Array
    A: Array
    b: Array
    rest_poles: ComplexArray
    equilibria: Equilibria

    def planar_gain(self, pair: ComplexArray) -> Array:
        """Return the feedback from z to v that gives the planar system these poles (Ackermann)."""
        pair = self.problem.to_delta(pair)
        polynomial = self.A @ self.A - pair.sum().real * self.A + pair.prod().real * np.eye(2)
        return -np.linalg.solve(np.column_stack([self.b, self.A @ self.b]), polynomial)[1]


def reduction_of(problem: Problem, rest: ComplexArray | None, decay: float) -> Reduction:
    """Place the poles `rest`; without them, have the plant's own decay at least at this rate."""
    if rest is not None:
        rest = _controllable_of(rest, problem)
    elif problem.has_one_input:
        rest = settled(problem.spared_poles, decay)
    if problem.specification.others:
        return _turning(problem, rest, decay)
    others = np.concatenate(
        [problem.uncontrollable_poles, problem.controllable_poles if rest is None else rest]
    )
    # Any pair will do to find L by, so take one that no other pole can be mistaken for.
    stand_in = max(STAND_INS, key=lambda pole: np.abs(others - pole).min(initial=0.15))
    K, rest = _placed(problem, stand_in, rest, decay)
    if not np.isfinite(K).all():
        raise IllConditionedError.showing("the gains overflow")
    K = K + _feedforward(problem, K)
    closed = problem.A + problem.B @ K
    L = left_subspace(closed, problem.to_delta(np.array([stand_in]))[0])
    push, equilibria = _input_directions(problem, K)
    return Reduction(problem, K, push, L, L @ closed @ L.T, L @ problem.B @ push, rest, equilibria)


def _turning(problem: Problem, rest: ComplexArray | None, decay: float) -> Reduction:
    """For several outputs: gains under which the wanted sines go on by themselves.

    A push can then add no fundamental to the input of a cycle, since that would resonate. So
    every cycle of this period has the wanted lags, whatever its poles and its duty.
    """
    n = len(problem.A)
    units, idle = problem.motions
    motion = units @ phasors(problem.specification)
    choices = np.column_stack(
        [motion, idle * np.linalg.norm(motion) / np.linalg.norm(idle, axis=0)]
    )
    axes = np.linalg.svd(np.column_stack([choices[:n].real, choices[:n].imag]), compute_uv=False)
    if axes[1] < FLAT * axes[0]:
        raise InfeasibleError(
            "with these lags all the plant's states move in step, along a line, where state "
            "feedback cannot tell the way out from the way back; give other lags, or regulate=True"
        )
    placement = problem.placement
    placement = placement.with_motion(np.vstack([placement.rows @ choices[:n], choices[n:]]))
    K, rest = _with_rest(problem, placement, rest, decay)
    closed = problem.A + problem.B @ K
    L = left_subspace(closed, problem.turning)
    push = _cleanest_push(problem, K, L, motion)
    return Reduction(
        problem, K, push, L, L @ closed @ L.T, L @ problem.B @ push, rest, problem.equilibria
    )


def _cleanest_push(problem: Problem, K: Array, L: Array, motion: ComplexArray) -> Array:
    """Return the direction that drives the oscillator most, for the harmonics that it leaves."""
    left = np.linalg.eig((L @ (problem.A + problem.B @ K) @ L.T).T)[1][:, 0]
    states, inputs, _ = _responses(problem, K, 1j * HARMONICS[1:])
    outputs = problem.plant.outputs @ np.concatenate([states, inputs], axis=1)
    sizes = np.append(input_sizes(motion[len(problem.A) :]), np.abs(phasors(problem.specification)))
    cost = np.concatenate([inputs, outputs], axis=1) / sizes[:, None] / HARMONICS[1:, None, None]
    return _best_direction(left @ L @ problem.B, np.vstack(cost) / np.abs(cost).max())


def input_sizes(inputs: ComplexArray) -> Array:
    """Return what each input's harmonics are set against: its own sine, unless that is small."""
    return np.maximum(np.abs(inputs), np.abs(inputs).max() / 3 + TINY)


def with_outputs_scaled(reduction: Reduction, factors: Array) -> Reduction:
    """Scale each output of the motion that goes on by itself. Feedback from z keeps all else."""
    problem = reduction.problem
    K = reduction.K
    L = reduction.L
    closed = problem.A + problem.B @ K
    state = np.linalg.svd(closed - problem.turning * np.eye(len(closed)))[2][-1].conj()
    motion = np.append(state, K @ state)
    motion = motion + problem.motions.units @ ((factors - 1) * (problem.plant.outputs @ motion))
    state, inputs = np.split(motion, [len(closed)])
    z = L @ state
    missing = inputs - K @ state
    K = K + np.linalg.solve([z.real, z.imag], [missing.real, missing.imag]).T @ L
    return replace(reduction, K=K, A=L @ (problem.A + problem.B @ K) @ L.T)


def _controllable_of(rest: ComplexArray, problem: Problem) -> ComplexArray:
    """Accept poles for the controllable states, with or without the uncontrollable ones."""
    wanted = problem.order - 2
    fixed = problem.uncontrollable_poles
    named = show(fixed * problem.plant.omega)
    if len(rest) == wanted + len(fixed):
        rest = without(rest, fixed)
        if len(rest) > wanted:
            raise InfeasibleError(
                f"the plant's poles at {named} are uncontrollable and stay where they are; "
                f"list them among the poles, or give only the other {wanted + 2}"
            )
    if len(rest) != wanted:
        raise ValueError(
            f"poles must be the oscillator's pair alone, or all {wanted + 2} that feedback can "
            f"move; received {len(rest) + 2}"
        )
    return rest


def _placed(
    problem: Problem, pole: complex, rest: ComplexArray | None, decay: float
) -> tuple[Array, ComplexArray]:
    """Return gains that place a pair and the rest, and the rest."""
    pair = problem.to_delta(np.array([pole, pole.conjugate()]))
    if rest is not None and problem.has_one_input:
        return problem.placement.with_poles(np.append(problem.to_delta(rest), pair)).K, rest
    # With several inputs the pair goes first, so that it gets the mix that moves the output most.
    gains = _responses(problem, np.zeros(problem.B.T.shape), np.array([0.0123 + 1j]))[2]
    placement = problem.placement.with_pair(pair[0], np.linalg.svd(gains)[2].conj().T)
    return _with_rest(problem, placement, rest, decay)


def _with_rest(
    problem: Problem, placement: Placement, rest: ComplexArray | None, decay: float
) -> tuple[Array, ComplexArray]:
    if rest is None:
        rest = settled(problem.from_delta(np.linalg.eigvals(placement.A).astype(complex)), decay)
    return placement.with_poles(problem.to_delta(rest)).K, rest


def _feedforward(problem: Problem, K: Array) -> Array:
    """Return gains on the uncontrollable states, with which they stir output and input least.

    Any gains there leave the cycle as it is. These do not depend on the coordinates.
    """
    controllable = problem.controllable
    fixed = problem.fixed
    plant = problem.plant
    poles, modes = np.linalg.eig(fixed.T @ problem.A @ fixed)
    if not len(poles) or np.linalg.cond(modes) > DEFECTIVE:
        return np.zeros_like(K)
    _, inputs, outputs = _responses(problem, K, 1j * HARMONICS)
    weight = np.linalg.norm(inputs) / np.linalg.norm(outputs)
    # The unknowns are the controllable part of a mode's state, and its input.
    cost = np.vstack(
        [
            weight * np.append(plant.c @ controllable, plant.D),
            np.eye(len(K), len(K) + problem.order, problem.order),
        ]
    )
    gains = []
    for pole, mode in zip(poles, (fixed @ modes).T, strict=True):
        pencil = controllable.T @ np.hstack(
            [problem.A @ controllable - pole * controllable, problem.B]
        )
        some = np.linalg.lstsq(pencil, -controllable.T @ problem.A @ mode)[0]
        others = scipy.linalg.null_space(pencil)
        stir = cost @ some + np.append(weight * plant.whole_c @ mode, np.zeros(len(K)))
        best = some - others @ np.linalg.lstsq(cost @ others, stir)[0]
        gains.append(best[problem.order :] - K @ controllable @ best[: problem.order])
    return np.linalg.solve(modes.T, np.array(gains)).T.real @ fixed.T


def left_subspace(closed: Array, pole: complex) -> Array:
    """Return orthonormal rows that span the left-invariant subspace of a complex pair."""
    if len(closed) == 2:
        return np.eye(2)
    shifted = closed - pole * np.eye(len(closed))
    left = np.linalg.svd(shifted)[0][:, -1]
    # Rotations blur the small entries, which decide whether a sharp resonance shows in the
    # switching signal. A step of inverse iteration gives each its own digits.
    with contextlib.suppress(np.linalg.LinAlgError):
        left = np.linalg.solve(shifted.conj().T, left)
    plane = np.column_stack([left.real, left.imag])
    return np.linalg.solve(np.linalg.qr(plane).R.T, plane.T).astype(float)


def _responses(
    problem: Problem, K: Array, points: ComplexArray
) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    """Return the transfer functions from v, in ``u = K x + v``, to x, u and y at each point."""
    shifts = problem.to_delta(points)[:, None, None] * np.eye(len(problem.A))
    states: Any = np.linalg.solve(shifts - problem.A - problem.B @ K, problem.B[None])
    inputs = K @ states + np.eye(len(K))
    return states, inputs, problem.plant.c @ states + problem.plant.D @ inputs


def _input_directions(problem: Problem, K: Array) -> tuple[Array, Equilibria]:
    """Return the direction in which to switch v, and the equilibrium, that take the least input."""
    states, inputs, outputs = _responses(problem, K, 1j * np.append(0, HARMONICS))
    push = _best_direction(outputs[1], np.vstack(inputs[1:] / HARMONICS[:, None, None]))
    equilibria = np.vstack([states[0], inputs[0]]).real
    if np.linalg.norm(outputs[0]) <= NO_GAIN * np.linalg.norm(outputs[1:]):
        return push, Equilibria(0 * equilibria[:, :1], equilibria, np.array([False]))
    steady = _best_direction(outputs[0], inputs[0])
    steady /= outputs[0].real @ steady
    idle = (
        equilibria @ scipy.linalg.null_space(outputs[:1].real) if len(K) > 1 else equilibria[:, :0]
    )
    return push, Equilibria(equilibria @ steady[:, None], idle, np.array([True]))


def _best_direction(benefit: ComplexArray, cost: ComplexArray) -> Array:
    """Return the real unit vector v with the greatest ``|benefit @ v| / |cost @ v|``."""
    if len(benefit) == 1:
        return np.ones(1)
    costs = (cost.conj().T @ cost).real
    costs += 1e-8 * max(np.trace(costs), 1.0) * np.eye(len(benefit))
    best = scipy.linalg.eigh(np.outer(benefit.conj(), benefit).real, costs)[1][:, -1]
    return best * leading(best).real / np.linalg.norm(best)
