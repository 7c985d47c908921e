"""The lags at which weakly coupled oscillators lock."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.checks import as_count, frozen
from psas_control.base.errors import warn
from psas_control.base.report import Report, Section
from psas_control.cycles.cycle import LimitCycle
from psas_control.model.systems.network import Network
from psas_control.model.systems.piecewise import has_dynamics_of
from psas_control.model.systems.system import as_system
from psas_control.networks.arguments import as_oscillators, check_common_leader
from psas_control.networks.phase_model import FEW, PhaseModel, phase_model, symmetric_leads
from psas_control.phase.harmonics import harmonics_of
from psas_control.phase.on_cycle import decay_per_period, wrapped_lags
from psas_control.phase.phase_response import as_stable_cycles

PAIR_STARTS = 256  # The even lags at which the drift of a pair is scanned.
STARTS = 40  # The default number of random lags from which a larger network is searched.
MOST_OSCILLATORS = 100  # The search works on dense matrices of this size.
NEUTRAL = 1e-6  # An exponent this small, relative to the coupling's pull, has no sign.


@dataclass(frozen=True, eq=False, repr=False)
class LockedState(Report):
    """A phase-locked state of a network: an equilibrium of the lags in its phase model.

    Attributes
    ----------
    lags : ndarray, (oscillator,)
        How far each oscillator is behind the first, in cycles. Each lag lies in [0, 1).
    period : float
        The common period.
    exponents : ndarray, (oscillator - 1,)
        The rates at which errors in the lags grow, per unit of time, largest real part first.
    is_stable : bool
        Whether all errors in the lags decay.
    """

    lags: Array
    period: float
    exponents: Array | ComplexArray
    is_stable: bool

    def _describe(self) -> tuple[str, list[Section]]:
        rows = [
            ("lags", self.lags.round(9)),
            ("period", self.period),
            ("exponents", self.exponents),
        ]
        return f"LockedState, {'stable' if self.is_stable else 'not stable'}", [Section(rows)]


def locked_states(
    network: Network,
    cycles: LimitCycle | Sequence[LimitCycle] | None = None,
    *,
    starts: int = STARTS,
    seed: Any = 0,
) -> list[LockedState]:
    """Find the 1:1 phase-locked states of a weakly coupled network.

    Each coupling link is averaged over a cycle. This averaging leaves one equation for each
    oscillator's phase. The locked states are the equilibria of the lags. For two oscillators, all
    lags are scanned. For more oscillators, the search starts from symmetric and from random lags,
    so it may miss some states, mostly unstable ones.

    Parameters
    ----------
    network : Network
        A network of at most 100 oscillators. A `Pattern` is also accepted.
    cycles : LimitCycle, or a list with one for each oscillator, optional
        The uncoupled cycles. By default, `find_limit_cycle` finds them.
    starts : int, optional
        How many random lags to search from.
    seed : optional
        For `numpy.random.default_rng`.

    Returns
    -------
    list of LockedState
        The states are sorted with the most stable first. The list is empty if no locked state is
        found.
    """
    network = as_system(network, "network")
    starts = as_count(starts, "starts")
    if not isinstance(network, Network):
        raise TypeError("network must be a Network, received one oscillator; build one with couple")
    count = len(network.systems)
    if not 2 <= count <= MOST_OSCILLATORS:
        raise ValueError(
            f"locked_states takes 2 to {MOST_OSCILLATORS} oscillators, received {count}; "
            "simulate a larger network, and read its lags with network_phases"
        )
    own = _own_cycles(network, cycles)
    series = {cycle: harmonics_of(cycle) for cycle in set(own)}
    frequencies = np.array([cycle.frequency for cycle in own])
    model = phase_model(network, frequencies, [series[cycle] for cycle in own])
    check_common_leader(model.listeners, model.speakers, count)
    _warn_of_strong_coupling(model, own)
    if count == 2:
        return pair_states(model)
    random = np.random.default_rng(seed).random((starts, count - 1))
    guesses = [symmetric_leads(count), *map(model.relaxed, random)]
    if count <= FEW:
        guesses.append(random)  # Without relaxation, these also lead to unstable states.
    return _states_from(model, np.vstack(guesses))


def pair_states(model: PhaseModel) -> list[LockedState]:
    """Return the phase-locked states of two oscillators.

    They are found by scanning for the phase differences whose rate of change passes through zero.
    """
    leads = np.arange(PAIR_STARTS)[:, None] / PAIR_STARTS
    drifts = np.array([model.drift(lead)[0][0] for lead in leads])
    if np.ptp(drifts) <= NEUTRAL * model.pull:
        if np.abs(drifts).max() <= NEUTRAL * model.pull:
            warn("to first order this coupling holds no lag in preference to any other")
        return []
    # Two states about to merge change no sign on the grid, but leave a dip.
    sizes = np.abs(drifts)
    is_dip = (sizes <= np.roll(sizes, 1)) & (sizes <= np.roll(sizes, -1))
    changes_sign = drifts * np.roll(drifts, -1) <= 0
    near = leads[is_dip | changes_sign]
    return _states_from(model, np.vstack([near, near + 1 / PAIR_STARTS, near - 1 / PAIR_STARTS]))


def _states_from(model: PhaseModel, starts: Array) -> list[LockedState]:
    """Return the phase-locked states that a solver finds from `starts`, the most stable first.

    Each row of `starts` is a guess of how far the other oscillators are ahead of the first.
    """
    states = []
    for leads in model.equilibria(starts):
        _, jacobian = model.drift(leads)
        exponents = np.sort(np.linalg.eigvals(jacobian))[::-1]
        exponents = np.real_if_close(exponents / model.pull, 1e-9) * model.pull
        phases = np.append(0, leads)
        frequencies, _ = model.rates(phases)
        period = float(1 / frequencies[0])
        is_stable = bool(exponents[0].real < -NEUTRAL * model.pull)
        lags = frozen(wrapped_lags(-phases))
        states.append(LockedState(lags, period, frozen(exponents), is_stable))

    def rank(state: LockedState) -> tuple[float, ...]:
        # States that symmetry makes equally stable are ordered by their lags, not by rounding.
        return (round(state.exponents[0].real / model.pull, 6), *state.lags)

    return sorted(states, key=rank)


def _own_cycles(network: Network, cycles: Any) -> list[LimitCycle]:
    """Return each oscillator's uncoupled limit cycle.

    Any given `cycles` are checked against the network. If `cycles` is None, a search finds them.
    """
    given: Sequence[Any] = network.systems
    if cycles is not None:
        given = as_oscillators(cycles, len(network.systems), "cycles", "network")
    own = as_stable_cycles(given, "an oscillator's cycle")
    for index, (cycle, system) in enumerate(zip(own, network.systems, strict=True)):
        if not has_dynamics_of(cycle.system, system):
            raise ValueError(f"cycle {index} belongs to another system than oscillator {index}")
    return own


def _warn_of_strong_coupling(model: PhaseModel, cycles: list[LimitCycle]) -> None:
    """Warn if the coupling is too strong for the averaged phase model to be accurate.

    The lags must change much more slowly than each oscillator's phase. They must also change much
    more slowly than each oscillator converges to its cycle.
    """
    attraction = min(decay_per_period(cycle, 2 * math.pi) / cycle.period for cycle in cycles)
    if 2 * math.pi * model.pull > attraction / 2:
        warn(
            "the coupling is not weak against the oscillators' own rates, so these states are "
            "rough; check them on the exact network with find_limit_cycle"
        )
