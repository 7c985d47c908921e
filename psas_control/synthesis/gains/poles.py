"""Closed-loop poles as users give them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import ComplexArray
from psas_control.base.errors import InfeasibleError
from psas_control.base.report import show

CONJUGATE = 1e-9  # Poles that differ by this share of their size count as each other's conjugate.
MOST_TIME_CONSTANTS = 22


class Poles(NamedTuple):
    """The oscillator's pair in each mode, (mode, 2), and the poles that the modes share."""

    pairs: ComplexArray
    rest: ComplexArray | None = None

    def over(self, rate: float) -> Poles:
        return Poles(self.pairs / rate, None if self.rest is None else self.rest / rate)


def as_poles(poles: Any, nstates: int = 2) -> Poles:
    """Accept a pair or all the poles, oscillator first, for both modes or in a row for each."""
    given = as_complex(poles)
    rows = given if given.ndim == 2 and min(given.shape) > 1 else np.tile(given.ravel(), (2, 1))
    if given.ndim > 2 or len(rows) != 2 or rows.shape[1] < 2 or rows.shape[1] > nstates:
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
    """Refuse oscillator poles with which no arc can last its dwell time."""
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
    paired = []
    while left:
        pole = left.pop(0)
        if abs(pole.imag) <= CONJUGATE * abs(pole):
            paired.append(complex(pole.real))
            continue
        twins = [each for each in left if abs(each - pole.conjugate()) <= CONJUGATE * abs(pole)]
        if not twins:
            raise ValueError(
                f"the pole {show(pole)} is unpaired; real gains need its conjugate "
                f"{show(pole.conjugate())} too"
            )
        left.remove(twins[0])
        paired += [pole, pole.conjugate()]
    return paired


def _pair_first(poles: list[complex]) -> list[complex]:
    """Where a real pole is followed by a complex pair, only that pair can be the oscillator."""
    if poles[0].imag == 0 and poles[1].imag != 0:
        return [*poles[1:3], poles[0], *poles[3:]]
    return poles


def without(poles: ComplexArray, fixed: ComplexArray) -> ComplexArray:
    """Take out each fixed pole that is listed, to about four digits."""
    for pole in fixed:
        nearest = np.abs(poles - pole).argmin()
        if abs(poles[nearest] - pole) <= 1e-4 * abs(pole):
            poles = np.delete(poles, nearest)
    return poles
