"""The bifurcation diagram."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes

from psas_control.base.arrays import Array
from psas_control.base.checks import as_count, as_index, check_type
from psas_control.cycles.branches.branch import Branch, in_order
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.engine.history import Ending
from psas_control.engine.readout import read_out
from psas_control.engine.run import run
from psas_control.model.systems.piecewise import catalogue_of, layout_of
from psas_control.model.systems.system import as_system
from psas_control.plotting import style
from psas_control.plotting.style import AxesLike

MARKERS = {
    "fold": "o",
    "period doubling": "s",
    "torus": "D",
    "branch point": "P",
    "grazing": "^",
    "border collision": "v",
    "sliding": "X",
}
RUNS = 300  # How many values of the parameter are simulated by default.
SETTLING = 400  # The periods of each run that are left out as its transient.
SHOWN = 100  # The periods of each run that are drawn.


def bifurcation_plot(
    branches: Branch | Sequence[Branch],
    *,
    output: int | str = 0,
    attractor: bool | int = False,
    parameter: str = "parameter",
    ax: AxesLike = None,
    title: str | None = None,
    label: str | None = None,
    legend_loc: Any = None,
    rcParams: dict[str, Any] | None = None,
) -> ct.ControlPlot:
    """Draw a bifurcation diagram: an output of the cycle against the parameter.

    The curves show the output's least and greatest value on the cycle. For a system with a clock or
    a periodic forcing, they show its value at the start of each clock or forcing period instead.
    The curves are dashed where the cycle is unstable.

    Parameters
    ----------
    branches : Branch or list of Branch
    output : int or str, optional
    attractor : bool or int, optional
        Also draw where long simulations settle. An int is the number of parameter values to
        simulate, and True means 300. Each simulation starts where the last one ended.
    parameter : str, optional
        The label of the horizontal axis.
    ax : Axes, optional
    title : str, optional
    label : str, optional
        The title of the legend.
    legend_loc : str or False, optional
    rcParams : dict, optional

    Returns
    -------
    control.ControlPlot
    """
    listed: Any = branches if isinstance(branches, list | tuple) and branches else [branches]
    for each in listed:
        check_type(each, "branches", Branch, "continue_cycle gives one")
    system = listed[0].cycles[0].system
    row = as_index(output, "output", system.output_labels)
    count = RUNS if attractor is True else as_count(attractor, "attractor")
    with style.styled(rcParams):
        axes = style.axes_grid(ax, figsize=(8, 4.6))
        panel = axes[0, 0]
        if count:
            dots: style.Look = {"color": style.GREY, "markersize": 0.8, "rasterized": True}
            panel.plot(*_attractor(listed[0], row, count), ".", label="simulated", **dots)
        for each in listed:
            color = style.color(style.count_colors(panel, style.DATA))
            _draw_branch(panel, each, row, color)
        name = style.literal(system.output_labels[row])
        name = f"{name} at each tick" if layout_of(system).clocks else f"extremes of {name}"
        panel.set(xlabel=style.literal(parameter), ylabel=name)
        style.add_legend(panel, legend_loc, heading=label)
        return style.finished(axes, title, "Bifurcation diagram" if ax is None else None)


def _draw_branch(ax: Axes, branch: Branch, row: int, color: str) -> None:
    """Draw output number `row` against the parameter, for one continuation branch of cycles.

    The curve is dashed where the cycles are unstable, and the bifurcations are marked.
    """
    parameters, cycles, kinds = zip(*in_order(branch), strict=True)
    values = [_values(cycle, row) for cycle in cycles]

    def step_key(k: int) -> tuple[bool, int]:
        """Return a key for the step from point k to k + 1; equal neighbours share a line.

        The key changes when the cycle's stability changes, or when the number of curves does.
        """
        # A bifurcation's own cycle is marginal, so the step takes after its other end.
        cycle = cycles[k + 1] if kinds[k] else cycles[k]
        return cycle.is_stable, len(values[k]) - len(values[k + 1])

    for (is_stable, _), group in itertools.groupby(range(len(cycles) - 1), step_key):
        steps = list(group)
        points = slice(steps[0], steps[-1] + 2)
        # No line can join two cycles that have different numbers of values.
        if len(set(map(len, values[points]))) == 1:
            name = "stable cycle" if is_stable else "unstable cycle"
            line = "-" if is_stable else "--"
            ax.plot(
                parameters[points], values[points], line, color=color, label=name, gid=style.DATA
            )
    for parameter, kind, heights in zip(parameters, kinds, values, strict=True):
        if kind:
            look: style.Look = {"color": style.BLACK, "mfc": "white", "ms": 6, "zorder": 4}
            ax.plot([parameter] * len(heights), heights, MARKERS[kind], label=kind, **look)


def _values(cycle: LimitCycle, row: int) -> Array:
    """Return the values of output number `row` that a bifurcation diagram shows for a cycle.

    These are the output's least and greatest value. If a clock drives the cycle, they are the
    output's values at the clock's ticks instead.
    """
    orbit = orbit_of(cycle)
    if not orbit.clocks:
        return cycle.output_range[row]
    ticks = cycle.switch_times[orbit.starts[:, orbit.clocks[0]] == 0]
    return np.sort(cycle.outputs(ticks)[row])


def _attractor(branch: Branch, row: int, count: int) -> Array:
    """Simulate at `count` parameter values, and return the output values where the runs settle.

    The result is the x and y coordinates of the diagram's dots: the parameter, and output number
    `row`. Each simulation starts where the last one ended.
    """
    first = orbit_of(branch.cycles[0])
    points = [np.zeros((2, 0))]
    state = first.starts[0, first.shown]
    codes = first.codes[0]
    for parameter in np.linspace(*branch.span, count).tolist():
        catalogue = catalogue_of(as_system(branch.make(parameter)))
        clocks = catalogue.layout.clocks
        nearest = np.abs(branch.parameters - parameter).argmin()
        period = clocks[0].period if clocks else branch.cycles[nearest].period
        max_switches = 100 * (SETTLING + SHOWN) * len(first.dwells)
        duration = (SETTLING + SHOWN) * period
        history = run(catalogue, state, duration, codes, max_switches=max_switches)
        if history.ending is not Ending.FINISHED:
            continue
        times = period * np.arange(SETTLING, SETTLING + SHOWN, 1 if clocks else 1 / 256)
        y = read_out(catalogue, history.sample(times)).outputs[row]
        if not clocks:  # Keep the last few hundred peaks and troughs.
            slopes = np.diff(y)
            is_extreme = slopes[:-1] * slopes[1:] <= 0
            y = y[1:-1][is_extreme][-4 * SHOWN :]
        points.append(np.array([np.full(len(y), parameter), y]))
        # A run that has diverged is no start for the next.
        if np.abs(history.shown_end / first.scales[first.shown]).max() < 1e9:
            state = history.shown_end
            codes = history.end_codes
    return np.hstack(points)
