"""The ways in which gains are looked for, in the order in which they are tried."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from psas_control import policy
from psas_control.base.arrays import Array
from psas_control.base.errors import IllConditionedError, InfeasibleError
from psas_control.base.linalg import spectral_radius
from psas_control.base.report import show
from psas_control.evaluation.specification import Specification
from psas_control.model.plant import Plant
from psas_control.synthesis.gains.pole_search import PoleSearch
from psas_control.synthesis.gains.poles import Poles, without_any_two
from psas_control.synthesis.gains.problem import as_problem
from psas_control.synthesis.gains.reduction import reduction_of
from psas_control.synthesis.gains.scaling import WEAK_COUPLING, WEAKEST_COUPLING, input_weights
from psas_control.synthesis.select import Selection, select

Result = TypeVar("Result")


REBALANCINGS = 4  # Rounds of Lawson's iteration.
UNCOMPUTABLE = InfeasibleError, np.linalg.LinAlgError


@dataclass(frozen=True, eq=False)
class Request:
    """The plant, specification and fixed poles for which gains are to be found.

    A state counts as uncontrollable if its coupling to the inputs is weaker than `tolerance`.
    """

    plant: Plant
    specification: Specification
    poles: Poles | None
    tolerance: float

    def search_with(self, input_units: Array) -> PoleSearch:
        """Return a search over closed-loop poles, with the inputs scaled by `input_units`.

        ``input_units[i]`` is the magnitude of input i that counts as one unit of control effort.
        """
        problem = as_problem(self.plant, self.specification, input_units, self.tolerance)
        return PoleSearch(problem, self.poles)

    @cached_property
    def joint_search(self) -> PoleSearch:
        """Return the search over closed-loop poles that uses all the inputs together.

        If the inputs have limits, Lawson's iteration reweights the inputs until each input uses a
        similar fraction of its limit.
        """
        units = input_weights(self.plant, self.specification)
        searches = [self.search_with(units)]
        if self.specification.max_input is None or searches[0].problem.has_one_input:
            return searches[0]
        for _ in range(REBALANCINGS):
            shares = searches[-1].at().usages
            units /= np.sqrt(np.maximum(shares / shares.max(), 0.1))
            searches.append(self.search_with(units))
        return min(searches, key=lambda search: search.at().usage)

    @cached_property
    def single_searches(self) -> list[PoleSearch]:
        """Return one pole search for each input that can make the oscillation by itself.

        The search that needs the least input comes first. A plant with only one input gives an
        empty list.
        """
        if self.joint_search.problem.has_one_input:
            return []
        usages = {}
        for alone in np.diag(input_weights(self.plant, self.specification)):
            with suppress(*UNCOMPUTABLE):
                search = self.search_with(alone)
                usages[search] = np.nan_to_num(search.at().usage, nan=np.inf)
        return sorted(usages, key=usages.__getitem__)


def lightest_input(request: Request) -> Iterator[PoleSearch]:
    """Yield a pole search that uses a single input, if that is better than using all inputs.

    The single input must have a clearly lower peak, and must control just as many states. If the
    inputs together can set the output's offset, the single input must be able to set it too.
    """
    for search in request.single_searches:
        with suppress(*UNCOMPUTABLE):
            if _does_better(search, request.joint_search):
                yield search
                return


def all_inputs(request: Request) -> Iterator[PoleSearch]:
    """Yield the default pole search, which uses all the plant's inputs together."""
    yield request.joint_search


def easiest_poles(request: Request) -> Iterator[PoleSearch]:
    """Yield a pole search that picks which two plant poles to turn into the oscillating pair.

    It picks the two poles that need the smallest gains. This strategy is a fallback. The default
    strategy picks the two slowest poles, but they may be too close together to separate.
    """
    problem = request.joint_search.problem
    poles = request.poles
    is_free = poles is None or poles.rest is None
    if is_free and problem.has_one_input and problem.order > 2:
        choices = without_any_two(problem.controllable_poles)
        problems = (replace(problem, spared_poles=spared) for spared in choices)
        best = min(problems, key=lambda each: np.abs(reduction_of(each).K).max())
        yield PoleSearch(best, poles)


def any_one_input(request: Request) -> Iterator[PoleSearch]:
    """Yield pole searches that each use only one of the plant's inputs.

    This is a fallback. With several inputs, the closed-loop eigenvectors must be chosen, and the
    choice can be poor. With one input, the poles determine the eigenvectors.
    """
    yield from request.single_searches[: policy.MOST_RETRIES]


