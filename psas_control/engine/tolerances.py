"""What counts as rounding. Each figure multiplies the size of the terms that were summed."""

import numpy as np

from psas_control.base.arrays import EPS, Array, ComplexArray
from psas_control.base.linalg import entrywise_condition, poles_of

# A guard that rises no further than this above zero is touched, not crossed.
GRAZE = 16 * EPS

# A guard this near zero is active, and a derivative this near zero has no sign.
CONTACT = 256 * EPS

# Times this near each other are one instant, as an output time and a tick may be.
SAME_INSTANT = 16 * EPS

# A pole this small beside the fastest may be zero.
ZERO_POLE = 1e-13

# Floats lose relative precision near underflow, so no sum counts as smaller than this.
TINY = 1e-280

# A run has diverged when a state passes this, which leaves room to form its derivatives.
HUGE = 1e250


def cleaned(values: Array, sizes: Array) -> Array:
    """Return `values`, with zero in place of each one that is within rounding error of zero.

    `sizes` holds the magnitude of the terms that were summed to give each value.
    """
    return np.where(np.abs(values) > CONTACT / 8 * sizes, values, 0.0)


def nonzero_poles(A: Array) -> ComplexArray:
    """Return the eigenvalues of `A`, without those that differ from zero only by rounding.

    A truly slow pole is kept, however stiff the matrix is.
    """
    poles = poles_of(A)
    is_nonzero = np.abs(poles) > ZERO_POLE * np.abs(poles).max()
    is_doubtful = ~is_nonzero & (poles != 0)
    if is_doubtful.any():
        # A true pole makes the matrix singular where it lies, and not also halfway to zero.
        at_pole = entrywise_condition(A, poles[is_doubtful])
        halfway = entrywise_condition(A, poles[is_doubtful] / 2)
        is_nonzero[is_doubtful] = (EPS * halfway < 1e-3) & (at_pole > 100 * halfway)
    return poles[is_nonzero]
