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

MARKERS = {"fold": "o", "period doubling": "s", "torus": "D", "branch point": "P"}
MARKERS |= {"grazing": "^", "border collision": "v", "sliding": "X"}
# Parameters that are simulated, and periods of each run.
RUNS = 300
SETTLING = 400
SHOWN = 100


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
    """Draw an output against the parameter, dashed where the cycle is unstable.

    With a clock or a forcing, the output is read at each tick. Otherwise it is its two extremes.

    Parameters
    ----------
    branches : Branch or list of Branch
    output : int or str, optional
    attractor : bool or int, optional
        Also draw what long runs do, at 300 or so many parameters. Each starts where the last ended.
    parameter : str, optional
        The label of the horizontal axis.
    ax : Axes, optional
    title : str, optional
    label : str, optional
        The heading of the legend.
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
            _draw_branch(panel, each, row, style.color(style.count_colors(panel, style.DATA)))
        name = style.literal(system.output_labels[row])
        name = f"{name} at each tick" if layout_of(system).clocks else f"extremes of {name}"
        panel.set(xlabel=style.literal(parameter), ylabel=name)
        style.add_legend(panel, legend_loc, heading=label)
        return style.finished(axes, title, "Bifurcation diagram" if ax is None else None)


def _draw_branch(ax: Axes, branch: Branch, row: int, color: str) -> None:
    met = in_order(branch)
    values = [_values(cycle, row) for _, cycle, _ in met]

    def is_stable(k: int) -> bool:
        """A bifurcation's own cycle is on the edge, so the step takes after its other end."""
        return (met[k + 1] if met[k][2] else met[k])[1].is_stable

    for (stable, _), group in itertools.groupby(
        range(len(met) - 1), lambda k: (is_stable(k), len(values[k]) - len(values[k + 1]))
    ):
        steps = list(group)
        ends = slice(steps[0], steps[-1] + 2)
        if len(set(map(len, values[ends]))) == 1:
            name, line = ("stable", "-") if stable else ("unstable", "--")
            x = [each[0] for each in met[ends]]
            ax.plot(x, values[ends], line, color=color, label=f"{name} cycle", gid=style.DATA)
    for (parameter, _, kind), heights in zip(met, values, strict=True):
        if kind:
            look: style.Look = {"color": style.BLACK, "mfc": "white", "ms": 6, "zorder": 4}
            ax.plot([parameter] * len(heights), heights, MARKERS[kind], label=kind, **look)


def _values(cycle: LimitCycle, row: int) -> Array:
    orbit = orbit_of(cycle)
    if not orbit.clocks:
        return cycle.output_range[row]
    ticks = cycle.switch_times[orbit.starts[:, orbit.clocks[0]] == 0]
    return np.sort(cycle.outputs(ticks)[row])


def _attractor(branch: Branch, row: int, count: int) -> Array:
    first = orbit_of(branch.cycles[0])
    points = [np.zeros((2, 0))]
    state = first.starts[0, first.shown]
    codes = first.codes[0]
    for parameter in np.linspace(*branch.span, count).tolist():
        catalogue = catalogue_of(as_system(branch.make(parameter)))
        clocks = catalogue.layout.clocks
        nearest = np.abs(branch.parameters - parameter).argmin()
        period = clocks[0].period if clocks else branch.cycles[nearest].period
        most = 100 * (SETTLING + SHOWN) * len(first.dwells)
        history = run(catalogue, state, (SETTLING + SHOWN) * period, codes, max_switches=most)
        if history.ending is not Ending.FINISHED:
            continue
        times = period * np.arange(SETTLING, SETTLING + SHOWN, 1 if clocks else 1 / 256)
        y = read_out(catalogue, history.sample(times)).outputs[row]
        y = y if clocks else y[1:-1][np.diff(y)[:-1] * np.diff(y)[1:] <= 0][-4 * SHOWN :]
        points.append(np.array([np.full(len(y), parameter), y]))
        if np.abs(history.shown_end / first.scales[first.shown]).max() < 1e9:
            state = history.shown_end
            codes = history.end_codes
    return np.hstack(points)
