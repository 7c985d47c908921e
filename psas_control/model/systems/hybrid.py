"""A system whose modes are left by transitions, or that is driven by a sine."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array, StaysFrozen
from psas_control.base.checks import Labels, as_index, as_number, as_period, as_vector, frozen
from psas_control.base.report import Section
from psas_control.engine.layout import Layout
from psas_control.model.systems.hidden_states import with_hidden_states
from psas_control.model.systems.mode import Mode
from psas_control.model.systems.partition import Partition, outside_regions, partition_of
from psas_control.model.systems.piecewise import PiecewiseSystem, layout_of
from psas_control.model.systems.system import (
    SwitchingSystem,
    as_modes,
    as_system,
    describe_modes,
    part_of,
    sizes_of,
)
from psas_control.model.systems.transition import Forcing, Transition, as_transitions


@dataclass(frozen=True, eq=False)
class Events(StaysFrozen):
    """The definition of a hybrid system, apart from the dynamics of its modes.

    It stores the switching rule, which is either a list of transitions or a partition into regions.
    It also stores any forcing and dead time.
    """

    transitions: tuple[Transition, ...] = ()
    partition: Partition | None = None
    forcings: tuple[Forcing, ...] = ()
    delay: float = 0.0
    queue: int = 0  # The switches that can be on their way; by default what the plant may need.


class HybridSystem(PiecewiseSystem):
    """Affine modes with transitions, clocks or forcing. `hybrid_system` and `forced` build one."""

    def __init__(
        self, modes: Sequence[Mode], events: Events, *, name: str | None = None, **labels: Any
    ) -> None:
        if not isinstance(events, Events):
            raise TypeError("build a HybridSystem with hybrid_system(modes, transitions)")
        self._modes = tuple(modes)
        self._events = events
        super().__init__(sizes_of(modes[0]), name, **labels)

    @property
    def modes(self) -> tuple[Mode, ...]:
        """Return the dynamics without any forcing, ``x' = modes[i].A @ x + modes[i].b``."""
        return self._modes

    @property
    def transitions(self) -> tuple[Transition, ...]:
        """Return the transitions as given. A forced `SwitchingSystem` has regions instead."""
        return self._events.transitions

    def _build_layout(self) -> Layout:
        events = self._events
        part = part_of(self.modes, events.partition)
        widened = with_hidden_states(
            part, events.transitions, events.forcings, events.delay, events.queue
        )
        return Layout([widened])

    def _mode_at(self, x: Array, v: Array) -> Mode:
        partition = self._events.partition
        if self.transitions or (partition and partition.hysteresis):
            raise ValueError(
                f"system {self.name!r} has transitions or hysteresis, so its mode depends on the "
                "past and python-control cannot evaluate it; use psas_control.switching_response"
            )
        index = int(partition.locate(x)) if partition else 0
        if index < 0:
            raise outside_regions(x, self.name)
        return self.modes[index]

    def _update(self, t: float, x: ArrayLike, v: ArrayLike, params: Any) -> Array:
        inputs, rates = self._forcing_at(t)
        return super()._update(t, x, self._point(x, v)[1] + inputs, params) + rates

    def _output(self, t: float, x: ArrayLike, v: ArrayLike, params: Any) -> Array:
        return super()._output(t, x, self._point(x, v)[1] + self._forcing_at(t)[0], params)

    def _forcing_at(self, t: float) -> tuple[Array, Array]:
        """Return what the forcing adds to the inputs and to the state's derivative at time `t`."""
        inputs = np.zeros(self.ninputs)
        rates = np.zeros(self.nstates)
        for each in self._events.forcings:
            wave = math.cos(2 * math.pi * t / each.period + each.phase)
            inputs = inputs + wave * each.inputs
            rates = rates + wave * each.rates
        return inputs, rates

    def _describe(self) -> tuple[str, list[Section]]:
        events = self._events
        sections = describe_modes(self)
        if events.partition:
            sections.append(events.partition.describe())
        if events.transitions:
            caption = "Transitions"
            if events.delay:
                caption += f", each with a dead time of {events.delay:g}"
            sections.append(Section([(each,) for each in self.transitions], caption=caption))
        if events.forcings:
            header = "on the inputs", "on the rates", "period", "phase"
            sections.append(Section(events.forcings, header, "Forcing: a cosine"))
        return f"HybridSystem {self.name}", sections


def events_of(system: HybridSystem) -> Events:
    return system._events


def queue_of(system: PiecewiseSystem) -> int:
    """Return how many switches can be pending during the system's dead time; 0 if it has none."""
    return layout_of(system).parts[0].copies - 1


def with_queue(system: PiecewiseSystem, length: int) -> PiecewiseSystem:
    """Return the relay system, with room for `length` delayed switches to be waiting at once.

    This also works if the relay's dead time is zero. A system that is not a relay is returned
    unchanged.
    """
    if not length or queue_of(system) == length:
        return system
    if not isinstance(system, SwitchingSystem | HybridSystem):
        return system
    events = _as_events(system)
    if events.partition and len(system.modes) == 2:
        sides = enumerate(layout_of(system).parts[0].guards)
        shown = slice(system.nstates)
        ways = [
            Transition(mode, 1 - mode, guard=(row[shown], -row[-1]))
            for mode, rows in sides
            for row in rows
        ]
        events = replace(events, transitions=tuple(ways), partition=None)
    if not is_relay(events.transitions, len(system.modes)):
        return system
    events = replace(events, queue=length)
    return HybridSystem(system.modes, events, name=system.name, **_labels_of(system))


