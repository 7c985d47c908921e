"""Setting a search up, and trying again with a finer view of what is controllable."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.errors import InfeasibleError
from psas_control.base.linalg import spectral_radius
from psas_control.designs.specification import Specification
from psas_control.model.plant import Plant
from psas_control.synthesis.gains.pole_search import Search
from psas_control.synthesis.gains.poles import Poles
from psas_control.synthesis.gains.problem import as_problem
from psas_control.synthesis.gains.rounding import IllConditionedError

Result = TypeVar("Result")

# A pole that the input barely reaches is first left alone, and moved only if that fails.
COUPLING_TOLERANCES = (1e-9, 1e-13)
REBALANCINGS = 4
CLEARLY_LIGHTER = 0.999
FAR_APART = 1e3


def solved(
    solve: Callable[[Search, Plant], Result],
    plant: Plant,
    wanted: Specification,
    poles: Poles | None = None,
) -> Result:
    """Return what `solve` makes of the most promising search that works."""
    refusals: list[InfeasibleError] = []
    orders = set()
    with np.errstate(all="ignore"):  # Whatever overflows fails its check.
        for tolerance in COUPLING_TOLERANCES:
            searches = []
            with _logged(refusals):
                searches = _searches(plant, wanted, poles, tolerance)
            if not searches or searches[0].problem.order in orders:
                continue
            orders.add(searches[0].problem.order)
            with _logged(refusals):
                return _first_solved(solve, plant, searches)
    # If the finer view only ends in rounding trouble, the coarser one had the cause right.
    cause = refusals[0] if isinstance(refusals[-1], IllConditionedError) else refusals[-1]
    hint = _time_scales(plant, wanted) if isinstance(cause, IllConditionedError) else ""
    raise InfeasibleError(f"{cause}{hint}")


def _time_scales(plant: Plant, wanted: Specification) -> str:
    """Point out a rate so far from the plant's that it may be in the wrong unit."""
    rate = spectral_radius(plant.A)
    if not rate or 1 / FAR_APART < rate / wanted.omega < FAR_APART:
        return ""
    return (
        f". Check the units: period = {wanted.period:g} is omega = {wanted.omega:.3g}, and the "
        f"plant's fastest pole has size {rate:.3g}"
    )


def _first_solved(
    solve: Callable[[Search, Plant], Result], plant: Plant, searches: list[Search]
) -> Result:
    refusals: list[InfeasibleError] = []
    for search in searches:
        with _logged(refusals):
            return solve(search, plant)
    if isinstance(refusals[-1], IllConditionedError):
        with _logged(refusals):
            if (gentler := searches[-1].with_least_gain()) is not None:
                return solve(gentler, plant)
    raise refusals[0]


@contextmanager
def _logged(refusals: list[InfeasibleError]) -> Iterator[None]:
    try:
        yield
    except InfeasibleError as refusal:
        refusals.append(refusal)
    except np.linalg.LinAlgError:
        refusals.append(IllConditionedError.showing("the poles cannot be placed"))


def _searches(
    plant: Plant, wanted: Specification, poles: Poles | None, tolerance: float
) -> list[Search]:
    """Return ways to share the work among the inputs, the lightest first."""

    def search_with(input_units: Array) -> Search:
        return Search(as_problem(plant, wanted, input_units, tolerance), poles)

    limits = np.array(wanted.max_input or np.ones(plant.ninputs))
    weights = np.maximum(limits / limits.max(), 1e-30)
    units = weights * plant.B.any(axis=0)  # An input that only feeds through cannot help.
    joint = [search_with(units)]
    if joint[0].problem.has_one_input:
        return joint
    # Lawson's iteration weighs the inputs so that each takes a like share of its limit.
    for _ in range(0 if wanted.max_input is None else REBALANCINGS):
        shares = joint[-1].at().peak_input / limits
        units = units / np.sqrt(np.maximum(shares / shares.max(), 0.1))
        joint.append(search_with(units))
    best = min(joint, key=lambda search: search.at().load)
    lighter = []
    for alone in np.diag(weights):
        with _logged([]):
            if _does_better(search := search_with(alone), best):
                lighter.append(search)
    return [*sorted(lighter, key=lambda search: search.at().load)[:1], best]


def _does_better(search: Search, other: Search) -> bool:
    """Say whether a search controls as much as another, the offset too, with a lower peak."""
    if search.problem.order != other.problem.order:
        return False
    mine, theirs = search.at(), other.at()
    sets_offset = mine.reduction.unit_offset is not None or theirs.reduction.unit_offset is None
    return sets_offset and mine.load < theirs.load * CLEARLY_LIGHTER
