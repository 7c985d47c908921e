"""Many runs against time."""

from typing import Any

import control as ct
import numpy as np

from psas_control.base.checks import check_type
from psas_control.plotting import style
from psas_control.plotting.style import AxesLike
from psas_control.simulation.ensemble import EnsembleResponse

MOST_RUNS = 200
MOST_OUTPUTS = 6


def ensemble_plot(
    response: EnsembleResponse,
    *,
    ax: AxesLike = None,
    title: str | None = None,
    label: str | None = None,
    legend_loc: Any = None,
    rcParams: dict[str, Any] | None = None,
) -> ct.ControlPlot:
    """Draw the outputs of an ensemble of runs against time.

    Only the first six outputs are drawn. At most 200 runs are drawn, picked evenly from the
    ensemble.

    Parameters
    ----------
    response : EnsembleResponse
    ax : array of Axes, optional
        One for each output that is drawn.
    title, label : str, optional
    legend_loc : str or False, optional
    rcParams : dict, optional

    Returns
    -------
    control.ControlPlot
    """
    check_type(response, "response", EnsembleResponse, "ensemble_response gives one")
    outputs = response.outputs[:MOST_OUTPUTS]
    total = len(response.switch_counts)
    runs = np.linspace(0, total - 1, min(total, MOST_RUNS)).round().astype(int)
    with style.styled(rcParams):
        axes = style.axes_grid(ax, len(outputs), sharex=True)
        names = response.system.output_labels
        for panel, values, name in zip(axes.flat, outputs, names, strict=False):
            color = style.color(style.count_lines(panel, style.DATA))
            look: style.Look = {"color": color, "alpha": len(runs) ** -0.35, "linewidth": 0.8}
            first, *_ = panel.plot(response.time, values[runs].T, **look)
            first.set(gid=style.DATA, label=None if label is None else style.literal(label))
            panel.set_ylabel(style.literal(name))
        axes[-1, 0].set_xlabel(style.time_axis_label())
        style.add_legends(axes, legend_loc)
        return style.finished(axes, title, f"{len(runs)} of {total} runs" if ax is None else None)
