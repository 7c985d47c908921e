"""Warnings that one limit cycle may not describe a recording."""

from collections.abc import Iterator

import numpy as np
from scipy import spatial, stats

from psas_control.base.arrays import Array, IntArray
from psas_control.identification.signal.cycles import Cycles
from psas_control.identification.signal.settling import is_unsettled
from psas_control.identification.signal.swing import swings, usual_lengths

_IRREGULAR = 0.1  # Cycles that differ by this share of the peak-to-peak get a warning.
_CHAOTIC = 0.02  # This smaller share is enough if the differences are predictable.
_FADING = 0.2  # The relative change of amplitude, over the recording, that gets a warning.
_DRIFTING = 1.0  # The drift of the baseline, in peak-to-peaks, that gets a warning.
_SPEEDING = 0.2  # The relative change of period, over the recording, that gets a warning.


def cycle_warnings(cycles: Cycles) -> Iterator[str]:
    """Yield a warning message for each way in which the cycles depart from a steady oscillation."""
    whole = np.flatnonzero(cycles.used & (cycles.coverage > 0.8))
    present = np.flatnonzero(cycles.seen)
    # The number of cycles that the oscillation lasts, used or not.
    span = max(int(np.ptp(present)), len(whole)) if len(present) else len(whole)
    if len(whole) > 2:
        if swings(cycles.lengths[cycles.measured]):
            yield _swing_warning(cycles)
        else:
            yield from _irregularity_warnings(cycles, whole)
        yield from _trend_warnings(cycles, whole, span)
        yield from _raggedness_warnings(cycles, whole)
    else:
        yield from _brevity_warnings(cycles)
    if is_unsettled(cycles):
        yield "the recording ends before the period has settled; record for longer"
    drift = np.max(drifts(cycles) / cycles.scales) * span / max(len(whole), 1)
    if drift > _DRIFTING:
        yield (
            f"the baseline drifts by about {drift:.1f} times the cycle's peak-to-peak; the drift "
            "was removed, and the model has the mean level"
        )
    lost = cycles.lost_share
    if lost > 0.25:
        yield (
            f"{lost:.0%} of the recording after the transient shows no such cycle and was left "
            "out, so no single cycle describes all of it; check the plot"
        )


def drifts(cycles: Cycles) -> Array:
    """Return how far each channel's baseline drifts, peak to peak, during the steady cycles."""
    return np.ptp(cycles.baseline[:, cycles.steady], axis=1)


def _swing_warning(cycles: Cycles) -> str:
    """Return the warning for a period that varies widely along the recording."""
    usual = usual_lengths(cycles.lengths[cycles.measured]) / cycles.period
    return (
        f"the period swings between {usual.min():.2f} and {usual.max():.2f} times its mean, so no "
        "single cycle describes this recording; the model has the mean period and the mean cycle"
    )


def _raggedness_warnings(cycles: Cycles, whole: IntArray) -> Iterator[str]:
    """Yield a warning if the cycles are noisy and vary much in amplitude.

    `whole` holds the indices of the fully recorded steady cycles, whose amplitudes are compared.
    """
    scatter = np.min(cycles.scatter / cycles.scales)
    low, high = np.quantile(cycles.relative_amplitudes[whole], [0.1, 0.9])
    if len(whole) >= 8 and scatter > _IRREGULAR and high > 2 * low:
        yield (
            f"the rhythm is ragged: cycles have from {max(low, 0):.1f} to {high:.1f} times the "
            f"mean amplitude, and samples scatter by {scatter:.0%} of the peak-to-peak. Trust the "
            "period more than the shape"
        )


def _irregularity_warnings(cycles: Cycles, whole: IntArray) -> Iterator[str]:
    """Yield a warning if successive cycles differ by more than noise explains.

    `whole` holds the indices of the fully recorded steady cycles, which are the ones compared.
    """
    means, counts = cycles.mean_residuals(8)
    counts = counts[:, whole]
    features = np.hstack(list(means[:, whole]))
    # Differences from one cycle to the next pass over slow change. White noise is taken off.
    steps = [
        np.mean(np.diff(residuals[cycles.steady & ~np.isnan(residuals)]) ** 2) / scale**2
        for residuals, scale in zip(cycles.residuals, cycles.scales, strict=True)
    ]
    white = np.mean(steps) / 2 * np.mean((counts > 0) / np.maximum(counts, 1))
    variance = np.mean(np.diff(features, axis=0) ** 2) / 2
    size = np.sqrt(max(variance - 1.2 * white, 0))
    spread = np.nan_to_num(cycles.spread / cycles.period)
    if size > _IRREGULAR or spread > 0.15 or (size > _CHAOTIC and _is_predictable(features)):
        yield (
            f"no single cycle describes this recording: successive cycles differ by {size:.0%} of "
            f"the peak-to-peak and {spread:.0%} in length, beyond the noise. It may be chaotic or "
            "have two rhythms; the model is of the mean cycle only"
        )


def _is_predictable(features: Array) -> bool:
    """Return whether the shape of one cycle predicts the shape of the next cycle.

    Chaos is predictable in this sense, but noise is not. Each row of `features` describes the shape
    of one cycle.
    """
    features = features[-2000:]
    if len(features) < 20:
        return False
    distances = spatial.distance_matrix(features[:-1], features[:-1])
    for offset in (-1, 0, 1):  # A cycle may not be matched with itself or its neighbours in time.
        distances[np.eye(len(distances), k=offset, dtype=bool)] = np.inf
    successors = features[1:]
    predicted = successors[distances.argmin(axis=1)]
    misses = np.sum((successors - predicted) ** 2, axis=1)
    changes = np.sum(np.diff(features, axis=0) ** 2, axis=1)
    return bool(np.median(misses) < 0.25 * np.median(changes))


def _trend_warnings(cycles: Cycles, whole: IntArray, span: int) -> Iterator[str]:
    """Yield one warning for a strong trend in amplitude, and one for a strong trend in period.

    The trends are fitted to the cycles whose indices are in `whole`. `span` is the number of cycles
    that the oscillation lasts.
    """
    change = _change(whole, cycles.relative_amplitudes[whole], span)
    if abs(change) > _FADING:
        yield (
            f"the amplitude {'decays' if change < 0 else 'grows'} by {abs(change) / span:.1%} a "
            "cycle, so this is no steady oscillation; the model has the mean amplitude of the "
            "cycles used"
        )
    change = _change(whole, cycles.lengths[whole], span)
    if abs(change) > _SPEEDING:
        yield f"the period drifts by {change:+.0%} along the recording; the model has its mean"


def _change(numbers: IntArray, values: Array, span: int) -> float:
    """Return the fraction by which `values` grow in `span` cycles, judged by a fitted line.

    For example, -0.2 is a fall of 20 % of their mean. The result is 0 if the slope could be chance.
    `numbers` holds each value's cycle number.
    """
    line = stats.linregress(numbers, values)
    is_significant = abs(line.slope) > 3.5 * line.stderr
    return line.slope * span / values.mean() if is_significant else 0.0


def _brevity_warnings(cycles: Cycles) -> Iterator[str]:
    """Yield a warning if the few cycles of a short recording differ much in amplitude."""
    amplitudes = cycles.relative_amplitudes[cycles.used & (cycles.coverage > 0.45)]
    if len(amplitudes) > 1 and np.ptp(amplitudes) > 0.35:
        yield (
            "the few cycles differ much in amplitude, so the oscillation decays, grows or is "
            "irregular; record for longer"
        )
