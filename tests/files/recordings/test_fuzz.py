"""A damaged file gives a reading or a FileFormatError, and nothing else."""

import io
import random
import warnings

import numpy as np
import pytest
import scipy.io
from scipy.io import wavfile

import psas_control as psas
from psas_control.files.plant_file import read_plant
from tests.files.recordings.layouts import LAYOUTS
from tests.files.recordings.test_instruments import SAMPLES, SIGNALS, TIME
from tests.files.recordings.test_read import INSTRUMENTS, NAMED_A_B
from tests.hunting import seeds

PIECES = [
    *(bytes([code]) for code in b"\0\n\r\t\",;:.-e9 (#\xff"),
    b"1e999", b"nan", b"2024-13-45", b"99:99:99", b"9" * 400, b"\xef\xbb\xbf", b"Time", b"\n\n",
]  # fmt: skip


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


TEXTS = [
    text if isinstance(text, bytes) else text.encode()
    for text in [
        *NAMED_A_B.values(),
        *(content for content, _ in INSTRUMENTS.values()),
        *3 * ["\n".join(layout(70)[0]) for layout in LAYOUTS],
    ]
]
ARRAYS = [
    written(lambda file: wavfile.write(file, 8, (9000 * SIGNALS.T[:30]).astype("i2"))),
    written(lambda file: np.save(file, [TIME[:20], SIGNALS[0, :20]])),
    written(lambda file: np.savez(file, y=SIGNALS[0, :20], fs=8)),
]
# Each of these is read in a process of its own, which takes a moment.
ISOLATED = [
    written(lambda file: scipy.io.savemat(file, {"t": TIME[:20], "s": {"y": SIGNALS[0, :20]}})),
    (SAMPLES / "phyphox_export.xls").read_bytes(),
    (SAMPLES / "first_cell_has_word.xlsx").read_bytes(),
]


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 5, 20])):
        # Headers hold most of the logic.
        at = int(len(content) * rng.random() ** rng.choice([1, 4]))
        span = slice(at, at + rng.choice([0, 1, 1, 8, 100, 10_000]))
        same_length = rng.randbytes(len(content[span][:8])) + content[span][8:]
        content[span] = rng.choice([b"", rng.choice(PIECES), 2 * content[span], same_length])
    return bytes(content)


def assert_read_or_refused(reader, path, content):
    path.write_bytes(content)
    with warnings.catch_warnings(action="ignore", category=psas.PsasWarning):
        try:
            result = reader(path)
        except psas.FileFormatError as error:
            assert path.name in str(error)
        else:
            assert reader is read_plant or (np.diff(result.time) > 0).all()


@pytest.mark.parametrize("seed", seeds(4))
def test_recordings(tmp_path, seed):
    rng = random.Random(seed)
    for content in rng.choices(TEXTS, k=130) + 7 * ARRAYS + [rng.choice(ISOLATED)]:
        assert_read_or_refused(psas.read_recording, tmp_path / "run", mutated(content, rng))


@pytest.mark.parametrize("seed", seeds(1))
def test_plants(tmp_path, seed):
    rng = random.Random(seed)
    plant = b'{"A": [[0, 1], [-4, -0.4]], "B": [[0], [1]], "C": [[1, 0]], "outputs": ["y"]}'
    for content in 100 * [plant, b'{"num": [1], "den": [1, 0.4, 4], "dt": 0}']:
        assert_read_or_refused(read_plant, tmp_path / "plant.json", mutated(content, rng))
