import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from tests.plants import cart_pendulum, paper_system, spring
from tests.plotting.drawn import lines


def summary(plot):
    return plot.axes[0, 0].figure.get_suptitle()


def test_the_page_leads_with_the_designed_output():
    design = psas.synthesize(cart_pendulum(), period=2, amplitude=0.1, output="angle", max_input=9)
    plot = design.plot()
    assert [ax.get_ylabel() for ax in plot.axes.flat[:3]] == ["angle", "position", "force"]
    output, _, control, portrait, returns = plot.axes.flat
    assert_allclose([points[0, 1] for points in lines(output, "range")], [-0.1, 0.1])
    assert [points[0, 1] for points in lines(control, "input limit")] == [-9, 9]
    assert lines(portrait, "virtual equilibrium") and lines(returns, "return map")
    assert "amplitude 0.1 " in summary(plot) and "nominal plant" in summary(plot)
    assert plt.get_fignums() == [plot.figure.number]


def test_a_far_offset_leaves_the_swing_visible():
    plot = psas.synthesize(spring(), period=2, amplitude=0.5, offset=1234567.5).plot()
    assert np.ptp(plot.axes[0, 0].get_ylim()) < 2
    assert "offset 1234567.5 " in summary(plot)


def test_a_realized_design_on_given_axes():
    design = psas.realize(paper_system(), ct.ss(np.zeros((2, 2)), np.eye(2), np.eye(2), 0))
    figure, axes = plt.subplots(2, 2)
    plot = design.plot(ax=axes, title="mine", initial_state=[3, 0], duration=7)
    assert plot.figure is figure and figure.get_suptitle() == "mine"
    assert_allclose(axes[0, 0].lines[-1].get_xydata()[0], [0, 3])
    assert axes[0, 1].get_xlim() == (0, 7)


@pytest.mark.parametrize("dt", [0.05, 0.5])
def test_a_sampled_design_shows_the_sampled_run(dt):
    plot = psas.synthesize(spring(), period=2, amplitude=0.5, dt=dt).plot()
    assert plot.axes[1, 0].lines[-1].get_drawstyle() == "steps-post"
    assert f"Sampled every {dt}" in summary(plot)
    assert "without sampling" in plot.axes[2, 0].get_title().lower()


def test_a_system_is_not_a_design():
    with pytest.raises(TypeError, match="phase_portrait_plot"):
        psas.design_plot(paper_system())
