"""A controller together with its closed loop, its cycle and its certificate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.errors import NoLimitCycleError
from psas_control.base.report import Report, Section, show
from psas_control.cycles.cycle import LimitCycle, cycle_near
from psas_control.cycles.search.find import find_limit_cycle
from psas_control.designs.metrics import Figures, figures_of
from psas_control.designs.sampled_loop import SampledLoop, sampled_loop
from psas_control.designs.scaling import sine_input
from psas_control.designs.specification import Specification
from psas_control.model.closed_loop import closed_loop
from psas_control.model.plant import Plant, PlantLike, as_plant
from psas_control.model.systems.system import SwitchingSystem
from psas_control.proof.certificate import Certificate
from psas_control.proof.certify import certify

CycleGuess: TypeAlias = LimitCycle | tuple[ArrayLike, ArrayLike, ArrayLike]

LAVISH = 5  # Times the input of a pure sine.


@dataclass(frozen=True, eq=False, repr=False)
class Design(Report):
    """A controller that makes a plant oscillate, and what it achieves.

    `period`, `amplitude`, `offset`, `duty`, `peak_input` and `harmonic_distortion` are measured,
    for the specified output or else the first. With ``dt=`` they are those of the sampled loop,
    at its samples, whereas `system`, `cycle` and `certificate` always belong to the
    continuous-time loop with the same gains.

    Attributes
    ----------
    controller : SwitchingController or ObserverController
        ``u = K[i] @ x + d[i]``, the opposite sign to ``ct.place``.
    system : SwitchingSystem
        The continuous-time closed loop.
    specification : Specification or None
        What was asked; None after `realize`.
    """

    controller: Any
    system: SwitchingSystem
    specification: Specification | None
    _plants: tuple[Plant, ...]
    _cycle_guess: CycleGuess | None

    @property
    def plant(self) -> ct.StateSpace | list[ct.StateSpace]:
        """The plant, in the coordinates that the gains act on; a list if it differs by mode."""
        plants = [plant.to_state_space() for plant in self._plants]
        return plants[0] if len(plants) == 1 else plants

    @property
    def cycle(self) -> LimitCycle:
        """The limit cycle of `system`. Gains that were corrected for a long hold may have none."""
        if isinstance(self._cycle, str):
            raise NoLimitCycleError(self._cycle)
        return self._cycle

    @cached_property
    def certificate(self) -> Certificate:
        """What is proved of `system`: the nominal plant, without saturation or sampling."""
        return certify(self.system, cycle=None if isinstance(self._cycle, str) else self._cycle)

    @property
    def period(self) -> float:
        """The period; for a sampled loop, its mean."""
        return self._figures.period

    @property
    def amplitude(self) -> float:
        """Half the output's peak-to-peak."""
        return self._figures.amplitude

    @property
    def offset(self) -> float:
        """The output's mid-range."""
        return self._figures.offset

    @property
    def duty(self) -> float:
        """The share of the period spent in mode 0."""
        return self._figures.duty

    @property
    def peak_input(self) -> Array:
        """The greatest size of each input on the cycle, (input,). Starting up may take more."""
        return self._figures.peak_input

    @property
    def harmonic_distortion(self) -> float:
        """The RMS of the output's harmonics over that of its fundamental; 0 for a sine."""
        return self._figures.distortion

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw a one-page summary; see `design_plot`."""
        from psas_control.plotting.studies.design_plot import design_plot

        return design_plot(self, **kwargs)

    @property
    def _output(self) -> int:
        return 0 if self.specification is None else self.specification.output

    @property
    def _dt(self) -> float | None:
        return None if self.specification is None else self.specification.dt

    @cached_property
    def _cycle(self) -> LimitCycle | str:
        """The cycle, or why there is none."""
        try:
            return _cycle_of(self.system, self._cycle_guess)
        except NoLimitCycleError as error:
            if self._dt is None:
                return str(error)
            return (
                f"these gains are corrected for a hold of dt = {self._dt:g}, and have no cycle "
                "without it; use sampled_response, or synthesize without dt"
            )

    @cached_property
    def _sampled(self) -> SampledLoop:
        assert self.specification is not None
        return sampled_loop(self._plants[0], self.controller, self.specification)

    @property
    def _rival(self) -> str | None:
        """Describe a second oscillation of the sampled loop that fails the specification."""
        if self.specification is None or self._dt is None or self._sampled.rival is None:
            return None
        miss = self._sampled.rival.miss(self.specification)
        return f"from some starts the sampled loop locks to another oscillation, which {miss}"

    @cached_property
    def _figures(self) -> Figures:
        return figures_of(self.cycle, self._output) if self._dt is None else self._sampled.runs[0]

    def _describe(self) -> tuple[str, list[Section]]:
        title = f"Design for the output {self.system.output_labels[self._output]!r}"
        rows = self._figure_rows()
        if self._dt is None:
            column, guarantee = "achieved", self._continuous_guarantee()
            rows.append(("largest multiplier", "", self._largest_multiplier))
        else:
            title += f", sampled at dt = {self._dt:g}"
            column, guarantee = "sampled loop", self._sampled_guarantee()
            rows.append(("amplitude between samples", "", self._sampled.amplitude_between))
        figures = Section(rows, ("", "asked", column))
        if self.specification is None:
            figures = Section([(name, value) for name, _, value in rows])
        return title, [
            figures,
            *self._effort_note(),
            Section([(self._state_note(),)]),
            *self.controller._describe()[1],
            Section([(line,) for line in guarantee], caption="Guarantee"),
        ]

    def _figure_rows(self) -> list[tuple[Any, ...]]:
        wanted = self.specification
        # Rounding error would make an offset of zero look like a miss.
        offset = 0.0 if abs(self.offset) < 1e-7 * self.amplitude else self.offset
        achieved = self.period, self.amplitude, offset, self.duty
        rows: list[tuple[Any, ...]] = []
        for name, value in zip(("period", "amplitude", "offset", "duty"), achieved, strict=True):
            asked = getattr(wanted, name, None)
            rows.append((name, "free" if asked is None else asked, value))
        limits = None if wanted is None else wanted.max_input
        for index, label in enumerate(self._plants[0].input_labels):
            limit = "" if limits is None else f"<= {limits[index]:g}"
            rows.append((f"peak input {label}", limit, float(self.peak_input[index])))
        rows.append(("harmonic distortion", "", f"{100 * self.harmonic_distortion:.3g} %"))
        return rows

    def _effort_note(self) -> list[Section]:
        """Near a resonance, most of the default design's input goes on settling quickly."""
        wanted = self.specification
        if wanted is None or wanted.max_input is not None or wanted.offset:
            return []
        sine = sine_input(self._plants[0], wanted)
        if self.peak_input.max() <= LAVISH * sine:
            return []
        note = f"A pure sine takes a peak input of {sine:.3g}; max_input trades settling for less."
        return [Section([(note,)])]

    def _state_note(self) -> str:
        labels = list(self._plants[0].state_labels)
        if labels == [f"x[{index}]" for index in range(len(labels))]:
            return "x is the plant's state; for a transfer function, that of ct.ss(plant)."
        return f"x = {show(labels)}"

    @property
    def _largest_multiplier(self) -> float:
        return float(np.abs(self.cycle.multipliers).max(initial=0))

    def _continuous_guarantee(self) -> list[str]:
        if not self.certificate.globally_stable:
            local = "locally stable" if self.cycle.is_stable else "not stable"
            return [f"The cycle is {local}. Global stability is {self.certificate.reason}."]
        return [
            "The cycle is globally stable: it is proved that every start converges to it.",
            "That is for the nominal plant without saturation; see robustness and cycle_margins.",
        ]

    def _sampled_guarantee(self) -> list[str]:
        lines = ["Simulated: the figures above, at the samples."]
        if self._rival is not None:
            lines.append(f"Beware: {self._rival}.")
        if self._sampled.is_bounded:
            lines.append("Proved: no run diverges, on the nominal plant without saturation.")
        return [
            *lines,
            "Not proved: that every start reaches this oscillation.",
            "The design's system, cycle and certificate are of the same gains without sampling.",
        ]


