"""The return map."""

from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_vector
from psas_control.base.errors import NoLimitCycleError
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.cycles.return_map import ReturnMap, has_one_surface
from psas_control.engine.run import run
from psas_control.model.systems.partition import partition_of
from psas_control.model.systems.piecewise import catalogue_of
from psas_control.model.systems.system import SwitchingSystem, switching_system
from psas_control.plotting import style
from psas_control.plotting.portraits import paths
from psas_control.plotting.portraits.foreground import RUN_COLOR
from psas_control.plotting.portraits.plane import Plane, as_plane, switching_plane
from psas_control.plotting.portraits.window import bounding, natural_window
from psas_control.plotting.style import AxesLike, literal

POINTS = 160  # Along the curve.
COSTLY_POINTS = 32  # Along the curve, where sliding has to be integrated numerically.
TRIAL_POINTS = 17  # For finding the stretch of the switching line from which runs return.
COBWEB_STEPS = 6
NEARLY_NEUTRAL = 0.1  # A map this near the diagonal, as a share of its range, is hard to read.
ARRIVED = 1e-9  # Nearer to a cycle than this, relative to its size, rounding starts to show.
MOST_RETURNS = 30  # For which a run's distance from the cycle is followed.
MAP = "return map"  # The gid of the map's line, and its default label.


def return_map_plot(
    sys: Any,
    *,
    limits: ArrayLike | None = None,
    displacement: bool | None = None,
    ax: AxesLike = None,
    title: str | None = None,
    label: str | None = None,
    legend_loc: Any = None,
    rcParams: dict[str, Any] | None = None,
    **kwargs: Any,
) -> ct.ControlPlot:
    """Draw the return (Poincaré) map: each entry point into a mode against the previous one.

    For a system with two states, the map is drawn as an exact curve. The curve's fixed points are
    the cycles, and its slope at a fixed point is that cycle's multiplier. A larger system also
    gives a curve if its switching depends on two coordinates that evolve independently of the rest.
    A synthesised design is such a system.

    For any other system the map has more than one dimension. The plot then shows a few runs. Each
    run's distance from the cycle is drawn against its distance one period earlier. A line shows
    what the largest multiplier predicts.

    Parameters
    ----------
    sys : SwitchingSystem, LimitCycle, list of LimitCycle, Design or Fit
        A system is drawn with the cycles that `find_limit_cycles` gives.
    limits : (low, high), optional
        The stretch of the switching line that the curve covers.
    displacement : bool, optional
        Subtract the diagonal, to draw the change from one entry to the next. By default that is
        done when the curve nearly coincides with the diagonal.
    ax : Axes, optional
    title, label : str, optional
    legend_loc : str or False, optional
    rcParams : dict, optional
    **kwargs
        Line properties of the map.

    Returns
    -------
    control.ControlPlot
    """
    system, cycles = paths.as_subject(sys)
    if system.nstates == 1:
        raise ValueError(
            "a system with one state always switches at the same points, so it has no return map; "
            "use phase_portrait_plot"
        )
    plane = as_plane(system, (0, 1)) if system.nstates == 2 else switching_plane(system)
    is_curve = plane is not None and plane.fields is not None
    if not cycles and not (is_curve and has_one_surface(system)):
        raise NoLimitCycleError(
            "there is no cycle to which runs could return; pass one from find_limit_cycle"
        )
    if not is_curve and (limits is not None or displacement):
        raise ValueError(
            "this system's return map is not a curve; leave out limits and displacement"
        )
    span = None if limits is None else as_vector(limits, "limits", 2)
    if span is not None and span[0] >= span[1]:
        raise ValueError(f"limits must be (low, high), received {span.tolist()}")
    with style.styled(rcParams):
        axes = style.axes_grid(ax, figsize=(6.6, 4.4))
        panel = axes[0, 0]
        earlier = style.count_colors(panel, MAP)
        props = style.line_look(kwargs, color=style.line_color(earlier))
        props["gid"] = MAP
        if label is not None:
            props["label"] = literal(label)
        if plane is not None and is_curve:
            _draw_curve(panel, plane, cycles, span, displacement, props)
        else:
            _draw_distances(panel, max(cycles, key=lambda cycle: cycle.is_stable), props)
        style.add_legend(panel, legend_loc)
        default = f"Return map of {literal(system.name)}"
        return style.finished(axes, title, default if ax is None else None)