def fewest_poles(request: Request) -> Iterator[PoleSearch]:
    """Yield pole searches that move as few of the plant's poles as possible.

    Each search moves the unstable and marginally stable poles. It moves up to two more poles to
    form the oscillating pair. The other poles stay where they are, so the loop may settle slowly.
    """
    if request.poles is not None and request.poles.rest is not None:
        return
    problem = request.joint_search.problem
    gains = {}
    for moved in problem.few_poles():
        with suppress(*UNCOMPUTABLE):
            search = PoleSearch(problem.moving_only(moved), request.poles)
            gains[search] = np.nan_to_num(np.abs(search.at().K).max(), nan=np.inf)
    yield from sorted(gains, key=gains.__getitem__)[: policy.MOST_RETRIES]


STRATEGIES = (lightest_input, all_inputs)
AFTER_ROUNDING_TROUBLE = (easiest_poles, any_one_input, fewest_poles)


def by_first_strategy(
    solve: Callable[[PoleSearch], Result],
    plant: Plant,
    specification: Specification,
    poles: Poles | None = None,
) -> tuple[Result, str]:
    """Try each way of finding gains until one works, and return its result and its name.

    Each way, or strategy, supplies one or more `PoleSearch` objects. `solve` turns such an object
    into a result, or raises an error if it cannot.
    """
    requests = [
        Request(plant, specification, poles, each) for each in (WEAK_COUPLING, WEAKEST_COUPLING)
    ]
    orders: set[int] = set()

    def sees_other_poles(request: Request) -> bool:
        with suppress(*UNCOMPUTABLE):
            return request.joint_search.problem.order not in orders
        return True

    def solved(request: Request) -> tuple[Result, str]:
        orders.add(request.joint_search.problem.order)
        return _solved(solve, request)

    selection = select(filter(sees_other_poles, requests), build=solved)
    if not selection.best.faults:
        return selection.winner()
    # If the finer tolerance only ends in rounding trouble, the coarser one had the cause right.
    cause = selection[-1].worst.cause
    if isinstance(cause, IllConditionedError):
        cause = selection[0].worst.cause
    if isinstance(cause, IllConditionedError):
        raise InfeasibleError(f"{cause}{_why_ill_conditioned(requests[-1])}")
    raise cause


def _solved(solve: Callable[[PoleSearch], Result], request: Request) -> tuple[Result, str]:
    """Run `solve` with each strategy until one works. Return the result and the strategy's name.

    The fallback strategies are tried only if rounding error has caused a failure.
    """
    selection = Selection()
    for strategy in STRATEGIES + AFTER_ROUNDING_TROUBLE:
        causes = (verdict.worst.cause for verdict in selection)
        if strategy in STRATEGIES or any(isinstance(each, IllConditionedError) for each in causes):
            select(strategy(request), build=solve, selection=selection)
        if selection.least_cost == 0:
            break
    return selection.winner(), strategy.__name__


def _does_better(search: PoleSearch, other: PoleSearch) -> bool:
    """Return whether `search` needs a clearly lower peak input than `other`, and loses nothing.

    To lose nothing, it must move as many poles as `other`, and be able to set the output's offset
    if `other` can.
    """
    if search.problem.order != other.problem.order:
        return False
    mine = search.at()
    theirs = other.at()
    if theirs.reduction.equilibria.is_settable[0] and not mine.reduction.equilibria.is_settable[0]:
        return False
    return mine.usage < theirs.usage * policy.CLEARLY_LIGHTER


@np.errstate(all="ignore")
def _why_ill_conditioned(request: Request) -> str:
    """Return the text that ends the error message when rounding has spoiled a design.

    It gives the likely cause, if one can be identified, and a remedy.
    """
    specification = request.specification
    rate = spectral_radius(request.plant.A)
    with suppress(*UNCOMPUTABLE):
        pole = request.joint_search.problem.barely_reached()
        if pole is not None:
            return (
                f", since the input barely reaches the pole at {show(pole)}, which has to move; "
                "add an input that does, or take that state out of the model"
            )
    if rate and not 1 / policy.FAR_APART < rate / specification.omega < policy.FAR_APART:
        return (
            ", and the period is far from the plant's own time scales; change it, or reduce the "
            f"model. Check the units: period = {specification.period:g} is omega = "
            f"{specification.omega:.3g}, and the plant's fastest pole has size {rate:.3g}"
        )
    if request.poles is not None:
        return " with these poles; give ones nearer the plant's own, or leave poles out"
    return ", as many poles have to move far; reduce the model, or change the period or dt"
