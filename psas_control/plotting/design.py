"""A design on one page."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from psas_control.analysis.cycle import LimitCycle
from psas_control.engine.arrays import Array
from psas_control.model.checks import as_positive
from psas_control.plotting import paths, style
from psas_control.plotting.plane import switching_plane
from psas_control.plotting.portrait import phase_portrait_plot
from psas_control.plotting.return_map import return_map_plot
from psas_control.plotting.style import AxesLike
from psas_control.simulation.exact import switching_response
from psas_control.simulation.response import SwitchingResponse
from psas_control.synthesis.design import Design

MOST_OUTPUTS = 3
VERDICTS = {
    True: "Proved globally stable, for the nominal plant without saturation",
    False: "Not globally stable",
    None: "Global stability is undecided",
}


def design_plot(
    design: Design,
    *,
    initial_state: ArrayLike | None = None,
    duration: float | None = None,
    projection: Any = None,
    ax: AxesLike = None,
    title: str | None = None,
    label: str | None = None,
    rcParams: dict[str, Any] | None = None,
) -> ct.ControlPlot:
    """Draw a design on one page: its figures, a run, the phase portrait and the return map.

    Parameters
    ----------
    design : Design
    initial_state : array_like, optional
        Of the run. By default the origin, or a point inside the cycle if that is far away.
    duration : float, optional
        Of the run. By default it settles and goes on for two periods.
    projection : optional
        As in `phase_portrait_plot`. The default for more than two states is ``'switching'``.
    ax : four Axes, optional
        For the designed output, the controls, the portrait and the return map.
    title, label : str, optional
    rcParams : dict, optional

    Returns
    -------
    control.ControlPlot
        Its axes are one column: the outputs, the controls, the portrait and the return map.
    """
    if not isinstance(design, Design):
        raise TypeError(
            f"design must be a Design, received {type(design).__name__}; "
            "synthesize and realize give one, and phase_portrait_plot draws a system"
        )
    system, cycle = design.system, design.cycle
    if duration is None:
        duration = cycle.period * (2 + np.ceil(paths.settling_time([cycle]) / cycle.period))
    start = _default_start(cycle) if initial_state is None else initial_state
    response = switching_response(system, as_positive(duration, "duration"), initial_state=start)
    heading = "Phase portrait"
    if projection is None and system.nstates > 2 and switching_plane(system):
        projection, heading = "switching", "Phase portrait in the switching plane"
    others = [index for index in range(system.noutputs) if index != design._output]
    outputs = [design._output, *(others if ax is None and len(others) < MOST_OUTPUTS else [])]
    shared: dict[str, Any] = {"label": label, "rcParams": rcParams}
    with style.styled(rcParams):
        axes = _page(len(outputs) + 1, _summary(design)) if ax is None else style.axes_grid(ax, 4)
        _draw_run(design, response, outputs, axes[:-2], shared)
        phase_portrait_plot(cycle, ax=axes[-2], projection=projection, title=heading, **shared)
        if system.nstates == 1:
            axes[-1, 0].set_axis_off()
        else:
            return_map_plot(cycle, ax=axes[-1], title="Return map", **shared)
        return style.finished(axes, title, _title(design) if ax is None else None)


def _draw_run(
    design: Design,
    response: SwitchingResponse,
    outputs: list[int],
    axes: NDArray[Any],
    shared: dict[str, Any],
) -> None:
    _draw_limits(design, axes[0, 0], axes[-1, 0])
    response.plot(ax=axes[:-1], outputs=outputs, plot_controls=False, show_legend=False, **shared)
    response.plot(ax=axes[-1], outputs=[], overlay_signals=True, show_legend=False, **shared)
    axes[-2, 0].set_xlabel("")
    axes[0, 0].figure.align_ylabels(list(axes.flat))
    style.add_legends(axes)


def _page(rows: int, summary: str) -> NDArray[Any]:
    figure = style.new_figure((10, 4.9 + 1.1 * rows))
    upper, lower = figure.subfigures(2, squeeze=False, height_ratios=[1 + 1.1 * rows, 3.6]).flat
    upper.suptitle(summary, fontsize="small", linespacing=1.6)
    signals = upper.subplots(rows, sharex=True)
    return np.append(signals, lower.subplots(1, 2, width_ratios=[1.25, 1]))[:, None]


def _default_start(cycle: LimitCycle) -> Array:
    inside = paths.scaled_start(cycle, paths.INSIDE)
    return 0 * inside if (np.abs(inside) <= 2 * cycle._orbit.scales).all() else inside


def _draw_limits(design: Design, output: Axes, controls: Axes) -> None:
    look: style.Look = {"color": style.GREY, "linewidth": 1.1}
    limits = None if design.specification is None else design.specification.max_input
    for side in (-1, 1):
        output.axhline(
            design.offset + side * design.amplitude, ls=":", label="range on the cycle", **look
        )
        for limit in set(limits or ()):
            controls.axhline(side * limit, ls="--", label="input limit", **look)


def _title(design: Design) -> str:
    return f"Design for {style.literal(design.system.output_labels[design._output])}"


def _summary(design: Design) -> str:
    # The offset is as precise as the amplitude: no rounding noise, and no digit lost when large.
    offset = round(design.offset, 3 - int(np.floor(np.log10(design.amplitude or 1)))) + 0.0
    figures = [
        f"period {design.period:.4g}",
        f"amplitude {design.amplitude:.4g}",
        f"offset {offset:.12g}",
        f"duty {design.duty:.3g}",
        f"peak input on the cycle {design.peak_input.max():.3g}",
        f"largest multiplier {np.abs(design.cycle.multipliers).max(initial=0):.2g}",
    ]
    verdict = VERDICTS[design.certificate.globally_stable]
    if design.specification is not None and design.specification.dt is not None:
        verdict += f". Shown in continuous time, not sampled at {design.specification.dt:g}"
    return "   ·   ".join(figures) + "\n" + verdict
