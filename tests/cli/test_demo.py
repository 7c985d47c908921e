import io
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest

from psas_control.cli.main import main


def test_demo_prints_the_design_and_saves_its_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    picture = (tmp_path / "psas_demo.png").resolve()
    assert "proved" in printed and "force" in printed and str(picture) in printed
    assert plt.imread(picture).shape[1] == 1500


def test_demo_prints_where_the_terminal_lacks_a_letter(tmp_path, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), "koi8-r")
    monkeypatch.setattr(sys, "stdout", terminal)
    assert main(["demo", "--plot", str(tmp_path / "a.svg")]) == 0
    assert rb"swings \xb10.2 m" in terminal.buffer.getvalue()


@pytest.mark.parametrize(("name", "cause"), [("a.txt", ".png"), ("missing/a.png", "no folder")])
def test_a_bad_path_is_refused_before_any_work(tmp_path, capsys, name, cause):
    assert main(["demo", "--plot", str(tmp_path / name)]) == 2
    printed = capsys.readouterr()
    assert cause in printed.err and not printed.out


def test_help_does_not_wait_for_python_control():
    code = "import sys, psas_control.cli.demo; sys.exit('control' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
