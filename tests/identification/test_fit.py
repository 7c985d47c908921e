"""What can be done with a `Fit`: printing, plotting and saving."""

import json

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import psas_control as psas
from tests.identification.oscillators import with_noise
from tests.plants import paper_system


@pytest.fixture(scope="module")
def fit():
    time = np.linspace(0, 25, 600)
    run = psas.switching_response(paper_system(), time, 0, [-1.5, -4.5])
    signals = with_noise(run.outputs, 0.01, np.random.default_rng(0))
    signals[0, 300] = np.nan
    labels = ["$cost^$", "<b>"]
    return psas.identify(
        psas.Recording(1.7e9 + time, signals, labels, units=["€", ""], time_unit="s")
    )


@pytest.fixture
def path(fit, tmp_path):
    psas.save(fit, tmp_path / "fit.json")
    return tmp_path / "fit.json"


def test_the_report(fit):
    assert "global, proved" in str(fit) and "fitted to the transient" in str(fit)
    assert "&lt;b&gt;" in fit._repr_html_()


def test_the_plot_draws_the_systems_own_cycle(fit):
    plot = fit.plot(label="PSAS")
    plot.figure.canvas.draw()
    assert isinstance(plot, ct.ControlPlot)
    phases, drawn = next(x for x in plot.lines[1, 1] if x.get_label() == "PSAS").get_data()
    np.testing.assert_allclose(drawn, fit.cycle.outputs(phases * fit.period)[1])
    assert plot.axes[1, 0].get_xlabel() == "time since 1700000000 (s)"


def test_the_plot_in_given_axes(fit):
    figure, axes = plt.subplots(1, 3)
    assert psas.fit_plot(fit, channels="<b>", ax=axes).figure is figure
    with pytest.raises(ValueError, match="6 axes"):
        fit.plot(ax=axes)


def test_a_saved_fit_comes_back(fit, path):
    loaded = psas.load(path)
    assert str(loaded) == str(fit)
    np.testing.assert_array_equal(loaded.system.modes[1].A, fit.system.modes[1].A)
    np.testing.assert_array_equal(*(x.plot().lines[0, 0][0].get_ydata() for x in (loaded, fit)))


def edited(path, edit):
    record = json.loads(path.read_text(encoding="utf-8"))
    edit(record["fit"])
    path.write_text(json.dumps(record))
    return psas.load(path)


def test_the_error_is_measured_anew(fit, path):
    def shift(record):
        for mode in record["system"]["modes"]:
            mode["c"][1] += 1

    assert edited(path, shift).nrmse > 0.3 > fit.nrmse


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda fit: fit["system"]["modes"][0].update(b=[0, 0]), "no longer has"),
        (lambda fit: fit["system"]["modes"][1].update(A=[[1e9, 0], [0, -1]]), "fit.json"),
        (lambda fit: fit.update(scatter=[0.1]), "scatter"),
        (lambda fit: fit.update(warnings="none"), "warnings"),
        (lambda fit: fit["excerpt"].update(phases=[0.5]), "shape"),
        (lambda fit: fit.pop("mean_cycle"), "mean_cycle"),
    ],
)
def test_a_damaged_fit_is_refused(path, edit, cause):
    with pytest.raises(psas.FileFormatError, match=cause):
        edited(path, edit)
