"""Closed forms for a mode in the plane.

With ``sigma`` half the trace, ``N = A - sigma I`` and ``N @ N = spread I``, the flow about the
equilibrium is ``exp(A t) = c(t) I + s(t) N``. A guard's turning points are then known exactly,
and each rise between them holds at most one crossing. This path takes the well-conditioned
arcs only: it declines the rest, and the Taylor path takes them.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from psas_control.base.arrays import Array
from psas_control.engine.jit import inlined, record_type
from psas_control.engine.tables import Cursor, Regimes
from psas_control.engine.tolerances import CONTACT, HUGE, TINY

_FIELDS = (
    "sigma",
    "spread",
    "root",  # The square root of the size of `spread`.
    "root_error",  # What rounding has left out of `root`.
    "upper",  # The rightmost of two real poles.
    "rate",  # The size of the largest pole.
    *("n00", "n01", "n10"),  # The entries of N, whose trace is zero.
    *("equilibrium0", "equilibrium1"),
    *("shortest", "longest"),  # The dwell times between which the closed form keeps its digits.
)
PLANE = record_type(*((name, float) for name in _FIELDS))
DECLINED = -1.0  # In place of a crossing's time, if the closed form is not to be trusted.
NEVER = math.inf
MOST_STIFFNESS = 1e3  # The fast pole over the slow one.


def plane_constants(field: Array) -> tuple[float, ...]:
    """Return the constants of the closed-form solution for the two-state affine `field`.

    The constants are ordered like the fields of the dtype `PLANE`. They are all zero if the closed
    form does not apply or would be inaccurate.
    """
    unusable = (0.0,) * len(_FIELDS)
    if field.shape != (2, 3) or not 1e-100 < np.abs(field[:, :2]).max() < 1e100:
        return unusable
    # Exact arithmetic, because these differences cancel when the poles nearly coincide.
    a, b, e, c, d, f = map(Fraction, field.ravel())
    sigma = float((a + d) / 2)
    exact_spread = (a - d) ** 2 / 4 + b * c
    spread = float(exact_spread)
    determinant = a * d - b * c
    root = math.sqrt(abs(spread))
    rate = abs(sigma) + root if spread >= 0 else math.hypot(sigma, root)
    if abs(determinant) * MOST_STIFFNESS <= rate**2:
        return unusable
    slow = abs(float(determinant)) / rate
    upper = sigma + root if sigma >= 0 else float(determinant) / (sigma - root)
    growth = upper if spread >= 0 else sigma
    growth_limit = 20 / abs(growth) if growth else NEVER
    turning_limit = 20 / root if spread < 0 else NEVER
    longest = min(growth_limit, turning_limit)
    shortest = 0.05 / slow
    equilibrium = float((b * f - d * e) / determinant), float((c * e - a * f) / determinant)
    N = float((a - d) / 2), float(b), float(c)
    root_error = float(abs(exact_spread) - Fraction(root) ** 2) / (2 * root) if root else 0.0
    return sigma, spread, root, root_error, upper, rate, *N, *equilibrium, shortest, longest


@inlined
def basis(plane: Any, t: float) -> tuple[float, float]:
    """Return the scalars c and s for which ``exp(A t) = c I + s N``.

    A is the 2-by-2 state matrix that `plane` describes, and ``N = A - trace(A) I / 2``.
    """
    if plane.spread < 0:
        decay = math.exp(plane.sigma * t)
        angle = plane.root * t
        cosine = math.cos(angle)
        sine = math.sin(angle)
        # The same rounding of the frequency in every turn would add up to a drift of phase.
        slip = plane.root_error * t
        return decay * (cosine - slip * sine), decay * (sine + slip * cosine) / plane.root
    decay = math.exp(plane.upper * t)
    gap = 2 * plane.root * t
    lag = math.exp(-gap) - 1 if gap > 0.5 else math.expm1(-gap)
    s = -lag / (2 * plane.root) if plane.root else t  # A double pole has the limit t.
    return decay * (1 + lag / 2), decay * s


@inlined
def offsets(plane: Any, x: Array) -> tuple[float, float, float, float]:
    """Return the two entries of ``d = x - equilibrium``, then the two entries of ``N @ d``.

    With c, s and N from `basis`, the state moves as ``equilibrium + c d + s N @ d``.
    """
    z0 = x[0] - plane.equilibrium0
    z1 = x[1] - plane.equilibrium1
    return z0, z1, plane.n00 * z0 + plane.n01 * z1, plane.n10 * z0 - plane.n00 * z1


@inlined
def leave_plane(
    plane: Any, regimes: Regimes, slot: int, cursor: Cursor, horizon: float
) -> tuple[float, int]:
    """Advance a two-state system to its first guard crossing, using the closed-form flow.

    Return the elapsed time and the row index of the crossed guard. If the closed form is unsuitable
    for this arc, the index is -1 and the state does not move.
    """
    rows = regimes.rows
    x = cursor.z
    z0, z1, w0, w1 = offsets(plane, x)
    dwell = min(horizon, plane.longest)
    guard = -1
    c = 0.0
    s = 0.0
    for row in range(regimes.slots[slot].guard, regimes.slots[slot].end, 2):
        h0 = h1 = 0.0
        for k in range(rows.start[row], rows.start[row + 1]):
            if rows.column[k] == 0:
                h0 = rows.weight[k]
            else:
                h1 = rows.weight[k]
        # Along the arc the guard is ``weights @ (1, c(t), s(t))``.
        level = h0 * plane.equilibrium0 + h1 * plane.equilibrium1 + rows.constant[row]
        sizes = (
            abs(h0 * plane.equilibrium0)
            + abs(h1 * plane.equilibrium1)
            + abs(rows.constant[row])
            + TINY,
            abs(h0 * z0) + abs(h1 * z1),
            abs(h0 * w0) + abs(h1 * w1),
        )
        weights = (level, h0 * z0 + h1 * z1, h0 * w0 + h1 * w1)
        t, ct, st = _first_crossing(plane, weights, sizes, dwell, cursor.watches[row].last_dwell)
        if t < plane.shortest or sizes[1] + sizes[2] > HUGE or cursor.watches[row].contact > 1:
            return 0.0, -1
        if t <= dwell:
            dwell = t
            guard = row
            c = ct
            s = st
    if guard >= 0:
        x[0] = plane.equilibrium0 + (c * z0 + s * w0)
        x[1] = plane.equilibrium1 + (c * z1 + s * w1)
        cursor.size[0] = abs(plane.equilibrium0) + abs(c * z0) + abs(s * w0)
        cursor.size[1] = abs(plane.equilibrium1) + abs(c * z1) + abs(s * w1)
        cursor.watches[guard].last_dwell = dwell
    return dwell, guard


Triple = tuple[float, float, float]


@inlined
def _first_crossing(
    plane: Any, weights: Triple, sizes: Triple, limit: float, guess: float
) -> Triple:
    """Return the first time t at which a guard is crossed, followed by ``basis(plane, t)``.

    `weights` describes how the guard's value varies with time. The time is NEVER if there is no
    crossing before `limit`, and DECLINED if the closed form cannot be trusted.
    """
    level, a, b = weights
    da, db = _derivative(plane, a, b)
    if da > 0 and level + a >= -CONTACT * (sizes[0] + sizes[1]):
        return DECLINED, 0.0, 0.0
    low, high, period = _first_rise(plane, da, db)
    while low < limit:
        t, c, s = _solve(plane, weights, sizes, max(low, 0.0), min(high, limit), guess)
        if t < NEVER:
            return t, c, s
        low = low + period
        high = high + period
    return NEVER, 0.0, 0.0


@inlined
def _derivative(plane: Any, a: float, b: float) -> tuple[float, float]:
    """Return p and q such that ``p c(t) + q s(t)`` is the derivative of ``a c(t) + b s(t)``.

    The scalar functions c and s are defined by ``exp(A t) = c(t) I + s(t) (A - trace(A) I / 2)``,
    where A is the 2-by-2 state matrix.
    """
    return plane.sigma * a + b, plane.sigma * b + plane.spread * a


@inlined
def _first_rise(plane: Any, a: float, b: float) -> Triple:
    """Return ``(start, end, period)`` of the first time interval where ``a c(t) + b s(t) > 0``.

    The interval repeats with that period. If it does not repeat, the period is NEVER.

    The scalar functions c and s are defined by ``exp(A t) = c(t) I + s(t) (A - trace(A) I / 2)``,
    where A is the 2-by-2 state matrix.
    """
    if plane.spread < 0:
        phase = math.atan2(a * plane.root, b)
        return -phase / plane.root, (math.pi - phase) / plane.root, 2 * math.pi / plane.root
    turn = -a / b
    if not (turn >= 0 and turn * plane.root < 1):
        turn = NEVER
    elif plane.root:
        turn = math.atanh(turn * plane.root) / plane.root
    if a > 0 or (a == 0 and b < 0):
        return 0.0, turn, NEVER
    return turn, NEVER, NEVER


@inlined
def _solve(plane: Any, weights: Triple, sizes: Triple, low: float, high: float, t: float) -> Triple:
    """Return the time t at which a guard's value is zero, followed by ``basis(plane, t)``.

    The value must be increasing from the time `low` to the time `high`. The argument `t` is a first
    guess. The result is NEVER if the value stays negative, and DECLINED if the time cannot be found
    accurately.
    """
    level, a, b = weights
    da, db = _derivative(plane, a, b)
    dda, ddb = _derivative(plane, da, db)
    end = high
    is_bracketed = False
    if not low < t < high:
        t = min(low + 1 / plane.rate, (low + high) / 2)
    for _ in range(60):
        c, s = basis(plane, t)
        value = level + a * c + b * s
        slope = da * c + db * s
        size = sizes[0] + sizes[1] * abs(c) + sizes[2] * abs(s)
        if t == end and value < -CONTACT * size:
            return NEVER, 0.0, 0.0
        newton = value / slope
        curvature = (dda * c + ddb * s) / (2 * slope)
        step = newton / (1 - newton * curvature)
        if abs(newton) * (plane.rate + abs(curvature)) <= 1e-6:
            if not slope * min(t, 1 / abs(curvature)) > 1e-3 * size:
                break  # The crossing is nearly tangent.
            # The last step is so short that a Taylor series carries c and s along.
            dc = plane.sigma * c + plane.spread * s
            ds = c + plane.sigma * s
            ddc = plane.sigma * dc + plane.spread * ds
            dds = dc + plane.sigma * ds
            return t - step, c - step * (dc - step / 2 * ddc), s - step * (ds - step / 2 * dds)
        if value > 0:
            high = t
            is_bracketed = True
        else:
            low = t
        if low < t - step < high:
            t -= step
        else:
            t = (low + high) / 2 if is_bracketed else end
    return DECLINED, 0.0, 0.0
