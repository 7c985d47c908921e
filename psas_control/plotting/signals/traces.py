"""What a time plot needs of a response: its arcs, and its signals with their corners."""

from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array, BoolArray, IntArray
from psas_control.model.systems.piecewise import layout_of
from psas_control.model.systems.system import SwitchingSystem
from psas_control.simulation.arguments import MAX_SWITCHES
from psas_control.simulation.exact import switch_corners, switching_response
from psas_control.simulation.response import SwitchingResponse

MOST_CORNER_VALUES = 4_000_000  # Beyond this, corners cost more memory than a picture is worth.
FEW_SWITCHES = 300  # More switches than this may alias on an even grid of times.
UNEVEN_POINTS = 200_000  # The most random times that are added to prevent aliasing.


class Timeline(NamedTuple):
    """The sequence of modes of one oscillator during a run.

    Arc k lasts from the time ``edges[k]`` to ``edges[k + 1]``. Its mode is ``modes[k]``, and
    ``sliding[k]`` says whether it slides.
    """

    edges: Array
    modes: IntArray
    sliding: BoolArray


class Traces(NamedTuple):
    """A response's signals, ready to draw. The arrays have shape (signal, time).

    The time of a switch appears twice, for the values before and after it.
    """

    time: Array
    states: Array
    outputs: Array
    controls: Array


def timelines(response: SwitchingResponse) -> list[Timeline]:
    """Return a `Timeline` of modes and switch times for each oscillator of a response.

    For a system that is not a network, the list has one entry.
    """
    modes, sliding = np.atleast_2d(response.modes, response.sliding)
    found = []
    for index, (sampled, slides) in enumerate(zip(modes, sliding, strict=True)):
        own = response.switch_oscillators == index
        entered = np.append(sampled[0], response.switch_modes[own])
        edges = np.concatenate([response.t[:1], response.switch_times[own], response.t[-1:]])
        if response.system is None:
            is_sliding = np.isin(entered, sampled[slides])
        else:
            part = layout_of(response.system).parts[index]
            is_sliding = entered == part.mode_number(part.nmodes)
        found.append(Timeline(edges, entered, is_sliding))
    return found


def traces(response: SwitchingResponse) -> Traces:
    """Return a response's signals for plotting, with samples added on both sides of every switch.

    The added samples keep the corners and jumps of the plotted lines sharp.
    """
    dense = _without_aliasing(response)
    samples = Traces(dense.t, dense.x, dense.y, dense.controls)
    corner_values = len(response.switch_times) * response.nstates
    if response.system is None or not 0 < corner_values <= MOST_CORNER_VALUES:
        return samples
    places = np.searchsorted(samples.time, response.switch_times).repeat(2)
    corners = switch_corners(response, _inputs(response))
    added = response.switch_times.repeat(2), corners.states, corners.outputs, corners.controls
    pairs = zip(samples, added, strict=True)
    return Traces(*(np.insert(old, places, new, axis=-1) for old, new in pairs))


def shows_steps(response: SwitchingResponse) -> bool:
    """Return whether a response's controls should be drawn as steps.

    Steps are used if the controller is sampled and the output times are at least as dense as its
    samples.
    """
    if response.system is not None or len(response.t) < 2:
        return False
    is_oversampled = np.mean(np.diff(response.controls) == 0) > 0.25
    places = np.interp(response.switch_times, response.t, np.arange(len(response.t)))
    return bool(is_oversampled or np.allclose(places, places.round(), rtol=0, atol=1e-6))


def _without_aliasing(response: SwitchingResponse) -> SwitchingResponse:
    """Return the response, with more output times if it has too few to plot faithfully.

    An oscillation that is sampled too sparsely shows false beats. To remove them, the run is
    simulated again with extra output times placed at random.
    """
    switches = len(response.switch_times)
    inputs = _inputs(response)
    is_aliased = max(FEW_SWITCHES, len(response.t) / 8) < switches
    is_repeatable = isinstance(response.system, SwitchingSystem) and response.success
    has_varying_input = np.ptp(inputs, axis=1).any()
    if not is_aliased or not is_repeatable or has_varying_input:
        return response
    count = min(8 * switches, UNEVEN_POINTS)
    uneven = np.random.default_rng(0).uniform(response.t[0], response.t[-1], count)
    again = switching_response(
        response.system,
        np.union1d(response.t, uneven),
        inputs[:, 0],
        response.x[:, 0],
        initial_mode=response.modes[0] if response.system.hysteresis else None,
        max_switches=MAX_SWITCHES + switches,
    )
    return again if np.array_equal(again.switch_times, response.switch_times) else response


def _inputs(response: SwitchingResponse) -> Array:
    return np.zeros((0, len(response.t))) if response.u is None else response.u
