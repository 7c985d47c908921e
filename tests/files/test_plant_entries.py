"""Every entry of a plant file is used, or else named in a refusal or a warning."""

import json
import re
import warnings

import control as ct
import numpy as np
import pytest
import scipy.io
from matio import save_to_mat
from matio.utils.matclass import MatlabOpaque

import psas_control as psas
from psas_control.files import matlab
from psas_control.files.plant_file import read_plant

pytestmark = pytest.mark.filterwarnings("error::psas_control.PsasWarning")

A = np.array([[0, 1], [-4, -0.4]])
B = np.array([[0.0], [1.0]])
C = np.array([[1.0, 0.0]])
E = np.array([[2.0, 1.0], [0.0, 3.0]])
EMPTY = np.zeros((0, 0))
POINTS = np.array([0.3j, 2j, 1 + 5j])


def cells(rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for row, column in np.ndindex(array.shape):
        cell = rows[row][column]
        array[row, column] = np.array([cell]) if isinstance(cell, str) else np.atleast_2d(cell)
    return array


def lti(kind, data, **properties):
    """Return an object with the layout in which MATLAB saves a model."""
    delays = {"Input": 0.0, "Output": 0.0} | ({"Internal": EMPTY} if kind == "ss" else {"IO": 0.0})
    data = {"Ts": 0.0} | data | {"Delay": delays | data.get("Delay", {})}
    usual = {"Version_": 14.0, "IOSize_": np.ones((1, 2)), "InputName_": EMPTY, "UserData": EMPTY}
    inner = MatlabOpaque(data, f"ltipack.{kind}data")
    return MatlabOpaque(usual | {"Data_": inner} | properties, kind)


def ss(data=(), **properties):
    matrices = {"a": A, "b": B, "c": C, "d": 0.0, "e": EMPTY, "Scaled": np.array([[False]])}
    return lti("ss", matrices | dict(data), **properties)


def tf(data=(), **properties):
    polynomials = {"num": cells([[[0, 0, 1.0]]]), "den": cells([[[1, 0.4, 4]]])}
    return lti("tf", polynomials | dict(data), **properties)


def saved(folder, variables, version="v7"):
    save_to_mat(str(folder / "plant.mat"), variables, version=version)
    return folder / "plant.mat"


def assert_is_spring(plant):
    expected = 1 / (POINTS**2 + 0.4 * POINTS + 4)
    assert plant.to_state_space()(POINTS) == pytest.approx(expected, rel=1e-12)


@pytest.fixture
def in_process(monkeypatch):
    """Spare each of many sound files the start of a process."""
    monkeypatch.setattr(matlab, "isolated", lambda reader, *arguments: reader(*arguments))


# Each of these says something that the plant without it does not.
ENTRIES = {
    **dict.fromkeys(["C", "c"], 3 * C),
    **dict.fromkeys(["D", "d"], np.array([[0.5], [0.25]])),
    **dict.fromkeys(["E", "e"], E),
    **dict.fromkeys(["a", "b", "num", "Num", "K", "gain", "InputScale", "Scaled"], 2.0),
    **dict.fromkeys(["Ts", "dt", "ts", "DT", "SampleTime", "fs"], 0.1),
    **dict.fromkeys(["InputDelay", "OutputDelay", "ioDelay", "InternalDelay", "delay", "tau"], 0.5),
    **dict.fromkeys(["states", "StateName", "States", "StateUnit"], ("p", "q")),
    **dict.fromkeys(["inputs", "InputName", "outputs", "OutputName", "OutputUnit"], ("f",)),
    **dict.fromkeys(["name", "Name", "Notes", "TimeUnit", "UserData"], "minutes"),
    "den": np.array([[1.0, 7.0]]),
    "Offsets": {"dx": np.ones((2, 1))},
    "operating_point": {"x": np.ones((2, 1)), "u": 4.0, "y": np.ones((2, 1))},
}
MATRICES = {"A": A, "B": B}
POLYNOMIALS = {"num": 1.0, "den": np.array([[1, 0.4, 4]])}


def as_json(base):
    def write(folder, extra):
        (folder / "plant.json").write_text(json.dumps(base | extra, default=np.ndarray.tolist))
        return folder / "plant.json"

    return write


def as_matlab(variables, version="v7"):
    def write(folder, extra):
        extra = {key: cells([it]) if isinstance(it, tuple) else it for key, it in extra.items()}
        return saved(folder, variables(extra), version)

    return write


HOLDERS = {
    "JSON matrices": as_json(MATRICES),
    "JSON polynomials": as_json(POLYNOMIALS),
    "variables": as_matlab(lambda extra: MATRICES | extra),
    "variables in lower case": as_matlab(lambda extra: {"a": A, "b": B} | extra),
    "polynomials": as_matlab(lambda extra: POLYNOMIALS | extra),
    "struct": as_matlab(lambda extra: {"sys": MATRICES | extra}),
    "struct of version 7.3": as_matlab(lambda extra: {"sys": MATRICES | extra}, "v7.3"),
    "inner struct": as_matlab(lambda extra: {"rig": {"sys": POLYNOMIALS | extra}}),
    "beside a struct": as_matlab(lambda extra: {"sys": MATRICES} | extra),
    "beside an inner struct": as_matlab(lambda extra: {"rig": {"sys": MATRICES} | extra}),
    "beside an object": as_matlab(lambda extra: {"sys": ss()} | extra),
    "data of ss": as_matlab(lambda extra: {"sys": ss({"c": np.eye(2)} | extra)}),
    "data of tf": as_matlab(lambda extra: {"sys": tf(extra)}),
    "property of tf": as_matlab(lambda extra: {"G": tf(**{f"{k}_": extra[k] for k in extra})}),
}


def facts(plant):
    return [getattr(plant, key).tolist() for key in "ABCD"], plant.labels, plant.point is None


@pytest.mark.parametrize("holder", HOLDERS)
def test_no_entry_is_dropped_in_silence(tmp_path, in_process, holder):
    write = HOLDERS[holder]
    plain = facts(read_plant(write(tmp_path, {})))
    for name, value in ENTRIES.items():
        with warnings.catch_warnings(record=True, action="always") as notes:
            try:
                is_used = facts(read_plant(write(tmp_path, {name: value}))) != plain
                said = " ".join(str(note.message) for note in notes)
            except psas.FileFormatError as error:
                is_used = False
                said = str(error).partition(": ")[2]
        # An error of shape names the matrix in capitals, or the one that no longer matches it.
        replaces_matrix = name in "ab" and "must have shape" in said
        is_named = re.search(rf"\b{name}\b", said, re.IGNORECASE if len(name) == 1 else 0)
        assert is_used or is_named or replaces_matrix, (name, said)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"sys": MATRICES | {"InputDelay": 0.5}}, "sys.InputDelay is not 0.*Padé"),
        ({"sys": MATRICES | {"c": C}}, "sys.c differs in case.*name it C"),
        (MATRICES | {"C": C, "d": 0.4}, "d differs in case"),
        ({"G": ss({"Delay": {"Input": 1e-12}})}, "G.InputDelay is not 0"),
        ({"G": ss({"Delay": {"Internal": 0.5}})}, "G.InternalDelay is not 0"),
        ({"G": tf({"Delay": {"Output": 0.5}})}, "G.OutputDelay is not 0"),
        ({"G": tf({"Delay": {"IO": 0.5}})}, "G.IODelay is not 0"),
        ({"G": tf({"Ts": -1.0})}, "G.Ts is not 0.*discrete-time"),
        ({"G": ss({"e": np.ones((2, 2))})}, "E is singular"),
        ({"G": ss({"Offsets": {"dx": B}})}, "G.Offsets is not 0"),
        ({"G": ss(), "H": tf()}, r"2 plants, in \['G', 'H'\]"),
        ({"G": ss(Data_=EMPTY)}, "G is an array of models, or has an unknown layout"),
        ({"G": MatlabOpaque({"Data_": 1.0}, "frd")}, "'G': 'frd'.*cannot be read"),
    ],
)
def test_refusals(tmp_path, in_process, variables, message):
    with pytest.raises(psas.FileFormatError, match=message):
        read_plant(saved(tmp_path, variables))


