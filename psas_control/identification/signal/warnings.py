"""Reasons to doubt that one limit cycle describes a recording."""

from collections.abc import Iterator

import numpy as np
from scipy import spatial, stats

from psas_control.base.arrays import Array, IntArray
from psas_control.identification.signal.cycles import Cycles
from psas_control.identification.signal.settling import is_unsettled
from psas_control.identification.signal.swing import swings, usual_lengths

# Shares of the peak-to-peak, or of the period, from which a user should be told.
_IRREGULAR = 0.1
_CHAOTIC = 0.02
_FADING = 0.2
_DRIFTING = 1.0
_SPEEDING = 0.2


def doubts(cycles: Cycles) -> Iterator[str]:
    """Yield a sentence for each way in which the cycles are not one steady oscillation."""
    whole = np.flatnonzero(cycles.used & (cycles.coverage > 0.8))
    present = np.flatnonzero(cycles.seen)
    span = max(int(np.ptp(present)), len(whole)) if len(present) else len(whole)
    if len(whole) > 2:
        if swings(cycles.lengths[cycles.measured]):
            yield _swing(cycles)
        else:
            yield from _irregularity(cycles, whole)
        yield from _trends(cycles, whole, span)
        yield from _raggedness(cycles, whole)
    else:
        yield from _brevity(cycles)
    if is_unsettled(cycles):
        yield "the recording ends before the period has settled; record for longer"
    if (drift := np.max(drifts(cycles) / cycles.scales) * span / max(len(whole), 1)) > _DRIFTING:
        yield (
            f"the baseline drifts by about {drift:.1f} times the cycle's peak-to-peak; the drift "
            "was removed, and the model has the mean level"
        )
    if (lost := cycles.lost_share) > 0.25:
        yield (
            f"{lost:.0%} of the recording after the transient shows no such cycle and was left "
            "out, so no single cycle describes all of it; check the plot"
        )


def drifts(cycles: Cycles) -> Array:
    """Return the range of each channel's baseline over the used cycles."""
    return np.ptp(cycles.baseline[:, cycles.steady], axis=1)


def _swing(cycles: Cycles) -> str:
    usual = usual_lengths(cycles.lengths[cycles.measured]) / cycles.period
    return (
        f"the period swings between {usual.min():.2f} and {usual.max():.2f} times its mean, so no "
        "single cycle describes this recording; the model has the mean period and the mean cycle"
    )


def _raggedness(cycles: Cycles, whole: IntArray) -> Iterator[str]:
    scatter = np.min(cycles.scatter / cycles.scales)
    low, high = np.quantile(cycles.gains[whole], [0.1, 0.9])
    if len(whole) >= 8 and scatter > _IRREGULAR and high > 2 * low:
        yield (
            f"the rhythm is ragged: cycles have from {max(low, 0):.1f} to {high:.1f} times the "
            f"mean amplitude, and samples scatter by {scatter:.0%} of the peak-to-peak. Trust the "
            "period more than the shape"
        )


def _irregularity(cycles: Cycles, whole: IntArray) -> Iterator[str]:
    means, counts = (x[:, whole] for x in cycles.departures(8))
    traits = np.hstack(list(means))
    # Differences from one cycle to the next pass over slow change. White noise is taken off.
    steps = [
        np.mean(np.diff(residuals[cycles.steady & ~np.isnan(residuals)]) ** 2) / scale**2
        for residuals, scale in zip(cycles.residuals, cycles.scales, strict=True)
    ]
    white = np.mean(steps) / 2 * np.mean((counts > 0) / np.maximum(counts, 1))
    size = np.sqrt(max(np.mean(np.diff(traits, axis=0) ** 2) / 2 - 1.2 * white, 0))
    spread = np.nan_to_num(cycles.spread / cycles.period)
    if size > _IRREGULAR or spread > 0.15 or (size > _CHAOTIC and _is_predictable(traits)):
        yield (
            f"no single cycle describes this recording: successive cycles differ by {size:.0%} of "
            f"the peak-to-peak and {spread:.0%} in length, beyond the noise. It may be chaotic or "
            "have two rhythms; the model is of the mean cycle only"
        )


def _is_predictable(traits: Array) -> bool:
    """Say whether like cycles have like successors, as in chaos and unlike in noise."""
    traits = traits[-2000:]
    if len(traits) < 20:
        return False
    distances = spatial.distance_matrix(traits[:-1], traits[:-1])
    for offset in (-1, 0, 1):
        distances[np.eye(len(distances), k=offset, dtype=bool)] = np.inf
    misses = np.sum((traits[1:] - traits[1:][distances.argmin(axis=1)]) ** 2, axis=1)
    return bool(np.median(misses) < 0.25 * np.median(np.sum(np.diff(traits, axis=0) ** 2, axis=1)))


def _trends(cycles: Cycles, whole: IntArray, span: int) -> Iterator[str]:
    if abs(change := _change(whole, cycles.gains[whole], span)) > _FADING:
        yield (
            f"the amplitude {'decays' if change < 0 else 'grows'} by {abs(change) / span:.1%} a "
            "cycle, so this is no steady oscillation; the model has the mean amplitude of the "
            "cycles used"
        )
    if abs(change := _change(whole, cycles.lengths[whole], span)) > _SPEEDING:
        yield f"the period drifts by {change:+.0%} along the recording; the model has its mean"


def _change(numbers: IntArray, values: Array, span: int) -> float:
    """Return the relative change over `span` cycles, or 0 if chance may explain it."""
    line = stats.linregress(numbers, values)
    return line.slope * span / values.mean() if abs(line.slope) > 3.5 * line.stderr else 0.0


def _brevity(cycles: Cycles) -> Iterator[str]:
    gains = cycles.gains[cycles.used & (cycles.coverage > 0.45)]
    if len(gains) > 1 and np.ptp(gains) > 0.35:
        yield (
            "the few cycles differ much in amplitude, so the oscillation decays, grows or is "
            "irregular; record for longer"
        )
