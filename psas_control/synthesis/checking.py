"""A design's check of itself, made on the gains as the user receives them."""

from collections.abc import Iterable
from dataclasses import replace

from psas_control.base.errors import IllConditionedError, InfeasibleError, NoLimitCycleError
from psas_control.cycles.cycle import cycle_near
from psas_control.cycles.solver import Failure
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.reports.design import Design, design_of
from psas_control.evaluation.specification import Specification, with_default_offsets
from psas_control.model.plant import Plant
from psas_control.proof.certify import quick_certificate
from psas_control.synthesis.gains.candidate import Candidate
from psas_control.synthesis.warnings import warn_if_fragile, warn_of_overshoot

MOST_WITH_RIVALS = 6  # Candidates that are tried in the hope of one with no rival.


def first_to_pass(candidates: Iterable[Candidate], plant: Plant) -> tuple[Loop, Candidate]:
    """Return the first loop that passes its check with no rival, or else the first to pass."""
    passed = []
    refusals = []
    for candidate in candidates:
        try:
            passed.append((loop := checked_loop(candidate, plant), candidate))
        except InfeasibleError as refusal:
            refusals.append(refusal)
            continue
        if loop.rival is None:
            return loop, candidate
        if len(passed) == MOST_WITH_RIVALS:
            break
    if not passed:
        raise refusals[0]
    return passed[0]


def checked_loop(candidate: Candidate, plant: Plant) -> Loop:
    """Close a candidate's loop, and return it if it meets its specification."""
    wanted = candidate.reduction.problem.specification
    levels = [0.0 if is_settable else None for is_settable in candidate.reduction.rests.is_settable]
    wanted = with_default_offsets(wanted, levels)
    loop = Loop.of([plant], candidate.controller(plant), wanted, candidate.cycle_guess())
    if wanted.dt is None:
        return _proved(loop, candidate, wanted)
    try:
        miss = loop.metrics.worst_miss(wanted)
    except NoLimitCycleError as failure:
        raise InfeasibleError(f"{failure}; sample faster") from None
    if miss:
        raise InfeasibleError(f"sampled at dt = {wanted.dt:g}, the loop {miss}; sample faster")
    return loop


def _proved(loop: Loop, candidate: Candidate, wanted: Specification) -> Loop:
    if isinstance(cycle := cycle_near(loop.system, *candidate.cycle_guess()), Failure):
        raise IllConditionedError.showing(
            f"the closed loop does not follow the intended cycle ({cycle.value})"
        )
    certificate = quick_certificate(loop.system, cycle)
    if not certificate:
        raise IllConditionedError.showing(f"its global stability is {certificate.reason}")
    loop = replace(loop, cycle_guess=cycle, proof=certificate)
    if miss := loop.metrics.worst_miss(wanted):
        raise IllConditionedError.showing(f"the closed loop {miss}")
    return loop


def checked_design(loop: Loop) -> Design:
    """Measure the loop as it will run, which its trials may only have stood in for."""
    try:
        misses = loop.misses
    except NoLimitCycleError as error:
        misses = str(error)
    if misses:
        raise InfeasibleError(f"the loop fails its check: {misses}; give a smaller dt")
    warn_of_overshoot(loop)
    warn_if_fragile(loop)
    return design_of(loop)
