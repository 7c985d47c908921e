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
        An `Outcome`, a refusal, or anything else whose `str` says what is wrong.
    weight
        How much it counts: a `Weight`, or a figure of demerit below ``Weight.REQUIRED``.
    trial
        The trial in which it showed, if any. Its `str` says where.
    size
        By how much the candidate missed, where that can be told.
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
    """A candidate and its faults. `progress` counts the checks that it got through."""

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
        """Lower is better. Of the candidates that are ruled out, the nearest miss ranks first."""
        if self.is_ruled_out:
            return Weight.REQUIRED, -self.progress, self.worst.size
        return (self.cost,)


class Selection(list[Verdict]):
    """The verdict on each candidate that was tried, in order."""

    @property
    def best(self) -> Verdict:
        return min(self, key=lambda verdict: verdict.rank)

    @property
    def least_cost(self) -> float:
        return min((verdict.cost for verdict in self), default=math.inf)

    def winner(self, refusal: Callable[[Fault], Exception] | None = None) -> Any:
        """Return the best candidate. If all are ruled out, raise for the nearest miss.

        `refusal` makes the error for a fault that is not an error already.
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
    """Return the verdicts on candidates in order of preference, up to the first without a fault.

    Parameters
    ----------
    candidates
        They are drawn only as they are needed. A refusal while one is drawn ends the supply.
    checks
        Each yields a candidate's faults. They stop once it can no longer be the best, so the quick
        ones should come first.
    build
        Turns what `candidates` yields into the candidate. A refusal rules out that one alone.
    until
        Ends the search early, once it is true of the verdicts so far.
    tolerated
        The cost at which a candidate's checks stop in any case.
    selection
        Verdicts to add to, which `candidates` and `checks` may then consult as they go.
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
    """Record a refusal as a fault. A candidate that could not even be judged ranks last."""
    try:
        yield
    except (InfeasibleError, np.linalg.LinAlgError) as error:
        if not isinstance(error, InfeasibleError):
            error = IllConditionedError.showing("the poles cannot be placed")
        verdict.faults.append(Fault(error))
        verdict.progress = -1
