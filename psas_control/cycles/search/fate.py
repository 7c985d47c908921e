"""What becomes of a run: a limit cycle, or the reason why not."""

import enum
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from psas_control.base.arrays import EPS, Array
from psas_control.base.linalg import spectral_radius
from psas_control.base.report import show
from psas_control.cycles.cycle import LimitCycle, largest_multiplier, orbit_of
from psas_control.cycles.floquet import is_isolated
from psas_control.cycles.instants import unfolded
from psas_control.cycles.orbit import JOINED, Orbit, conserved_along
from psas_control.cycles.search.recurrence import (
    LONGEST_CYCLE,
    MOST_ARCS,
    clock_return,
    long_return,
    near_returns,
    orbit_near,
    run_extent,
    run_scales,
)
from psas_control.engine.history import Ending, History
from psas_control.engine.readout import read_out
from psas_control.engine.run import run
from psas_control.engine.tables import PAUSED, Samples
from psas_control.engine.tolerances import nonzero_poles
from psas_control.model.systems.piecewise import PiecewiseSystem, catalogue_of, layout_of
from psas_control.simulation.exact import stop_reason

FIRST_SWITCHES = 16  # For each part, in the first round. Each round has four times as many.
MOST_SWITCHES = 2**18  # In the last round, by default.
MOST_PAUSES = 8  # Of the engine, in one round. Then the run is taken to have stopped switching.
# A pause covers less time the more states there are. So after each switch, pauses do not count for
# so many of the slowest time constant, or so many radians of the fastest pole if that is shorter.
PATIENT_TIME_CONSTANTS = 10
PATIENT_RADIANS = 1e5
SWITCHES_PER_PAUSE = 32  # What a pause counts as, where the search weighs the work of a round.
ARRIVED = 1e-3  # A run this near a stable cycle, relative to the cycle's size, has reached it.


class Kind(enum.Enum):
    """What a run does in the end."""

    CYCLE = enum.auto()
    SETTLES = enum.auto()
    DIVERGES = enum.auto()
    CONTINUUM = enum.auto()
    CHAOTIC = enum.auto()
    STOPS = enum.auto()
    UNDECIDED = enum.auto()


@dataclass(frozen=True, eq=False)
class Fate:
    """The long-term outcome of one run, such as reaching a cycle or diverging.

    `reason` is text that completes the sentence "the run ...", and `state` is the run's last known
    state. `remedy` is advice for the user. It is set only when trying another initial state would
    be useless.
    """

    kind: Kind
    reason: str
    state: Array
    cycle: LimitCycle | None = None
    remedy: str | None = None


def fate_of(
    system: PiecewiseSystem,
    state: Array,
    codes: Sequence[int | None] | None = None,
    most_switches: int = MOST_SWITCHES,
    *,
    in_level: bool = False,
) -> Fate:
    """Return what becomes of a run from `state`: the cycle that it reaches, or another outcome.

    The simulation proceeds in rounds of increasing length. After each round, the end of the run
    serves as a guess for a cycle. `codes` gives each subsystem's initial mode, and `most_switches`
    bounds the work of a round. If `in_level` is True, any conserved quantities are held fixed when
    testing whether the cycle is isolated.
    """
    nparts = len(layout_of(system).parts)
    switches = FIRST_SWITCHES
    if layout_of(system).jumps:
        switches *= 16  # Each tick and each instant jump counts as a switch.
    size = None
    first_extent = None
    while True:
        history = long_run(system, state, switches * nparts, codes, size)
        if history.ending is not Ending.SWITCH_LIMIT:
            return _after_last_switch(system, history)
        pauses = int(np.count_nonzero(history.log.guard == PAUSED))
        work = max(switches * _cost_of_switch(history), pauses * SWITCHES_PER_PAUSE)
        is_last = 4 * work > most_switches
        is_first = first_extent is None
        if is_first and (fate := _cycle_at_start(system, history)):
            return fate
        if fate := _cycle_at_end(system, history, is_last, in_level):
            return fate
        if first_extent is None:
            first_extent = run_scales(history, 0, history.end_time)[: system.nstates]
        if fate := _trend(system, history, first_extent, is_last):
            return fate
        if is_last:
            return _wandering(history)
        state = history.end_state
        codes = history.end_codes
        switches = 4 * switches
        size = _last_extent(history)


