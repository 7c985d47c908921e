"""What all figures share: colours, axes, python-control's plot keywords, and plain text."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, YELLOW, GREY, BLACK = "#CC79A7", "#56B4E9", "#F0E442", "#777777", "#000000"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, YELLOW)


def color(index: int) -> str:
    """Return the colour of a mode, a signal or an oscillator."""
    return PALETTE[index % len(PALETTE)]


def literal(text: object) -> str:
    """Keep a user's label from being read as mathematics, or hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


@contextmanager
def styled(rcParams: dict[str, Any] | None) -> Iterator[None]:
    """Apply python-control's plot settings, and then the caller's."""
    with plt.rc_context({**ct.rcParams, **(rcParams or {})}):  # type: ignore[arg-type]
        yield


def axes_grid(
    ax: Axes | Sequence[Axes] | NDArray[Any] | None,
    rows: int = 1,
    columns: int = 1,
    **options: Any,
) -> NDArray[Any]:
    """Return the caller's axes as (rows, columns), or those of a new figure with `options`."""
    if ax is None:
        return plt.subplots(rows, columns, squeeze=False, layout="constrained", **options)[1]
    axes = np.array(ax, dtype=object)
    if axes.size != rows * columns:
        raise ValueError(f"ax must hold {rows * columns} axes for this plot, received {axes.size}")
    return axes.reshape(rows, columns)


def finished(axes: NDArray[Any], title: str | None, default_title: str | None) -> ct.ControlPlot:
    """Set the title, and wrap the axes. Pass no `default_title` for axes that the caller owns."""
    figure = axes.flat[0].figure
    text = literal(title) if title is not None else default_title
    if text and axes.size == 1:
        axes.flat[0].set_title(text)
    elif text:
        figure.suptitle(text)
    lines = np.empty(axes.shape, dtype=object)
    for place, each in np.ndenumerate(axes):
        lines[place] = list(each.get_lines())
    legends = np.array([each.get_legend() for each in axes.flat], dtype=object)
    return ct.ControlPlot(lines, axes, figure, legend=legends.reshape(axes.shape))
