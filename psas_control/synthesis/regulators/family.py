"""The rhythm in the plant: a family of designs over the period, and the gains of its trims."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.errors import IllConditionedError, NoLimitCycleError
from psas_control.controllers.parts.schedule import HYSTERESIS, SIGNAL, SPEED, STATES
from psas_control.controllers.parts.trims import BIAS, CENTRE, GAINS, OWN, PUSH, Trims
from psas_control.controllers.regulated import RegulatedController
from psas_control.controllers.regulation import Regulation
from psas_control.evaluation.evaluate import evaluate
from psas_control.evaluation.methods.measurement import FINE
from psas_control.evaluation.specification import Specification
from psas_control.synthesis.gains.candidate import Candidate, candidate_of, fixed_offset
from psas_control.synthesis.gains.default_poles import OSCILLATOR_TURN, REST_DECAY, oscillator_pairs
from psas_control.synthesis.gains.pole_search import NEAR_RESONANCE
from psas_control.synthesis.gains.problem import Problem, as_problem
from psas_control.synthesis.gains.reduction import reduction_of
from psas_control.synthesis.gains.strategies import COUPLING_TOLERANCES, Request
from psas_control.synthesis.hysteresis import Crossings
from psas_control.synthesis.regulators.proposal import Proposal, node_ratios, regulation_for
from psas_control.synthesis.task import Task

# From 0.4 to 2.5 times the period.
SPAN = 0.43
NODES = 21
DECAYS = (0.2, 0.35, 0.6)
REST_DECAYS = (0.25, 0.6, 1.2, 2.5)
SHARE = 0.3  # Of each error, corrected in a cycle.
# Near a resonance: the oscillator's damping over the plant's, and the least that settles in time.
MORE_DAMPING = (1.6, 4, 12)
LEAST_DECAY = 0.004
UNDER_A_LIMIT = (1.3, 1.0)  # With no damping added, the input is a square wave: the least peak.
QUICKEST_PUSH = 0.04  # The least share of an error by which the amplitude should move in a cycle.
BAND = 0.1  # The hysteresis that is there without `noise`, as a share of the signal's swing.
PROBE = 0.2  # The bias, in pushes, by which its effect is measured.


class _Choice(NamedTuple):
    """Poles in units of each node's own ω."""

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
            if not sketch.has_offsets[0] and task.specification.offset not in (
                None,
                sketch.setpoints[2],
            ):
                raise fixed_offset(task.specification.offset or 0.0, problem.movable_poles)
            yield Proposal(sketch, partial(family.tuned, choice), task.specification.dt)


def _choices(task: Task, problem: Problem) -> Iterator[_Choice]:
    if task.poles is not None:
        yield _Choice(*task.poles, REST_DECAY)
        return
    nearest = min(problem.movable_poles, key=lambda pole: abs(pole - 1j))
    if abs(nearest.real) < NEAR_RESONANCE / 2 and abs(nearest.imag - 1) < NEAR_RESONANCE:
        own = max(-nearest.real, LEAST_DECAY / MORE_DAMPING[0])
        factors = MORE_DAMPING + (UNDER_A_LIMIT if task.specification.max_input is not None else ())
        for decay in (factor * own for factor in factors):
            # With all but half a turn in each arc, the switch falls at the resonance's own phase.
            yield _Choice(oscillator_pairs(problem.dwells, decay, 1 - decay / 20), None, REST_DECAY)
    for rest_decay, decay in itertools.product(
        REST_DECAYS[: 1 if problem.order == 2 else None], DECAYS
    ):
        yield _Choice(oscillator_pairs(problem.dwells, decay, OSCILLATOR_TURN), None, rest_decay)


