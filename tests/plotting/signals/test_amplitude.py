import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from tests.plants import PAPER_PERIOD, PAPER_START, paper_system
from tests.plotting.drawn import bands, lines


def test_one_period_with_the_papers_extremes():
    ax = psas.amplitude_plot(paper_system()).axes[0, 0]
    time, values = ax.lines[0].get_data()
    assert_allclose(time[[0, -1]], [0, PAPER_PERIOD])
    assert_allclose([values.min(), values.max()], [0.2364373, 1.3868087], rtol=1e-3)
    assert_allclose(lines(ax, "least")[0][0], [0.25982, 0.2364373], rtol=1e-4)
    assert_allclose(lines(ax, "greatest")[0][1], [0.80135 + 0.04456, 1.3868087], rtol=1e-4)
    assert_allclose(bands(ax, "mode 0"), [[0, 0.801353538325]])


def test_a_run_settles_into_the_cycles_range():
    ax = psas.amplitude_plot(paper_system(), initial_state=PAPER_START, duration=12).axes[0, 0]
    time, values = ax.lines[0].get_data()
    assert time[-1] == 12
    assert values[0] == pytest.approx(np.hypot(1.5, 4.5 - 3.776944179634))
    levels = [points[0, 1] for points in lines(ax, "range")]
    assert_allclose([values[time > 5].min(), values[time > 5].max()], levels, rtol=1e-3)
