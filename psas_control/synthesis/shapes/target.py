"""One period of the waveform to follow, from samples, a function or a cycle."""

from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from psas_control.base.arrays import Array, BoolArray
from psas_control.base.checks import as_array
from psas_control.base.errors import warn
from psas_control.base.report import show
from psas_control.base.stand_in import cycle_in
from psas_control.cycles.cycle import LimitCycle

POINTS = 1024
FEWEST_SAMPLES = 4
PHASES = np.arange(POINTS) / POINTS
# A waveform does not close if the jump from its end to its start exceeds both of these.
WIDER = 3  # In units of the largest step between neighbouring samples.
GAP = 0.02  # As a share of the peak-to-peak.


def own_period(waveform: Any) -> float | None:
    """Return the period of a limit cycle, or of ``waveform.cycle``. Otherwise return None."""
    cycle = _cycle_of(waveform)
    return None if cycle is None else cycle.period


def as_samples(waveform: Any, noutputs: int, may_jump: bool = False) -> Array:
    """Return one period of the waveform as `POINTS` evenly spaced samples, one row per output.

    There are at most `noutputs` rows. A jump from the waveform's end to its start is an error, or
    only a warning if `may_jump` is set.
    """
    cycle = _cycle_of(waveform)
    if cycle is not None:
        if cycle.system.noutputs > noutputs:
            warn(
                f"the waveform has the channels {show(cycle.system.output_labels)}, and only the "
                f"first {noutputs} can be followed; for others give rows of its cycle.outputs(t)"
            )
        return cycle.outputs(PHASES * cycle.period)[:noutputs]
    if hasattr(waveform, "signals"):
        raise TypeError(
            "a Recording need not be one period; give identify(recording), or if it is one period, "
            "its .signals with period="
        )
    if callable(waveform):
        samples = as_array([waveform(phase) for phase in PHASES.tolist()], "the waveform's values")
        return _checked(samples.reshape(POINTS, -1).T, noutputs, may_jump)
    samples = np.atleast_2d(as_array(waveform, "waveform"))
    samples = _without_repeated_end(_checked(samples, noutputs, may_jump))
    knots = np.linspace(0, 1, samples.shape[1] + 1)
    return CubicSpline(knots, np.hstack([samples, samples[:, :1]]), 1, "periodic")(PHASES)


def open_rows(samples: Array) -> BoolArray:
    """Return, for each row of samples, whether it jumps from its last sample back to its first.

    Each row holds one period of one output.
    """
    gaps = np.abs(samples[:, -1] - samples[:, 0])
    steps = np.abs(np.diff(samples)).max(axis=1)
    return gaps > np.maximum(WIDER * steps, GAP * np.ptp(samples, axis=1))


def _cycle_of(waveform: Any) -> LimitCycle | None:
    """Return the waveform if it is a limit cycle, or its `cycle` if it has one, or else None."""
    cycle = cycle_in(waveform)
    return cycle if isinstance(cycle, LimitCycle) else None


def _checked(samples: Array, noutputs: int, may_jump: bool) -> Array:
    """Return the samples with one row per output, after checking that they form one period.

    A jump from the last sample to the first is an error, or only a warning if `may_jump` is set.
    """
    if samples.shape[1:] == (1,):
        samples = samples.T
    if samples.ndim > 2 or len(samples) > noutputs or samples.shape[1] < FEWEST_SAMPLES:
        raise ValueError(
            f"waveform must be (output, time), with at most {noutputs} outputs and at least "
            f"{FEWEST_SAMPLES} samples; received shape {samples.shape}"
        )
    if not np.ptp(samples[0]):
        raise ValueError("the waveform's first output is constant; put one that moves first")
    is_open = open_rows(samples)
    if is_open.any():
        row = samples[is_open][0]
        gap = f"the waveform does not close: it starts at {row[0]:.4g} and ends at {row[-1]:.4g}"
        if not may_jump:
            raise ValueError(f"{gap}; give exactly one period, or max_input if the jump is meant")
        warn(f"{gap}; the jump is rounded, so check that this is exactly one period")
    return samples


def _without_repeated_end(samples: Array) -> Array:
    """Return one period's samples, dropping the last with a warning if it repeats the first.

    The last sample counts as a repeat if it equals the first, and the slope just before it has the
    same sign as the slope just after the first.
    """
    is_level = np.abs(samples[:, -1] - samples[:, 0]) <= 1e-9 * np.ptp(samples, axis=1)
    slopes = np.sign(samples[:, -1] - samples[:, -2]) * np.sign(samples[:, 1] - samples[:, 0])
    if is_level.all() and (slopes > 0).any():
        warn("the waveform's last sample repeats its first, and is left out; give it without that")
        return samples[:, :-1]
    if is_level.all() and slopes.any():  # Samples to either side of a peak look the same.
        warn("the waveform's last sample equals its first; if it is the repeated end, leave it out")
    return samples
