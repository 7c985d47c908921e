import numba
import numpy as np
import pytest
from numpy.polynomial import Polynomial

from psas_control.engine.flow.polynomial import first_crossing
from psas_control.engine.jit import OPTIONS
from psas_control.engine.tables import WATCH


@numba.njit(**OPTIONS)
def _first_crossing(c, watches, scratch):
    return first_crossing(c, len(c) - 1, 1.0, abs(c[0]), watches[0], scratch)


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5, 7, 10])
def test_the_first_of_known_roots_is_found(degree):
    rng = np.random.default_rng(degree)
    for _ in range(300):
        roots = rng.choice(np.arange(-20, 60) + 0.5, degree, replace=False) / 16
        c = Polynomial.fromroots(roots).coef
        found = _first_crossing(-np.sign(c[0]) * c, np.zeros(1, WATCH), np.empty((3, degree + 1)))
        expected = roots[(roots > 0) & (roots < 1)].min(initial=np.inf)
        assert found == pytest.approx(expected, rel=1e-8)
