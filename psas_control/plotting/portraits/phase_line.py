"""The portrait of a system with one state, which is drawn against its rate of change."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from psas_control.base.arrays import Array
from psas_control.cycles.cycle import LimitCycle
from psas_control.cycles.search.starts import varied_starts
from psas_control.model.systems.system import SwitchingSystem
from psas_control.plotting import style
from psas_control.plotting.portraits import foreground, paths
from psas_control.plotting.portraits.window import MARGIN, bounding, widened


def draw_phase_line(
    ax: Axes,
    system: SwitchingSystem,
    cycles: list[LimitCycle],
    window: Array | None,
    label: str | None,
    **props: Any,
) -> Array:
    """Draw x' against x for a one-state system: a line for each mode, and the cycles on top.

    Return the lower left and upper right corners of the plotted rectangle.
    """

    def with_rate(states: Array, index: int) -> Array:
        """Return a row (x, x') for each value x in `states`, using the dynamics of mode `index`."""
        return np.hstack([states, states @ system.modes[index].A + system.modes[index].b])

    loops = [list(map(with_rate, paths.cycle_arcs(each), each.mode_sequence)) for each in cycles]
    if window is None:
        landmarks = [cycle.switch_states for cycle in cycles] or [varied_starts(system, 2)]
        boundaries = [h[:, None] / H for H, h in system.regions]
        span = widened(bounding(*landmarks, *boundaries), 0.5)[:, 0]
    else:
        span = window[:, 0]
    fields = []
    for index, (H, h) in enumerate(system.regions):
        bounds = h / H[:, 0]
        is_upper = H[:, 0] > 0
        low = bounds[~is_upper].max(initial=span[0])
        high = bounds[is_upper].min(initial=span[1])
        if low < high:
            fields.append(with_rate(np.array([[low], [high]]), index))
            look: style.Look = {
                "color": style.color(index),
                "linewidth": 6,
                "solid_capstyle": "butt",
            }
            ax.plot(*fields[-1].T, alpha=0.55, label=f"mode {index}", **look)
    ax.axhline(0, color=style.GREY, linewidth=0.6)
    if window is None:
        window = widened(bounding(*fields, np.array([span[0], 0])), MARGIN)
    for cycle, arcs in zip(cycles, loops, strict=True):
        foreground.draw_cycle(ax, cycle, arcs, window, label, **props)
    name = style.literal(system.state_labels[0])
    ax.set(xlabel=name, ylabel=f"rate of change of {name}")
    return window
