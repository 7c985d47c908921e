"""Every argument is documented, and the main calls have examples that run."""

import doctest
import inspect
import re

import control as ct
import numpy as np
import pytest

import psas_control as psas
from tests.test_interface import CONSTRUCTED
from tests.test_manual import ROOT

PUBLIC = {name: getattr(psas, name) for name in psas.__all__}
CALLED = [name for name in PUBLIC if inspect.isfunction(PUBLIC[name]) or name in CONSTRUCTED]
MAIN = [
    *("synthesize", "synthesize_waveform", "synthesize_on_off", "output_feedback", "export_c"),
    *("robustness", "cycle_margins", "region_of_attraction", "certify", "save"),
    *("switching_system", "hybrid_system", "relay_feedback", "forced"),
    *("switching_response", "sampled_response", "find_limit_cycle", "continue_cycle"),
    *("identify", "read_recording", "phase_response", "design_pattern"),
]


def section(name, title):
    found = re.search(
        rf"^{title}\n-+\n(.*?)(?=^[^\n]+\n-+\n|\Z)",
        inspect.getdoc(PUBLIC[name]),
        re.MULTILINE | re.DOTALL,
    )
    return found[1] if found else ""


def entries(text):
    """Return the names that begin the unindented lines of a section."""
    heads = [line.split(" :")[0] for line in text.splitlines() if line[:1].strip()]
    return {name.strip("* ") for head in heads for name in head.split(",")}


def test_every_public_name_is_documented():
    assert [name for name, value in PUBLIC.items() if not value.__doc__] == []


@pytest.mark.parametrize("name", CALLED)
def test_the_documented_arguments_are_the_real_ones(name):
    assert entries(section(name, "Parameters")) == set(inspect.signature(PUBLIC[name]).parameters)


@pytest.mark.parametrize("name", MAIN)
def test_a_main_call_leads_on_to_what_exists(name):
    others = entries(section(name, "See Also"))
    pages = re.findall(r"docs/[\w-]+\.md", section(name, "References"))
    assert others and others <= set(PUBLIC)
    assert pages and all((ROOT / page).exists() for page in pages)
    assert ">>>" in section(name, "Examples")


@pytest.mark.parametrize("name", [name for name in PUBLIC if section(name, "Examples")])
def test_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"ct": ct, "np": np, "psas": psas}
    test = doctest.DocTestParser().get_doctest(section(name, "Examples"), names, name, None, 0)
    assert doctest.DocTestRunner().run(test).failed == 0
