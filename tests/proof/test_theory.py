"""The formulas of docs/theory.md, against an integrator that knows nothing of them."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp


def arc(a, k, g, u):
    """Return the return speed, and the integrals of φ and of exp(a t) φ up to the return."""

    def field(t, z):
        s, speed, phi, rate, *_ = z
        return [speed, g - a * speed - k * s, rate, -a * rate - k * phi, phi, np.exp(a * t) * phi]

    def line(t, z):
        return z[0]

    line.terminal, line.direction = True, 1
    run = solve_ivp(
        field, (0, 99), [0, -u, 0, 1, 0, 0], "DOP853", events=line, rtol=1e-12, atol=1e-14
    )
    return run.y_events[0][0, [1, 4, 5]]


@pytest.mark.parametrize(("a", "k"), [(3, 1), (2, 1), (0.1, 4)], ids=["node", "repeated", "focus"])
def test_the_slope_of_a_half_map_is_the_ratio_of_two_integrals_and_falls(a, k):
    slopes = []
    for u in (0.1, 1, 10):
        _, plain, weighted = arc(a, k, 0.7, u)
        above, below = (arc(a, k, 0.7, u * (1 + step))[0] for step in (1e-4, -1e-4))
        slopes.append((above - below) / (2e-4 * u))
        assert slopes[-1] == pytest.approx(plain / weighted, rel=1e-5)
    assert 1 > slopes[0] > slopes[1] > slopes[2] > 0
