"""The Arnold tongue."""

from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.checks import as_positive, as_vector, check_type
from psas_control.phase.entrainment import Entrainment, pull_range
from psas_control.plotting import style
from psas_control.plotting.style import AxesLike, literal

DETUNING = 0.1  # By default the tongue is drawn until an edge is this far from its tip.


def entrainment_plot(
    entrainment: Entrainment,
    strength: float | None = None,
    *,
    simulate: ArrayLike = (),
    ax: AxesLike = None,
    title: str | None = None,
    label: str | None = None,
    legend_loc: Any = None,
    rcParams: dict[str, Any] | None = None,
    **kwargs: Any,
) -> ct.ControlPlot:
    """Draw the Arnold tongue: the forcing frequencies and strengths at which an oscillator locks.

    Parameters
    ----------
    entrainment : Entrainment
    strength : float, optional
        The greatest strength shown.
    simulate : array_like, optional
        Forcing strengths to simulate exactly. The edges of the simulated locking range are marked
        at each strength.
    ax : Axes, optional
    title, label : str, optional
    legend_loc : str or False, optional
    rcParams : dict, optional
    **kwargs
        Line properties of the predicted edges.

    Returns
    -------
    control.ControlPlot
    """
    check_type(entrainment, "entrainment", Entrainment, "entrainment(cycle) gives one")
    simulated = as_vector(simulate, "simulate")
    detunings = pull_range(entrainment)
    if strength is None:
        strength = 1.1 * simulated.max() if len(simulated) else DETUNING / np.abs(detunings).max()
    top = as_positive(strength, "strength")
    # The tongue is a triangle: one edge, the tip at zero strength, and the other edge.
    frequencies = entrainment.frequency * (1 + top * np.insert(detunings, 1, 0))
    strengths = np.array([top, 0, top])
    edges = [entrainment.simulated_range(each) for each in simulated]
    with style.styled(rcParams):
        axes = style.axes_grid(ax)
        panel = axes[0, 0]
        name = literal(label) if label else "Predicted, {} : {}".format(*entrainment.ratio)
        color = style.draw_line(panel, frequencies, strengths, name, **kwargs)
        panel.fill(frequencies, strengths, color=color, alpha=style.TINT, linewidth=0)
        if edges:
            marks = {"color": style.BLACK, "markerfacecolor": "none", "label": "Simulated edges"}
            panel.plot(np.ravel(edges), np.repeat(simulated, 2), "o", **marks)
        panel.set(xlabel="Forcing frequency, in cycles per unit of time", ylabel="Forcing strength")
        panel.set_ylim(0, panel.dataLim.y1)
        style.add_legend(panel, "lower right" if legend_loc is None else legend_loc)
        return style.finished(axes, title, "Forcing that locks" if ax is None else None)
