"""A continuous plant under a digital controller, exact between the samples."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array, IntArray
from psas_control.base.checks import as_count, as_positive, as_vector
from psas_control.base.errors import SimulationError
from psas_control.base.report import show
from psas_control.digital.batch import OVERFLOWING, Memory, SampleLog, new_sample_log, run_samples
from psas_control.digital.hold import HeldPlant, Hold
from psas_control.digital.law import NO_MODE, Law
from psas_control.model.closed_loop import loop_start, loop_state_labels
from psas_control.model.controllers.controller import Controller, as_controller, law_of, sensors_of
from psas_control.model.controllers.discrete import as_sample_time
from psas_control.model.plant import Plant, PlantLike, as_plant
from psas_control.simulation.arguments import MAX_SWITCHES
from psas_control.simulation.clock import Clock, clock_of, held_plant, output_times
from psas_control.simulation.response import SwitchingResponse

# Samples are run in batches, so that memory goes with the output and not with the run's length.
BATCH = 2**15


def sampled_response(
    plant: PlantLike,
    controller: Controller,
    timepts: ArrayLike,
    initial_state: ArrayLike = 0,
    *,
    dt: float,
    delay: float = 0,
    input_limit: ArrayLike | None = None,
    noise: ArrayLike = 0,
    quantization: ArrayLike = 0,
    seed: int | np.random.Generator | None = None,
    initial_mode: int | None = None,
    max_switches: int = MAX_SWITCHES,
    squeeze: bool | None = None,
) -> SwitchingResponse:
    """Simulate a continuous plant under a digital controller and a zero-order hold.

    At the first time and every `dt` from then on, the controller reads its measurement: the
    plant's state, or for an observer the measured outputs. Its command reaches the plant after
    `delay` and is held until the next one does. Before the first, the plant's input is zero.

    Parameters
    ----------
    plant : StateSpace or TransferFunction
        Continuous-time. It may differ from the plant that the controller was designed for.
    controller : SwitchingController or ObserverController
        Or a `Design` that has one.
    timepts : array_like or float
        The output times, on or between samples, of which the first is the start; or a final
        time, for a grid from zero that is fit to plot. The grid has no effect on the run.
    initial_state : array_like, optional
        The plant's state. An observer's estimate may follow it, and is zero otherwise.
    dt : float
        The time between samples.
    delay : float, optional
        A time, not necessarily a whole number of samples. The controller is not told of it.
    input_limit : array_like, optional
        The greatest magnitude of the plant's input: one number, or one for each input; or a row
        (lower, upper) for each input. An observer is told the limited input.
    noise : array_like, optional
        The standard deviation of white Gaussian noise: one number, or one for each measurement.
    quantization : array_like, optional
        Each noisy measurement is rounded to the nearest multiple of this; zero for no rounding.
    seed : int or Generator, optional
        The same seed gives the same noise, also at the start of a longer run.
    initial_mode : int, optional
        With hysteresis, the mode before the first sample.
    max_switches : int, optional
        The run stops with an error rather than record more switches than this.
    squeeze : bool, optional
        As in python-control.

    Returns
    -------
    SwitchingResponse
        With the true outputs and states; an observer's estimate follows the states, and is held
        between samples. Modes and switches are the controller's, and so fall on samples.
        ``controls`` is what the plant receives.

    Raises
    ------
    SimulationError
        If the run diverges, leaves every region, or reaches `max_switches`. The error holds the
        time and the run so far.
    """
    plant, controller, dt = _as_one_plant(plant), as_controller(controller), as_sample_time(dt)
    law, times = law_of(controller, dt, input_limit), output_times(timepts, dt)
    clock = clock_of(times, dt, as_positive(delay, "delay", or_zero=True))
    noise = _as_sizes(noise, "noise", controller)
    quantum = _as_sizes(quantization, "quantization", controller)
    x, states = np.split(loop_start(initial_state, plant, controller), [plant.nstates])
    held = held_plant(plant.A, plant.B, (*sensors_of(controller, plant), quantum), clock, x)
    mode = NO_MODE
    if initial_mode is not None:
        mode = as_count(initial_mode, "initial_mode", below=len(controller.K))
    batches = _batches(law, states, held, clock, mode, noise, seed)
    log = _kept(batches, clock, as_count(max_switches, "max_switches"))
    if log.stop is None:
        return _response(plant, controller, times, clock, log, squeeze=squeeze)
    end = float(times[0] + log.stop.sample * dt)
    message = log.stop.reason.format(when=f"t = {end:.12g}")
    response = _response(
        plant, controller, times, clock, log, squeeze=squeeze, success=False, message=message
    )
    raise SimulationError(message, end, response)


class _Stop(NamedTuple):
    sample: int
    reason: str


class _Kept(NamedTuple):
    """The rows that precede an output time, and those at which the mode changed."""

    outputs: SampleLog
    switches: SampleLog
    switch_samples: IntArray
    stop: _Stop | None


def _as_one_plant(plant: PlantLike) -> Plant:
    if isinstance(plant, list | tuple):
        raise TypeError(
            "a digital loop takes one plant, not one for each mode; use switching_response"
        )
    return as_plant(plant)


def _as_sizes(value: ArrayLike | None, name: str, controller: Controller) -> Array:
    what = f"{name}, for the measurements {show(controller.input_labels)},"
    sizes = as_vector(0 if value is None else value, what, controller.ninputs, fill=True)
    if (sizes < 0).any():
        raise ValueError(f"{name} must be zero or positive, received {show(sizes)}")
    return sizes


def _batches(
    law: Law, states: Array, plant: HeldPlant, clock: Clock, mode: int, noise: Array, seed: Any
) -> Iterator[tuple[int, SampleLog, int]]:
    """Yield the number of each batch's first sample, its log, and how many rows are good."""
    random, total = np.random.default_rng(seed), int(clock.samples[-1]) + 1
    memory = Memory(np.append(0 * noise, states), *np.zeros((2, len(plant.acting))))
    for first in range(0, total, BATCH):
        shape = (min(BATCH, total - first), len(noise))
        errors = noise * random.standard_normal(shape) if noise.any() else np.zeros(shape)
        batch = new_sample_log(plant, len(states), errors)
        yield first, batch, run_samples(law, memory, plant, first, mode, batch)
        mode = int(batch.modes[-1])


