import numpy as np
import pytest
from scipy.linalg import expm

import psas_control as psas
from psas_control.identification.fitting.arc_fit import bounds, shape_of
from psas_control.identification.fitting.curve import Arcs
from psas_control.identification.fitting.oscillator import with_hidden
from psas_control.synthesis.planar.arc import Shape

S = np.linspace(0, 1, 41)


@pytest.mark.parametrize(
    "shape", [Shape(3, 2), Shape(4, 4), Shape(4, 4 + 1e-12), Shape(0.1, 9), Shape(230, 434)]
)
def test_the_basis_is_a_run_of_its_field(shape):
    field = np.zeros((3, 3))
    field[:2, :2], field[:2, 2] = shape.field()
    run = np.array([expm(field * s)[:2, 2] for s in S]).T
    np.testing.assert_allclose(shape.basis(S), run, atol=1e-9)
    np.testing.assert_allclose(run[:, -1], [1, 0], atol=1e-9)
    np.testing.assert_allclose(np.poly(field[:2, :2]), [1, *shape])
    assert shape.basis(np.linspace(0, 1, 20001))[1].max() == pytest.approx(1, abs=1e-4)


def random_arcs(rng, count, channels):
    lower, upper = (limit[[count, -1]] for limit in bounds(count))
    shapes = tuple(shape_of(*rng.uniform(lower, upper)) for _ in range(count))
    shares = rng.dirichlet(np.full(count, 3))
    return Arcs(0.0, shares, shapes, *rng.standard_normal((2, count, channels)))


@pytest.mark.parametrize(("count", "channels"), [(2, 1), (2, 3), (3, 1), (7, 2)])
def test_any_arcs_within_the_bounds_are_the_cycle_of_a_hidden_oscillator(count, channels):
    rng = np.random.default_rng(count + channels)
    for _ in range(6):
        arcs = random_arcs(rng, count, channels)
        oscillator = next(with_hidden(arcs))
        system = oscillator.system(2.0)
        run = psas.switching_response(system, 4 * S, 0, oscillator.states.knots[0], squeeze=False)
        np.testing.assert_allclose(run.outputs, arcs.at(2 * S), atol=1e-4)
        if count == 2:
            assert psas.certify(system).globally_stable
            multiplier = psas.find_limit_cycle(system, oscillator.states.knots[0]).multipliers[0]
            assert multiplier == pytest.approx(np.exp(arcs.log_multiplier), rel=1e-4, abs=1e-12)
