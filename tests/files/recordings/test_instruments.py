"""Instruments' own files. Those in `samples/` are made up after real exports."""

import json
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from scipy.io import wavfile

import psas_control as psas
from psas_control.cli.main import main
from psas_control.files.plant_file import read_plant
from psas_control.files.recordings import read as reader
from tests.files.recordings.layouts import LAYOUTS, labview, photogate, tektronix, waves

pytestmark = pytest.mark.filterwarnings("error::psas_control.PsasWarning")

SAMPLES = Path(__file__).parent / "samples"
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())
TIME, SIGNALS = waves(200, 0.125)


@pytest.fixture
def read(tmp_path):
    def read(lines, **options):
        (tmp_path / "data.txt").write_text("\n".join(lines) + "\n")
        return psas.read_recording(tmp_path / "data.txt", **options)

    return read


@pytest.mark.parametrize("name", [name for name in EXPECTED if "right" not in EXPECTED[name]])
def test_a_sample_reads_as_expected(name):
    expected = EXPECTED[name]
    recording = psas.read_recording(SAMPLES / name, **expected.get("options", {}))
    found = {
        "channels": recording.labels,
        "samples": len(recording.time),
        "t0": pytest.approx(recording.time[0]),
        "t1": pytest.approx(recording.time[-1]),
        "time_unit": recording.time_unit,
        "units": recording.units,
        "missing": np.isnan(recording.signals).sum(),
    }
    assert {key: found[key] for key in found if key in expected} == {
        key: expected[key] for key in found if key in expected
    }
    for values, limits in zip(recording.signals, expected.get("ranges", []), strict=False):
        assert [values.min(), values.max()] == pytest.approx(limits, abs=0.01 * np.ptp(limits))
    is_noisy = name == "noisy_rhythm.csv"
    with warnings.catch_warnings(action="ignore"):
        fit = psas.identify(recording)
    assert fit.period == pytest.approx(expected["period"], rel=0.1 if is_noisy else 1e-3)
    assert bool(fit.warnings) == is_noisy


def test_a_word_in_a_workbooks_first_sample_is_refused():
    with pytest.raises(psas.FileFormatError, match="row 2"):
        psas.read_recording(SAMPLES / "first_cell_has_word.xlsx")


def test_a_point_in_a_plants_name_is_refused_with_file_and_entry():
    with pytest.raises(psas.FileFormatError, match=r"with_point\.json.*'outputs'.*'height\.'"):
        read_plant(SAMPLES / "plant_name_with_point.json")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_holds_at_every_length(read, layout):
    for count in (13, 40, 59, 399, 401, 1000, 1201, 2000, 2500, 2801, 4097):
        lines, time, signals, labels = layout(count)
        recording = read(lines, channels=labels if layout is photogate else None)
        assert recording.labels == labels
        np.testing.assert_allclose(recording.time, time, atol=1e-9 * time[-1])
        np.testing.assert_allclose(recording.signals, signals)


def test_a_total_beneath_the_settings_is_no_sample(read):
    lines, time, _, _ = tektronix(100)
    np.testing.assert_allclose(read([*lines, "Total,,,4.95,0.3"]).time, time)


def test_several_runs_ask_for_one(read):
    with pytest.raises(psas.FileFormatError, match=r"several runs.*channels="):
        read(photogate(40)[0])


@pytest.mark.parametrize(
    "header", ["t1,a,t2,b", "time,a,time,b", "time_a,a,time_b,b", "Time (s),a,Time (s).1,b"]
)
def test_each_channel_goes_with_its_own_time(read, header):
    rows = [f"{t},{a},{t / 2},{b}" for t, a, b in zip(TIME, *SIGNALS, strict=True)]
    np.testing.assert_array_equal(read([header, *rows], channels="b").time, TIME / 2)
    both = read([header, *rows])
    assert both.labels == ["a", "b"]
    for values, time, expected in zip(both.signals, [TIME, TIME / 2], SIGNALS, strict=True):
        np.testing.assert_array_equal(both.time[~np.isnan(values)], time)
        np.testing.assert_array_equal(values[~np.isnan(values)], expected)


def test_labview_channels_of_two_rates(read):
    lines, time, _, _ = labview(50)
    lines = [line.replace("0,001000\t0,001000", "0,001000\t0,002000") for line in lines]
    np.testing.assert_allclose(read(lines, channels="b").time, 2 * time - 0.5)


def test_a_running_index_yields_to_any_real_time(read):
    rows = [f"{i},{a},{t}" for i, (t, a) in enumerate(zip(TIME, SIGNALS[0], strict=True))]
    for head in ([], ["n,a,t"], ["n,a,x", ",V,ms"]):
        np.testing.assert_array_equal(read(head + rows).time, TIME)


