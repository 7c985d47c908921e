"""A waveform file gives the same period, however its times run."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psas_control as psas
from psas_control.files.waveform_file import read_waveform
from psas_control.synthesis.shapes.target import PHASES, as_samples
from tests.hunting import seeds

pytestmark = pytest.mark.filterwarnings("error::psas_control.PsasWarning")


def wave(phase):
    return np.cos(2 * np.pi * phase) + 0.3 * np.cos(4 * np.pi * phase)


@pytest.fixture
def read(tmp_path):
    def read(time, values, period=2.0, fmt="%.12g"):
        columns = {"y": values} if time is None else {"t": time, "y": values}
        rows = np.transpose(list(columns.values()))
        np.savetxt(tmp_path / "wave.csv", rows, fmt, ",", header=",".join(columns), comments="")
        return read_waveform(tmp_path / "wave.csv", period)

    return read


@pytest.mark.parametrize("has_end", [True, False])
@pytest.mark.parametrize("start", [0, 0.1])
@pytest.mark.parametrize(
    ("length", "period"),
    [(2, 2), (2000, 2), (3e-9, 3e-9), (86400, 86400), (360, 2), (1, 7), (2 * np.pi, 2)],
)
def test_the_end_is_the_start_again(read, length, period, start, has_end):
    phases = np.arange(40 + has_end) / 40
    values = wave(phases + start) + 1e-4 * phases
    assert_allclose(read(length * (phases + start), values, period), [values[:40]], atol=1e-11)


def test_the_times_decide_where_the_ends_are_flat(read):
    values = np.repeat([0, 1, 0], [5, 10, 6])
    assert read(np.linspace(0, 2, 21), values).shape == (1, 20)
    assert read(np.arange(21) * 2 / 21, values).shape == (1, 21)
    with pytest.warns(psas.PsasWarning, match="do not show where its period ends"):
        read(np.linspace(0, 5, 21), values)


@pytest.mark.parametrize("start", [0, 0.1])
@pytest.mark.parametrize("is_timed", [True, False])
def test_the_values_decide_where_the_times_do_not(read, start, is_timed):
    phases = np.linspace(0, 1, 41)
    with pytest.warns(psas.PsasWarning, match="taken for the period's end"):
        samples = read(5 * phases if is_timed else None, wave(phases + start) + 1e-5 * phases)
    assert samples.shape == (1, 40)
    assert read(5 * phases[:-1] if is_timed else None, samples[0]).shape == (1, 40)


def test_rounded_times_are_even(read):
    phases = np.arange(60) / 60
    assert_allclose(read(np.round(2 * phases, 2), wave(phases)), [wave(phases)], atol=1e-11)


@pytest.mark.parametrize("seed", seeds(3))
@pytest.mark.parametrize("jitter", [0.1, 0.45])
@pytest.mark.parametrize("has_end", [True, False])
def test_uneven_times(read, seed, jitter, has_end):
    shifts = np.random.default_rng(seed).uniform(-jitter, jitter, 59)
    phases = np.concatenate([[0], (np.arange(1, 60) + shifts) / 60, [1] * has_end])
    samples = as_samples(read(2 * phases, wave(phases)), 1)
    assert_allclose(samples, [wave(PHASES)], atol=3e-4)


def test_an_edge_does_not_ring(read):
    samples = read([0, 0.98, 1, 1.98, 2], [0, 0, 1, 1, 0])
    assert (samples.min(), samples.max()) == (0, 1)


def test_lost_rows(read):
    phases = np.delete(np.arange(100) / 100, range(30, 49))
    with pytest.warns(psas.PsasWarning, match="no sample for 20%"):
        read(2 * phases, wave(phases))


def test_uneven_samples_must_close(read):
    phases = np.linspace(0, 1, 50) ** 1.5
    with pytest.warns(psas.PsasWarning, match="differs from its first"):
        samples = read(2 * phases, wave(phases / 2))
    with pytest.raises(ValueError, match="does not close"):
        as_samples(samples, 1)


@pytest.mark.parametrize("index", [0, 7, 19])
@pytest.mark.parametrize("time", [None, np.arange(20) / 10])
def test_a_missing_sample(read, time, index):
    values = wave(np.arange(20) / 20)
    values[index] = np.nan
    with pytest.raises(psas.FileFormatError, match=f"gaps, the first at sample {index + 1},"):
        read(time, values)
