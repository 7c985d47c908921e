"""The picture of a proved region of attraction, beside the simulated basin."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
from matplotlib.colors import to_rgba
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_count, as_index, as_ranges, check_type
from psas_control.controllers.controller import settled_loop_state
from psas_control.cycles.cycle import orbit_of
from psas_control.evaluation.reports.design import loop_of
from psas_control.evaluation.reports.region import RegionOfAttraction
from psas_control.plotting import style
from psas_control.plotting.portraits import paths
from psas_control.plotting.style import AxesLike

FATES = {
    "clipped, and does not converge": to_rgba(style.GREY, 0.2),
    "clipped, and converges in simulation": to_rgba(style.ORANGE, 0.45),
    "proved to converge": to_rgba(style.BLUE, 0.6),
}
REACHES = np.geomspace(0.03, 300, 21)  # The radii at which the region is probed, in cycle sizes.
MARGIN = 2.5  # The default window is this many times as wide as the region.


def region_plot(
    region: RegionOfAttraction,
    *,
    projection: Sequence[int | str] = (0, 1),
    limits: ArrayLike | None = None,
    points: int = 41,
    ax: AxesLike = None,
    title: str | None = None,
    label: str | None = None,
    legend_loc: Any = None,
    rcParams: dict[str, Any] | None = None,
) -> ct.ControlPlot:
    """Draw a proved region of attraction and the simulated basin, over a grid of initial states.

    The grid varies two of the plant's states. The plant's other states start at the cycle's centre,
    and an observer starts with no error.

    Parameters
    ----------
    region : RegionOfAttraction
    projection : pair of names or indices of the plant's states, optional
    limits : [xmin, xmax, ymin, ymax], optional
        By default, a few times the size of the region.
    points : int, optional
        The number of grid points along each axis.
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
    check_type(region, "region", RegionOfAttraction, "region_of_attraction gives one")
    loop = loop_of(region.design)
    cycle = region.design.cycle
    names = loop.goal.model.state_labels
    shown = [as_index(state, "projection", names) for state in np.array(projection, object).flat]
    if len(set(shown)) != 2 or len(shown) != 2:
        raise ValueError(f"projection must be two different states, received {projection!r:.60}")
    path = np.vstack(paths.cycle_arcs(cycle))[:, : len(names)]
    centre = (path.min(axis=0) + path.max(axis=0)) / 2

    def starts(places: Array) -> Array:
        """Return the closed loop's full initial state for each plotted 2-D point in `places`."""
        states = np.tile(centre, (*places.shape[:-1], 1))
        states[..., shown] = places
        return settled_loop_state(loop.controller, states)

    if limits is None:
        # Probe rings about the centre, to see how far the region reaches along each axis.
        sizes = orbit_of(cycle).scales[shown] / 2
        angles = np.linspace(0, 2 * np.pi, 25)[1:]
        ring = np.column_stack([np.cos(angles), np.sin(angles)]) * sizes
        steps = np.multiply.outer(REACHES, ring)
        is_inside = region.contains(starts(centre[shown] + steps))
        inside = np.abs(steps[is_inside])
        reach = np.maximum(MARGIN * inside.max(axis=0, initial=0), 1.5 * sizes)
        limits = centre[shown, None] + np.outer(reach, [-1, 1])
    xs, ys = (np.linspace(a, b, as_count(points, "points", 2)) for a, b in as_ranges(limits))
    grid = starts(np.dstack(np.meshgrid(xs, ys)))
    # A fate is a position in FATES. Only the starts that are not proved are simulated.
    fates = 2 * np.array(region.contains(grid), int)
    fates[fates == 0] = region.in_simulated_basin(grid[fates == 0])

    with style.styled(rcParams):
        axes = style.axes_grid(ax, figsize=(8.5, 4.4))
        panel = axes[0, 0]
        colors = np.array(list(FATES.values()))
        panel.pcolormesh(xs, ys, colors[fates], shading="nearest", rasterized=True)
        for name, color in reversed(FATES.items()):
            panel.fill([], [], color=color, linewidth=0, label=name)  # Only for the legend.
        name = "the cycle" if len(names) == 2 else "the cycle, projected"
        panel.plot(*path.T[shown], color=style.BLACK, linewidth=1.5, label=name)
        panel.set(xlabel=style.literal(names[shown[0]]), ylabel=style.literal(names[shown[1]]))
        style.add_legend(panel, legend_loc, heading=label)
        return style.finished(axes, title, "Starts under the input limit" if ax is None else None)
