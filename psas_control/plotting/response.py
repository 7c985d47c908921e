"""Signals and control against time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from psas_control.engine.arrays import Array
from psas_control.model.checks import as_index
from psas_control.plotting import shading, style
from psas_control.plotting.style import AxesLike, Look, literal
from psas_control.plotting.traces import shows_steps, timelines, traces
from psas_control.simulation.response import SwitchingResponse

Selection = int | str | Sequence[int | str]

MOST_PANELS, MOST_NAMED = 6, 8  # More signals of a kind share a panel, and then go unnamed.
LARGEST_VALUE = 1e290  # matplotlib's own arithmetic overflows near the largest float.
DIVERGED = 1e30  # A failed run that has grown by this factor is drawn on a logarithmic scale.
SIGNAL = "signal"
# These arrange python-control's traces and steps, of which a switching response has none.
WITHOUT_EFFECT = ("overlay_traces", "trace_labels", "trace_props", "add_initial_zero")


class Signal(NamedTuple):
    kind: str
    name: str
    time: Array
    values: Array
    is_held: bool = False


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

    The lines pass through both sides of every switch, whatever the output times. A network's
    modes have a panel of their own, with a row for each oscillator.

    Parameters
    ----------
    response : SwitchingResponse
        Also the partial one that a `SimulationError` holds.
    *fmt : str, optional
        A matplotlib format for every line.
    ax : Axes or array of Axes, optional
        Draw on these, such as the ``.axes`` of an earlier plot. Options that are left open are
        settled to fit their number.
    outputs, states : name, index or list of them, optional
        What to draw. The default is every output, or none if `states` is given.
    plot_outputs, plot_controls : bool, optional
    plot_inputs : bool or 'overlay', optional
        By default the outside inputs are drawn unless they are zero.
    plot_modes : bool, optional
        By default the modes are shaded unless the axes already show another run's.
    overlay_signals : bool, optional
        Give each kind of signal one panel. By default that is done only for a crowded kind.
    transpose : bool, optional
        Lay the panels side by side.
    title : str, optional
    label : str or list of str, optional
        The run's name in the legend, or a name for each line.
    rcParams : dict, optional
    **kwargs
        Line properties, and as in `control.time_response_plot`: `time_label`, `legend_loc`,
        `legend_map`, `show_legend`, `sharex`, `sharey`, `output_props` and `input_props`.

    Returns
    -------
    control.ControlPlot
    """
    if not isinstance(response, SwitchingResponse):
        raise TypeError(
            f"response must be a SwitchingResponse, received {type(response).__name__}; "
            "simulate with switching_response, or draw it with ct.time_response_plot"
        )
    if plot_inputs not in (None, True, False, "overlay"):
        raise ValueError(f"plot_inputs must be True, False or 'overlay', received {plot_inputs!r}")
    signals = _signals(response, outputs if plot_outputs else [], states)
    is_network = response.modes.ndim == 2
    choices = itertools.product(
        [None, False, True] if overlay_signals is None else [overlay_signals],
        [True, False] if plot_modes is None and is_network else [is_network and plot_modes],
        _input_choices(response, plot_inputs),
        [True, False] if plot_controls is None else [plot_controls],
    )
    panels = _fitting([_panels(signals, *choice) for choice in choices], ax)
    labels = _labels(label, sum(map(len, panels)))
    sharing = {
        key: kwargs.pop(key, ct.config.defaults[f"timeplot.{key}"]) for key in ("sharex", "sharey")
    }
    time_label = kwargs.pop("time_label", style.time_axis_label())
    legend = {key: kwargs.pop(key, None) for key in ("legend_loc", "legend_map", "show_legend")}
    with style.styled(rcParams):
        axes = _axes(ax, len(panels), transpose, sharing)
        for each, panel in zip(axes.flat, panels, strict=True):
            _draw_panel(each, panel, [next(labels) for _ in panel], fmt, kwargs)
            _mark_run(each, response, bool(panel), plot_modes)
            if panel and not response.success:
                _fit_divergence(each, panel)
        for each in axes[-1]:
            each.set_xlabel(time_label)
        axes.flat[0].figure.align_ylabels(list(axes.flat))
        _add_legends(axes, **legend)
        return style.finished(axes, title, _title(response) if ax is None else None)


def _signals(
    response: SwitchingResponse, outputs: Selection | None, states: Selection | None
) -> list[Signal]:
    time, x, y, u = traces(response)
    if outputs is None:
        outputs = range(len(y)) if states is None else []
    signals = []
    for kind, names, values, wanted in (
        ("outputs", _names(response.output_labels, "y", len(y)), y, outputs),
        ("states", _names(response.state_labels, "x", len(x)), x, states),
    ):
        for each in [] if wanted is None else np.array(wanted, dtype=object).ravel():
            index = as_index(each, kind, names)
            signals.append(Signal(kind, names[index], time, values[index]))
    for name, values in zip(_names(response.input_labels, "u", len(u)), u, strict=True):
        signals.append(Signal("controls", name, time, values, is_held=shows_steps(response)))
    for index, name in enumerate(_names(response.input_labels, "u", response.ninputs)):
        name = f"added to {name}" if len(u) == response.ninputs else name
        signals.append(Signal("inputs", name, response.t, response.u[index]))
    return signals


