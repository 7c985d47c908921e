"""A waveform for ``psas synthesize``: one period of a recording, or a saved result's cycle."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from psas_control.base.arrays import Array
from psas_control.base.errors import FileFormatError, PsasWarning, warn
from psas_control.files.recordings.read import read_recording
from psas_control.files.saved.saving import load
from psas_control.synthesis.shapes.target import FEWEST_SAMPLES, PHASES, open_rows

MAX_JITTER = 0.25  # How far a time may be from an even grid, in steps, as when it was rounded.
_TICKS = (1, 1e3, 1e6, 1e9)  # How many of the file's units may make one of the period's.
_TURNS = (1, 2 * np.pi, 360)  # The length of a period whose times are phases.
_MISMATCH = 0.1  # How far noise may put the end from the start, over the peak-to-peak.
_RINGING = 0.05  # How far a spline may stray from a curve that keeps between the samples.


def read_waveform(path: Path, period: float | None = None) -> Any:
    """Read a target waveform from a file.

    A JSON file gives a saved fit or design. Any other file must hold one period, which is returned
    as evenly spaced samples. `period`, if known, helps to tell whether the last sample already
    belongs to the next period.
    """
    if path.suffix.lower() == ".json":
        result = load(path)
        if not hasattr(result, "cycle"):
            raise FileFormatError(f"{path} holds no cycle; give a saved fit or design, or samples")
        return result
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no time column", PsasWarning)
        recording = read_recording(path)
    samples = recording.signals
    missing = np.flatnonzero(np.isnan(samples).any(axis=0))
    if missing.size:
        raise FileFormatError(
            f"{path} has gaps, the first at sample {missing[0] + 1}, but a waveform is one whole "
            "period; fill them in, or for a longer recording save its fit by psas identify and "
            "give that"
        )
    if samples.shape[1] < FEWEST_SAMPLES:
        raise FileFormatError(f"{path} has under {FEWEST_SAMPLES} samples; give more")

    time = recording.time - recording.time[0]
    is_even = _is_even(time, samples)
    if is_even:
        time = np.linspace(0, time[-1], len(time))
    is_timed = recording.time_unit != "samples"
    length = _stated_length(time, period, is_even) if is_timed else None
    if length is None:
        length = _apparent_length(time, samples, is_even, is_timed)
    if _ends_at(time, length):
        if _size(samples[:, [-1]] - samples[:, [0]], samples) > _MISMATCH:
            warn("the waveform's sample at the period's end differs from its first, which is used")
        time = time[:-1]
        samples = samples[:, :-1]
    return samples if is_even else _interpolated(time / length, samples)


def _is_even(time: Array, samples: Array) -> bool:
    """Return whether the samples are evenly spaced in time, allowing for rounding in the file."""
    even = np.linspace(0, time[-1], len(time))
    if np.abs(time - even).max() > MAX_JITTER * even[1]:
        return False

    def roughness(times: Array) -> float:
        """Return how jagged the waveform looks if its samples are placed at `times`."""
        predicted = CubicSpline(times[::2], samples[:, ::2], axis=1)(times[1:-1:2])
        return _size(predicted - samples[:, 1:-1:2], samples)

    return roughness(even / time[-1]) <= 1.5 * roughness(time / time[-1]) + 1e-9


def _size(errors: Array, samples: Array) -> float:
    """Return the RMS of `errors`, relative to each channel's peak-to-peak range in `samples`.

    Both arrays have one row for each channel.
    """
    spans = np.ptp(samples, axis=1, keepdims=True)
    return float(np.sqrt(np.mean((errors / np.where(spans > 0, spans, 1)) ** 2)))


def _ends_at(time: Array, length: float) -> bool:
    """Return whether the last sample comes one period after the first. `length` is the period."""
    return bool(abs(time[-1] - length) <= MAX_JITTER * min(time[1], time[-1] - time[-2]))


def _stated_length(time: Array, period: float | None, is_even: bool) -> float | None:
    """Return the period in the file's time unit, if the times span a recognizable period.

    Recognizable periods are `period`, perhaps in a smaller unit such as ms, and a full turn of
    phase (1, 2 pi or 360). Return None if the times span none of these.
    """
    lengths = [] if period is None else [period * ticks for ticks in _TICKS]
    longest = np.diff(time).max()
    for length in [*lengths, *_TURNS]:
        rest = length - time[-1]
        if is_even:
            is_one_step_short = abs(rest - longest) <= MAX_JITTER * longest
        else:
            is_one_step_short = length in lengths and 0 < rest <= 2 * longest
        if is_one_step_short or _ends_at(time, length):
            return length
    return None


def _apparent_length(time: Array, samples: Array, is_even: bool, is_timed: bool) -> float:
    """Return the period, in the units of `time`, as inferred from the samples themselves.

    If the last sample repeats the first sample, the period ends at the last sample. Otherwise the
    period ends one time step later.
    """
    gap = _size(samples[:, [-1]] - samples[:, [0]], samples)
    steps = _size(samples[:, [1, -1]] - samples[:, [0, -2]], samples)
    is_level = gap <= MAX_JITTER * steps
    # Even samples to either side of a peak are level too, but then they join smoothly as they are.
    if is_level and (not is_even or 3 * _kink(samples[:, :-1]) < _kink(samples)):
        warn("the waveform's last sample repeats its first, and is taken for the period's end")
        return time[-1]
    if not is_even or (is_level and is_timed):
        warn(
            "the waveform's times do not show where its period ends, so that is taken to be one "
            "step after the last sample; let them run from 0 to the period"
        )
    return time[-1] + (time[1] + time[-1] - time[-2]) / 2


def _kink(samples: Array) -> float:
    """Return the size of the jump or corner that appears when the waveform is played in a loop.

    The size is relative to the peak-to-peak range. The samples must be evenly spaced.
    """
    seam = np.take(samples, range(-3, 3), axis=1, mode="wrap")
    return _size(np.diff(seam, 4), samples)


def _interpolated(phases: Array, samples: Array) -> Array:
    """Return one period resampled at evenly spaced phases, from samples at the uneven `phases`."""
    knots = np.append(phases, 1)
    steps = np.diff(knots)
    if steps.max() > max(0.1, 8 * np.median(steps)):
        warn(f"the waveform has no sample for {steps.max():.0%} of its period; check for lost rows")
    closed = np.hstack([samples, samples[:, :1]])
    smooth = CubicSpline(knots, closed, axis=1, bc_type="periodic")(PHASES)
    # A spline rings around a corner or an edge that close samples mark.
    wrapped = np.hstack([samples[:, -1:], closed, samples[:, 1:2]])
    wrapped_knots = np.concatenate([[phases[-1] - 1], knots, [1 + phases[1]]])
    bounded = PchipInterpolator(wrapped_knots, wrapped, axis=1)(PHASES)
    rings = np.abs(smooth - bounded).max(axis=1) > _RINGING * np.ptp(samples, axis=1)
    even = np.where(rings[:, None], bounded, smooth)
    # An end that misses the start must stay a jump, for the design to report.
    is_held = open_rows(samples)[:, None] & (phases[-1] < PHASES)
    return np.where(is_held, samples[:, -1:], even)
