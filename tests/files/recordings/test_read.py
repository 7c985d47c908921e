"""Files as instruments, loggers and spreadsheets write them must read like a clean one."""

import datetime as dt
import pickle
import zipfile

import numpy as np
import openpyxl
import pytest

import psas_control as psas
from psas_control.files.recordings import read as reader

pytestmark = pytest.mark.filterwarnings("error::psas_control.PsasWarning")

TIME = np.arange(40) * 0.25
SIGNALS = np.round([2 * np.sin(TIME), 1500 + 900 * np.cos(TIME)], 4)
ROWS = list(zip(TIME.tolist(), *SIGNALS.tolist(), strict=True))
START = dt.datetime(2024, 3, 5, 23, 59, 55)


def body(layout="{t},{a},{b}", end="\n"):
    lines = (
        layout.format(t=t, a=a, b=b, i=i, clock=START + dt.timedelta(seconds=t), unix=1.7e9 + t)
        for i, (t, a, b) in enumerate(ROWS)
    )
    return end.join(lines) + end


def comma(text):
    return text.replace(".", ",")


def with_line(text, row, line):
    lines = text.split("\n")
    return "\n".join([*lines[:row], line, *lines[row:]])


CLEAN = "time,a,b\n" + body()
TEKTRONIX_SETTINGS = ["Record Length,4.0e+01", "Sample Interval,2.5e-01", "Source,CH1"]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return psas.read_recording(path, **options)

    return read


def assert_clean(recording, labels=None):
    np.testing.assert_allclose(recording.time - recording.time[0], TIME, atol=1e-6)
    np.testing.assert_allclose(recording.signals, SIGNALS, rtol=1e-12)
    if labels:
        assert recording.labels == labels


NAMED_A_B = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "padded with zeros": CLEAN + "\0" * 50,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": "time a b\n" + body("{t:8.2f} {a:10.4f} {b:12.4f}"),
    "comma and space": CLEAN.replace(",", ", "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in the samples only": "time,a,b\n" + body(end=",\n"),
    "quoted": '"time","a","b"\n' + body('"{t}","{a}","{b}"'),
    "decimal comma": comma(CLEAN.replace(",", ";")),
    "decimal comma and tabs": comma(CLEAN.replace(",", "\t")),
    "decimal comma and spaces": comma(CLEAN.replace(",", " ")),
    "quoted decimal comma": "time,a,b\n" + comma(body('"{t}","{a}","{b}"')),
    "thousands": "time;a;b\n" + body("{t};{a};{b:,}"),
    "thousands the other way": "time;a;b\n" + comma(body("{t};{a};{b:_}")).replace("_", "."),
    "thousands by a space": "time;a;b\n" + comma(body("{t};{a};{b:_}")).replace("_", "\u202f"),
    "typographic minus": CLEAN.replace("-", "−"),
    "fortran": "time a b\n" + body("{t:.8E} {a:.8E} {b:.8E}").replace("E", "D"),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "comments": "# run 7, 2024\n% 12.5\n" + with_line(CLEAN, 9, "# 3,4,5"),
    "header in a comment": "# time,a,b\n" + body(),
    "numpy header": "# time a b\n" + body("{t:.18e},{a:.18e},{b:.18e}"),
    "title and settings": "Bench 4\nRate,4\nDate,2024-03-05\n\n1000\n" + CLEAN,
    "more settings than samples": "".join(f"Setting {i},{i}.5\n" for i in range(50)) + CLEAN,
    "table of settings": "gain,offset,range\n1.5,0.0,10\n\n" + CLEAN,
    "units": "time,a,b\ns,V,rpm\n" + body(),
    "odd units": "time,a,b\n[s],[furlong],[-]\n" + body(),
    "ruled": "time a b\n---- --- ---\n" + body("{t} {a} {b}"),
    "footer": CLEAN + "\nEnd of log, 40 rows\nMean,0.3,1400\n",
    "summary table": CLEAN + "\nmin,max,mean\n1,2,3\n",
    "blank rows": CLEAN.replace("\n", "\n\n") + ",,\n,,\n",
    "repeated header": with_line(CLEAN, 20, "time,a,b"),
    "cut off": CLEAN + "10.0,1",
    "text column": "time,state,a,b\n" + body("{t},heater is on,{a},{b}"),
    "row numbers": ",time,a,b\n" + body("{i},{t},{a},{b}"),
    "row names of R": '"time" "a" "b"\n' + body('"{i}" {t} {a} {b}'),
    "time last": "a,b,Time (s)\n" + body("{a},{b},{t}"),
    "unit in each cell": "time,a,b\n" + body("{t} s,{a} V,{b}rpm"),
    "unix": "stamp,a,b\n" + body("{unix},{a},{b}"),
    "unix milliseconds": "timestamp,a,b\n"
    + "".join(f"{1.7e12 + 1000 * t:.0f},{a},{b}\n" for t, a, b in ROWS),
    "iso": "when,a,b\n" + body("{clock:%Y-%m-%dT%H:%M:%S.%f}+01:00,{a},{b}"),
    "past midnight": "clock,a,b\n" + body("{clock:%H:%M:%S.%f},{a},{b}"),
    "minutes of a spreadsheet": "time,a,b\n" + body("{clock:%M:%S.%f},{a},{b}"),
    "american": "when,a,b\n" + body("{clock:%m/%d/%Y %I:%M:%S.%f %p},{a},{b}"),
    "german": "Datum;Zeit;a;b\n" + body("{clock:%d.%m.%Y;%H:%M:%S,%f};{a};{b}"),
    "month by name": "when,a,b\n" + body("{clock:%d-%b-%Y %H:%M:%S.%f},{a},{b}"),
    "date and time between spaces": "date time a b\n" + body("{clock:%Y-%m-%d %T.%f} {a} {b}"),
    "compact date": "when,a,b\n" + body("{clock:%Y%m%d%H%M%S.%f},{a},{b}"),
    "a time for each channel": "t1,a,t2,b\n" + body("{t},{a},{t},{b}"),
    "newest first": "when,a,b" + "\n".join(body("{clock:%F %T.%f},{a},{b}").split("\n")[::-1]),
    "rounded times": "time,a,b\n" + "".join(f"{int(t)},{a},{b}\n" for t, a, b in ROWS),
    "rounded clock": "time,a,b\n" + body("{clock:%F %T},{a},{b}"),
}

