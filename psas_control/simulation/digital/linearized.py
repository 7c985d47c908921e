"""One sample of a digital loop in one mode, as a matrix. It is read off the compiled step."""

import numpy as np

from psas_control.base.arrays import Array
from psas_control.controllers.parts.feedback import Feedback
from psas_control.controllers.parts.generator import STATES
from psas_control.controllers.parts.law import Law, Memory
from psas_control.controllers.parts.part import NO_MODE
from psas_control.simulation.digital.linear import HeldPlant, run_samples
from psas_control.simulation.digital.log import new_sample_log

PROBE = 2.0**200  # So large a displacement that the step's constant terms are lost beside it.


def sample_matrix(law: Law, plant: HeldPlant, mode: int) -> Array:
    """Return the state-transition matrix of the digital loop, linearized within one mode.

    It covers one sample, and ignores saturation and once-a-cycle corrections. The plant's states
    come first, followed by those of the controller and the delay.
    """
    ninputs = len(plant.acting)
    nmeasured = len(plant.C)
    unlimited = np.full(ninputs, np.inf)
    # One region without faces holds everywhere. A regulator has no such gains, and ignores these.
    kept = slice(mode, mode + 1)
    only = Feedback(law.feedback.K[kept], law.feedback.d[kept], first=np.zeros(2, np.int64))
    law = law._replace(lower=-unlimited, upper=unlimited, feedback=only)

    # The linear states are an observer's estimate and a generator's resonators.
    nestimates = len(law.observer.A)
    linear = [*range(nestimates), *(nestimates + len(STATES) + law.generator.used_states)]
    start = law.start
    memory = Memory.starting_at(start, nmeasured, ninputs)
    noise = np.zeros((1, nmeasured))
    log = new_sample_log(len(plant.x) + len(start), ninputs, noise, law.schedule.setpoints)
    inputs = [memory.u, plant.acting, *plant.queue[1:]]
    sizes = [len(plant.x), len(linear)]
    columns = []
    for unit in PROBE * np.eye(sum(sizes) + ninputs * len(inputs)):
        memory.states[:] = start
        plant.x[:], memory.states[linear], rest = np.split(unit, np.cumsum(sizes))
        for each, values in zip(inputs, rest.reshape(-1, ninputs), strict=True):
            each[:] = values
        run_samples(law, memory, plant, 0, NO_MODE, log)
        queue = np.roll(plant.queue, -1, axis=0)[1:]
        columns.append(np.concatenate([plant.x, memory.states[linear], *inputs[:2], *queue]))
    return np.transpose(columns) / PROBE
