"""A waveform for ``psas synthesize``: one period of a recording, or a saved result's cycle."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from psas_control.base.errors import FileFormatError, PsasWarning
from psas_control.files.recordings.read import read_recording
from psas_control.files.saved.saving import load

UNEVEN = 0.25  # Of a step: how far a time may be from its place, as when it was rounded.


def read_waveform(path: Path) -> Any:
    """The samples need no time column, since the period is given apart."""
    if path.suffix.lower() == ".json":
        if not hasattr(result := load(path), "cycle"):
            raise FileFormatError(f"{path} holds no cycle; give a saved fit or design, or samples")
        return result
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no time column", PsasWarning)
        recording = read_recording(path)
    time = recording.time
    even = np.linspace(time[0], time[-1], len(time))
    if (
        np.abs(time - even).max() > UNEVEN * (even[1] - even[0])
        or np.isnan(recording.signals).any()
    ):
        raise FileFormatError(
            f"{path} has gaps or uneven times, but a waveform is one period of even samples; for a "
            "longer recording, save its fit by psas identify and give that"
        )
    return recording.signals
