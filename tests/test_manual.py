"""Runs every example, the notebook, and every code block of the README and the manual."""

import os
import re
import runpy
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

from psas_control.cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"^```(python|console|text)\n(.*?)^```(?:\s+!\[[^]]*\]\(images/(\w+)\.png\))?",
    re.MULTILINE | re.DOTALL,
)
IMAGES = ROOT / "docs" / "images"
DRAWINGS = runpy.run_path(str(ROOT / "docs" / "pictures.py"))["PICTURES"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)


def blocks(page):
    """Return each block's language, its code on its own lines, and the picture right after it."""
    text = page.read_text(encoding="utf-8")
    return [
        (m[1], "\n" * text.count("\n", 0, m.start(2)) + m[2], m[3]) for m in BLOCK.finditer(text)
    ]


def keep(figure, name):
    assert any(ax.has_data() for ax in figure.axes), f"nothing is drawn for {name}.png"
    if os.environ.get("PSAS_PICTURES"):
        figure.savefig(IMAGES / f"{name}.png", dpi=90)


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
    for language, code, picture in blocks(page):
        if language == "python":
            plt.close("all")
            capsys.readouterr()
            exec(compile(code, str(page), "exec"), namespace)
            printed = capsys.readouterr().out
            assert_quoted_numbers_are_printed(code, printed)
        if language == "text" and printed is not None:
            assert_is_printed(code.strip(), printed)
        for command in re.findall(r"^\$ (.*)", code.replace("\\\n", " "), re.MULTILINE):
            program, *arguments = shlex.split(command)
            if program == "psas" and not {"|", ">"} & set(arguments):  # Spares a start-up each.
                assert main(arguments) == 0, command
            else:
                subprocess.run(command, shell=True, check=True)
        if picture:
            keep(plt.gcf(), picture)


@pytest.mark.parametrize("draw", DRAWINGS, ids=lambda draw: draw.__name__)
def test_drawings(draw):
    keep(draw(), draw.__name__)


def test_every_picture_is_shown_and_made_by_code():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    made = {picture for page in PAGES for *_, picture in blocks(page) if picture}
    made |= {"demo", *(draw.__name__ for draw in DRAWINGS)}
    assert set(re.findall(r"images/([\w-]+)\.png", text)) == made
    assert {path.stem for path in IMAGES.iterdir()} == made


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_prints_and_draws(script, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out
    assert list(tmp_path.glob("*.png"))


@pytest.mark.slow
def test_the_notebook_shows_tables_and_pictures(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / "examples" / "main_job.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, kernel_name="python3").execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert {"text/html", "image/png"} <= {kind for each in outputs for kind in each.get("data", {})}
