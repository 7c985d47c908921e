"""A waveform for ``psas synthesize``: one period of a recording, or a saved result's cycle."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from psas_control.base.errors import FileFormatError, PsasWarning
from psas_control.files.recordings.read import read_recording
from psas_control.files.saved.saving import load

MAX_JITTER = 0.25  # How far a time may be from an even grid, in steps, as when it was rounded.


def read_waveform(path: Path) -> Any:
    """Return the saved fit or design in a JSON file, or the evenly spaced samples in any other.

    The samples need no time column, since the period is given separately.
    """
    if path.suffix.lower() == ".json":
        result = load(path)
        if not hasattr(result, "cycle"):
            raise FileFormatError(f"{path} holds no cycle; give a saved fit or design, or samples")
        return result
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no time column", PsasWarning)
        recording = read_recording(path)
    time = recording.time
    even = np.linspace(time[0], time[-1], len(time))
    is_uneven = np.abs(time - even).max() > MAX_JITTER * (even[1] - even[0])
    if is_uneven or np.isnan(recording.signals).any():
        raise FileFormatError(
            f"{path} has gaps or uneven times, but a waveform is one period of even samples; for a "
            "longer recording, save its fit by psas identify and give that"
        )
    return recording.signals
