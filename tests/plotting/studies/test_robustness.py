import control as ct
import numpy as np
import pytest

import psas_control as psas
from psas_control.plotting.studies.robustness_plot import robustness_plot
from tests.plants import cart_pendulum


@pytest.fixture(scope="module")
def design():
    return psas.synthesize(cart_pendulum(), period=2, amplitude=0.1)


def lines(ax, label):
    return [line for line in ax.lines if line.get_label() == label]


def test_numbers_make_the_axis_and_a_loss_is_marked(design):
    result = psas.robustness(design, {mass: cart_pendulum(mass) for mass in (0.8, 1.2, 3.0)})
    plot = result.plot(xlabel="Mass")
    assert isinstance(plot, ct.ControlPlot)
    figures = result.period, result.amplitude, result.largest_multiplier
    for ax, values in zip(plot.axes[:, 0], figures, strict=True):
        (points,), (lost,) = lines(ax, "perturbed"), lines(ax, "cycle lost")
        np.testing.assert_array_equal(points.get_xydata().T, [[0.8, 1.2, 3], values])
        assert lost.get_xdata()[0] == 3


def test_names_stay_text_and_designs_can_be_compared(design):
    result = psas.robustness(design, {r"$\broken{$": cart_pendulum(0.9), "b": cart_pendulum()})
    plot = result.plot(label="first")
    result.plot(ax=plot.axes, label="second").figure.canvas.draw()
    (first,), (second,) = (lines(plot.axes[0, 0], name) for name in ("first", "second"))
    assert first.get_color() != second.get_color()


def test_only_a_result_can_be_drawn(design):
    with pytest.raises(TypeError, match="Robustness"):
        robustness_plot(design)
