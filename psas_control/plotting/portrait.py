"""The phase portrait."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from psas_control.analysis.cycle import LimitCycle
from psas_control.analysis.starts import varied_starts
from psas_control.engine.arrays import Array
from psas_control.model.base import PiecewiseSystem
from psas_control.model.checks import as_matrix, as_positive, as_vector
from psas_control.model.system import SwitchingSystem
from psas_control.plotting import paths, style
from psas_control.plotting.plane import Plane, as_plane
from psas_control.plotting.regions import draw_fields, draw_regions
from psas_control.plotting.style import AxesLike, literal

MARGIN = 0.1
REACH = 1.5  # The window grows by at most this many cycle widths, for an equilibrium or a run.
RUN_COLOR = "#555555"
CYCLE = "cycle"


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
    """Draw limit cycles, unstable ones dashed, with the runs, fields and regions around them.

    A projection shows regions only if their boundaries project onto lines, and fields only if the
    motion in the plane depends on nothing else. Without regions, the cycle is tinted by mode.

    Parameters
    ----------
    sys : SwitchingSystem, LimitCycle, list of LimitCycle, Design or Fit
        A system is drawn with the cycles that `find_limit_cycles` gives. One with a single state
        is drawn against its rate of change.
    projection : pair, array_like (2, state) or 'oscillator', optional
        Two states by name or index, where an output's name will also do; or a matrix; or the
        plane in which a synthesised design switches, where the whole portrait is exact. The
        default for more than two states is the first output and a state out of phase with it.
    initial_states : array_like, (run, state), optional
        By default runs start inside, between and outside the cycles. ``[]`` draws none.
    duration : float, optional
        Of each run, which also ends after a few hundred switches.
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
        Line properties of the cycles.

    Returns
    -------
    control.ControlPlot
    """
    system, cycles = paths.as_subject(sys)
    if system.nstates == 1:
        raise ValueError("a system with one state has no phase plane; draw its switching_response")
    points = paths.even_points(cycles[0]) if cycles else np.zeros((0, system.nstates))
    plane = as_plane(system, projection, points)
    window = None if limits is None else _as_window(limits)
    starts = None if initial_states is None else _as_starts(initial_states, system)
    duration = (
        paths.settling_time(system, cycles)
        if duration is None
        else as_positive(duration, "duration")
    )
    with style.styled(rcParams):
        axes = style.axes_grid(ax, figsize=(7, 4.8))
        each = axes[0, 0]
        earlier = len({line.get_color() for line in each.lines if line.get_gid() == CYCLE})
        background = not earlier if background is None else background
        if starts is None:
            starts = (
                _default_starts(plane, cycles, window) if background or not cycles else points[:0]
            )
        runs = [plane(paths.run_points(system, start, duration)) for start in starts]
        if window is None:
            window = _window(each, plane, cycles, runs, background)
        if background:
            draw_regions(each, plane, window)
            draw_fields(each, plane, window)
        props = {"color": style.line_color(earlier)} | normalize_kwargs(kwargs, Line2D)
        for cycle in cycles:
            _draw_cycle(each, plane, window, cycle, label, props, is_tinted=background)
        for path in runs:
            _draw_run(each, path, window, "run" if cycles or label is None else literal(label))
        if background:
            _draw_equilibria(each, plane, window)
        each.set(
            xlim=window[:, 0], ylim=window[:, 1], xlabel=plane.labels[0], ylabel=plane.labels[1]
        )
        style.add_legend(each, legend_loc)
        return style.finished(axes, title, _title(plane) if ax is None else None)


def _title(plane: Plane) -> str:
    title = f"Phase portrait of {literal(plane.system.name)}"
    nstates = plane.system.nstates
    return title if nstates == 2 else f"{title}, projected from {nstates} states"


def _as_window(limits: ArrayLike) -> Array:
    window = as_vector(np.ravel(limits), "limits", 4).reshape(2, 2).T
    if (window[0] >= window[1]).any():
        raise ValueError(f"limits must be [xmin, xmax, ymin, ymax], received {limits}")
    return window


def _as_starts(initial_states: ArrayLike, system: PiecewiseSystem) -> Array:
    if isinstance(initial_states, list | tuple) and not initial_states:
        return np.zeros((0, system.nstates))
    return as_matrix(initial_states, "initial_states", columns=system.nstates)


def _default_starts(plane: Plane, cycles: list[LimitCycle], window: Array | None) -> Array:
    if cycles:
        return paths.starts_around(cycles)
    if plane.system.nstates > 2:
        return varied_starts(plane.system, 1)
    if window is None:
        window = _natural_window(plane)
    angles = np.pi / 4 * (np.arange(8) + 0.3)
    ring = 0.5 + 0.45 * np.column_stack([np.cos(angles), np.sin(angles)])
    return (window[0] + ring * (window[1] - window[0])) @ plane.lift.T


def _natural_window(plane: Plane) -> Array:
    """Without a cycle, frame the equilibria and the starts that a search tries first."""
    starts = plane(varied_starts(plane.system, 54)[::9])
    return _box(np.vstack([starts, *_equilibria(plane).values()]))


def _equilibria(plane: Plane) -> dict[int, Array]:
    modes = plane.system.modes if isinstance(plane.system, SwitchingSystem) else ()
    rests = {index: mode.equilibrium for index, mode in enumerate(modes)}
    return {index: plane(rest) for index, rest in rests.items() if rest is not None}


def _box(points: Array) -> Array:
    """Return the bounding box, given some width where it has none."""
    box = np.array([points.min(axis=0), points.max(axis=0)])
    sizes = np.abs(box).max(axis=0)
    is_flat = box[1] - box[0] <= 1e-13 * sizes
    return box + np.outer([-0.5, 0.5], np.where(is_flat, np.where(sizes > 0, sizes, 1), 0))


def _is_within(points: Array, box: Array, margin: float = 0) -> Any:
    low, high = box + margin * np.outer([-1, 1], box[1] - box[0])
    return ((low <= points) & (points <= high)).all(axis=-1)


def _window(
    ax: Axes, plane: Plane, cycles: list[LimitCycle], runs: list[Array], background: bool
) -> Array:
    """Frame the cycles and the starts, and as much of the rest as leaves them readable."""
    needed = [plane(arc) for cycle in cycles for arc in paths.cycle_arcs(cycle)]
    needed += [path[:1] for path in runs]
    if not cycles:
        needed.append(_natural_window(plane) if len(runs) < 2 else runs[0][:1])
    core = _box(np.vstack(needed))
    # In a projection the equilibria explain little, so they do not widen it.
    rests = list(_equilibria(plane).values()) if background and plane.fields is not None else []
    extras = [np.array([rest]) for rest in rests if _is_within(rest, core, REACH)]
    extras += [path for path in runs if _is_bounded(path, core, bool(cycles))]
    box = _box(np.vstack([core, *extras]))
    box += MARGIN * np.outer([-1, 1], box[1] - box[0])
    if ax.has_data():
        box = _box(np.vstack([box, np.transpose([ax.get_xlim(), ax.get_ylim()])]))
    return box


def _is_bounded(path: Array, core: Array, has_cycles: bool) -> bool:
    return bool(_is_within(path, core, REACH if has_cycles else 4 * REACH).all())


def _draw_cycle(
    ax: Axes,
    plane: Plane,
    window: Array,
    cycle: LimitCycle,
    label: str | None,
    props: dict[str, Any],
    *,
    is_tinted: bool,
) -> None:
    arcs = [plane(arc) for arc in paths.cycle_arcs(cycle)]
    is_single = isinstance(cycle.system, SwitchingSystem)
    for arc, mode, slides in zip(arcs, cycle.mode_sequence, cycle.sliding, strict=True):
        halo = {"linewidth": 6, "solid_capstyle": "butt", "zorder": 1.9}
        if is_tinted and slides and plane.fields is None:
            ax.plot(*arc.T, color=style.SLIDING, label="sliding", **halo)
        elif is_tinted and is_single and plane.guards is None:
            ax.plot(*arc.T, color=style.color(mode), alpha=0.55, label=f"mode {mode}", **halo)
    name = "stable cycle" if cycle.is_stable else "unstable cycle"
    if label is not None:
        name = literal(label) + ("" if cycle.is_stable else ", unstable")
    props = {"linewidth": 1.9, "linestyle": "-" if cycle.is_stable else "--", "zorder": 3} | props
    path = np.vstack(arcs)
    ax.plot(*path.T, **{"label": name, "gid": CYCLE, **props})
    _arrowhead(
        ax, max(arcs, key=lambda arc: _distances(arc, window)[-1]), window, props["color"], 19
    )
    dots = {"color": props["color"], "markerfacecolor": "white", "markersize": 5.5, "zorder": 4}
    ax.plot(*plane(cycle.switch_states).T, "o", label="switch state", **dots)


def _draw_run(ax: Axes, path: Array, window: Array, label: str) -> None:
    # Far outside the window, a diverging run would overflow matplotlib's arithmetic.
    path = path[np.logical_and.accumulate(_is_within(path, window, 1e4))]
    if len(path):
        start = {"marker": "o", "markevery": [0], "markersize": 3.5}
        ax.plot(*path.T, color=RUN_COLOR, linewidth=0.9, label=label, **start)
        visible = path[np.logical_and.accumulate(_is_within(path, window))]
        _arrowhead(ax, visible, window, RUN_COLOR, 12, within=0.12)


def _distances(path: Array, window: Array) -> Array:
    """Return the length of a path up to each point, as a share of the window."""
    steps = np.hypot(*(np.diff(path, axis=0) / (window[1] - window[0])).T)
    return np.append(0, steps.cumsum())


def _arrowhead(
    ax: Axes, path: Array, window: Array, color: Any, size: float, within: float = np.inf
) -> None:
    distances = _distances(path, window)
    if distances[-1] > 0.04:
        place = min(distances[-1] / 2, within) + np.array([-0.002, 0.002])
        tail, head = np.transpose([np.interp(place, distances, values) for values in path.T])
        look = {"color": color, "linewidth": 0, "shrinkA": 0, "shrinkB": 0, "mutation_scale": size}
        ax.annotate("", head, tail, arrowprops={"arrowstyle": "-|>", **look}).set_in_layout(False)


def _draw_equilibria(ax: Axes, plane: Plane, window: Array) -> None:
    for index, point in _equilibria(plane).items():
        mode = plane.system.modes[index]
        is_real = plane.system._partition.holds(mode.equilibrium)[index]
        if not _is_within(point, window) or not (is_real or plane.fields is not None):
            continue
        look = {"marker": "D", "markerfacecolor": "white", "markeredgewidth": 1.6, "markersize": 6}
        label = "virtual equilibrium"
        if is_real:
            is_stable = np.linalg.eigvals(mode.A).real.max() < 0
            look = {
                "marker": "D" if is_stable else "X",
                "markeredgecolor": "black",
                "markersize": 7,
            }
            label = "stable equilibrium" if is_stable else "equilibrium, not stable"
        ax.plot(*point, linestyle="", color=style.color(index), label=label, zorder=4, **look)
