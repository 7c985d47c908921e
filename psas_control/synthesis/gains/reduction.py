"""Feedback that leaves a planar system to drive the rest of the plant."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from psas_control import policy
from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.errors import IllConditionedError, InfeasibleError
from psas_control.base.report import show
from psas_control.engine.tolerances import TINY
from psas_control.evaluation.specification import phasors
from psas_control.synthesis.gains.motion import NO_GAIN, Motions, shifted
from psas_control.synthesis.gains.placement import Placement, leading
from psas_control.synthesis.gains.poles import settled, with_conjugates, without
from psas_control.synthesis.gains.problem import Problem

# Pairs that hold the oscillator's place while its plane is found.
STAND_INS = (-0.2 + 0.6j, -0.1 + 0.8j, -0.12 + 0.4j, -0.05 + 0.6j, -0.4 + 0.9j)
HARMONICS = np.array([1, 3, 5, 7])  # The strongest in a square wave, which fall off as 1 / k.
DEFECTIVE = 1e5  # Eigenvectors with a greater condition number are no basis.
FLAT = 1e-7  # The ratio of axes at which the ellipse of the states counts as a line.


@dataclass(frozen=True, eq=False)
class Reduction:
    """State feedback that reduces the design of an oscillation to a second-order problem.

    The control is ``u = K x + push * v``, where v is a new scalar input and `push` is its direction
    among the plant's inputs. Two linear combinations of the states, ``z = L x``, then form a
    second-order system driven by v alone. Feedback from z to v moves only that system's two poles.

    Attributes
    ----------
    rest_poles
        The closed-loop poles that `K` has placed, apart from those two.
    equilibria
        The equilibria that set the outputs' offsets.
    """

    problem: Problem
    K: Array
    push: Array
    L: Array
    rest_poles: ComplexArray
    equilibria: Motions

    def gains_for(self, pairs: ComplexArray) -> Array:
        """Return a state-feedback gain for each mode i that places the poles ``pairs[i]``.

        These two poles shape the oscillation. All other closed-loop poles stay where this reduction
        has placed them.
        """
        problem = self.problem
        A = self.L @ problem.closed(self.K) @ self.L.T
        b = self.L @ problem.B @ self.push
        on_z = []
        for pair in problem.to_delta(pairs):
            # Ackermann's formula.
            polynomial = A @ A - pair.sum().real * A + pair.prod().real * np.eye(2)
            on_z.append(-np.linalg.solve(np.column_stack([b, A @ b]), polynomial)[1])
        return self.K + self.push[:, None] * (np.array(on_z) @ self.L)[:, None]


def reduction_of(
    problem: Problem, rest: ComplexArray | None = None, decay: float = policy.REST_DECAY
) -> Reduction:
    """Return feedback that places all poles but the two that will shape the oscillation.

    The poles are placed at `rest`. By default they are the plant's own poles, moved left where
    needed to decay at least at the rate `decay`.
    """
    if rest is not None:
        rest = _controllable_of(rest, problem)
    elif problem.has_one_input:
        rest = settled(problem.spared_poles, decay)
    if problem.specification.others:
        return _for_several_outputs(problem, rest, decay)
    others = np.append(
        problem.uncontrollable_poles, problem.controllable_poles if rest is None else rest
    )
    # Any pair will do to find L by, so take one that no other pole can be mistaken for.
    stand_in = max(STAND_INS, key=lambda pole: np.abs(others - pole).min(initial=0.15))
    pair = problem.to_delta(with_conjugates([stand_in]))
    K, rest = _placed(problem, pair, rest, decay)
    if not np.isfinite(K).all():
        raise IllConditionedError.showing("the gains overflow")
    K = K + _feedforward(problem, K)
    L = left_subspace(problem.closed(K), pair[0])
    push, equilibria = _input_directions(problem, K)
    return Reduction(problem, K, push, L, rest, equilibria)


def _for_several_outputs(problem: Problem, rest: ComplexArray | None, decay: float) -> Reduction:
    """Return feedback under which the outputs oscillate freely as the specified sines.

    This fixes the phase lags between the outputs. The switching that is added later does not change
    those lags.
    """
    n = len(problem.A)
    units, idle = problem.sines
    motion = units @ phasors(problem.specification)
    idle = idle * np.linalg.norm(motion) / np.linalg.norm(idle, axis=0)
    states, inputs = np.split(np.column_stack([motion, idle]), [n])
    axes = np.linalg.svdvals(np.hstack([states.real, states.imag]))
    if axes[1] < FLAT * axes[0]:
        raise InfeasibleError(
            "with these lags all the plant's states move in step, along a line, where state "
            "feedback cannot tell the way out from the way back; give other lags, or regulate=True"
        )
    placement = problem.placement
    placement = placement.with_motion(np.vstack([placement.rows @ states, inputs]))
    K, rest = _with_rest(problem, placement, rest, decay)
    L = left_subspace(problem.closed(K), problem.undamped_pole)
    push = _cleanest_push(problem, K, L, motion[n:])
    return Reduction(problem, K, push, L, rest, problem.steady_states)


def _cleanest_push(problem: Problem, K: Array, L: Array, input_sines: ComplexArray) -> Array:
    """Return the mix of inputs that drives the oscillation with the least distortion.

    The switching square wave is shared among the inputs in these proportions.
    """
    left = np.linalg.eig((L @ problem.closed(K) @ L.T).T).eigenvectors[:, 0]
    _, inputs, outputs = problem.response(problem.to_delta(1j * HARMONICS[1:]), K)
    sizes = np.append(input_sizes(input_sines), np.abs(phasors(problem.specification)))
    cost = np.hstack([inputs, outputs]) / sizes[:, None] / HARMONICS[1:, None, None]
    return _best_direction(left @ L @ problem.B, np.vstack(cost) / np.abs(cost).max())


def input_sizes(inputs: ComplexArray) -> Array:
    """Return each input's amplitude, raised to at least a third of the largest one.

    `inputs` holds phasors. Harmonics are judged against these amplitudes, and the floor keeps a
    barely used input from looking badly distorted.
    """
    return np.maximum(np.abs(inputs), np.abs(inputs).max() / 3 + TINY)


def with_outputs_scaled(reduction: Reduction, factors: Array) -> Reduction:
    """Return `reduction` with new gains that change the outputs' relative amplitudes.

    The amplitude of output i is multiplied by ``factors[i]``. The closed-loop poles do not move.
    """
    problem = reduction.problem
    K = reduction.K
    state = np.linalg.svd(shifted(problem.closed(K), problem.undamped_pole)).Vh[-1].conj()
    motion = np.append(state, K @ state)
    motion += problem.sines.units @ ((factors - 1) * (problem.outputs @ motion))
    state, inputs = np.split(motion, [len(state)])
    z = reduction.L @ state
    missing = inputs - K @ state
    on_z = np.linalg.solve([z.real, z.imag], [missing.real, missing.imag]).T
    return replace(reduction, K=K + on_z @ reduction.L)


def _controllable_of(rest: ComplexArray, problem: Problem) -> ComplexArray:
    """Return the requested poles `rest`, without those that feedback cannot move.

    Raise an error if the user gave too many or too few poles.
    """
    count = problem.order - 2
    fixed = problem.uncontrollable_poles
    named = show(fixed * problem.plant.omega)
    if len(rest) == count + len(fixed):
        rest = without(rest, fixed)
        if len(rest) > count:
            raise InfeasibleError(
                f"the plant's poles at {named} are uncontrollable and stay where they are; "
                f"list them among the poles, or give only the other {problem.order}"
            )
    if len(rest) != count:
        raise ValueError(
            f"poles must be the oscillator's pair alone, or all {problem.order} that feedback can "
            f"move; received {len(rest) + 2}"
        )
    return rest


def _placed(
    problem: Problem, pair: ComplexArray, rest: ComplexArray | None, decay: float
) -> tuple[Array, ComplexArray]:
    """Place the two poles `pair` and all the other poles. Return the gains and the other poles.

    The other poles are placed at `rest`. By default they are the plant's own poles, moved left
    where needed to decay at least at the rate `decay`. For a sampled plant, `pair` must already be
    poles of the delta-operator model.
    """
    if rest is not None and problem.has_one_input:
        return problem.placement.with_poles(np.append(problem.to_delta(rest), pair)).K, rest
    # With several inputs the pair goes first, so that it gets the mix that moves the output most.
    *_, gains = problem.response(problem.to_delta(0.0123 + 1j))
    placement = problem.placement.with_pair(pair[0], np.linalg.svd(gains).Vh.conj().T)
    return _with_rest(problem, placement, rest, decay)


def _with_rest(
    problem: Problem, placement: Placement, rest: ComplexArray | None, decay: float
) -> tuple[Array, ComplexArray]:
    """Finish a partial pole placement, and return the gains and the newly placed poles.

    The new poles are `rest`. By default they are the poles that `placement` has not yet moved, made
    to decay at least at the rate `decay`.
    """
    if rest is None:
        rest = settled(problem.from_delta(np.linalg.eigvals(placement.A).astype(complex)), decay)
    return placement.with_poles(problem.to_delta(rest)).K, rest


def _feedforward(problem: Problem, K: Array) -> Array:
    """Return feedforward gains on the uncontrollable states, to be added to `K`.

    The gains minimise the effect of the uncontrollable states' transients on the output and the
    input. The result does not depend on the choice of coordinates. No gain on those states can
    change the cycle.
    """
    complement = problem.complement
    poles, modes = np.linalg.eig(problem.restricted(complement).A)
    if not len(poles) or np.linalg.cond(modes) > DEFECTIVE:
        return np.zeros_like(K)
    basis = problem.plant.basis
    model = problem.controllable
    n, m = model.B.shape
    _, inputs, outputs = problem.response(problem.to_delta(1j * HARMONICS), K)
    weight = np.linalg.norm(inputs) / np.linalg.norm(outputs)
    # The unknowns are the controllable part of a mode's state, and its input.
    cost = np.vstack([weight * model.outputs, np.eye(m, n + m, n)])
    gains = []
    for pole, mode in zip(poles, (complement @ modes).T, strict=True):
        equations = basis.T @ np.hstack([problem.A @ basis - pole * basis, problem.B])
        particular = np.linalg.lstsq(equations, -basis.T @ problem.A @ mode)[0]
        free = scipy.linalg.null_space(equations)
        residual = cost @ particular
        residual[0] += weight * problem.plant.whole_c @ mode
        best = particular - free @ np.linalg.lstsq(cost @ free, residual)[0]
        gains.append(best[n:] - K @ basis @ best[:n])
    return np.linalg.solve(modes.T, gains).T.real @ complement.T


def left_subspace(closed: Array, pole: complex) -> Array:
    """Return a two-row matrix L such that ``L x`` shows only one pole pair's response.

    The pair is `pole` and its conjugate, in the system ``x' = closed @ x``. The rows of L are
    orthonormal.
    """
    if len(closed) == 2:
        return np.eye(2)
    singular = shifted(closed, pole)
    left = np.linalg.svd(singular).U[:, -1]
    # Rotations blur the small entries, which decide whether a sharp resonance shows in the
    # switching signal. A step of inverse iteration gives each its own digits.
    with contextlib.suppress(np.linalg.LinAlgError):
        left = np.linalg.solve(singular.conj().T, left)
    plane = np.column_stack([left.real, left.imag])
    return np.linalg.solve(np.linalg.qr(plane).R.T, plane.T).astype(float)


def _input_directions(problem: Problem, K: Array) -> tuple[Array, Motions]:
    """Choose how to combine the inputs so that they move the output with the least effort.

    Return the combination that drives the oscillation, and the equilibria that shift its offset.
    """
    states, inputs, outputs = problem.response(problem.to_delta(1j * np.append(0, HARMONICS)), K)
    gains = outputs[:, 0]
    push = _best_direction(gains[1], np.vstack(inputs[1:] / HARMONICS[:, None, None]))
    equilibria = np.vstack([states[0], inputs[0]]).real
    dc_gain = gains[0].real
    if np.linalg.norm(dc_gain) <= NO_GAIN * np.linalg.norm(gains[1:]):
        return push, Motions(np.zeros((len(equilibria), 1)), equilibria)
    steady = _best_direction(dc_gain, inputs[0])
    steady /= dc_gain @ steady
    idle = scipy.linalg.null_space([dc_gain]) if len(K) > 1 else np.zeros((1, 0))
    return push, Motions(equilibria @ steady[:, None], equilibria @ idle)


def _best_direction(benefit: ComplexArray, cost: ComplexArray) -> Array:
    """Return the real unit vector v with the greatest ``|benefit @ v| / |cost @ v|``."""
    if len(benefit) == 1:
        return np.ones(1)
    costs = (cost.conj().T @ cost).real
    costs += 1e-8 * max(np.trace(costs), 1.0) * np.eye(len(benefit))
    best = scipy.linalg.eigh(np.outer(benefit.conj(), benefit).real, costs)[1][:, -1]
    return best * leading(best).real / np.linalg.norm(best)