def long_run(
    system: PiecewiseSystem,
    state: Array,
    switches: int,
    codes: Sequence[int | None] | None = None,
    size: Array | None = None,
) -> History:
    """Return a simulation from `state` that stops after the given number of `switches`.

    It stops sooner if no more switches are to be expected.
    """
    catalogue = catalogue_of(system)
    horizon = long_time(system)
    while True:
        history = run(
            catalogue,
            state,
            horizon,
            codes,
            max_switches=switches,
            max_pauses=MOST_PAUSES,
            patience=patience_of(system),
            size=size,
        )
        if history.ending is not Ending.FINISHED:
            return history
        # An integrator can keep a run switching far more slowly than any pole tells.
        is_switching = history.arcs.time[history.switches].max(initial=0.0) > horizon / 10
        wait = 2 * horizon if is_switching else _time_to_a_guard(history)
        if not horizon < wait < 1e60:
            return history
        horizon = 1e4 * wait


def long_time(system: PiecewiseSystem) -> float:
    """Return a simulation horizon that is far longer than every mode's time constants."""
    return 1e10 * slowest_time(system, default=1e20)


def slowest_time(system: PiecewiseSystem, default: float = 1.0) -> float:
    """Return the longest time constant of any mode, or `default` if all poles are zero."""
    slowest = np.inf
    for A in _state_matrices(system):
        slowest = np.abs(nonzero_poles(A)).min(initial=slowest)
    return float(1 / slowest) if slowest < np.inf else default


def patience_of(system: PiecewiseSystem) -> float:
    """Return how long a simulation must wait for the next switch before it may give up."""
    fastest = max(map(spectral_radius, _state_matrices(system)))
    if not fastest:
        return 0.0
    return min(PATIENT_TIME_CONSTANTS * slowest_time(system), PATIENT_RADIANS / fastest)


def _state_matrices(system: PiecewiseSystem) -> list[Array]:
    """Return the matrix `A` of every mode. A subsystem that is repeated counts once."""
    parts = {id(part): part for part in layout_of(system).parts}.values()
    return [field[:, : len(field)] for part in parts for field in part.fields]


def _time_to_a_guard(history: History) -> float:
    """Predict when a steadily drifting state, such as an integrator's, will cause a switch.

    The drift at the end of the run is extrapolated. The result is infinity if it leads to no guard.
    """
    cell = history.end_cell
    times = history.end_time * np.array([0.5, 0.75, 1])
    points = np.column_stack([history.sample(times).states, np.ones(3)])
    values = points @ cell.guards.T
    sizes = np.abs(points[-1]) @ np.abs(cell.guards.T)
    early, late = np.diff(values, axis=0)
    is_steady = (late > 1e-9 * sizes) & (late > early / 2)
    waits = 1 - values[-1, is_steady] / (4 * late[is_steady])
    return float(history.end_time * waits.min(initial=np.inf))


def _cost_of_switch(history: History) -> float:
    """Return roughly how expensive this run's switches are to simulate.

    An ordinary system costs 1. Networks and numerically integrated sliding cost more, so the search
    for a cycle allows them fewer switches.
    """
    nparts = len(history.first_slots)
    if history.curves:
        return 1024
    slides = (history.arcs.entered >= history.catalogue.nmodes).any()
    return nparts**1.5 * (64 if slides and nparts > 1 else 1)