def is_relay(transitions: Sequence[Transition], nmodes: int) -> bool:
    """Return whether there are two modes, with one guarded transition each way and no resets."""
    ways = [each for each in transitions if each.source is not None]
    is_plain = all(each.guard and not each.reset for each in ways)
    routes = sorted((each.source, each.target) for each in ways)
    return nmodes == 2 and is_plain and routes == [(0, 1), (1, 0)]


def _as_events(system: SwitchingSystem | HybridSystem) -> Events:
    if isinstance(system, HybridSystem):
        return events_of(system)
    return Events(partition=partition_of(system))


def _labels_of(system: PiecewiseSystem) -> dict[str, Any]:
    return {f"{kind}s": getattr(system, f"{kind}_labels") for kind in ("state", "input", "output")}


def hybrid_system(
    modes: Sequence[Any],
    transitions: Sequence[Transition],
    *,
    states: Labels = None,
    inputs: Labels = None,
    outputs: Labels = None,
    name: str | None = None,
) -> HybridSystem:
    """Build a hybrid system: affine modes, with transitions that may reset the state.

    A guard, a timer or a clock triggers each transition. A run starts in mode 0 unless it is told
    otherwise. The modes have no regions, so nothing slides: for sliding use `switching_system`.

    Parameters
    ----------
    modes : list
        As in `switching_system`.
    transitions : list of Transition
        If several transitions are due at one instant, the first in the list fires.
    states, inputs, outputs, name : optional
        Signal names and the system's name, as in python-control.

    Returns
    -------
    HybridSystem

    See Also
    --------
    Transition, forced, pwm_feedback, friction_feedback

    References
    ----------
    The manual: ``docs/hybrid.md``.

    Examples
    --------
    >>> fire = psas.Transition(0, 1, guard=(1, 1.0), reset=(0, 0))
    >>> neuron = psas.hybrid_system([(-50, 75), (0, 0)], [fire, psas.Transition(1, 0, after=0.003)])
    >>> round(psas.find_limit_cycle(neuron).period, 6)
    0.024972
    """
    checked, names = as_modes(modes, states=states, inputs=inputs, outputs=outputs)
    events = Events(as_transitions(transitions, len(checked), *checked[0].B.shape))
    return HybridSystem(checked, events, name=name, **names)


def forced(
    sys: Any,
    amplitude: float,
    *,
    period: float | None = None,
    omega: float | None = None,
    frequency: float | None = None,
    input: int | str = 0,
    direction: ArrayLike | None = None,
    phase: float = 0,
    name: str | None = None,
) -> HybridSystem:
    """Return the system driven by ``amplitude * cos(omega * t + phase)``.

    The result has the same states, inputs and outputs, and is simulated exactly. Its cycles are its
    periodic steady states. Unlike unforced cycles, they have no trivial Floquet multiplier at 1. To
    add a second sinusoid, call `forced` on the result.

    Parameters
    ----------
    sys : SwitchingSystem, HybridSystem, StateSpace or TransferFunction
        A result that contains a system, such as a `Design`, is also accepted.
    amplitude : float
    period, omega, frequency : float
        Give exactly one of these three.
    input : int or str, optional
        The input to which the cosine is added.
    direction : array_like, (state,), optional
        An alternative to `input`. The cosine is multiplied by this vector and added to x'.
    phase : float, optional
        In radians; ``-np.pi / 2`` gives a sine.
    name : str, optional

    Returns
    -------
    HybridSystem

    See Also
    --------
    find_limit_cycle : The steady state.
    entrainment : The frequencies to which an oscillator locks.

    References
    ----------
    The manual: ``docs/hybrid.md``.

    Examples
    --------
    >>> loop = psas.forced(psas.saturation_feedback(ct.tf(1, [1, 1, 1])), 3, period=5)
    >>> round(psas.find_limit_cycle(loop).period, 9)
    5.0
    """
    is_linear = isinstance(sys, ct.StateSpace | ct.TransferFunction)
    system = hybrid_system([(sys, 0)], []) if is_linear else as_system(sys)
    if not isinstance(system, SwitchingSystem | HybridSystem):
        raise TypeError("a network cannot be forced; give samples as inputs of switching_response")
    amplitude = as_number(amplitude, "amplitude")
    on_inputs = np.zeros(system.ninputs)
    on_rates = np.zeros(system.nstates)
    if direction is not None:
        on_rates += amplitude * as_vector(direction, "direction", system.nstates)
    elif system.ninputs:
        on_inputs[as_index(input, "input", system.input_labels)] = amplitude
    else:
        raise ValueError(
            "this system has no inputs; give direction=, or its modes as (StateSpace, b)"
        )
    period = as_period(period, omega, frequency)
    phase = as_number(phase, "phase")
    forcing = Forcing(frozen(on_inputs), frozen(on_rates), period, phase)
    events = _as_events(system)
    events = replace(events, forcings=(*events.forcings, forcing))
    return HybridSystem(system.modes, events, name=name, **_labels_of(system))
