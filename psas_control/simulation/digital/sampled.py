"""A continuous plant under a digital controller, exact between the samples."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array, IntArray
from psas_control.base.checks import as_count, as_positive, as_vector, distinct_labels
from psas_control.base.errors import SimulationError
from psas_control.base.report import show
from psas_control.controllers.controller import (
    Controller,
    SwitchingController,
    as_digital,
    law_of,
    measured_outputs,
    sampled_state_labels,
)
from psas_control.controllers.discrete import as_setpoints, check_has_setpoints
from psas_control.controllers.parts.law import Law, Memory
from psas_control.controllers.parts.part import NO_MODE
from psas_control.controllers.parts.schedule import Setpoints
from psas_control.loops.closed_loop import closed_loop, loop_start
from psas_control.model.nonlinear_plant import AnyPlant, as_any_plant
from psas_control.model.plant import Plant, PlantLike, plants_by_mode
from psas_control.simulation.arguments import MAX_SWITCHES
from psas_control.simulation.digital.clock import SAME_INSTANT, Clock, clock_of, output_times
from psas_control.simulation.digital.linear import OVERFLOWING, HeldLinear
from psas_control.simulation.digital.log import SampleLog, new_sample_log
from psas_control.simulation.digital.nonlinear import HeldNonlinear
from psas_control.simulation.response import SwitchingResponse

# Samples are run in batches, so that memory goes with the output and not with the run's length.
BATCH = 2**15


def sampled_response(
    plant: PlantLike | ct.NonlinearIOSystem | AnyPlant | Sequence[PlantLike],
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
    setpoints: Mapping[str, Any] | None = None,
    initial_mode: int | None = None,
    max_switches: int = MAX_SWITCHES,
    squeeze: bool | None = None,
) -> SwitchingResponse:
    """Simulate a continuous plant under a digital controller and a zero-order hold.

    At the start, and every `dt` from then on, the controller reads its measurement. Without an
    observer, the measurement is the plant's state. With an observer, it is the measured outputs.
    Each command reaches the plant after `delay`, and is held until the next command arrives. Until
    the first command arrives, the plant's input is zero.

    Parameters
    ----------
    plant : StateSpace, TransferFunction or NonlinearIOSystem
        Continuous-time. It may differ from the plant that the controller was designed for. A linear
        plant is simulated exactly. A nonlinear plant is integrated with an error of about 1e-8 per
        step. For plain state feedback without a delay, you may give a list with a linear plant for
        each mode.
    controller : SwitchingController, ObserverController or RegulatedController
        A `Design` may be given instead, and its controller is used.
    timepts : array_like or float
        The times at which results are reported, on or between samples. The first is the start of
        the run. A single number is the final time, and gives a grid from zero that suits a plot.
        These times have no effect on the run itself.
    initial_state : array_like, optional
        The plant's state, optionally followed by an observer's estimate. By default the estimate
        starts at zero, or at the operating point if there is one. To continue an earlier run, give
        that run's ``states[:, -1]``.
    dt : float
        The time between samples.
    delay : float, optional
        The time that each command takes to reach the plant. It need not be a whole number of
        samples. The controller does not know about the delay.
    input_limit : array_like, optional
        The limit on the plant's input, as a greatest magnitude or as a pair (lower, upper). Give
        one limit for all inputs, or one for each input. Any observer receives the input after
        limiting.
    noise : array_like, optional
        The standard deviation of white Gaussian noise: one number, or one for each measurement.
    quantization : array_like, optional
        Each noisy measurement is rounded to the nearest multiple of this step. Zero means no
        rounding.
    seed : int or Generator, optional
        The same seed gives the same noise. A longer run begins with the same noise as a shorter
        run.
    setpoints : dict, optional
        For a regulated controller, any of ``period``, ``amplitude`` and ``offset``. Each is a
        number, a function of time, or an array with a value for each output time. An array's value
        applies until the next output time.
    initial_mode : int, optional
        With hysteresis, the mode before the first sample.
    max_switches : int, optional
        The run stops with an error if it needs more switches than this.
    squeeze : bool, optional
        As in python-control.

    Returns
    -------
    SwitchingResponse
        The response contains the plant's true outputs and states. The controller's states are
        listed after the plant's states, and are constant between samples. The modes and switches
        are those of the controller, so every switch falls on a sample. ``controls`` is the input
        that the plant receives.

    Raises
    ------
    SimulationError
        If the run diverges, leaves every region, or reaches `max_switches`. The error holds the
        time and the run so far.

    See Also
    --------
    switching_response : The loop without sampling.
    export_c : The same controller in C.

    Notes
    -----
    With hysteresis, the first sample's mode depends on which side of the surface the
    state is on. After that, the previous mode is kept while the state is strictly inside the band.
    With regions, the mode is that of the first region that contains the state. A run may have up to
    1e9 samples. Its memory use grows only with the number of output times and switches.

    References
    ----------
    The manual: ``docs/digital.md``.

    Examples
    --------
    >>> plant = ct.ss([[0, 1], [-4, -0.4]], [[0], [1]], [[1, 0]], 0)
    >>> design = psas.synthesize(plant, period=2, amplitude=0.5, dt=0.02)
    >>> run = psas.sampled_response(plant, design, 30, dt=0.02)
    >>> print(f"{run.y[0, run.time > 25].max():.2f}")
    0.50
    """
    controller, dt = as_digital(controller, dt)
    delay = as_positive(delay, "delay", or_zero=True)
    plants = _as_plants(plant, controller, delay)
    law = law_of(controller, dt, input_limit)
    times = output_times(timepts, dt)
    clock = clock_of(times, dt, delay)
    noise = _as_sizes(noise, "noise", controller)
    quantum = _as_sizes(quantization, "quantization", controller)
    first = plants[0]
    measured_outputs(controller, first)  # Refuses a plant that the controller does not fit.
    start = loop_start(initial_state, first.nstates, law.start, len(law.observer.start))
    x, states = np.split(start, [first.nstates])
    kind: Any = HeldLinear if isinstance(first, Plant) else HeldNonlinear
    held = kind(plants, controller, quantum, clock, x)
    asked = _as_schedule(setpoints, law, times)
    mode = NO_MODE
    if initial_mode is not None:
        mode = as_count(initial_mode, "initial_mode", below=len(controller.K))
    batches = _batches(law, states, held, mode, noise, seed, asked)
    log = _kept(batches, clock, as_count(max_switches, "max_switches"))
    labels = distinct_labels(first.state_labels, sampled_state_labels(controller, law))
    options = {"state_labels": labels, "squeeze": squeeze}
    if log.stop is None:
        return _response(held, times, log, **options)
    end = float(times[0] + log.stop.sample * dt)
    message = log.stop.reason.format(when=f"t = {end:.12g}")
    response = _response(held, times, log, success=False, message=message, **options)
    raise SimulationError(message, end, response)


class _Stop(NamedTuple):
    """The sample at which a run ended early, and the reason.

    `reason` is a message with the placeholder ``{when}``, which is later replaced by the time.
    """

    sample: int
    reason: str


class _Kept(NamedTuple):
    """The samples of a run that are kept for building its response.

    `outputs` holds the latest sample at or before each output time. `switches` holds the samples at
    which the mode changed.
    """

    outputs: SampleLog
    switches: SampleLog
    switch_samples: IntArray
    stop: _Stop | None


def _as_plants(plant: Any, controller: Controller, delay: float) -> Sequence[AnyPlant]:
    if not isinstance(plant, list | tuple):
        return [as_any_plant(plant)]
    if not isinstance(controller, SwitchingController) or delay:
        raise TypeError(
            "with an observer, a regulator or a delay, a digital loop takes one plant, not one for "
            "each mode; use switching_response"
        )
    plants = plants_by_mode(plant, len(controller.K))
    closed_loop(plants, controller)  # Refuses plants that the controller does not fit.
    return plants


def _as_sizes(value: ArrayLike | None, name: str, controller: Controller) -> Array:
    """Return `value` as one non-negative number for each of the controller's measurements."""
    what = f"{name}, for the measurements {show(controller.input_labels)},"
    sizes = as_vector(0 if value is None else value, what, controller.ninputs, fill=True)
    if (sizes < 0).any():
        raise ValueError(f"{name} must be zero or positive, received {show(sizes)}")
    return sizes


