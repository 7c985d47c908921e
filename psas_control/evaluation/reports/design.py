"""A controller together with its closed loop, its cycle and its certificate."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.checks import check_type
from psas_control.base.errors import NoLimitCycleError
from psas_control.base.report import Report, Section, draw, show
from psas_control.cycles.cycle import LimitCycle, largest_multiplier
from psas_control.evaluation.gain_error import (
    Change,
    gain_margin,
    gain_sensitivity,
    uncertain_plants,
)
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.metrics import metric_rows, sine_input
from psas_control.evaluation.proofs import NOT_BETWEEN, certificate_on
from psas_control.evaluation.specification import Specification
from psas_control.model.systems.piecewise import has_dynamics_of
from psas_control.model.systems.system import SwitchingSystem
from psas_control.proof.certificate import Certificate, MayStandIn

HIGH_EFFORT = 5  # Times the input of a pure sine.


@dataclass(frozen=True, eq=False, repr=False)
class Design(Report, MayStandIn):
    """A controller that makes a plant oscillate, and what it achieves.

    `period`, `amplitude`, `offset`, `duty`, `peak_input` and `harmonic_distortion` are measured,
    for the specified outputs or else the first. With ``dt=`` they are those of the sampled loop,
    at its samples, whereas `system`, `cycle` and `certificate` always belong to the
    continuous-time loop with the same gains. On a nonlinear plant the figures are simulated on
    that plant, and `system` and `cycle` belong to its linear model.

    Attributes
    ----------
    controller : SwitchingController, ObserverController or RegulatedController
        ``u = K[i] @ x + d[i]``, the opposite sign to ``ct.place``.
    system : SwitchingSystem
        The continuous-time closed loop.
    specification : Specification or None
        What was asked; None after `realize`.
    """

    controller: Any
    system: SwitchingSystem
    specification: Specification | None
    _loop: Loop
    _strategy: str | None = None  # Which of those of `synthesize` found the gains.

    def __post_init__(self) -> None:
        """`dataclasses.replace` must not leave what was measured and proved of another loop."""
        loop = self._loop
        if self.controller is not loop.controller or self.specification != loop.specification:
            guess = loop.cycle_guess if self.controller is loop.controller else None
            loop = replace(loop.under(self.controller, self.specification), cycle_guess=guess)
        if self.system is not self._loop.system and not has_dynamics_of(self.system, loop.system):
            raise ValueError(
                "a design's system is its plant under its controller; replace the controller "
                "alone, or use realize for gains that give this system"
            )
        if loop is not self._loop:
            vars(self).update(system=loop.system, _loop=loop, _strategy=None)

    @property
    def plant(self) -> ct.NonlinearIOSystem | list[ct.StateSpace]:
        """The plant, in the coordinates that the gains act on; a list if it differs by mode.

        A file cannot hold a nonlinear plant, so a loaded design has its linear model instead.
        """
        if self._loop.machine is not None:
            return self._loop.machine.system
        plants = [plant.to_system() for plant in self._loop.plants]
        return plants[0] if len(plants) == 1 else plants

    @property
    def cycle(self) -> LimitCycle:
        """The limit cycle of `system`. Gains that were corrected for a long hold may have none."""
        if self._loop.cycle is None:
            if self._loop.dt is None:
                raise NoLimitCycleError("the linear model has no cycle; use sampled_response")
            raise NoLimitCycleError(
                f"these gains are corrected for a hold of dt = {self._loop.dt:g}, and no "
                "cycle without it was found; use sampled_response, or synthesize without dt"
            )
        return self._loop.cycle

    @property
    def certificate(self) -> Certificate:
        """What is proved of `system`: the nominal plant, without saturation or sampling."""
        return self._loop.certificate

    @cached_property
    def uncertainty_certificates(self) -> Mapping[str, Certificate]:
        """What is proved of the loop, as it will run, on each plant of ``uncertainty=``.

        The keys name the plants. Nothing is claimed of the plants between them.
        """
        loop = self._loop
        plants = uncertain_plants(loop.plant, loop.wanted, loop.variants)
        return {name: certificate_on(loop, plant) for name, plant in plants.items()}

    @property
    def period(self) -> float:
        """The period; for a sampled loop, its mean."""
        return self._loop.metrics.period

    @property
    def amplitude(self) -> Any:
        """Half the output's peak-to-peak; of several outputs, an array."""
        return _per_output(np.ptp(self._loop.metrics.output_ranges, axis=1) / 2)

    @property
    def offset(self) -> Any:
        """The output's mid-range; of several outputs, an array."""
        return _per_output(self._loop.metrics.output_ranges.mean(axis=1))

    @property
    def mean(self) -> float:
        """The first output's mean over time."""
        return self._loop.metrics.mean

    @property
    def lags(self) -> Array:
        """How far each output's fundamental is behind the first's, in cycles, from 0 up to 1."""
        return self._loop.metrics.lags

    @property
    def waveform_error(self) -> float | None:
        """The RMS distance from the wanted waveform over its peak-to-peak, in the worst output."""
        return None if self._loop.wanted.waveform is None else self._loop.metrics.waveform_error

    @property
    def duty(self) -> float:
        """The share of the period spent in mode 0."""
        return self._loop.metrics.duty

    @property
    def peak_input(self) -> Array:
        """The greatest size of each input on the cycle, (input,). Starting up may take more."""
        return self._loop.metrics.peak_input

    @property
    def harmonic_distortion(self) -> float:
        """The RMS of the output's harmonics over that of its fundamental; 0 for a sine."""
        return self._loop.metrics.distortion

    @property
    def rhythm(self) -> str:
        """Where the rhythm is: in the ``"plant"``, or in the ``"controller"``."""
        return getattr(self.controller, "rhythm", "plant")

    @cached_property
    def gain_margin(self) -> tuple[float, float]:
        """The least and the greatest factor on the control at which the loop keeps oscillating.

        It is that of the loop as it will run, with its observer and its sampling, from 0.01 to 100.
        It ends where the linear loop beneath the switching turns unstable. The cycle itself may
        last longer from starts near it, which is what `cycle_margins` finds.
        Trims must also reach their setpoints. A nonlinear plant stands in by its linear model.
        """
        return gain_margin(self._loop)

    @cached_property
    def gain_sensitivity(self) -> Change:
        """The most that 1 % of gain moves the period and the amplitude, as shares of them."""
        return gain_sensitivity(self._loop)

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw a one-page summary; see `design_plot`."""
        return draw("design_plot", self, **kwargs)

    def _stands_in(self) -> bool:
        return self._loop.is_simulated

    def _describe(self) -> tuple[str, list[Section]]:
        names = [repr(self.system.output_labels[k]) for k in self._loop.wanted.outputs]
        title = f"Design for the output{'s' * (len(names) > 1)} {', '.join(names)}"
        rows = metric_rows(self._loop.metrics, self.specification, self.system)
        if self._loop.is_run_from_rest:
            title += f", sampled at dt = {self._loop.dt:g}" if self._loop.dt else ""
            column = "simulated"
            guarantee = self._simulated_guarantee()
        elif self._loop.dt is None:
            column = "achieved"
            guarantee = self._continuous_guarantee()
            rows.append(("largest multiplier", "", largest_multiplier(self.cycle)))
        else:
            title += f", sampled at dt = {self._loop.dt:g}"
            column = "sampled loop"
            guarantee = self._sampled_guarantee()
            rows.append(("amplitude between samples", "", self._loop.sampled.amplitude_between))
        rows += self._margin_rows()
        table = Section(rows, ("", "asked", column))
        if self.specification is None:
            table = Section([(name, value) for name, _, value in rows])
        return title, [
            table,
            *self._effort_note(),
            *self._rhythm_note(),
            Section([(self._state_note(),)]),
            *self.controller._describe()[1],
            Section(
                [(line,) for line in guarantee + self._uncertain_guarantee()], caption="Guarantee"
            ),
        ]

    def _margin_rows(self) -> list[tuple[Any, ...]]:
        low, high = self.gain_margin
        # Enough digits to tell a narrow margin from 1.
        digits = 2 - int(np.log10(np.clip(min(1 - low, high - 1), 1e-9, 0.5))) + 1
        period, amplitude = (f"{100 * round(each, 5):.2g} %" for each in self.gain_sensitivity)
        moves = f"period {period}, amplitude {amplitude}"
        return [
            ("gain margin", "", f"{low:.{digits}g} to {high:.{digits}g}"),
            ("1 % of gain moves", "", moves if self.gain_sensitivity[0] < np.inf else "cycle lost"),
        ]

    def _rhythm_note(self) -> list[Section]:
        note = f"The rhythm is in the {self.rhythm}: {self._loop.why}."
        return [Section([(note,)])] if self._loop.why else []

    def _effort_note(self) -> list[Section]:
        """Near a resonance, most of the default design's input goes on settling quickly."""
        wanted = self.specification
        if wanted is None or wanted.max_input is not None or self._loop.has_regulator:
            return []
        if wanted.offset or wanted.others or wanted.levels:
            return []
        sine = sine_input(self._loop.plants[0], wanted)
        if self.peak_input.max() <= HIGH_EFFORT * sine:
            return []
        note = f"A pure sine takes a peak input of {sine:.3g}; max_input trades settling for less."
        return [Section([(note,)])]

    def _state_note(self) -> str:
        labels = list(self._loop.plants[0].state_labels)
        if labels == [f"x[{index}]" for index in range(len(labels))]:
            return "x is the plant's state; for a transfer function, that of ct.ss(plant)."
        return f"x = {show(labels)}"

    def _continuous_guarantee(self) -> list[str]:
        if not self.certificate.globally_stable:
            local = "locally stable" if self.cycle.is_stable else "not stable"
            return [f"The cycle is {local}. Global stability is {self.certificate.reason}."]
        return [
            "The cycle is globally stable: it is proved that every start converges to it.",
            "That is for the nominal plant without saturation; see robustness and cycle_margins.",
        ]

    def _simulated_guarantee(self) -> list[str]:
        loop = self._loop
        if loop.is_nonlinear:
            plant = "linear model alone" if loop.lacks_machine else "nonlinear plant"
            return [
                f"Simulated on the {plant} from rest, at dt = {loop.step:g}.",
                "Not proved: anything about other starts. The gain margin is the linear model's.",
            ]
        if not certificate_on(loop, loop.plant):
            return ["Simulated from rest. Not proved: that every start reaches this oscillation."]
        return [
            "Proved: the loop is a stable linear system that the generator drives, so every start",
            "reaches this oscillation. That holds within the gain margin, without saturation.",
        ]

    def _sampled_guarantee(self) -> list[str]:
        lines = ["Simulated: the figures above, at the samples."]
        if self._loop.rival is not None:
            lines.append(f"Beware: {self._loop.rival}.")
        if self._loop.sampled.is_bounded:
            lines.append("Proved: no run diverges, on the nominal plant without saturation.")
        return [
            *lines,
            "Not proved: that every start reaches this oscillation.",
            "The design's system, cycle and certificate are of the same gains without sampling.",
        ]

    def _uncertain_guarantee(self) -> list[str]:
        proofs = self.uncertainty_certificates
        proved = [name for name, certificate in proofs.items() if certificate]
        if not proved:
            return ["On the plants of its uncertainty, nothing is proved."] if proofs else []
        others = [name for name in proofs if name not in proved]
        lines = [f"Global stability is also proved {', '.join(proved)}."]
        lines += [f"It is not proved {', '.join(others)}."] if others else []
        return [*textwrap.wrap(" ".join(lines), 92), NOT_BETWEEN]


def design_of(loop: Loop, strategy: str | None = None) -> Design:
    """Measure a loop and return its design; `NoLimitCycleError` if it does not oscillate."""
    _ = loop.metrics
    return Design(loop.controller, loop.system, loop.specification, loop, strategy)


def loop_of(
    design: Design, remedy: str = "synthesize, realize and output_feedback give one"
) -> Loop:
    """Accept a design, and return what is known of its loop."""
    check_type(design, "design", Design, remedy)
    return design._loop


def _per_output(values: Array) -> float | Array:
    return values if len(values) > 1 else float(values[0])
