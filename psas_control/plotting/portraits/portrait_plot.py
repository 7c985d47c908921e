"""The phase portrait."""

from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_matrix, as_positive, as_ranges
from psas_control.cycles.cycle import LimitCycle
from psas_control.cycles.search.starts import varied_starts
from psas_control.model.systems.hybrid import HybridSystem
from psas_control.model.systems.partition import partition_of
from psas_control.model.systems.piecewise import PiecewiseSystem
from psas_control.model.systems.system import SwitchingSystem
from psas_control.plotting import style
from psas_control.plotting.portraits import foreground, paths
from psas_control.plotting.portraits.phase_line import draw_phase_line
from psas_control.plotting.portraits.plane import Plane, as_plane
from psas_control.plotting.portraits.regions import draw_fields, draw_regions
from psas_control.plotting.portraits.window import bounding, framing, natural_window
from psas_control.plotting.style import AxesLike, literal
from psas_control.simulation.exact import switching_response

RING = 8  # Without a cycle, this many runs start around the window.


def phase_portrait_plot(
    sys: Any,
    *,
    projection: Any = None,
    initial_states: ArrayLike | None = None,
    duration: float | None = None,
    limits: ArrayLike | None = None,
    background: bool | None = None,
    ax: AxesLike = None,
    title: str | None = None,
    label: str | None = None,
    legend_loc: Any = None,
    rcParams: dict[str, Any] | None = None,
    **kwargs: Any,
) -> ct.ControlPlot:
    """Draw a phase portrait: limit cycles, with the runs, vector fields and regions around them.

    Unstable cycles are dashed. A projection shows regions only if their boundaries project onto
    lines. It shows vector fields only if the rates of the two plotted coordinates depend on those
    coordinates alone. If no regions are shown, each arc of the cycle is tinted by its mode.

    Parameters
    ----------
    sys : SwitchingSystem, LimitCycle, list of LimitCycle, Design or Fit
        A system is drawn with the cycles that `find_limit_cycles` gives. A system with a single
        state is drawn as that state's rate of change against the state. A hybrid system with a
        single state is drawn against time instead.
    projection : pair, array_like (2, state) or 'switching', optional
        The two coordinates to plot. A pair selects states by name or index, or outputs by name. A
        matrix M plots ``M @ x``. 'switching' plots ``normal @ x`` and ``normal @ A[0] @ x``, where
        `normal` is the switching surface's normal. In that plane, the whole portrait of a
        synthesised design is exact. With more than two states, the default is the first output and
        a state that is out of phase with that output.
    initial_states : array_like, (run, state), optional
        By default runs start inside, between and outside the cycles. ``[]`` draws none.
    duration : float, optional
        The length of each run. A run ends sooner if it makes a few hundred switches.
    limits : [xmin, xmax, ymin, ymax], optional
    background : bool, optional
        Whether to draw regions, fields, equilibria and default runs. By default they are drawn
        unless the axes already hold a cycle.
    ax : Axes, optional
    title : str, optional
    label : str, optional
        The cycles' name in the legend.
    legend_loc : str or False, optional
    rcParams : dict, optional
    **kwargs
        Line properties of the cycles. If there are no cycles, they apply to the runs.

    Returns
    -------
    control.ControlPlot
    """
    system, cycles = paths.as_subject(sys)
    window = None if limits is None else as_ranges(limits).T
    starts = None if initial_states is None else _as_starts(initial_states, system)
    duration = None if duration is None else as_positive(duration, "duration")
    if system.nstates == 1 and any(each is not None for each in (projection, starts, duration)):
        raise ValueError(
            "a system with one state has no projection, and its runs lie on its fields; "
            "leave out projection, initial_states and duration"
        )
    if system.nstates == 1 and isinstance(system, HybridSystem):
        kwargs.setdefault("plot_modes", background)
        kwargs.update(ax=ax, title=title, label=label, legend_loc=legend_loc, rcParams=rcParams)
        return _against_time(system, cycles, window, kwargs)
    points = paths.even_points(cycles[0]) if cycles else None
    plane = as_plane(system, projection, points) if system.nstates > 1 else None
    with style.styled(rcParams):
        axes = style.axes_grid(ax, figsize=(7, 4.8))
        panel = axes[0, 0]
        earlier = style.count_colors(panel, foreground.CYCLE)
        props = style.line_look(kwargs, color=style.line_color(earlier))
        if background is None:
            background = not earlier
        if plane is None:
            window = draw_phase_line(panel, system, cycles, window, label, **props)
        else:
            if starts is None and (background or not cycles):
                starts = _default_starts(plane, cycles, window)
            runs = [] if starts is None else paths.runs(system, cycles, starts, duration)
            window = _draw_plane(panel, plane, cycles, runs, window, background, label, props)
        panel.set(xlim=window[:, 0], ylim=window[:, 1])
        style.add_legend(panel, legend_loc)
        return style.finished(axes, title, _title(system) if ax is None else None)