def design_from(
    plants: PlantLike | Sequence[PlantLike],
    controller: Any,
    specification: Specification | None,
    cycle_guess: CycleGuess | None = None,
) -> Design:
    """Close the loop and measure it; `NoLimitCycleError` if it does not oscillate.

    `plants` is one plant, a list of one, or one for each mode. `cycle_guess` is a cycle, or
    (modes, switch states, dwell times), in the closed loop's states; it spares the search.
    """
    listed = plants if isinstance(plants, list | tuple) else [plants]
    kept = tuple(map(as_plant, listed))
    if all(plant is kept[0] for plant in kept):
        kept = kept[:1]
    system = closed_loop(kept[0] if len(kept) == 1 else kept, controller)
    design = Design(controller, system, specification, kept, cycle_guess)
    _ = design._figures
    return design


def _cycle_of(system: SwitchingSystem, guess: CycleGuess | None) -> LimitCycle:
    if guess is None:
        return find_limit_cycle(system)
    if isinstance(guess, LimitCycle):
        if guess.system is system:
            return guess
        if guess.sliding.any():
            return find_limit_cycle(system, guess.switch_states[0])
        guess = guess.mode_sequence, guess.switch_states, guess.dwell_times
    return cycle_near(system, *guess) or find_limit_cycle(system)
