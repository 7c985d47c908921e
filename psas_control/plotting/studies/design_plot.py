"""A design on one page."""

from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from psas_control.base.arrays import Array
from psas_control.base.checks import as_positive
from psas_control.controllers.discrete import LARGEST
from psas_control.cycles.cycle import LimitCycle, largest_multiplier, orbit_of
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.reports.design import Design, loop_of
from psas_control.evaluation.reports.printing import is_run_from_rest
from psas_control.plotting import style
from psas_control.plotting.portraits import paths
from psas_control.plotting.portraits.plane import switching_plane
from psas_control.plotting.portraits.return_map_plot import return_map_plot
from psas_control.plotting.style import AxesLike
from psas_control.simulation.exact import switching_response
from psas_control.simulation.response import SwitchingResponse

MOST_OUTPUTS = 3  # With more outputs than this, only the specified ones are drawn.
REGULATED_PERIODS = 15  # The time that a run from rest gets to settle.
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
    """Draw a design on one page: its key numbers, a run, the phase portrait and the return map.

    For a design made with ``dt=``, the numbers and the run are those of the sampled loop.

    Parameters
    ----------
    design : Design
    initial_state : array_like, optional
        Where the run starts. By default the origin, or a point inside the cycle if the origin is
        far from the cycle.
    duration : float, optional
        The length of the run. By default, it is the time to settle plus two periods.
    projection : optional
        As in `phase_portrait_plot`. The default for more than two states is ``'switching'``.
    ax : four Axes, optional
        For the designed output, the controls, the portrait and the return map.
    title, label : str, optional
    rcParams : dict, optional

    Returns
    -------
    control.ControlPlot
        Its axes form one column: the outputs, the controls, the portrait and the return map. For a
        design that follows a waveform, the last two axes differ. One compares a period of the
        output with the specified waveform, and the other shows the error.
    """
    remedy = "synthesize and realize give one, and phase_portrait_plot draws a system"
    loop = loop_of(design, remedy)
    response = _run(loop, initial_state, duration)
    outputs = loop.specification.outputs if ax is None else [loop.specification.output]
    if ax is None and loop.system.noutputs <= MOST_OUTPUTS:
        outputs += [index for index in range(loop.system.noutputs) if index not in outputs]
    shared: dict[str, Any] = {"label": label, "rcParams": rcParams}
    with style.styled(rcParams):
        summary = _summary(loop)
        axes = _page(len(outputs) + 1, summary) if ax is None else style.axes_grid(ax, 4)
        _draw_run(loop, response, outputs, axes[:-2], shared)
        if loop.specification.waveform is None or projection is not None:
            _draw_cycle(loop, projection, axes[-2, 0], axes[-1, 0], shared)
        else:
            _draw_waveform(loop, axes[-2, 0], axes[-1, 0])
        output = style.literal(loop.system.output_labels[loop.specification.output])
        return style.finished(axes, title, f"Design for {output}" if ax is None else None)


def _run(loop: Loop, start: ArrayLike | None, duration: float | None) -> SwitchingResponse:
    """Return the closed-loop simulation that `design_plot` draws.

    If `start` or `duration` is None, a default is chosen.
    """
    cycle = loop.cycle
    if is_run_from_rest(loop):
        if duration is None:
            duration = REGULATED_PERIODS * loop.metrics.period
        return loop.goal.scenario.run(loop.controller, as_positive(duration, "duration"), start)
    if duration is None:
        settling = 4 if cycle is None else np.ceil(paths.settling_time([cycle]) / cycle.period)
        duration = loop.metrics.period * (settling + 2)
    duration = as_positive(duration, "duration")
    if start is None:
        start = 0 if cycle is None else _default_start(cycle)
    if loop.specification.dt is None:
        return switching_response(loop.system, duration, initial_state=start)
    return loop.goal.scenario.run(loop.controller, duration, start)


def _draw_cycle(
    loop: Loop,
    projection: Any,
    portrait: Axes,
    returns: Axes,
    shared: dict[str, Any],
) -> None:
    """Draw the phase portrait and the return map of the continuous-time cycle."""
    system = loop.system
    cycle = loop.cycle
    heading = "Phase portrait"
    if loop.goal.is_approximate:
        suffix = " of the linear model"
    elif loop.specification.dt is not None:
        suffix = ", without sampling"
    else:
        suffix = ""
    if projection is None and system.nstates > 2 and switching_plane(system):
        projection = "switching"
        heading = "Phase portrait in the switching plane"
    if cycle is None:
        portrait.set_axis_off()
        portrait.set_title("Without sampling these gains have no cycle to portray")
    else:
        cycle.plot(ax=portrait, projection=projection, title=heading + suffix, **shared)
    if cycle is None or system.nstates == 1:
        returns.set_axis_off()
    else:
        return_map_plot(cycle, ax=returns, title="Return map" + suffix, **shared)


