"""From a recording to an oscillator model, in one call."""

from typing import Any, Literal

from numpy.typing import ArrayLike

from psas_control.base.checks import as_count, as_period
from psas_control.base.errors import warn
from psas_control.base.progress import progress_bar
from psas_control.identification.arguments import as_recording
from psas_control.identification.columns import Key, Keys
from psas_control.identification.fit import Fit
from psas_control.identification.fitting.arc_search import best_count
from psas_control.identification.fitting.modelling import best_model, points_model
from psas_control.identification.measurement import measure

MOST_MODES = 12
MOST_CHANNELS = 256
MOST_VALUES = 30_000_000


def identify(
    recording: Any,
    signals: ArrayLike | None = None,
    *,
    modes: int | Literal["auto"] = 2,
    method: Literal["arcs", "points"] = "arcs",
    time: Key | None = None,
    channels: Keys = None,
    dt: float | None = None,
    period: float | None = None,
    omega: float | None = None,
    frequency: float | None = None,
    progress: bool = True,
) -> Fit:
    """Fit a switching affine oscillator with two states to a measured oscillation.

    The recording is cut into cycles, and its transient, drift and outliers are removed. The cycles
    are stretched to one length and averaged. One second-order arc for each mode is fitted to this
    mean cycle. The arcs form the stable limit cycle of the fitted system.

    Parameters
    ----------
    recording : Recording, pandas table or series, TimeResponseData, or array_like
        The measured data. If `signals` is given, this holds only the times. If it is an array and
        `dt` is given, it holds only the signals.
    signals : array_like, optional
        An array of shape (channel, time), or a vector for one channel. NaN marks a missing value.
    modes : int or "auto", optional
        Two modes give a model that is proved globally stable. More modes, up to 12, follow the
        cycle more closely; their regions are wedges that meet at one point. "auto" chooses the
        number by cross-validation.
    method : {"arcs", "points"}, optional
        "arcs" fits by least squares. "points" is the method of Hanke and Stursberg, and needs two
        channels. Its cycle passes through the two switch states and each region's point of greatest
        amplitude.
    time : str or int, optional
        The time column of a pandas table. The default is the table's index, or a column that looks
        like time.
    channels : str, int or list of them, optional
        The channels to fit. By default all.
    dt : float, optional
        The sampling interval of data that has no times.
    period, omega, frequency : float, optional
        A rough value that selects one oscillation if the data hold several. It must lie within
        about 25 % of the true value. Give at most one of the three. No value is needed if the data
        hold a single oscillation.
    progress : bool, optional
        Whether slow work shows a progress bar.

    Returns
    -------
    Fit

    Raises
    ------
    NoLimitCycleError
        If the data are constant, are only noise, or cover too few cycles.

    Warns
    -----
    PsasWarning
        If the data are chaotic, decay, or drift strongly, or the model follows them poorly.

    See Also
    --------
    read_recording : Read the data from a file.
    synthesize_waveform : Replay the fit on a plant.

    Notes
    -----
    With two modes and a single channel, the channel is the first state, and a hidden (unmeasured)
    state decides the mode. Two channels become the two states if they trace a loop that a line
    splits into two arcs. In other cases both states are hidden. The outputs may then jump when the
    system switches at a state off the cycle. ``fit.system.state_labels`` shows which case applies.
    Mode 0 has the longest dwell time.

    ``modes="auto"`` fits 2 to 8 modes to the even-numbered cycles, and tests each fit on the
    odd-numbered cycles. It then swaps the two sets. It chooses the fewest modes whose error is
    within 10 % of the best error or is below 0.4 %. A model with more than two modes is accepted
    only if runs that start 15 % inside and outside its cycle converge to the cycle.

    For ``method="points"``, least squares supplies the switch times and the poles, because the
    paper does not say how to choose them. If a region's greatest amplitude lies at a switch, the
    point furthest from the switching line is used instead.

    A warning reports irregular cycles if their shapes differ by 10 % beyond the noise, or if their
    lengths differ by 15 %. A difference in shape of 2 % is enough if it is predictable, as in
    chaos. Another warning comes if the amplitude or the period drifts by 20 %. A recording may have
    up to 256 channels and 30 million values.

    References
    ----------
    The manual: ``docs/identification.md``.

    Hanke and Stursberg, "On the Design of Limit Cycles of Planar Switching Affine Systems",
    arXiv:2303.16505.

    Examples
    --------
    >>> time = np.linspace(0, 30, 1500)
    >>> fit = psas.identify(time, np.exp(np.sin(2 * np.pi * time / 3)))
    >>> round(fit.period, 2), fit.certificate.globally_stable
    (3.0, True)
    """
    data = as_recording(recording, signals, time, channels, dt)
    count = _as_modes(modes, method, len(data.signals))
    if len(data.signals) > MOST_CHANNELS or data.signals.size > MOST_VALUES:
        raise ValueError(
            f"identify takes up to {MOST_CHANNELS} channels and {MOST_VALUES:,} values, received "
            f"shape {data.signals.shape}; choose channels, or give a part of the recording"
        )
    near = None
    if period is not None or omega is not None or frequency is not None:
        near = as_period(period, omega, frequency)
    steps = 36 if count is None else 8  # Choosing the number of modes takes many more fits.
    with progress_bar(steps, "step", progress) as bar:
        measurement = measure(data, near)
        bar.update()
        if method == "points":
            model = points_model(measurement, bar.update)
        else:
            if count is None:
                count = best_count(measurement.cycles, bar.update)
            model = best_model(measurement, count, bar.update)
    fit = measurement.report(model.cycle, model.start, method, model.transient_fitted)
    for message in fit.warnings:
        warn(message)
    return fit


def _as_modes(modes: Any, method: str, channels: int) -> int | None:
    """Return the number of modes, or None if it is to be chosen."""
    if method not in ("arcs", "points"):
        raise ValueError(f"method must be 'arcs' or 'points', received {method!r}")
    if isinstance(modes, str) and modes != "auto":
        raise ValueError(f"modes must be a number or 'auto', received {modes!r}")
    count = None if isinstance(modes, str) else as_count(modes, "modes", 2)
    if count is not None and count > MOST_MODES:
        raise ValueError(f"modes must be at most {MOST_MODES}, received {count}")
    if method == "points" and (count, channels) != (2, 2):
        raise ValueError(
            f"method='points' needs two channels and two modes, received {channels} and {modes}; "
            "choose channels=, or use method='arcs'"
        )
    return count
