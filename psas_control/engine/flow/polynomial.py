"""The first place where a polynomial becomes positive, with no crossing missed."""

import math
from typing import Any

from psas_control.base.arrays import EPS, Array
from psas_control.engine.jit import compiled, inlined
from psas_control.engine.tolerances import GRAZE, TINY

NO_ROOT = math.inf

Bracket = tuple[float, float, float]  # The ends of an interval with one root, and a guess of it.
NONE = (0.0, 0.0, 0.0)  # There is no root.
UNKNOWN = (0.0, 0.0, -1.0)  # The quick test cannot tell.


@compiled
def first_crossing(
    c: Array, degree: int, span: float, scale: float, watch: Any, scratch: Array
) -> float:
    """Return the first s in [0, `span`] at which the polynomial `c` turns positive, or NO_ROOT.

    The polynomial is a guard's value as a function of time. Positive values that are tiny compared
    with `scale` are ignored as rounding error. If the arc starts on the guard, `watch` says so, and
    that root at s = 0 is skipped. `c` is overwritten.
    """
    noise = (GRAZE + watch.slack) * scale
    contact = watch.contact
    watch.contact = 0
    if span > 1:
        span = min(span, _root_bound(c, degree, noise))
    if span != 1 or contact > 0:
        # Scale the interval to [0, 1], and divide by s**contact.
        power = 1.0
        for j in range(degree + 1):
            if j >= contact:
                c[j - contact] = c[j] * power if c[j] else 0.0
            power *= span
        degree -= contact
        if contact > 0:
            c[0] = min(c[0], 0.0)
    c[0] -= noise
    if c[0] > 0:
        return 0.0
    if degree <= 0:
        return NO_ROOT
    low, high, guess = _bracket_at_a_glance(c, degree)
    if guess < 0:
        low, high, guess = _isolate(c, degree, scratch)
    return span * _refine(c, degree, noise, low, high, guess) if high > low else NO_ROOT


@inlined
def _root_bound(c: Array, degree: int, noise: float) -> float:
    """Return Fujiwara's upper bound on the solutions s of ``sum(c[j] * s**j) = noise``."""
    while degree > 0 and c[degree] == 0:
        degree -= 1
    bound = 0.0
    for j in range(degree):
        size = abs(c[j]) + (noise if j == 0 else 0.0)
        bound = max(bound, 2 * (size / abs(c[degree])) ** (1 / (degree - j)))
    return bound if bound else 1.0


@inlined
def _bracket_at_a_glance(c: Array, degree: int) -> Bracket:
    """Try a quick test to bracket the first root in [0, 1] of the polynomial `c`.

    Return (low, high, guess) for the root. Return NONE if there is no root, and UNKNOWN if the test
    is inconclusive. The test puts the first five terms in Bernstein form, and bounds the remaining
    terms.
    """
    c1 = c[1]
    c2 = c[2] if degree > 1 else 0.0
    c3 = c[3] if degree > 2 else 0.0
    c4 = c[4] if degree > 3 else 0.0
    rise = fall = end = 0.0
    for j in range(5, degree + 1):
        rise = rise + max(c[j], 0.0)
        fall = fall + j * min(c[j], 0.0)
        end = end + c[j]
    end += c[0] + c1 + c2 + c3 + c4
    # Later powers lie below the fourth, so they add to its coefficient alone.
    peak = max(c1 / 4, c1 / 2 + c2 / 6, 3 * c1 / 4 + c2 / 2 + c3 / 4, c1 + c2 + c3 + c4 + rise)
    if c[0] + peak <= 0:
        return NONE
    least_slope = min(
        c1, c1 + 2 * c2 / 3, c1 + 4 * c2 / 3 + c3, c1 + 2 * c2 + 3 * c3 + 4 * c4 + fall
    )
    if least_slope > 0:
        return (0.0, 1.0, c[0] / (c[0] - end)) if end > 0 else NONE
    return UNKNOWN


