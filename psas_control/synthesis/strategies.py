"""The ways in which gains are looked for, in the order in which they are tried."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.errors import IllConditionedError, InfeasibleError
from psas_control.base.linalg import spectral_radius
from psas_control.designs.specification import Specification
from psas_control.model.plant import Plant
from psas_control.synthesis.gains.default_poles import REST_DECAY, without_any_two
from psas_control.synthesis.gains.pole_search import PoleSearch
from psas_control.synthesis.gains.poles import Poles
from psas_control.synthesis.gains.problem import as_problem
from psas_control.synthesis.gains.reduction import reduction_of

Result = TypeVar("Result")

# A pole that the input barely reaches is first left alone, and moved only if that fails.
COUPLING_TOLERANCES = (1e-9, 1e-13)
REBALANCINGS = 4  # Rounds of Lawson's iteration.
CLEARLY_LIGHTER = 0.999  # The ratio of peaks at which one input is preferred to all.
MOST_ORDER_TO_RETRY = 24  # The choices of two poles grow with its square.
FAR_APART = 1e3  # A period this far from the plant's rates may be in the wrong unit.


@dataclass(frozen=True, eq=False)
class Request:
    """What is asked, and how weak a coupling from the input counts as none."""

    plant: Plant
    wanted: Specification
    poles: Poles | None
    tolerance: float

    @property
    def input_weights(self) -> Array:
        limits = np.array(self.wanted.max_input or np.ones(self.plant.ninputs))
        return np.maximum(limits / limits.max(), 1e-30)

    def search_with(self, input_units: Array) -> PoleSearch:
        return PoleSearch(
            as_problem(self.plant, self.wanted, input_units, self.tolerance), self.poles
        )

    @cached_property
    def joint_search(self) -> PoleSearch:
        """Lawson's iteration weighs the inputs so that each takes a like share of its limit."""
        units = self.input_weights * self.plant.B.any(axis=0)  # Feedthrough alone cannot help.
        searches = [self.search_with(units)]
        if self.wanted.max_input is None or searches[0].problem.has_one_input:
            return searches[0]
        for _ in range(REBALANCINGS):
            shares = searches[-1].at().peak_input / self.wanted.max_input
            units = units / np.sqrt(np.maximum(shares / shares.max(), 0.1))
            searches.append(self.search_with(units))
        return min(searches, key=lambda search: search.at().load)


def lightest_input(request: Request) -> Iterator[PoleSearch]:
    """One input alone, if it does as much as all of them with a lower peak."""
    joint, lighter = request.joint_search, []
    for alone in [] if joint.problem.has_one_input else np.diag(request.input_weights):
        with _logged([]):
            if _does_better(search := request.search_with(alone), joint):
                lighter.append(search)
    yield from sorted(lighter, key=lambda search: search.at().load)[:1]


def all_inputs(request: Request) -> Iterator[PoleSearch]:
    """The inputs share the work, and the oscillator takes the plant's two slowest poles."""
    yield request.joint_search


def easiest_poles(request: Request) -> Iterator[PoleSearch]:
    """The oscillator takes the poles that need least gain: the slowest may be too close to part."""
    problem, poles = request.joint_search.problem, request.poles
    is_free = poles is None or poles.rest is None
    if is_free and problem.has_one_input and 2 < problem.order <= MOST_ORDER_TO_RETRY:
        choices = without_any_two(problem.movable_poles)
        problems = (replace(problem, spared_poles=spared) for spared in choices)
        best = min(problems, key=lambda each: np.abs(reduction_of(each, None, REST_DECAY).K).max())
        yield PoleSearch(best, poles)


STRATEGIES = (lightest_input, all_inputs)
AFTER_ROUNDING_TROUBLE = (easiest_poles,)


def solved(
    solve: Callable[[PoleSearch], Result],
    plant: Plant,
    wanted: Specification,
    poles: Poles | None = None,
) -> tuple[Result, str]:
    """Return what `solve` makes of the first search that works, and the name of its strategy."""
    causes: list[InfeasibleError] = []
    orders: set[int] = set()
    with np.errstate(all="ignore"):  # Whatever overflows fails its check.
        for tolerance in COUPLING_TOLERANCES:
            request = Request(plant, wanted, poles, tolerance)
            with _logged(causes):
                if (order := request.joint_search.problem.order) not in orders:
                    orders.add(order)
                    return _first_solved(solve, request)
    # If the finer view only ends in rounding trouble, the coarser one had the cause right.
    cause = causes[0] if isinstance(causes[-1], IllConditionedError) else causes[-1]
    hint = _time_scales(plant, wanted) if isinstance(cause, IllConditionedError) else ""
    raise InfeasibleError(f"{cause}{hint}")


def _first_solved(solve: Callable[[PoleSearch], Result], request: Request) -> tuple[Result, str]:
    refusals: list[InfeasibleError] = []
    for strategy in STRATEGIES + AFTER_ROUNDING_TROUBLE:
        if strategy in STRATEGIES or any(isinstance(r, IllConditionedError) for r in refusals):
            for search in _until_refused(strategy(request), refusals):
                with _logged(refusals):
                    return solve(search), strategy.__name__
    raise refusals[0]


def _until_refused(
    searches: Iterator[PoleSearch], refusals: list[InfeasibleError]
) -> Iterator[PoleSearch]:
    with _logged(refusals):
        yield from searches


@contextmanager
def _logged(refusals: list[InfeasibleError]) -> Iterator[None]:
    try:
        yield
    except InfeasibleError as refusal:
        refusals.append(refusal)
    except np.linalg.LinAlgError:
        refusals.append(IllConditionedError.showing("the poles cannot be placed"))


def _does_better(search: PoleSearch, other: PoleSearch) -> bool:
    """Say whether a search controls as much as another, the offset too, with a lower peak."""
    if search.problem.order != other.problem.order:
        return False
    mine, theirs = search.at(), other.at()
    sets_offset = mine.reduction.unit_offset is not None or theirs.reduction.unit_offset is None
    return sets_offset and mine.load < theirs.load * CLEARLY_LIGHTER


def _time_scales(plant: Plant, wanted: Specification) -> str:
    """Point out a rate so far from the plant's that it may be in the wrong unit."""
    rate = spectral_radius(plant.A)
    if not rate or 1 / FAR_APART < rate / wanted.omega < FAR_APART:
        return ""
    return (
        f". Check the units: period = {wanted.period:g} is omega = {wanted.omega:.3g}, and the "
        f"plant's fastest pole has size {rate:.3g}"
    )
