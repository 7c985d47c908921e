import inspect

import matplotlib.pyplot as plt
import pytest

import psas_control as psas
from psas_control.plotting.style import styled
from tests.plants import paper_system

PLOTS = [name for name in psas.__all__ if name.endswith("_plot")]


def test_only_our_own_settings_are_undone():
    # A notebook's backend changes settings as it loads, which is during the first plot.
    with plt.rc_context({"lines.linewidth": 1}):
        with styled({"lines.linewidth": 7}):
            assert plt.rcParams["lines.linewidth"] == 7
            plt.rcParams["figure.dpi"] = 33
        assert (plt.rcParams["lines.linewidth"], plt.rcParams["figure.dpi"]) == (1, 33)


@pytest.mark.parametrize("name", PLOTS)
def test_every_plot_ends_in_the_same_keywords(name):
    names = [each for each in inspect.signature(getattr(psas, name)).parameters if each != "kwargs"]
    assert [each for each in names if each != "legend_loc"][-3:] == ["title", "label", "rcParams"]
    assert "ax" in names


@pytest.mark.parametrize("name", PLOTS)
def test_every_plot_refuses_what_it_cannot_draw(name):
    with pytest.raises(TypeError, match="received str"):
        getattr(psas, name)("a result")
    assert not plt.get_fignums()


def test_a_second_ensemble_takes_another_colour_without_a_label():
    runs = psas.ensemble_response(paper_system(), [0, 1], initial_states=[[1, 0], [0, 1]])
    drawn = runs.plot(ax=runs.plot().axes).lines[0, 0]
    assert len({line.get_color() for line in drawn}) == 2


def test_aliases_of_line_properties_replace_the_defaults():
    plot = psas.isochrons(paper_system(), 1).plot(c="red", label="cycle", legend_loc=False)
    assert plot.lines[0, 0][0].get_color() == "red" and plot.axes[0, 0].get_legend() is None
