"""Settling time and distortion against the input that they cost."""

from typing import Any

import control as ct
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from psas_control.base.checks import check_type
from psas_control.plotting import style
from psas_control.plotting.style import AxesLike
from psas_control.synthesis.tradeoff import EffortTradeoff


def effort_tradeoff_plot(
    tradeoff: EffortTradeoff,
    *,
    ax: AxesLike = None,
    title: str | None = None,
    label: str | None = None,
    legend_loc: Any = None,
    rcParams: dict[str, Any] | None = None,
) -> ct.ControlPlot:
    """Draw each design's settling time and harmonic distortion against its peak input.

    Parameters
    ----------
    tradeoff : EffortTradeoff
        From `effort_tradeoff`.
    ax : two Axes, optional
        Pass an earlier plot's axes to compare plants or specifications.
    title, label : str, optional
    legend_loc : str or False, optional
    rcParams : dict, optional

    Returns
    -------
    control.ControlPlot
    """
    check_type(tradeoff, "tradeoff", EffortTradeoff, "effort_tradeoff gives one")
    peaks = tradeoff.peak_input.max(axis=1)
    inputs = tradeoff.designs[0].system.input_labels
    name = "designs" if label is None else style.literal(label)
    with style.styled(rcParams):
        axes = style.axes_grid(ax, 2, 1, sharex=True, height_ratios=[2, 1])
        settling, distortion = axes[:, 0]
        color = style.color(style.count_lines(settling, style.DATA))
        periods = tradeoff.settling_time / tradeoff.designs[0].period
        settling.loglog(peaks, periods, "o-", color=color, markersize=4, label=name, gid=style.DATA)
        distortion.semilogx(
            peaks, 100 * tradeoff.harmonic_distortion, "o-", color=color, markersize=4
        )
        # At a resonance or a zero of the plant, the sine's input is off any useful scale.
        if peaks.min() / 10 < tradeoff.sine_input < peaks.max() * 10:
            sine = "pure sine" if label is None else f"{name}, pure sine"
            settling.axvline(tradeoff.sine_input, color=color, linestyle=":", label=sine)
            distortion.axvline(tradeoff.sine_input, color=color, linestyle=":")
        settling.set_ylabel("Settling to 2 % [periods]")
        distortion.set_ylabel("Distortion [%]")
        driven = style.literal(inputs[0]) if len(inputs) == 1 else "the largest input"
        distortion.set_xlabel(f"Peak of {driven}")
        for axis in (settling.xaxis, settling.yaxis, distortion.xaxis):
            _plain_numbers(axis)
        for each in (settling, distortion):
            each.grid(True, alpha=0.3)
        style.add_legend(settling, "best" if legend_loc is None else legend_loc)
        return style.finished(axes, title, "Effort against settling" if ax is None else None)


def _plain_numbers(axis: Any) -> None:
    """Put about six ticks at round numbers on a logarithmic axis, however few decades it spans."""
    low, high = axis.get_view_interval()
    ratio = high / low
    if ratio < 3:
        axis.set_major_locator(MaxNLocator(6))
    elif ratio < 20:
        axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7)))
    elif ratio < 1e3:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    else:
        axis.set_major_locator(LogLocator(subs=(1,)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())