def _draw_plane(
    ax: Axes,
    plane: Plane,
    cycles: list[LimitCycle],
    runs: list[Array],
    window: Array | None,
    background: bool,
    label: str | None,
    props: dict[str, Any],
) -> Array:
    """Draw the phase portrait, background first, and return the plotted rectangle.

    The rectangle, like `window`, is given by its lower left and upper right corners.
    """
    with np.errstate(over="ignore", invalid="ignore"):  # Only a run that has diverged overflows.
        runs = list(map(plane, runs))
    loops = {cycle: list(map(plane, paths.cycle_arcs(cycle))) for cycle in cycles}
    if window is None:
        window = framing(plane, list(map(np.vstack, loops.values())), runs, background)
        if ax.has_data():
            window = bounding(window, np.transpose([ax.get_xlim(), ax.get_ylim()]))
    if background:
        draw_regions(ax, plane, window)
        draw_fields(ax, plane, window)
        foreground.draw_equilibria(ax, plane, window)
    for cycle, arcs in loops.items():
        if background:
            foreground.tint_cycle(ax, cycle, arcs, plane)
        foreground.draw_cycle(ax, cycle, arcs, window, label, **props)
    for path in runs:
        if cycles:
            foreground.draw_run(ax, path, window, "run")
        else:
            foreground.draw_run(ax, path, window, literal(label or "run"), **props)
    ax.set(xlabel=plane.labels[0], ylabel=plane.labels[1])
    return window


def _against_time(
    system: HybridSystem, cycles: list[LimitCycle], window: Array | None, options: dict[str, Any]
) -> ct.ControlPlot:
    """Plot two periods of the cycle against time, in place of a phase portrait.

    This is for a hybrid system with one state. Its rate can depend on timers, so a plot of x'
    against x would not describe it.
    """
    if not cycles:
        raise ValueError("this system has one state and no cycle; plot a switching_response")
    cycle = cycles[0]
    start: Any = {"initial_state": cycle.switch_states[0], "initial_mode": cycle.mode_sequence[0]}
    plot = switching_response(system, 2 * cycle.period, **start).plot(**options)
    if window is not None:
        plot.axes[0, 0].set(xlim=window[:, 0], ylim=window[:, 1])
    return plot


def _title(system: PiecewiseSystem) -> str:
    title = f"Phase portrait of {literal(system.name)}"
    return title if system.nstates <= 2 else f"{title}, projected from {system.nstates} states"


def _as_starts(initial_states: ArrayLike, system: PiecewiseSystem) -> Array:
    if isinstance(initial_states, list | tuple) and not initial_states:
        return np.zeros((0, system.nstates))
    return as_matrix(initial_states, "initial_states", columns=system.nstates)


def _default_starts(plane: Plane, cycles: list[LimitCycle], window: Array | None) -> Array:
    """Return the default initial states of a phase portrait's runs.

    They lie inside, between and outside the cycles. Without cycles, they lie on a ring in the
    plotted rectangle `window`. A system with no cycles and more than two states gets only one
    initial state.
    """
    if cycles:
        return paths.starts_around(cycles)
    if plane.system.nstates > 2:
        return varied_starts(plane.system, 1)
    window = natural_window(plane) if window is None else window
    angles = 2 * np.pi * (np.arange(RING) + 0.3) / RING
    ring = 0.5 + 0.45 * np.column_stack([np.cos(angles), np.sin(angles)])
    starts = (window[0] + ring * (window[1] - window[0])) @ plane.lift.T
    if isinstance(plane.system, SwitchingSystem):
        is_in_a_region = partition_of(plane.system).locate(starts) >= 0
        return starts[is_in_a_region]
    return starts
