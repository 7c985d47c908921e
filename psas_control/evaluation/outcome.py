"""What a loop does in one scenario: a status, and the figures if it oscillates."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.errors import NoLimitCycleError
from psas_control.base.report import Report, Section
from psas_control.evaluation.metrics import Metrics, Miss, metrics_of
from psas_control.evaluation.specification import UNSPECIFIED, Specification


class Status(enum.Enum):
    """The verdict on a loop, such as passing, chattering or diverging.

    Each member's value is the text that reports it to the user.
    """

    PASSES = ""

    # The loop oscillates, with a reservation.
    SETTLES_SLOWLY = "it settles very slowly, so these figures may still move"
    JITTERS = "it does not lock, so its switches jitter"
    NOT_REACHED = "stable, but not reached from the nominal cycle: {detail}"

    # The loop oscillates, but not as specified.
    MISSES = "the loop {detail.verb}"
    OFF_SETPOINT = "the {detail.name} is still off by {detail.percent:.3g} % when the run ends"
    CHATTERS = "the switching chatters"

    # The oscillation is lost.
    UNSTABLE = "the loop is unstable"
    UNSTABLE_SAMPLED = "the sampled loop is unstable, and diverges from distant starts"
    UNDAMPED = "the sampled loop has a pole that does not clearly decay"
    UNSTABLE_CYCLE = "the cycle is unstable"
    DIVERGES = "the run diverges"
    STOPS = "the sampled loop stops switching"
    NO_CYCLE = "{detail}"


PASSING = (Status.PASSES, Status.SETTLES_SLOWLY, Status.JITTERS, Status.NOT_REACHED)
NEUTRAL = 1e-9  # The rounding that a multiplier can gather over the samples of a period.


@dataclass(frozen=True, eq=False, repr=False)
class SampledCycle(Report):
    """The steady oscillation of a digital loop, measured at its samples.

    Attributes
    ----------
    period : float
        The mean period, since the loop need not lock to a whole number of samples.
    multipliers : ndarray
        The factors by which small perturbations grow in one period, largest first. They apply only
        to perturbations too small to move a switch to another sample. They are NaN if the plant is
        nonlinear, or if the controller corrects its switching law once per cycle.
    output_range, control_range : ndarray, (signal, 2)
    """

    period: float
    multipliers: Array | ComplexArray
    output_range: Array
    control_range: Array

    @property
    def is_stable(self) -> bool:
        return not (np.abs(self.multipliers) >= 1 - NEUTRAL).any()

    def _describe(self) -> tuple[str, list[Section]]:
        rows = [("period", self.period), ("output range", self.output_range)]
        return "SampledCycle", [Section(rows)]


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result of evaluating a controller on one plant, as `evaluate` returns it.

    It is truthy if the loop passes, and ``str(outcome)`` says what happened.

    Attributes
    ----------
    cycle
        The steady oscillation, with its multipliers. It is an exactly solved cycle or a
        `SampledCycle`. It is None if the oscillation is lost, or if the test did not need the
        cycle.
    detail
        The detail for the status message: the figure that is off, or a report from a search.
    specification, sampled
        `sampled` contains the metrics of a sampled run. If it is None, `metrics` measures `cycle`
        at the outputs that `specification` names.
    state, mode
        The final state and mode of a sampled run. Another run can continue from them.
    rival
        The metrics of a second oscillation, which fails the specification and is reached from some
        initial states.
    is_proved
        True if linear theory or a solved cycle proves the status. False if the status comes from a
        simulation.
    is_bounded
        For a simulated loop, whether all its trajectories are proved to stay bounded.
    """

    status: Status
    cycle: Any = None
    detail: Miss | Outcome | str = ""
    specification: Specification = UNSPECIFIED
    sampled: Metrics | None = None
    state: Any = None
    mode: int | None = None
    rival: Metrics | None = None
    is_proved: bool = False
    is_bounded: bool = False

    def __bool__(self) -> bool:
        return self.status in PASSING

    def __str__(self) -> str:
        return self.status.value.format(detail=self.detail)

    @cached_property
    def metrics(self) -> Metrics:
        """The figures of `cycle`, measured on demand.

        Raises `NoLimitCycleError` if there is no cycle.
        """
        if self.cycle is None:
            raise NoLimitCycleError(str(self))
        return self.sampled or metrics_of(self.cycle, self.specification)
