"""A fitted oscillator beside the recording that it was fitted to."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from psas_control.base.arrays import Array
from psas_control.base.checks import as_index
from psas_control.identification.fit import Fit, excerpt_of
from psas_control.plotting import style

MOST_ROWS = 6
_PALE = "#AAAAAA"


def fit_plot(
    fit: Fit,
    *,
    channels: str | int | Sequence[str | int] | None = None,
    ax: Sequence[Axes] | NDArray[Any] | None = None,
    title: str | None = None,
    label: str | None = None,
    rcParams: dict[str, Any] | None = None,
) -> ct.ControlPlot:
    """Draw a fitted model beside its data: against time, against phase, and as a residual.

    In the time plot, the model's cycle is stretched to the length of each measured cycle, and the
    drift that the fit removed is added back. The model is drawn only on cycles that the fit used,
    and on at most twenty of those cycles. Dotted lines mark the switches. With two channels, a last
    column shows one channel against the other.

    Parameters
    ----------
    fit : Fit
    channels : str, int or list of them, optional
        The channels to draw, each in a row. By default the first six that oscillate.
    ax : array of Axes, optional
        Three for each channel: time, phase and residual.
    title : str, optional
    label : str, optional
        The model's name in the legend.
    rcParams : dict, optional

    Returns
    -------
    ControlPlot
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of identify, received {type(fit).__name__}")
    rows = _rows(fit, channels)
    has_plane = ax is None and len(rows) == 2
    ratios = [2, 1, 1, 1.3] if has_plane else [2, 1, 1]
    name = style.literal("model" if label is None else label)
    with style.styled(rcParams):
        size = (2.6 * sum(ratios), 1.1 + 2.1 * len(rows))
        axes = style.axes_grid(ax, len(rows), len(ratios), figsize=size, width_ratios=ratios)
        for channel, (in_time, in_phase, residual, *_) in zip(rows, axes, strict=True):
            _draw_time(in_time, fit, channel)
            _draw_phase(in_phase, fit, channel, name)
            _draw_residual(residual, fit, channel)
        time_label = _axis_label("time", fit.mean_cycle.time_unit, _origin(fit))
        xlabels = [time_label, "phase (cycles)", "phase (cycles)"]
        for each, text in zip(axes[-1], xlabels, strict=False):
            each.set_xlabel(text)
        if has_plane:
            _draw_plane(_joined(axes[:, 3]), fit, rows)
        if ax is None:
            axes[0, 1].figure.legend(
                *axes[0, 1].get_legend_handles_labels(),
                loc="outside lower center",
                ncols=3,
                frameon=False,
                markerscale=3,
            )
        else:
            axes[0, 1].legend(markerscale=3)
        period = f"{fit.period:.5g} {style.literal(fit.mean_cycle.time_unit)}".rstrip()
        heading = f"{len(fit.system.modes)} modes, period {period}, error {100 * fit.nrmse:.2g} %"
        return style.finished(axes, title, heading if ax is None else None)


def _rows(fit: Fit, channels: str | int | Sequence[str | int] | None) -> list[int]:
    """Return the index of the channel for each row of the figure."""
    if channels is None:
        return np.flatnonzero(fit.oscillates)[:MOST_ROWS].tolist()
    keys = [channels] if isinstance(channels, str | int) else channels
    return [as_index(key, "channels", fit.mean_cycle.labels) for key in keys]


def _origin(fit: Fit) -> float:
    """Return the time that the plot shows as zero.

    This is normally 0. For large time stamps, such as Unix times, it is the first sample's time.
    """
    time = excerpt_of(fit).recording.time
    return float(time[0]) if abs(time[0]) > 1e3 * np.ptp(time) else 0.0


def _axis_label(name: str, unit: str, origin: float = 0.0) -> str:
    label = name
    if origin:
        label += f" since {origin:.0f}"
    if unit:
        label += f" ({unit})"
    return style.literal(label)


def _channel_label(fit: Fit, channel: int) -> str:
    return _axis_label(fit.mean_cycle.labels[channel], fit.mean_cycle.units[channel])


def _dots(ax: Axes, x: Array, y: Array, **options: Any) -> None:
    """Draw samples as pale dots. The dots shrink as the number of samples grows."""
    size = float(np.clip(110 / np.sqrt(len(x)), 2.2, 9))
    ax.plot(x, y, ".", color=_PALE, markersize=size, markeredgewidth=0, **options)


def _model(fit: Fit, phases: Array) -> Array:
    """Return the model's outputs at `phases`, which are fractions of a period; NaN gives NaN."""
    return fit.cycle.outputs(np.nan_to_num(phases) * fit.period) + 0 * phases


def _fine_phases(fit: Fit) -> Array:
    """Return phases of the model's cycle that are dense enough to draw every arc, however short."""
    cycle = fit.cycle
    within = np.linspace(0, 1, 200) ** 2
    return (cycle.switch_times[:, None] + cycle.dwell_times[:, None] * within).ravel() / fit.period


