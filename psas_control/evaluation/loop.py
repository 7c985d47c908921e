"""A controller on the plant that it was made for, with all that is measured and proved of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from psas_control.base.stand_in import LeftOut
from psas_control.cycles.cycle import LimitCycle
from psas_control.cycles.return_map import has_one_surface
from psas_control.evaluation.evaluate import evaluate, has_trims, proof_of
from psas_control.evaluation.methods.measurement import amplitude_between_samples
from psas_control.evaluation.metrics import Metrics
from psas_control.evaluation.outcome import Outcome
from psas_control.evaluation.scenario import ClosedLoop, Goal, Scenario
from psas_control.evaluation.specification import UNSPECIFIED, Specification
from psas_control.loops.closed_loop import closed_loop
from psas_control.model.systems.system import SwitchingSystem
from psas_control.proof.certificate import BY_SIMULATION, Certificate
from psas_control.proof.certify import certify, quick_certificate

# What another computer, or an observer's states, may add to a metric's relative error.
ROUNDING = 5e-7


@dataclass(frozen=True, eq=False)
class Loop:
    """A controller and its nominal plant, with the closed loop's metrics and stability proofs.

    A `Design` is the public view of a `Loop`. `outcome` and `metrics` describe the loop as it will
    really run, with any sampling or nonlinear plant. `system`, `cycle` and `certificate` describe
    the same gains in continuous time, on the linear model.

    Attributes
    ----------
    guess
        An approximation to the cycle of `system`, in the form that `Scenario` takes. With it, no
        search for the cycle is needed.
    proof
        The stability certificate, if it is already known.
    recorded
        The saved metrics of the loop with a nonlinear plant. They are used when a design is loaded
        from a file without that plant.
    why
        For a regulated design, either the plant or the controller generates the oscillation. This
        message explains that choice.
    """

    goal: Goal
    controller: Any
    system: SwitchingSystem
    guess: Any = None
    proof: Certificate | None = None
    recorded: Metrics | None = None
    why: str = ""

    @classmethod
    def of(cls, goal: Goal, controller: Any, **known: Any) -> Loop:
        return cls(goal, controller, closed_loop(goal.model, controller), **known).measured()

    def measured(self) -> Loop:
        """Return this loop, using its own period and amplitude as targets if it has none."""
        if self.is_specified or self.cycle is None:
            return self
        achieved = replace(UNSPECIFIED, period=self.cycle.period, amplitude=self.metrics.amplitude)
        return replace(self, goal=replace(self.goal, specification=achieved), guess=self.cycle)

    def under(self, controller: Any, guess: Any = None) -> Loop:
        """Return a loop with the same plant and specification, but with `controller`."""
        return Loop.of(self.goal, controller, guess=guess, why=self.why)

    @property
    def specification(self) -> Specification:
        return self.goal.specification

    @property
    def is_specified(self) -> bool:
        return self.specification.derived != UNSPECIFIED.derived

    @property
    def left_out(self) -> list[LeftOut]:
        """The features of the real loop that the continuous-time linear model `system` omits.

        There are three possible features: sampling, a nonlinear plant, and corrections that are
        made to the control law once per cycle.
        """
        has_part = {
            LeftOut.SAMPLING: self.specification.dt is not None,
            LeftOut.TRIMS: has_trims(self.controller),
            LeftOut.NONLINEAR_PLANT: self.goal.is_approximate,
        }
        return [part for part in has_part if has_part[part]]

    @property
    def system_stands_in(self) -> bool:
        """Whether a proof about `system` says nothing certain about the real loop.

        That is so if `system` leaves out a nonlinear plant, or once-a-cycle corrections to the
        control law.
        """
        return any(part is not LeftOut.SAMPLING for part in self.left_out)

    @property
    def lacks_plant(self) -> bool:
        """Whether both the nonlinear plant and the metrics recorded on it are missing.

        A saved file cannot hold a nonlinear plant, so this happens if a design is loaded from a
        file and then changed.
        """
        goal = self.goal
        return goal.is_approximate and goal.plant is goal.model and self.recorded is None

    @cached_property
    def unsampled(self) -> Outcome:
        """The result of testing the idealized loop: continuous time, with the linear model.

        Gains that were tuned by simulating the real loop may give no cycle here.
        """
        scenario = Scenario(ClosedLoop(self.system), self.specification, guess=self.guess)
        return evaluate(None, scenario)

    @property
    def cycle(self) -> LimitCycle | None:
        return self.unsampled.cycle

    @cached_property
    def outcome(self) -> Outcome:
        scenario = self.goal.scenario
        return self.unsampled if scenario.dt is None else evaluate(self.controller, scenario)

    @property
    def metrics(self) -> Metrics:
        """The figures of the oscillation. Raises `NoLimitCycleError` if there is none."""
        return self.recorded or self.outcome.metrics

    @cached_property
    def baseline(self) -> Metrics:
        """The nominal metrics, against which the metrics on other plants are compared.

        If the design was loaded without its nonlinear plant, the metrics are measured on the linear
        model. If that model does not oscillate, the saved metrics are used.
        """
        if self.recorded is None:
            return self.metrics
        on_model = evaluate(self.controller, self.scenario_on(self.goal.model))
        return on_model.metrics if on_model.cycle else self.recorded

    @cached_property
    def amplitude_between_samples(self) -> float:
        return amplitude_between_samples(self.controller, self.goal.scenario, self.outcome)

    def scenario_on(self, plant: Any, **wiring: Any) -> Scenario:
        """Return a scenario that runs this controller on `plant`, starting on the nominal cycle.

        `wiring` overrides fields of the `Scenario`, such as ``dt`` or ``delay``.
        """
        scenario = replace(self.goal.scenario_on(plant), **wiring)
        if scenario.dt is None and self.cycle is not None:
            return replace(scenario, near=self.unsampled)
        return replace(scenario, dt=scenario.step, near=self.outcome)

    def proof_in(self, scenario: Scenario) -> Certificate:
        """Return the stability certificate of this controller on the plant of `scenario`.

        The certificate takes any sampling into account.
        """
        return BY_SIMULATION if self.system_stands_in else proof_of(self.controller, scenario)

    @cached_property
    def structural_proof(self) -> Certificate | None:
        """A stability certificate that follows from the structure of `system`, with no search.

        It is None if no such proof applies.
        """
        if self.system_stands_in or not has_one_surface(self.system):
            return None
        return quick_certificate(self.system, self.cycle)

    @cached_property
    def certificate(self) -> Certificate:
        if self.system_stands_in:
            return BY_SIMULATION
        return self.proof or self.structural_proof or certify(self.system, cycle=self.cycle)

    @property
    def misses(self) -> str:
        """A message that lists the metrics that violate the specification.

        It is the empty string if the specification is met.
        """
        specification = replace(self.specification, dt=self.goal.scenario.dt)
        # Fixed gains that were corrected for a nonlinear plant are meant to miss on its model.
        if self.lacks_plant and not specification.regulate:
            return ""
        return "; ".join(map(str, self.metrics.misses(specification, ROUNDING)))

    @property
    def rival_warning(self) -> str:
        """A warning that the loop has a second oscillation, which violates the specification.

        The loop reaches that oscillation from some initial states. The warning is the empty string
        if there is no such oscillation.
        """
        if self.outcome.rival is None:
            return ""
        miss: Any = self.outcome.rival.worst_miss(self.specification)
        return f"from some starts the sampled loop locks to another oscillation, which {miss.verb}"
