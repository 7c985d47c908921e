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
from psas_control.base.linalg import LARGE, balancing, poles_of, rescaled
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.engine.tolerances import TINY
from psas_control.model.systems.mode import equilibrium_of
from psas_control.model.systems.partition import partition_of
from psas_control.model.systems.system import SwitchingSystem
from psas_control.proof.frequencies import peak_factor, resolving_frequencies

ROUNDING = 16 * EPS  # The relative doubt in a matrix entry that has been through some arithmetic.
# Of the residual that is put down to rounding.
LEAST_TOLERANCE = 1e-11
MOST_TOLERANCE = 1e-5
MOST_DECADES = 40


class Uncertain(NamedTuple):
    """A number, and how much of it rounding could explain."""

    value: float
    noise: float


@dataclass(frozen=True, eq=False)
class TwoModes:
    """Two modes either side of a surface, with the states in balanced units."""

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
        """Measure each state by how far a cycle moves it. Balancing inflates a weak coupling."""
        extent = orbit_of(cycle).extent / self.units
        units = np.exp2(np.round(np.log2(np.where(extent > 0, extent, extent[extent > 0].min()))))
        A = rescaled(self.A, units)
        b = self.b / units
        normal = self.normal * units
        return TwoModes(A, b, normal, self.offset, self.hysteresis, self.units * units)

    @cached_property
    def shares_matrix(self) -> bool:
        return np.array_equal(*self.A)

    @cached_property
    def poles(self) -> ComplexArray:
        return np.array(list(map(poles_of, self.A)))

    @cached_property
    def equilibria(self) -> Array:
        """(mode, state); NaN for a mode that has none."""
        points = map(equilibrium_of, self.A, self.b)
        return np.array([np.nan * self.normal if x is None else x for x in points])

    def rest(self, mode: int) -> Uncertain:
        """Return the switching signal at a mode's equilibrium."""
        return self._rests[mode]

    @cached_property
    def _rests(self) -> list[Uncertain]:
        return list(map(self._signal_at_rest, self.A, self.b, self.equilibria))

    def _signal_at_rest(self, A: Array, b: Array, x: Array) -> Uncertain:
        if np.isnan(x).any():
            return Uncertain(np.nan, np.nan)
        sensitivity = np.abs(np.linalg.solve(A.T, self.normal))
        terms = sensitivity @ (np.abs(A) @ np.abs(x) + np.abs(b)) + abs(self.offset)
        unsolved = 2 * sensitivity @ np.abs(A @ x + b)
        return Uncertain(float(self.normal @ x - self.offset), float(EPS * terms + unsolved))

    def speed(self, mode: int, x: Array) -> Uncertain:
        """Return how fast a mode changes the switching signal at a state."""
        A = self.A[mode]
        b = self.b[mode]
        terms = np.abs(self.normal) @ (np.abs(A) @ np.abs(x) + np.abs(b))
        return Uncertain(self.normal @ (A @ x + b), ROUNDING * terms)


@dataclass(frozen=True, eq=False)
class SignalEquation:
    """The switching signal's own dynamics.

    Attributes
    ----------
    coefficients : (mode, order) array
        ``[a]`` or ``[a, k]``.
    turns : two Uncertain
        How each mode's ``s'`` changes along the line. Their ratio is the manual's ρ.
    jump : Uncertain
        Mode 1's ``s'`` at the point of the line where mode 0's is zero: the manual's δ.
    residual, tolerance : float
        A bound on the relative misfit of the equation at any frequency, and what is put down to
        rounding.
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
    """In the plane the equation is each mode's characteristic polynomial."""
    A = modes.A
    normal = modes.normal
    along = np.array([-normal[1], normal[0]])
    first, second = map(
        Uncertain, normal @ A @ along, ROUNDING * np.abs(normal) @ np.abs(A) @ np.abs(along)
    )
    is_flat = [abs(turn.value) <= turn.noise for turn in (first, second)]
    if all(is_flat):
        return SignalEquation(-(normal @ A @ normal)[:, None] / (normal @ normal))
    coefficients = np.column_stack([-np.trace(A, axis1=1, axis2=2), np.linalg.det(A)])
    if any(is_flat):
        return SignalEquation(coefficients, (first, second))
    foot = normal * modes.offset / (normal @ normal)
    tangency = foot - along * modes.speed(0, foot).value / first.value
    before = modes.speed(0, tangency)
    after = modes.speed(1, tangency)
    ratio = second.value / first.value
    jump = Uncertain(after.value - ratio * before.value, after.noise + abs(ratio) * before.noise)
    return SignalEquation(coefficients, (first, second), jump)


