"""The choice of a regulator, by trials on plants that differ from the model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from psas_control.base.errors import InfeasibleError, NoLimitCycleError, warn
from psas_control.base.progress import progress_bar
from psas_control.base.report import show
from psas_control.controllers.controller import estimator_of
from psas_control.controllers.estimator import Estimator
from psas_control.controllers.regulated import RegulatedController, regulation_of
from psas_control.controllers.regulation import Regulation
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.metrics import sine_input
from psas_control.evaluation.specification import with_default_offsets
from psas_control.model.plant import Plant
from psas_control.synthesis.regulators.family import trimmed
from psas_control.synthesis.regulators.proposal import Proposal
from psas_control.synthesis.regulators.tracker import trackers
from psas_control.synthesis.regulators.trials import (
    RATIOS,
    Trial,
    Weight,
    failed_trials,
    first_unstable,
    is_blind,
)
from psas_control.synthesis.task import Task

NEAR_ZERO = 100  # Times the input that a sine takes at a period 10 % longer.
MOST_ON_MACHINE = 5  # Regulators of one kind that are run on a nonlinear plant.


class Verdict(NamedTuple):
    """A loop, and the trials that it failed, each with how."""

    loop: Loop
    failures: tuple[tuple[Trial, str], ...]

    @property
    def faults(self) -> int:
        return sum(trial.weight for trial, _ in self.failures)

    @property
    def overload(self) -> float:
        return max((trial.overload for trial, _ in self.failures), default=0.0)

    def worst(self, least: Weight = Weight.SPARE) -> str | None:
        """Describe the gravest failure, if one counts so much."""
        grave = [(trial, how) for trial, how in self.failures if trial.weight >= least]
        trial, how = max(grave, key=lambda each: each[0].weight, default=(None, ""))
        return trial and f"{trial.name}, {how}"


def regulated_loop(task: Task) -> Loop:
    """Return the regulator that does best in the trials, if it passes those that it must."""
    verdict = best_verdict(task, [None])
    if failure := verdict.worst(Weight.REQUIRED):
        remedy = _remedy(task, verdict)
        raise InfeasibleError(f"no regulator was found that holds: {failure}; {remedy}")
    return finished(verdict)


def _remedy(task: Task, verdict: Verdict) -> str:
    wanted = task.wanted
    plant = task.plant
    beside = replace(wanted, period=1.1 * wanted.period)
    if sine_input(plant, wanted) > NEAR_ZERO * sine_input(plant, beside) > 0:
        return "the plant has a zero at this frequency, so change the period"
    if verdict.overload:
        return "raise max_input, or lower the amplitude"
    remedy = "reduce the uncertainty, sample faster, or change the period or the amplitude"
    if verdict.loop.has_trims and plant.D[wanted.output].any():
        remedy = (
            "add the sensor's low-pass filter to the model, since feedthrough makes the output "
            "jump at each switch"
        )
    if verdict.loop.has_trims:
        generator = 'give regulate=True and rhythm="controller" with the default poles'
        return f"{remedy}; or {generator}, which fixes the period"
    if plant.ninputs > 1 and wanted.max_input is None:
        return f"give max_input, if the inputs differ much in size; or {remedy}"
    return remedy


def finished(verdict: Verdict) -> Loop:
    """State the periods at which the loop held, and warn of any other promise that it broke."""
    loop = verdict.loop
    model, regulation = regulation_of(loop.controller)
    period = loop.wanted.period
    failed = [trial.ratio for trial, _ in verdict.failures if trial.ratio != 1]
    if failed:
        below = max((ratio for ratio in failed if ratio < 1), default=0)
        above = min((ratio for ratio in failed if ratio > 1), default=np.inf)
        shortest, longest = regulation.period_range
        held = [period * ratio for ratio in (*RATIOS, 1.0) if below < ratio < above]
        held = np.clip(held, shortest, longest).tolist()
        regulation = replace(regulation, period_range=(min(held), max(held)))
        loop = loop.under(
            RegulatedController(model, regulation, estimator_of(loop.controller)), loop.wanted
        )
    if failure := verdict.worst(Weight.PROMISED):
        has_choice = loop.wanted.waveform is None and not loop.wanted.others
        remedy = "try the other rhythm" if has_choice else "sample faster, or change the period"
        if estimator_of(loop.controller):
            remedy = "measure more outputs, or regulate one that is measured"
        remedy += f", or keep the period within {show(regulation.period_range)}" if failed else ""
        warn(f"the regulator does not hold {failure}; {remedy}")
    if is_blind(loop):
        warn(
            "the output has feedthrough, in which the states show no error of gain and no load, so "
            "these move it; measure the output itself, by output_feedback"
        )
    return loop


def best_verdict(task: Task, estimators: Sequence[Estimator | None], why: str = "") -> Verdict:
    """Keep the rhythm in the plant if that is asked, or if it passes every trial.

    `why` is a reason against it that is known already.
    """
    wanted = task.wanted
    if need := _need_of_trims(task):
        if wanted.dt is None:
            raise ValueError(
                f"{need} takes trims, which are part of the digital controller; give dt="
            )
        return _because(best_of(task, trimmed(task), estimators), f"{need} asks for it")
    if wanted.rhythm == "controller":
        why = "that was asked"
    elif wanted.waveform is not None:
        why = "a waveform needs a generator"
    elif wanted.others:
        why = "trims hold one output alone"
    elif wanted.dt is None:
        why = "trims need dt"
    elif task.plant.nstates < 2:
        why = "a first-order plant cannot keep one"
    elif not why:
        try:
            verdict = best_of(task, trimmed(task), estimators, is_strict=True)
            if not verdict.failures:
                return _because(verdict, "under trims it passed every trial")
            why = f"under trims, {verdict.worst()}"
        except InfeasibleError as refusal:
            why = str(refusal).split(";")[0]
    return _because(best_of(task, trackers(task), estimators), why)


def _need_of_trims(task: Task) -> str | None:
    wanted = task.wanted
    needs = {
        'rhythm="plant"': wanted.rhythm == "plant",
        'regulate="amplitude"': wanted.regulate == "amplitude",
        "poles=": task.poles is not None,
        "a duty other than 0.5": wanted.duty != 0.5,
    }
    need = next((name for name, is_given in needs.items() if is_given), None)
    if need and wanted.others:
        raise ValueError(f"{need} takes trims, which hold one output alone; leave it out")
    if need and wanted.rhythm == "controller":
        raise ValueError(f"{need} has no meaning for a generator's sine; leave it or rhythm out")
    return need


def _because(verdict: Verdict, why: str) -> Verdict:
    return verdict._replace(loop=replace(verdict.loop, why=why))


def best_of(
    task: Task,
    proposals: Iterable[Proposal],
    estimators: Sequence[Estimator | None],
    *,
    is_strict: bool = False,
) -> Verdict:
    """Return the first regulator that fails no trial, or else the one with the fewest faults."""
    best = None
    on_machine = 0
    with np.errstate(all="ignore"), progress_bar(None, "trial") as bar:
        for loop, failures in _entrants(task, proposals, estimators, is_strict, bar.update):
            verdict = Verdict(loop, ())
            # Its trials end as soon as it can no longer be the best.
            enough = 1 if is_strict else min(best.faults if best else np.inf, Weight.REQUIRED)
            while verdict.faults < enough and (failure := next(failures, None)):
                verdict = Verdict(loop, (*verdict.failures, failure))
            if best is None or verdict.faults < best.faults or 0 < verdict.overload < best.overload:
                best = verdict
            on_machine += any(not isinstance(trial.plant, Plant) for trial, _ in verdict.failures)
            if not best.faults or on_machine >= (2 if is_strict else MOST_ON_MACHINE):
                break
    if best is None:
        raise InfeasibleError("no regulator can be computed in floating point; reduce the model")
    return best


def _entrants(
    task: Task,
    proposals: Iterable[Proposal],
    estimators: Sequence[Estimator | None],
    is_strict: bool,
    tick: Callable[[], object],
) -> Iterator[tuple[Loop, Iterator[tuple[Trial, str]]]]:
    """Yield each regulator's loop under each observer, and its failures as they are asked for."""
    for proposal in proposals:
        own = _with_offset(task, proposal.sketch)
        complete = cache(proposal.complete)
        for estimator in estimators:
            loop = own.loop(RegulatedController(task.plant, proposal.sketch, estimator))
            if unstable := first_unstable(own, loop, proposal.step):
                yield loop, iter([(unstable, "the loop is unstable")])
                continue
            try:
                loop = own.loop(RegulatedController(task.plant, complete(), estimator))
            except (ValueError, InfeasibleError, NoLimitCycleError):
                break  # At some period of its range it cannot be computed.
            yield loop, failed_trials(own, loop, proposal.step, is_strict, tick)


def _with_offset(task: Task, regulation: Regulation) -> Task:
    rests = zip(
        task.plant.rest.y[task.wanted.outputs].tolist(), regulation.has_offsets, strict=True
    )
    levels = [level if is_settable else None for level, is_settable in rests]
    return replace(task, wanted=with_default_offsets(task.wanted, levels))
