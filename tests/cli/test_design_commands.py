"""psas synthesize, show and simulate."""

import csv
import json
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

import psas_control as psas
from psas_control.cli.main import main
from tests.files.test_plant_file import SPRING
from tests.files.test_saving import VERSION_1
from tests.plants import PAPER_MODES, PAPER_PERIOD

WANTED = "--period 2 --amplitude 0.5"
SYNTHESIZE = f"synthesize --num 1 --den 1,0.4,4 {WANTED}"
PROGRAM = "import sys; from psas_control.cli.main import main; status = main(); "


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    shutil.copytree(VERSION_1, tmp_path, dirs_exist_ok=True)
    (tmp_path / "plant.json").write_text(json.dumps(SPRING | {"outputs": "height"}))
    scipy.io.savemat(tmp_path / "plant.mat", SPRING)
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(shlex.split(line)) == status
        printed = capsys.readouterr()
        return printed if status else printed.out

    return run


def table(text):
    header, *rows = csv.reader(text.splitlines())
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


@pytest.mark.parametrize(
    "plant",
    [
        "--num 1 --den 1,0.4,4",
        "--num [1] --den '[1 0.4 4]'",
        "plant.json --output height",
        "plant.mat",
    ],
)
def test_every_way_to_give_a_plant(run, plant):
    result = json.loads(run(f"synthesize {plant} {WANTED} --offset -1 --duty 0.4 --json"))
    figures = [result[name] for name in ("period", "amplitude", "offset", "duty")]
    assert figures == pytest.approx([2, 0.5, -1, 0.4]) and result["globally_stable"] is True
    A, B = (np.array(result["plants"][0][key]) for key in "AB")
    assert np.poly(A) == pytest.approx([1, 0.4, 4])
    assert np.linalg.eigvals(A + B @ result["K"]).real.max() < 0


def test_poles_observer_and_files(run, tmp_path):
    options = "--poles -1+2i,-1-2i --measured all --observer-poles -8,-9 --save d.json --plot d.svg"
    printed = run(f"{SYNTHESIZE} {options}")
    design = psas.load("d.json")
    assert design.controller.observer_poles == pytest.approx([-8, -9])
    assert run("show d.json").splitlines()[:4] == printed.splitlines()[:4]
    assert "<svg" in (tmp_path / "d.svg").read_text()
    run("show d.json --export-c my-loop.h --dt 0.01 --float --input-limit 7")
    psas.export_c(design, "same.h", dt=0.01, name="my_loop", precision="float", input_limit=7)
    assert (tmp_path / "my-loop.h").read_text() == (tmp_path / "same.h").read_text()


def test_a_sampled_design_keeps_its_dt(run, tmp_path):
    result = json.loads(run(f"{SYNTHESIZE} --dt 0.04 --max-input 4 --save d.json --json"))
    assert result["peak_input"][0] <= 4 and result["specification"]["dt"] == 0.04
    run("show d.json --export-c d.h")
    assert "#define d_DT 0.04\n" in (tmp_path / "d.h").read_text()
    held = table(run("simulate d.json --duration 0.079 --points 80"))["u[0]"]
    assert np.flatnonzero(np.diff(held)).tolist() == [39]


@pytest.mark.parametrize("kind", ["system", "controller", "observer", "network", "design", "fit"])
def test_show_every_kind(run, kind):
    assert kind in run(f"show {kind}.json").splitlines()[0].lower()
    assert json.loads(run(f"show {kind}.json --json"))["kind"] == kind


def test_simulate_is_exact(run):
    columns = table(run("simulate design.json --duration 3 --points 31 --initial-state -1,0"))
    expected = psas.switching_response(psas.load("design.json"), np.linspace(0, 3, 31), 0, [-1, 0])
    assert list(columns) == ["time", "y[0]", "x[0]", "x[1]", "u[0]", "mode"]
    rows = np.vstack([expected.time, expected.y, expected.x, expected.controls, expected.modes])
    assert_array_equal(list(columns.values()), rows)


@pytest.mark.parametrize(
    "line, period",
    [
        ("system.json", PAPER_PERIOD),
        ("fit.json", PAPER_PERIOD),
        ("network.json", PAPER_PERIOD),
        ("design_with_observer.json --initial-state 1,0", 2),
    ],
)
def test_simulate_runs_ten_periods(run, line, period):
    assert table(run(f"simulate {line}"))["time"][-1] == pytest.approx(10 * period, rel=1e-2)


def test_simulate_a_digital_loop(run, tmp_path):
    line = "simulate design_with_observer.json --dt 0.04 --input-limit 3 --noise 0.01 --seed 1"
    assert run(f"{line} -o run.csv") == "" and run(line) == (tmp_path / "run.csv").read_text()
    assert np.abs(table(run(line))["u[0]"]).max() == 3


