"""Which signals of a response are drawn, and in which panels."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.checks import as_index
from psas_control.plotting.signals.traces import shows_steps, traces
from psas_control.plotting.style import AxesLike
from psas_control.simulation.response import SwitchingResponse, control_labels

Selection = int | str | Sequence[int | str]

MOST_PANELS = 6  # More signals of a kind share a panel.


class Signal(NamedTuple):
    """One line of a time plot.

    `kind` is "outputs", "states", "controls" or "inputs". If `is_held` is true, the signal is
    constant between samples and is drawn as steps.
    """

    kind: str
    name: str
    time: Array
    values: Array
    is_held: bool = False


def signals_of(
    response: SwitchingResponse, outputs: Selection | None, states: Selection | None
) -> list[Signal]:
    """Return the signals to plot: the chosen outputs and states, then all controls and inputs."""
    time, x, y, u = traces(response)
    if outputs is None:
        outputs = range(len(y)) if states is None else []
    signals = []
    for kind, names, values, chosen in (
        ("outputs", response.output_labels or [], y, outputs),
        ("states", response.state_labels, x, states),
    ):
        if chosen is None:
            continue
        for each in np.array(chosen, dtype=object).ravel():
            index = as_index(each, kind, names)
            signals.append(Signal(kind, names[index], time, values[index]))
    for name, values in zip(control_labels(response), u, strict=True):
        signals.append(Signal("controls", name, time, values, is_held=shows_steps(response)))
    for index, name in enumerate(response.input_labels or []):
        name = f"added to {name}" if len(u) == response.ninputs else name
        signals.append(Signal("inputs", name, response.t, response.u[index]))
    return signals


def arranged(
    response: SwitchingResponse,
    signals: list[Signal],
    ax: AxesLike,
    *,
    overlay: bool | None,
    modes: bool | None,
    inputs: bool | str | None,
    controls: bool | None,
) -> list[list[Signal]]:
    """Group the signals into the panels of a time plot, and return a list for each panel.

    Layout options left as None are chosen, if possible, so that the panels fit the axes `ax`. An
    empty list stands for the panel that shows a network's modes.
    """
    if inputs not in (None, True, False, "overlay"):
        raise ValueError(f"plot_inputs must be True, False or 'overlay', received {inputs!r}")
    # Each list of choices has the default first.
    overlay_choices = [None, False, True] if overlay is None else [overlay]
    raster_choices = [True, False] if modes is None else [modes]
    if response.modes.ndim != 2:  # Only a network has a panel for its modes.
        raster_choices = [False]
    input_choices = _input_choices(response, inputs)
    control_choices = [True, False] if controls is None else [controls]
    choices = itertools.product(overlay_choices, raster_choices, input_choices, control_choices)
    return _fitting([_panels(signals, *choice) for choice in choices], ax)


def _input_choices(response: SwitchingResponse, plot_inputs: bool | str | None) -> list[Any]:
    """Return the settings of `plot_inputs` that the layout may use, best first.

    If the user left it as None, the preference is to show the inputs only when they are nonzero.
    """
    if plot_inputs is None:
        is_driven = bool(response.ninputs and response.u.any())
        return [is_driven, not is_driven]
    if plot_inputs and not response.ninputs:
        raise ValueError("the response has no inputs to draw; leave out plot_inputs")
    return [plot_inputs]


def _panels(
    signals: list[Signal], overlay: bool | None, raster: bool, inputs: bool | str, controls: bool
) -> list[list[Signal]]:
    """Return the signals grouped into the panels of a time plot, with one list for each panel.

    If `raster` is true, an empty list is appended for the panel that shows a network's modes.
    """
    panels: list[list[Signal]] = []
    shown = {"outputs": True, "states": True, "controls": controls, "inputs": inputs}
    for kind, how in shown.items():
        if not how:
            continue
        alike = [signal for signal in signals if signal.kind == kind]
        is_shared = len(alike) > MOST_PANELS if overlay is None else overlay
        groups = [alike] if is_shared and alike else [[signal] for signal in alike]
        if how == "overlay":
            pairs = itertools.zip_longest(panels, groups)
            panels = [(old or []) + (new or []) for old, new in pairs]
        else:
            panels += groups
    return [*panels, []] if raster else panels


def _fitting(layouts: list[list[list[Signal]]], ax: AxesLike) -> list[list[Signal]]:
    """Return the first of `layouts` that has one panel for each Axes in `ax`.

    If `ax` is None or no layout matches, the result is ``layouts[0]``.
    """
    if not layouts[0]:
        raise ValueError("there is nothing to draw; choose some outputs, states or controls")
    count = np.size(np.array(ax, dtype=object))
    return next((each for each in layouts if ax is None or len(each) == count), layouts[0])
