"""The rhythm in the plant: a family of designs over the period, and the gains of its trims."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from psas_control import policy
from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.errors import IllConditionedError, NoLimitCycleError
from psas_control.controllers.parts.part import absent
from psas_control.controllers.parts.trims import TRIM_STATE, Corrections, TrimmedGains, Trims
from psas_control.controllers.regulated import RegulatedController
from psas_control.controllers.regulation import Regulation
from psas_control.evaluation.evaluate import evaluate
from psas_control.evaluation.methods.measurement import FINE
from psas_control.evaluation.specification import Specification
from psas_control.synthesis.gains.candidate import Candidate, candidate_of, fixed_offset
from psas_control.synthesis.gains.default_poles import oscillator_pairs
from psas_control.synthesis.gains.problem import Problem, as_problem
from psas_control.synthesis.gains.reduction import reduction_of
from psas_control.synthesis.gains.strategies import COUPLING_TOLERANCES, Request
from psas_control.synthesis.hysteresis import Crossings
from psas_control.synthesis.regulators.proposal import (
    Proposal,
    node_ratios,
    regulation_for,
    stacked,
)
from psas_control.synthesis.task import Task

PROBE = 0.2  # The bias, in pushes, by which its effect is measured.


class _Choice(NamedTuple):
    """The closed-loop poles of a family, in units of each node's own ω."""

    pairs: ComplexArray
    rest: ComplexArray | None
    rest_decay: float


def trimmed(task: Task) -> Iterator[Proposal]:
    """Yield the regulators with trims, the gentlest first."""
    assert task.specification.dt is not None
    family = _Family(task, Request(task.model, task.specification, None, 0.0).input_weights)
    problem = family.problem(1.0)
    for choice in _choices(task, problem):
        with suppress(np.linalg.LinAlgError, IllConditionedError):
            sketch = family.regulation(choice, np.ones(2))
            is_moved = task.specification.offset not in (None, sketch.setpoints.offset)
            if is_moved and not sketch.has_offsets[0]:
                raise fixed_offset(task.specification.offset or 0.0, problem.controllable_poles)
            yield Proposal(sketch, partial(family.tuned, choice), task.specification.dt)


def _choices(task: Task, problem: Problem) -> Iterator[_Choice]:
    """Yield the poles to try: the user's, or else those for a resonance and then the usual."""
    if task.poles is not None:
        yield _Choice(*task.poles, policy.REST_DECAY)
        return
    nearest = min(problem.controllable_poles, key=lambda pole: abs(pole - 1j))
    if (
        abs(nearest.real) < policy.NEAR_RESONANCE / 2
        and abs(nearest.imag - 1) < policy.NEAR_RESONANCE
    ):
        own = max(-nearest.real, policy.LEAST_RESONANT_DECAY / policy.RESONANT_DAMPINGS[0])
        factors = policy.RESONANT_DAMPINGS + (
            policy.LIMITED_DAMPINGS if task.specification.max_input is not None else ()
        )
        for decay in (factor * own for factor in factors):
            # With all but half a turn in each arc, the switch falls at the resonance's own phase.
            yield _Choice(
                oscillator_pairs(problem.dwells, decay, 1 - decay / 20), None, policy.REST_DECAY
            )
    for rest_decay, decay in itertools.product(
        policy.TRIM_REST_DECAYS[: 1 if problem.order == 2 else None], policy.TRIM_DECAYS
    ):
        yield _Choice(
            oscillator_pairs(problem.dwells, decay, policy.OSCILLATOR_TURN), None, rest_decay
        )


