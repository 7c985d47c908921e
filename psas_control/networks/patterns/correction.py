"""Trimming the oscillators' frequencies until a network's exact cycle has given lags and period."""

from dataclasses import dataclass

import numpy as np

from psas_control.base.arrays import Array
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.cycles.search.recurrence import near_returns, orbit_near
from psas_control.cycles.shooting import in_normal_form
from psas_control.cycles.solver import Corrections, Failure, solve
from psas_control.engine.history import Ending, History
from psas_control.engine.readout import read_out
from psas_control.engine.run import run
from psas_control.model.systems.network import Network
from psas_control.model.systems.piecewise import catalogue_of
from psas_control.networks.patterns.steering import Steering
from psas_control.phase.on_cycle import arcs_at, marker_times, wrapped
from psas_control.phase.phase_response import phase_response

CLOSED = 1e-10  # The last correction, in cycles and relative to the size of each state's motion.
MOST_ITERATIONS = 81  # Of Broyden's method.
MOST_POLISHED_STATES = 48  # Beyond, Newton's last digits would cost most of the design's time.
PHASES = np.linspace(0, 1, 512, endpoint=False)  # Where the outputs' waveforms are sampled.


@dataclass(frozen=True, eq=False)
class Trimmed:
    """A network whose oscillators' frequencies were adjusted to give the requested lags and period.

    `state` is a point on the resulting cycle, which may be unstable.
    """

    network: Network
    state: Array
    outputs: Array  # One period from that state, (output, time).


class Corrector:
    """A solver that fine-tunes a network until it has exactly the requested lags and period.

    The coupling is designed on an averaged model, so the real network is slightly off. The solver
    simulates the network repeatedly, and each time corrects the initial state and each oscillator's
    frequency.
    """

    def __init__(self, steering: Steering, period: float) -> None:
        self.steering = steering
        self.period = period
        cycles = [member.cycle for member in steering.members]
        self.cycles = cycles
        self.phases = _quiet_phase(cycles, steering.lags) - steering.lags
        # When each beat is due, in periods, well inside a run of two.
        beat_phases = [marker.phase for marker in steering.markers]
        self.due = (beat_phases - self.phases - 0.5) % 1 + 0.5
        self.origin, self.codes = steering.on_cycles(self.phases)
        self.scales = np.concatenate([orbit_of(cycle).scales for cycle in cycles])
        self.owners = np.repeat(np.arange(len(cycles)), [c.system.nstates for c in cycles])

        # At each start, take the gradient of the phase and the state's change per unit of phase.
        responses = {cycle: phase_response(cycle) for cycle in set(cycles)}
        gradients = []
        tangents = []
        for cycle, phase in zip(cycles, self.phases, strict=True):
            time = phase * cycle.period
            cell = orbit_of(cycle).cells[arcs_at(cycle, time)]
            gradients.append(responses[cycle](time)[:, 0] / cycle.period)
            tangents.append(cell.velocity(cycle.states(time)[:, 0]) * cycle.period)
        self.gradient = np.concatenate(gradients)
        self.tangent = np.concatenate(tangents)

    def trimmed(self, strength: float, amplitude_trim: float = 0.0) -> Trimmed | None:
        """Return the network with its frequencies tuned to give the requested lags and period.

        The result is None if that fails. `strength` is the coupling strength. A nonzero
        `amplitude_trim` adds feedback that changes the size of each oscillator's cycle.
        """

        def attempt(unknowns: Array) -> tuple[Network, History]:
            offsets, trims = np.split(unknowns, [len(self.origin)])
            network = self.steering.network(strength, trims + 1j * amplitude_trim)
            return network, self._run(network, self.origin + offsets * self.scales, 2)

        def correction(unknowns: Array) -> Array:
            _, history = attempt(unknowns)
            return self._step(history)

        first_trims = [cycle.period / self.period - 1 for cycle in self.cycles]
        guess = np.append(0 * self.origin, first_trims)
        solved = solve(Corrections(correction, CLOSED, MOST_ITERATIONS), guess)
        if isinstance(solved, Failure):
            return None
        network, history = attempt(solved)
        signals = read_out(history.catalogue, history.sample(PHASES * self.period))
        return Trimmed(network, history.arcs.state[0], signals.outputs)

    def distortion(self, trimmed: Trimmed) -> float:
        """Return the greatest relative change that the coupling makes to any output's waveform.

        It is the RMS change, divided by the uncoupled output's RMS about its mean.
        """
        uncoupled = []
        floors = []
        for member, phase in zip(self.steering.members, self.phases, strict=True):
            cycle = member.cycle
            uncoupled.append(cycle.outputs((phase + PHASES) * cycle.period))
            # An output at rest is measured against the motion of the states behind it.
            floors.append(1e-3 * np.abs(member.system.modes[0].C) @ orbit_of(cycle).scales)
        swings = np.maximum(np.vstack(uncoupled).std(axis=1), np.concatenate(floors))
        changes = np.sqrt(np.mean((trimmed.outputs - np.vstack(uncoupled)) ** 2, axis=1))
        return float((changes[swings > 0] / swings[swings > 0]).max(initial=0))

    def stable_cycle(self, trimmed: Trimmed) -> LimitCycle | None:
        """Return the limit cycle through ``trimmed.state``, or None if there is no stable one.

        The network is simulated again from that state, to check that the orbit closes.
        """
        network = trimmed.network
        history = self._run(trimmed.network, trimmed.state, 3)
        for stretch in near_returns(network, history, len(history.arcs.time), within=100 * CLOSED):
            is_small = network.nstates <= MOST_POLISHED_STATES
            orbit = orbit_near(stretch) if is_small else in_normal_form(stretch)
            if not (orbit and orbit.is_closed):
                continue
            cycle = LimitCycle(orbit)
            if cycle.is_stable:
                return cycle
        return None

    def _run(self, network: Network, state: Array, periods: int) -> History:
        most = 20 * periods * self.steering.switches_per_period
        return run(
            catalogue_of(network), state, periods * self.period, self.codes, max_switches=most
        )

    def _step(self, history: History) -> Array:
        """Return the corrections to the initial state and the frequencies, as one vector.

        They aim to make the simulated run `history` periodic, with its switches on time.
        """
        beats = [marker_times(history, marker) / self.period for marker in self.steering.markers]
        if history.ending is not Ending.FINISHED or not all(map(len, beats)):
            return np.array([np.nan])  # An oscillator has stopped switching.
        start, end = history.sample(np.array([0, self.period])).states
        gained = np.bincount(self.owners, self.gradient * (end - start))
        nearest = [
            times[np.abs(times - due).argmin()] for times, due in zip(beats, self.due, strict=True)
        ]
        late = wrapped(nearest - self.due) + gained * self.due
        move = end - start + self.tangent * (late - gained)[self.owners]
        return np.append(move / self.scales, -gained)


def _quiet_phase(cycles: list[LimitCycle], lags: Array) -> float:
    """Return the moment in the network's cycle that is furthest from any mode switch.

    The moment is given as the first oscillator's phase, in cycles.
    """
    switches = [c.switch_times / c.period + lag for c, lag in zip(cycles, lags, strict=True)]
    phases = np.sort(np.concatenate(switches) % 1)
    gaps = np.diff(phases, append=phases[0] + 1)
    return float(phases[gaps.argmax()] + gaps.max() / 2)