@dataclass(frozen=True, eq=False)
class _Family:
    """Designs of unit amplitude. The loop is homogeneous, so a trim can scale them exactly."""

    task: Task
    input_units: Array
    _problems: dict[float, Problem] = field(default_factory=dict)

    def problem(self, ratio: float) -> Problem:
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
        reduction = reduction_of(self.problem(ratio), choice.rest, choice.rest_decay)
        return candidate_of(reduction, choice.pairs)

    def rows(self, candidate: Candidate, ratio: float) -> Array:
        """Return one node of the schedule, in the user's units."""
        plant = self.task.model
        wanted = self.task.specification
        units = candidate.reduction.problem.plant
        n, m = plant.B.shape
        controller = candidate.controller(plant)
        K = controller.K
        d = controller.d
        surface = Crossings(plant, controller, candidate.cycle_guess()[1], units.omega)
        band = min(BAND, surface.clearance / 2)
        if wanted.noise is not None:
            band = max(band, surface.band_for(np.diag(wanted.noise) / wanted.amplitude))
        normal, level = surface.tilted(band)
        x, u = np.split(candidate.reduction.rests.units[:, 0], [n])
        x = x * units.state_units
        u = u * units.input_units
        rows = np.zeros((2 * m - SIGNAL, n + len(STATES) + len(OWN) + 1))
        rows[:SIGNAL, :n] = K.reshape(-1, n)
        rows[SIGNAL, :n] = normal
        rows[:, n + PUSH] = np.append(d, [-level, 0, 0])
        rows[[HYSTERESIS, SPEED], n + PUSH] = band, 1 / ratio
        rows[: SIGNAL + 1, n + CENTRE] = np.append(u - K @ x, -normal @ x)
        rows[:SIGNAL, n + BIAS] = np.tile((d[0] - d[1]) / 2, 2)
        return rows

    def regulation(self, choice: _Choice, ratios: Array) -> Regulation:
        """Return the family under trims that do not move yet."""
        candidates = {ratio: self.candidate(choice, ratio) for ratio in set(ratios)}
        rows = [self.rows(candidates[ratio], ratio) for ratio in ratios]
        has_offset = all(each.reduction.rests.is_settable[0] for each in candidates.values())
        trims = Trims(np.zeros(len(GAINS)), self.task.specification.duty)
        return regulation_for(self.task, rows, SPAN, [has_offset], trims)

    def tuned(self, choice: _Choice) -> Regulation:
        still = self.regulation(choice, node_ratios(SPAN, NODES))
        wanted = self.task.specification
        # A cycle that settles slowly gets the lag of its amplitude cancelled by a boost.
        settling = 1 - np.exp(2 * np.pi * choice.pairs.real.max())
        on_duty, on_offset = self._effect_of_bias(still)
        gains = {
            "period": SHARE * (wanted.regulate is True) * min(2 * settling, 1),
            "push": max(SHARE, QUICKEST_PUSH / settling),
            "boost": max(SHARE / settling - 1, 0),
            "centre": SHARE * still.has_offsets[0],
            "bias": SHARE / on_duty if on_duty else 0.0,
            "centre_for_duty": -SHARE * still.has_offsets[0] * on_offset / on_duty
            if on_duty
            else 0.0,
        }
        return replace(still, rhythm=Trims(np.array([gains[name] for name in GAINS]), wanted.duty))

    def _effect_of_bias(self, still: Regulation) -> Array:
        """Return what a bias of one push does to the duty and, in amplitudes, to the offset."""
        plant = self.task.model
        wanted = self.task.specification
        assert wanted.dt is not None
        controller = RegulatedController(plant, still)
        dt = max(wanted.dt, wanted.period / FINE)
        found = []
        for sign in (1, -1):
            own = np.zeros(len(STATES) + len(OWN))
            own[BIAS] = sign * PROBE * wanted.amplitude
            start = np.append(plant.rest.x, own)
            outcome = evaluate(
                controller, replace(self.task.scenario_on(plant), dt=dt, start=start)
            )
            if outcome.cycle is None:
                raise NoLimitCycleError(str(outcome))
            metrics = outcome.metrics
            found.append(np.array([metrics.duty, metrics.offset / wanted.amplitude]))
        effect = (found[0] - found[1]) / (2 * PROBE)
        # An effect on the duty that single samples could explain is none to steer by.
        return effect * (abs(effect[0]) * PROBE > dt / wanted.period)
