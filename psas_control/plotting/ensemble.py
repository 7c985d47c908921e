"""Many runs against time."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from psas_control.plotting import style
from psas_control.simulation.ensemble import EnsembleResponse

MOST_RUNS, MOST_OUTPUTS = 200, 6


def ensemble_plot(
    response: EnsembleResponse,
    *,
    ax: style.AxesLike = None,
    title: str | None = None,
    label: str | None = None,
    rcParams: dict[str, Any] | None = None,
) -> ct.ControlPlot:
    """Draw the first few outputs against time, for an even selection of the runs.

    Parameters
    ----------
    response : EnsembleResponse
    ax, title, label, rcParams : optional
        As in python-control.

    Returns
    -------
    control.ControlPlot
    """
    outputs, total = response.outputs[:MOST_OUTPUTS], len(response.switch_counts)
    runs = np.linspace(0, total - 1, min(total, MOST_RUNS)).round().astype(int)
    with style.styled(rcParams):
        axes = style.axes_grid(ax, len(outputs), sharex=True)
        for panel, values, name in zip(
            axes.flat, outputs, response.system.output_labels, strict=False
        ):
            color, alpha = (
                style.color(len(panel.get_legend_handles_labels()[1])),
                len(runs) ** -0.35,
            )
            lines = panel.plot(
                response.time, values[runs].T, color=color, alpha=alpha, linewidth=0.8
            )
            lines[0].set_label(None if label is None else style.literal(label))
            panel.set_ylabel(style.literal(name))
        axes[-1, 0].set_xlabel(style.time_axis_label())
        style.add_legends(axes)
        return style.finished(axes, title, f"{len(runs)} of {total} runs" if ax is None else None)
