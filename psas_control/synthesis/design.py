"""A controller together with its closed loop, its cycle and its certificate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.analysis.certificate import Certificate
from psas_control.analysis.certify import certify
from psas_control.analysis.cycle import LimitCycle, cycle_near
from psas_control.analysis.find import find_limit_cycle
from psas_control.engine.arrays import Array
from psas_control.model.checks import frozen
from psas_control.model.loop import closed_loop
from psas_control.model.plant import Plant, PlantLike, as_plant
from psas_control.model.report import Report, Section
from psas_control.model.system import SwitchingSystem
from psas_control.synthesis.harmonics import harmonic_distortion
from psas_control.synthesis.specification import Specification

CycleGuess: TypeAlias = LimitCycle | tuple[ArrayLike, ArrayLike, ArrayLike]


@dataclass(frozen=True, eq=False, repr=False)
class Design(Report):
    """A controller that makes a plant oscillate, and what it achieves.

    The figures are measured on `cycle`, for the specified output or else the first.

    Attributes
    ----------
    controller : SwitchingController
        ``u = K[i] @ x + d[i]``, the opposite sign to ``ct.place``.
    system : SwitchingSystem
        The continuous-time closed loop.
    cycle : LimitCycle
    certificate : Certificate
        What is proved of `system`: the nominal plant, without saturation.
    specification : Specification or None
        What was asked; None after `realize`.
    """

    controller: Any
    system: SwitchingSystem
    cycle: LimitCycle
    certificate: Certificate
    specification: Specification | None
    _plants: tuple[Plant, ...]

    @property
    def plant(self) -> ct.StateSpace | list[ct.StateSpace]:
        """The plant, in the coordinates that the gains act on; a list if it differs by mode."""
        plants = [plant.to_state_space() for plant in self._plants]
        return plants[0] if len(plants) == 1 else plants

    @property
    def period(self) -> float:
        """The period achieved."""
        return self.cycle.period

    @property
    def amplitude(self) -> float:
        """Half the output's peak-to-peak."""
        return float(np.ptp(self.cycle.output_range[self._output]) / 2)

    @property
    def offset(self) -> float:
        """The output's mid-range."""
        return float(self.cycle.output_range[self._output].mean())

    @property
    def duty(self) -> float:
        """The share of the period spent in mode 0."""
        in_first = np.equal(self.cycle.mode_sequence, 0)
        return float(self.cycle.dwell_times[in_first].sum() / self.period)

    @property
    def peak_input(self) -> Array:
        """The greatest size of each input on the cycle, (input,). Starting up may take more."""
        return frozen(np.abs(self.cycle.control_range).max(axis=1))

    @cached_property
    def harmonic_distortion(self) -> float:
        """The RMS of the output's harmonics over that of its fundamental; 0 for a sine."""
        return harmonic_distortion(self.cycle, self._output)

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw a one-page summary; see `design_plot`."""
        from psas_control.plotting.design import design_plot

        return design_plot(self, **kwargs)

    @property
    def _output(self) -> int:
        return 0 if self.specification is None else self.specification.output

    def _describe(self) -> tuple[str, list[Section]]:
        names = ("period", "amplitude", "offset", "duty")
        rows = [
            (name, getattr(self.specification, name, ""), getattr(self, name)) for name in names
        ]
        return "Design", [
            Section(list(rows), ("", "asked", "achieved")),
            *self.controller._describe()[1],
            Section([(self.certificate.reason,)]),
        ]


def design_from(
    plants: PlantLike | Sequence[PlantLike],
    controller: Any,
    specification: Specification | None,
    cycle_guess: CycleGuess | None = None,
) -> Design:
    """Close the loop, find its cycle and certify it.

    `plants` is one plant, a list of one, or one for each mode. `cycle_guess` is a cycle, or
    (modes, switch states, dwell times), in the closed loop's states; it spares the search.
    """
    listed = plants if isinstance(plants, list | tuple) else [plants]
    kept = tuple(map(as_plant, listed))
    if all(plant is kept[0] for plant in kept):
        kept = kept[:1]
    system = closed_loop(kept[0] if len(kept) == 1 else kept, controller)
    cycle = _cycle_of(system, cycle_guess)
    return Design(controller, system, cycle, certify(system, cycle=cycle), specification, kept)


def _cycle_of(system: SwitchingSystem, guess: CycleGuess | None) -> LimitCycle:
    if guess is None:
        return find_limit_cycle(system)
    if isinstance(guess, LimitCycle):
        if guess.sliding.any():
            return find_limit_cycle(system, guess.switch_states[0])
        guess = guess.mode_sequence, guess.switch_states, guess.dwell_times
    return cycle_near(system, *guess) or find_limit_cycle(system)
