import control as ct
import numpy as np
import pytest

import psas_control as psas
from psas_control.plotting.studies.tradeoff_plot import effort_tradeoff_plot
from tests.plants import spring


def test_two_tradeoffs_share_their_axes():
    plant = ct.ss(spring(), inputs="$force")
    tradeoff = psas.effort_tradeoff(plant, period=2, amplitude=0.5)
    plot = effort_tradeoff_plot(tradeoff, ax=tradeoff.plot(label="a").axes, label="$b")
    first, sine, second, _ = plot.axes[0, 0].get_lines()
    np.testing.assert_allclose(first.get_xdata(), tradeoff.peak_input[:, 0])
    np.testing.assert_allclose(first.get_ydata(), tradeoff.settling_time / 2)
    assert sine.get_xdata()[0] == tradeoff.sine_input
    assert first.get_color() != second.get_color()
    assert plot.axes[1, 0].get_xlabel() == r"Peak of \$force"
    plot.figure.canvas.draw()


def test_only_a_tradeoff_is_drawn():
    with pytest.raises(TypeError, match="effort_tradeoff gives one"):
        effort_tradeoff_plot(spring())
