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
    """Return the recording cut into cycles, and a mask of the channels that were used for it.

    Channels that do not show the oscillation clearly are left out.
    """

    def attempt(kept: BoolArray) -> tuple[Cycles, BoolArray]:
        """Return the cycles found in the channels `kept`, and a mask of the clear channels.

        A channel is clear if it is marked in `kept`, oscillates, and is not too noisy.
        """
        cycles = find_cycles(time, signals if kept.all() else signals[kept], near)
        clear = kept.copy()
        clear[kept] = _is_clear(cycles)
        return cycles, clear

    def without_unclear(cycles: Cycles, kept: BoolArray) -> tuple[Cycles, BoolArray]:
        """Return the cycles and the mask of their channels, with all unclear channels dropped.

        An unclear channel is too noisy or does not oscillate. The cycles are found again after each
        drop, until no such channel is left.
        """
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
    """Return a mask of the channels that show the cycle clearly.

    Such a channel oscillates, and its mean cycle is not much noisier than the cleanest channel's.
    """
    ratios = cycles.scatter / cycles.scales
    counts = np.sum(~np.isnan(cycles.signals) & cycles.steady, axis=1)
    blur = ratios * np.sqrt(cycles.bins / np.maximum(counts, 1))
    is_noisy = (blur > _BLURRED) & (ratios > 0.1) & (blur > 3 * blur[cycles.oscillates].min())
    return cycles.oscillates & ~is_noisy


def _is_convincing(cycles: Cycles) -> bool:
    """Return whether some channel repeats so often and so closely that chance cannot explain it."""
    ratios = (cycles.scatter / cycles.scales)[cycles.oscillates]
    return bool(cycles.used.sum() >= 8 and cycles.lost_share < 0.1 and ratios.min() < 0.1)
