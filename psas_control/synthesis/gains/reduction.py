"""Feedback that leaves a planar system to drive the rest of the plant."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.errors import IllConditionedError, InfeasibleError
from psas_control.base.report import show
from psas_control.synthesis.gains.default_poles import settled
from psas_control.synthesis.gains.placement import leading
from psas_control.synthesis.gains.poles import without
from psas_control.synthesis.gains.problem import Problem

# Pairs that hold the oscillator's place while its plane is found.
STAND_INS = (-0.2 + 0.6j, -0.1 + 0.8j, -0.12 + 0.4j, -0.05 + 0.6j, -0.4 + 0.9j)
HARMONICS = np.array([1, 3, 5, 7])
DEFECTIVE = 1e5  # Eigenvectors with a greater condition number are no basis.
NO_DC_GAIN = 1e-9  # Relative to the gain at the wanted frequency and its harmonics.


@dataclass(frozen=True, eq=False)
class Reduction:
    """Under ``u = K x + push * v``, the two states ``z = L x`` obey ``z' = A z + b v`` alone.

    Feedback from z to v moves the two poles of `A` and no other.

    Attributes
    ----------
    rest_poles
        The other poles that were placed.
    unit_offset
        The state and the input of an equilibrium with output 1; None if the DC gain is zero.
    """

    problem: Problem
    K: Array
    push: Array
    L: Array
    A: Array
    b: Array
    rest_poles: ComplexArray
    unit_offset: tuple[Array, Array] | None

    def planar_gain(self, pair: ComplexArray) -> Array:
        """Return the feedback from z to v that gives the planar system these poles (Ackermann)."""
        pair = self.problem.to_delta(pair)
        polynomial = self.A @ self.A - pair.sum().real * self.A + pair.prod().real * np.eye(2)
        return -np.linalg.solve(np.column_stack([self.b, self.A @ self.b]), polynomial)[1]


def reduction_of(problem: Problem, rest: ComplexArray | None, decay: float) -> Reduction:
    """Place the poles `rest`; without them, have the plant's own decay at least at this rate."""
    if rest is not None:
        rest = _movable_of(rest, problem)
    elif problem.has_one_input:
        rest = settled(problem.spared_poles, decay)
    others = np.concatenate([problem.fixed_poles, problem.movable_poles if rest is None else rest])
    # Any pair will do to find L by, so take one that no other pole can be mistaken for.
    stand_in = max(STAND_INS, key=lambda pole: np.abs(others - pole).min(initial=0.15))
    K, rest = _placed(problem, stand_in, rest, decay)
    if not np.isfinite(K).all():
        raise IllConditionedError.showing("the gains overflow")
    K = K + _feedforward(problem, K)
    closed = problem.A + problem.B @ K
    L = left_subspace(closed, problem.to_delta(np.array([stand_in]))[0])
    push, unit_offset = _input_directions(problem, K)
    return Reduction(problem, K, push, L, L @ closed @ L.T, L @ problem.B @ push, rest, unit_offset)


def _movable_of(rest: ComplexArray, problem: Problem) -> ComplexArray:
    """Accept poles for the controllable states, with or without the uncontrollable ones."""
    wanted, fixed = problem.order - 2, problem.fixed_poles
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
    if rest is None:
        rest = settled(problem.from_delta(np.linalg.eigvals(placement.A).astype(complex)), decay)
    return placement.with_poles(problem.to_delta(rest)).K, rest


def _feedforward(problem: Problem, K: Array) -> Array:
    """Return gains on the uncontrollable states, with which they stir output and input least.

    Any gains there leave the cycle as it is. These do not depend on the coordinates.
    """
    movable, fixed, plant = problem.movable, problem.fixed, problem.plant
    poles, modes = np.linalg.eig(fixed.T @ problem.A @ fixed)
    if not len(poles) or np.linalg.cond(modes) > DEFECTIVE:
        return np.zeros_like(K)
    _, inputs, outputs = _responses(problem, K, 1j * HARMONICS)
    weight = np.linalg.norm(inputs) / np.linalg.norm(outputs)
    # The unknowns are the controllable part of a mode's state, and its input.
    cost = np.vstack(
        [
            weight * np.append(plant.c @ movable, plant.D),
            np.eye(len(K), len(K) + problem.order, problem.order),
        ]
    )
    gains = []
    for pole, mode in zip(poles, (fixed @ modes).T, strict=True):
        pencil = movable.T @ np.hstack([problem.A @ movable - pole * movable, problem.B])
        some = np.linalg.lstsq(pencil, -movable.T @ problem.A @ mode)[0]
        others = scipy.linalg.null_space(pencil)
        stir = cost @ some + np.append(weight * plant.whole_c @ mode, np.zeros(len(K)))
        best = some - others @ np.linalg.lstsq(cost @ others, stir)[0]
        gains.append(best[problem.order :] - K @ movable @ best[: problem.order])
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


def _input_directions(problem: Problem, K: Array) -> tuple[Array, tuple[Array, Array] | None]:
    """Return the direction in which to switch v, and the equilibrium, that take the least input."""
    states, inputs, outputs = _responses(problem, K, 1j * np.append(0, HARMONICS))
    push = _best_direction(outputs[1], np.vstack(inputs[1:] / HARMONICS[:, None, None]))
    if np.linalg.norm(outputs[0]) <= NO_DC_GAIN * np.linalg.norm(outputs[1:]):
        return push, None
    steady = _best_direction(outputs[0], inputs[0])
    steady /= outputs[0].real @ steady
    return push, (states[0].real @ steady, inputs[0].real @ steady)


def _best_direction(benefit: ComplexArray, cost: ComplexArray) -> Array:
    """Return the real unit vector v with the greatest ``|benefit @ v| / |cost @ v|``."""
    if len(benefit) == 1:
        return np.ones(1)
    costs = (cost.conj().T @ cost).real
    costs += 1e-8 * max(np.trace(costs), 1.0) * np.eye(len(benefit))
    best = scipy.linalg.eigh(np.outer(benefit.conj(), benefit).real, costs)[1][:, -1]
    return best * leading(best).real / np.linalg.norm(best)
