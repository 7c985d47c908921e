from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

from psas_control.base.linalg import accurate_product, balancing, power_rate, rescaled
from psas_control.engine.flow.stages import flow_map, flow_stages


@pytest.mark.parametrize("seed", range(5))
def test_balancing_undoes_any_units_even_with_one_way_couplings(seed):
    rng = np.random.default_rng(seed)
    A = np.triu(rng.uniform(1, 2, (5, 5)))
    wild = rescaled(A, 10 ** rng.uniform(-12, 12, 5))
    balanced = rescaled(wild, balancing(wild))[A != 0]
    assert balanced.max() / balanced.min() < 100
    assert power_rate(wild) == pytest.approx(power_rate(A), rel=1e-9)


def test_a_product_that_cancels_keeps_its_digits():
    left = np.random.default_rng(0).standard_normal((3, 3))
    right, exact = np.linalg.inv(left), np.vectorize(Fraction, otypes=[object])
    assert_allclose(
        accurate_product(left, right), (exact(left) @ exact(right)).astype(float), 1e-13
    )


def test_a_stiff_flow_keeps_its_slow_pole_to_rounding():
    field = np.array([[-5e7, 5e7 - 1, 1], [5e7 - 1, -5e7, 1]])
    expected = [[np.exp(-2) / 2, np.exp(-2) / 2, 1 - np.exp(-2)]] * 2
    assert_allclose(flow_map(flow_stages(field), 2), expected, rtol=1e-14)
