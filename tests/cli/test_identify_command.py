import json
import subprocess
import sys

import numpy as np
import pytest

import psas_control as psas
from psas_control.cli.main import main


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    phase = np.arange(400) / 50.3
    columns = np.column_stack([np.abs(phase % 1 - 0.3), np.sin(2 * np.pi * phase)])
    np.savetxt("run.csv", columns, delimiter=",", header="level,flow", comments="")
    return tmp_path


def test_json_plot_and_saved_fit(folder, capsys):
    options = "--dt 0.01 --channels flow --json --plot fit.png --save fit.json"
    assert main(["identify", "run.csv", *options.split()]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["period"] == pytest.approx(0.503, rel=1e-3)
    assert printed["globally_stable"] is True
    assert [channel["name"] for channel in printed["channels"]] == ["flow"]
    assert psas.load("fit.json").nrmse == pytest.approx(printed["nrmse"])
    assert (folder / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_warnings_name_the_commands_options(folder, capsys):
    assert main(["identify", "run.csv", "--channels", "1"]) == 0
    printed = capsys.readouterr()
    assert "samples" in printed.out and "proved" in printed.out
    assert "psas: warning: " in printed.err and "give --dt or --time to" in printed.err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--modes many", "--modes"),
        ("--channels depth", "1: 'flow'"),
        ("--time level", "give --dt, otherwise"),
        ("--save run.csv", "the input file"),
        ("--dt 1 --channels flow --method points", "use --method 'arcs'"),
    ],
)
def test_mistakes_end_in_one_line(folder, capsys, options, cause):
    assert main(["identify", "run.csv", *options.split()]) == 2
    printed = capsys.readouterr()
    assert cause in printed.err and printed.err.count("\n") == 1 and not printed.out


def test_help_does_not_wait_for_python_control():
    code = "import sys, psas_control.cli.identify; sys.exit('control' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
