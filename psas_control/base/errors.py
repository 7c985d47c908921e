"""The package's errors and its warning."""

from __future__ import annotations

import os
import sys
import warnings
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from psas_control.simulation.response import SwitchingResponse


class PsasError(Exception):
    """Base of the errors that a well-formed request can end in."""


class InfeasibleError(PsasError):
    """No design meets the specification."""

    def __init__(self, cause: str = "", remedy: str = "") -> None:
        super().__init__(f"{cause}; {remedy}" if remedy else cause)
        self._cause = cause


def cause_of(refusal: InfeasibleError) -> str:
    """Return a refusal's message without its remedy."""
    return refusal._cause


class IllConditionedError(InfeasibleError):
    """A refusal that rounding caused, so that another choice of poles may still work."""

    @classmethod
    def showing(cls, symptom: str) -> IllConditionedError:
        """Return the refusal for gains that show this symptom of rounding."""
        return cls(
            f"no reliable design was found: {symptom}. The gains are too sensitive to rounding"
        )


class NoLimitCycleError(PsasError):
    """The system or the data has no isolated periodic orbit to report."""


class FileFormatError(PsasError):
    """A file is damaged, ambiguous, too large or from a newer release."""


class SimulationError(PsasError):
    """A run stopped before its final time.

    Attributes
    ----------
    time : float
        When it stopped; for switches that pile up, their accumulation time.
    response : SwitchingResponse
        The run up to then.
    """

    def __init__(self, message: str, time: float, response: SwitchingResponse) -> None:
        super().__init__(message)
        self.time = time
        self.response = response

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.time, self.response)


class PsasWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it."""


def warn(message: str) -> None:
    """Issue a `PsasWarning` that points at the user's line, however deep the call."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, PsasWarning, stacklevel=level)


class ContinuationError(PsasError):
    """The function that makes the systems failed part of the way along a branch.

    Attributes
    ----------
    branch : Branch
        The part that was found.
    """

    def __init__(self, message: str, branch: Any) -> None:
        super().__init__(message)
        self.branch = branch

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.branch)
