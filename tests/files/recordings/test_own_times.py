"""Each array of a MATLAB file is read at its own times, and under its own name."""

import numpy as np
import pytest
import scipy.io
from matio import save_to_mat
from numpy.testing import assert_allclose, assert_array_equal

import psas_control as psas
from psas_control.files import matlab

pytestmark = pytest.mark.filterwarnings("error::psas_control.PsasWarning")

T1 = np.arange(200) * 0.1
T2 = np.arange(200) * 0.15
X1 = np.sin(np.pi * T1)
X2 = np.cos(np.pi * T2 / 1.5)
FIRST = {"t": T1, "x": X1}
SECOND = {"t": T2, "x": X2}


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(matlab, "isolated", lambda reader, *arguments: reader(*arguments))

    def read(variables, format="5", **options):
        scipy.io.savemat(tmp_path / "run.mat", variables, format=format)
        return psas.read_recording(tmp_path / "run.mat", **options)

    return read


def cell(*entries):
    array = np.empty(len(entries), object)
    array[:] = entries
    return array


RUNS = np.array([(T1, X1), (T2, X2)], [("t", object), ("x", object)])
RATES = np.array([(0.1, X1), (0.15, X2)], [("dt", object), ("x", object)])
SCOPES = {
    "one": {"time": T1, "signals": {"values": X1}},
    "two": {"time": T2, "signals": {"values": X2}},
}
FILES = {
    "structs": ({"first": FIRST, "second": SECOND}, "second.x"),
    "other order": ({"second": {"x": X2, "t": T2}, "first": FIRST}, "second.x"),
    "other fields": ({"first": FIRST, "second": {"y": X2, "Time": T2}}, "y"),
    "other fields in full": ({"first": FIRST, "second": {"y": X2, "Time": T2}}, "second.y"),
    "other lengths": ({"first": {"t": T1[:50], "x": X1[:50]}, "second": SECOND}, "second.x"),
    "inside the workspace": (FIRST | {"second": SECOND}, "second.x"),
    "around a struct": (SECOND | {"first": FIRST}, "x"),
    "scopes": (SCOPES, "two.signals.values"),
    "struct array": ({"runs": RUNS}, "runs.x[1]"),
    "cells": ({"t": cell(T1, T2), "x": cell(X1, X2)}, "x[1]"),
    "cells by run": ({"a": cell(T1, X1), "b": cell(T2, X2)}, "b[1]"),
    "matrices": ({"a": np.c_[T1, X1], "b": np.c_[T2, X2]}, "b[1]"),
    "unnamed times": ({"a": {"tt": T1, "x": X1}, "b": {"tt": T2, "x": X2}}, "b.x"),
    "suffixes": ({"t_fast": T1, "t_slow": T2, "x_fast": X1, "x_slow": X2}, "x_slow"),
    "numbers": ({"t1": T1, "t2": T2, "x1": X1, "x2": X2}, "x2"),
    "intervals": ({"a": {"dt": 0.1, "x": X1}, "b": {"dt": 0.15, "x": X2}}, "b.x"),
    "intervals in an array": ({"runs": RATES}, "runs.x[1]"),
    "a time and a rate": ({"first": FIRST, "second": {"fs": 1 / 0.15, "x": X2}}, "second.x"),
    "rates and lengths": ({"b": {"dt": 0.15, "y": X2}, "a": {"dt": 0.1, "x": X1[:50]}}, "y"),
    "a controller's rate": ({"log": SECOND, "y": X2, "Ts": 0.01}, "y"),
    "a ramp": ({"log": SECOND, "shaft": {"angle": T1**2, "speed": X2}}, "speed"),
}


@pytest.mark.parametrize("name", FILES)
def test_own_time(read, name):
    variables, channel = FILES[name]
    recording = read(variables, channels=channel)
    assert_allclose(recording.time, T2)
    assert_array_equal(recording.signals, [X2])


def test_all_channels_keep_their_times(read):
    recording = read({"first": FIRST, "second": SECOND})
    assert list(recording.labels) == ["first.x", "second.x"]
    for signal, time in zip(recording.signals, (T1, T2), strict=True):
        assert_array_equal(recording.time[~np.isnan(signal)], time)


def test_a_time_in_doubt(read):
    variables = {"first": FIRST, "second": SECOND, "y": X2}
    with pytest.raises(psas.FileFormatError, match=r"which of the times.*'y'; give time="):
        read(variables, channels="y")
    assert_array_equal(read(variables, channels="y", time="second.t").time, T2)
    with pytest.warns(psas.PsasWarning, match="choose it with time="):
        read({"a": np.c_[T1**2, X1], "b": np.c_[T2**2, X2]}, channels="b[1]")


def test_version_7_3(tmp_path):
    save_to_mat(str(tmp_path / "run.mat"), {"first": FIRST, "second": SECOND})
    fit = psas.identify(psas.read_recording(tmp_path / "run.mat", channels="second.x"))
    assert fit.period == pytest.approx(3, rel=1e-3)


def characters(texts, is_transposed=False):
    padded = [text.ljust(max(map(len, texts))) for text in texts]
    return ["".join(row) for row in zip(*padded, strict=True)] if is_transposed else padded


@pytest.mark.parametrize("layout", ["binNormal", "binTrans"])
def test_modelica_result(read, layout):
    is_transposed = layout == "binTrans"
    places = [[0, 1, 0, -1], [1, 2, 0, 0], [2, -3, 0, -1], [2, 2, 0, -1], [2, 3, 0, -1]]
    rows = np.insert(np.c_[T1, X1, X2], 50, [T1[50], 9, 9], axis=0)
    matrices = {"dataInfo": np.int32(places), "data_1": np.ones((2, 2)), "data_2": rows}
    variables = {
        "Aclass": characters(["Atrajectory", "1.1", "", layout]),
        "name": characters(["Time", "mass.m", "wall.f", "mass.s", "spring.f"], is_transposed),
        **{key: matrix.T if is_transposed else matrix for key, matrix in matrices.items()},
    }
    recording = read(variables, "4")
    assert list(recording.labels) == ["mass.s", "spring.f"]
    assert_array_equal([recording.time, *recording.signals], [T1, X1, X2])
    assert_array_equal(read(variables, "4", channels="wall.f").signals, [-X2])
    with pytest.raises(psas.FileFormatError, match="do not match its data"):
        read(variables | {"data_2": np.ones((2, 2))}, "4")


def test_modelica_result_of_version_1_0(read):
    variables = {
        "Aclass": characters(["Atrajectory", "1.0", "Generated by Dymola"]),
        "names": characters(["Time", "der(x)", "v[1]"]),
        "data": np.c_[T1, X1, X2],
    }
    assert list(read(variables, "4").labels) == ["der(x)", "v[1]"]
    assert_array_equal(read(variables, "4", channels="data[1]").signals, [X1])
