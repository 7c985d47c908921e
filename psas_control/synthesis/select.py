"""The one way to choose among candidates: `select` checks them in turn, and keeps why each lost."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from psas_control.base.errors import IllConditionedError, InfeasibleError
from psas_control.policy import Weight


class Fault(NamedTuple):
    """Something that counts against a candidate.

    Attributes
    ----------
    cause
        An `Outcome`, an exception, or anything else whose `str` says what is wrong.
    weight
        How serious the fault is: either a `Weight`, or a numeric penalty less than
        ``Weight.REQUIRED``.
    trial
        The test in which the fault appeared, if any. Its `str` names the test.
    size
        How far the candidate was from passing, if this can be measured.
    """

    cause: Any
    weight: float = Weight.REQUIRED
    trial: Any = None
    size: float = math.inf

    def __str__(self) -> str:
        return f"{self.trial}, {self.cause}" if self.trial else str(self.cause)


Check = Callable[[Any], Iterable[Fault]]


@dataclass
class Verdict:
    """The result of checking one candidate: the candidate and the faults that were found.

    `progress` counts the checks that the candidate got through.
    """

    candidate: Any = None
    faults: list[Fault] = field(default_factory=list)
    progress: int = 0

    @property
    def cost(self) -> float:
        return sum(fault.weight for fault in self.faults)

    @property
    def is_ruled_out(self) -> bool:
        return self.cost >= Weight.REQUIRED

    @property
    def worst(self) -> Fault:
        return max(self.faults, key=lambda fault: fault.weight)

    @property
    def rank(self) -> tuple[float, ...]:
        """Return the key by which candidates are sorted; lower is better.

        Acceptable candidates sort by the total weight of their faults. Rejected candidates come
        after them, starting with the candidate that came nearest to passing.
        """
        if self.is_ruled_out:
            return Weight.REQUIRED, -self.progress, self.worst.size
        return (self.cost,)


class Selection(list[Verdict]):
    """A list of the candidates that were tried, in order, each with the faults found in it."""

    @property
    def best(self) -> Verdict:
        return min(self, key=lambda verdict: verdict.rank)

    @property
    def least_cost(self) -> float:
        return min((verdict.cost for verdict in self), default=math.inf)

    def winner(self, refusal: Callable[[Fault], Exception] | None = None) -> Any:
        """Return the best candidate, or raise an error if every candidate is ruled out.

        The error comes from the worst fault of the candidate that came nearest to passing. If that
        fault's cause is not already an exception, `refusal` turns the fault into one.
        """
        if not self.best.is_ruled_out:
            return self.best.candidate
        fault = self.best.worst
        if refusal is None or isinstance(fault.cause, Exception):
            raise fault.cause
        raise refusal(fault)


def select(
    candidates: Iterable[Any],
    checks: Sequence[Check] = (),
    *,
    build: Callable[[Any], Any] | None = None,
    until: Callable[[Selection], object] | None = None,
    tolerated: float = Weight.REQUIRED,
    selection: Selection | None = None,
) -> Selection:
    """Check candidates in turn until one has no fault, and return the faults of each one tried.

    Parameters
    ----------
    candidates
        The candidates, in order of preference. The iterable is read only as far as needed. If it
        raises InfeasibleError, the search ends.
    checks
        Each yields a candidate's faults. The candidate whose faults weigh least in total wins. A
        candidate's checks stop once it cannot beat an earlier one, so put quick checks first.
    build
        Turns each item of `candidates` into the candidate to check. An InfeasibleError here rules
        out only that candidate.
    until
        A function of the results so far. The search ends early once it returns true.
    tolerated
        A candidate's checks always stop once the total weight of its faults reaches this value.
    selection
        Earlier results to append to. `candidates` and `checks` may read them during the search.
    """
    selection = Selection() if selection is None else selection
    supply = Verdict()
    # Whatever overflows fails its check.
    with np.errstate(all="ignore"), _refusal_into(supply):
        for each in candidates:
            verdict = Verdict()
            with _refusal_into(verdict):
                verdict.candidate = build(each) if build else each
                _check(verdict, checks, min(selection.least_cost, tolerated))
            selection.append(verdict)
            if not verdict.faults or (until and until(selection)):
                break
    if supply.faults:
        selection.append(supply)
    return selection


def _check(verdict: Verdict, checks: Sequence[Check], most_cost: float) -> None:
    for check in checks:
        for fault in check(verdict.candidate):
            verdict.faults.append(fault)
            if verdict.cost >= most_cost:
                return
        verdict.progress += 1


@contextmanager
def _refusal_into(verdict: Verdict) -> Iterator[None]:
    """Catch a design error in the ``with`` block, and record it as a fault in `verdict`.

    InfeasibleError and LinAlgError are caught. The candidate then ranks last, since it could not
    even be judged.
    """
    try:
        yield
    except (InfeasibleError, np.linalg.LinAlgError) as error:
        if not isinstance(error, InfeasibleError):
            error = IllConditionedError.showing("the poles cannot be placed")
        verdict.faults.append(Fault(error))
        verdict.progress = -1
