import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import psas_control as psas
from psas_control.files.plant_file import read_plant

SPRING = {"A": [[0, 1], [-4, -0.4]], "B": [[0], [1]], "C": [[1, 0]], "D": [[0]]}


def written(folder, suffix, variables, **options):
    path = folder / f"plant{suffix}"
    if suffix == ".json":
        path.write_text(json.dumps(variables))
    else:
        scipy.io.savemat(path, variables, **options)
    return path


def assert_is_spring(plant):
    assert {key: getattr(plant, key).tolist() for key in "ABCD"} == SPRING


@pytest.mark.parametrize("suffix", [".json", ".mat"])
@pytest.mark.parametrize("change", [{}, {"B": [0, 1], "C": [1, 0], "D": 0}, {"D": [], "Ts": 0}])
def test_matrices(tmp_path, suffix, change):
    assert_is_spring(read_plant(written(tmp_path, suffix, SPRING | change)))


@pytest.mark.parametrize("suffix", [".json", ".mat"])
def test_transfer_function(tmp_path, suffix):
    plant = read_plant(written(tmp_path, suffix, {"num": 2, "den": [1, 0.4, 4]}))
    assert plant.to_state_space()(1j) == pytest.approx(2 / (3 + 0.4j))


def test_names_and_defaults(tmp_path):
    record = {"A": SPRING["A"], "B": SPRING["B"], "states": ["x", "v"], "inputs": "force"}
    plant = read_plant(written(tmp_path, ".json", record))
    assert plant.labels == {"states": ["x", "v"], "inputs": ["force"], "outputs": ["y[0]", "y[1]"]}
    assert plant.C.tolist() == [[1, 0], [0, 1]] and plant.D.shape == (2, 1)


@pytest.mark.parametrize(
    "variables, options",
    [
        (SPRING | {"notes": "text", "E": 2e11, "log": np.zeros(5000)}, {"do_compression": True}),
        (SPRING, {"format": "4"}),
        ({"sys": SPRING}, {}),
        ({key.lower(): value for key, value in SPRING.items()}, {}),
        (SPRING | {"A": scipy.sparse.csc_array(SPRING["A"]), "B": np.uint8([[0], [1]])}, {}),
    ],
)
def test_matlab_workspaces(tmp_path, variables, options):
    assert_is_spring(read_plant(written(tmp_path, ".mat", variables, **options)))


@pytest.mark.parametrize(
    "suffix, variables, message",
    [
        (".json", SPRING | {"dt": 0.1}, "discrete-time"),
        (".json", SPRING | {"c": [0, 1]}, "unknown entry 'c'"),
        (".json", SPRING | {"B": [0, 1, 2]}, "B must have shape"),
        (".json", SPRING | {"outputs": ["a", "b"]}, "1 distinct names"),
        (".json", {"num": [1, 0, 0, 0], "den": [1, 1]}, "more zeros than poles"),
        (".json", {"num": [1], "den": [0]}, "not all zero"),
        (".json", {"format": "psas-control"}, "psas show"),
        (".json", [1, 2], "JSON object"),
        (".mat", {"sys": SPRING | {"Ts": 0.1}}, "discrete-time"),
        (".mat", {"K": 1}, r"among the variables \['K'\].*ssdata"),
        (".mat", {"one": SPRING, "two": SPRING}, "2 plants"),
        (".mat", SPRING | {"A": "text"}, "A is not a matrix"),
        (".mat", SPRING | {"B": [0, 1j]}, "complex"),
        (".mat", SPRING | {"E": np.diag([2, 0])}, "E x'"),
        (".mat", SPRING | {"A": scipy.sparse.csc_array((10**5, 10**5))}, "reduce the model"),
    ],
)
def test_refusals(tmp_path, suffix, variables, message):
    with pytest.raises(psas.FileFormatError, match=message):
        read_plant(written(tmp_path, suffix, variables))


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda content: b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF", "7.3.*'-v7'"),
        (lambda content: b"# Created by Octave 9\n# name: A", "Octave"),
        (lambda content: content[:170], "not a readable MATLAB file"),
        (lambda content: content[:265] + b"\xc4" + content[266:], "not a readable MATLAB file"),
        (lambda content: b"", "not a readable MATLAB file"),
    ],
)
def test_unreadable_matlab_files(tmp_path, change, message):
    path = written(tmp_path, ".mat", SPRING)
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(psas.FileFormatError, match=message):
        read_plant(path)
