"""The picture of basins of attraction."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from psas_control.base.arrays import Array
from psas_control.base.checks import as_index, check_type
from psas_control.cycles.cycle import LimitCycle
from psas_control.cycles.search.basins import DIVERGES, UNDECIDED, Basins, fate_names
from psas_control.plotting import style
from psas_control.plotting.portraits import paths
from psas_control.plotting.style import AxesLike

OPACITY = 0.35


def basins_plot(
    basins: Basins,
    *,
    projection: Sequence[int | str] | None = None,
    ax: AxesLike = None,
    title: str | None = None,
    label: str | None = None,
    legend_loc: Any = None,
    rcParams: dict[str, Any] | None = None,
) -> ct.ControlPlot:
    """Draw basins of attraction, colouring each initial state by the attractor that it reaches.

    The attractors are drawn on top.

    Parameters
    ----------
    basins : Basins
    projection : pair of state names or indices, optional
        The two states to plot; by default the first two that vary among the initial states. If the
        initial states form a full grid in this plane, they are drawn as areas. Otherwise they are
        drawn as dots.
    ax : Axes, optional
    title : str, optional
    label : str, optional
        The title of the legend.
    legend_loc : str or False, optional
    rcParams : dict, optional

    Returns
    -------
    control.ControlPlot
    """
    check_type(basins, "basins", Basins, "find_basins gives one")
    names = basins.system.state_labels
    if projection is None:
        is_fixed = np.ptp(basins.initial_states, axis=0) == 0
        projection = np.argsort(is_fixed, kind="stable")[:2].tolist()
    if len(projection) != 2:
        raise ValueError("a picture of basins needs two states; read basins.labels instead")
    shown = [as_index(state, "projection", names) for state in projection]
    with style.styled(rcParams):
        axes = style.axes_grid(ax, figsize=(7, 4.4))
        panel = axes[0, 0]
        colors = [_color(fate) for fate in basins.labels]
        _draw_starts(panel, basins.initial_states[:, shown], colors)
        for index, name in fate_names(basins).items():
            panel.fill([], [], color=_color(index), label=name)
        for index, attractor in enumerate(basins.attractors):
            color = style.color(index)
            if isinstance(attractor, LimitCycle):
                loop = np.vstack(paths.cycle_arcs(attractor))
                panel.plot(*loop.T[shown], color=color, linewidth=2)
            else:
                panel.plot(*attractor[shown], "o", color=color, markeredgecolor="black")
        panel.set(xlabel=style.literal(names[shown[0]]), ylabel=style.literal(names[shown[1]]))
        style.add_legend(panel, legend_loc, heading=label)
        return style.finished(axes, title, "Basins of attraction" if ax is None else None)


def _color(label: int) -> tuple[float, float, float, float]:
    """Return the RGBA colour for the outcome of a run, given as a value of `Basins.labels`."""
    if label == DIVERGES:
        return to_rgba(style.GREY, 0.2)
    if label == UNDECIDED:
        return to_rgba(style.BLACK, 0.8)
    return to_rgba(style.color(label), OPACITY)


def _draw_starts(ax: Axes, points: Array, colors: list[Any]) -> None:
    """Draw the initial states as coloured areas if they form a full grid, and otherwise as dots."""
    xs, columns = np.unique(points[:, 0], return_inverse=True)
    ys, rows = np.unique(points[:, 1], return_inverse=True)
    if len(xs) * len(ys) == len(points) and min(len(xs), len(ys)) > 1:
        image = np.zeros((len(ys), len(xs), 4))
        image[rows, columns] = colors
        ax.pcolormesh(xs, ys, image, shading="nearest", rasterized=True)
    else:
        size = np.clip(4e4 / len(points), 2, 30)
        ax.scatter(points[:, 0], points[:, 1], c=colors, s=size, linewidths=0)
