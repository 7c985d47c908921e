"""The choice of a regulator: its rhythm, its gains and its observer."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from psas_control import policy
from psas_control.base.errors import InfeasibleError, cause_of, warn
from psas_control.base.progress import progress_bar
from psas_control.base.report import show
from psas_control.controllers.regulated import RegulatedController, regulation_of
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.metrics import sine_input
from psas_control.policy import Weight
from psas_control.synthesis.observer.preference import more_sensors, no_observer
from psas_control.synthesis.regulators.family import trimmed
from psas_control.synthesis.regulators.proposal import Proposal
from psas_control.synthesis.regulators.tracker import trackers
from psas_control.synthesis.regulators.trials import (
    MORE_DAMPING,
    Regulator,
    is_blind,
    not_computable,
)
from psas_control.synthesis.select import Fault, Selection, Verdict, select
from psas_control.synthesis.task import Task

STATE_FEEDBACK = (None,)  # In place of the observers.


def regulated_loop(task: Task) -> Loop:
    """Return the closed loop with the regulator that does best under model errors and loads.

    A new regulator must pass all the required tests. If the task comes with an existing loop and no
    regulator passes them, that loop's gains are kept, with a warning.
    """
    if task.observers is not None:
        task = replace(task, observers=list(task.observers))  # Each proposal gets them all.
        if not task.observers:
            raise no_observer()
    if task.present is not None:
        return _finished(*_kept_or_better(task, task.present))
    selection, why = _by_rhythm(task)
    selection.winner(lambda fault: _refusal(selection.best.candidate, fault))
    return _finished(selection.best, why)


def _kept_or_better(task: Task, present: Loop) -> tuple[Verdict, str]:
    """Retest the existing regulator `present`, and look for a better one if it falls short.

    Return the chosen regulator's test results, and the reason for choosing its kind.
    """
    _, regulation = regulation_of(present.controller)
    task = replace(task, sectors=regulation.sectors)
    selection = _tried(task, [Proposal(regulation, lambda: regulation, present.goal.scenario.step)])
    kept = selection[0] if selection.best.is_ruled_out else selection.best
    has_trims = present.controller.rhythm == "plant"
    # Trims have to pass every trial, since a generator could take their place.
    if kept.cost >= (Weight.SPARE if has_trims else Weight.PROMISED):
        against = f"under trims and the observer, {kept.worst}" if has_trims else present.why
        selection, why = _by_rhythm(task, against)
        if selection.least_cost < min(kept.cost, Weight.REQUIRED):
            return selection.best, why
    return kept, present.why


def _by_rhythm(task: Task, against_trims: str = "") -> tuple[Selection, str]:
    """Choose one of two kinds of regulator, and return its test results and why it was chosen.

    In the first kind, the plant itself oscillates under switching feedback that is corrected once a
    cycle. This kind is chosen if the user's arguments require it, or if it passes every test. In
    the second kind, the plant tracks a signal generator. `against_trims` may give a known reason to
    skip the first kind.
    """
    if need := _need_of_trims(task):
        return _tried(task, trimmed(task)), f"{need} asks for it"
    why = _need_of_generator(task) or against_trims
    if not why:
        selection = _tried(task, trimmed(task), must_pass_all=True)
        if not selection.best.faults:
            return selection, "under trims it passed every trial"
        fault = selection.best.worst
        why = f"under trims, {fault}" if fault.trial else cause_of(fault.cause)
    return _tried(task, trackers(task)), why


def _need_of_trims(task: Task) -> str | None:
    """Return the name of an option that requires the plant to set the timing, or None.

    For example, a duty other than 0.5 has no meaning when the plant tracks a generated sine. Raise
    ValueError if the user's options conflict.
    """
    specification = task.specification
    needs = {
        'rhythm="plant"': specification.rhythm == "plant",
        'regulate="amplitude"': specification.regulate == "amplitude",
        "poles=": task.poles is not None,
        "a duty other than 0.5": specification.duty != 0.5,
    }
    need = next((name for name, is_given in needs.items() if is_given), None)
    if need and specification.others:
        raise ValueError(f"{need} takes trims, which hold one output alone; leave it out")
    if need and specification.rhythm == "controller":
        raise ValueError(f"{need} has no meaning for a generator's sine; leave it or rhythm out")
    if need and specification.dt is None:
        raise ValueError(f"{need} takes trims, which are part of the digital controller; give dt=")
    return need


def _need_of_generator(task: Task) -> str | None:
    """Return the reason why the regulator must use a signal generator, or None.

    Without a generator, the plant's own oscillation sets the timing. Only reasons that are clear
    without simulation are considered.
    """
    specification = task.specification
    needs = {
        "that was asked": specification.rhythm == "controller",
        "a waveform needs a generator": specification.waveform is not None,
        "trims hold one output alone": specification.others,
        "trims need dt": specification.dt is None,
        "a first-order plant cannot keep one": task.model.nstates < 2,
    }
    return next((reason for reason, applies in needs.items() if applies), None)


def _tried(task: Task, proposals: Iterable[Proposal], *, must_pass_all: bool = False) -> Selection:
    """Test the proposed regulators, and return each one's faults.

    Each proposal is tested with each of the task's observers. The search ends at the first
    regulator that has no fault. If `must_pass_all` is true, a regulator's tests stop at its first
    fault, and an extra test checks that it needs little input.
    """
    checks = [Regulator.is_stable, Regulator.keeps_within_limit]
    most_slow_failures = policy.MOST_NONLINEAR_FAILURES
    if must_pass_all:
        checks.append(Regulator.takes_little_input)
        most_slow_failures = policy.MOST_NONLINEAR_TRIM_FAILURES
    checks += [Regulator.holds, Regulator.bears_noise]

    def has_taken_long(selection: Selection) -> bool:
        return sum(map(_failed_on_nonlinear_plant, selection)) >= most_slow_failures

    def candidates() -> Iterator[Regulator]:
        for proposal in proposals:
            proposal = proposal._replace(complete=cache(proposal.complete))
            for observer in task.observers or STATE_FEEDBACK:
                bar.update()
                yield Regulator(task, proposal, observer)
        raise not_computable(task)  # This names the cause only if no candidate could be judged.

    with progress_bar(None, "regulator") as bar:
        tolerated = Weight.SPARE if must_pass_all else Weight.REQUIRED
        return select(candidates(), checks, until=has_taken_long, tolerated=tolerated)


def _failed_on_nonlinear_plant(verdict: Verdict) -> bool:
    return any(fault.trial and not fault.trial.scenario.is_linear for fault in verdict.faults)


def _refusal(regulator: Regulator, fault: Fault) -> InfeasibleError:
    """Return the error to raise when no regulator passes its tests.

    `regulator` came nearest to passing, and `fault` says how it failed. The remedy in the message
    depends on both arguments.
    """
    specification = regulator.task.specification
    model = regulator.task.model
    beside = replace(specification, period=1.1 * specification.period)
    remedy = "reduce the uncertainty, sample faster, or change the period or the amplitude"
    if sine_input(model, specification) > policy.NEAR_ZERO * sine_input(model, beside) > 0:
        remedy = "the plant has a zero at this frequency, so change the period"
    elif np.isfinite(fault.size):
        remedy = "raise max_input, or lower the amplitude"
    elif regulator.task.poles is not None:
        remedy = f"{MORE_DAMPING}; or {remedy}"
    elif RegulatedController(model, regulator.proposal.sketch).rhythm == "plant":
        if model.D[specification.output].any():
            remedy = (
                "add the sensor's low-pass filter to the model, since feedthrough makes the output "
                "jump at each switch"
            )
        remedy += (
            '; or give regulate=True and rhythm="controller" with the default poles, which fixes '
            "the period"
        )
    elif model.ninputs > 1 and specification.max_input is None:
        remedy = f"give max_input, if the inputs differ much in size; or {remedy}"
    return InfeasibleError(f"no regulator was found that holds: {fault}", remedy)


def _finished(verdict: Verdict, why: str) -> Loop:
    """Return the chosen regulator's closed loop, and warn of important tests that it failed.

    The range of period setpoints is narrowed to exclude the periods at which it failed. `why` is
    stored in the loop as the reason for choosing this kind of regulator.
    """
    regulator = verdict.candidate
    loop = replace(regulator.loop, why=why)
    specification = loop.specification
    tried = [fault.trial.scenario.specification.period for fault in verdict.faults if fault.trial]
    failed = [period for period in tried if period != specification.period]
    if failed:
        loop = _within_periods(loop, failed, regulator)
    if verdict.cost >= Weight.PROMISED:
        remedy = "try the other rhythm"
        if regulator.observer:
            remedy = f"{more_sensors(loop)}, sample faster, or reduce the uncertainty"
        elif specification.waveform is not None or specification.others:
            remedy = "sample faster, or change the period"
        if failed:
            remedy += f", or keep the period within {show(loop.controller.period_range)}"
        warn(f"the regulator does not hold {verdict.worst}; {remedy}")
    if is_blind(loop):
        cause = "the uncertain plants give their output from the states in different ways"
        if loop.goal.model.D[specification.outputs].any():
            cause = (
                "the output has feedthrough, in which the states show no error of gain and no load"
            )
        warn(f"{cause}, so these move it; measure the output itself, by output_feedback")
    return loop


def _within_periods(loop: Loop, failed: list[float], regulator: Regulator) -> Loop:
    """Return the loop with its range of period setpoints narrowed to exclude `failed`.

    `failed` lists the periods at which the regulator failed a test.
    """
    model, regulation = regulation_of(loop.controller)
    own = loop.specification.period
    below = max((period for period in failed if period < own), default=0)
    above = min((period for period in failed if period > own), default=np.inf)
    tried = own * np.array([1.0, *policy.TRIAL_PERIODS])
    held = np.clip(tried[(below < tried) & (tried < above)], *regulation.period_range).tolist()
    regulation = replace(regulation, period_range=(min(held), max(held)))
    return loop.under(RegulatedController(model, regulation, regulator.observer))