ROOTS = {"z": cells([[np.zeros((0, 1))]]), "p": cells([[np.roots([1, 0.4, 4])]]), "k": 1.0}


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize(
    "model",
    [
        ss(),
        ss({"a": E @ A, "b": E @ B, "e": E}, TimeUnit_="seconds"),
        tf(),
        lti("zpk", ROOTS),
        {"inner": ss()},
        MATRICES | {"C": C, "Ts": 0.0, "InputDelay": 0.0},
    ],
)
def test_models(tmp_path, in_process, model, version):
    assert_is_spring(read_plant(saved(tmp_path, {"sys": model}, version)))


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_names_of_an_object(tmp_path, version):
    outputs = np.array([["cart.height"]], np.dtypes.StringDType())
    model = ss({"StateName": cells([["x"], [""]])}, InputName_=cells([["f"]]), OutputName_=outputs)
    plant = read_plant(saved(tmp_path, {"sys": model}, version))
    assert plant.labels == {"states": ["x", "x[1]"], "inputs": ["f"], "outputs": ["cart_height"]}


def test_transfer_function_with_several_channels(tmp_path, in_process):
    num = [[[1.0], [0.0], [2.0, 1.0]], [[3.0], [4.0], [5.0]]]
    den = [[[1.0, 1.0], [1.0], [1.0, 2.0]], [[1.0, 3.0], [1.0, 0.4, 4.0], [1.0, 5.0]]]
    model = tf({"num": cells(num), "den": cells(den)}, OutputName_=cells([["p"], ["q"]]))
    plant = read_plant(saved(tmp_path, {"G": model}))
    assert plant.to_state_space()(POINTS) == pytest.approx(ct.tf(num, den)(POINTS))
    assert plant.output_labels == ("p", "q")