def _names(labels: list[str] | None, letter: str, count: int) -> list[str]:
    return labels if labels and len(labels) == count else [f"{letter}[{i}]" for i in range(count)]


def _input_choices(response: SwitchingResponse, plot_inputs: bool | str | None) -> list[Any]:
    if plot_inputs is None:
        is_driven = bool(response.ninputs and response.u.any())
        return [is_driven, not is_driven]
    if plot_inputs and not response.ninputs:
        raise ValueError("the response has no inputs to draw; leave out plot_inputs")
    return [plot_inputs]


def _panels(
    signals: list[Signal], overlay: bool | None, raster: bool, inputs: bool | str, controls: bool
) -> list[list[Signal]]:
    """Group the signals. An empty panel is for a network's modes."""
    panels: list[list[Signal]] = []
    wanted = {"outputs": True, "states": True, "controls": controls, "inputs": inputs}
    for kind in filter(wanted.get, wanted):
        alike = [signal for signal in signals if signal.kind == kind]
        is_shared = len(alike) > MOST_PANELS if overlay is None else overlay
        groups = [alike] if is_shared and alike else [[signal] for signal in alike]
        if wanted[kind] == "overlay":
            pairs = itertools.zip_longest(panels, groups)
            panels = [(old or []) + (new or []) for old, new in pairs]
        else:
            panels += groups
    return [*panels, []] if raster else panels


def _fitting(layouts: list[list[list[Signal]]], ax: AxesLike) -> list[list[Signal]]:
    """Return the first layout with as many panels as the caller has axes."""
    if not layouts[0]:
        raise ValueError("there is nothing to draw; choose some outputs, states or controls")
    count = np.size(np.array(ax, dtype=object))
    return next((each for each in layouts if ax is None or len(each) == count), layouts[0])


def _axes(ax: AxesLike, count: int, transpose: bool, sharing: dict[str, Any]) -> NDArray[Any]:
    if transpose:
        return style.axes_grid(ax, 1, count, figsize=(1.2 + 3.2 * count, 3.2), **sharing)
    return style.axes_grid(ax, count, 1, figsize=(7.5, max(3.2, 1 + 1.35 * count)), **sharing)


def _labels(label: str | Sequence[str] | None, count: int) -> Iterator[str | None]:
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
    common = {key: value for key, value in kwargs.items() if key not in WITHOUT_EFFECT}
    output_props, input_props = common.pop("output_props", None), common.pop("input_props", None)
    earlier = sum(line.get_gid() == SIGNAL for line in ax.lines)
    for count, (signal, label) in enumerate(zip(panel, labels, strict=True), earlier):
        given = input_props if signal.kind in ("inputs", "controls") else output_props
        props: Look = {"linewidth": 1.3 if len(panel) <= MOST_NAMED else 0.6}
        props |= {} if fmt else {"color": style.line_color(count)}
        props |= {"drawstyle": "steps-post"} if signal.is_held else {}
        props |= normalize_kwargs(given[count % len(given)] if given else {}, Line2D)
        props |= normalize_kwargs(common, Line2D)
        names = [signal.name] if 1 < len(panel) <= MOST_NAMED else []
        name = ", ".join(map(literal, names + ([] if label is None else [label])))
        values = np.where(np.abs(signal.values) < LARGEST_VALUE, signal.values, np.nan)
        ax.plot(signal.time, values, *fmt, **{"label": name or None, "gid": SIGNAL, **props})
    if panel:
        kinds = ", ".join(dict.fromkeys(signal.kind for signal in panel))
        ax.set_ylabel(literal(panel[0].name) if len(panel) == 1 else kinds)
    ax.margins(x=0)


def _mark_run(
    ax: Axes, response: SwitchingResponse, has_signals: bool, plot_modes: bool | None
) -> None:
    """Add the modes, and the place where a failed run stops."""
    is_wanted = not shading.is_shaded(ax) if plot_modes is None else plot_modes
    if is_wanted and not has_signals:
        shading.raster(ax, timelines(response))
        ax.update_datalim([(response.t[0], 0), (response.t[-1], 0)], updatey=False)
        ax.autoscale_view(scaley=False)
    elif is_wanted and response.modes.ndim == 1:
        shading.shade(ax, *timelines(response))
    if not response.success:
        ax.axvline(response.t[-1], color=style.RED, linestyle=":", label="the run stops")
        ax.margins(x=0.02)


def _add_legends(axes: NDArray[Any], legend_loc: Any, legend_map: Any, show_legend: Any) -> None:
    if show_legend is False:
        return
    if legend_map is not None:
        for ax, loc in zip(axes.flat, np.array(legend_map, dtype=object).flat, strict=True):
            style.add_legend(ax, False if loc is None else loc)
        return
    style.add_legends(axes, legend_loc)


def _title(response: SwitchingResponse) -> str:
    return literal(response.title or f"Response of {response.sysname or 'the loop'}")


def _fit_divergence(ax: Axes, panel: list[Signal]) -> None:
    """On a linear scale a run that diverges would be a flat line with a spike at its end."""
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
