"""The equation that the distance from the switching surface obeys, found from the matrices.

With ``s = normal @ x - offset``, the proof in docs/theory.md needs ``s'' + a s' + k s = constant``
in each mode, or ``s' + a s = constant``, apart from terms that fade whatever the switching does.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from psas_control.base.arrays import EPS, Array, ComplexArray
from psas_control.base.linalg import LARGE, ROUNDING, balancing, poles_of, reachable, rescaled
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.engine.tolerances import TINY
from psas_control.model.systems.mode import equilibrium_of
from psas_control.model.systems.partition import partition_of
from psas_control.model.systems.system import SwitchingSystem
from psas_control.proof.frequencies import peak_factor, resolving_frequencies

LEAST_TOLERANCE = 1e-11  # A residual below this is always put down to rounding.
MOST_TOLERANCE = 1e-5  # A residual above this is never put down to rounding.
MOST_DECADES = 40  # Further from 1, the products in a fit could overflow or underflow.


class Uncertain(NamedTuple):
    """A computed number, `value`, with a bound on its rounding error, `noise`."""

    value: float
    noise: float


@dataclass(frozen=True, eq=False)
class TwoModes:
    """The matrices of two affine modes, and the switching surface between them.

    The states are rescaled by `units`, so that the matrices' entries are of similar size.
    """

    A: Array
    b: Array
    normal: Array
    offset: float
    hysteresis: float
    units: Array  # Powers of two, so that no digit is lost.

    @classmethod
    def of(cls, system: SwitchingSystem) -> TwoModes:
        A = np.array([mode.A for mode in system.modes])
        b = np.array([mode.b for mode in system.modes])
        below, above = (rows[0] for rows in partition_of(system).guards)
        offset = system.surface.offset if system.surface else above[-1]
        units = balancing(np.abs(A).max(axis=0))
        normal = below[:-1] * units
        return cls(rescaled(A, units), b / units, normal, offset, system.hysteresis, units)

    def around(self, cycle: LimitCycle) -> TwoModes:
        """Return the same modes, with each state in units of how far it moves on the cycle.

        The default units, which balance the matrices, would make a weak coupling look strong.
        """
        extent = orbit_of(cycle).extent / self.units
        # A state that does not move is given the least extent of the others.
        extent = np.where(extent > 0, extent, extent[extent > 0].min())
        units = np.exp2(np.round(np.log2(extent)))
        A = rescaled(self.A, units)
        b = self.b / units
        normal = self.normal * units
        return TwoModes(A, b, normal, self.offset, self.hysteresis, self.units * units)

    @cached_property
    def shares_matrix(self) -> bool:
        return np.array_equal(*self.A)

    @property
    def distinct(self) -> range:
        """Return the mode indices to check: 0 and 1, or just 0 if both have the same `A`."""
        return range(1 if self.shares_matrix else 2)

    @cached_property
    def poles(self) -> ComplexArray:
        return np.array(list(map(poles_of, self.A)))

    @cached_property
    def equilibria(self) -> Array:
        """Return the modes' equilibria as rows, with NaN for a mode that has none."""
        points = map(equilibrium_of, self.A, self.b)
        return np.array([np.nan * self.normal if x is None else x for x in points])

    @cached_property
    def equilibrium_signals(self) -> list[Uncertain]:
        """Return the value of the switching signal at each mode's equilibrium."""
        return list(map(self._signal_at_equilibrium, self.A, self.b, self.equilibria))

    def _signal_at_equilibrium(self, A: Array, b: Array, x: Array) -> Uncertain:
        if np.isnan(x).any():
            return Uncertain(np.nan, np.nan)
        # The noise covers rounding in the entries, and what the solver left of A x + b.
        sensitivity = np.abs(np.linalg.solve(A.T, self.normal))
        terms = sensitivity @ (np.abs(A) @ np.abs(x) + np.abs(b)) + abs(self.offset)
        unsolved = 2 * sensitivity @ np.abs(A @ x + b)
        return Uncertain(float(self.normal @ x - self.offset), float(EPS * terms + unsolved))

    def speed(self, mode: int, x: Array) -> Uncertain:
        """Return the switching signal's rate of change in `mode` at the state `x`."""
        A = self.A[mode]
        b = self.b[mode]
        terms = np.abs(self.normal) @ (np.abs(A) @ np.abs(x) + np.abs(b))
        return Uncertain(self.normal @ (A @ x + b), ROUNDING * terms)


