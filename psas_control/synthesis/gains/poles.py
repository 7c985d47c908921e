"""Closed-loop poles: those that users give, and default ones that cost little effort.

The defaults are in units of the specified ω.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from psas_control import policy
from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.errors import InfeasibleError
from psas_control.base.linalg import reachable
from psas_control.base.report import show

CONJUGATE = 1e-9  # Poles that differ by this share of their size count as each other's conjugate.
MOST_TIME_CONSTANTS = 22  # In one dwell time. After more, rounding decides when the mode ends.
NEAR = 0.1  # Poles this close, relative to their size or decay, count as one multiple pole.


class Poles(NamedTuple):
    """The closed-loop poles of a design with two modes.

    `pairs` has a row for each mode, with the two poles that shape the oscillation. `rest` holds the
    other poles, which are the same in both modes; it is None if they are not given.
    """

    pairs: ComplexArray
    rest: ComplexArray | None = None

    def over(self, rate: float) -> "Poles":
        """Return all the poles divided by `rate`."""
        return Poles(self.pairs / rate, None if self.rest is None else self.rest / rate)


def as_poles(poles: Any, nstates: int = 2) -> Poles:
    """Return the user's closed-loop poles as `Poles`, after checking them.

    The user gives either the two poles that shape the oscillation, or all the poles with those two
    first. A single list applies to both modes. An array with two rows gives each mode its own
    poles.
    """
    given = as_complex(poles)
    rows = given if given.ndim == 2 and min(given.shape) > 1 else np.tile(given.ravel(), (2, 1))
    if given.ndim > 2 or len(rows) != 2 or not 2 <= rows.shape[1] <= nstates:
        more = f", or up to {nstates} poles with that pair first," if nstates > 2 else ""
        raise ValueError(
            f"poles must be the oscillator's pair{more} for both modes or in one row for each; "
            f"received shape {given.shape}"
        )
    if (rows.real >= 0).any():
        remedy = "give them negative real parts: switching sustains the oscillation, not the poles"
        if (rows.real > 0).all() and (np.abs(rows) < 1).all():
            remedy += ". They are continuous-time poles even with dt: for a pole z give log(z) / dt"
        raise ValueError(
            f"poles must be stable, received {show(rows[rows.real >= 0][0].item())}; {remedy}"
        )
    rows = np.array([_pair_first(paired(row)) for row in rows])
    if not np.array_equal(np.sort(rows[0, 2:]), np.sort(rows[1, 2:])):
        raise ValueError(
            "the modes may differ only in their first two poles, or the cycle cannot be proved "
            "stable; give both the same further poles"
        )
    return Poles(rows[:, :2], rows[0, 2:] if rows.shape[1] > 2 else None)


def check_fit(pair: ComplexArray, dwell: float, mode: int) -> None:
    """Raise InfeasibleError if a mode with this `pair` of poles cannot last the time `dwell`.

    The error is raised if `dwell` is at least half the period of the poles' damped oscillation. It
    is also raised if the state comes to rest long before the mode should end.
    """
    ringing = np.abs(pair.imag).max()
    decay = -pair.real.max()
    if ringing * dwell >= np.pi * (1 - 1e-9):
        raise InfeasibleError(
            f"the oscillator poles of mode {mode} ring at {ringing:.6g} rad per unit of time, so "
            f"its arc would end before its dwell time of {dwell:.6g}; keep their imaginary part "
            f"below pi / dwell = {np.pi / dwell:.6g}"
        )
    if decay * dwell > MOST_TIME_CONSTANTS:
        raise InfeasibleError(
            f"with the poles {show(pair)}, mode {mode} comes to rest long before its dwell time of "
            f"{dwell:.6g} is over, and rounding would decide when it switches; give it a pole "
            f"slower than {-MOST_TIME_CONSTANTS / dwell:.3g}"
        )


def as_complex(poles: Any) -> ComplexArray:
    """Return the poles as a complex array. Raise unless they are finite numbers."""
    try:
        if np.asarray(poles).dtype.kind in "USb":
            raise TypeError
        given = np.array(poles, dtype=complex)
    except (TypeError, ValueError):
        raise TypeError(
            f"poles must be numbers, in rows of equal length; received {poles!r:.60}"
        ) from None
    if not np.isfinite(given).all():
        raise ValueError("poles contains NaN or infinity; give finite numbers")
    return given


def paired(poles: ComplexArray) -> list[complex]:
    """Return the poles in their order, but with each complex one followed by its conjugate."""
    left = poles.tolist()
    ordered = []
    while left:
        pole = left.pop(0)
        if abs(pole.imag) <= CONJUGATE * abs(pole):
            ordered.append(complex(pole.real))
            continue
        twins = [each for each in left if abs(each - pole.conjugate()) <= CONJUGATE * abs(pole)]
        if not twins:
            raise ValueError(
                f"the pole {show(pole)} is unpaired; real gains need its conjugate "
                f"{show(pole.conjugate())} too"
            )
        left.remove(twins[0])
        ordered += [pole, pole.conjugate()]
    return ordered


def _pair_first(poles: list[complex]) -> list[complex]:
    """Return the poles, reordered so that the first two are both real or a conjugate pair.

    Those two will shape the oscillation. If the list starts with one real pole and then a complex
    pair, the pair moves to the front.
    """
    if poles[0].imag == 0 and poles[1].imag != 0:
        return [*poles[1:3], poles[0], *poles[3:]]
    return poles


def without(poles: ComplexArray, fixed: ComplexArray) -> ComplexArray:
    """Return `poles` with one match removed for each pole in `fixed`.

    Two poles match if they agree to about four digits. A fixed pole with no match is ignored.
    """
    for pole in fixed:
        nearest = np.abs(poles - pole).argmin()
        if abs(poles[nearest] - pole) <= 1e-4 * abs(pole):
            poles = np.delete(poles, nearest)
    return poles


def with_conjugates(poles: Sequence[complex]) -> ComplexArray:
    """Return the poles, followed by the conjugate of each complex one."""
    return np.array([*poles, *(pole.conjugate() for pole in poles if pole.imag)], complex)


def oscillator_pairs(
    dwells: Array, decay: float, turn: float = policy.OSCILLATOR_TURN
) -> ComplexArray:
    """Return a complex pair of poles, repeated in one row for each of the two modes.

    The real part is ``-decay``. The imaginary part is ``turn * π`` divided by the longer of the two
    dwell times in `dwells`.
    """
    pole = complex(-decay, turn * np.pi / dwells.max())
    return np.tile([pole, pole.conjugate()], (2, 1))


def without_slowest_two(poles: ComplexArray) -> ComplexArray:
    """Return `poles` without the two that are nearest the origin.

    If that removes only one pole of a complex pair, its partner is replaced by a stable real pole
    of the same magnitude.
    """
    poles = _with_multiple_poles_restored(poles)
    upper = poles[poles.imag >= 0]
    sizes = np.round(np.log(np.abs(upper) + 1e-3), 6)
    # Of a pole and its mirror image, the unstable one has to move anyway.
    first, *kept = upper[np.lexsort((-upper.real, sizes))]
    if not first.imag:
        second = kept.pop(0)
        if second.imag:
            kept.append(-abs(second))
    return with_conjugates(kept)


def without_any_two(poles: ComplexArray) -> Iterator[ComplexArray]:
    """Yield copies of `poles`, each with a different choice of two poles removed.

    The two that are removed are either both real or a conjugate pair.
    """
    poles = _with_multiple_poles_restored(poles)
    for taken in itertools.combinations(range(len(poles)), 2):
        first, second = poles[list(taken)]
        if first == second.conjugate() or first.imag == second.imag == 0:
            yield np.delete(poles, taken)


def settled(poles: ComplexArray, decay: float) -> ComplexArray:
    """Return the poles, moved left where needed so that all decay at least at rate `decay`.

    Unstable poles are first mirrored in the imaginary axis, and lightly damped poles get more
    damping. A pole that is already fast and damped enough is not moved, so it needs no gain.
    """
    poles = _with_multiple_poles_restored(poles)
    least = np.maximum(decay, policy.LEAST_DAMPING * np.abs(poles.imag))
    moved = -np.maximum(np.abs(poles.real), least) + 1j * poles.imag
    for group in _clusters(moved, NEAR * -moved.real):
        if (moved[group] != poles[group]).any():
            moved[group] = _fanned_out(moved[group])
    return moved


def _fanned_out(poles: ComplexArray) -> ComplexArray:
    """Return a cluster of poles spread out evenly about its mean, along the imaginary axis.

    This avoids a repeated pole, which is very sensitive to errors.
    """
    centre = _centre(poles)
    steps = np.arange(len(poles)) - (len(poles) - 1) / 2
    spacing = -centre.real / 2
    if centre.imag:
        spacing = min(spacing, abs(centre.imag) / len(poles))
    return centre + 1j * spacing * steps


def _with_multiple_poles_restored(poles: ComplexArray) -> ComplexArray:
    """Return the poles, with rounding error removed from any repeated poles.

    Rounding splits a k-fold pole into a cluster whose width is about the k-th root of machine
    precision. The cluster's mean stays accurate, so each pole in the cluster is replaced by the
    mean.
    """
    poles = poles.astype(complex)
    sizes = np.maximum(np.abs(poles), 1)
    for nearness in (1e-4, 1e-2, NEAR):
        for group in _clusters(poles, nearness * sizes):
            centre = _centre(poles[group])
            spread = (poles[group] - centre) / sizes[group].max()
            if not spread.any() or np.abs(np.poly(spread)[1:]).max() < 1e-10:
                poles[group] = centre
    return poles


def _centre(poles: ComplexArray) -> complex:
    """Return the mean of a cluster of poles, made real if the cluster spans the real axis."""
    is_about_real_axis = poles.imag.min() <= 0 <= poles.imag.max()
    return complex(poles.real.mean(), 0 if is_about_real_axis else poles.imag.mean())


def _clusters(poles: ComplexArray, reach: Array) -> list[list[int]]:
    """Return the indices of the poles in each cluster of two or more nearby poles.

    Two poles are neighbours if their distance is within the `reach` of either one. A cluster holds
    all the poles that are linked through neighbours.
    """
    is_near = np.abs(poles[:, None] - poles) <= np.maximum.outer(reach, reach)
    if np.count_nonzero(is_near) <= len(poles):
        return []
    chains = {tuple(np.flatnonzero(row).tolist()) for row in reachable(is_near) if row.sum() > 1}
    return [list(chain) for chain in sorted(chains)]
