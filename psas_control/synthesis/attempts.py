"""Setting a search up, and trying again with a finer view of what is controllable."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from psas_control.model.errors import InfeasibleError
from psas_control.model.plant import Plant
from psas_control.synthesis.checking import IllConditionedError, ill_conditioned
from psas_control.synthesis.poles import Poles
from psas_control.synthesis.problem import as_problem
from psas_control.synthesis.search import Search
from psas_control.synthesis.specification import Specification

Result = TypeVar("Result")

# A pole that the input barely reaches is first left alone, and moved only if that fails.
COUPLING_TOLERANCES = (1e-9, 1e-13)
REBALANCINGS = 4


def solved(
    solve: Callable[[Search, Plant], Result],
    plant: Plant,
    wanted: Specification,
    poles: Poles | None = None,
) -> Result:
    """Return what `solve` makes of a search, or raise the refusal that says most."""
    refusals, orders = [], set()
    for tolerance in COUPLING_TOLERANCES:
        try:
            with np.errstate(all="ignore"):  # Whatever overflows fails its check.
                search = _balanced_search(plant, wanted, poles, tolerance)
                if (order := len(search.problem.movable_poles)) not in orders:
                    orders.add(order)
                    return solve(search, plant)
        except InfeasibleError as refusal:
            refusals.append(refusal)
        except np.linalg.LinAlgError:
            refusals.append(ill_conditioned("the poles cannot be placed"))
    if isinstance(refusals[-1], IllConditionedError):
        raise InfeasibleError(*refusals[0].args)
    raise refusals[-1]


def _balanced_search(
    plant: Plant, wanted: Specification, poles: Poles | None, tolerance: float
) -> Search:
    """Weigh several inputs so that each takes a like share of its limit (Lawson's iteration)."""
    units = limits = np.array(wanted.max_input or np.ones(plant.ninputs))
    tried = [Search(as_problem(plant, wanted, units, tolerance), poles)]
    if plant.ninputs == 1 or wanted.max_input is None:
        return tried[0]
    for _ in range(REBALANCINGS):
        shares = tried[-1].at().peak_input / limits
        units = units / np.sqrt(np.maximum(shares / shares.max(), 0.1))
        tried.append(Search(as_problem(plant, wanted, units, tolerance), poles))
    return min(tried, key=lambda search: search.at().load)
