"""What all figures share: colours, axes, python-control's plot keywords, and plain text."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike, NDArray

AxesLike: TypeAlias = Axes | Sequence[Axes] | NDArray[Any] | None
Look: TypeAlias = dict[str, Any]  # Keywords for a matplotlib artist.

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
YELLOW = "#F0E442"
GREY = "#777777"
BLACK = "#000000"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, YELLOW)
SLIDING = RED
TINT = 0.13  # The opacity of a mode's colour behind the data.
DATA = "data"  # The gid of lines that take their colours in turn.

# Scales are written as powers of ten beside the axis, so that ticks stay short in any units.
TICKS = {"axes.formatter.use_mathtext": True, "axes.formatter.limits": (-3, 4)}

# What each of our axes shows, so that a later plot of the same thing can join it.
_SHOWN: WeakKeyDictionary[Axes, str] = WeakKeyDictionary()


def color(index: int) -> str:
    """Return the colour of a mode, a signal or an oscillator."""
    return PALETTE[index % len(PALETTE)]


def line_color(index: int) -> str:
    """Return the colour for line number `index` on a background that is tinted by mode.

    The first line is black, and later lines take the darkest colours first.
    """
    colors = (BLACK, RED, BLUE, GREEN, PURPLE, ORANGE, SKY, GREY)
    return colors[index % len(colors)]


def count_lines(ax: Axes, gid: str) -> int:
    """Return how many lines on the axes have the matplotlib group id `gid`.

    Callers use the count to choose a new colour for the next line.
    """
    return sum(line.get_gid() == gid for line in ax.lines)


def count_colors(ax: Axes, gid: str) -> int:
    """Return the number of distinct colours among the lines with the matplotlib group id `gid`.

    Callers use the count to choose the next colour. Unlike `count_lines`, this works when several
    lines have the same colour.
    """
    return len({str(line.get_color()) for line in ax.lines if line.get_gid() == gid})


def line_look(given: Look, **defaults: Any) -> Look:
    """Return the line properties `defaults`, overridden by those in `given`.

    `given` may use matplotlib's short names, such as ``lw``.
    """
    return defaults | normalize_kwargs(given, Line2D)


def draw_line(ax: Axes, x: ArrayLike, y: ArrayLike, label: str | None, **given: Any) -> Any:
    """Draw a line in the next unused colour, and return that colour."""
    next_color = color(count_lines(ax, DATA))
    look: Look = line_look(given, color=next_color) | {"gid": DATA}
    lines = ax.plot(x, y, label=label, **look)
    return lines[0].get_color()


def literal(text: object) -> str:
    """Return a user's label escaped, so that matplotlib shows it as it is written.

    Unescaped, a dollar sign starts math text, and a leading underscore hides the legend entry.
    """
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


@contextmanager
def styled(rcParams: dict[str, Any] | None) -> Iterator[None]:
    """Apply python-control's plot settings, and then `rcParams`, within a ``with`` block."""
    settings: Any = {**TICKS, **ct.rcParams, **(rcParams or {})}
    # plt.rc_context would also undo what a notebook's backend sets when the first figure loads
    # it, after which no figure shows.
    before: Any = {key: plt.rcParams[key] for key in settings}
    try:
        plt.rcParams.update(settings)
        yield
    finally:
        plt.rcParams.update(before)


def time_axis_label() -> str:
    """Return python-control's label for time, which users can change in `ct.config.defaults`."""
    return ct.config.defaults["timeplot.time_label"]


def new_figure(size: tuple[float, float] | None) -> Figure:
    """Return a figure to draw in: the current figure if it is blank, and otherwise a new one.

    python-control reuses a blank figure in the same way.
    """
    if plt.get_fignums() and not plt.gcf().axes:
        plt.gcf().set_layout_engine("constrained")
        return plt.gcf()
    return plt.figure(figsize=size, layout="constrained")


def mark_axes(axes: NDArray[Any], key: str | None) -> None:
    """Tag the axes with `key`, a string that identifies what they show.

    `current_axes` later finds the axes by this tag. A key of None tags nothing.
    """
    if key is not None:
        _SHOWN.update(dict.fromkeys(axes.flat, key))