def _draw_time(ax: Axes, fit: Fit, channel: int) -> None:
    """Draw a channel's samples against time, and overlay the model's output plus the drift."""
    excerpt = excerpt_of(fit)
    time = excerpt.recording.time - _origin(fit)
    # The model is drawn between the samples too, except across a gap.
    steps = np.diff(excerpt.phases) % 1
    steps[np.diff(time) > 0.3 * fit.period] = np.nan
    within = np.linspace(0, 1, 1 + 4000 // len(time), endpoint=False)
    phases = (excerpt.phases[:-1, None] + steps[:, None] * within).ravel()
    fine = (time[:-1, None] + np.diff(time)[:, None] * within).ravel()
    model = _model(fit, phases)[channel] + np.interp(fine, time, excerpt.baseline[channel])
    _dots(ax, time, excerpt.recording.signals[channel])
    ax.plot(fine, model, color=style.BLUE, linewidth=1)
    ax.set_ylabel(_channel_label(fit, channel))


def _detrended(fit: Fit) -> Array:
    """Return the recorded signals minus their drift, with NaN outside the cycles the fit used."""
    excerpt = excerpt_of(fit)
    return excerpt.recording.signals - excerpt.baseline + 0 * excerpt.phases


def _draw_phase(ax: Axes, fit: Fit, channel: int, name: str) -> None:
    """Draw a channel's samples, its mean cycle and the model against phase."""
    phases = _fine_phases(fit)
    mean = fit.mean_cycle
    _dots(ax, excerpt_of(fit).phases, _detrended(fit)[channel], label="samples")
    ax.plot(
        mean.time / fit.period,
        mean.signals[channel],
        color=style.ORANGE,
        linewidth=2.5,
        label="mean cycle",
    )
    ax.plot(phases, _model(fit, phases)[channel], color=style.BLUE, linewidth=1.2, label=name)
    _mark_switches(ax, fit)
    _set_ylim(ax, mean.signals[channel], fit.scatter[channel] * np.ptp(mean.signals[channel]))


def _draw_residual(ax: Axes, fit: Fit, channel: int) -> None:
    """Draw the residuals of a channel's samples and of its mean cycle against phase.

    A residual is the difference from the model, in % of the mean cycle's peak-to-peak.
    """
    phases = excerpt_of(fit).phases
    mean = fit.mean_cycle
    percent = 100 / (np.ptp(mean.signals[channel]) or 1.0)
    mean_residual = percent * (mean.signals - fit.cycle.outputs(mean.time))[channel]
    _dots(ax, phases, percent * (_detrended(fit) - _model(fit, phases))[channel])
    ax.plot(mean.time / fit.period, mean_residual, color=style.ORANGE)
    ax.axhline(0, color=style.BLUE, linewidth=0.8)
    ax.set_ylabel("residual (% of range)")
    _mark_switches(ax, fit)
    _set_ylim(ax, np.append(mean_residual, 0), 100 * fit.scatter[channel])


def _set_ylim(ax: Axes, curve: Array, scatter: float) -> None:
    """Set the y limits to show all of `curve`, with a margin that depends on `scatter`.

    `scatter` is the RMS deviation of the samples from the curve. Outliers do not set the scale.
    """
    margin = 4 * scatter + 0.08 * np.ptp(curve)
    if margin:
        ax.set_ylim(curve.min() - margin, curve.max() + margin)


def _mark_switches(ax: Axes, fit: Fit) -> None:
    for time in [*fit.cycle.switch_times, fit.period]:
        ax.axvline(time / fit.period, color=style.GREY, linestyle=":", linewidth=0.8)


def _joined(column: NDArray[Any]) -> Axes:
    """Replace a column of axes by a single tall Axes, and return the new Axes.

    Every entry of the array `column` is overwritten with the new Axes.
    """
    figure = column[0].figure
    grid = column[0].get_gridspec()
    for each in column:
        each.remove()
    joined = figure.add_subplot(grid[:, -1])
    column[:] = joined
    return joined


def _draw_plane(ax: Axes, fit: Fit, rows: list[int]) -> None:
    """Draw two channels against each other: the samples, the mean cycle and the model."""
    mean = fit.mean_cycle.signals[rows]
    _dots(ax, *_detrended(fit)[rows])
    ax.plot(*np.hstack([mean, mean[:, :1]]), color=style.ORANGE, linewidth=2.5)
    ax.plot(*_model(fit, _fine_phases(fit))[rows], color=style.BLUE, linewidth=1.2)
    ax.plot(*fit.cycle.outputs(fit.cycle.switch_times)[rows], "o", color=style.BLUE, markersize=4)
    ax.set(xlabel=_channel_label(fit, rows[0]), ylabel=_channel_label(fit, rows[1]))