@np.errstate(all="ignore")
def fitted_equation(modes: TwoModes) -> SignalEquation:
    """Fit the equation to the frequency response from what a switch changes to the signal.

    That response is blind to the coordinates, to states that the signal does not see, and to
    states that no switch excites, such as an observer's error. Both modes must be stable, with
    their equilibria on opposite sides.
    """
    distinct = range(1 if modes.shares_matrix else 2)
    responses = [_Response.of(modes, mode) for mode in distinct]
    if not all(response.is_in_range for response in responses):
        return NO_FIT
    noise = max(response.relative_noise for response in responses)
    tolerance = float(np.clip(noise, LEAST_TOLERANCE, MOST_TOLERANCE))
    for fit in (_Response.first_order, _Response.second_order):
        fits, residuals = zip(*(fit(each, tolerance) for each in responses), strict=True)
        if np.max(residuals) <= tolerance:
            break
    coefficients = np.array([fits[0], fits[-1]])
    residual = float(np.max(residuals))
    if not residual < np.inf:
        return NO_FIT
    if coefficients.shape[1] == 1:
        return SignalEquation(coefficients, residual=residual, tolerance=tolerance)
    ratio, shear, misfit = _speed_relation(modes, responses[0], coefficients, tolerance)
    speed = modes.speed(1, modes.equilibria[0])
    rest = modes.rest(0)
    if modes.shares_matrix:
        terms = np.abs(modes.normal) @ np.abs(modes.b).sum(axis=0)
        speed = Uncertain(float(modes.normal @ (modes.b[1] - modes.b[0])), ROUNDING * terms)
    jump = Uncertain(speed.value - shear * rest.value, speed.noise + abs(shear) * rest.noise)
    turns = Uncertain(1.0, 0.0), Uncertain(ratio, 0.0)
    return SignalEquation(coefficients, turns, jump, float(np.maximum(residual, misfit)), tolerance)


def _pushes(modes: TwoModes, mode: int) -> tuple[Array, Array]:
    """Return columns that span every change of velocity at a switch, and the sizes of their terms.

    The first is the change at the other mode's equilibrium, to which the signal always responds.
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


def _resolved(A: Array, shifts: ComplexArray, pushes: Array, normal: Array) -> tuple[Any, Any]:
    """Return ``(p I - A)^-1 pushes``, refined once, and ``normal (p I - A)^-1``, for each p."""
    if len(A) <= LARGE:
        shifted = shifts[..., None] * np.eye(len(A)) - A
        inverses = np.linalg.inv(shifted)
        states = inverses @ pushes.astype(complex)
        return states + inverses @ (pushes - shifted @ states), normal @ inverses
    found = []
    negated = np.asfortranarray(-A, complex)
    for shift in shifts[:, 0]:
        shifted = negated.copy("F")
        shifted[np.diag_indices(len(A))] += shift
        *factors, _ = lapack.zgetrf(shifted)
        state = lapack.zgetrs(*factors, pushes)[0]
        state += lapack.zgetrs(*factors, pushes - shifted @ state)[0]
        found.append((state, lapack.zgetrs(*factors, normal, trans=1)[0]))
    return np.array([state for state, _ in found]), np.array([row for _, row in found])


class _Response(NamedTuple):
    """``G(p) = normal (p I - A)^-1 pushes``, shaped (point, push), and what goes with it.

    Each push is judged against its own response, so that a large one cannot hide another's misfit.
    """

    poles: ComplexArray
    points: ComplexArray
    states: ComplexArray
    signal: ComplexArray
    at_zero: Array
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
        states, sensitivity = _resolved(A, shifts, pushes, normal)
        signal = normal @ states
        terms = terms + np.abs(A - np.diag(diagonal)) @ np.abs(states)
        terms += np.abs(shifts - diagonal)[..., None] * np.abs(states)
        noise = ROUNDING * (np.abs(sensitivity)[:, None] @ terms)[1:, 0]
        # Where the signal is blind to a push, the inverse's own rounding is all that is left.
        noise += ROUNDING**2 * np.abs(normal).max() * np.abs(states[1:]).max(axis=1)
        values = states[1:], signal[1:], signal[0].real, normal @ pushes, noise
        return cls(modes.poles[mode], points[:, None], *values)

    @property
    def is_in_range(self) -> bool:
        """Whether the fit's products stay clear of underflow and overflow."""
        sizes = np.abs(np.append(self.points, self.at_zero[0]))
        return bool((np.abs(np.log10(sizes)) < MOST_DECADES).all())

    @property
    def relative_noise(self) -> float:
        """How much of the first push's response rounding could explain."""
        return float((self.noise[:, 0] / np.maximum(np.abs(self.signal[:, 0]), TINY)).max())

    @property
    def speed(self) -> ComplexArray:
        """The response of ``normal @ A @ x``."""
        return self.points * self.signal - self.first_speed

    def first_order(self, tolerance: float) -> tuple[Array, float]:
        """Return ``[a]`` and the relative misfit of ``G(p) = a G(0) / (p + a)``."""
        a = self.first_speed[:1] / self.at_zero[:1]
        if not a[0] > 0:
            return a, np.inf
        lag = 1 + self.points / a
        sizes = np.abs(self.at_zero) + np.abs(lag) * _floor(self.noise, tolerance)
        misfit = np.abs(self.signal * lag - self.at_zero) / sizes
        return a, float(misfit.max() * peak_factor(self.points.imag[:, 0], self.poles))

    def second_order(self, tolerance: float) -> tuple[Array, float]:
        """Return ``[a, k]`` and the misfit of ``G(p) = (δ p + k G(0)) / (p² + a p + k)``."""
        p = self.points
        floor = _floor(self.noise, tolerance)
        terms = np.array([p * self.signal, self.signal - self.at_zero])
        sizes = np.abs(p) * (np.abs(self.signal) + floor)
        for _ in range(2):
            fit, misfit = _least_squares(terms, -p * self.speed, sizes)
            if not (fit > 0).all():
                return fit, np.inf
            sizes, factor = self.numerators(fit, floor)
        return fit, float(np.abs(misfit / sizes).max() * factor)

    def numerators(self, coefficients: Array, floor: Array) -> tuple[Array, float]:
        """Return the size of each ``δ p + k G(0)``, and the peak factor of a misfit over it."""
        a, k = coefficients
        p = self.points
        omegas = self.points.imag[:, 0]
        level = k * np.abs(self.at_zero) + TINY
        slope = np.abs(self.first_speed)
        # Each corner is moved to within the points, which then resolve it.
        level = np.maximum(level, slope * omegas[0])
        corners = level / np.maximum(slope, level / omegas[-1])
        factor = max(peak_factor(omegas, np.append(self.poles, -corner)) for corner in corners)
        return level * np.abs(1 + p / corners) + np.abs(p * p + a * p + k) * floor, factor


