"""One sample of a digital loop in one mode, as a matrix. It is read off the compiled step."""

import numpy as np

from psas_control.base.arrays import Array
from psas_control.controllers.parts.law import NO_MODE, Feedback, Law
from psas_control.simulation.digital.batch import Memory, new_sample_log, run_samples
from psas_control.simulation.digital.hold import HeldPlant

PROBE = 2.0**200  # So large a displacement that the step's constant terms are lost beside it.


def sample_matrix(law: Law, plant: HeldPlant, mode: int) -> Array:
    """Return what a sample does to a displacement, if that leaves the mode and any trims alone.

    The loop's state is the plant's, the controller's linear ones, and the inputs that are
    remembered or on their way.
    """
    gains = law.feedback
    ninputs = len(plant.acting)
    nmeasured = len(plant.C)
    unlimited = np.full(ninputs, np.inf)
    faces = np.zeros(2, dtype=np.int64)
    # One region without faces holds everywhere.
    only = Feedback(
        gains.first, gains.K[[mode]], gains.d[[mode]], -unlimited, unlimited, faces=faces
    )
    law, start, linear = law._replace(feedback=only), law.start, law.linear_states
    memory = Memory.starting_at(start, nmeasured, ninputs)
    log = new_sample_log(plant, len(start), np.zeros((1, nmeasured)), law.schedule.setpoints)
    own = memory.signals[nmeasured:]
    inputs = [memory.commanded, plant.acting, *plant.queue[1:]]
    sizes = [len(plant.x), len(linear)]
    columns = []
    for unit in PROBE * np.eye(sum(sizes) + ninputs * len(inputs)):
        own[:] = start
        plant.x[:], own[linear], rest = np.split(unit, np.cumsum(sizes))
        for each, values in zip(inputs, rest.reshape(-1, ninputs), strict=True):
            each[:] = values
        run_samples(law, memory, plant, 0, NO_MODE, log)
        queue = np.roll(plant.queue, -1, axis=0)[1:]
        columns.append(np.concatenate([plant.x, own[linear], *inputs[:2], *queue]))
    return np.transpose(columns) / PROBE
