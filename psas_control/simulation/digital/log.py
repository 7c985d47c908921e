"""What a digital loop is given, and what it records, at each sample of a batch."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array, IntArray


class SampleLog(NamedTuple):
    """The states, inputs and modes of a digital loop's run. Each array has a row for each sample.

    A row of `states` contains the plant's state and then the controller's state.
    """

    states: Array
    old_inputs: Array  # What acts on the plant from the sample until the next command arrives.
    new_inputs: Array  # What acts for the rest of the sample.
    noise: Array
    setpoints: Array
    modes: IntArray


def new_sample_log(nstates: int, ninputs: int, noise: Array, setpoints: ArrayLike) -> SampleLog:
    """Return a blank log for a digital loop's run, with as many samples as `noise` has rows."""
    count = len(noise)
    old, new = np.zeros((2, count, ninputs))
    modes = np.zeros(count, dtype=np.int64)
    return SampleLog(
        np.zeros((count, nstates)), old, new, noise, np.full((count, 3), setpoints), modes
    )
