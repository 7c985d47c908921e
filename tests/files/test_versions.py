"""Regulators from files of each format version, and the conversion of version 1's packed table."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from psas_control.simulation.digital.linear import run_samples
from tests.files.test_c_header import needs_compiler
from tests.files.test_saving import VERSION_1
from tests.machines import Machine, closed_run
from tests.synthesis.regulators.test_deployment import Header

# These files stand for those that users have saved. They are never written again.
VERSION_2 = Path(__file__).with_name("version_2")
SAMPLES = sorted(file.stem for file in VERSION_2.glob("*.json"))

# The inputs at t = 3.1 and 12.3, as the release that wrote version 1 computes them.
RELEASED_INPUTS = {
    "design_with_trims": [-0.8558628003795583, -3.053340882795246],
    "design_with_generator": [0.18152603164901202, -1.6464769328391362],
    "design_for_a_waveform": [8.2919254002902, -1.6912363119951426],
    "design_on_a_nonlinear_plant": [0.4681400203283488, 1.6678130140266774],
}


def controller_record(path):
    return json.loads(path.read_text())["design"]["controller"]


def saved_again(record, folder):
    """Return the record that `save` writes for a regulator that was loaded from version 1."""
    path = folder / "controller.json"
    frame = {"format": "psas-control", "version": 1, "kind": "regulated"}
    path.write_text(json.dumps(frame | {"regulated": record}))
    psas.save(psas.load(path), path)
    saved = json.loads(path.read_text())
    assert saved["version"] == 2
    return saved["regulated"]


@pytest.mark.parametrize("folder", [VERSION_1, VERSION_2], ids=["1", "2"])
@pytest.mark.parametrize("name", RELEASED_INPUTS)
def test_a_saved_regulator_runs_as_it_did_when_it_was_saved(name, folder):
    design = psas.load(folder / f"{name}.json")
    asked = {"amplitude": 0.4}
    run = psas.sampled_response(design.plant, design, [0, 3.1, 12.3], dt=0.01, setpoints=asked)
    assert_allclose(run.controls[0, 1:], RELEASED_INPUTS[name], rtol=1e-8)


@pytest.mark.parametrize("name", RELEASED_INPUTS)
def test_a_version_1_controller_is_saved_again_as_version_2(name, tmp_path):
    old = controller_record(VERSION_1 / f"{name}.json")
    assert saved_again(old, tmp_path) == controller_record(VERSION_2 / f"{name}.json")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAMPLES)
def test_version_2_files_load_whole(name, tmp_path):
    design = psas.load(VERSION_2 / f"{name}.json")
    assert design.period == pytest.approx(design.specification.period, rel=0.005)
    psas.save(design, path := tmp_path / "design.json")
    assert controller_record(path) == controller_record(VERSION_2 / f"{name}.json")


@pytest.mark.parametrize(
    ("name", "part", "key"),
    [
        ("design_with_trims", "regulation", "table"),
        ("design_with_generator", "regulation", "table"),
        ("design_with_generator", "rhythm", "references"),
        ("design_for_a_waveform", "regulation", "table"),
        ("design_for_a_waveform", "rhythm", "references"),
    ],
)
def test_no_edit_of_a_packed_table_is_dropped(name, part, key, tmp_path):
    record = controller_record(VERSION_1 / f"{name}.json")
    unedited = controller_record(VERSION_2 / f"{name}.json")
    table = np.array(record[part][key])
    refusals = 0
    for place in np.ndindex(table[0].shape):
        changed = table.copy()
        changed[0][place] += 0.25
        record[part][key] = changed.tolist()
        try:
            assert saved_again(record, tmp_path) != unedited
        except psas.FileFormatError as error:
            assert f"{key}[0][" in str(error) and "undo the edit" in str(error)
            refusals += 1
    assert refusals


@pytest.mark.parametrize("name", ["design_with_trims", "design_with_generator"])
@pytest.mark.parametrize("part", ["regulation", "rhythm"])
def test_a_damaged_version_1_regulator_is_refused(name, part, tmp_path):
    record = controller_record(VERSION_1 / f"{name}.json")
    for key, value in record[part].items():
        for damage in ("text", None, [], value[1:2] if isinstance(value, list) else -3.5):
            with pytest.raises(psas.FileFormatError):
                saved_again(record | {part: record[part] | {key: damage}}, tmp_path)


def test_one_compiled_loop_serves_every_kind_of_controller():
    for file in [VERSION_1 / "design.json", *VERSION_2.glob("*.json")]:
        design = psas.load(file)
        psas.sampled_response(design.plant, design, 0.1, dt=0.01)
    assert len(run_samples.signatures) == 1


@needs_compiler
@pytest.mark.parametrize(
    "name", ["design_for_two_regulated_outputs", "design_for_a_regulated_waveform"]
)
def test_the_header_of_a_clipped_generator_runs_as_sampled_response_does(name, tmp_path):
    design = psas.load(VERSION_2 / f"{name}.json")
    plant, dt = design.plant, design.specification.dt
    limit = 0.9 * np.max(design.peak_input)
    header = Header(design, tmp_path, input_limit=limit)
    # Each of these controllers measures the first of its plant's states, or all of them.
    count = design.controller.ninputs
    commands = closed_run(Machine(plant, dt), lambda x: header(x[:count]), 2000)[1]
    ours = psas.sampled_response(plant, design, dt * np.arange(2000), dt=dt, input_limit=limit)
    assert np.abs(commands).max() == limit
    assert_allclose(commands, ours.controls, atol=1e-7)