# Layouts in the manner of each maker's export.
INSTRUMENTS = {
    "no header": (body(), ["column 1", "column 2"]),
    "pandas without names": ("0,1,2\n" + body(), ["1", "2"]),
    "Keysight": ("x-axis,1,2\nsecond,Volt,Volt\n" + body("{t:+E},{a:+.7E},{b:+.7E}"), ["1", "2"]),
    "Rigol": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-5.0e+00,2.5e-01\n" + body("{i},{a},{b},"),
        ["CH1", "CH2"],
    ),
    "Tektronix beside the samples": (
        "".join(
            f"{TEKTRONIX_SETTINGS[i] if i < 3 else ','},,{t},{a},{b},\n"
            for i, (t, a, b) in enumerate(ROWS)
        ),
        ["column 4", "column 5"],
    ),
    "Tektronix above the samples": (
        "Model,MSO44\nVertical Units,V,V\nVertical Scale,1,2\nLabel,,\nTIME,CH1,CH2\n" + body(),
        ["CH1", "CH2"],
    ),
    "PicoScope": (
        "Zeit;Kanal A;Kanal B\n(s);(V);(mV)\n\n" + comma(body("{t};{a};{b}")),
        ["Kanal A", "Kanal B"],
    ),
    "LabVIEW": (
        "LabVIEW Measurement\t\nWriter_Version\t2\nDate\t2024/03/05\nTime\t10:00:01.5\n"
        "***End_of_Header***\t\n\nSamples\t40\t40\t\nX0\t0.0\t0.0\t\n***End_of_Header***\t\t\t\n"
        "X_Value\tVoltage\tSpeed\tComment\n" + body("{t}\t{a}\t{b}"),
        ["Voltage", "Speed"],
    ),
    "Campbell": (
        '"TOA5","site","CR1000","123","Std.32","CPU:a.CR1","456","Fast"\n'
        '"TIMESTAMP","RECORD","AirT","Wind"\n"TS","RN","Deg C","m/s"\n"","","Avg","Smp"\n'
        + body('"{clock:%F %T.%f}",{i},{a},{b}'),
        ["AirT", "Wind"],
    ),
    "HOBO": (
        '"Plot Title: pond"\n"#","Date Time, GMT-05:00","Temp, °F","Lux","Stopped"\n'
        + body("{i},{clock:%m/%d/%y %I:%M:%S.%f %p},{a},{b},"),
        ["Temp, °F", "Lux"],
    ),
    "Arduino monitor": (body("{clock:%T.%f} -> {a} {b}"), ["column 2", "column 3"]),
    "Moku": (
        "% Moku:Go\n% Input 1, DC\n% Time (s), In 1 (V), In 2 (V)\n" + body("{t}, {a}, {b}"),
        ["In 1 (V)", "In 2 (V)"],
    ),
    "names with spaces": (
        "Time (s)  Angle (rad)  Channel 2\n" + body("{t}  {a}  {b}"),
        ["Angle (rad)", "Channel 2"],
    ),
    "line break in a name": ('time,"a\n(V)",b\n' + body(), ["a (V)", "b"]),
    "repeated names": ("time,x,x\n" + body(), ["x", "x (2)"]),
    "western code page": (("Zeit,Höhe µm,T °C\n" + body()).encode("cp1252"), ["Höhe µm", "T °C"]),
    "temperature called T": ("T,b,time\n" + body("{a},{b},{t}"), ["T", "b"]),
}


