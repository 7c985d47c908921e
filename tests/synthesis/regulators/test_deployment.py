"""A regulator is the same through `sample`, `sampled_response`, a file, the command line and C."""

import ctypes
import json
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import psas_control as psas
from psas_control.cli.main import main
from tests.files.test_c_header import COMPILER, FLAGS, needs_compiler
from tests.machines import Digital, Machine, closed_run, mass_spring

WRAPPER = """
#include "osc.h"
static osc_state state;
void start(void) { osc_init(&state); }
int step(const osc_real *y, osc_real *u) { return osc_step(&state, y, u); }
"""
SETTER = """
int set(osc_real period, osc_real size, osc_real at) { return osc_set(&state, period, size, at); }
"""


class Header:
    """A design's exported header, compiled and called once a sample."""

    def __init__(self, design, folder, precision="double", **options):
        dt = design.specification.dt
        psas.export_c(design, folder / "osc.h", dt=dt, precision=precision, **options)
        has_setpoints = isinstance(design.controller, psas.RegulatedController)
        (folder / "wrapper.c").write_text(WRAPPER + SETTER * has_setpoints)
        build = [COMPILER, *FLAGS.split(), "-O2", "-shared", "-fPIC", "wrapper.c", "-o", "osc.so"]
        built = subprocess.run(build, cwd=folder, capture_output=True, text=True)
        assert built.returncode == 0, built.stderr
        self.library, self.real = (
            ctypes.CDLL(str(folder / "osc.so")),
            getattr(ctypes, f"c_{precision}"),
        )
        self.u = (self.real * design.controller.noutputs)()
        self.library.start()

    def __call__(self, measured):
        self.mode = self.library.step((self.real * len(measured))(*measured), self.u)
        return np.array(self.u, dtype=float)

    def set(self, *setpoints):
        return self.library.set(*map(self.real, setpoints))


@pytest.fixture(
    scope="module",
    params=[(rhythm, observed) for rhythm in ("plant", "controller") for observed in (False, True)],
    ids=str,
)
def design(request):
    rhythm, observed = request.param
    wanted = {"period": 2, "amplitude": 0.5, "offset": 0.1, "dt": 0.0103}
    design = psas.synthesize(mass_spring(), **wanted, regulate=True, rhythm=rhythm)
    return psas.output_feedback(design) if observed else design


def run_under(control, design, samples=3000, machine=None):
    machine = machine or Machine(mass_spring(1.2), 0.0103)
    return closed_run(machine, control, samples, observed=design.controller.ninputs == 1)[1]


def our_run(design, samples=3000, **options):
    times = 0.0103 * np.arange(samples)
    return psas.sampled_response(mass_spring(1.2), design, times, dt=0.0103, **options).controls


def test_the_sampled_system_runs_as_sampled_response_does(design):
    control = Digital(design.controller.sample(0.0103, input_limit=5))
    assert_allclose(run_under(control, design), our_run(design, input_limit=5), atol=1e-7)


@needs_compiler
def test_the_header_runs_as_sampled_response_does(design, tmp_path):
    header, machine = Header(design, tmp_path, input_limit=5), Machine(mass_spring(1.2), 0.0103)
    first = run_under(header, design, 2000, machine)
    assert [header.set(*bad) for bad in [(3, 1, 0), (2, -1, 0), (2, 1, np.nan)]] == [-1] * 3
    assert header.set(1.5, 0.9, -0.2) == 0
    commands = np.hstack([first, run_under(header, design, 3000, machine)])
    steps = {"period": (2, 1.5), "amplitude": (0.5, 0.9), "offset": (0.1, -0.2)}
    asked = {name: np.repeat(values, [2000, 3000]) for name, values in steps.items()}
    assert_allclose(commands, our_run(design, 5000, input_limit=5, setpoints=asked), atol=1e-7)


@needs_compiler
def test_a_float_header_holds_and_outlives_a_faulty_sensor(design, tmp_path):
    header, machine = Header(design, tmp_path, "float"), Machine(mass_spring(1.2), 0.0103)
    run_under(header, design, 4000, machine)
    assert np.isfinite(header(np.full(design.controller.ninputs, np.nan))).all()
    assert header.mode == -1
    y = closed_run(machine, header, 5000, observed=design.controller.ninputs == 1)[0][0, -1000:]
    assert (y.min(), y.max()) == pytest.approx((-0.4, 0.6), abs=0.005)


def test_a_saved_design_comes_back_whole(design, tmp_path):
    psas.save(design, tmp_path / "design.json")
    loaded = psas.load(tmp_path / "design.json")
    assert str(loaded) == str(design)
    assert loaded.specification == design.specification
    psas.save(design.controller, tmp_path / "controller.json")
    assert_array_equal(our_run(psas.load(tmp_path / "controller.json")), our_run(design))


def test_a_damaged_regulator_is_named_and_never_run(design, tmp_path):
    psas.save(design.controller, path := tmp_path / "controller.json")
    whole = path.read_text()
    for part in ("regulation", "rhythm"):
        for key, value in json.loads(whole)["regulated"][part].items():
            for damage in ("text", None, [], value[1:2] if isinstance(value, list) else -3.5):
                record = json.loads(whole)
                record["regulated"][part][key] = damage
                path.write_text(json.dumps(record))
                with pytest.raises(psas.FileFormatError):
                    psas.load(path)


def test_the_command_line_regulates(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = "synthesize --num 1 --den 1,0.4,4 --period 2 --amplitude 0.5 --dt 0.01 --regulate"
    files = "--measured all --save a.json --export-c a.h --plot a.png --json"
    for rhythm in ("plant", "controller"):
        assert main(f"{command} --rhythm {rhythm} {files}".split()) == 0
        printed = json.loads(capsys.readouterr().out)
        assert printed["rhythm"] == rhythm
        assert printed["globally_stable"] is None
        assert printed["gain_margin"][0] < 0.8 < 1.2 < printed["gain_margin"][1]
        assert "a_set(" in (tmp_path / "a.h").read_text()
        assert main(["simulate", "a.json", "--duration", "60", "-o", "a.csv"]) == 0
        y = np.loadtxt("a.csv", delimiter=",", skiprows=1)[-1000:, 1]
        assert np.ptp(y) == pytest.approx(1, rel=0.01)