@pytest.mark.parametrize("row", [1, 777, 2999])
def test_one_cell_anywhere_can_overturn_a_guess(read, row):
    lines = ["time\ta\tb"] + [f"{i}\t{i % 7}\t" for i in range(3000)]
    lines[row] = f"{row - 1}\t1,500\t"
    with pytest.raises(psas.FileFormatError, match=f"line {row + 1} may have a decimal"):
        read(lines)
    lines[row], lines[5] = f"{row - 1}\t1,5\t2", "4\t4\t3"
    recording = read(lines)
    assert recording.labels == ["a", "b"] and recording.signals[0, row - 1] == 1.5


@pytest.mark.parametrize("header", ["time,a,b,c", "time,a"])
def test_header_and_rows_must_agree(read, header):
    rows = [f"{t},{a},{b}" for t, a, b in zip(TIME, *SIGNALS, strict=True)]
    with pytest.raises(psas.FileFormatError, match=r"3 cells under the . names of line 1"):
        read([header, *rows])
    assert read(["time,a,b,Comment", *rows]).labels == ["a", "b"]


def test_a_zero_byte_inside_a_number_is_damage(read):
    with pytest.raises(psas.FileFormatError, match="line 3"):
        read(["t,a", "0,1.5", "1,1\x002.5", "2,2.5", "3,0.5"])


def assert_waves(recording, labels, atol=1e-12):
    assert recording.labels == labels
    np.testing.assert_allclose(recording.time, TIME, atol=1e-9)
    np.testing.assert_allclose(recording.signals, SIGNALS, atol=atol)


def test_ods(tmp_path):
    table = pd.DataFrame({"time": TIME, "a": SIGNALS[0], "b": SIGNALS[1]})
    table.to_excel(tmp_path / "run.ods", index=False, startrow=2, startcol=1)
    assert_waves(psas.read_recording(tmp_path / "run.ods", channels=[2, 3]), ["a", "b"])


@pytest.mark.parametrize(("kind", "half"), [("u1", 128), ("i2", 2**15), ("i4", 2**31), ("f4", 1)])
def test_wav(tmp_path, kind, half):
    wavfile.write(tmp_path / "run.wav", 8, ((SIGNALS.T / 4 + (kind == "u1")) * half).astype(kind))
    recording = psas.read_recording(tmp_path / "run.wav")
    louder = psas.Recording(recording.time, 4 * recording.signals, recording.labels)
    assert_waves(louder, ["channel 1", "channel 2"], atol=4 / half if half > 1 else 1e-6)


@pytest.mark.parametrize(
    ("variables", "labels"),
    [
        ({"a": SIGNALS[0], "b": SIGNALS[1], "t": TIME, "gains": [1, 2, 3]}, ["a", "b"]),
        ({"y": SIGNALS, "Fs": 8, "note": "bench 4"}, ["y[0]", "y[1]"]),
        ({"out": {"time": TIME, "signals": {"values": SIGNALS.T}}}, ["values[0]", "values[1]"]),
        ({"data": np.column_stack([TIME, *SIGNALS])}, ["data[1]", "data[2]"]),
    ],
)
def test_matlab(tmp_path, variables, labels):
    scipy.io.savemat(tmp_path / "run.mat", variables)
    assert_waves(psas.read_recording(tmp_path / "run.mat"), labels)


def test_numpy(tmp_path):
    path = tmp_path / "run.npy"
    for array in (np.array([TIME, *SIGNALS]), np.column_stack([TIME, *SIGNALS])):
        np.save(path, array)
        assert_waves(psas.read_recording(path), ["column 1", "column 2"])
    np.save(path, np.rec.fromarrays([*SIGNALS, TIME], names="a,b,time"))
    assert_waves(psas.read_recording(path), ["a", "b"])
    np.savez(tmp_path / "run.npz", a=SIGNALS[0], b=SIGNALS[1], dt=0.125, other=np.ones(50))
    with pytest.warns(psas.PsasWarning, match=r"left out \['other'\]"):
        assert_waves(psas.read_recording(tmp_path / "run.npz"), ["a", "b"])
    np.save(path, np.array([{"a": 1}]))
    with pytest.raises(psas.FileFormatError, match=r"numpy\.save"):
        psas.read_recording(path)


def test_a_workbook_with_one_far_cell_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(psas.FileFormatError, match=r"too large|cells"):
        psas.read_recording(tmp_path / "far.xlsx")


def test_running_out_of_memory_gives_a_message(monkeypatch, capsys):
    def exhausted(*_, **__):
        raise MemoryError

    path = SAMPLES / "nul_in_note.csv"
    monkeypatch.setattr(psas, "identify", exhausted)
    assert main(["identify", str(path)]) == 2
    assert "out of memory" in capsys.readouterr().err
    monkeypatch.setattr(reader, "read_table", exhausted)
    with pytest.raises(psas.FileFormatError, match="not enough free memory"):
        psas.read_recording(path)


def test_names_stay_text_in_a_notebook():
    page = psas.Recording(TIME, SIGNALS, ["<b>$a$</b>", "$$b$$"], time_unit="$")._repr_html_()
    assert "<b>" not in page and "$" not in page and page.count("<span>&#36;</span>") == 7
