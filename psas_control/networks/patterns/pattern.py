"""The coupling that makes oscillators lock at chosen lags."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.checks import as_count, as_period, as_positive, frozen
from psas_control.base.errors import InfeasibleError, warn
from psas_control.base.report import Report, Section, draw
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.model.systems.network import Network
from psas_control.networks.arguments import as_graph, as_lags, as_oscillators, as_through
from psas_control.networks.patterns.correction import Corrector
from psas_control.networks.patterns.retuning import retuned
from psas_control.networks.patterns.steering import Member, Steering, member_of
from psas_control.networks.patterns.trials import MOST_PERIODS, count_arrivals, periods_to_settle
from psas_control.phase.on_cycle import decay_per_period, wrapped, wrapped_lags
from psas_control.phase.phase_response import as_stable_cycles

MOST_STATES = 300  # The largest network whose exact cycle is solved for.
TRIALS = 20  # The default number of runs from random phases.
WIDE_BASIN = 0.95  # A basin is wide if this share of the trials arrives.
STRENGTHS = 8  # The number of strengths that are tried, each half of the one before.
MOST_CANDIDATES = 3  # The basins of at most this many stable patterns are compared.
MOST_DISTORTION = 0.015  # If the links change an output by more, weaker links are tried.
EXACT = 1e-7  # How near the cycle's lags and relative period must be to those requested.
MOST_SHOWN = 12  # The most lags that are printed.


@dataclass(frozen=True, eq=False, repr=False)
class Pattern(Report):
    """A network designed to lock at chosen phase lags, as `design_pattern` returns it.

    Attributes
    ----------
    system : Network
        The given oscillators, joined by the designed coupling. If the coupling acts on the inputs,
        ``system.input_coupling @ x + system.input_bias`` is added to the plants' controls.
    cycle : LimitCycle
        The network's limit cycle, computed without the phase-model approximation.
    lags : ndarray, (oscillator,)
        How far each oscillator is behind the first, in cycles. The lags are measured on `cycle`.
    strength : float
        The coupling strength, whether it was given or chosen automatically.
    distortion : float
        The greatest RMS change that the coupling makes to an output, divided by the uncoupled
        output's RMS about its mean.
    arrivals, trials : int
        `trials` runs were started from random phases, and `arrivals` of them reached the pattern.
    """

    cycle: LimitCycle
    lags: Array
    strength: float
    distortion: float
    arrivals: int
    trials: int

    @property
    def system(self) -> Network:
        return self.cycle.system

    @property
    def period(self) -> float:
        """Return the period achieved."""
        return self.cycle.period

    @property
    def multipliers(self) -> Array | ComplexArray:
        """Return the exact network's Floquet multipliers without the trivial 1, largest first."""
        return self.cycle.multipliers

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw two periods of each oscillator's modes; see `raster_plot`."""
        return draw("raster_plot", self, **kwargs)

    def _describe(self) -> tuple[str, list[Section]]:
        more = " (the first)" if len(self.lags) > MOST_SHOWN else ""
        through = "inputs" if self.system.input_coupling.count_nonzero() else "states"
        rows = [
            (f"lags{more}", self.lags[:MOST_SHOWN].round(7)),
            ("period", self.period),
            ("largest |multipliers|", np.abs(self.multipliers[:4])),
            ("coupling", f"through the {through}, strength {self.strength:.3g}"),
            ("distortion of outputs", f"{self.distortion:.2%}"),
        ]
        if self.trials:
            rows.append(("reached from", f"{self.arrivals} of {self.trials} random phases"))
        return f"Pattern of {len(self.lags)} oscillators", [Section(rows)]


