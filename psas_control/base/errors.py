"""The package's errors and its warning."""

from __future__ import annotations

import os
import sys
import warnings
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from psas_control.simulation.response import SwitchingResponse


class PsasError(Exception):
    """The base class of the errors raised when a request is valid but cannot be carried out."""


class InfeasibleError(PsasError):
    """The error when no design meets the specification. It gives the cause, then a remedy."""

    def __init__(self, cause: str = "", remedy: str = "") -> None:
        super().__init__(f"{cause}; {remedy}" if remedy else cause)
        self._cause = cause


def cause_of(refusal: InfeasibleError) -> str:
    """Return the cause that an `InfeasibleError` states, without the remedy that it suggests."""
    return refusal._cause


class IllConditionedError(InfeasibleError):
    """The error when rounding makes a design unreliable. Other poles may still work."""

    @classmethod
    def showing(cls, symptom: str) -> IllConditionedError:
        """Return the error that says the gains are too sensitive to rounding, citing `symptom`."""
        return cls(
            f"no reliable design was found: {symptom}. The gains are too sensitive to rounding"
        )


class NoLimitCycleError(PsasError):
    """The error when the system or the data has no isolated periodic orbit to report."""


class FileFormatError(PsasError):
    """The error when a file is damaged, ambiguous, too large or from a newer release."""


class SimulationError(PsasError):
    """The error when a run stops before its final time.

    Attributes
    ----------
    time : float
        The time at which the run stopped. If the switches pile up (Zeno behaviour), this is the
        limit of the switching times.
    response : SwitchingResponse
        The run up to then.
    """

    def __init__(self, message: str, time: float, response: SwitchingResponse) -> None:
        super().__init__(message)
        self.time = time
        self.response = response

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickle would otherwise call the class with the message alone.
        return type(self), (str(self), self.time, self.response)


class ContinuationError(PsasError):
    """The error raised when a continuation stops because building the next system failed.

    Attributes
    ----------
    branch : Branch
        The part of the branch that was found before the failure.
    """

    def __init__(self, message: str, branch: Any) -> None:
        super().__init__(message)
        self.branch = branch

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.branch)


class PsasWarning(UserWarning):
    """The warning that a result was returned, but that there is a reason to doubt it."""


def warn(message: str) -> None:
    """Issue a `PsasWarning` that points at the user's line, however deep the call."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, PsasWarning, stacklevel=level)