@pytest.mark.parametrize("holder", ["JSON matrices", "variables", "struct"])
@pytest.mark.parametrize("units", [[1, 1], [1e-15, 1e9]])
def test_regular_descriptor(tmp_path, in_process, holder, units):
    mass = np.diag(units) @ E
    plant = read_plant(HOLDERS[holder](tmp_path, {"A": mass @ A, "B": mass @ B, "C": C, "E": mass}))
    np.testing.assert_allclose(np.hstack([plant.A, plant.B]), np.hstack([A, B]), atol=1e-14)


def test_a_number_named_e_may_be_a_voltage(tmp_path, in_process):
    with pytest.warns(psas.PsasWarning, match="the number E is taken for E"):
        assert read_plant(saved(tmp_path, {"A": -6.0, "B": 1.0, "E": 12.0})).A == -0.5


def test_a_settling_time_is_no_sampling_time(tmp_path, in_process):
    with pytest.warns(psas.PsasWarning, match="without ts;"):
        assert_is_spring(read_plant(saved(tmp_path, MATRICES | {"C": C, "ts": 2.0})))


def test_matrices_come_before_an_object(tmp_path, in_process):
    with pytest.warns(psas.PsasWarning, match="without sys;"):
        assert_is_spring(read_plant(saved(tmp_path, MATRICES | {"C": C, "sys": ss({"c": 2 * C})})))


def test_without_the_extra(tmp_path, in_process, monkeypatch):
    monkeypatch.setattr(matlab.importlib.util, "find_spec", lambda name: None)
    for version in ("v7", "v7.3"):
        with pytest.raises(psas.FileFormatError, match="pip install mat-io"):
            read_plant(saved(tmp_path, {"sys": ss()}, version))
    with pytest.warns(psas.PsasWarning, match="without sys;"):
        assert_is_spring(read_plant(saved(tmp_path, MATRICES | {"C": C, "sys": ss()})))
    scipy.io.savemat(tmp_path / "plant.mat", MATRICES | {"C": C, "states": ["p", "qq"]})
    assert read_plant(tmp_path / "plant.mat").state_labels == ("p", "qq")
