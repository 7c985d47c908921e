"""Frequencies at which a rational function's samples bound it at every frequency.

Let B be the all-pass function with the same poles. If B's phase changes by at most g from one
sample to the next, a stable proper function's peak is at most its largest sample over
``cos(g / 4)``. docs/theory.md has the proof.
"""

import numpy as np

from psas_control.base.arrays import Array, ComplexArray

WIDEST_GAP = 1.5  # The most that B's phase may change between neighbouring samples, in radians.
MOST_HALVINGS = 64  # Of a gap that is too wide.


def resolving_frequencies(poles: ComplexArray) -> Array:
    """Return ascending frequencies at which to sample a frequency response with these stable poles.

    They are dense enough to resolve every peak, even if the poles are fast, lightly damped or close
    together.
    """
    speeds = np.abs(poles)
    # Rounding is judged at these samples too, so they also span the decades between the poles.
    count = 3 + int(2 * np.log10(speeds.max() / speeds.min()))
    reach = 4 * max(len(poles), 2)
    lowest = np.log(speeds.min() / reach)
    highest = np.log(speeds.max() * reach)
    span = np.exp(lowest + (highest - lowest) / (count - 1) * np.arange(count))
    # Each resonance gets a sample at its peak, and one on either flank.
    flanks = poles.imag + poles.real * np.array([[-1], [0], [1]])
    omegas = np.unique(np.append(span, flanks[flanks > span[0]]))
    for _ in range(MOST_HALVINGS):
        is_wide = np.diff(_phase(omegas, poles)) > WIDEST_GAP
        if not is_wide.any():
            break
        middles = np.sqrt(omegas[:-1]) * np.sqrt(omegas[1:])
        omegas = np.union1d(omegas, middles[is_wide])
    return omegas


def peak_factor(omegas: Array, poles: ComplexArray) -> float:
    """Return the factor by which a frequency response can exceed its largest sample at `omegas`.

    The bound holds for any real, proper transfer function with these stable poles.
    """
    phases = _phase(omegas, poles)
    # Negative frequencies mirror the positive ones, through zero and through infinity.
    ends = max(2 * phases[0], 2 * np.pi * len(poles) - 2 * phases[-1])
    gap = (phases[1:] - phases[:-1]).max(initial=ends)
    return 1 / np.cos(gap / 4) if gap < 2 * np.pi else np.inf


def _phase(omegas: Array, poles: ComplexArray) -> Array:
    """Return the phase lag at `omegas` of the all-pass function with these poles, in radians."""
    return 2 * np.arctan2(omegas[:, None] - poles.imag, -poles.real).sum(axis=1)
