"""The rhythm in the plant: a family of designs over the period, and the gains of its trims."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from psas_control import policy
from psas_control.base.arrays import Array
from psas_control.base.errors import IllConditionedError, NoLimitCycleError
from psas_control.controllers.parts.part import absent
from psas_control.controllers.parts.trims import TRIM_STATE, Corrections, TrimmedGains, Trims
from psas_control.controllers.regulated import RegulatedController
from psas_control.controllers.regulation import Regulation
from psas_control.evaluation.evaluate import evaluate
from psas_control.evaluation.methods.measurement import FINE
from psas_control.evaluation.specification import Specification
from psas_control.synthesis.gains.candidate import Candidate, candidate_of, fixed_offset
from psas_control.synthesis.gains.poles import Poles, oscillator_pairs
from psas_control.synthesis.gains.problem import Problem, as_problem
from psas_control.synthesis.gains.reduction import reduction_of
from psas_control.synthesis.gains.scaling import input_weights
from psas_control.synthesis.hysteresis import Crossings
from psas_control.synthesis.regulators.proposal import (
    SKETCH_RATIOS,
    Proposal,
    node_ratios,
    regulation_for,
    stacked,
)
from psas_control.synthesis.task import Task

PROBE = 0.2  # The bias, in pushes, by which its effect is measured.


def trimmed(task: Task) -> Iterator[Proposal]:
    """Yield proposed regulators in which the plant itself oscillates, the gentlest first.

    Each regulator is a switching state feedback with trims. A trim is a correction that is made
    once a cycle to keep the oscillation at its setpoints.
    """
    specification = task.specification
    dt = specification.dt
    assert dt is not None
    units = input_weights(task.model, specification)

    @cache
    def problem_at(ratio: float) -> Problem:
        """Return the gain design problem for the specified period multiplied by `ratio`.

        The amplitude is 1. The sample time is adjusted so that the number of samples in a period is
        a multiple of two.
        """
        period = specification.period * ratio
        count = max(2 * round(period / dt / 2), 2)
        unit = Specification(
            period, 1.0, duty=specification.duty, output=specification.output, dt=period / count
        )
        return as_problem(task.model, unit, units)

    problem = problem_at(1.0)
    for poles, rest_decay in _choices(task, problem):
        with suppress(np.linalg.LinAlgError, IllConditionedError):
            family = _Family(task, dt, problem_at, poles, rest_decay)
            sketch = family.regulation(SKETCH_RATIOS)
            # The setpoint is the specified offset, unless the input cannot set that.
            if specification.offset is not None and specification.offset != sketch.setpoints.offset:
                raise fixed_offset(specification.offset, problem.controllable_poles)
            yield Proposal(sketch, family.tuned, dt)


def _choices(task: Task, problem: Problem) -> Iterator[tuple[Poles, float]]:
    """Yield the pole choices to try, each with a minimum decay rate for the remaining poles.

    If the user gave poles, they are the only choice.
    """
    if task.poles is not None:
        yield task.poles, policy.REST_DECAY
        return
    nearest = problem.nearest_pole
    if max(2 * abs(nearest.real), abs(nearest.imag - 1)) < policy.NEAR_RESONANCE:
        own = max(-nearest.real, policy.LEAST_RESONANT_DECAY / policy.RESONANT_DAMPINGS[0])
        factors: tuple[float, ...] = policy.RESONANT_DAMPINGS
        if task.specification.max_input is not None:
            factors += policy.LIMITED_DAMPINGS
        for factor in factors:
            decay = factor * own
            # With all but half a turn in each arc, the switch falls at the resonance's own phase.
            yield Poles(oscillator_pairs(problem.dwells, decay, 1 - decay / 20)), policy.REST_DECAY
    for rest_decay in policy.TRIM_REST_DECAYS:
        for decay in policy.TRIM_DECAYS:
            yield Poles(oscillator_pairs(problem.dwells, decay)), rest_decay
        if problem.order == 2:  # The oscillator's poles are the only ones.
            return


@dataclass(frozen=True, eq=False)
class _Family:
    """One switching design, repeated over a range of periods to form a gain schedule.

    Its poles scale with the frequency. Its amplitude is 1, and the regulator scales it to the
    setpoint.
    """

    task: Task
    dt: float
    problem_at: Callable[[float], Problem]
    poles: Poles
    rest_decay: float

    def candidate(self, ratio: float) -> Candidate:
        """Return the unit-amplitude design for the specified period multiplied by `ratio`."""
        pairs, rest = self.poles
        return candidate_of(reduction_of(self.problem_at(ratio), rest, self.rest_decay), pairs)

    def gains(self, candidate: Candidate, ratio: float) -> TrimmedGains:
        """Return the regulator's gains for one period in its schedule, in the user's units.

        That period is the specified one multiplied by `ratio`, and `candidate` is its design.
        """
        plant = self.task.model
        specification = self.task.specification
        units = candidate.problem.plant
        controller = candidate.controller(plant)
        K = controller.K
        d = controller.d
        surface = Crossings(plant, controller, candidate.cycle_guess()[1], units.omega)
        band = min(policy.TRIM_HYSTERESIS, surface.clearance / 2)
        if specification.noise is not None:
            band = max(
                band, surface.band_for(np.diag(specification.noise) / specification.amplitude)
            )
        normal, level = surface.tilted(band)
        # The equilibrium that moves the output by one unit.
        x, u = np.split(candidate.reduction.equilibria.units[:, 0], [plant.nstates])
        x = x * units.state_units
        u = u * units.input_units
        return TrimmedGains(
            K=K,
            push=d,
            centre=u - K @ x,
            bias=(d[0] - d[1]) / 2,
            constant=plant.rest.u - K @ plant.rest.x,
            normal=normal,
            level=np.array(level),
            centre_level=normal @ x,
            constant_level=normal @ plant.rest.x,
            hysteresis=np.array(band),
            speed=np.array(1 / ratio),
        )

    def regulation(self, ratios: Array) -> Regulation:
        """Return the regulator's constants, with its once-a-cycle corrections switched off.

        The gains are scheduled at the periods ``ratios * period``, where `period` is the specified
        period.
        """
        candidates = {ratio: self.candidate(ratio) for ratio in set(ratios)}
        gains = stacked([self.gains(candidates[ratio], ratio) for ratio in ratios])
        has_offset = all(each.reduction.equilibria.is_settable[0] for each in candidates.values())
        trims = Trims(gains, absent(Corrections), self.task.specification.duty)
        return regulation_for(self.task, policy.TRIM_SPAN, [has_offset], trims)

    def tuned(self) -> Regulation:
        """Return the finished regulator's constants, with the gain schedule for all periods.

        The constants include the gains of the corrections that the regulator makes once a cycle.
        """
        untuned = self.regulation(node_ratios(policy.TRIM_SPAN, policy.TRIM_NODES))
        holds_period = self.task.specification.regulate is True
        # A cycle that settles slowly gets the lag of its amplitude cancelled by a boost.
        settling = 1 - np.exp(2 * np.pi * self.poles.pairs.real.max())
        on_duty, on_offset = self._effect_of_bias(untuned)
        share = policy.TRIM_SHARE
        centre = share * untuned.has_offsets[0]
        corrections = Corrections(
            period=share * min(2 * settling, 1) if holds_period else 0.0,
            push=max(share, policy.LEAST_PUSH_SHARE / settling),
            boost=max(share / settling - 1, 0),
            centre=centre,
            bias=share / on_duty if on_duty else 0.0,
            centre_for_duty=-centre * on_offset / on_duty if on_duty else 0.0,
        )
        assert isinstance(untuned.rhythm, Trims)
        return replace(untuned, rhythm=untuned.rhythm._replace(corrections=corrections))

    def _effect_of_bias(self, untuned: Regulation) -> Array:
        """Measure how much a constant added to the input changes the duty and the output's offset.

        The two slopes come from running the regulator `untuned` with a small bias of each sign.
        """
        plant = self.task.model
        specification = self.task.specification
        controller = RegulatedController(plant, untuned)
        dt = max(self.dt, specification.period / FINE)
        found = []
        for sign in (1, -1):
            own = np.zeros(1, TRIM_STATE)
            own["bias"] = sign * PROBE * specification.amplitude
            start = np.append(plant.rest.x, own.view(float))
            scenario = replace(self.task.scenario_on(plant), dt=dt, start=start)
            outcome = evaluate(controller, scenario)
            if outcome.cycle is None:
                raise NoLimitCycleError(str(outcome))
            metrics = outcome.metrics
            found.append(np.array([metrics.duty, metrics.offset / specification.amplitude]))
        effect = (found[0] - found[1]) / (2 * PROBE)
        # A change of duty below one sample may be only rounding, so it counts as no effect.
        return effect * (abs(effect[0]) * PROBE > dt / specification.period)