def current_axes(key: str | None, count: int) -> list[Axes]:
    """Return the current figure's axes if a new plot can reuse them, or else an empty list.

    They can be reused if there are `count` of them, and `mark_axes` has tagged them all with `key`.
    """
    if key is None or not plt.get_fignums():
        return []
    axes = plt.gcf().axes
    marks = [_SHOWN.get(each) for each in axes]
    return axes if marks == [key] * count else []


def axes_grid(ax: AxesLike, rows: int = 1, columns: int = 1, **options: Any) -> NDArray[Any]:
    """Return an array of axes with the shape (rows, columns).

    The array contains the axes given in `ax`. If `ax` is None, a new figure is made with `options`,
    and its axes are returned.
    """
    if ax is None:
        figure = new_figure(options.pop("figsize", None))
        return figure.subplots(rows, columns, squeeze=False, **options)
    axes = np.array(ax, dtype=object)
    if not all(isinstance(each, Axes) for each in axes.flat):
        raise TypeError(f"ax must be matplotlib axes, such as plot.axes; received {ax!r:.60}")
    if axes.size != rows * columns:
        raise ValueError(f"ax must hold {rows * columns} axes for this plot, received {axes.size}")
    return axes.reshape(rows, columns)


def add_legend(
    ax: Axes, loc: Any = None, without: Collection[str] = (), heading: str | None = None
) -> None:
    """Add a legend that lists each label once, except the labels in `without`.

    The legend goes at `loc`. By default it goes beside the axes, if the figure's layout makes room
    there. With ``loc=False``, no legend is added.
    """
    entries: dict[str, Any] = {}
    labelled = zip(*ax.get_legend_handles_labels(), strict=True)
    for handle, label in sorted(labelled, key=lambda entry: entry[0].get_zorder()):
        if label not in without:
            entries.setdefault(label, handle)
    if loc is False or not entries:
        return
    place: dict[str, Any] = {"loc": "upper right" if loc is None else loc}
    if loc is None and isinstance(ax.figure.figure.get_layout_engine(), ConstrainedLayoutEngine):
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    place["title"] = None if heading is None else literal(heading)
    ax.legend(list(entries.values()), list(entries), ncols=1 + len(entries) // 25, **place)


def add_legends(axes: NDArray[Any], loc: Any = None) -> None:
    """Add a legend to each of the axes, without repeating any label.

    The axes are visited from the top row down, and from right to left within a row. A label is
    listed only on the first axes where it occurs.
    """
    listed: set[str] = set()
    for ax in axes[:, ::-1].flat:
        add_legend(ax, loc, without=listed)
        listed.update(ax.get_legend_handles_labels()[1])


class _Plot(ct.ControlPlot):
    """A `control.ControlPlot` that keeps its figure's layout when its title changes."""

    def set_plot_title(self, title: str, frame: str = "axes") -> None:
        """Set the title. python-control's own method would replace the figure's layout."""
        with styled(None):
            self.figure.suptitle(title)


def finished(axes: NDArray[Any], title: str | None, default_title: str | None) -> ct.ControlPlot:
    """Set the title, and return the axes and their lines as a `control.ControlPlot`.

    The user's `title` takes precedence over `default_title`. Pass None as `default_title` if the
    user supplied the axes.
    """
    holders = {each.figure for each in axes.flat}
    figure = axes.flat[0].figure.figure  # The whole figure, also from within a subfigure.
    text = literal(title) if title is not None else default_title
    if text and axes.size == 1:
        axes.flat[0].set_title(text)
    elif text:
        holder = holders.pop() if len(holders) == 1 else figure
        holder.suptitle(text)
    lines = np.empty(axes.shape, dtype=object)
    for place, each in np.ndenumerate(axes):
        lines[place] = list(each.get_lines())
    legends = np.array([each.get_legend() for each in axes.flat], dtype=object)
    return _Plot(lines, axes, figure, legend=legends.reshape(axes.shape))
