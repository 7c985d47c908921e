"""Exact simulation of a switched system."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_count, as_state
from psas_control.base.errors import SimulationError, warn
from psas_control.base.report import show
from psas_control.engine.catalogue import Catalogue
from psas_control.engine.history import Ending, History
from psas_control.engine.readout import Signals, mode_numbers, read_out
from psas_control.engine.run import run
from psas_control.engine.tables import Samples
from psas_control.model.systems.network import Network
from psas_control.model.systems.piecewise import PiecewiseSystem, catalogue_of, layout_of
from psas_control.model.systems.system import as_system
from psas_control.simulation.arguments import (
    MAX_SWITCHES,
    as_initial_modes,
    as_inputs,
    as_span,
    input_knots,
)
from psas_control.simulation.instants import sample_after_jumps, through_last_instant
from psas_control.simulation.response import Deferred, SwitchingResponse, regimes_of

# The size of the output grid, if only a final time is given.
FEWEST_POINTS = 1001
MOST_POINTS = 100_001
POINTS_PER_ARC = 40


def switching_response(
    sys: PiecewiseSystem,
    timepts: ArrayLike,
    inputs: ArrayLike = 0,
    initial_state: ArrayLike = 0,
    *,
    initial_mode: int | Sequence[int] | None = None,
    max_switches: int = MAX_SWITCHES,
    squeeze: bool | None = None,
) -> SwitchingResponse:
    """Simulate a switched system exactly, with no step size or tolerance to choose.

    Between switches, the affine dynamics are solved to rounding error. A switch occurs as soon as
    the state crosses a switching boundary, however briefly. On an attracting surface, the state
    follows Filippov's sliding motion.

    Parameters
    ----------
    sys : SwitchingSystem, HybridSystem or Network
        You may also pass a result that contains a system, such as a `Design`.
    timepts : array_like or float
        The output times. The run starts at the first of them. A single number is the final time,
        and gives an evenly spaced grid from zero that is fine enough to plot. The output times have
        no effect on the run.
    inputs : array_like, optional
        Constants, or samples at `timepts` with shape (input, time). Samples are interpolated
        linearly.
    initial_state : array_like, optional
    initial_mode : int, optional
        The mode to start in, if the initial state allows more than one. That can happen inside a
        hysteresis band or on a boundary between modes. For a network, give one for each oscillator.
        A system with transitions starts in mode 0 by default.
    max_switches : int, optional
        The run stops with an error if it needs more switches than this.
    squeeze : bool, optional
        As in python-control.

    Returns
    -------
    SwitchingResponse

    Raises
    ------
    SimulationError
        If the run diverges, leaves every region, cannot continue from a corner of the regions, or
        reaches `max_switches`. It is also raised if switches accumulate at a point where the state
        is not certain to come to rest. The error contains the time and the run so far.

    See Also
    --------
    ensemble_response : Many starts.
    sampled_response : A digital controller.

    Notes
    -----
    A face is one boundary ``H @ x = h`` of a region. It counts as crossed once
    ``H @ x - h`` exceeds 16 times the rounding error of its terms. Faces that are within 256 times
    that error count as reached at the same instant. An output time within 16 rounding errors of a
    transition shows the state after the transition.

    Without `initial_mode`, a closed loop starts in the mode that its controller selects, if that
    mode is admissible. The start and the end of sliding each count as a switch.

    A sliding motion that is not affine is integrated by LSODA, with a relative tolerance of 1e-13
    per step. Eight points of each step are checked for the end of sliding. If the motion is stiff,
    Radau's method takes over. The tolerance then grows with the rounding error of the vector field,
    up to 1e-7.

    Sliding on the intersection of k faces is exact if the modes' vector fields differ only by
    constant vectors, and these vectors span k directions.

    References
    ----------
    The manual: ``docs/simulation.md`` and ``docs/hybrid.md``.

    Examples
    --------
    >>> rc = psas.switching_system([(-1, 1), (-1, 0)], (1, 1 / 2), hysteresis=1 / 6)
    >>> run = psas.switching_response(rc, 3, initial_state=0)
    >>> print(np.exp(run.switch_times).round(9))
    [ 3.  6. 12.]
    """
    system = as_system(sys)
    times, is_open_grid = as_span(timepts)
    forcing = as_inputs(inputs, system.ninputs, None if is_open_grid else len(times))
    state = as_state(initial_state, "initial_state", system.nstates)
    max_switches = as_count(max_switches, "max_switches")
    catalogue = driven_catalogue(system, forcing)
    elapsed = times - times[0]
    modes = as_initial_modes(initial_mode, catalogue.layout, state)
    state = catalogue.layout.completed(state, times[0])
    knots = through_last_instant(catalogue.layout, input_knots(elapsed, forcing), times[0])
    history = run(catalogue, state, knots, modes, max_switches=max_switches, may_rest=True)
    known = min(history.known_until, elapsed[-1])
    if is_open_grid:
        elapsed = np.linspace(0, known, _grid_size(history))
        times = elapsed
    if history.ending is Ending.FINISHED:
        if _stays_at_origin(history):
            warn(
                "the run starts at rest on the switching surface and stays there, even if that "
                "rest is unstable; give an initial_state off the surface, or add hysteresis"
            )
        return _response(system, history, times, elapsed, forcing, squeeze=squeeze)
    start = times[0]
    message = stop_reason(history, start)
    elapsed = np.append(elapsed[elapsed < known], known)
    times = np.append(times[: len(elapsed) - 1], start + known)
    response = _response(
        system, history, times, elapsed, forcing, squeeze=squeeze, success=False, message=message
    )
    raise SimulationError(message, float(start + history.end_time), response)


def driven_catalogue(system: PiecewiseSystem, forcing: Array) -> Catalogue:
    """Return the `Catalogue` of the equations that `system` obeys under the inputs `forcing`.

    The inputs are constants or samples in time.
    """
    if not forcing.any():
        return catalogue_of(system)
    return Catalogue(layout_of(system).driven_by(forcing if forcing.ndim == 1 else None))


def stop_reason(history: History, start: float = 0.0) -> str:
    """Return the message that says why a run stopped early, and what to do about it."""
    state = history.shown_end
    remedy = "add hysteresis"
    if history.catalogue.layout.jumps:
        remedy += ", a latch, or a mode in which the state rests or slides there"
    when = f"t = {start + history.end_time:.12g}"
    where = f"x = {show(state[:12])}"
    count = len(history.switch_arcs)
    return {
        Ending.DIVERGED: f"the run diverges: the state nears the largest float at {when}; "
        "stabilise the mode that it is in, or end the run earlier",
        Ending.LEFT_REGIONS: f"the run leaves every region at {when}, {where}; "
        "add a region that covers the states beyond",
        Ending.STUCK: f"no mode and no unique sliding motion can go on from {where} at "
        f"{when}: the fields point back at a corner or a tangency from every side; "
        "start elsewhere, or add a region that says what happens there",
        Ending.TOO_STIFF: f"a slide that is not affine is too stiff to integrate from {when}, "
        f"{where}; remove the fastest poles from its two modes, or add hysteresis",
        Ending.PILED_UP: f"the switches pile up (Zeno behaviour) at {when}, near {where}; "
        f"end the run before then, or {remedy}",
        Ending.QUEUE_FULL: f"more switches are on their way at {when} than the dead time's queue "
        "holds; add hysteresis, or shorten the delay",
        Ending.SWITCH_LIMIT: f"the run reached max_switches = {count} at {when}; raise "
        "max_switches, or add hysteresis if the loop chatters",
    }[history.ending]


def _stays_at_origin(history: History) -> bool:
    """Return whether the run slides at the origin from start to end.

    A relay loop can do this from its default start, and then seems not to oscillate.
    """
    is_sliding = (history.first_slots >= history.catalogue.nmodes).all()
    return bool(is_sliding and not history.end_state.any() and not history.log.state.any())


def _grid_size(history: History) -> int:
    """Return how many output times a smooth plot of the run needs.

    More are needed if the run switches often, or oscillates quickly between switches.
    """
    layout = history.catalogue.layout
    arcs = len(history.log.time) / len(layout.parts)
    fields = {id(field): field for part in layout.parts[:8] for field in part.fields}.values()
    poles = np.concatenate([np.linalg.eigvals(field[:, : len(field)]) for field in fields])
    is_ringing = np.abs(poles.imag) > -2 * poles.real
    ringing = np.abs(poles.imag[is_ringing]).max(initial=0)
    needed = POINTS_PER_ARC * max(arcs, ringing * history.end_time / np.pi)
    most = max(FEWEST_POINTS, min(MOST_POINTS, 2_000_000 // layout.size))
    return int(np.clip(needed, FEWEST_POINTS, most)) if history.end_time > 0 else 1


def _response(
    system: PiecewiseSystem,
    history: History,
    times: Array,
    elapsed: Array,
    forcing: Array,
    **options: Any,
) -> SwitchingResponse:
    """Return the `SwitchingResponse` of a finished run, sampled at `times`.

    `elapsed` holds the same instants, measured from the run's start.
    """
    catalogue = history.catalogue
    arcs = history.log
    switches = history.shown_switches
    samples = sample_after_jumps(history, elapsed, times[0])
    with np.errstate(over="ignore", invalid="ignore"):  # Only a run that has diverged overflows.
        signals = read_out(catalogue, samples)
    if forcing.ndim == 1:
        inputs = np.repeat(forcing[:, None], len(times), axis=1)
    elif forcing.shape[1] == len(times) and history.ending is Ending.FINISHED:
        inputs = forcing
    else:
        inputs = samples.states.T[catalogue.layout.nstates :][: system.ninputs]
    entered = arcs.entered[switches]
    parts: slice | int = 0  # A single system's modes have no axis for the oscillator.
    oscillators = None
    if isinstance(system, Network):
        parts = slice(None)
        oscillators = catalogue.tables().regimes.slots["part"][entered]
    # A large network logs few states, and replays its run for the others only if they are read.
    states = Deferred(lambda: history.arcs.state[switches, : system.nstates])
    states_before = None
    switch_times = arcs.time[switches] + times[0] if times[0] else arcs.time[switches]
    if catalogue.layout.jumps:
        switch_times = np.minimum(switch_times, times[-1])  # The last may be later by rounding.
        states_before = _states_before_switches(history)[:, : system.nstates]
    return SwitchingResponse(
        np.array(times),
        signals.outputs,
        signals.states,
        inputs,
        modes=signals.modes[parts],
        sliding=signals.sliding[parts],
        controls=signals.controls,
        switch_times=switch_times,
        switch_states=states() if len(arcs.state) == len(arcs.time) else states,
        switch_states_before=states_before,
        switch_modes=mode_numbers(catalogue)[entered],
        switch_oscillators=oscillators,
        system=system,
        regimes=(history.first_slots, entered, list(catalogue.names)),
        sysname=system.name,
        state_labels=system.state_labels,
        input_labels=system.input_labels,
        output_labels=system.output_labels,
        **options,
    )


def _states_before_switches(history: History) -> Array:
    """Return the state just before each switch, before any reset of the state.

    Only the switches that are reported to users are included.
    """
    arcs = np.arange(len(history.jumps))
    before = arcs - (history.jumps >= 0)  # A jump's own arc holds the state before its reset.
    return history.arcs.state[before[history.shown_switches]]


def switch_corners(response: SwitchingResponse, inputs: Array) -> Signals:
    """Return the signals just before and just after each switch of an exact run."""
    catalogue = driven_catalogue(response.system, inputs)
    layout = catalogue.layout
    times = response.switch_times.repeat(2)
    sides = np.hstack([response.switch_states_before, response.switch_states])
    points = np.zeros((len(times), layout.size))
    points[:, : layout.nstates] = layout.completed(sides.reshape(len(times), -1), times)
    if layout.ramps:
        for index, values in enumerate(inputs, layout.nstates):
            points[:, index] = np.interp(times, response.t, values)
    first, entered, names = regimes_of(response)
    slot_of = np.array([catalogue.slot(*name) for name in names])
    slots = []
    for index, start in enumerate(first):
        # Count this part's own switches before and after each switch of the whole system.
        is_own = response.switch_oscillators == index
        after = is_own.cumsum()
        arcs = np.column_stack([after - is_own, after]).ravel()
        slots.append(slot_of[np.append(start, entered[is_own])[arcs]])
    with np.errstate(all="ignore"):  # Only a run that has diverged overflows.
        return read_out(catalogue, Samples(points, np.transpose(slots)))
