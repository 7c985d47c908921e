"""A `Fit` as a record. Its cycle, certificate and errors are computed anew when it is read."""

from typing import Any

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.checks import as_count, as_matrix, as_positive, as_vector, frozen
from psas_control.cycles.cycle import cycle_near
from psas_control.files.json_file import Record, entries, numbers
from psas_control.files.saved.codec import (
    check_sizes,
    check_time_scales,
    decode_system,
    encode_system,
)
from psas_control.identification.fit import Excerpt, Fit, excerpt_of
from psas_control.identification.recording import Recording

_SUMMARY = "method period_spread cycles_used scatter drift oscillates transient_fitted warnings"


def encode_fit(fit: Fit) -> Record:
    excerpt = excerpt_of(fit)
    return {
        "system": encode_system(fit.system),
        "method": fit.method,
        "period_spread": _with_nulls(np.array(fit.period_spread)),
        "cycles_used": fit.cycles_used,
        "scatter": fit.scatter.tolist(),
        "drift": fit.drift.tolist(),
        "oscillates": fit.oscillates.tolist(),
        "transient_fitted": fit.transient_fitted,
        "warnings": list(fit.warnings),
        # Where to look for the cycle; it is solved for and checked, not taken from here.
        "near": {
            "switch_states": fit.cycle.switch_states.tolist(),
            "dwell_times": fit.cycle.dwell_times.tolist(),
        },
        "channels": {
            "labels": fit.mean_cycle.labels,
            "units": fit.mean_cycle.units,
            "time_unit": fit.mean_cycle.time_unit,
        },
        "mean_cycle": _encode_samples(fit.mean_cycle),
        "excerpt": {
            **_encode_samples(excerpt.recording),
            "phases": _with_nulls(excerpt.phases),
            "baseline": excerpt.baseline.tolist(),
        },
    }


def decode_fit(record: Any) -> Fit:
    """Return the `Fit` in a saved record.

    Raise ValueError if the saved system no longer has the cycle that was fitted.
    """
    entries(record, "the fit", f"system near channels mean_cycle excerpt {_SUMMARY}")
    check_sizes(record, "fit")
    system = decode_system(record["system"])
    near = entries(record["near"], "near", "switch_states dwell_times")
    count = len(system.modes)
    switches = as_matrix(numbers(near["switch_states"], "near"), "switch_states", count, 2)
    dwells = as_vector(numbers(near["dwell_times"], "near"), "dwell_times", count)
    check_time_scales(system, dwells)
    cycle = cycle_near(system, np.arange(count), switches, dwells) if system.nstates == 2 else None
    if not cycle or not cycle.is_stable:
        raise ValueError("the system no longer has the stable cycle that was fitted; fit it again")
    names = entries(record["channels"], "channels", "labels units time_unit")
    mean = _decode_samples(entries(record["mean_cycle"], "mean_cycle", "time signals"), names)
    channels = system.noutputs
    as_matrix(mean.signals, "the signals of mean_cycle", channels)  # Only to check the shape.
    has_period_changed = abs(cycle.period - dwells.sum()) > 1e-3 * cycle.period
    if has_period_changed or mean.time[-1] > 1.001 * cycle.period:
        raise ValueError("the system no longer has the period that was fitted; fit it again")
    oscillates = np.array(_typed(record["oscillates"], "oscillates", bool))
    if len(oscillates) != channels or not oscillates.any():
        raise ValueError(f"oscillates must have {channels} entries, at least one of them true")
    period_spread = np.nan
    if record["period_spread"] is not None:
        period_spread = as_positive(record["period_spread"], "period_spread", or_zero=True)
    return Fit(
        cycle=cycle,
        mean_cycle=mean,
        period_spread=period_spread,
        cycles_used=as_count(record["cycles_used"], "cycles_used", 1),
        scatter=as_vector(numbers(record["scatter"], "scatter"), "scatter", channels),
        drift=as_vector(numbers(record["drift"], "drift"), "drift", channels),
        oscillates=frozen(oscillates),
        transient_fitted=_typed([record["transient_fitted"]], "transient_fitted", bool)[0],
        method=_typed([record["method"]], "method", str)[0],
        warnings=tuple(_typed(record["warnings"], "warnings", str)),
        _excerpt=_decode_excerpt(record["excerpt"], names),
    )


def _encode_samples(recording: Recording) -> Record:
    return {"time": recording.time.tolist(), "signals": _with_nulls(recording.signals)}


def _decode_samples(record: Record, names: Record) -> Recording:
    return Recording(numbers(record["time"], "time"), record["signals"], **names)


def _decode_excerpt(record: Any, names: Record) -> Excerpt:
    recording = _decode_samples(entries(record, "excerpt", "time signals phases baseline"), names)
    phases = Recording(recording.time, record["phases"]).signals[0]  # This reads null as NaN.
    baseline = numbers(record["baseline"], "baseline")
    baseline = as_matrix(baseline, "baseline", *recording.signals.shape)
    return Excerpt(recording, phases, baseline)


def _with_nulls(values: Array) -> Any:
    """Return an array as nested lists. Each NaN becomes None, because JSON has no NaN."""
    return np.where(np.isnan(values), None, values).tolist()  # type: ignore[call-overload]


def _typed(values: Any, what: str, kind: type) -> list[Any]:
    """Check that `values` is a list of items of the type `kind` (str or bool), and return it."""
    if not isinstance(values, list) or not all(isinstance(value, kind) for value in values):
        expected = "text in quotes" if kind is str else "true or false"
        raise TypeError(f"{what} must hold {expected}, received {values!r:.60}")
    return values