def _as_schedule(setpoints: Any, law: Law, times: Array) -> Callable[[Array], ArrayLike]:
    """Return a function that gives the controller's setpoints at an array of sample instants."""
    if setpoints is None:
        return lambda _: law.schedule.setpoints
    check_has_setpoints(law)
    names = Setpoints._fields
    if not isinstance(setpoints, Mapping) or not setpoints.keys() <= set(names):
        raise TypeError(
            f"setpoints must be a dict with some of {names}, received {setpoints!r:.60}"
        )
    limits = law.schedule.limits
    designed = np.add(law.schedule.setpoints, [limits.period, 0, limits.rest])

    def values(name: str, default: float, at: Array) -> Array:
        given = setpoints.get(name, default)
        if callable(given):
            return as_vector([given(t) for t in at.tolist()], f"the setpoint {name}", len(at))
        what = f"the setpoint {name}, unless it is one number for the first output,"
        steps = as_vector(given, what, len(times), fill=True)
        return steps[np.searchsorted(times, at + SAME_INSTANT * np.abs(at), "right") - 1]

    def rows(at: Array) -> Array:
        columns = [values(name, default, at) for name, default in zip(names, designed, strict=True)]
        return as_setpoints(np.transpose(columns), law)

    return rows


def _batches(
    law: Law,
    states: Array,
    held: HeldLinear | HeldNonlinear,
    mode: int,
    noise: Array,
    seed: Any,
    setpoints: Callable[[Array], ArrayLike],
) -> Iterator[tuple[int, SampleLog, int]]:
    """Simulate the digital loop a batch of samples at a time, to limit the memory used.

    Each batch yields its first sample's index, its log, and the number of valid rows in that log.
    """
    random = np.random.default_rng(seed)
    clock = held.clock
    plant = held.plant
    memory = Memory.starting_at(states, len(noise), plant.ninputs)
    total = int(clock.samples[-1]) + 1
    for first in range(0, total, BATCH):
        shape = (min(BATCH, total - first), len(noise))
        errors = noise * random.standard_normal(shape) if noise.any() else np.zeros(shape)
        asked = setpoints(clock.start + clock.dt * np.arange(first, first + shape[0]))
        batch = new_sample_log(plant.nstates + len(states), plant.ninputs, errors, asked)
        yield first, batch, held.run_samples(law, memory, first, mode, batch)
        mode = int(batch.modes[-1])


