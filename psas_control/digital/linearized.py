"""One sample of a digital loop in one mode, as a matrix. It is read off the compiled step."""

import numpy as np

from psas_control.base.arrays import Array
from psas_control.digital.batch import Memory, new_sample_log, run_samples
from psas_control.digital.hold import HeldPlant
from psas_control.digital.law import NO_MODE, Feedback, Law


def sample_matrix(law: Law, plant: HeldPlant, nown: int, mode: int) -> Array:
    """Return what a sample does to a displacement, if that leaves the mode as it is.

    The loop's state is the plant's, the controller's `nown`, and the inputs that are remembered
    or on their way.
    """
    gains, ninputs, nmeasured = law.feedback, len(plant.acting), len(plant.C)
    unlimited = np.full(ninputs, np.inf)
    # One region without faces holds everywhere, and without `d` the step is linear.
    K, d, faces = gains.K[[mode]], np.zeros((1, ninputs)), np.zeros(2, dtype=np.int64)
    law = law._replace(feedback=Feedback(gains.first, K, d, -unlimited, unlimited, faces=faces))
    memory = Memory(np.zeros(nmeasured + nown), *np.zeros((2, ninputs)))
    log = new_sample_log(plant, nown, np.zeros((1, nmeasured)))
    pieces = [plant.x, memory.signals[nmeasured:], memory.commanded, plant.acting]
    ends, columns = np.cumsum([len(piece) for piece in pieces]), []
    for unit in np.eye(ends[-1] + plant.queue[1:].size):
        for piece, values in zip([*pieces, plant.queue[1:]], np.split(unit, ends), strict=True):
            piece[:] = values.reshape(piece.shape)
        run_samples(law, memory, plant, 0, NO_MODE, log)
        columns.append(np.concatenate([*pieces, np.roll(plant.queue, -1, axis=0)[1:].ravel()]))
    return np.transpose(columns)