@dataclass(frozen=True, eq=False)
class _Family:
    """Designs of unit amplitude for a range of periods.

    The loop is homogeneous, so a trim can scale them to any amplitude exactly.
    """

    task: Task
    input_units: Array
    _problems: dict[float, Problem] = field(default_factory=dict)

    def problem(self, ratio: float) -> Problem:
        """Return the design problem at `ratio` times the period, in an even count of samples."""
        if ratio not in self._problems:
            wanted = self.task.specification
            plant = self.task.model
            assert wanted.dt is not None
            period = wanted.period * ratio
            dt = period / max(2 * round(period / wanted.dt / 2), 2)
            unit = Specification(period, 1.0, None, wanted.duty, wanted.output, None, dt)
            units = self.input_units * plant.B.any(axis=0)
            self._problems[ratio] = as_problem(plant, unit, units, COUPLING_TOLERANCES[0])
        return self._problems[ratio]

    def candidate(self, choice: _Choice, ratio: float) -> Candidate:
        """Return the design with the chosen poles, at `ratio` times the period."""
        reduction = reduction_of(self.problem(ratio), choice.rest, choice.rest_decay)
        return candidate_of(reduction, choice.pairs)

    def gains(self, candidate: Candidate, ratio: float) -> TrimmedGains:
        """Return the gains of one node, in the user's units."""
        plant = self.task.model
        wanted = self.task.specification
        units = candidate.reduction.problem.plant
        controller = candidate.controller(plant)
        K = controller.K
        d = controller.d
        surface = Crossings(plant, controller, candidate.cycle_guess()[1], units.omega)
        band = min(policy.TRIM_HYSTERESIS, surface.clearance / 2)
        if wanted.noise is not None:
            band = max(band, surface.band_for(np.diag(wanted.noise) / wanted.amplitude))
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

    def regulation(self, choice: _Choice, ratios: Array) -> Regulation:
        """Return the regulation with nodes at these `ratios`, and trims that correct nothing."""
        candidates = {ratio: self.candidate(choice, ratio) for ratio in set(ratios)}
        gains = stacked([self.gains(candidates[ratio], ratio) for ratio in ratios])
        has_offset = all(each.reduction.equilibria.is_settable[0] for each in candidates.values())
        trims = Trims(gains, absent(Corrections), self.task.specification.duty)
        return regulation_for(self.task, policy.TRIM_SPAN, [has_offset], trims)

    def tuned(self, choice: _Choice) -> Regulation:
        """Return the regulation with all its nodes, and with the gains of its trims."""
        still = self.regulation(choice, node_ratios(policy.TRIM_SPAN, policy.TRIM_NODES))
        wanted = self.task.specification
        # A cycle that settles slowly gets the lag of its amplitude cancelled by a boost.
        settling = 1 - np.exp(2 * np.pi * choice.pairs.real.max())
        on_duty, on_offset = self._effect_of_bias(still)
        centre = policy.TRIM_SHARE * still.has_offsets[0]
        corrections = Corrections(
            period=policy.TRIM_SHARE * (wanted.regulate is True) * min(2 * settling, 1),
            push=max(policy.TRIM_SHARE, policy.LEAST_PUSH_SHARE / settling),
            boost=max(policy.TRIM_SHARE / settling - 1, 0),
            centre=centre,
            bias=policy.TRIM_SHARE / on_duty if on_duty else 0.0,
            centre_for_duty=-centre * on_offset / on_duty if on_duty else 0.0,
        )
        assert isinstance(still.rhythm, Trims)
        return replace(still, rhythm=still.rhythm._replace(corrections=corrections))

    def _effect_of_bias(self, still: Regulation) -> Array:
        """Return what a bias of one push does to the duty and, in amplitudes, to the offset."""
        plant = self.task.model
        wanted = self.task.specification
        assert wanted.dt is not None
        controller = RegulatedController(plant, still)
        dt = max(wanted.dt, wanted.period / FINE)
        found = []
        for sign in (1, -1):
            own = np.zeros(1, TRIM_STATE)
            own["bias"] = sign * PROBE * wanted.amplitude
            start = np.append(plant.rest.x, own.view(float))
            outcome = evaluate(
                controller, replace(self.task.scenario_on(plant), dt=dt, start=start)
            )
            if outcome.cycle is None:
                raise NoLimitCycleError(str(outcome))
            metrics = outcome.metrics
            found.append(np.array([metrics.duty, metrics.offset / wanted.amplitude]))
        effect = (found[0] - found[1]) / (2 * PROBE)
        # A change of duty below one sample may be only rounding, so it counts as no effect.
        return effect * (abs(effect[0]) * PROBE > dt / wanted.period)
