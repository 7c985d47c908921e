import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from tests import published
from tests.plants import PAPER_START, paper_system, spring
from tests.plotting.drawn import bands, legend, lines


def paper_run(timepts=10):
    return psas.switching_response(paper_system(), timepts, initial_state=PAPER_START)


def relay_run(timepts=10, inputs=0):
    system = psas.relay_feedback(spring(), hysteresis=0.1)
    return psas.switching_response(system, timepts, inputs, [1, 0])


def at(line, time):
    return line.get_ydata()[line.get_xdata() == time]


def ylabels(plot):
    return [ax.get_ylabel() for ax in plot.axes.flat]


def test_corners_are_exact_on_a_coarse_grid():
    response = paper_run([0, 5, 10])
    plot = response.plot()
    assert isinstance(plot, ct.ControlPlot)
    assert len(response.switch_times) == 5
    for time, state in zip(response.switch_times, response.switch_states, strict=True):
        for row, value in enumerate(state):
            assert_allclose(at(plot.lines[row, 0][0], time), [value, value])


def test_bands_run_from_switch_to_switch():
    response = paper_run()
    edges = np.r_[0, response.switch_times, 10]
    for ax in response.plot().axes.flat:
        assert_allclose(bands(ax, "mode 0").ravel(), edges[:6])
        assert_allclose(bands(ax, "mode 1").ravel(), edges[1:])


def test_control_jumps_at_the_switch_and_includes_the_input():
    times = np.linspace(0, 10, 8)
    response = relay_run(times, 0.01 * times)
    plot = response.plot()
    assert ylabels(plot) == ["y[0]", "u[0]", "added to u[0]"]
    for time, mode in zip(response.switch_times, response.switch_modes, strict=True):
        relay = np.array([-1, 1] if mode else [1, -1])
        assert_allclose(at(plot.lines[1, 0][0], time), relay + 0.01 * time)


@pytest.mark.parametrize("by_regions", [False, True])
def test_sliding_is_marked_with_the_equivalent_control(by_regions):
    # Friction holds a mass on a spring to a belt with a force equal to its position.
    plant = ct.ss([[0, 1], [-1, 0]], [[0], [1]], [[1, 0]], 0)
    if by_regions:
        regions = [([0, 1], -5), ([[0, -1], [0, 1]], [5, 0.4]), ([0, -1], -0.4)]
        friction = psas.SwitchingController(np.zeros((3, 2)), [1, 1, -1], regions=regions)
    else:
        friction = psas.SwitchingController(np.zeros((2, 2)), [1, -1], ([0, 1], 0.4))
    response = psas.switching_response(psas.closed_loop(plant, friction), [0, 4])
    plot, (start, end) = response.plot(), response.switch_times
    assert_allclose(bands(plot.axes[0, 0], "sliding"), [[start, end]])
    assert_allclose(at(plot.lines[1, 0][0], start), [1, 1 - np.sqrt(1 - 0.4**2)])
    assert_allclose(at(plot.lines[1, 0][0], end), [1, 1])


def test_a_long_run_has_few_bands_and_no_false_beats():
    response = paper_run(345_000)
    assert len(response.switch_times) > 200_000
    ax = response.plot().axes[0, 0]
    assert_allclose(bands(ax, "too fast to shade"), [[0, 345_000]])
    peaks = [part.max() for part in np.array_split(ax.lines[0].get_ydata(), 500)[1:]]
    assert_allclose(peaks, psas.find_limit_cycle(response.system).output_range[0, 1], rtol=0.01)


def test_overlay_keeps_the_first_shading_and_changes_colour():
    first = relay_run().plot(label="$5 run")
    shaded = len(first.axes[0, 0].collections)
    second = relay_run(12).plot(ax=first.axes, label="_second", lw=3)
    old, new = second.lines[0, 0]
    assert second.figure is first.figure
    assert old.get_color() != new.get_color() and new.get_linewidth() == 3
    assert len(second.axes[0, 0].collections) == shaded
    assert legend(second.axes[0, 0]) == ["mode 0", "mode 1", r"\$5 run", " _second"]
    second.figure.canvas.draw()


def test_python_control_draws_it_and_shares_its_axes():
    for response in (paper_run(), relay_run()):
        theirs = ct.time_response_plot(response, ax=plt.subplots(2)[1])
        assert_allclose(theirs.lines[0, 0][0].get_ydata(), response.y[0])
        assert [len(each) for each in response.plot(ax=theirs.axes).lines.flat] == [2, 2]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ["y[0]", "u[0]"]),
        ({"plot_outputs": False}, ["u[0]"]),
        ({"plot_inputs": True, "plot_controls": False}, ["y[0]", "added to u[0]"]),
        ({"plot_inputs": "overlay"}, ["outputs, inputs", "u[0]"]),
        ({"states": ["x[1]", 0]}, ["x[1]", "x[0]", "u[0]"]),
        ({"states": [0, 1], "outputs": 0, "overlay_signals": True}, ["y[0]", "states", "u[0]"]),
    ],
)
def test_choice_of_panels(options, expected):
    assert ylabels(relay_run().plot(**options)) == expected