def _cycle_at_start(system: PiecewiseSystem, history: History) -> Fate | None:
    """Return the outcome of a run that starts on a cycle, or None if it starts elsewhere.

    An unstable cycle counts too, although rounding error would make the run leave it.
    """
    switches = history.landings
    if not len(switches) or len(history.first_slots) != 1:
        return None
    repeats = np.flatnonzero(history.arcs.entered[switches] == history.arcs.entered[switches[0]])
    most = 8 if history.catalogue.layout.jumps else 2  # Ticks enter the same mode again.
    for last in repeats[1 : 1 + most]:
        for guess in near_returns(system, history, last, within=1e-6):
            orbit = orbit_near(guess)
            if orbit and is_isolated(orbit) and orbit.distance_to(guess.starts[0]) < 1e-6:
                return Fate(Kind.CYCLE, "starts on a cycle", orbit.starts[0], LimitCycle(orbit))
    return None


def _cycle_at_end(
    system: PiecewiseSystem, history: History, is_last: bool, in_level: bool
) -> Fate | None:
    """Return a `Fate` if the run has reached a periodic orbit, and None otherwise.

    If `is_last` says that the simulation will go no further, it is enough that the run is steadily
    approaching a stable cycle.
    """
    for guess in _guesses(system, history, is_last):
        if not (orbit := orbit_near(guess)):
            continue
        if in_level and not is_isolated(orbit):
            rows = conserved_along(orbit)
            if rows is not None:
                orbit = orbit_near(replace(guess, conserved=rows)) or orbit
        distance = orbit.distance_to(guess.starts[0])
        if not is_isolated(orbit):
            if distance > ARRIVED:
                continue
            reason = (
                f"lies on a continuum of closed orbits (this one has period {orbit.period:.9g} "
                "and a multiplier of 1), none of which is isolated"
            )
            return Fate(Kind.CONTINUUM, reason, history.end_state)
        cycle = LimitCycle(orbit)
        is_sure = distance <= ARRIVED or history.catalogue.layout.is_timed
        if cycle.is_stable and (is_sure or (is_last and _approaches(history, cycle))):
            return Fate(Kind.CYCLE, "reaches a cycle", history.end_state, cycle)
        # Equal parts that switch together stay equal, so their run reaches an unstable cycle too.
        if distance <= JOINED and unfolded(orbit) is not orbit:
            return Fate(Kind.CYCLE, "keeps to an unstable cycle", history.end_state, cycle)
    return None


def _guesses(system: PiecewiseSystem, history: History, is_last: bool) -> Iterator[Orbit]:
    """Yield guesses for a periodic orbit, cut from the end of a run."""
    layout = history.catalogue.layout
    if layout.is_timed:
        yield from clock_return(system, history)
    last = len(history.arcs.time)
    is_near = False
    for guess in near_returns(system, history, last, within=0.1):
        is_near = True
        yield guess
    yield from long_return(system, history)
    if is_last and layout.jumps and not layout.is_timed:
        # A converter's output may creep by more than its ripple for millions of ticks.
        yield from clock_return(system, history)
        if layout.clocks and not is_near:  # The cycle may be a subharmonic.
            yield from itertools.islice(near_returns(system, history, last, np.inf), 1, None)


def _approaches(history: History, cycle: LimitCycle) -> bool:
    """Return whether the run's distance from the cycle falls steadily, period after period."""
    states = history.arcs.state[history.landings]
    once_a_period = states[:: len(cycle.dwell_times)]
    orbit = orbit_of(cycle)
    spacing = len(once_a_period) // 8 + 1
    distances = [orbit.distance_to(state) for state in once_a_period[::spacing]]
    if len(distances) < 3:
        return False
    if (np.diff(distances) < 0).all():
        return True
    # The distance of a run that rings swings. Its peaks must then fall as the multipliers say,
    # which they do not on the way to a torus around the cycle.
    gaps = np.abs(once_a_period[:, None] - orbit.starts) / orbit.scales
    stretches = np.split(gaps.max(axis=2).min(axis=1), spacing * np.arange(1, len(distances)))
    peaks = np.array([stretch.max() for stretch in stretches])
    return bool((peaks[1:] < peaks[:-1] * largest_multiplier(cycle) ** (spacing / 2)).all())