@dataclass(frozen=True, eq=False)
class SignalEquation:
    """The differential equation of order 1 or 2 that the switching signal s obeys in each mode.

    It is ``s' + a s = constant`` or ``s'' + a s' + k s = constant``.

    Attributes
    ----------
    coefficients : (mode, order) array
        ``[a]`` or ``[a, k]``.
    turns : two Uncertain
        The slope of each mode's ``s'`` along the switching line. The ratio of the two slopes is
        called ρ in docs/theory.md.
    jump : Uncertain
        Mode 1's ``s'`` at the point of the line where mode 0's ``s'`` is zero. docs/theory.md calls
        this value δ.
    residual : float
        A bound on the relative error of the equation at any frequency.
    tolerance : float
        The largest residual that is put down to rounding.
    """

    coefficients: Array
    turns: tuple[Uncertain, Uncertain] = (Uncertain(1.0, 0.0), Uncertain(1.0, 0.0))
    jump: Uncertain = Uncertain(np.nan, np.nan)  # noqa: RUF009
    residual: float = 0.0
    tolerance: float = LEAST_TOLERANCE

    @property
    def order(self) -> int:
        return self.coefficients.shape[1]


NO_FIT = SignalEquation(np.full((2, 2), np.nan), residual=np.inf)


def planar_equation(modes: TwoModes) -> SignalEquation:
    """Return the differential equation that the switching signal obeys, in a two-state system.

    Its coefficients are those of each mode's characteristic polynomial. It is of first order
    instead if, in both modes, the signal's rate of change is constant along the switching line.
    """
    A = modes.A
    normal = modes.normal
    along = np.array([-normal[1], normal[0]])
    slopes = normal @ A @ along
    noises = ROUNDING * np.abs(normal) @ np.abs(A) @ np.abs(along)
    turns = (Uncertain(slopes[0], noises[0]), Uncertain(slopes[1], noises[1]))
    is_flat = [abs(turn.value) <= turn.noise for turn in turns]
    if all(is_flat):
        return SignalEquation(-(normal @ A @ normal)[:, None] / (normal @ normal))
    coefficients = np.column_stack([-np.trace(A, axis1=1, axis2=2), np.linalg.det(A)])
    if any(is_flat):
        return SignalEquation(coefficients, turns)

    # The jump is taken at the point of the line where mode 0's field is tangent to it.
    foot = normal * modes.offset / (normal @ normal)
    tangency = foot - along * modes.speed(0, foot).value / turns[0].value
    before = modes.speed(0, tangency)
    after = modes.speed(1, tangency)
    ratio = turns[1].value / turns[0].value
    jump = Uncertain(after.value - ratio * before.value, after.noise + abs(ratio) * before.noise)
    return SignalEquation(coefficients, turns, jump)


