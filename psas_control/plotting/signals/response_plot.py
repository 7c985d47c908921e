"""Signals and control against time."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from psas_control.base.checks import check_type
from psas_control.plotting import style
from psas_control.plotting.signals import shading
from psas_control.plotting.signals.panels import Selection, Signal, arranged, signals_of
from psas_control.plotting.signals.traces import timelines
from psas_control.plotting.style import AxesLike, Look, literal
from psas_control.simulation.response import SwitchingResponse

MOST_NAMED = 8  # More signals than this in one panel go unnamed.
LARGEST_VALUE = 1e290  # matplotlib's own arithmetic overflows near the largest float.
DIVERGED = 1e30  # A failed run that has grown by this factor is drawn on a logarithmic scale.
SIGNAL = "signal"  # The gid of a signal's line.
TITLE = "Response of "  # How a default title begins.
# These arrange python-control's traces and steps, of which a switching response has none.
WITHOUT_EFFECT = ("overlay_traces", "trace_labels", "trace_props", "add_initial_zero")


def switching_response_plot(
    response: SwitchingResponse,
    *fmt: str,
    ax: AxesLike = None,
    outputs: Selection | None = None,
    states: Selection | None = None,
    plot_outputs: bool = True,
    plot_controls: bool | None = None,
    plot_inputs: bool | str | None = None,
    plot_modes: bool | None = None,
    overlay_signals: bool | None = None,
    transpose: bool = False,
    title: str | None = None,
    label: str | Sequence[str] | None = None,
    rcParams: dict[str, Any] | None = None,
    **kwargs: Any,
) -> ct.ControlPlot:
    """Draw signals and control against time, with the modes shaded and sliding hatched.

    The lines include the values just before and just after every switch, even between output times.
    For a network, a separate panel shows the modes, with a row for each oscillator.

    Parameters
    ----------
    response : SwitchingResponse
        This may also be the partial response stored in a `SimulationError`.
    *fmt : str, optional
        A matplotlib format for every line.
    ax : Axes or array of Axes, optional
        Draw on these, such as the ``.axes`` of an earlier plot. Layout options that are left as
        None are chosen so that there is one panel for each of these axes. By default, the run is
        added to the current figure if that figure shows the same signals from an earlier run.
        python-control does the same.
    outputs, states : name, index or list of them, optional
        What to draw. By default all outputs are drawn. If only `states` is given, no outputs are
        drawn.
    plot_outputs, plot_controls : bool, optional
    plot_inputs : bool or 'overlay', optional
        By default the external inputs are drawn unless they are zero.
    plot_modes : bool, optional
        By default the modes are shaded unless the axes already show another run's modes.
    overlay_signals : bool, optional
        Put all outputs in one panel, and likewise the states, the controls and the inputs. By
        default that is done only for a group of more than six signals.
    transpose : bool, optional
        Lay the panels side by side.
    title : str, optional
    label : str or list of str, optional
        The run's name in the legend, or a name for each line.
    rcParams : dict, optional
    **kwargs
        Line properties. These keywords of `control.time_response_plot` are also accepted:
        `time_label`, `legend_loc`, `legend_map`, `show_legend`, `sharex`, `sharey`, `output_props`
        and `input_props`.

    Returns
    -------
    control.ControlPlot
    """
    remedy = "simulate with switching_response, or draw it with ct.time_response_plot"
    check_type(response, "response", SwitchingResponse, remedy)
    signals = signals_of(response, outputs if plot_outputs else [], states)
    panels = arranged(
        response,
        signals,
        ax,
        overlay=overlay_signals,
        modes=plot_modes,
        inputs=plot_inputs,
        controls=plot_controls,
    )
    labels = _labels(label, sum(map(len, panels)))
    sharing = {
        key: kwargs.pop(key, ct.config.defaults[f"timeplot.{key}"]) for key in ("sharex", "sharey")
    }
    time_label = kwargs.pop("time_label", style.time_axis_label())
    legend = {key: kwargs.pop(key, None) for key in ("legend_loc", "legend_map", "show_legend")}
    with style.styled(rcParams):
        # A failed run may need a scale of its own, so it neither joins a figure nor is joined.
        key = None
        if ax is None and response.success:
            key = _figure_key(panels, transpose, time_label)
        earlier = style.current_axes(key, len(panels))
        axes = _axes(earlier or ax, len(panels), transpose, sharing)
        style.mark_axes(axes, key)
        for each, panel in zip(axes.flat, panels, strict=True):
            _draw_panel(each, panel, [next(labels) for _ in panel], fmt, kwargs)
            _mark_run(each, response, bool(panel), plot_modes)
            if panel and not response.success:
                _fit_divergence(each, panel)
        for each in axes[-1]:
            each.set_xlabel(time_label)
        axes.flat[0].figure.align_ylabels(list(axes.flat))
        _add_legends(axes, **legend)
        return style.finished(axes, title, _title(response, earlier) if ax is None else None)


def _figure_key(panels: list[list[Signal]], transpose: bool, time_label: str) -> str:
    """Return a string that identifies the signals and the layout of a figure.

    Runs whose strings are equal can be drawn in the same figure.
    """
    names = [[(signal.kind, signal.name) for signal in panel] for panel in panels]
    return repr((names, transpose, time_label))


def _axes(ax: AxesLike, count: int, transpose: bool, sharing: dict[str, Any]) -> NDArray[Any]:
    """Return a column of `count` axes, or a row of them if `transpose` is true."""
    if transpose:
        return style.axes_grid(ax, 1, count, figsize=(1.2 + 3.2 * count, 3.2), **sharing)
    return style.axes_grid(ax, count, 1, figsize=(7.5, max(3.2, 1 + 1.35 * count)), **sharing)


def _labels(label: str | Sequence[str] | None, count: int) -> Iterator[str | None]:
    """Return an iterator that gives a label for each of `count` lines.

    `label` is one label for all the lines, or a list with one for each.
    """
    labels = np.array(label, dtype=object).ravel()
    if len(labels) not in (1, count):
        raise ValueError(f"label must be one name or {count}, one a line; received {len(labels)}")
    return itertools.cycle(labels)


def _draw_panel(
    ax: Axes,
    panel: list[Signal],
    labels: list[str | None],
    fmt: tuple[str, ...],
    kwargs: dict[str, Any],
) -> None:
    """Draw a panel's signals, continuing the colour sequence of any lines already on the axes."""
    common = {key: value for key, value in kwargs.items() if key not in WITHOUT_EFFECT}
    output_props = common.pop("output_props", None)
    input_props = common.pop("input_props", None)
    earlier = style.count_lines(ax, SIGNAL)
    for count, (signal, label) in enumerate(zip(panel, labels, strict=True), earlier):
        given = input_props if signal.kind in ("inputs", "controls") else output_props
        props: Look = {"linewidth": 1.3 if len(panel) <= MOST_NAMED else 0.6}
        if not fmt:
            props["color"] = style.line_color(count)
        if signal.is_held:
            props["drawstyle"] = "steps-post"
        if given:
            props = style.line_look(given[count % len(given)], **props)
        props = style.line_look(common, **props)
        names = [signal.name] if 1 < len(panel) <= MOST_NAMED else []
        if label is not None:
            names.append(label)
        name = ", ".join(map(literal, names))
        values = np.where(np.abs(signal.values) < LARGEST_VALUE, signal.values, np.nan)
        ax.plot(signal.time, values, *fmt, **{"label": name or None, "gid": SIGNAL, **props})
    if panel:
        kinds = ", ".join(dict.fromkeys(signal.kind for signal in panel))
        ax.set_ylabel(literal(panel[0].name) if len(panel) == 1 else kinds)
    ax.margins(x=0)


