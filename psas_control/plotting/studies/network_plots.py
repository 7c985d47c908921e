"""Rasters, phase lags and interaction functions."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from psas_control.base.arrays import Array
from psas_control.base.checks import as_count, check_type
from psas_control.cycles.orbit import INSTANT
from psas_control.networks.interaction import Interaction
from psas_control.networks.patterns.pattern import Pattern
from psas_control.networks.phases import NetworkPhases, as_runs, network_phases
from psas_control.phase.on_cycle import memory_at, wrapped
from psas_control.plotting import style
from psas_control.plotting.portraits.paths import without_wraps
from psas_control.plotting.signals.traces import Timeline, timelines
from psas_control.plotting.style import AxesLike, literal
from psas_control.simulation.exact import switching_response
from psas_control.simulation.response import SwitchingResponse

Responses = SwitchingResponse | Sequence[SwitchingResponse]

BAR = 0.7  # The height of a bar, in rows.
LEAST_LAG = -0.125  # Lags wrap here, away from the round values at which patterns lock.


def raster_plot(
    response: Responses | Pattern,
    *,
    mode: int = 0,
    ax: AxesLike = None,
    title: str | None = None,
    label: Sequence[str] | None = None,
    rcParams: dict[str, Any] | None = None,
    **kwargs: Any,
) -> ct.ControlPlot:
    """Draw a row for each oscillator, with bars for the time it spends in `mode`: a gait diagram.

    Parameters
    ----------
    response : SwitchingResponse, a list of consecutive ones, or a Pattern
        The bars start and end at the exact switch times, even between output times.
    mode : int, optional
    ax : Axes, optional
    title : str, optional
    label : list of str, optional
        A name for each oscillator.
    rcParams : dict, optional
    **kwargs
        Properties of the bars.

    Returns
    -------
    control.ControlPlot
    """
    runs = as_runs(_two_periods(response) if isinstance(response, Pattern) else response)
    mode = as_count(mode, "mode")
    count = len(np.atleast_2d(runs[0].modes))
    names = _as_names(label, count)
    bars = np.vstack(
        [_bars(each, row, mode) for run in runs for row, each in enumerate(timelines(run))]
    )
    if not {"color", "facecolor", "facecolors", "fc"} & set(kwargs):
        kwargs["facecolor"] = style.color(mode)
    with style.styled(rcParams):
        axes = style.axes_grid(ax, figsize=(6.4, min(1.6 + 0.35 * count, 4.8)))
        panel = axes[0, 0]
        panel.add_collection(PolyCollection(list(bars), **kwargs))
        panel.set(xlim=(runs[0].t[0], runs[-1].t[-1]), ylim=(count - 0.5, -0.5))
        panel.set_xlabel(style.time_axis_label())
        if names is None:
            panel.set_ylabel("Oscillator")
            panel.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        else:
            panel.set_yticks(range(count), names)
        return style.finished(axes, title, f"Time spent in mode {mode}" if ax is None else None)


def phase_lag_plot(
    phases: NetworkPhases | Responses,
    *,
    ax: AxesLike = None,
    title: str | None = None,
    label: Sequence[str] | None = None,
    legend_loc: Any = None,
    rcParams: dict[str, Any] | None = None,
    **kwargs: Any,
) -> ct.ControlPlot:
    """Draw each oscillator's phase lag behind the first oscillator, against time.

    A second panel shows the order parameter, a measure of the oscillators' synchrony.

    Parameters
    ----------
    phases : NetworkPhases
        Any argument that `network_phases` accepts may be given instead.
    ax : two Axes, optional
    title : str, optional
    label : list of str, optional
        A name for each oscillator.
    legend_loc : str or False, optional
    rcParams : dict, optional
    **kwargs
        Line properties of the lags.

    Returns
    -------
    control.ControlPlot
    """
    phases = phases if isinstance(phases, NetworkPhases) else network_phases(phases)
    count = len(phases.beats)
    names = _as_names(label, count) or [f"Oscillator {index}" for index in range(count)]
    is_crowded = count > len(style.PALETTE)
    if is_crowded:
        kwargs = style.line_look(kwargs, color=style.BLUE, linewidth=0.6, alpha=0.6)
    with style.styled(rcParams):
        axes = style.axes_grid(ax, 2, sharex=True, height_ratios=[2, 1])
        above, below = axes.flat
        all_lags = (phases.lags - LEAST_LAG) % 1 + LEAST_LAG
        for name, lags in zip(names, all_lags, strict=True):
            curve = without_wraps(phases.time, lags, 1)
            style.draw_line(above, *curve, None if is_crowded else name, **kwargs)
        above.set(ylabel="Lag, in cycles", ylim=(LEAST_LAG, LEAST_LAG + 1))
        above.set_yticks([0, 0.25, 0.5, 0.75])
        style.add_legend(above, legend_loc)
        below.plot(phases.time, phases.order_parameter, color=style.BLACK)
        below.set(ylabel="Order parameter", ylim=(-0.05, 1.05), xlabel=style.time_axis_label())
        below.set_xlim(phases.time[0], phases.time[-1])
        return style.finished(axes, title, "Phase lags" if ax is None else None)


def interaction_plot(
    interaction: Interaction,
    *,
    ax: AxesLike = None,
    title: str | None = None,
    label: str | None = None,
    legend_loc: Any = None,
    rcParams: dict[str, Any] | None = None,
    **kwargs: Any,
) -> ct.ControlPlot:
    """Draw the phase interaction function of coupled oscillators against their phase difference.

    A dashed curve shows how fast the phase difference of a mutually coupled pair drifts. The zeros
    of that curve are the pair's phase-locked states.

    Parameters
    ----------
    interaction : Interaction
    ax : Axes, optional
    title, label : str, optional
    legend_loc : str or False, optional
    rcParams : dict, optional
    **kwargs
        Line properties of the function.

    Returns
    -------
    control.ControlPlot
    """
    check_type(interaction, "interaction", Interaction, "interaction_function gives one")
    leads = np.linspace(-0.5, 0.5, 1025)
    with style.styled(rcParams):
        axes = style.axes_grid(ax)
        panel = axes[0, 0]
        panel.axhline(0, color=style.GREY, linewidth=0.8)
        name = literal(label or "H(lead)")
        color = style.draw_line(panel, leads, interaction(leads), name, **kwargs)
        drift = interaction(-leads) - interaction(leads)
        panel.plot(leads, drift, "--", color=color, linewidth=1, label="Drift of a pair's lead")
        for state in interaction.locked_states:
            _mark_state(panel, float(wrapped(state.lags[1])), state.is_stable, color)
        panel.set(
            xlabel="Lead of the other oscillator, in cycles", ylabel="Relative change of frequency"
        )
        style.add_legend(panel, legend_loc)
        return style.finished(axes, title, "Interaction function" if ax is None else None)


def _mark_state(ax: Axes, lag: float, is_stable: bool, color: Any) -> None:
    """Mark a phase-locked state of two oscillators with dots at `lag` and ``-lag`` on the x axis.

    The dots are filled if the state is stable.
    """
    name = "Stable" if is_stable else "Not stable"
    fill = color if is_stable else "white"
    ax.plot([-lag, lag], [0, 0], "o", color=color, markerfacecolor=fill, label=name, zorder=3)


def _two_periods(pattern: Pattern) -> SwitchingResponse:
    """Return a simulation of two periods of a network's phase-locked `pattern`.

    It starts where the first oscillator enters its lowest-numbered mode.
    """
    cycle = pattern.cycle
    first_modes = np.array(cycle.mode_sequence)[:, 0]
    is_entry = first_modes != np.roll(first_modes, 1)
    arc = np.argmax(is_entry & (first_modes == first_modes.min()))
    time = cycle.switch_times[arc] + INSTANT * cycle.period
    modes: Any = memory_at(cycle, time)
    return switching_response(
        pattern.system, [0, 2 * cycle.period], 0, cycle.states(time), initial_mode=modes
    )


def _bars(timeline: Timeline, row: int, mode: int) -> Array:
    """Return a rectangle for each time interval that an oscillator spends in `mode`.

    The rectangles are centred on ``y = row``. The result gives their corners, and has shape
    (rectangle, 4, 2).
    """
    arcs = np.flatnonzero(timeline.modes == mode)
    x = timeline.edges[arcs[:, None] + np.array([0, 1, 1, 0])]
    y = row + BAR / 2 * np.array([-1, -1, 1, 1])
    return np.stack([x, np.broadcast_to(y, x.shape)], axis=-1)


def _as_names(label: Sequence[str] | None, count: int) -> list[str] | None:
    """Return the oscillators' names, escaped for matplotlib; None if no label is given."""
    if label is None:
        return None
    names = [label] if isinstance(label, str) else list(label)
    if len(names) != count:
        raise ValueError(f"label must name each of the {count} oscillators, received {len(names)}")
    return [literal(name) for name in names]
