"""A digital controller's constants, its memory, and its compiled step.

`controller.sample` and `sampled_response` both call `step`. An exported C header holds the same
constants and the same statements in the same order, and tests compare the two.

A new part takes a field of `Law`, a place for its states in `Law.start`, and a call in `step`.
"""

from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.controllers.parts.feedback import Feedback, feedback_demand
from psas_control.controllers.parts.generator import Generator, generate, tracking_demand
from psas_control.controllers.parts.observer import SampledObserver, observe
from psas_control.controllers.parts.part import NO_MODE, absent, copy_into, is_present
from psas_control.controllers.parts.schedule import Schedule, Setpoints, regulated_output
from psas_control.controllers.parts.trims import TRIM_STATE, Trims, trim, trimmed_demand
from psas_control.engine.jit import entry, inlined


class Law(NamedTuple):
    """Every constant of a digital controller: the limits of its inputs, and then its parts.

    The input comes from `feedback`, or from a `schedule` with either `trims` or a `generator`.
    """

    lower: Array
    upper: Array
    feedback: Feedback = absent(Feedback)
    schedule: Schedule = absent(Schedule)
    trims: Trims = absent(Trims)
    generator: Generator = absent(Generator)
    observer: SampledObserver = absent(SampledObserver)

    @property
    def parts(self) -> list[Any]:
        """Return the parts that this controller has, in the order of their steps."""
        return list(filter(is_present, self[2:]))

    @property
    def regulator_labels(self) -> list[str]:
        """Return the names of the states that follow an observer's."""
        return [label for part in self.parts for label in getattr(part, "state_labels", [])]

    @property
    def start(self) -> Array:
        """Return the states before the first sample: an observer's, and then a regulator's."""
        return np.append(self.observer.start, np.zeros(len(self.regulator_labels)))


class Memory(NamedTuple):
    """The arrays that a step reads and writes, since compiled code allocates none."""

    y: Array  # The measurement, which the caller fills in.
    states: Array
    u: Array
    seen: Array  # The last `u`, under which `y` was measured.
    demand: Array  # `u` before its limits.
    change: Array  # Of an observer's estimate.

    @classmethod
    def starting_at(cls, states: Array, nmeasured: int, ninputs: int) -> "Memory":
        u, seen, demand = np.zeros((3, ninputs))
        return cls(np.zeros(nmeasured), states.copy(), u, seen, demand, np.zeros(len(states)))


@entry
def step(law: Law, memory: Memory, last: int, setpoints: Setpoints) -> int:
    """Set ``memory.u`` from ``memory.y``, move the states on by a sample, and return the mode.

    Outside every region, return `NO_MODE` and leave the input and the states as they are.
    """
    y, states, u, seen, demand, change = memory
    schedule = law.schedule
    estimate = states[: len(law.observer.A)]
    own = states[len(estimate) :]
    x = estimate if len(estimate) else y
    has_trims = len(law.trims.gains.K) > 0
    has_generator = len(law.generator.gains.K) > 0

    if has_trims:
        state = own.view(TRIM_STATE)[0]
        gains = law.trims.gains
        mode = trimmed_demand(gains, schedule.span, schedule.angle, x, state, last, demand)
    elif has_generator:
        mode = tracking_demand(law.generator, schedule.span, x, own, demand)
    else:
        mode = feedback_demand(law.feedback, x, last, demand)
    if mode == NO_MODE:
        return mode

    copy_into(seen, u)
    is_saturated = _limit(demand, law.lower, law.upper, u)

    # The regulators read the estimate, so the observer moves last.
    if has_trims:
        output = regulated_output(schedule.regulated, y, x, u, 0)
        trim(law.trims, schedule, state, setpoints, output, mode, is_saturated)
    elif has_generator:
        generate(law.generator, schedule, own, setpoints, y, x, u, demand)
    observe(law.observer, y, seen, u, estimate, change)
    return mode


@inlined
def _limit(demand: Array, lower: Array, upper: Array, u: Array) -> bool:
    """Set `u` to `demand` within the limits, and return whether any input is at a limit."""
    is_saturated = False
    for i in range(len(u)):
        u[i] = min(max(demand[i], lower[i]), upper[i])
        is_saturated |= not lower[i] < u[i] < upper[i]
    return is_saturated