@pytest.mark.parametrize("name", NAMED_A_B)
def test_reads_like_the_clean_file(read, name):
    assert_clean(read(NAMED_A_B[name]), ["a", "b"])


@pytest.mark.parametrize("name", INSTRUMENTS)
def test_reads_the_layouts_of_instruments(read, name):
    content, labels = INSTRUMENTS[name]
    assert_clean(read(content), labels)


@pytest.mark.parametrize(
    ("names", "encoding"),
    [("Время,Напряжение,Скорость", "cp1251"), ("時間,電圧の測定値,モーターの速度", "cp932")],
)
def test_a_guessed_encoding_is_named(read, names, encoding):
    content = f"{names}\n{body()}".encode(encoding)
    with pytest.warns(psas.PsasWarning, match="encoding="):
        assert_clean(read(content))
    assert_clean(read(content, encoding=encoding), names.split(",")[1:])


def test_units_are_kept_and_prefixes_applied(read):
    lines = (f"{1000 * t:g} ms,{a} V" if t < 1 else f"{t} s,{1000 * a:.1f} mV" for t, a, _ in ROWS)
    recording = read("time,a\n" + "\n".join(lines))
    np.testing.assert_allclose([recording.time, *recording.signals], [TIME, SIGNALS[0]])
    assert (recording.time_unit, recording.units) == ("s", ["V"])
    recording = read("time,a,b\n(ms),V,rpm\n" + body())
    assert (recording.time_unit, recording.units) == ("ms", ["V", "rpm"])


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#DIV/0!", "---", "OVER", "9.9E+37", "inf"])
def test_a_missing_cell_is_nan_and_moves_nothing(read, cell):
    recording = read(CLEAN.replace(f",{SIGNALS[0, 7]},", f",{cell},"))
    expected = SIGNALS.copy()
    expected[0, 7] = np.nan
    np.testing.assert_array_equal(recording.signals, expected)


@pytest.mark.parametrize("missing", ["NaN,NaN", "-,-", "#N/A,#N/A"])
def test_a_row_of_missing_values_keeps_its_place_when_time_is_counted(read, missing):
    recording = read("a,b\n" + with_line(body("{a},{b}"), 5, missing), dt=0.25)
    assert np.isnan(recording.signals[:, 5]).all()
    np.testing.assert_array_equal(recording.signals[:, 6:], SIGNALS[:, 5:])


def test_a_blank_line_is_doubted_only_when_time_is_counted(read):
    assert_clean(read(with_line(CLEAN, 5, ",,")))
    with pytest.warns(psas.PsasWarning, match="blank line.*line 7"):
        assert_clean(read("a,b\n" + with_line(body("{a},{b}"), 5, ","), dt=0.25))


def test_a_date_in_parts_or_in_a_format_of_its_own(read):
    months = "".join(f"{1990 + i // 12},{i % 12 + 1},{a}\n" for i, (_, a, _) in enumerate(ROWS))
    recording = read("Year,Month,a\n" + months)
    assert recording.labels == ["a"]
    np.testing.assert_allclose(recording.time, 1990 + np.arange(40) / 12)
    content = "when,a,b\n" + body("{clock:%Y_%j_%H%M%S_%f},{a},{b}")
    assert_clean(read(content, time_format="%Y_%j_%H%M%S_%f"))


def test_without_a_time_column(read):
    content = "a,b\n" + body("{a},{b}")
    assert_clean(read(content, dt=0.25), ["a", "b"])
    with pytest.warns(psas.PsasWarning, match="sample index"):
        np.testing.assert_array_equal(read(content).time, np.arange(40))


