"""What counts as rounding. Each figure multiplies the size of the terms that were summed."""

import numpy as np

from psas_control.base.arrays import EPS, Array, ComplexArray
from psas_control.base.linalg import entrywise_condition, poles_of

# A guard that rises no further than this above zero is touched, not crossed.
GRAZE = 16 * EPS

# A guard this near zero is active, and a derivative this near zero has no sign.
CONTACT = 256 * EPS

# A pole this small beside the fastest may be zero.
ZERO_POLE = 1e-13

# Floats lose relative precision near underflow, so no sum counts as smaller than this.
TINY = 1e-280

# A run has diverged when a state passes this, which leaves room to form its derivatives.
HUGE = 1e250


def cleaned(values: Array, sizes: Array) -> Array:
    """Set to zero what is only the rounding of terms of these sizes."""
    return np.where(np.abs(values) > CONTACT / 8 * sizes, values, 0.0)


def nonzero_poles(A: Array) -> ComplexArray:
    """Return the poles that are not the rounding of zero, however stiff the matrix."""
    poles = poles_of(A)
    is_real = np.abs(poles) > ZERO_POLE * np.abs(poles).max()
    if (is_doubtful := ~is_real & (poles != 0)).any():
        # A true pole makes the matrix singular where it lies, and not also halfway to zero.
        there, halfway = (entrywise_condition(A, poles[is_doubtful] / k) for k in (1, 2))
        is_real[is_doubtful] = (EPS * halfway < 1e-3) & (there > 100 * halfway)
    return poles[is_real]