@np.errstate(all="ignore")
def fitted_equation(modes: TwoModes) -> SignalEquation:
    """Fit a differential equation of order 1 or 2 to the switching signal, or return `NO_FIT`.

    A system with many states can obey such an equation, because only the states that switching
    excites and that the signal sees matter. An observer's error, for example, does not.

    Both modes must be stable, with their equilibria on opposite sides of the surface.
    """
    responses = [_Response.of(modes, mode) for mode in modes.distinct]
    if not all(response.is_in_range for response in responses):
        return NO_FIT
    noise = max(response.relative_noise for response in responses)
    tolerance = float(np.clip(noise, LEAST_TOLERANCE, MOST_TOLERANCE))
    for fit_of in (_Response.first_order, _Response.second_order):
        fits = [fit_of(response, tolerance) for response in responses]
        residual = float(np.max([fit.residual for fit in fits]))
        if residual <= tolerance:
            break
    coefficients = np.array([fits[0].coefficients, fits[-1].coefficients])
    if not residual < np.inf:
        return NO_FIT
    if coefficients.shape[1] == 1:
        return SignalEquation(coefficients, residual=residual, tolerance=tolerance)

    # At mode 0's equilibrium its own s' is zero, so there mode 1's is σ s + δ.
    ratio, shear, misfit = _speed_relation(modes, responses[0], coefficients, tolerance)
    speed = modes.speed(1, modes.equilibria[0])
    signal = modes.equilibrium_signals[0]
    if modes.shares_matrix:
        terms = np.abs(modes.normal) @ np.abs(modes.b).sum(axis=0)
        speed = Uncertain(float(modes.normal @ (modes.b[1] - modes.b[0])), ROUNDING * terms)
    jump = Uncertain(speed.value - shear * signal.value, speed.noise + abs(shear) * signal.noise)
    turns = (Uncertain(1.0, 0.0), Uncertain(ratio, 0.0))
    return SignalEquation(coefficients, turns, jump, float(np.maximum(residual, misfit)), tolerance)


def _pushes(modes: TwoModes, mode: int) -> tuple[Array, Array]:
    """Return the directions in which x' can jump at a switch, and their rounding-error scales.

    The directions are columns. The switching signal always responds to the first one.
    """
    fields = np.dstack([modes.b, modes.A])
    change = fields[1] - fields[0]
    terms = np.abs(fields).sum(axis=0)
    if modes.shares_matrix:
        return change[:, :1], terms[:, :1]
    point = np.append(1, modes.equilibria[1 - mode])
    change[:, 0] = change @ point
    terms[:, 0] = terms @ np.abs(point)
    return change, terms


def _resolvent_products(
    A: Array, shifts: ComplexArray, pushes: Array, normal: Array
) -> tuple[Any, Any]:
    """Return ``(p I - A)^-1 @ pushes`` and ``normal @ (p I - A)^-1``, for each p in `shifts`.

    The first product is improved by one step of iterative refinement.
    """
    # LARGE chooses only the arithmetic, and changes nothing in what is proved. Both branches solve
    # the same equations with one step of refinement, and their results face the same tolerance.
    # Small matrices are inverted in one batch, and large ones are factored one at a time.
    if len(A) <= LARGE:
        shifted = shifts[..., None] * np.eye(len(A)) - A
        inverses = np.linalg.inv(shifted)
        states = inverses @ pushes.astype(complex)
        return states + inverses @ (pushes - shifted @ states), normal @ inverses
    solutions = []
    sensitivities = []
    negated = np.asfortranarray(-A, complex)
    for shift in shifts[:, 0]:
        shifted = negated.copy("F")
        shifted[np.diag_indices(len(A))] += shift
        *factors, _ = lapack.zgetrf(shifted)
        state = lapack.zgetrs(*factors, pushes)[0]
        state += lapack.zgetrs(*factors, pushes - shifted @ state)[0]
        solutions.append(state)
        sensitivities.append(lapack.zgetrs(*factors, normal, trans=1)[0])
    return np.array(solutions), np.array(sensitivities)


class _Fit(NamedTuple):
    """The differential equation fitted to the switching signal s in one mode.

    `coefficients` is ``[a]`` for ``s' + a s = constant``, or ``[a, k]`` for
    ``s'' + a s' + k s = constant``. `residual` bounds the fit's relative error at any frequency.
    """

    coefficients: Array
    residual: float