def test_a_sawtooth_is_no_time_column(read):
    ramp = np.arange(200) % 50
    recording = read("".join(f"{x}.5,{x % 7}.5\n" for x in ramp), dt=1)
    np.testing.assert_array_equal(recording.signals[0], ramp + 0.5)


def test_one_column_with_a_decimal_comma(read):
    for header in ("", "level\n"):
        recording = read(header + comma(body("{a:.4f}")), dt=1)
        np.testing.assert_array_equal(recording.signals, SIGNALS[:1])


def test_columns_by_name_or_position(read):
    content = "n,Time (s),a (V),b\n" + body("{i},{t},{a},{b}")
    for options in ({"time": 1, "channels": [2, 3]}, {"time": "time", "channels": ("a", "B")}):
        assert_clean(read(content, **options), ["a (V)", "b"])
    assert read(content, channels=-1).labels == ["b"]
    np.testing.assert_array_equal(read(content, time="n").time, np.arange(40))


def test_text_among_the_samples_is_reported(read):
    with pytest.warns(psas.PsasWarning, match="line 11: 'logger restarted'"):
        assert_clean(read(with_line(CLEAN, 10, "logger restarted")))


BAD_CELL = CLEAN.replace(f",{SIGNALS[0, 7]},", ",1.9.6,")
MONTHLY = "date,a\n" + "".join(
    f"0{d}/0{m}/2024,{d}.5\n" for d, m in [(1, 1), (1, 2), (2, 2), (3, 4)]
)
REFUSED = {
    "backwards": (
        with_line(CLEAN, 10, "1.0,0,0"),
        "'time' runs backwards at line 11.*dt=",
        {"dt": 1},
    ),
    "bad cell": (BAD_CELL, "'1.9.6' at line 9.*channels=", {"channels": "b"}),
    "thousands or decimals": (
        "time\ta\n" + "".join(f"{i}\t{1 + i % 3},{100 + i}\n" for i in range(20)),
        r"at line \d+ may have a decimal.*decimal=",
        {"decimal": ","},
    ),
    "one number or two": ("1,5\n2,25\n1,75\n3,5\n", "line 1.*decimal=", {"decimal": ",", "dt": 1}),
    "day or month": (MONTHLY, "line 3.*time_format=", {"time_format": "%d/%m/%Y"}),
    "hours or minutes": (
        "time,a\n" + "".join(f"10:{i:02},{i % 3}.5\n" for i in range(20)),
        "line 2.*time_format=",
        {"time_format": "%H:%M"},
    ),
    "two marks of one kind": (
        "time,a\n" + comma(body("{t:.2f},{a:.4f}")),
        "line 2.*semicolons",
        None,
    ),
    "slipped cells": (with_line(CLEAN, 10, "2.1,1,234.5,7"), "line 11 has 4 cells", None),
    "cell lost between spaces": (
        with_line(body("{t} {a} {b}"), 9, "2.1 7.5"),
        "line 10 has 2",
        None,
    ),
    "two tables": (CLEAN + "time,c,d\n" + body(), "second table starts at line 42", None),
    "damaged first sample": (CLEAN.replace("\n0.0,", "\nabout 0.0,"), "line 2", None),
    "sensors in turn": (
        "time,sensor,value\n" + body("{t},a,{a}\n{t},b,{b}"),
        "different sensors",
        None,
    ),
    "empty": (" \n", "empty", None),
    "only a header": ("time,a,b\n", "rows of numbers", None),
    "prose": ("It was 1 fine day.\nThen came a second.\n", "numbers", None),
    "binary": (bytes(range(256)) * 9, "binary", None),
    "xls": (b"\xd0\xcf\x11\xe0" + bytes(600), "xls", None),
    "broken workbook": (b"PK\x03\x04 and no more", "xlsx", None),
    "samples in a row": (",".join(["1.5"] * 40_000), "line of its own", None),
}


@pytest.mark.parametrize("name", REFUSED)
def test_doubt_is_refused_with_the_line_and_the_remedy(read, name):
    content, message, remedy = REFUSED[name]
    with pytest.raises(psas.FileFormatError, match=f"data.csv: .*{message}"):
        read(content)
    if remedy:
        assert np.isfinite(read(content, **remedy).signals).all()


def test_an_unknown_column_lists_the_known_ones(read):
    with pytest.raises(psas.FileFormatError, match="0: 'time', 1: 'a', 2: 'b'"):
        read(CLEAN, channels="c")