def design_pattern(
    oscillator: Any,
    lags: ArrayLike,
    *,
    period: float | None = None,
    omega: float | None = None,
    frequency: float | None = None,
    weights: Any = None,
    through: str | None = None,
    strength: float | None = None,
    trials: int = TRIALS,
    seed: Any = 0,
    name: str | None = None,
) -> Pattern:
    """Design linear coupling under which oscillators lock at given lags and a given period.

    In the averaged phase model, each coupling link shifts an oscillator's frequency in proportion
    to the sine of the lag error. A solver then adjusts each oscillator's frequency slightly, so
    that the exact network has the requested lags and period. The resulting cycle is checked to be
    closed and stable. Finally the network is simulated from random phases, to count how many runs
    reach the pattern.

    Parameters
    ----------
    oscillator : Design, Fit, LimitCycle or SwitchingSystem, or a list with one for each lag
    lags : array_like, (oscillator,)
        How far each oscillator is behind, in cycles; only the differences matter. Lags are measured
        between the oscillators' reference switches, as in `network_phases`.
    period, omega, frequency : float, optional
        Give at most one of these. The default is the first oscillator's own period. A different
        period must be within a factor of two of the oscillators' own periods. Feedback from each
        oscillator's own state changes the period, and preserves the amplitude if possible.
    weights : array_like or sparse matrix, optional
        The coupling graph, as in `couple`. Weights must not be negative, and each row is scaled to
        sum to 1. By default every oscillator is driven by each of the first eight oscillators. This
        default gives the pattern a wide basin of attraction. Sparser graphs, such as long rings,
        may also lock in other patterns.
    through : "inputs" or "states", optional
        Where the coupling acts. The default is "inputs" if every oscillator has an input.
    strength : float, optional
        The coupling strength: roughly the decay rate of the lag errors, per period. By default, a
        search starts at a strength of at most 1 and halves it repeatedly. The search stops when the
        output distortion is under 1.5 % and at least 95 % of the trial runs reach the pattern.
    trials : int, optional
        How many runs to start from random phases.
    seed : optional
        For `numpy.random.default_rng`.
    name : str, optional
        The name of the network.

    Returns
    -------
    Pattern

    Raises
    ------
    InfeasibleError
        If the period is out of reach, an oscillator has only one state, or no coupling that is
        tried makes the pattern stable.

    See Also
    --------
    couple, network_phases, raster_plot

    References
    ----------
    The manual: ``docs/networks.md``.

    Examples
    --------
    >>> plant = ct.ss([[0, 1], [-4, -0.4]], [[0], [1]], [[1, 0]], 0)
    >>> design = psas.synthesize(plant, period=2, amplitude=0.5)
    >>> pair = psas.design_pattern(design, [0, 0.5])
    >>> round(pair.cycle.period, 6), pair.cycle.is_stable
    (2.0, True)
    """
    lags = as_lags(lags)
    given = as_oscillators(oscillator, len(lags), "oscillator", "lags")
    graph = as_graph(weights, len(lags))
    trials = as_count(trials, "trials")
    cycles = as_stable_cycles(given, "oscillator")
    through = as_through(through, cycles)
    if (period, omega, frequency) == (None, None, None):
        period = cycles[0].period
    period = as_period(period, omega, frequency)
    strengths = _strengths(strength, cycles)
    starts = np.random.default_rng(seed).random((trials, len(lags)))
    members = _members(given, cycles, period, through)
    steering = Steering(members, graph, lags, through, name)
    pattern = _with_widest_basin(_patterns(steering, period, strengths, starts))
    if pattern is None:
        remedy = "a lower strength" if strength else "an oscillator nearer to a sine, or strength="
        raise InfeasibleError(f"no coupling that was tried makes this pattern stable; try {remedy}")
    return pattern