@inlined
def _isolate(c: Array, degree: int, scratch: Array) -> Bracket:
    """Return (low, high, guess) for the first root in [0, 1] of the polynomial `c`, or NONE.

    The search goes from left to right, and skips intervals with no positive Bernstein coefficient.
    By Descartes' rule, an interval whose coefficients change sign once holds exactly one root.
    """
    remainder = scratch[0]
    left = scratch[1]
    right = scratch[2]
    _to_bernstein(c, degree, remainder)
    start = 0.0
    share = 1.0
    while True:
        end = 1.0 if share == 1 else start + share * (1 - start)
        piece = remainder
        if share < 1:
            _split(remainder, degree, share, left, right)
            piece = left
        changes, guess = _sign_changes(piece, degree)
        if changes > 1 and end - start > 4 * EPS * end and end > 1e-300:
            share /= 2
        elif piece[degree] > 0:
            return start, end, start + guess * (end - start)
        elif share == 1:
            return NONE
        else:
            remainder, right = right, remainder
            start = end
            share = min(4 * share, 1.0)


@inlined
def _to_bernstein(c: Array, degree: int, b: Array) -> None:
    """Write to `b` the Bernstein coefficients on [0, 1] of the polynomial with coefficients `c`."""
    inverse_binomial = 1.0
    for j in range(degree + 1):
        b[j] = c[j] * inverse_binomial
        inverse_binomial *= (j + 1) / max(degree - j, 1)
    for first in range(1, degree + 1):
        before = b[first - 1]
        for j in range(first, degree + 1):
            b[j], before = b[j] + before, b[j]


@inlined
def _split(b: Array, degree: int, share: float, left: Array, right: Array) -> None:
    """Split the polynomial with Bernstein coefficients `b` at the point `share` in [0, 1].

    De Casteljau's algorithm writes the coefficients of the two pieces to `left` and `right`.
    """
    for j in range(degree + 1):
        right[j] = b[j]
    for level in range(degree + 1):
        left[level] = right[0]
        for j in range(degree - level):
            right[j] = (1 - share) * right[j] + share * right[j + 1]


@inlined
def _sign_changes(b: Array, degree: int) -> tuple[int, float]:
    """Return how often the Bernstein coefficients `b` change sign, and a guess of a root.

    The guess is the last point in [0, 1] at which the polygon through the coefficients crosses
    zero.
    """
    changes = 0
    place = 0.5
    for j in range(degree):
        if (b[j] > 0) != (b[j + 1] > 0):
            changes += 1
            place = (j + b[j] / (b[j] - b[j + 1])) / degree
    return changes, place


@inlined
def _refine(c: Array, degree: int, noise: float, low: float, high: float, s: float) -> float:
    """Return the root of the polynomial `c` between `low` and `high`, starting from the guess `s`.

    Halley's method is used. The caller has subtracted `noise` from the polynomial, and a last step
    corrects the root for that shift.
    """
    while True:
        value = c[degree]
        slope = 0.0
        bend = 0.0
        for j in range(degree - 1, -1, -1):
            bend = bend * s + slope
            slope = slope * s + value
            value = value * s + c[j]
        if value > 0:
            high = s
        else:
            low = s
        newton = value / slope
        curvature = bend / slope
        step = newton / (1 - newton * curvature)
        if slope > 0 and abs(newton) * max(abs(curvature), degree / s) <= 1e-6:
            s -= step
            break
        if not high - low > 2 * EPS * high + TINY:
            break
        s = s - step if low < s - step < high else (low + high) / 2
    discriminant = 1 - 4 * curvature * noise / slope
    if slope > 0 and discriminant > 0:
        s -= 2 * noise / slope / (1 + math.sqrt(discriminant))
    return max(s, 0.0)


@inlined
def sum_terms(z: Array, terms: Array, order: int, s: float, state: Array) -> None:
    """Write ``z + sum(terms[:, j] * s**j for j >= 1)`` to `state`.

    For speed, Horner's rule sums the even powers and the odd powers separately.
    """
    for i in range(len(z)):
        upper = lower = 0.0
        for j in range(order, 1, -2):
            upper = upper * (s * s) + terms[i, j]
            lower = lower * (s * s) + terms[i, j - 1]
        change = upper * s + lower
        if order % 2:
            change = change * s + terms[i, 1]
        state[i] = z[i] + change * s
