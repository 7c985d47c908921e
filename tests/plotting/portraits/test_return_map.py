import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from tests import published
from tests.plants import cart_pendulum
from tests.plotting.drawn import legend, lines


def return_map(subject, **options):
    return psas.return_map_plot(subject, **options).axes[0, 0]


def finite(points):
    return points[np.isfinite(points).all(axis=1)].T


def test_the_curve_of_four_regions_is_the_known_fraction():
    # Each quadrant aims at a point (p, q), which takes a distance x to |q| x / (x + |p|).
    x, y = finite(lines(return_map(published.build("glass_pasternack_2d")), "return map")[0])
    expected = x
    for p, q in [(5, 11), (4, 10), (6, 10), (5, 10)]:
        expected = q * expected / (expected + p)
    assert len(x) > 100
    assert_allclose(y, expected)


def test_nearly_neutral_cycles_are_zeros_of_the_displacement():
    ax = return_map(published.build("huan_yang_three_cycles"))
    assert ax.get_ylabel().startswith("change of")
    x, y = finite(lines(ax, "return map")[0])
    crossings = [0.61885416518253, 0.96579985584668, 1.6811945105189]
    assert_allclose(x[:-1][y[:-1] * y[1:] < 0], crossings, atol=0.02)
    assert_allclose(lines(ax, "stable cycle")[0], [[crossings[1], 0]])
    assert "unstable cycle, multiplier 2.18" in legend(ax)


def test_a_larger_design_has_the_curve_of_its_full_runs():
    design = psas.synthesize(cart_pendulum(), period=2, amplitude=0.2, offset=3)
    x, y = finite(lines(return_map(design), "return map")[0])
    start = 0.9 * design.cycle.switch_states[1] + 0.1 * design.cycle.switch_states[0]
    response = psas.switching_response(design.system, 7, 0, start)
    entries = response.switch_states[response.switch_modes == 0]
    rates = entries @ (design.system.surface.normal @ design.system.modes[0].A)
    assert_allclose(np.interp(rates[:-1], x, y), rates[1:], atol=1e-4 * np.ptp(x))


def test_other_large_systems_show_distances_that_shrink_by_the_multiplier():
    ax = return_map(psas.find_limit_cycle(published.build("python_control_saturation")))
    assert ax.get_xscale() == "log" and not lines(ax, "return map")
    for points in lines(ax, "runs"):
        assert points[-1, 1] / points[-1, 0] == pytest.approx(0.21395208471598, rel=1e-3)


def test_a_loop_without_a_cycle_lies_below_the_diagonal():
    ax = return_map(psas.relay_feedback(ct.tf(1, [1, 0.4, 1])), displacement=False)
    x, y = finite(lines(ax, "return map")[0])
    assert len(x) > 20 and (np.abs(y) < np.abs(x)).all()


def test_what_has_no_map_is_refused():
    thermostat = psas.switching_system([([[-1]], [1]), ([[-1]], [-1])], ([1], 0), hysteresis=0.1)
    with pytest.raises(ValueError, match="one state"):
        return_map(thermostat)
    with pytest.raises(psas.NoLimitCycleError, match="no cycle"):
        return_map(psas.saturation_feedback(ct.tf(1, [1, 3, 3, 1])))
