"""A saved file in which any one number was edited to 1e300."""

import json
from pathlib import Path

import pytest

import psas_control as psas

SAMPLES = sorted(Path(__file__).parent.glob("version_*/*.json"))


def places(value, path=()):
    """Yield the path to each number in a record."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*path, key))
    elif type(value) in (int, float):
        yield path


def check_edits(sample, chosen, folder):
    for *parents, last in chosen:
        record = entry = json.loads(sample.read_text())
        for key in parents:
            entry = entry[key]
        entry[last] = 1e300
        path = folder / "edited.json"
        path.write_text(json.dumps(record))
        try:
            loaded = psas.load(path)
        except psas.FileFormatError:
            continue
        # What is computed anew on loading can hold such a number only as a wish or a limit.
        assert record["kind"] not in ("design", "fit") or parents[1:2] == ["specification"]
        assert str(loaded)


@pytest.mark.filterwarnings("ignore::psas_control.PsasWarning")
@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
class TestEdits:
    def test_one_number_of_each_entry(self, sample, tmp_path):
        by_entry = {
            tuple(key for key in path if isinstance(key, str)): path
            for path in places(json.loads(sample.read_text()))
            if "specification" not in path
        }
        check_edits(sample, by_entry.values(), tmp_path)

    @pytest.mark.slow
    def test_each_number_but_those_deep_in_a_table(self, sample, tmp_path):
        every = places(json.loads(sample.read_text()))
        early = [path for path in every if all(isinstance(k, str) or k < 4 for k in path)]
        check_edits(sample, early, tmp_path)


def test_a_plant_that_overflows_within_a_sample_is_refused_on_loading(tmp_path):
    sample = Path(__file__).with_name("version_2") / "design_with_generator.json"
    record = json.loads(sample.read_text())
    record["design"]["uncertainty"][0]["A"][0][0] = 1e100
    path = tmp_path / "edited.json"
    path.write_text(json.dumps(record))
    with pytest.raises(psas.FileFormatError, match="overflows"):
        psas.load(path)
