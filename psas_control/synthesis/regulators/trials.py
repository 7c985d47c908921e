"""The trials that a regulator goes through: other gains, loads, speeds, periods, and noise."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from psas_control import policy
from psas_control.base.arrays import Array
from psas_control.base.errors import InfeasibleError, NoLimitCycleError
from psas_control.controllers.controller import estimator_of
from psas_control.controllers.estimator import Estimator
from psas_control.controllers.regulated import RegulatedController
from psas_control.evaluation.evaluate import Criterion, evaluate
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.methods.measurement import FINE
from psas_control.evaluation.metrics import over_the_limit, sine_input
from psas_control.evaluation.outcome import Outcome
from psas_control.evaluation.scenario import Scenario
from psas_control.model.plant import Plant
from psas_control.policy import Weight
from psas_control.synthesis.checks import outcome_under_noise
from psas_control.synthesis.regulators.proposal import Proposal
from psas_control.synthesis.select import Fault
from psas_control.synthesis.task import Task


class Trial(NamedTuple):
    """One test of a regulator: a scenario to run, and the criteria to meet in it.

    `weight` says how much a failure counts against the regulator.
    """

    name: str
    scenario: Scenario
    weight: Weight = Weight.REQUIRED
    criteria: tuple[Criterion, ...] = (Criterion.HOLDS,)

    def __str__(self) -> str:
        return self.name


OWN = "on the plant itself"
MORE_DAMPING = "give poles with more damping, or leave poles out"


@dataclass(frozen=True, eq=False)
class Regulator:
    """A proposed regulator under test, with an observer or with full state feedback.

    The methods that yield faults are the checks that `select` runs on it. They are defined in order
    of cost, the quickest first.
    """

    task: Task
    proposal: Proposal
    observer: Estimator | None

    @cached_property
    def loop(self) -> Loop:
        try:
            regulation = self.proposal.complete()
        except NoLimitCycleError as failure:
            raise InfeasibleError(
                f"no regulator was found that holds: before its trims act, {failure}", MORE_DAMPING
            ) from None
        except (ValueError, InfeasibleError):  # At some period of its range.
            raise not_computable(self.task) from None
        task = self.task.with_default_offsets(self.proposal.sketch.has_offsets)
        return task.loop(RegulatedController(task.model, regulation, self.observer))

    def is_stable(self) -> Iterator[Fault]:
        """Yield a fault for each nominal or uncertain plant on which the loop is unstable.

        Only the gains for the specified period are used. That rules out many regulators before
        their full gain schedule is computed.
        """
        task = self.task
        sketch = RegulatedController(task.model, self.proposal.sketch, self.observer)
        plants = {OWN: task.model} | task.uncertain_plants(task.model)
        for name, dt in product(plants, {task.specification.dt, self.proposal.step}):
            scenario = replace(task.scenario_on(plants[name]), dt=dt)
            yield from _faults(sketch, Trial(name, scenario, criteria=(Criterion.STABLE,)))

    def keeps_within_limit(self) -> Iterator[Fault]:
        trial = Trial(OWN, self._scenario(self.task.model))
        if self._nominal.cycle is None:
            yield Fault(self._nominal, trial=trial)
            return
        for miss in over_the_limit(self.task.specification, self._nominal.cycle.control_range):
            yield Fault(f"it {miss.verb}", trial=trial, size=self._peak_input.max())

    def takes_little_input(self) -> Iterator[Fault]:
        swing = np.ptp(self._nominal.cycle.control_range, axis=1).max() / 2
        effort = swing / sine_input(self.task.model, self.task.specification)
        if effort > policy.MOST_TRIM_EFFORT:
            trial = Trial(OWN, self._scenario(self.task.model))
            yield Fault(f"it takes {effort:.2g} times the input of a sine", trial=trial)

    def holds(self) -> Iterator[Fault]:
        if not self._nominal:
            yield Fault(self._nominal, trial=Trial(OWN, self._scenario(self.task.model)))
        for trial in self._trials():
            yield from _faults(self.loop.controller, trial)

    def bears_noise(self) -> Iterator[Fault]:
        """Yield a fault if the regulator fails under the specified measurement noise.

        That noise is on the measured states, so a regulator with an observer is not tested.
        """
        noise = self.task.specification.noise
        if noise is not None and self.observer is None:
            outcome = outcome_under_noise(self.loop, np.array(noise))
            if not outcome:
                yield Fault(
                    outcome, trial=Trial("under the noise", self._scenario(self.task.model))
                )

    def _trials(self) -> Iterator[Trial]:
        """Yield the tests that the regulator must face: model errors, loads and other periods.

        They run on the linear model. If the plant is nonlinear, a few more follow on the plant
        itself.
        """
        task = self.task
        model = task.model
        is_period_held = task.specification.regulate is True
        corners = policy.TRIAL_CORNERS if is_period_held else policy.TRIAL_DRIFTS
        yield from self._required(model, task.plant is model)
        for sign in (1, -1):
            name = f"under a load of {sign * policy.TRIAL_LOAD:.0%} of the peak input"
            yield Trial(name, self._scenario(model, load=sign), Weight.PROMISED)
        # A slow divergence would not show in a run.
        yield from self._at_corners(model, corners, (Criterion.STABLE, Criterion.HOLDS))
        yield from self._at_periods(model, policy.TRIAL_PERIODS)
        if task.plant is not model:
            yield Trial(OWN, self._scenario(task.plant))
            yield from self._required(task.plant, True)
            yield from self._at_corners(task.plant, corners[-2:], (Criterion.HOLDS,))
            yield from self._at_periods(task.plant, policy.PERIOD_RANGE)

    def _required(self, plant: Any, with_variants: bool) -> Iterator[Trial]:
        task = self.task if with_variants else replace(self.task, variants=())
        for name, uncertain in task.uncertain_plants(plant).items():
            yield Trial(name, self._scenario(uncertain))

    def _at_corners(
        self, plant: Any, corners: Sequence[Sequence[float]], criteria: tuple[Criterion, ...]
    ) -> Iterator[Trial]:
        for gain, load, speed in corners:
            name = f"at a gain of {gain:g}"
            if speed != 1:
                name += f" and {speed:g} times the plant's speed"
            if load:
                name += " under a load"
            yield Trial(name, self._scenario(plant, gain, load, speed), Weight.SPARE, criteria)

    def _at_periods(self, plant: Any, ratios: Sequence[float]) -> Iterator[Trial]:
        shortest, longest = self.loop.controller.period_range
        scenario = self._scenario(plant)
        for ratio in ratios:
            period = ratio * self.task.specification.period
            if shortest <= period <= longest:
                specification = replace(scenario.specification, period=period)
                moved = replace(scenario, specification=specification, setpoints={"period": period})
                yield Trial(f"at {ratio:g} times the period", moved, Weight.PROMISED)

    def _scenario(
        self, plant: Any, gain: float = 1.0, load: float | None = None, speed: float = 1.0
    ) -> Scenario:
        """Return the scenario in which to test the regulator on `plant`.

        `gain` and `speed` scale the plant's input and its speed, but only if a `load` is given.
        That is a constant input disturbance, and 1 means the standard test load.
        """
        if load is not None:
            plant = plant.disturbed(gain, load * (policy.TRIAL_LOAD * self._peak_input), speed)
        specification = self.task.specification
        dt = self.proposal.step
        if specification.dt is not None:
            dt = max(dt, specification.period / FINE)
        if not plant.linear_parts:
            coarse = replace(
                self._scenario(self.task.model), dt=specification.period / policy.NONLINEAR_SAMPLES
            )
            if evaluate(self.loop.controller, coarse, Criterion.STABLE):
                dt = max(dt, coarse.step)
        elif is_blind(self.loop):
            plant = _with_outputs_of(self.task.model, plant)
        return replace(self.loop.goal.scenario_on(plant), dt=dt)

    @cached_property
    def _nominal(self) -> Outcome:
        return evaluate(self.loop.controller, self._scenario(self.task.model), Criterion.HOLDS)

    @property
    def _peak_input(self) -> Array:
        return np.abs(self._nominal.cycle.control_range).max(axis=1)


def _faults(controller: RegulatedController, trial: Trial) -> Iterator[Fault]:
    """Yield a fault for the first criterion of `trial` that the controller fails, if any."""
    for criterion in trial.criteria:
        outcome = evaluate(controller, trial.scenario, criterion)
        if not outcome:
            yield Fault(outcome, trial.weight, trial)
            return


def not_computable(task: Task) -> InfeasibleError:
    if task.poles is not None:
        return InfeasibleError("with these poles the gains are lost in rounding", MORE_DAMPING)
    return InfeasibleError("no regulator can be computed in floating point", "reduce the model")


def is_blind(loop: Loop) -> bool:
    """Return whether the output can be wrong without the measured states showing it.

    This applies only to state feedback without an observer. It happens if the output has
    feedthrough, or if an uncertain plant has a different output equation from the model.
    """
    model = loop.goal.model
    rows = loop.specification.outputs
    variants = [part for variant in loop.goal.variants for part in variant.linear_parts]
    differs = any((each.C != model.C)[rows].any() or each.D[rows].any() for each in variants)
    return estimator_of(loop.controller) is None and bool(differs or model.D[rows].any())


def _with_outputs_of(model: Plant, plant: Plant) -> Plant:
    """Return `plant` with its output equation replaced by that of `model`.

    A controller that measures only the states computes the outputs in this way.
    """
    plant = replace(plant, C=model.C, D=model.D)
    return replace(plant, point=plant.rest._replace(y=plant.rest.y - plant.level + model.level))
