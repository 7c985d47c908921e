"""A design's cycle across perturbed plants."""

import numbers
from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from psas_control.base.arrays import Array
from psas_control.base.checks import check_type
from psas_control.evaluation.reports.design import loop_of
from psas_control.evaluation.reports.robustness import Robustness, nominal_row
from psas_control.plotting import style
from psas_control.plotting.style import AxesLike

MOST_NAMES = 24  # With more plants than this, only some are named on the axis.
LONGEST_NAME = 24  # In characters. A longer name is cut short.


def robustness_plot(
    robustness: Robustness,
    *,
    xlabel: str = "Plant",
    ax: AxesLike = None,
    title: str | None = None,
    label: str | None = None,
    legend_loc: Any = None,
    rcParams: dict[str, Any] | None = None,
) -> ct.ControlPlot:
    """Plot the period, the amplitude and the largest multiplier for each plant.

    Parameters
    ----------
    robustness : Robustness
    xlabel : str, optional
        The label of the x axis, such as the name of the parameter that varies between plants.
    ax : three Axes, optional
        Pass an earlier plot's ``.axes`` to compare designs.
    title : str, optional
    label : str, optional
        The name of this design in the legend.
    legend_loc : str or False, optional
    rcParams : dict, optional

    Returns
    -------
    control.ControlPlot
    """
    check_type(robustness, "robustness", Robustness, "robustness(design, plants) gives one")
    design = robustness.design
    nominal = nominal_row(design, robustness.delay)
    output = style.literal(design.system.output_labels[loop_of(design).specification.output])
    amplitudes = robustness.amplitude.reshape(len(robustness.labels), -1)
    panels = [
        ("Period", robustness.period, nominal.period[0]),
        (f"Amplitude of {output}", amplitudes[:, 0], nominal.amplitude.flat[0]),
        ("Largest |multiplier|", robustness.largest_multiplier, nominal.largest_multiplier[0]),
    ]
    if design.waveform_error is not None:
        panels[1] = "Error of the waveform", robustness.waveform_error, nominal.waveform_error[0]
    with style.styled(rcParams):
        axes = style.axes_grid(ax, 3, sharex=True, figsize=(7, 6))
        places = _horizontal_axis(axes[-1, 0], robustness.labels)
        color = style.color(style.count_lines(axes[0, 0], style.DATA))
        name = "perturbed" if label is None else style.literal(label)
        for panel, (quantity, values, level) in zip(axes[:, 0], panels, strict=True):
            panel.axhline(level, color=color, linestyle="--", linewidth=1, label="nominal")
            panel.plot(places, values, "o", color=color, markersize=4, label=name, gid=style.DATA)
            _mark_losses(panel, places[~robustness.survives])
            panel.set_ylabel(quantity)
            panel.grid(True, alpha=0.3)
        axes[-1, 0].set(xlabel=style.literal(xlabel), ylim=(-0.05, 1.05))
        style.add_legend(axes[0, 0], legend_loc)
        return style.finished(axes, title, "The cycle on perturbed plants" if ax is None else None)


def _horizontal_axis(ax: Axes, labels: tuple[Any, ...]) -> Array:
    """Set the ticks of the x axis, and return each plant's x coordinate.

    If all the plants' `labels` are numbers, they are the coordinates. Otherwise the plants are
    evenly spaced.
    """
    if all(isinstance(label, numbers.Real) for label in labels):
        is_whole = all(isinstance(label, numbers.Integral) for label in labels)
        ax.xaxis.set_major_locator(MaxNLocator(integer=is_whole, steps=[1, 2, 5, 10]))
        return np.array(labels, dtype=float)
    places = np.arange(len(labels), dtype=float)
    stride = 1 + (len(labels) - 1) // MOST_NAMES
    names = [_shortened(str(label)) for label in labels[::stride]]
    slant: style.Look = {}
    if len(names) * max(map(len, names)) > 50:  # Level names would overlap.
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places[::stride], list(map(style.literal, names)), **slant)
    return places


def _shortened(name: str) -> str:
    return name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 1] + "…"


def _mark_losses(ax: Axes, places: Array) -> None:
    """Draw vertical lines at the x coordinates `places`, to mark where the cycle is lost."""
    for place in places:
        ax.axvline(place, color=style.RED, linestyle=":", linewidth=1.5, label="cycle lost")
