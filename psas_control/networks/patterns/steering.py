"""Linear links that pull each oscillator's phase towards a chosen lag behind the others'.

Each oscillator is read as a phasor, a linear function of its state that turns once a cycle. A
link turns the speaker's phasor by the chosen lag and feeds back its difference from the
listener's. That gives every link the interaction function ``sin(2 pi error + skew) - sin(skew)``,
and almost no signal once the pattern is reached.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.errors import InfeasibleError
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.model.systems.network import Network
from psas_control.model.systems.system import SwitchingSystem
from psas_control.networks.coupling import block_diagonal, joined, laplacian
from psas_control.phase.harmonics import harmonics_of
from psas_control.phase.on_cycle import Marker, marker_of, memory_at

# An effect on the phase is none if it is this small, against a like push in the best direction.
NEGLIGIBLE = 1e-6

# Without skew, errors of 0 and 1/2 balance exactly, and a trot would never leave for a bound.
# The first oscillator takes the opposite sign, so that no two groups are mirror images.
SKEW = 0.3


@dataclass(frozen=True, eq=False)
class Member:
    """One oscillator of a network, with gain vectors that read its phase and shift it.

    `sensor` maps the state's offset from `center` to a complex number whose angle is roughly the
    phase. `actuator` maps a complex command to a push that speeds the oscillator up or slows it
    down. `feedback` is the gain on ``[state, 1]`` that the oscillator needs in order to follow
    `cycle`.
    """

    system: SwitchingSystem
    cycle: LimitCycle
    feedback: Array
    center: Array
    sensor: ComplexArray
    actuator: ComplexArray

    @cached_property
    def marker(self) -> Marker:
        return marker_of(self.cycle)


def member_of(
    system: SwitchingSystem, cycle: LimitCycle, through: str, feedback: Array | None = None
) -> Member:
    """Return a `Member`: the oscillator with vectors that read its phase and steer it.

    The steering vector is the smallest drive that shifts the phase. It acts on the "states" or the
    "inputs", as `through` says. `feedback` is any state feedback that `system` needs in order to
    follow `cycle`, and is zero by default.
    """
    if system.nstates == 1:
        raise InfeasibleError(
            f"{system.name!r} has one state, which does not tell its phase, so no linear link can "
            "steer it to a chosen lag; add the lag of its sensor or actuator as a second state"
        )
    series = harmonics_of(cycle)
    scales = orbit_of(cycle).scales
    units = scales if through == "states" else _input_units(system, scales)
    effects = series.response(through)[1] * units
    if np.linalg.norm(effects) <= NEGLIGIBLE * np.linalg.norm(series.state_response * scales):
        remedy = '; try through="states"' if through == "inputs" else ""
        raise InfeasibleError(
            f"the {through} of {system.name!r} have no effect on its phase at the "
            f"fundamental frequency, so no linear link can steer it{remedy}"
        )
    # Reading only what the phase responds to leaves the rest of a plant's poles where they are.
    motion = series.states[1]
    response = series.state_response[1]
    seen = np.array([response.real, response.imag])
    plane = seen @ np.column_stack([2 * motion.real, -2 * motion.imag])
    sensor = np.array([1, 1j]) @ np.linalg.solve(plane, seen)
    if feedback is None:
        feedback = np.zeros((len(units), system.nstates + 1))
    actuator = units * effects / np.vdot(effects, effects)
    return Member(system, cycle, feedback, series.states[0].real, sensor, actuator)


def _input_units(system: SwitchingSystem, scales: Array) -> Array:
    """Return, for each input, how large it must be to give the state a push of unit size.

    This makes inputs with different units comparable. The states are measured relative to `scales`.
    An input that has no effect gets zero.
    """
    pushes = np.max([np.abs(mode.B) for mode in system.modes], axis=0)
    sizes = np.linalg.norm(pushes / scales[:, None], axis=0)
    return np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)


@dataclass(frozen=True, eq=False)
class Steering:
    """A set of oscillators, the phase `lags` at which they should lock, and their coupling graph.

    `weights` is the graph's matrix, whose rows sum to 1.
    """

    members: list[Member]
    weights: Any
    lags: Array
    through: str
    name: str | None = None

    @property
    def markers(self) -> list[Marker]:
        """Return, for each oscillator, the mode switch that serves as its phase reference.

        Each result also carries the oscillator's index in the network.
        """
        return [member.marker._replace(part=i) for i, member in enumerate(self.members)]

    @property
    def switches_per_period(self) -> int:
        return sum(len(member.cycle.dwell_times) for member in self.members)

    def network(self, strength: float, trims: ArrayLike) -> Network:
        """Return the coupled network for the given coupling `strength`.

        `trims` fine-tunes each oscillator. For example, 0.01 makes it run about 1 % faster. An
        imaginary part changes the size of its cycle.
        """
        members = self.members
        turns = scipy.sparse.diags_array(np.exp(2j * np.pi * self.lags))
        skews = np.exp(1j * np.where(np.arange(len(members)) == 0, -SKEW, SKEW))
        # This takes the phasors to each listener's error, with the chosen lags turned out.
        errors = -scipy.sparse.diags_array(skews) @ turns.conj() @ laplacian(self.weights) @ turns
        gains = scipy.sparse.diags_array(trims) + strength / (2j * np.pi) * errors
        actuators = block_diagonal([member.actuator[:, None] for member in members])
        sensors = block_diagonal([member.sensor[None] for member in members])
        links = (actuators @ gains @ sensors).real
        bias = -links @ np.concatenate([member.center for member in members])
        links = links + block_diagonal([member.feedback[:, :-1] for member in members])
        bias += np.concatenate([member.feedback[:, -1] for member in members])
        return joined([member.system for member in members], links, bias, self.through, self.name)

    def on_cycles(self, phases: Array) -> tuple[Array, list[int | None]]:
        """Return the network's state when each oscillator is on its own cycle at the given phase.

        A second result lists each oscillator's mode in that state. The mode is None for an
        oscillator without hysteresis.
        """
        states = []
        codes = []
        for member, phase in zip(self.members, phases, strict=True):
            time = phase * member.cycle.period
            states.append(member.cycle.states(time)[:, 0])
            codes += memory_at(member.cycle, time)
        return np.concatenate(states), codes
