"""The amplitude of the paper's Definition 4 against time."""

from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_positive
from psas_control.base.stand_in import cycle_in
from psas_control.cycles.cycle import LimitCycle
from psas_control.cycles.search.find import find_limit_cycle
from psas_control.model.systems.system import SwitchingSystem
from psas_control.plotting import style
from psas_control.plotting.portraits import paths
from psas_control.plotting.signals import shading
from psas_control.plotting.signals.traces import Timeline, timelines, traces
from psas_control.plotting.style import AxesLike, literal
from psas_control.simulation.exact import switching_response

AMPLITUDE = "amplitude"  # The gid of the amplitude's line.


def amplitude_plot(
    sys: Any,
    *,
    initial_state: ArrayLike | None = None,
    duration: float | None = None,
    ax: AxesLike = None,
    title: str | None = None,
    label: str | None = None,
    legend_loc: Any = None,
    rcParams: dict[str, Any] | None = None,
    **kwargs: Any,
) -> ct.ControlPlot:
    """Draw the amplitude A(t) of a cycle or of a run against time.

    The amplitude is the distance of the state from a centre, which is the mean of the states at
    which the cycle switches.

    Parameters
    ----------
    sys : LimitCycle, Design, Fit or SwitchingSystem
        For a system, the plot uses the cycle that `find_limit_cycle` gives.
    initial_state : array_like, optional
        Draw the run from this state, with dotted lines at the cycle's least and greatest amplitude.
        By default the cycle itself is drawn, with the extremes of each arc.
    duration : float, optional
        By default, the cycle is drawn for one period, and a run is drawn for a few periods.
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
    cycle = cycle_in(sys)
    if not isinstance(cycle, LimitCycle):
        cycle = find_limit_cycle(sys, initial_state)
    if duration is None:
        duration = cycle.period
        if initial_state is not None:
            duration += paths.settling_time([cycle])
    duration = as_positive(duration, "duration")
    if initial_state is None:
        time, values, timeline = _along_cycle(cycle, duration)
    else:
        time, values, timeline = _along_run(cycle, initial_state, duration)
    with style.styled(rcParams):
        axes = style.axes_grid(ax, figsize=(7.5, 3.4))
        panel = axes[0, 0]
        earlier = style.count_lines(panel, AMPLITUDE)
        if isinstance(cycle.system, SwitchingSystem) and not shading.is_shaded(panel):
            shading.shade(panel, timeline)
        props = style.line_look(kwargs, color=style.line_color(earlier))
        name = None if label is None else literal(label)
        panel.plot(time, values, label=name, **props | {"gid": AMPLITUDE})
        if initial_state is None:
            _mark_extremes(panel, cycle, props["color"])
        else:
            _mark_range(panel, cycle, props["color"])
        panel.update_datalim([(0, 0)])
        panel.margins(x=0, y=0.08)
        panel.set(xlabel=style.time_axis_label(), ylabel="amplitude $A(t)$")
        panel.set_ylim(bottom=0, auto=None)
        style.add_legend(panel, legend_loc)
        default = f"Amplitude of {literal(cycle.system.name)}"
        return style.finished(axes, title, default if ax is None else None)


def _along_cycle(cycle: LimitCycle, duration: float) -> tuple[Array, Array, Timeline]:
    """Return ``(times, amplitudes, timeline)`` for the cycle, repeated until `duration`.

    The timeline says which mode is active when.
    """
    periods = int(np.ceil(duration / cycle.period))
    if periods > shading.MOST_BANDS:
        raise ValueError(f"duration spans {periods} periods, too many to see; ask for a few")
    starts = cycle.period * np.arange(periods)[:, None]

    def repeated(times: Array) -> Array:
        """Return the instants `times` of the first period, repeated in each later period.

        The result stops at the time `duration`, and includes that time as its last entry.
        """
        every = starts + times
        return np.append(every[every < duration], duration)

    time = repeated(np.concatenate(paths.arc_times(cycle)))
    edges = repeated(cycle.switch_times)
    modes = np.resize(cycle.mode_sequence, len(edges) - 1)
    sliding = np.resize(cycle.sliding, len(edges) - 1)
    return time, cycle.amplitudes(time), Timeline(edges, modes, sliding)


def _along_run(
    cycle: LimitCycle, initial_state: ArrayLike, duration: float
) -> tuple[Array, Array, Timeline]:
    """Return ``(times, amplitudes, timeline)`` for the run from `initial_state`.

    An amplitude is the state's distance from the cycle's centre. The timeline says which mode is
    active when.
    """
    response = switching_response(cycle.system, duration, initial_state=initial_state)
    time, states, *_ = traces(response)
    amplitudes = np.linalg.norm(states.T - cycle.amplitudes.center, axis=1)
    return time, amplitudes, timelines(response)[0]


def _mark_extremes(ax: Axes, cycle: LimitCycle, color: Any) -> None:
    """Mark the greatest and the least amplitude on each arc of the first period."""
    found = cycle.amplitudes
    for ages, values, marker, name in (
        (found.max_times, found.max, "^", "greatest on an arc"),
        (found.min_times, found.min, "v", "least on an arc"),
    ):
        times = cycle.switch_times + ages
        shown = times <= ax.dataLim.x1
        look: style.Look = {
            "color": color,
            "markerfacecolor": "white",
            "clip_on": False,
            "zorder": 3,
        }
        ax.plot(times[shown], values[shown], marker, label=name, **look)


def _mark_range(ax: Axes, cycle: LimitCycle, color: Any) -> None:
    """Draw dotted lines at the cycle's least and greatest amplitude."""
    for value in (cycle.amplitudes.min.min(), cycle.amplitudes.max.max()):
        ax.axhline(value, color=color, linestyle=":", linewidth=1, label="range on the cycle")
