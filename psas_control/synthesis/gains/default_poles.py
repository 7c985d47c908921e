"""Closed-loop poles that cost little effort. All rates are in units of the wanted ω."""

import itertools
from collections.abc import Iterator

import numpy as np

from psas_control import policy
from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.linalg import reachable

NEAR = 0.1  # Poles this close, relative to their size or decay, count as one multiple pole.


def oscillator_pairs(dwells: Array, decay: float, turn: float) -> ComplexArray:
    """Return one complex pair for both modes, (mode, 2)."""
    ringing = turn * np.pi / dwells.max()
    return np.tile([complex(-decay, ringing), complex(-decay, -ringing)], (2, 1))


def without_slowest_two(poles: ComplexArray) -> ComplexArray:
    """Give the oscillator the two poles nearest the origin; half of a pair stays as a real pole."""
    poles = _with_multiple_poles_restored(poles)
    upper = poles[poles.imag >= 0]
    # Of a pole and its mirror image, the unstable one has to move anyway.
    first, *kept = upper[np.lexsort((-upper.real, np.round(np.log(np.abs(upper) + 1e-3), 6)))]
    if not first.imag:
        second = kept.pop(0)
        kept += [-abs(second)] if second.imag else []
    return np.array(kept + [pole.conjugate() for pole in kept if pole.imag], dtype=complex)


def without_any_two(poles: ComplexArray) -> Iterator[ComplexArray]:
    """Yield what is left by each choice of two real poles, or of one pair."""
    poles = _with_multiple_poles_restored(poles)
    for taken in itertools.combinations(range(len(poles)), 2):
        first, second = poles[list(taken)]
        if first == second.conjugate() or first.imag == second.imag == 0:
            yield np.delete(poles, taken)


def settled(poles: ComplexArray, decay: float) -> ComplexArray:
    """Move poles no further than it takes: mirror unstable ones, and hasten slow or ringing ones.

    A pole that is fast and damped enough stays where it is, which takes no gain.
    """
    poles = _with_multiple_poles_restored(poles)
    least = np.maximum(decay, policy.LEAST_DAMPING * np.abs(poles.imag))
    moved = -np.maximum(np.abs(poles.real), least) + 1j * poles.imag
    for group in _clusters(moved, NEAR * -moved.real):
        if (moved[group] != poles[group]).any():
            moved[group] = _fanned_out(moved[group])
    return moved


def _fanned_out(poles: ComplexArray) -> ComplexArray:
    """Part poles that would coincide, since a multiple pole is sensitive to every error."""
    centre = _centre(poles)
    steps = np.arange(len(poles)) - (len(poles) - 1) / 2
    spacing = -centre.real / 2
    if centre.imag:
        spacing = min(spacing, abs(centre.imag) / len(poles))
    return centre + 1j * spacing * steps


def _with_multiple_poles_restored(poles: ComplexArray) -> ComplexArray:
    """Rounding splits a k-fold pole by ε^(1/k), differently in each basis, but keeps its mean."""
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
    is_about_real_axis = poles.imag.min() <= 0 <= poles.imag.max()
    return complex(poles.real.mean(), 0 if is_about_real_axis else poles.imag.mean())


def _clusters(poles: ComplexArray, reach: Array) -> list[list[int]]:
    """Return the chains of two or more poles that lie within reach of each other."""
    is_near = np.abs(poles[:, None] - poles) <= np.maximum.outer(reach, reach)
    if np.count_nonzero(is_near) <= len(poles):
        return []
    chains = {tuple(np.flatnonzero(row).tolist()) for row in reachable(is_near) if row.sum() > 1}
    return [list(chain) for chain in sorted(chains)]