def test_python_control_keywords():
    plot = relay_run().plot(
        "r--", transpose=True, time_label="ms", title="T", legend_loc=False, overlay_traces=True
    )
    assert plot.axes.shape == (1, 2) and plot.figure.get_suptitle() == "T"
    assert [ax.get_xlabel() for ax in plot.axes.flat] == ["ms", "ms"]
    assert plot.lines[0, 1][0].get_linestyle() == "--" and not legend(plot.axes[0, 1])


def test_one_given_axes_holds_all_outputs():
    ax = plt.subplots()[1]
    paper_run().plot(ax=ax)
    assert legend(ax) == ["mode 0", "mode 1", "x[0]", "x[1]"]


def test_a_digital_loop_has_steps_where_its_samples_show():
    design = psas.synthesize(spring(), period=2, amplitude=0.5)
    grids = {"steps-post": np.linspace(0, 8, 801), "default": np.linspace(0, 8, 30)}
    for drawstyle, times in grids.items():
        response = psas.sampled_response(spring(), design.controller, times, dt=0.05)
        plt.figure()
        plot = response.plot()
        assert plot.lines[1, 0][0].get_drawstyle() == drawstyle
        edges = np.union1d(*(bands(plot.axes[0, 0], f"mode {mode}") for mode in (0, 1)))
        assert_allclose(edges, np.union1d([0, 8], response.switch_times))


def test_a_new_title_keeps_the_layout():
    plot = paper_run().plot()
    engine = plot.figure.get_layout_engine()
    plot.set_plot_title("new")
    assert plot.figure.get_suptitle() == "new" and plot.figure.get_layout_engine() is engine


def test_a_blank_figure_is_used():
    figure = plt.figure(figsize=(4, 3))
    assert paper_run().plot().figure is figure
    assert relay_run().plot().figure is not figure


def test_a_second_run_of_the_same_signals_joins_the_current_figure():
    first = relay_run()
    second = relay_run(12)
    figure = first.plot().figure
    plot = second.plot()
    old, new = plot.lines[0, 0]
    assert plot.figure is figure and old.get_color() != new.get_color()
    assert figure.get_suptitle() == f"Response of {first.sysname}, {second.sysname}"
    first.plot(title="Mine")
    assert second.plot().figure.get_suptitle() == "Mine"


def test_other_figures_are_left_alone():
    response = relay_run()
    theirs = response.plot(ax=plt.subplots(2)[1]).figure
    ours = response.plot().figure
    in_ms = response.plot(time_label="ms").figure
    with pytest.raises(psas.SimulationError) as failure:
        psas.switching_response(response.system, 10, 0, [1, 0], max_switches=2)
    again = response.plot().figure
    assert len({theirs, ours, in_ms, again, failure.value.response.plot().figure}) == 5


@pytest.mark.parametrize("start", [[10, 10], [1e300, 1e300]])
def test_a_run_that_diverges_can_be_drawn(start):
    with pytest.raises(psas.SimulationError) as failure:
        psas.switching_response(psas.relay_feedback(ct.tf(1, [1, -4, 5])), 1e4, 0, start)
    plot = failure.value.response.plot()
    plot.figure.canvas.draw()
    assert lines(plot.axes[0, 0], "the run stops")[0][0, 0] == failure.value.response.t[-1]
    assert np.isfinite(plot.axes[0, 0].get_ylim()).all()


def test_a_network_has_a_row_of_modes_for_each_oscillator():
    network = psas.Network([paper_system(), published.build("absolute_model")])
    response = psas.switching_response(network, [0, 10], 0, [*PAPER_START, 0.1, 0])
    plot = response.plot()
    assert ylabels(plot)[-1] == "oscillator" and len(plot.axes) == 5
    alone = paper_run([0, 10])
    assert_allclose(bands(plot.axes[-1, 0], "mode 0")[:3].ravel()[1:], alone.switch_times)
    assert_allclose(
        at(plot.lines[1, 0][0], response.switch_times[response.switch_oscillators == 0][0]),
        alone.switch_states[0, 1],
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": "z"}, "must be one of"),
        ({"plot_outputs": False}, "nothing to draw"),
        ({"plot_inputs": True}, "no inputs"),
        ({"label": ["a", "b", "c"]}, "label must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        paper_run().plot(**options)
    assert not plt.get_fignums()
