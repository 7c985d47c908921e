"""A controller together with its closed loop, its cycle and its certificate."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from psas_control import policy
from psas_control.base.arrays import Array
from psas_control.base.checks import check_type
from psas_control.base.errors import NoLimitCycleError
from psas_control.base.report import Report, Section, draw
from psas_control.base.stand_in import LeftOut, MayStandIn
from psas_control.cycles.cycle import LimitCycle
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.margin import gain_margin
from psas_control.evaluation.reports.printing import describe_design
from psas_control.evaluation.sensitivity import Change, change_with_gain
from psas_control.evaluation.specification import UNSPECIFIED, Specification
from psas_control.model.systems.piecewise import has_dynamics_of
from psas_control.model.systems.system import SwitchingSystem
from psas_control.proof.certificate import Certificate, without_sampling


@dataclass(frozen=True, eq=False, repr=False)
class Design(Report, MayStandIn):
    """A controller that makes a plant oscillate, with the figures of that oscillation.

    `period`, `amplitude`, `offset`, `duty`, `peak_input` and `harmonic_distortion` are measured
    values. The specified outputs are measured, or by default the first output. With ``dt=``, the
    values are measured on the sampled loop, at its samples. With a nonlinear plant, they are
    measured in a simulation of that plant.

    `system`, `cycle` and `certificate` always describe the continuous-time loop with the same
    gains. With a nonlinear plant, `system` and `cycle` use the plant's linear model.

    Attributes
    ----------
    controller : SwitchingController, ObserverController or RegulatedController
        In mode i the control is ``u = K[i] @ x + d[i]``. ``ct.place`` uses the opposite sign for K.
    system : SwitchingSystem
        The continuous-time closed loop.
    specification : Specification or None
        The requested oscillation. It is None for a design from `realize`.
    """

    controller: Any
    system: SwitchingSystem
    specification: Specification | None
    _loop: Loop
    _strategy: str | None = None  # Which of those of `synthesize` found the gains.

    def __post_init__(self) -> None:
        """Rebuild the closed loop after `dataclasses.replace` changes the design.

        That is needed if either the controller or the specification was replaced.
        """
        loop = self._loop
        if self.controller is not loop.controller or self.specification != _asked_of(loop):
            goal = replace(loop.goal, specification=self.specification or UNSPECIFIED)
            guess = loop.guess if self.controller is loop.controller else None
            loop = Loop.of(goal, self.controller, guess=guess, why=loop.why)
        if self.system is not self._loop.system and not has_dynamics_of(self.system, loop.system):
            raise ValueError(
                "a design's system is its plant under its controller; replace the controller "
                "alone, or use realize for gains that give this system"
            )
        if loop is not self._loop:
            vars(self).update(system=loop.system, _loop=loop, _strategy=None)

    @property
    def plant(self) -> ct.NonlinearIOSystem | list[ct.StateSpace]:
        """The plant, in the state coordinates that the gains act on.

        If the plant differs between modes, this is a list with one plant for each mode. A file
        cannot hold a nonlinear plant, so a loaded design has the linear model instead.
        """
        return self._loop.goal.plant.to_system()

    @property
    def cycle(self) -> LimitCycle:
        """The limit cycle of the continuous-time closed loop `system`.

        Gains that were tuned for a long sample time may give no cycle without sampling.
        `NoLimitCycleError` is then raised.
        """
        loop = self._loop
        if loop.cycle is not None:
            return loop.cycle
        if loop.specification.dt is not None:
            raise NoLimitCycleError(
                f"these gains are corrected for a hold of dt = {loop.specification.dt:g}, and no "
                "cycle without it was found; use sampled_response, or synthesize without dt"
            )
        if loop.system_stands_in:
            raise NoLimitCycleError("the linear model has no cycle; use sampled_response")
        raise NoLimitCycleError(str(loop.unsampled))

    @property
    def certificate(self) -> Certificate:
        """The stability certificate of the continuous-time closed loop `system`.

        It covers the nominal plant, without saturation or sampling.
        """
        if self._loop.left_out == [LeftOut.SAMPLING]:
            return without_sampling(self._loop.certificate)
        return self._loop.certificate

    @cached_property
    def uncertainty_certificates(self) -> Mapping[str, Certificate]:
        """A stability certificate for each plant that the argument ``uncertainty=`` describes.

        The keys name the plants. Each certificate takes any sampling into account. Nothing is
        claimed about plants that lie between the named plants.
        """
        goal = self._loop.goal
        return {
            name: self._loop.proof_in(goal.scenario_on(plant))
            for name, plant in goal.uncertain_plants(goal.plant).items()
        }

    @property
    def period(self) -> float:
        """The period of the oscillation. For a sampled loop it is the mean period."""
        return self._loop.metrics.period

    @property
    def amplitude(self) -> Any:
        """Half the output's peak-to-peak. With several outputs it is an array."""
        return _per_output(np.ptp(self._loop.metrics.output_ranges, axis=1) / 2)

    @property
    def offset(self) -> Any:
        """The midpoint of the output's range. With several outputs it is an array."""
        return _per_output(self._loop.metrics.output_ranges.mean(axis=1))

    @property
    def mean(self) -> float:
        """The first output's mean over time."""
        return self._loop.metrics.mean

    @property
    def lags(self) -> Array:
        """The phase lag of each output's fundamental behind the first output's, in cycles.

        Each lag is at least 0 and less than 1.
        """
        return self._loop.metrics.lags

    @property
    def waveform_error(self) -> float | None:
        """The RMS error from the specified waveform, divided by that waveform's peak-to-peak.

        With several outputs it is the largest such ratio. It is None if no waveform was specified.
        """
        if self._loop.specification.waveform is None:
            return None
        return self._loop.metrics.waveform_error

    @property
    def duty(self) -> float:
        """The fraction of the period that is spent in mode 0."""
        return self._loop.metrics.duty

    @property
    def peak_input(self) -> Array:
        """The greatest magnitude of each input on the steady cycle, with shape (input,).

        The start-up transient may need larger inputs.
        """
        return self._loop.metrics.peak_input

    @property
    def harmonic_distortion(self) -> float:
        """The RMS of the output's higher harmonics, divided by the RMS of its fundamental.

        It is 0 for a pure sine.
        """
        return self._loop.metrics.distortion

    @property
    def rhythm(self) -> str:
        """Which part of the loop generates the oscillation: ``"plant"`` or ``"controller"``.

        With ``"plant"``, switching feedback makes the plant itself oscillate. With
        ``"controller"``, the plant tracks a reference oscillator inside the controller.
        """
        return getattr(self.controller, "rhythm", "plant")

    @cached_property
    def gain_margin(self) -> tuple[float, float]:
        """The least and the greatest multiple of the loop gain at which oscillation continues.

        The margin is for the loop as it will really run, with its observer and its sampling. The
        search covers factors from 0.01 to 100. The margin ends where the linear feedback loop,
        without the switching, turns unstable. Beyond that gain, the cycle may still be locally
        stable. `cycle_margins` finds the range of local stability.

        A controller that corrects its switching law once a cycle must also reach its setpoints, and
        hold them for 40 periods. For a nonlinear plant, the margin is that of its linear model.
        """
        scenario = self._loop.scenario_on(self._loop.goal.model)
        least, _ = gain_margin(self.controller, scenario, -1)
        greatest, _ = gain_margin(self.controller, scenario, 1)
        return least, greatest

    @cached_property
    def gain_sensitivity(self) -> Change:
        """The largest relative changes in period and amplitude that a 1 % gain error causes."""
        return change_with_gain(self._loop, policy.SENSITIVITY_ERROR)

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw a one-page summary; see `design_plot`."""
        return draw("design_plot", self, **kwargs)

    def _left_out(self) -> list[LeftOut]:
        return self._loop.left_out

    def _describe(self) -> tuple[str, list[Section]]:
        return describe_design(self, self._loop, self.controller._describe()[1])


def design_of(loop: Loop, strategy: str | None = None) -> Design:
    """Return the public `Design` that wraps `loop`.

    Raises `NoLimitCycleError` if the loop does not oscillate. `strategy` names the synthesis method
    that found the gains.
    """
    _ = loop.metrics
    return Design(loop.controller, loop.system, _asked_of(loop), loop, strategy)


def _asked_of(loop: Loop) -> Specification | None:
    return loop.specification if loop.is_specified else None


def loop_of(
    design: Design, remedy: str = "synthesize, realize and output_feedback give one"
) -> Loop:
    """Return the internal `Loop` that `design` wraps.

    Raises `TypeError` if `design` is not a `Design`. `remedy` is the advice in that message.
    """
    check_type(design, "design", Design, remedy)
    return design._loop


def _per_output(values: Array) -> float | Array:
    return values if len(values) > 1 else float(values[0])
