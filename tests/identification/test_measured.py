"""Public recordings, which are not part of the project; PSAS_RECORDINGS names their folder."""

import os
from pathlib import Path

import pytest

import psas_control as psas

FOLDER = os.environ.get("PSAS_RECORDINGS")
pytestmark = [
    pytest.mark.skipif(not FOLDER, reason="PSAS_RECORDINGS does not name a folder of recordings"),
    pytest.mark.filterwarnings("error::psas_control.PsasWarning"),
]


def read(name, **options):
    return psas.read_recording(Path(FOLDER, name), **options)


# The period and spread of the level crossings, and the error of a rough search for two arcs.
@pytest.mark.parametrize(
    ("name", "options", "period", "spread", "two_arcs"),
    [
        (
            "opamp_astable_redpitaya.csv",
            {"channels": "IN2", "dt": 10 / 1024},
            0.6833,
            0.003,
            0.0016,
        ),
        ("relay_autotune_chamber.csv", {"channels": "input", "dt": 0.5}, 1085, 51, 0.0037),
        ("room_thermostat.csv", {"channels": "temp_c"}, 1429, 66, 0.016),
        ("neuron_fast_spiking.xlsx", {}, 9.46e-3, 0.23e-3, 0.0059),
        ("lynx_hare.csv", {}, 10.6, 1, None),
    ],
)
def test_steady_oscillations(name, options, period, spread, two_arcs):
    fit = psas.identify(read(name, **options))
    assert fit.period == pytest.approx(period, abs=spread)
    assert two_arcs is None or fit.nrmse <= 2 * two_arcs + 0.005
    assert fit.certificate.globally_stable is True


def test_time_that_runs_backwards_is_refused_by_name():
    with pytest.raises(psas.FileFormatError, match=r"'TIME' runs backwards at line 3.*dt="):
        read("opamp_astable_redpitaya.csv")


def test_a_fading_rhythm_warns():
    with pytest.warns(psas.PsasWarning) as caught:
        fit = psas.identify(read("circadian_luciferase.csv", channels="Experimental"))
    assert any("baseline drifts" in str(warning.message) for warning in caught)
    assert fit.period == pytest.approx(21.3, abs=1.3)


def test_chaos_warns():
    with pytest.warns(psas.PsasWarning, match="no single cycle"):
        psas.identify(read("electrochemical_chaotic.csv", dt=1))