class _Response(NamedTuple):
    """The frequency response of the switching signal in one mode.

    A switch makes x' jump, as a step input would. Each direction in which x' can jump is treated as
    one input, called a push.
    """

    poles: ComplexArray
    points: ComplexArray  # The values of p, on the imaginary axis, as a column.
    states: ComplexArray  # (p I - A)^-1 pushes, (point, state, push).
    signal: ComplexArray  # G(p) = normal (p I - A)^-1 pushes, (point, push).
    at_zero: Array  # G(0).
    first_speed: Array  # The limit of p G(p).
    noise: Array  # What rounding could add to each entry of `signal`.

    @classmethod
    def of(cls, modes: TwoModes, mode: int) -> _Response:
        points: ComplexArray = np.complex128(1j) * resolving_frequencies(modes.poles[mode])
        A = modes.A[mode]
        normal = modes.normal
        pushes, terms = _pushes(modes, mode)
        shifts = np.append(0, points)[:, None]
        diagonal = np.diag(A)
        states, sensitivity = _resolvent_products(A, shifts, pushes, normal)
        signal = normal @ states
        # Add up the terms of (p I - A) states = pushes, each of which may carry a rounding error.
        terms = terms + np.abs(A - np.diag(diagonal)) @ np.abs(states)
        terms += np.abs(shifts - diagonal)[..., None] * np.abs(states)
        noise = ROUNDING * (np.abs(sensitivity)[:, None] @ terms)[1:, 0]
        # Where the signal is blind to a push, the inverse's own rounding is all that is left.
        # A state that has no link at all with the signal adds none, whatever its size.
        is_linked = reachable((A != 0) | (A.T != 0))[normal != 0].any(axis=0)
        noise += ROUNDING**2 * np.abs(normal).max() * np.abs(states[1:, is_linked]).max(axis=1)
        return cls(
            poles=modes.poles[mode],
            points=points[:, None],
            states=states[1:],
            signal=signal[1:],
            at_zero=signal[0].real,
            first_speed=normal @ pushes,
            noise=noise,
        )

    @property
    def is_in_range(self) -> bool:
        """Return whether a model can be fitted to this response without underflow or overflow."""
        sizes = np.abs(np.append(self.points, self.at_zero[0]))
        return bool((np.abs(np.log10(sizes)) < MOST_DECADES).all())

    @property
    def relative_noise(self) -> float:
        """Return the largest relative rounding error in the response to the first input.

        That input is used because the switching signal always responds to it (see `_pushes`).
        """
        return float((self.noise[:, 0] / np.maximum(np.abs(self.signal[:, 0]), TINY)).max())

    @property
    def speed(self) -> ComplexArray:
        """Return the frequency response of ``normal @ A @ x``, the switching signal's rate."""
        return self.points * self.signal - self.first_speed

    def first_order(self, tolerance: float) -> _Fit:
        """Return a first-order fit to this frequency response G, and a relative error bound.

        The model is ``G(p) = a G(0) / (p + a)``, where p is the Laplace variable. The fit's
        coefficients are ``[a]``.
        """
        a = self.first_speed[:1] / self.at_zero[:1]
        if not a[0] > 0:
            return _Fit(a, np.inf)
        lag = 1 + self.points / a
        sizes = np.abs(self.at_zero) + np.abs(lag) * _noise_floor(self.noise, tolerance)
        misfit = np.abs(self.signal * lag - self.at_zero) / sizes
        return _Fit(a, float(misfit.max() * peak_factor(self.points.imag[:, 0], self.poles)))

    def second_order(self, tolerance: float) -> _Fit:
        """Return a second-order fit to this frequency response G, and a relative error bound.

        The model is ``G(p) = (δ p + k G(0)) / (p² + a p + k)``, where p is the Laplace variable and
        δ is the limit of ``p G(p)`` at high frequency. The fit's coefficients are ``[a, k]``.
        """
        p = self.points
        floor = _noise_floor(self.noise, tolerance)
        terms = np.array([p * self.signal, self.signal - self.at_zero])
        sizes = np.abs(p) * (np.abs(self.signal) + floor)
        # The right weights depend on the answer, so a first fit supplies them for a second.
        for _ in range(2):
            coefficients, misfit = _least_squares(terms, -p * self.speed, sizes)
            if not (coefficients > 0).all():
                return _Fit(coefficients, np.inf)
            sizes, factor = self.numerators(coefficients, floor)
        return _Fit(coefficients, float(np.abs(misfit / sizes).max() * factor))

    def numerators(self, coefficients: Array, floor: Array) -> tuple[Array, float]:
        """Return the sizes by which to divide a second-order fit's errors, and a safety factor.

        The sizes are the magnitudes of the fitted numerator, raised where rounding hides the
        response. The largest relative error among the samples, times the safety factor, bounds the
        error at every frequency.
        """
        a, k = coefficients
        p = self.points
        omegas = self.points.imag[:, 0]
        level = k * np.abs(self.at_zero) + TINY
        slope = np.abs(self.first_speed)
        # Each corner frequency is moved into the sampled range, so that the samples resolve it.
        level = np.maximum(level, slope * omegas[0])
        corners = level / np.maximum(slope, level / omegas[-1])
        factor = max(peak_factor(omegas, np.append(self.poles, -corner)) for corner in corners)
        sizes = level * np.abs(1 + p / corners) + np.abs(p * p + a * p + k) * floor
        return sizes, factor


