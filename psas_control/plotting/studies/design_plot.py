"""A design on one page."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from psas_control.base.arrays import Array
from psas_control.base.checks import as_positive, check_type
from psas_control.base.errors import NoLimitCycleError
from psas_control.cycles.cycle import LimitCycle
from psas_control.designs.design import Design
from psas_control.plotting import style
from psas_control.plotting.portraits import paths
from psas_control.plotting.portraits.plane import switching_plane
from psas_control.plotting.portraits.return_map_plot import return_map_plot
from psas_control.plotting.style import AxesLike
from psas_control.simulation.exact import switching_response
from psas_control.simulation.response import SwitchingResponse
from psas_control.simulation.sampled import sampled_response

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

    For a design made with ``dt=``, the figures and the run are those of the sampled loop.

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
    remedy = "synthesize and realize give one, and phase_portrait_plot draws a system"
    check_type(design, "design", Design, remedy)
    cycle = _cycle_if_any(design)
    response = _run(design, cycle, initial_state, duration)
    others = [index for index in range(design.system.noutputs) if index != design._output]
    outputs = [design._output, *(others if ax is None and len(others) < MOST_OUTPUTS else [])]
    shared: dict[str, Any] = {"label": label, "rcParams": rcParams}
    with style.styled(rcParams):
        summary = _summary(design, cycle)
        axes = _page(len(outputs) + 1, summary) if ax is None else style.axes_grid(ax, 4)
        _draw_run(design, response, outputs, axes[:-2], shared)
        _draw_cycle(design, cycle, projection, axes[-2, 0], axes[-1, 0], shared)
        return style.finished(axes, title, _title(design) if ax is None else None)


def _cycle_if_any(design: Design) -> LimitCycle | None:
    """Gains that are corrected for a long hold may have no cycle without it."""
    try:
        return design.cycle
    except NoLimitCycleError:
        if design._dt is None:
            raise
        return None


def _run(
    design: Design, cycle: LimitCycle | None, start: ArrayLike | None, duration: float | None
) -> SwitchingResponse:
    if duration is None:
        settling = 4 if cycle is None else np.ceil(paths.settling_time([cycle]) / cycle.period)
        duration = design.period * (settling + 2)
    duration = as_positive(duration, "duration")
    if start is None:
        start = 0 if cycle is None else _default_start(cycle)
    if design._dt is None:
        return switching_response(design.system, duration, initial_state=start)
    return sampled_response(design.plant, design.controller, duration, start, dt=design._dt)


def _draw_cycle(
    design: Design,
    cycle: LimitCycle | None,
    projection: Any,
    portrait: Axes,
    returns: Axes,
    shared: dict[str, Any],
) -> None:
    system, heading = design.system, "Phase portrait"
    suffix = "" if design._dt is None else ", without sampling"
    if projection is None and system.nstates > 2 and switching_plane(system):
        projection, heading = "switching", "Phase portrait in the switching plane"
    if cycle is None:
        portrait.set_axis_off()
        portrait.set_title("Without sampling these gains have no cycle to portray")
    else:
        cycle.plot(ax=portrait, projection=projection, title=heading + suffix, **shared)
    if cycle is None or system.nstates == 1:
        returns.set_axis_off()
    else:
        return_map_plot(cycle, ax=returns, title="Return map" + suffix, **shared)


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
    name = "range on the cycle" if design._dt is None else "range at the samples"
    for side in (-1, 1):
        output.axhline(design.offset + side * design.amplitude, ls=":", label=name, **look)
        for limit in set(limits or ()):
            controls.axhline(side * limit, ls="--", label="input limit", **look)


def _title(design: Design) -> str:
    return f"Design for {style.literal(design.system.output_labels[design._output])}"


def _summary(design: Design, cycle: LimitCycle | None) -> str:
    # The offset is as precise as the amplitude: no rounding noise, and no digit lost when large.
    offset = round(design.offset, 3 - int(np.floor(np.log10(design.amplitude or 1)))) + 0.0
    figures = [
        f"period {design.period:.4g}",
        f"amplitude {design.amplitude:.4g}",
        f"offset {offset:.12g}",
        f"duty {design.duty:.3g}",
        f"peak input on the cycle {design.peak_input.max():.3g}",
    ]
    verdict = VERDICTS[design.certificate.globally_stable]
    if design._dt is not None:
        verdict = f"Sampled every {design._dt:g}. In continuous time: {verdict.lower()}"
    elif cycle is not None:
        figures.append(f"largest multiplier {np.abs(cycle.multipliers).max(initial=0):.2g}")
    return "   ·   ".join(figures) + "\n" + verdict