def _kept(batches: Iterator[tuple[int, SampleLog, int]], clock: Clock, max_switches: int) -> _Kept:
    """Run through the `batches` of samples, and return only the samples that a response needs.

    Those are the samples at the mode switches, and the latest sample at each output time. The run
    stops at the first failure, or when it would exceed `max_switches`.
    """
    outputs = []
    switches = []
    samples = []
    stop = None
    last = None
    room = max_switches
    for first, batch, good in batches:
        if good < len(batch.modes):
            stop = _Stop(first + good, _failure(batch, good))
        modes = batch.modes[:good]
        before = modes[:1] if last is None else last
        changes = np.flatnonzero(np.diff(modes, prepend=before))
        if len(changes) > room:
            good = int(changes[room])
            changes = changes[:room]
            reason = f"the run reached max_switches = {max_switches} at {{when}}; raise it"
            stop = _Stop(first + good, reason + ", or add hysteresis if the loop chatters")
        begin, end = np.searchsorted(clock.samples, [first, first + good])
        needed = clock.samples[begin:end]
        if stop is not None and stop.sample == 0:  # A response needs at least its start.
            needed = clock.samples[:1]
        outputs.append([column[needed - first] for column in batch])
        switches.append([column[changes] for column in batch])
        samples.append(first + changes)
        last = batch.modes[-1]
        room = room - len(changes)
        if stop is not None:
            break
    return _Kept(_joined(outputs), _joined(switches), np.concatenate(samples), stop)


def _joined(pieces: list[list[Any]]) -> SampleLog:
    return SampleLog(*map(np.concatenate, zip(*pieces, strict=True)))


def _failure(batch: SampleLog, row: int) -> str:
    """Return a message that says why the run stopped at this row of `batch`.

    The message contains ``{when}``, which the caller replaces with the time.
    """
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
    held: HeldLinear | HeldNonlinear, times: Array, log: _Kept, **options: Any
) -> SwitchingResponse:
    plant = held.plant
    clock = held.clock
    rows = log.outputs
    count = len(log.outputs.modes)
    controls = np.where(clock.has_arrived[:count, None], rows.new_inputs, rows.old_inputs)
    x, outputs = held.between(rows, times[:count], controls)
    return SwitchingResponse(
        np.array(times[:count]),
        outputs,
        np.vstack([x, rows.states[:, plant.nstates :].T]),
        np.zeros((plant.ninputs, count)),
        modes=rows.modes,
        controls=controls.T,
        switch_times=times[0] + log.switch_samples * clock.dt,
        switch_states=log.switches.states,
        switch_modes=log.switches.modes,
        sysname="the digital loop",
        input_labels=list(plant.input_labels),
        output_labels=list(plant.output_labels),
        **options,
    )
