"""Which channels show the rhythm. The others are left out, so that they cannot spoil it."""

import contextlib

import numpy as np

from psas_control.base.arrays import Array, BoolArray
from psas_control.base.errors import NoLimitCycleError
from psas_control.identification.signal.cycles import Cycles
from psas_control.identification.signal.fundamental import find_cycles
from psas_control.identification.signal.period import evidence

# Noise in a mean cycle, over its peak-to-peak, from which it would bend the others' arcs.
_BLURRED = 0.02


def screened_cycles(time: Array, signals: Array, near: float | None) -> tuple[Cycles, BoolArray]:
    """Return the cycles of the channels that show them clearly, and which channels those are."""

    def attempt(kept: BoolArray) -> tuple[Cycles, BoolArray]:
        """Return the cycles of the `kept` channels, and which channels show them clearly."""
        cycles = find_cycles(time, signals if kept.all() else signals[kept], near)
        clear = kept.copy()
        clear[kept] = _is_clear(cycles)
        return cycles, clear

    def without_unclear(cycles: Cycles, kept: BoolArray) -> tuple[Cycles, BoolArray]:
        """Return the cycles and their channels, found anew until no unclear channel is left."""
        while kept.sum() < len(cycles.signals):
            cycles, kept = attempt(kept)
        return cycles, kept

    shown = np.zeros(len(signals), dtype=bool)  # Stays so if the first attempt fails.
    try:
        cycles, shown = attempt(np.ones(len(signals), dtype=bool))
        if shown.all() or _is_convincing(cycles):
            return without_unclear(cycles, shown)
    except NoLimitCycleError:
        if len(signals) == 1:
            raise
    # The channels disagree, and a drifting one may have passed for the rhythm: test each alone.
    scores = np.array([evidence(time, values, near) for values in signals])
    is_strong = scores >= min(scores.max() / 2, scores.max())
    if (shown & is_strong).any():
        is_strong |= shown
    alone = [np.arange(len(scores)) == index for index in np.argsort(-scores)[:3]]
    for kept in [is_strong, *alone[:-1]]:
        with contextlib.suppress(NoLimitCycleError):
            return without_unclear(*attempt(kept))
    return attempt(alone[-1])


def _is_clear(cycles: Cycles) -> BoolArray:
    """Return which channels oscillate, and have a mean cycle not much noisier than the best."""
    ratios = cycles.scatter / cycles.scales
    counts = np.sum(~np.isnan(cycles.signals) & cycles.steady, axis=1)
    blur = ratios * np.sqrt(cycles.bins / np.maximum(counts, 1))
    is_noisy = (blur > _BLURRED) & (ratios > 0.1) & (blur > 3 * blur[cycles.oscillates].min())
    return cycles.oscillates & ~is_noisy


def _is_convincing(cycles: Cycles) -> bool:
    """Return whether some channel repeats too often, and too well, for chance."""
    ratios = (cycles.scatter / cycles.scales)[cycles.oscillates]
    return bool(cycles.used.sum() >= 8 and cycles.lost_share < 0.1 and ratios.min() < 0.1)