def _patterns(
    steering: Steering, period: float, strengths: list[float], starts: Array
) -> Iterator[Pattern]:
    """Try each coupling strength in turn, and yield the designs that lock at the requested lags.

    A design that distorts the outputs too much is skipped, unless it is the last. Each design is
    tested by simulations from the initial phases in `starts`.
    """
    corrector = Corrector(steering, period)
    for strength in strengths:
        trimmed = corrector.trimmed(strength)
        if trimmed is None:
            continue
        distortion = corrector.distortion(trimmed)
        if distortion > MOST_DISTORTION and strength != strengths[-1]:
            continue
        cycle = corrector.stable_cycle(trimmed)
        if cycle is None:
            continue
        lags = _lags_of(cycle, steering)
        errors = np.append(wrapped(lags - steering.lags), cycle.period / period - 1)
        if np.abs(errors).max() < EXACT:
            arrivals = count_arrivals(steering, cycle, starts)
            yield Pattern(cycle, frozen(lags), strength, distortion, arrivals, len(starts))


def _lags_of(cycle: LimitCycle, steering: Steering) -> Array:
    """Return each oscillator's lag behind the first on the network's cycle, in cycles."""
    markers = steering.markers
    is_in_mode = np.array(orbit_of(cycle).codes) == [marker.mode for marker in markers]
    enters_mode = is_in_mode & ~np.roll(is_in_mode, 1, axis=0)
    beats = cycle.switch_times[enters_mode.argmax(axis=0)] / cycle.period
    phase_zeros = beats - [marker.phase for marker in markers]
    return wrapped_lags(phase_zeros - phase_zeros[0])


def _with_widest_basin(candidates: Iterator[Pattern]) -> Pattern | None:
    """Return the first design that locks as requested in nearly all of its trial runs.

    If none of the first few does, warn and return the one that locks most often. If there are no
    `candidates`, return None.
    """
    tried = []
    cause = "the network has other attractors"
    for pattern in itertools.islice(candidates, MOST_CANDIDATES):
        if pattern.arrivals >= WIDE_BASIN * pattern.trials:
            return pattern
        tried.append(pattern)
        if periods_to_settle(pattern.cycle) > MOST_PERIODS:  # Weaker links would be slower still.
            if len(tried) == 1:
                cause = f"it settles too slowly for runs of {MOST_PERIODS} periods"
            break
    if not tried:
        return None
    pattern = max(tried, key=lambda each: each.arrivals)
    warn(
        f"the pattern is stable, but only {pattern.arrivals} of {pattern.trials} runs from random "
        f"phases reached it, as {cause}; add links, let all listen to one leader, or start on "
        "pattern.cycle"
    )
    return pattern


def _strengths(strength: float | None, cycles: list[LimitCycle]) -> list[float]:
    """Return the coupling strengths to try.

    If `strength` is given, the list contains only that value. Otherwise each strength is half the
    previous strength. The first strength depends on the rate at which the oscillators converge to
    their cycles, because much stronger coupling would pull the oscillators off their cycles.
    """
    if strength is not None:
        return [as_positive(strength, "strength")]
    first = 2 * min(decay_per_period(cycle, 0.5) for cycle in cycles)
    return [first / 2**k for k in range(STRENGTHS)]


def _members(
    given: list[Any], cycles: list[LimitCycle], period: float, through: str
) -> list[Member]:
    """Return a `Member` for each oscillator, with feedback that gives it the common `period`.

    A `Member` is an oscillator together with the means to read its phase and to steer it.
    """
    nstates = sum(cycle.system.nstates for cycle in cycles)
    if nstates > MOST_STATES:
        raise ValueError(
            f"the network would have {nstates} states, and its exact cycle is solved for at most "
            f"{MOST_STATES}; use fewer oscillators"
        )
    members = {}
    for cycle, source in dict(zip(cycles, given, strict=True)).items():
        member = member_of(cycle.system, cycle, through)
        if member.marker.repeats > 1:
            raise InfeasibleError(
                f"the cycle of {cycle.system.name!r} enters each of its modes more than once, so "
                "no switch marks its lag; use an oscillator with a simple cycle"
            )
        # A design says which output's amplitude to keep. For the rest it is the first output.
        specification = getattr(source, "specification", None)
        output = getattr(specification, "output", 0)
        members[cycle] = retuned(member, period, through, output)
    return [members[cycle] for cycle in cycles]
