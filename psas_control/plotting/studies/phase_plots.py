"""Phase response curves, finite kicks and isochrons."""

from typing import Any

import control as ct
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patheffects import withStroke

from psas_control.base.checks import check_type
from psas_control.cycles.cycle import LimitCycle
from psas_control.phase.asymptotic_phase import PhaseMap
from psas_control.phase.isochrons import Isochrons
from psas_control.phase.kick import KickResponse
from psas_control.phase.phase_response import PhaseResponse, adjoint_behind
from psas_control.plotting import style
from psas_control.plotting.portraits import paths
from psas_control.plotting.style import AxesLike, literal

MOST_PANELS = 6  # With more signals, the states share a panel and so do the inputs.
PIXELS = 72  # Along each side of a window that is shaded by phase.
CYCLIC = "twilight"  # A colour map whose two ends meet, as phases do.
TIME_ON_CYCLE = "Time on the cycle"


def phase_response_plot(
    response: PhaseResponse,
    *,
    ax: AxesLike = None,
    title: str | None = None,
    label: str | None = None,
    legend_loc: Any = None,
    rcParams: dict[str, Any] | None = None,
    **kwargs: Any,
) -> ct.ControlPlot:
    """Draw the phase response to each state and input over one period, with the switches dotted.

    Parameters
    ----------
    response : PhaseResponse
    ax : array of Axes, optional
        One Axes for each state and each input. With more than six signals, give two: one for all
        the states and one for all the inputs.
    title, label : str, optional
    legend_loc : str or False, optional
    rcParams : dict, optional
    **kwargs
        Line properties.

    Returns
    -------
    control.ControlPlot
    """
    check_type(response, "response", PhaseResponse, "phase_response gives one")
    system = response.cycle.system
    curves = adjoint_behind(response).curves()
    time = np.concatenate([times for times, _ in curves])
    values = np.hstack([values for _, values in curves])
    names = [literal(name) for name in (*system.state_labels, *system.input_labels)]
    panels = [(name, [row]) for row, name in enumerate(names)]
    if len(names) > MOST_PANELS:
        rows = list(range(len(names)))
        kinds = {"States": rows[: system.nstates], "Inputs": rows[system.nstates :]}
        panels = [(kind, members) for kind, members in kinds.items() if members]
    run_name = None if label is None else literal(label)
    with style.styled(rcParams):
        size = (6.4, max(4.0, 1.3 * len(panels)))
        axes = style.axes_grid(ax, len(panels), sharex=True, figsize=size)
        for each, (name, rows) in zip(axes.flat, panels, strict=True):
            names_each_line = 1 < len(rows) <= len(style.PALETTE)
            for row in rows:
                text = names[row] if names_each_line else run_name
                style.draw_line(each, time, values[row], text, **kwargs)
            _mark_switches(each, response.cycle)
            each.set_ylabel(name)
            if len(rows) > 1 or each is axes.flat[0]:
                style.add_legend(each, legend_loc)
        axes[-1, 0].set_xlabel(TIME_ON_CYCLE)
        axes[0, 0].figure.align_ylabels()
        default = "Phase response: time gained for a unit push"
        return style.finished(axes, title, default if ax is None else None)