def _draw_waveform(loop: Loop, shape: Axes, error: Axes) -> None:
    """Draw one period of each output beside its specified waveform, and the error between them.

    The controller's signal generator has the same phase as the specified waveform, so the curves
    need no aligning.
    """
    specification = loop.specification
    waveform = np.array(specification.waveform)
    phases = np.linspace(0, 1, waveform.shape[1], endpoint=False)
    if is_run_from_rest(loop) or loop.cycle is None:
        times = np.append(0, (REGULATED_PERIODS + phases) * specification.period)
        achieved = loop.goal.scenario.run(loop.controller, times).y[:, 1:]
    else:
        achieved = loop.cycle.outputs(phases * loop.cycle.period)
    for channel, asked in zip(specification.channels, waveform, strict=True):
        name = style.literal(loop.system.output_labels[channel.output])
        y = achieved[channel.output]
        color = style.draw_line(shape, phases, y, name)
        shape.plot(phases, asked, ":", color=style.BLACK, linewidth=1.2, label="asked")
        percent = 50 * (y - asked) / channel.amplitude  # The peak-to-peak is two amplitudes.
        error.plot(phases, percent, color=color)
    shape.set(title="One period", xlabel="Phase, in cycles")
    error.set(title="Error", xlabel="Phase, in cycles", ylabel="% of the peak-to-peak")
    style.add_legend(shape, "best")


def _draw_run(
    loop: Loop,
    response: SwitchingResponse,
    outputs: list[int],
    axes: NDArray[Any],
    shared: dict[str, Any],
) -> None:
    """Draw each of a run's `outputs` in a separate panel. The last panel shows the controls."""
    _draw_limits(loop, axes[0, 0], axes[-1, 0])
    response.plot(ax=axes[:-1], outputs=outputs, plot_controls=False, show_legend=False, **shared)
    response.plot(ax=axes[-1], outputs=[], overlay_signals=True, show_legend=False, **shared)
    axes[-2, 0].set_xlabel("")
    axes[0, 0].figure.align_ylabels(list(axes.flat))
    style.add_legends(axes)


def _page(rows: int, summary: str) -> NDArray[Any]:
    """Create the figure of `design_plot`, headed by `summary`, and return its axes as a column.

    The first `rows` axes show signals against time. Two more axes lie side by side at the bottom.
    """
    figure = style.new_figure((10, 4.9 + 1.1 * rows))
    upper, lower = figure.subfigures(2, squeeze=False, height_ratios=[1 + 1.1 * rows, 3.6]).flat
    upper.suptitle(summary, fontsize="small", linespacing=1.6)
    signals = upper.subplots(rows, sharex=True)
    return np.append(signals, lower.subplots(1, 2, width_ratios=[1.25, 1]))[:, None]


def _default_start(cycle: LimitCycle) -> Array:
    """Return the origin, or a point inside the cycle if the origin is far from the cycle."""
    inside = paths.scaled_start(cycle, paths.INSIDE)
    is_origin_near = (np.abs(inside) <= 2 * orbit_of(cycle).scales).all()
    return 0 * inside if is_origin_near else inside


def _draw_limits(loop: Loop, output: Axes, controls: Axes) -> None:
    """Draw horizontal lines at the ends of the output's range, and at any input limits."""
    look: style.Look = {"color": style.GREY, "linewidth": 1.1}
    limits = loop.specification.input_limits
    name = "range on the cycle" if loop.specification.dt is None else "range at the samples"
    for side in (-1, 1):
        level = loop.metrics.offset + side * loop.metrics.amplitude
        output.axhline(level, ls=":", label=name, **look)
    if limits is not None:
        for limit in np.unique(limits[np.abs(limits) < LARGEST]):
            controls.axhline(limit, ls="--", label="input limit", **look)


def _summary(loop: Loop) -> str:
    """Return the text above a design's plots: a line of key numbers, then a line on stability."""
    metrics = loop.metrics
    # The offset is as precise as the amplitude: no rounding noise, and no digit lost when large.
    decimals = 3 - int(np.floor(np.log10(metrics.amplitude or 1)))
    offset = round(metrics.offset, decimals) + 0.0  # Adding zero turns -0 into 0.
    figures = [
        f"period {metrics.period:.4g}",
        f"amplitude {metrics.amplitude:.4g}",
        f"offset {offset:.12g}",
    ]
    if loop.specification.waveform is None:
        figures.append(f"duty {metrics.duty:.3g}")
    else:
        figures.append(f"error {100 * metrics.waveform_error:.2g} %")
    figures.append(f"peak input on the cycle {metrics.peak_input.max():.3g}")

    verdict = VERDICTS[loop.certificate.globally_stable]
    if loop.system_stands_in:
        verdict = "Checked by simulation; nothing is proved of other starts"
    elif loop.specification.dt is not None:
        verdict = f"Sampled every {loop.specification.dt:g}. In continuous time: {verdict.lower()}"
    elif loop.cycle is not None:
        figures.append(f"largest multiplier {largest_multiplier(loop.cycle):.2g}")
    return "   ·   ".join(figures) + "\n" + verdict