def _mark_run(
    ax: Axes, response: SwitchingResponse, has_signals: bool, plot_modes: bool | None
) -> None:
    """Shade a run's modes on a panel, and mark the time at which a failed run stops."""
    shows_modes = not shading.is_shaded(ax) if plot_modes is None else plot_modes
    if shows_modes and not has_signals:
        shading.raster(ax, timelines(response))
        ax.update_datalim([(response.t[0], 0), (response.t[-1], 0)], updatey=False)
        ax.autoscale_view(scaley=False)
    elif shows_modes and response.modes.ndim == 1:
        shading.shade(ax, *timelines(response))
    if not response.success:
        ax.axvline(response.t[-1], color=style.RED, linestyle=":", label="the run stops")
        ax.margins(x=0.02)


def _add_legends(axes: NDArray[Any], legend_loc: Any, legend_map: Any, show_legend: Any) -> None:
    """Add legends to the axes. The three options have the same meaning as in python-control."""
    if show_legend is False:
        return
    if legend_map is not None:
        for ax, loc in zip(axes.flat, np.array(legend_map, dtype=object).flat, strict=True):
            style.add_legend(ax, False if loc is None else loc)
        return
    style.add_legends(axes, legend_loc)


def _title(response: SwitchingResponse, earlier: list[Axes]) -> str | None:
    """Return the default title of a time plot, or None to keep the figure's present title.

    When a run is added to the axes `earlier`, its system's name joins those already in the title.
    """
    name = literal(response.sysname or "the loop")
    if not earlier:
        return literal(response.title) if response.title else TITLE + name
    shown = earlier[0].get_title() or earlier[0].figure.get_suptitle()
    is_unnamed = shown.startswith(TITLE) and name not in shown.removeprefix(TITLE).split(", ")
    return f"{shown}, {name}" if is_unnamed else None


def _fit_divergence(ax: Axes, panel: list[Signal]) -> None:
    """Give a panel a symmetric logarithmic scale if its signals have diverged.

    On a linear scale such a run would be a flat line with a spike at its end.
    """
    sizes = np.abs([signal.values for signal in panel if len(signal.time) == len(panel[0].time)])
    sizes = np.where(sizes < LARGEST_VALUE, sizes, 0).max(axis=0)
    early = np.trim_zeros(sizes)[:2].max(initial=0)
    if sizes.max() > DIVERGED * early > 0:
        decades = np.log10(sizes.max()) - np.log10(early)
        ax.set_autoscaley_on(False)
        ax.set_yscale("symlog", linthresh=early, linscale=decades / 4)
        ax.set_ylim(-sizes.max(), sizes.max())
        ticks = 10.0 ** np.floor(np.log10(early) + decades * np.array([0.4, 0.95]))
        ax.set_yticks([*-ticks, 0, *ticks])
        ax.set_yticks([], minor=True)