def kick_response_plot(
    response: KickResponse,
    *,
    ax: AxesLike = None,
    title: str | None = None,
    label: str | None = None,
    legend_loc: Any = None,
    rcParams: dict[str, Any] | None = None,
    **kwargs: Any,
) -> ct.ControlPlot:
    """Draw the phase shift that a kick causes, against the kick's time within the cycle.

    A kick is a sudden step in the state. The linear prediction of the shift is dashed.

    Parameters
    ----------
    response : KickResponse
    ax : Axes, optional
    title, label : str, optional
    legend_loc : str or False, optional
    rcParams : dict, optional
    **kwargs
        Line properties.

    Returns
    -------
    control.ControlPlot
    """
    check_type(response, "response", KickResponse, "kick_response gives one")
    period = response.cycle.period
    order = np.argsort(response.times % period)
    times = response.times[order] % period
    with style.styled(rcParams):
        axes = style.axes_grid(ax)
        panel = axes[0, 0]
        kwargs.setdefault("marker", "." if len(times) < 50 else "")
        curve = paths.without_wraps(times, response.shifts[order], period)
        color = style.draw_line(panel, *curve, literal(label or "Exact"), **kwargs)
        linear = response.linear_shifts[order]
        linear = np.where(np.abs(linear) <= period / 2, linear, np.nan)
        panel.plot(times, linear, "--", color=color, linewidth=1, label="Linear prediction")
        _mark_switches(panel, response.cycle)
        panel.set(xlabel="Time of the kick, on the cycle", ylabel="Time gained")
        style.add_legend(panel, legend_loc)
        return style.finished(axes, title, "Response to a finite kick" if ax is None else None)


def isochrons_plot(
    isochrons: Isochrons,
    *,
    shade: bool = False,
    ax: AxesLike = None,
    title: str | None = None,
    label: str | None = None,
    legend_loc: Any = None,
    rcParams: dict[str, Any] | None = None,
    **kwargs: Any,
) -> ct.ControlPlot:
    """Draw isochrons across their cycle, coloured by asymptotic phase.

    Parameters
    ----------
    isochrons : Isochrons
    shade : bool, optional
        Also colour the whole plot by asymptotic phase. This costs one simulation for each pixel.
    ax : Axes, optional
    title : str, optional
    label : str, optional
        The cycle's name in the legend.
    legend_loc : str or False, optional
    rcParams : dict, optional
    **kwargs
        Line properties of the isochrons.

    Returns
    -------
    control.ControlPlot
    """
    check_type(isochrons, "isochrons", Isochrons, "isochrons(cycle) gives one")
    cycle = isochrons.cycle
    window = isochrons.limits
    colors = ScalarMappable(Normalize(0, cycle.period), colormaps[CYCLIC])
    # The palest phases need an outline on white, and all need one on their own colour.
    outline = [withStroke(linewidth=2.2, foreground="white" if shade else style.GREY)]
    with style.styled(rcParams):
        axes = style.axes_grid(ax)
        panel = axes[0, 0]
        if shade:
            x, y = (np.linspace(low, high, PIXELS) for low, high in window)
            phase_of = PhaseMap(cycle)
            phases = [[phase_of(np.array([a, b])) for a in x] for b in y]
            panel.pcolormesh(x, y, phases, cmap=colors.cmap, norm=colors.norm, rasterized=True)
        for phase, curve in zip(isochrons.phases % cycle.period, isochrons.curves, strict=True):
            line = style.line_look(kwargs, color=colors.to_rgba(phase), path_effects=outline)
            panel.plot(*curve.T, **line)
        loop = np.vstack(paths.cycle_arcs(cycle))
        panel.plot(*loop.T, color=style.GREEN, label=None if label is None else literal(label))
        xlabel, ylabel = map(literal, cycle.system.state_labels)
        panel.set(xlim=window[0], ylim=window[1], xlabel=xlabel, ylabel=ylabel)
        panel.figure.colorbar(colors, ax=panel, label="Asymptotic phase, as a time on the cycle")
        style.add_legend(panel, "best" if legend_loc is None else legend_loc)
        return style.finished(axes, title, "Isochrons" if ax is None else None)


def _mark_switches(ax: Axes, cycle: LimitCycle) -> None:
    """Draw a dotted vertical line at each of a cycle's switch times, and a horizontal zero line."""
    guide: style.Look = {"color": style.GREY, "linewidth": 0.8, "zorder": 1}
    ax.vlines(cycle.switch_times[1:], 0, 1, transform=ax.get_xaxis_transform(), ls=":", **guide)
    ax.hlines(0, 0, cycle.period, **guide)
    line_ends = [np.nanmax(line.get_xdata()) for line in ax.get_lines()]
    ax.set_xlim(0, max(cycle.period, *line_ends))
