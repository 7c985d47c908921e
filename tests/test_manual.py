"""Runs every example, the notebook, and every code block of the README and the manual."""

import os
import re
import runpy
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from psas_control.cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|console|text)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return [(m[1], "\n" * text.count("\n", 0, m.start(2)) + m[2]) for m in BLOCK.finditer(text)]


def assert_is_printed(quoted, printed):
    """The words must be the same, and each decimal the same up to rounding in its last digit."""
    words, decimals = re.split(r"\d+\.\d+", quoted), re.findall(r"\d+\.\d+", quoted)
    found = re.search(r"(\d+\.\d+)".join(map(re.escape, words)), printed)
    assert found, f"the manual shows\n{quoted}\nbut the code prints\n{printed}"
    for shown, value in zip(decimals, found.groups(), strict=True):
        assert float(value) == pytest.approx(float(shown), abs=1.5 / 10 ** len(shown.split(".")[1]))


def assert_quoted_numbers_are_printed(code, printed):
    values = [float(each) for each in re.findall(r"\d+\.\d+", printed)]
    for comment in re.findall(r"print\(.*\)  # (\d[\d., ]*)", code):
        for quoted in re.findall(r"\d+\.(?:\d+)", comment):
            assert quoted in [f"{value:.{len(quoted.split('.')[1])}f}" for value in values]


@pytest.mark.filterwarnings("ignore:More than 20 figures", "ignore:.*non-interactive")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_code_blocks(page, capsys):
    """A text block after code is what that code prints; so are numbers in a comment on a print."""
    namespace, printed = {"__name__": "__main__"}, None
    for language, code in blocks(page):
        if language == "python":
            capsys.readouterr()
            exec(compile(code, str(page), "exec"), namespace)
            printed = capsys.readouterr().out
            assert_quoted_numbers_are_printed(code, printed)
            continue
        if language == "text" and printed is not None:
            assert_is_printed(code.strip(), printed)
        for command in re.findall(r"^\$ (.*)", code.replace("\\\n", " "), re.MULTILINE):
            program, *arguments = shlex.split(command)
            if program == "psas" and not {"|", ">"} & set(arguments):  # Spares a start-up each.
                assert main(arguments) == 0, command
            else:
                subprocess.run(command, shell=True, check=True)


@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_prints_and_draws(script, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out
    assert list(tmp_path.glob("*.png"))


def test_the_notebook_shows_tables_and_pictures(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / "examples" / "main_job.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, kernel_name="python3").execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert {"text/html", "image/png"} <= {kind for each in outputs for kind in each.get("data", {})}
