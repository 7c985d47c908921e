"""Modes as coloured bands along a time axis."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.ticker import MaxNLocator

from psas_control.base.arrays import BoolArray
from psas_control.plotting.signals.traces import Timeline
from psas_control.plotting.style import GREY, SLIDING, TINT, color

MOST_BANDS = 600  # About one for each pixel.
BAND = "mode band"  # The gid of a collection of bands.


def is_shaded(ax: Axes) -> bool:
    return any(each.get_gid() == BAND for each in ax.collections)


def shade(ax: Axes, timeline: Timeline) -> None:
    """Tint the background of a time plot with the colour of the active mode at each time."""
    _bands(ax, timeline, (0, 1), TINT, ax.get_xaxis_transform(), MOST_BANDS)


def raster(ax: Axes, timelines: list[Timeline]) -> None:
    """Draw the modes of a network, with a row for each oscillator."""
    most = min(MOST_BANDS, max(100, 40 * MOST_BANDS // len(timelines)))
    half = 0.4 if len(timelines) <= 20 else 0.5
    for row, timeline in enumerate(timelines):
        _bands(ax, timeline, (row - half, row + half), 0.7, ax.transData, most)
    ax.set_ylim(len(timelines) - 0.5, -0.5)
    ax.set_ylabel("oscillator")
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def _bands(
    ax: Axes,
    timeline: Timeline,
    span: tuple[float, float],
    opacity: float,
    transform: Any,
    most: int,
) -> None:
    """Draw a band for each arc of a timeline, over the vertical range `span`.

    A band is a rectangle in the colour of the arc's mode. If there are more than `most` arcs, the
    arcs that are too short to see are merged into grey bands.
    """

    def draw(where: BoolArray, label: str, tint: str, **style: Any) -> None:
        # Neighbouring arcs of one kind become one band.
        is_edge = np.diff(where, prepend=False, append=False)
        times = timeline.edges[is_edge].reshape(-1, 2)
        if len(times):
            x, y = np.broadcast_arrays(times[:, [0, 1, 1, 0]], np.repeat(span, 2))
            corners = np.stack([x, y], axis=2)
            bands = PolyCollection(list(corners), facecolor=to_rgba(tint, opacity), **style)
            bands.set(label=label, gid=BAND, transform=transform, linewidth=0, zorder=0)
            ax.add_collection(bands, autolim=False)

    dwells = np.diff(timeline.edges)
    shortest = dwells.sum() / most if len(dwells) > most else 0
    is_visible = dwells >= shortest
    for mode in np.unique(timeline.modes[is_visible & ~timeline.sliding]):
        draw(is_visible & (timeline.modes == mode), f"mode {mode}", color(mode))
    hatch = {"hatch": "////", "edgecolor": to_rgba(SLIDING, 0.6)}
    draw(is_visible & timeline.sliding, "sliding", SLIDING, **hatch)
    draw(~is_visible, "too fast to shade", GREY)