def _last_extent(history: History) -> Array:
    """Return roughly how far each state travels during the last arcs of a run."""
    times = history.arcs.time
    count = len(times) // 2 + 1 if history.catalogue.layout.jumps else 8 * len(history.first_slots)
    return run_extent(history, times[-min(len(times), count)], history.end_time)


def _is_waiting(history: History) -> bool:
    """Return whether a timer or a slow clock may still set a resting state in motion."""
    layout = history.catalogue.layout
    timers = history.arcs.state[-8:, layout.timers]
    return bool(timers.any()) or any(history.end_time < 4 * each.period for each in layout.clocks)


def _trend(
    system: PiecewiseSystem, history: History, first_extent: Array, is_last: bool
) -> Fate | None:
    """Return the outcome of a run whose oscillation dies out or keeps growing; otherwise None.

    `first_extent` is the range of each state early in the simulation, for comparison.
    """
    state = history.shown_end
    times = history.arcs.time
    layout = history.catalogue.layout
    if not is_last and _is_waiting(history):
        return None
    extent = _last_extent(history)[: len(state)]
    if layout.jumps and (extent <= 64 * EPS * np.abs(state)).all():
        return Fate(Kind.SETTLES, f"settles at {_end_in_words(system, history)}", state)
    growth = (extent / first_extent).max()
    sizes = np.ones(2)
    if is_last:
        ends = times[np.linspace(0, len(times) - 1, 7).astype(int)]
        extents = [run_extent(history, *ends[k : k + 2])[: len(state)] for k in range(6)]
        sizes = (np.array(extents) / first_extent).max(axis=1)
    # Under a clock, a slowing drift towards a distant cycle would look the same.
    shrinks = (np.diff(sizes) < 0).all() and sizes[-1] < 0.8 * sizes[0]
    if growth < 1e-40 or (shrinks and not layout.clocks):
        reason = f"settles, switching ever closer around {_end_in_words(system, history)}"
        return Fate(Kind.SETTLES, reason, state)
    grows = (np.diff(sizes) > 0).all() and sizes[-1] > 1.25 * sizes[0]
    # The rise of a slow tone would look the same.
    has_seen_every_clock = all(history.end_time > 6 * each.period for each in layout.clocks)
    if growth > 1e40 or (grows and has_seen_every_clock):
        return Fate(Kind.DIVERGES, "diverges, in swings that keep growing", state)
    return None


def _after_last_switch(system: PiecewiseSystem, history: History) -> Fate:
    """Return the outcome of a run that has stopped switching, such as settling or diverging."""
    state = history.shown_end
    if history.ending is Ending.DIVERGED:
        return Fate(Kind.DIVERGES, "diverges", state)
    if history.ending is Ending.PILED_UP:
        where = _end_in_words(system, history)
        reason = f"settles at {where} in switches that pile up (Zeno behaviour)"
        return Fate(Kind.SETTLES, reason, state)
    if history.ending not in (Ending.FINISHED, Ending.WORK_LIMIT):
        return Fate(Kind.STOPS, f"stops: {stop_reason(history)}", state)
    start = history.arcs.time[history.switches].max(initial=0.0)
    span = history.end_time - start
    early = run_extent(history, start + 0.1 * span, start + 0.2 * span)
    late = run_extent(history, start + 0.5 * span, start + span)
    whole = run_extent(history, 0, history.end_time) + np.abs(history.end_state)
    is_moving = late > 1e-5 * whole
    growth = (late[is_moving] / np.maximum(early[is_moving], 1e-300)).max(initial=0.0)
    cell = history.end_cell
    poles = np.linalg.eigvals(cell.jacobian(history.end_state))
    if growth > 2:
        return Fate(Kind.DIVERGES, "diverges: it stops switching and drifts away", state)
    if growth > 0.5 and (np.abs(poles.real) < 1e-12 * np.abs(poles.imag)).any():
        reason = "lies on a continuum of closed orbits of one undamped mode, and never switches"
        return Fate(Kind.CONTINUUM, reason, state)
    if growth > 0.5 and poles.real.max() > 0:
        return Fate(Kind.UNDECIDED, "is still growing very slowly within one mode", state)
    reason = f"settles at an equilibrium near {_end_in_words(system, history)}"
    return Fate(Kind.SETTLES, reason, state)