@pytest.mark.parametrize(
    "options", [{"decimal": ";"}, {"separator": ";;"}, {"dt": -1}, {"encoding": "runes"}]
)
def test_malformed_options(read, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        read(CLEAN, **options)


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(reader.MAX_BYTES + 1)
    with pytest.raises(psas.FileFormatError, match="256 MB"):
        psas.read_recording(tmp_path / "huge.csv")


def test_a_workbook_that_unpacks_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "MAX_BYTES", 1 << 20)
    with zipfile.ZipFile(tmp_path / "dense.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(2 << 20))
    with pytest.raises(psas.FileFormatError, match="unpacks to more than 1 MB"):
        psas.read_recording(tmp_path / "dense.xlsx")


@pytest.mark.parametrize(
    "as_time",
    [float, lambda t: START + dt.timedelta(seconds=t), lambda t: dt.timedelta(seconds=t), str],
)
def test_workbook(tmp_path, as_time):
    book = openpyxl.Workbook()
    path = tmp_path / "book.xlsx"
    book.active.append(["Notes", 2024])
    sheet = book.create_sheet("Data")
    for row in [["Bench 4"], [], [None, "time", "a", "b"], [None, "s", "V", "rpm"]]:
        sheet.append(row)
    for t, a, b in ROWS:
        sheet.append([None, as_time(t), a, b])
    sheet.append([None, "Mean", "=AVERAGE(C5:C44)"])
    book.save(path)
    assert_clean(psas.read_recording(path), ["a", "b"])
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(psas.FileFormatError, match="sheet="):
        psas.read_recording(path)
    assert_clean(psas.read_recording(path, sheet="Data"))


def test_a_recording_is_frozen_and_pickles(read):
    recording = read(CLEAN)
    assert not recording.signals.flags.writeable
    assert_clean(pickle.loads(pickle.dumps(recording)), ["a", "b"])
    assert "40 samples" in str(recording)


@pytest.mark.parametrize("name", ["Tempo", "Temps", "X axis"])
def test_an_oscillating_column_is_a_channel_whatever_its_name(read, name):
    assert_clean(read(f"time,a,{name}\n{body()}"), ["a", name])


@pytest.mark.parametrize("header", ["", "a, b\n"])
@pytest.mark.parametrize("end", ["", "BE\n"])
def test_markers_around_each_stretch(read, header, end):
    lines = body("{a}, {b}").splitlines(keepends=True)
    breaths = [lines[:3], lines[3:20], lines[20:37], lines[37:]]
    text = "".join(f"BS, S:{99 + k},\n{''.join(rows)}{end}" for k, rows in enumerate(breaths))
    with pytest.warns(psas.PsasWarning, match=r"left out \d line"):
        recording = read(header + text, dt=0.25)
    assert list(recording.labels) == (["a", "b"] if header else ["column 0", "column 1"])
    np.testing.assert_array_equal(recording.signals, SIGNALS)


def test_numbered_headings_are_no_markers(read):
    with pytest.raises(psas.FileFormatError, match="second table"):
        read("time,run:1\n" + body("{t},{a}") + "time,run:2\n" + body("{t},{b}"))


@pytest.mark.parametrize(
    ("settings", "separator"),
    [
        ("pwm: 0.600 1.000\npwm: 31.500 0.000", " "),
        ("pwm: 31.500", " "),
        ("pwm: 31 10", " "),
        ("pwm 31.500 0.000", " "),
        ("pwm = 31.500", " "),
        ("rate: 100 kS", " "),
        ("pwm:\t31.500\t0.000", "\t"),
        ("pwm: 31.500,0.000", ","),
    ],
)
def test_settings_are_no_names(read, settings, separator):
    recording = read(f"{settings}\n" + body("{t}" + separator + "{a}"))
    assert list(recording.labels) == ["column 1"]
    np.testing.assert_array_equal([recording.time, *recording.signals], [TIME, SIGNALS[0]])


@pytest.mark.parametrize("header", ["", "a\n", "error\n", "a\n-\n"])
@pytest.mark.parametrize("word", ["NaN", "#N/A", "null", '""'])
def test_missing_samples_at_the_ends_keep_their_place(read, header, word):
    recording = read(f"{header}{word}\n{body('{a}')}{word}\n---\n", dt=0.25)
    np.testing.assert_array_equal(recording.signals, [[np.nan, *SIGNALS[0], np.nan]])


def test_a_blank_first_sample(read):
    with pytest.warns(psas.PsasWarning, match="blank line.*line 2"):
        read("a\n\n" + body("{a}"), dt=0.25)