def _noise_floor(noise: Array, tolerance: float) -> Array:
    """Return the size below which a response is too small to tell from its rounding `noise`.

    The first input gets a floor of zero, since the switching signal always responds to it.
    """
    floor = noise / tolerance + np.sqrt(TINY)
    floor[:, 0] = 0
    return floor


def _speed_relation(
    modes: TwoModes, response: _Response, coefficients: Array, tolerance: float
) -> tuple[float, float, float]:
    """Fit the switching signal's rate in mode 1 as a function of its rate in mode 0.

    The fit is ``rate1 = ρ rate0 + σ signal + constant``. Return ρ, σ and the relative error.
    """
    if modes.shares_matrix:
        return 1.0, 0.0, 0.0
    rates = np.abs(coefficients[:, 0]) + np.sqrt(np.abs(coefficients[:, 1]))
    change = modes.normal @ (modes.A[1] - modes.A[0]) @ response.states
    noise = ROUNDING * np.abs(modes.normal) @ np.abs(modes.A).sum(axis=0) @ np.abs(response.states)
    floor = _noise_floor(response.noise + noise / rates.sum(), tolerance)
    terms = np.array([response.speed, response.signal])
    (excess, shear), misfit = _least_squares(terms, change, np.abs(response.signal) + floor)
    # Divide the misfit by the response, which is the numerator over p² + a p + k.
    a, k = coefficients[0]
    p = response.points
    sizes, factor = response.numerators(coefficients[0], floor)
    bound = np.abs(misfit * (p * p + a * p + k) / sizes).max() * factor
    return 1 + excess, shear, bound / (abs(1 + excess) * rates[0] + rates[1])


def _least_squares(
    terms: ComplexArray, target: ComplexArray, sizes: Array
) -> tuple[Array, ComplexArray]:
    """Return the real weights for which a weighted sum of `terms` best fits `target`.

    The fit minimises the sum of squares of ``errors / sizes``. The unscaled errors are returned
    too.
    """
    columns = (terms / sizes).reshape(len(terms), -1).view(float).T
    if not (np.isfinite(columns).all() and np.isfinite(target / sizes).all()):
        return np.full(len(terms), np.nan), np.nan * target
    scales = np.maximum(np.abs(columns).max(axis=0), TINY)
    weights = np.linalg.lstsq(columns / scales, (target / sizes).ravel().view(float))[0] / scales
    return weights, np.tensordot(weights, terms, 1) - target