def _floor(noise: Array, tolerance: float) -> Array:
    """Return the size against which noise just passes. The first push must do without."""
    floor = noise / tolerance + np.sqrt(TINY)
    floor[:, 0] = 0
    return floor


def _speed_relation(
    modes: TwoModes, response: _Response, coefficients: Array, tolerance: float
) -> tuple[float, float, float]:
    """Fit mode 1's ``s'`` as ρ times mode 0's, plus σ s. Return ρ, σ and the relative misfit."""
    if modes.shares_matrix:
        return 1.0, 0.0, 0.0
    rates = np.abs(coefficients[:, 0]) + np.sqrt(np.abs(coefficients[:, 1]))
    change = modes.normal @ (modes.A[1] - modes.A[0]) @ response.states
    noise = ROUNDING * np.abs(modes.normal) @ np.abs(modes.A).sum(axis=0) @ np.abs(response.states)
    floor = _floor(response.noise + noise / rates.sum(), tolerance)
    terms = np.array([response.speed, response.signal])
    (excess, shear), misfit = _least_squares(terms, change, np.abs(response.signal) + floor)
    # Relative to the response, whose inverse is the signal's polynomial over its numerator.
    a, k = coefficients[0]
    p = response.points
    sizes, factor = response.numerators(coefficients[0], floor)
    bound = np.abs(misfit * (p * p + a * p + k) / sizes).max() * factor
    return 1 + excess, shear, bound / (abs(1 + excess) * rates[0] + rates[1])


def _least_squares(
    terms: ComplexArray, target: ComplexArray, sizes: Array
) -> tuple[Array, ComplexArray]:
    """Return the real weights of `terms` that fit best, relative to `sizes`, and the misfit."""
    columns = (terms / sizes).reshape(len(terms), -1).view(float).T
    if not (np.isfinite(columns).all() and np.isfinite(target / sizes).all()):
        return np.full(len(terms), np.nan), np.nan * target
    scales = np.maximum(np.abs(columns).max(axis=0), TINY)
    weights = np.linalg.lstsq(columns / scales, (target / sizes).ravel().view(float))[0] / scales
    return weights, np.tensordot(weights, terms, 1) - target