def _draw_curve(
    ax: Axes,
    plane: Plane,
    cycles: list[LimitCycle],
    span: Array | None,
    displacement: bool | None,
    props: dict[str, Any],
) -> None:
    """Draw the one-dimensional return map on the interval `span`, with cobwebs and fixed points."""
    if cycles:
        arcs = [plane(arc) for cycle in cycles for arc in paths.cycle_arcs(cycle)]
        window = bounding(*arcs)
        mode = cycles[0].mode_sequence[0]
        point = arcs[0][0]
    else:
        window = natural_window(plane)
        mode = 0
        point = window[0]
    returns = ReturnMap(_planar_system(plane), mode, point, window[1] - window[0])
    fixed = [_crossings(returns, plane, cycle) for cycle in cycles]
    if span is None:
        anchors = np.concatenate(fixed) if cycles else window.T[returns.coordinate]
        span = _span(returns, anchors)
    before, after = _sampled(returns, span)
    if displacement is None:
        displacement = not np.any(np.abs(after - before) > NEARLY_NEUTRAL * np.ptp(span))
    tilt = 1.0 if displacement else 0.0  # How much of the diagonal is subtracted.
    ax.plot(span, span - tilt * span, color=style.GREY, lw=0.9, ls="--", label="no change")
    look: style.Look = {"linewidth": 1.9, "label": MAP, "zorder": 3} | props
    ax.plot(before, after - tilt * before, **look)
    if np.isnan(after).all():
        ax.text(0.5, 0.75, "no run returns", transform=ax.transAxes, ha="center")
    elif not displacement:
        for start in before[np.isfinite(after)][[0, -1]]:
            ax.plot(*_cobweb(returns, start, span), color=RUN_COLOR, linewidth=0.9, label="run")
    for cycle, points in zip(cycles, fixed, strict=True):
        _mark_fixed(ax, cycle, points, np.roll(points, -1) - tilt * points, props["color"])
    name = plane.labels[returns.coordinate]
    ax.set_xlabel(f"{name} on entering mode {mode}")
    ax.set_ylabel(f"change of {name} in one round" if displacement else f"{name} one round later")


def _crossings(returns: ReturnMap, plane: Plane, cycle: LimitCycle) -> Array:
    """Return where the cycle lies on the return map's horizontal axis.

    There is one position for each time that the cycle crosses the map's switching line.
    """
    points = plane(cycle.switch_states)[np.equal(cycle.mode_sequence, returns.mode)]
    return points[returns.holds(points), returns.coordinate]


def _span(returns: ReturnMap, anchors: Array) -> Array:
    """Return the limits (low, high) of the return map's horizontal axis.

    They enclose the positions `anchors`, with a margin where the map is defined.
    """
    reach = 0.25 * np.ptp(anchors)
    if reach == 0:
        reach = 0.9 * returns.sizes[returns.coordinate]
    grid = np.linspace(anchors.min() - reach, anchors.max() + reach, TRIAL_POINTS)
    returning = np.flatnonzero(np.isfinite(list(map(returns, grid))))
    first, last = returning[[0, -1]] if len(returning) else (0, len(grid))
    ends = grid.take([first - 1, last + 1], mode="clip")
    return np.array([min(ends[0], anchors.min()), max(ends[1], anchors.max())])


def _sampled(returns: ReturnMap, span: Array) -> tuple[Array, Array]:
    """Return evenly spaced points of the interval `span`, and the return map's value at each.

    NaN is inserted in both arrays wherever the map jumps, to break the plotted line.
    """
    catalogue = catalogue_of(returns.system)
    is_exact = all(slide.is_affine for slide in catalogue.slides(np.arange(len(catalogue.names))))
    before = np.linspace(span[0], span[1], POINTS if is_exact else COSTLY_POINTS)
    after = np.array(list(map(returns, before)))
    steps = np.pad(np.nan_to_num(np.abs(np.diff(after))), 1, mode="edge")
    # A jump is a step far larger than the steps on either side of it.
    is_jump = steps[1:-1] > 5 * (steps[:-2] + steps[2:]) + before[1] - before[0]
    jumps = 1 + np.flatnonzero(is_jump)
    return np.insert(before, jumps, np.nan), np.insert(after, jumps, np.nan)


