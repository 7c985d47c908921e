"""A regulator is the same through `sample`, `sampled_response`, a file, the command line and C."""

import ctypes
import json
import subprocess
from functools import reduce
from operator import getitem

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import psas_control as psas
from psas_control.cli.main import main
from tests.files.test_c_header import COMPILER, FLAGS, needs_compiler, run_c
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


@needs_compiler
def test_firmware_may_read_the_documented_names_and_keep_its_own_macros(design, tmp_path):
    psas.export_c(design, tmp_path / "osc.h", dt=0.0103)
    macros = "".join(f"#define {letter} 1\n" for letter in "ABCDKL")
    source = """#include <stdio.h>
        #include "osc.h"
        int main(void) {
            osc_state state;
            osc_init(&state);
            printf("%d %g ", state.mode, state.u[0]);
            for (int i = 0; i < 3; ++i) printf("%g ", state.setpoint[i]);
            for (int i = 0; i < 4; ++i) printf("%g ", osc_limits[i]);
        }
    """
    printed = np.array(run_c(tmp_path, macros + source).split(), float)
    assert_allclose(printed, [-1, 0, 0, 0.5, 0.1, 2, 0, *design.controller.period_range], rtol=1e-5)


def test_a_saved_design_comes_back_whole(design, tmp_path):
    psas.save(design, tmp_path / "design.json")
    loaded = psas.load(tmp_path / "design.json")
    assert str(loaded) == str(design)
    assert loaded.specification == design.specification
    psas.save(design.controller, tmp_path / "controller.json")
    assert_array_equal(our_run(psas.load(tmp_path / "controller.json")), our_run(design))


def places_in(record, keys):
    """Yield the keys that lead to each entry of nested records, and that entry."""
    for key, value in record.items():
        yield (*keys, key), value
        if isinstance(value, dict):
            yield from places_in(value, (*keys, key))


def test_a_damaged_regulator_is_named_and_never_run(design, tmp_path):
    psas.save(design.controller, path := tmp_path / "controller.json")
    whole = path.read_text()
    for part in ("regulation", "rhythm"):
        for (*outer, key), value in places_in(json.loads(whole)["regulated"][part], [part]):
            damages = ["text", None, [], value[1:2] if isinstance(value, list) else [value]]
            if len(outer) == 1:
                damages.append(-3.5)  # A trim's gain or an offset may be negative.
            for damage in damages:
                record = json.loads(whole)
                reduce(getitem, outer, record["regulated"])[key] = damage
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