@pytest.mark.parametrize(
    "states, expected",
    [
        (["=1+1", ' @a,"b"'], ["'=1+1", '\' @a,"b"']),
        (["a;=1", "\t-θ\n"], ["a;'=1", "' -θ "]),
        (["time", "mode"], ["time (output)", "mode"]),
    ],
)
def test_labels_stay_text(run, states, expected):
    psas.save(psas.switching_system(PAPER_MODES, ([1, 0], 0), states=states), "odd.json")
    header = list(table(run("simulate odd.json --duration 1 --points 2")))
    assert header[1:3] == expected and len(header) == 4


def test_run_that_diverges_keeps_its_rows(run):
    psas.save(psas.switching_system([([[1]], [1])] * 2, ([1], -5)), "up.json")
    assert "give --duration" in run("simulate up.json", 2).err
    printed = run("simulate up.json --duration 1000", 2)
    assert "diverges" in printed.err and table(printed.out)["time"][-1] < 710


@pytest.mark.parametrize(
    "line, message",
    [
        (f"synthesize {WANTED}", "give the plant once"),
        (f"synthesize --num 1 {WANTED}", "give the plant once"),
        (f"{SYNTHESIZE} plant.json", "give the plant once"),
        (f"synthesize absent.json {WANTED}", "does not exist"),
        (f"synthesize design.json {WANTED}", "psas show"),
        (f"synthesize --num 1 --den 1,x {WANTED}", "not a list of numbers"),
        (f"synthesize --num 1 --den 1,,4 {WANTED}", "not a list of numbers"),
        (f"synthesize --num 1 --den '1 0,4 4' {WANTED}", "decimal commas"),
        (f"synthesize --num 1 --den 0 {WANTED}", "not all zero"),
        (f"{SYNTHESIZE} --omega 3", "exactly one of --period"),
        (f"{SYNTHESIZE} --duty 2", "duty"),
        (f"{SYNTHESIZE} --amplitude nan", "NaN"),
        (f"{SYNTHESIZE} --output 3", "output must be"),
        (f"{SYNTHESIZE} --export-c a.h", "--dt"),
        (f"{SYNTHESIZE} --float", "need --export-c"),
        (f"{SYNTHESIZE} --save no/a.json", "no folder"),
        (f"{SYNTHESIZE} --plot a.txt", "must end in"),
        (f"synthesize plant.json {WANTED} --save ./plant.json", "also the input file"),
        ("show plant.mat", "not UTF"),
        ("show plant.json", "this is a plant"),
        ("show design.json --export-c a.h", "--dt"),
        ("show design.json --export-c a.h --dt 0.1 --c-name int", "keyword"),
        ("show system.json --export-c a.h --dt 0.1", "needs a design or a controller"),
        ("show controller.json --plot a.png", "--plot needs"),
        ("simulate controller.json", "no plant"),
        ("simulate system.json --dt 0.1", "--dt needs a design"),
        ("simulate design.json --noise 1", "give --dt"),
        ("simulate design.json --duration -1", "--duration must be positive"),
        ("simulate design.json --initial-state 1,2,3", "length 2"),
    ],
)
def test_mistakes_get_one_line(run, line, message):
    printed = run(line, 2)
    assert printed.out == "" and printed.err.count("\n") == 1 and message in printed.err


def test_help_does_not_import_control():
    program = PROGRAM + "sys.exit('control' in sys.modules or status)"
    helped = subprocess.run([sys.executable, "-c", program, "--help"], capture_output=True)
    assert helped.returncode == 0 and b"simulate" in helped.stdout


def test_closed_pipe_is_quiet():
    arguments = ["simulate", VERSION_1 / "system.json", "--duration", "100", "--points", "100000"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", PROGRAM, *arguments], **pipes) as process:
        assert process.stdout.readline() == b"time,x[0],x[1],mode\n"
        process.stdout.close()
        assert process.stderr.read() == b""


def test_json_claims_no_proof_for_a_sampled_loop(run):
    printed = json.loads(run(f"{SYNTHESIZE} --dt 0.02 --json"))
    assert printed["globally_stable"] is None
    assert "without sampling, proved" in printed["reason"]


@pytest.mark.parametrize("target", ["--save", "--plot", "--dt 0.01 --export-c"])
@pytest.mark.parametrize("source", ["--waveform", "--levels 1,0 --second-plant"])
def test_no_input_file_is_overwritten(run, tmp_path, source, target):
    (tmp_path / "given.svg").write_text("kept")
    printed = run(f"synthesize plant.json --period 2 {source} given.svg {target} ./given.svg", 2)
    assert "is also the input file" in printed.err
    assert (tmp_path / "given.svg").read_text() == "kept"


def test_waveform_whose_times_include_the_end(run):
    time = np.linspace(0, 2, 41)
    np.savetxt("wave.csv", np.c_[time, np.cos(np.pi * time)], header="t y")
    run("synthesize plant.json --frequency 0.5 --waveform wave.csv --save wave.json")
    followed = psas.load("wave.json").cycle.outputs(time)[0]
    assert np.sqrt(np.mean((followed - np.cos(np.pi * time)) ** 2)) < 2 * 0.005