def _cobweb(returns: ReturnMap, start: float, span: Array) -> tuple[Array, Array]:
    """Return the x and y coordinates of the cobweb diagram of the return map from `start`."""
    visits = [start]
    while len(visits) <= COBWEB_STEPS and span[0] <= visits[-1] <= span[1]:
        visits.append(returns(visits[-1]))
    corners = np.repeat(visits, 2)
    return corners[:-2], corners[1:-1]


def _mark_fixed(ax: Axes, cycle: LimitCycle, x: Array, y: Array, color: Any) -> None:
    """Mark a cycle's points (x, y) on the return map, with filled dots if the cycle is stable."""
    name = "stable cycle" if cycle.is_stable else "unstable cycle"
    if cycle.system.nstates == 2:
        multiplier = cycle.multipliers[0].real
        if abs(multiplier - 1) < 5e-3:  # Three digits would show just 1.
            sign = "+" if multiplier > 1 else "−"
            name += f", multiplier 1 {sign} {abs(multiplier - 1):.1g}"
        else:
            name += f", multiplier {multiplier:.3g}"
    ax.plot(x, y, "o", color=color, mfc=color if cycle.is_stable else "white", label=name, zorder=4)


def _draw_distances(ax: Axes, cycle: LimitCycle, props: dict[str, Any]) -> None:
    """Draw a few runs' distances from the cycle, each against the distance one period earlier."""
    factors = (paths.INSIDE, paths.OUTSIDE, 4) if cycle.is_stable else (1 - 1e-6, 1 + 1e-5)
    # Scaling alone would keep any symmetry of the cycle, and so could miss its slowest direction.
    direction = np.random.default_rng(0).normal(size=cycle.system.nstates)
    nudge = 0.05 * orbit_of(cycle).extent * direction
    starts = [paths.scaled_start(cycle, factor) + (factor - 1) * nudge for factor in factors]
    runs = [_distances_by_period(cycle, start) for start in starts]
    seen = np.concatenate([*runs, [1e-3, 1]])
    span = np.array([seen.min(), seen.max()])
    multiplier = np.abs(cycle.multipliers).max()
    ax.loglog(span, span, color=style.GREY, linewidth=0.9, linestyle="--", label="no change")
    if multiplier * span[1] > span[0]:
        ends = np.array([max(span[0], span[0] / multiplier), min(span[1], span[1] / multiplier)])
        name = f"largest multiplier, {multiplier:.3g}"
        ax.plot(ends, multiplier * ends, color=style.BLUE, linewidth=1.3, label=name)
    for distances in runs:
        look: style.Look = {
            "marker": "o",
            "markersize": 3.5,
            "linestyle": "",
            "label": "runs",
            "zorder": 3,
        }
        ax.plot(distances[:-1], distances[1:], **look | props)
    ax.set(
        xlabel="distance from the cycle, relative to its size", ylabel="distance one round later"
    )


def _planar_system(plane: Plane) -> SwitchingSystem:
    """Return a two-state system whose states are the two plotted coordinates.

    Their motion must not depend on the rest of the original system's state.
    """
    system = plane.system
    if system.nstates == 2:
        return system
    assert plane.fields is not None
    offset = -partition_of(system).guards[0][0, -1] - system.hysteresis
    modes = [(field[:, :2], field[:, 2]) for field in plane.fields]
    return switching_system(modes, ([1, 0], offset), hysteresis=system.hysteresis)


def _distances_by_period(cycle: LimitCycle, start: Array) -> Array:
    """Simulate from `start`, and return the run's distance from the cycle once in each period.

    The array ends when the run has converged or has gone far away.
    """
    narcs = len(cycle.dwell_times)
    history = run(
        catalogue_of(cycle.system), start, 2 * MOST_RETURNS * cycle.period,
        max_switches=MOST_RETURNS * narcs, max_pauses=4,
    )  # fmt: skip
    states = history.arcs.state[history.switches][::narcs]
    distances = np.array([orbit_of(cycle).distance_to(state) for state in states])
    is_informative = (distances > ARRIVED) & (distances < 1e3)
    return distances[np.logical_and.accumulate(is_informative)]