def _end_in_words(system: PiecewiseSystem, history: History) -> str:
    """Return text that gives a run's final outputs, for use in a message.

    Outputs are preferred because the states of a transfer function mean nothing to the user. If the
    outputs are just the states, the text gives the final state.
    """
    arcs = np.unique(np.geomspace(1, len(history.log.time), 16).astype(int)) - 1
    earlier = history.sample(history.log.time[arcs])
    states = np.vstack([earlier.states, history.end_state])
    slots = np.vstack([earlier.slots, history.end_slots])
    signals = read_out(history.catalogue, Samples(states, slots))
    is_by_state = not system.noutputs or np.array_equal(signals.outputs, signals.states)
    values = signals.states if is_by_state else signals.outputs
    is_rounding = np.abs(values[:, -1]) <= 1e-12 * np.abs(values).max(axis=1)
    end = np.where(is_rounding, 0.0, values[:, -1])
    if is_by_state:
        return f"x = {show(end)}"
    if len(end) == 1:
        return f"the output {system.output_labels[0]} = {show(end[0])}"
    return f"the outputs {show(end)}"


def _wandering(history: History) -> Fate:
    """Return the outcome, chaotic or undecided, of a bounded run that never repeats.

    The run is chaotic if a second run, from a slightly different start, separates from it.
    """
    arcs = history.arcs
    catalogue = history.catalogue
    scales = run_scales(history, 0, history.end_time)
    count = min(len(arcs.time) - 1, 2000)
    first = int(arcs.dwell[: count // 8 + 1].argmax())
    start = arcs.time[first] + arcs.dwell[first] / 2
    times = np.linspace(start, arcs.time[count], 200, endpoint=False)
    states = history.sample(times).states
    codes = history.codes_during(np.array([first]))[0]
    # The nudge is partly along the flow, and leaves alone the states that stand still on this arc.
    ahead = history.sample(times[:1] + 1e-3 * arcs.dwell[first]).states[0]
    is_moving = arcs.state[first] != states[0]
    nudged = states[0] + 1e-7 * (ahead - states[0]) + 1e-10 * scales * is_moving
    twin = run(catalogue, nudged, times[-1] - start, codes, max_switches=4 * count)
    reached = times - start <= twin.end_time
    twin_states = twin.sample(times[reached] - start).states
    separation = np.abs((twin_states - states[reached]) / scales).max()
    if separation > 1e-2:
        return Fate(
            Kind.CHAOTIC, "is chaotic: it stays bounded, and nearby runs part", history.end_state
        )
    return _unclosed(history)


def _unclosed(history: History) -> Fate:
    """Return the outcome "undecided" for a run that neither repeats nor is chaotic.

    The outcome's reason says which limit stopped the search for a cycle.
    """
    layout = history.catalogue.layout
    count = len(history.landings)
    most = min(LONGEST_CYCLE, count) if len(layout.parts) == 1 else MOST_ARCS * len(layout.parts)
    period = layout.common_period
    needed = count * period / history.end_time
    remedy: str | None = "simulate it with switching_response"
    if period == np.inf:
        periods = ", ".join(f"{clock.period:.12g}" for clock in layout.clocks)
        reason = f"cannot close: its clocks or tones (periods {periods}) have no common period"
        remedy = f"put their periods in a ratio of small whole numbers, or {remedy}"
    elif needed > most:
        reason = (
            f"has a period of at least {period:.6g}, set by its clocks or tones, which takes about "
            f"{needed:.2g} arcs; that is beyond the search's limit of {most} arcs"
        )
    else:
        reason = (
            f"has not closed after {count} switches: it is quasi-periodic, drifts very slowly, or "
            f"has a period beyond the search's limit of {most} arcs"
        )
        remedy = None
    return Fate(Kind.UNDECIDED, reason, history.end_state, remedy=remedy)