def _kept(batches: Iterator[tuple[int, SampleLog, int]], clock: Clock, max_switches: int) -> _Kept:
    outputs, switches, samples, stop, last, room = [], [], [], None, None, max_switches
    for first, batch, good in batches:
        if good < len(batch.modes):
            stop = _Stop(first + good, _failure(batch, good))
        modes = batch.modes[:good]
        changes = np.flatnonzero(np.diff(modes, prepend=modes[:1] if last is None else last))
        if len(changes) > room:
            good, changes = int(changes[room]), changes[:room]
            reason = f"the run reached max_switches = {max_switches} at {{when}}; raise it"
            stop = _Stop(first + good, reason + ", or add hysteresis if the loop chatters")
        wanted = clock.samples[slice(*np.searchsorted(clock.samples, [first, first + good]))]
        if stop is not None and stop.sample == 0:  # A response needs at least its start.
            wanted = clock.samples[:1]
        outputs.append([column[wanted - first] for column in batch])
        switches.append([column[changes] for column in batch])
        samples.append(first + changes)
        last, room = batch.modes[-1], room - len(changes)
        if stop is not None:
            break
    return _Kept(_joined(outputs), _joined(switches), np.concatenate(samples), stop)


def _joined(pieces: list[list[Any]]) -> SampleLog:
    return SampleLog(*map(np.concatenate, zip(*pieces, strict=True)))


def _failure(batch: SampleLog, row: int) -> str:
    if batch.modes[row] == NO_MODE and (np.abs(batch.states[row]) < OVERFLOWING).all():
        return (
            f"the controller is outside every region at {{when}}, x = "
            f"{show(batch.states[row, :12])}; add a region that covers the states beyond"
        )
    return (
        "the run diverges: the state nears the largest float at {when}; sample faster, shorten "
        "the delay, raise input_limit or start nearer the cycle"
    )


def _response(
    plant: Plant, controller: Controller, times: Array, clock: Clock, log: _Kept, **options: Any
) -> SwitchingResponse:
    rows, count, hold = log.outputs, len(log.outputs.modes), Hold(plant.A, plant.B)
    x, own = np.split(rows.states, [plant.nstates], axis=1)
    early = np.minimum(clock.offsets[:count], clock.delay_offset)
    controls = np.where(clock.has_arrived[:count, None], rows.new_inputs, rows.old_inputs)
    with np.errstate(over="ignore", invalid="ignore"):  # Only a run that has diverged overflows.
        x = hold.advanced(x, rows.old_inputs, early)
        x = hold.advanced(x, rows.new_inputs, clock.offsets[:count] - early)
        outputs = plant.C @ x.T + plant.D @ controls.T
    return SwitchingResponse(
        np.array(times[:count]),
        outputs,
        np.vstack([x.T, own.T]),
        np.zeros((plant.ninputs, count)),
        modes=rows.modes,
        controls=controls.T,
        switch_times=times[0] + log.switch_samples * clock.dt,
        switch_states=log.switches.states,
        switch_modes=log.switches.modes,
        sysname="the digital loop",
        state_labels=loop_state_labels(plant, controller),
        input_labels=list(plant.input_labels),
        output_labels=list(plant.output_labels),
        **options,
    )
