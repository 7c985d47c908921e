"""The foreground of a portrait: cycles, runs and equilibria."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from psas_control.base.arrays import Array
from psas_control.cycles.cycle import LimitCycle
from psas_control.model.systems.partition import partition_of
from psas_control.plotting import style
from psas_control.plotting.portraits.plane import Plane
from psas_control.plotting.portraits.window import is_within, until_outside, widened

RUN_COLOR = "#555555"
CYCLE = "cycle"  # The gid of a cycle's line.


def draw_cycle(
    ax: Axes, cycle: LimitCycle, arcs: list[Array], window: Array, label: str | None, **props: Any
) -> None:
    """Draw a cycle as a closed curve, with an arrowhead and with a dot at each switch.

    `arcs` holds the projected points of each arc.
    """
    if label is None:
        name = "stable cycle" if cycle.is_stable else "unstable cycle"
    elif cycle.is_stable:
        name = style.literal(label)
    else:
        name = f"{style.literal(label)}, unstable"
    look: style.Look = {
        "linewidth": 1.9,
        "linestyle": "-" if cycle.is_stable else "--",
        "zorder": 3,
    }
    closed = np.vstack([*arcs, arcs[0][0]])
    (line,) = ax.plot(*closed.T, label=name, **look | props)
    line.set_gid(CYCLE)
    longest = max(arcs, key=lambda arc: _lengths(arc, window)[-1])
    _arrowhead(ax, longest, window, line.get_color(), 19)
    dots: style.Look = {
        "color": line.get_color(),
        "markerfacecolor": "white",
        "markersize": 5.5,
        "zorder": 4,
    }
    ax.plot(*np.transpose([arc[0] for arc in arcs]), "o", label="switch state", **dots)


def tint_cycle(ax: Axes, cycle: LimitCycle, arcs: list[Array], plane: Plane) -> None:
    """Highlight a cycle's arcs in colour, to show the active mode and any sliding.

    The highlights stand in for the regions and vector fields when those cannot be drawn.
    """
    halo: style.Look = {"linewidth": 6, "solid_capstyle": "butt", "zorder": 1.9}
    for arc, mode, slides in zip(arcs, cycle.mode_sequence, cycle.sliding, strict=True):
        if slides and plane.fields is None:
            ax.plot(*arc.T, color=style.SLIDING, label="sliding", **halo)
        elif plane.guards is None and isinstance(mode, int):
            ax.plot(*arc.T, color=style.color(mode), alpha=0.55, label=f"mode {mode}", **halo)


def draw_run(ax: Axes, path: Array, window: Array, label: str, **props: Any) -> None:
    """Draw a run, with a dot at its start and an arrowhead soon after."""
    # Far outside the window, a diverging run would overflow matplotlib's arithmetic.
    is_drawable = is_within(path, widened(window, 1e4))
    path = np.where(is_drawable[:, None], path, np.nan)
    look: style.Look = {"color": RUN_COLOR, "linewidth": 0.9, "marker": "o", "markersize": 3.5}
    (line,) = ax.plot(*path.T, label=label, markevery=[0], **look | props)
    _arrowhead(ax, until_outside(path, window), window, line.get_color(), 12, within=0.12)


def draw_equilibria(ax: Axes, plane: Plane, window: Array) -> None:
    """Mark each mode's equilibrium that lies in the plotted rectangle `window`.

    A virtual equilibrium, which lies outside its mode's region, is marked only if the modes' vector
    fields can be drawn in this plane.
    """
    for index, point in plane.equilibria.items():
        mode = plane.system.modes[index]
        is_real = partition_of(plane.system).holds(mode.equilibrium)[index]
        if not is_within(point, window) or not (is_real or plane.fields is not None):
            continue
        look: style.Look
        if is_real:
            is_stable = np.linalg.eigvals(mode.A).real.max() < 0
            look = {"marker": "D" if is_stable else "X", "mec": "black", "ms": 7, "zorder": 5}
            label = "stable equilibrium" if is_stable else "equilibrium, not stable"
        else:
            look = {"marker": "D", "mfc": "white", "mew": 1.6, "ms": 6, "zorder": 4}
            label = "virtual equilibrium"
        ax.plot(*point, linestyle="", color=style.color(index), label=label, **look)


def _lengths(path: Array, window: Array) -> Array:
    """Return the cumulative length of a path at each of its points.

    Lengths are measured with the plotted rectangle `window` scaled to a unit square.
    """
    steps = np.hypot(*(np.diff(path, axis=0) / (window[1] - window[0])).T)
    return np.append(0, steps.cumsum())


def _arrowhead(
    ax: Axes, path: Array, window: Array, color: Any, size: float, within: float = np.inf
) -> None:
    """Draw an arrowhead on a path to show the direction of motion.

    It goes halfway along, or at the distance `within` if that comes first. The plotted rectangle
    `window` counts as one unit wide and one unit high.
    """
    lengths = _lengths(path, window)
    if lengths[-1] > 0.1:
        places = min(lengths[-1] / 2, within) + np.array([-0.02, 0.0])
        x = np.interp(places, lengths, path[:, 0])
        y = np.interp(places, lengths, path[:, 1])
        tail, head = zip(x, y, strict=True)
        look: style.Look = {
            "arrowstyle": "-|>",
            "color": color,
            "linewidth": 0,
            "shrinkA": 0,
            "shrinkB": 0,
            "mutation_scale": size,
        }
        arrow = ax.annotate("", head, tail, arrowprops=look)
        arrow.set_in_layout(False)
