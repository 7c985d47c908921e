"""Each new kind of design is the same through a file, a C header and the command line."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import psas_control as psas
from psas_control.cli.main import main
from tests.files.test_c_header import needs_compiler
from tests.machines import Machine, closed_run
from tests.plants import spring
from tests.synthesis.regulators.test_deployment import Header
from tests.synthesis.shapes.cases import PHASES, WAVEFORMS, boost, leg, oven

KNEE, SINE = WAVEFORMS["knee"], np.sin(2 * np.pi * PHASES)
ELLIPSE = {"period": 1, "amplitude": [0.3, 0.5], "offset": [None, -0.6], "lags": [0.25], "dt": 0.01}
MAKERS = {
    "several": lambda: psas.synthesize(leg(), **ELLIPSE),
    "several, held": lambda: psas.synthesize(
        leg(), **ELLIPSE, regulate=True, max_input=[[-9, 20], [-9, 9]]
    ),
    "waveform": lambda: psas.synthesize_waveform(spring(), KNEE, period=4, dt=0.023),
    "waveforms, held": lambda: psas.output_feedback(
        psas.synthesize_waveform(leg(), [SINE, KNEE], period=2, dt=0.01, regulate=True)
    ),
    "on/off": lambda: psas.synthesize_on_off(oven(), [1, 0], period=100, mean=150, dt=1),
}


@pytest.fixture(scope="module", params=MAKERS)
def design(request):
    return MAKERS[request.param]()


def our_run(design):
    dt = design.specification.dt
    return psas.sampled_response(design.plant, design, dt * np.arange(2000), dt=dt).controls


@pytest.mark.slow
@pytest.mark.filterwarnings("error::psas_control.PsasWarning")
def test_a_file_holds_it_whole(design, tmp_path):
    psas.save(design, tmp_path / "design.json")
    loaded = psas.load(tmp_path / "design.json")
    assert loaded.specification == design.specification and str(loaded) == str(design)
    assert_array_equal(our_run(loaded), our_run(design))
    assert loaded.plot().axes.shape[1] == 1


@needs_compiler
def test_the_header_computes_the_same(design, tmp_path):
    machine, ours = Machine(design.plant, design.specification.dt), our_run(design)
    is_observed = design.controller.ninputs < design.plant.nstates
    u = closed_run(machine, Header(design, tmp_path), 2000, observed=is_observed)[1]
    assert_allclose(u, ours, atol=1e-7 * np.abs(ours).max())


def command(capsys, *arguments):
    assert main(["synthesize", *map(str, arguments), "--json"]) == 0, capsys.readouterr().err
    return json.loads(capsys.readouterr().out)


def plant_file(path, plant):
    path.write_text(json.dumps({key: getattr(plant, key).tolist() for key in "ABCD"}))
    return path


def test_the_command_line_takes_several_outputs(tmp_path, capsys):
    options = [
        "--period",
        "1",
        "--amplitude",
        "0.3,0.5",
        "--output",
        "1,0",
        "--lags",
        "0,0.25",
        "--max-input",
        "-9,12",
    ]
    printed = command(capsys, plant_file(tmp_path / "leg.json", leg()), *options)
    assert_allclose([printed["amplitude"], printed["lags"]], [[0.3, 0.5], [0, 0.25]], 1e-6)
    assert printed["specification"]["max_input"] == [[-9, 12]] * 2


@pytest.mark.parametrize("columns", [[KNEE], [PHASES, KNEE]], ids=["alone", "with time"])
def test_the_command_line_takes_a_waveform(columns, tmp_path, capsys):
    header = "time,angle" if len(columns) > 1 else "angle"
    np.savetxt(
        tmp_path / "knee.csv", np.transpose(columns), delimiter=",", header=header, comments=""
    )
    options = ["--num", 1, "--den", "1,0.4,4", "--period", 4, "--save", tmp_path / "knee.json"]
    printed = command(capsys, *options, "--waveform", tmp_path / "knee.csv")
    assert printed["waveform_error"] < 0.005 and printed["theorem"] == "cascade"
    assert main(["simulate", str(tmp_path / "knee.json"), "--points", "9"]) == 0
    capsys.readouterr()
    again = command(capsys, *options[:4], "--waveform", tmp_path / "knee.json")
    assert again["period"] == pytest.approx(4) and again["amplitude"] == pytest.approx(0.5, 0.03)


def test_the_command_line_takes_levels(tmp_path, capsys):
    first, second = (plant_file(tmp_path / f"{k}.json", plant) for k, plant in enumerate(boost()))
    options = ["--levels", "12,12", "--frequency", "1e5", "--offset", "24"]
    printed = command(capsys, first, "--second-plant", second, *options)
    assert printed["offset"] == pytest.approx(24) and printed["globally_stable"]
    assert main(["synthesize", str(first), *options, "--poles", "-1,-2"]) == 2
    assert "--poles has no meaning for --levels" in capsys.readouterr().err
