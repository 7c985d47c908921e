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
    """All constants of a digital controller.

    `lower` and `upper` limit the plant's inputs. The other fields are optional components. A
    controller with fixed gains has `feedback`. A controller with setpoints has a `schedule`. It
    also has either `trims`, which correct the control law once a cycle, or a `generator`, which is
    a reference oscillator for the plant to track. Any controller may have an `observer`.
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
        """Return the components that this controller has, in the order in which they run."""
        return list(filter(is_present, self[2:]))

    @property
    def regulator_labels(self) -> list[str]:
        """Return the names of the controller's states, leaving out the observer's estimate."""
        return [label for part in self.parts for label in getattr(part, "state_labels", [])]

    @property
    def start(self) -> Array:
        """Return the controller's initial state vector.

        If there is an observer, its estimate comes first. The states that regulate the oscillation
        follow, and start at zero.
        """
        return np.append(self.observer.start, np.zeros(len(self.regulator_labels)))


class Memory(NamedTuple):
    """The working arrays that a digital controller reads and writes at each sample.

    They are allocated in advance, because the compiled code allocates no memory.
    """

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
    """Run the digital controller for one sample, and return the mode.

    This computes the plant's input ``memory.u`` from the measurement ``memory.y``, and updates the
    controller's states. `last` is the previous mode. If the plant's state, or its estimate, lies in
    no mode's region, nothing is changed and `NO_MODE` is returned.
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
    """Set `u` to `demand` clipped to the limits, and return whether any input is at a limit."""
    is_saturated = False
    for i in range(len(u)):
        u[i] = min(max(demand[i], lower[i]), upper[i])
        is_saturated |= not lower[i] < u[i] < upper[i]
    return is_saturated
