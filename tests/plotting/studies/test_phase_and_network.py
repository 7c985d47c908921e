import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import psas_control as psas
from psas_control.networks.interaction import interaction_function
from psas_control.networks.patterns.pattern import design_pattern
from psas_control.phase.entrainment import entrainment
from psas_control.phase.isochrons import isochrons
from psas_control.phase.kick import kick_response
from psas_control.plotting.studies import phase_plots as phase
from psas_control.plotting.studies.network_plots import phase_lag_plot, raster_plot
from tests.networks.reference import ring
from tests.plants import spring

AWKWARD = r"$\oops$"


@pytest.fixture(scope="module")
def design():
    plant = ct.ss(spring(), states=[AWKWARD, "speed"], inputs="force")
    return psas.synthesize(plant, period=2, amplitude=0.5)


@pytest.fixture(scope="module")
def pattern(design):
    return design_pattern(design, [0, 0.25, 0.5], trials=0)


def drawn(plot):
    assert isinstance(plot, ct.ControlPlot)
    plot.figure.canvas.draw()
    assert plot.axes[-1, 0].get_xlabel()
    assert all(ax.get_ylabel() for ax in plot.axes.flat)
    return plot


def test_phase_response_has_a_panel_for_each_signal_and_shows_the_jump(design):
    response = psas.phase_response(design)
    plot = drawn(response.plot(label=AWKWARD, title=AWKWARD))
    time, values = plot.lines[2, 0][0].get_data()
    assert plot.axes[2, 0].get_ylabel() == "force"
    jump = response.inputs([1 - 1e-9, 1 + 1e-9])[0]
    np.testing.assert_allclose(values[np.abs(time - 1) < 1e-9], jump, rtol=1e-6)
    first, second = response.plot(ax=plot.axes).lines[0, 0]
    assert first.get_color() != second.get_color()


def test_many_signals_share_panels(pattern):
    assert [len(lines) for lines in drawn(psas.phase_response(pattern).plot()).lines.flat] == [6, 3]


def test_a_strong_kick_is_not_joined_across_its_wrap(design):
    response = kick_response(design, impulse=6)
    shifts = drawn(response.plot()).lines[0, 0][0].get_ydata()
    assert np.isnan(shifts).any()
    np.testing.assert_array_equal(shifts[~np.isnan(shifts)], response.shifts)


def test_isochrons_with_shading(design, monkeypatch):
    monkeypatch.setattr(phase, "PIXELS", 6)
    result = isochrons(design, 2)
    plot = drawn(result.plot(shade=True))
    np.testing.assert_array_equal(plot.lines[0, 0][1].get_xydata(), result.curves[1])
    assert np.ptp(plot.axes[0, 0].collections[0].get_array()) > 1.5


def test_the_tongue_and_its_simulated_edges(design):
    tongue = entrainment(design, "square")
    edges, marks = drawn(tongue.plot(0.3, simulate=[0.2])).lines[0, 0]
    np.testing.assert_allclose(edges.get_xdata()[[0, 2]], tongue.predicted_range(0.3))
    np.testing.assert_allclose(marks.get_xdata(), tongue.simulated_range(0.2))


def test_interaction_marks_the_locked_states(design):
    plot = drawn(interaction_function(design, 0.01).plot())
    marks = {line.get_label(): line.get_xdata() for line in plot.lines[0, 0]}
    np.testing.assert_allclose(
        np.abs([marks["Stable"], marks["Not stable"]]), [[0, 0], [0.5, 0.5]], atol=1e-9
    )


def test_a_raster_has_exact_bars(pattern):
    plot = drawn(pattern.plot())
    corners = np.array([path.vertices[:4] for path in plot.axes[0, 0].collections[0].get_paths()])
    second = corners[corners[:, :, 1].mean(axis=1).round() == 1]
    np.testing.assert_allclose(second[:, :2, 0], [[0.5, 1.5], [2.5, 3.5]], atol=1e-6)


def test_lags_and_names(pattern):
    run = psas.switching_response(pattern, 40)
    names = [AWKWARD, "_b", "c"]
    plot = drawn(phase_lag_plot(run, label=names))
    assert [line.get_ydata()[-1] for line in plot.lines[0, 0]] == pytest.approx(
        [0, 0.25, 0.5], abs=1e-4
    )
    assert len(plot.axes[0, 0].get_legend().get_texts()) == 3
    raster_plot(run, ax=plt.subplots()[1], label=names).figure.canvas.draw()
    with pytest.raises(ValueError, match="each of the 3"):
        raster_plot(run, label="one")


def test_a_crowd_has_no_legend(design):
    run = psas.switching_response(psas.couple(design, ring(12), 0.1), 10, 0, np.sin(np.arange(24)))
    assert drawn(phase_lag_plot(run)).axes[0, 0].get_legend() is None
