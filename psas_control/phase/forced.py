"""Whether a periodically forced oscillator locks, by exact simulation."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from psas_control.base.arrays import Array
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.engine.catalogue import Catalogue
from psas_control.engine.history import Ending
from psas_control.engine.layout import Layout
from psas_control.engine.run import run
from psas_control.engine.tables import Knots
from psas_control.model.systems.piecewise import layout_of
from psas_control.phase.on_cycle import marker_of, marker_times
from psas_control.phase.waveform import Waveform

RESOLUTION = 2e-3  # The accuracy of an edge of the locking range, as a share of its width.
# That far outside a range of relative width w, the oscillator's lead on the forcing drifts by at
# least w * RESOLUTION each cycle, and slips after about 1 / (w * sqrt(RESOLUTION)) cycles.
PATIENCE = 2 / math.sqrt(RESOLUTION)
STILL = RESOLUTION / 20  # A lead that drifts by less than w * STILL each cycle has locked.
KNOTS_PER_RUN = 8192  # About this many of the waveform's corners pass between checks for a slip.


class Start(NamedTuple):
    """The initial condition of a forced run, at phase zero of the forcing.

    `codes` identifies the mode, or the sliding motion, that each oscillator is in.
    """

    state: Array
    codes: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Forcing:
    """A periodic forcing of an oscillator: its waveform, and where it enters.

    `through` is "inputs" or "states", and the vector `direction` weights those signals. When
    locked, the oscillator makes ``ratio[0]`` cycles in ``ratio[1]`` periods of the forcing.
    """

    cycle: LimitCycle
    waveform: Waveform
    through: str
    direction: Array
    ratio: tuple[int, int]


class ForcedOscillator:
    """An oscillator under a forcing of fixed strength, which can be run at any frequency."""

    def __init__(self, forcing: Forcing, strength: float) -> None:
        self.forcing = forcing
        self.marker = marker_of(forcing.cycle)
        layout = layout_of(forcing.cycle.system)
        self.drive = strength * forcing.direction
        if forcing.through == "states":
            layout, self.drive = _with_state_inputs(layout, self.drive)
        self.catalogue = Catalogue(layout.driven_by(None))

    def locking_range(self, low: float, high: float) -> tuple[float, float] | None:
        """Return the least and the greatest frequency that lock, or None if none is found.

        The search starts in and around the predicted range, from `low` to `high`.
        """
        orbit = orbit_of(self.forcing.cycle)
        width = high - low
        spread = width / high
        for share in (0.5, 0.25, 0.75, 0, 1, -0.5, 1.5):
            inside = low + share * width
            start = Start(orbit.starts[0], orbit.codes[0])
            locked = self._locked(inside, start, spread) if inside > 0 else None
            if locked is not None:
                below = self._edge(inside, locked, -width, spread)
                above = self._edge(inside, locked, width, spread)
                return below, above
        return None

    def _edge(self, inside: float, start: Start, width: float, spread: float) -> float:
        """Return the highest frequency that locks, or the lowest if `width` is negative.

        The search steps outwards from `inside`, a frequency known to lock, and then bisects. Its
        steps are proportional to `width`, the predicted width of the locking range.
        """
        step = 0.3 * width
        outside = None
        while outside is None or abs(outside - inside) > RESOLUTION * abs(width):
            trial = max(inside + step, inside / 2) if outside is None else (inside + outside) / 2
            locked = self._locked(trial, start, spread)
            if locked is not None:
                inside = trial
                start = locked
                step = 1.2 * step
            else:
                outside = trial
            if inside < RESOLUTION * -width:  # A forcing this strong locks however slow it is.
                return 0.0
        return (inside + outside) / 2

    def _locked(self, frequency: float, start: Start, spread: float) -> Start | None:
        """Return the final state of a forced run if the oscillator locks, or None if it slips.

        `spread` is the width of the locking range relative to the frequency. The narrower the
        range, the longer the run.
        """
        own, forced = self.forcing.ratio
        # A round is `own` cycles of the oscillator, or `forced` periods of the forcing.
        knots_per_round = forced * max(len(self.forcing.waveform.phases), 64)
        rounds = max(4, KNOTS_PER_RUN // knots_per_round)
        knots = self._knots(frequency, forced * rounds)
        # Settling can take up one spacing of the locked states, so a slip is more than that.
        slip = 1 / forced + 0.25
        count = 0
        first_lead = None
        for done in range(0, math.ceil(PATIENCE / spread), own * rounds):
            most = 100 * own * rounds * len(self.forcing.cycle.dwell_times)
            history = run(self.catalogue, start.state, knots, start.codes, max_switches=most)
            # When the marking switches come, in units of the locked period.
            times = marker_times(history, self.marker) * frequency * own / forced + done
            if history.ending is not Ending.FINISHED or len(times) < self.marker.repeats:
                return None
            numbers = count + np.arange(len(times))
            begins_cycle = numbers % self.marker.repeats == 0
            leads = (numbers / self.marker.repeats - times)[begins_cycle]
            count += len(times)
            if first_lead is None:
                first_lead = leads[0]
            if (np.abs(leads - first_lead) > slip).any():
                return None
            state = history.end_state[: len(start.state)]
            start = Start(state, history.end_codes)
            if len(leads) == own * rounds and np.ptp(leads[::own]) <= STILL * spread * len(leads):
                break
        return start

    def _knots(self, frequency: float, periods: int) -> Knots:
        """Return `periods` periods of the forcing as a piecewise linear input for the simulator."""
        waveform = self.forcing.waveform
        times = (np.arange(periods)[:, None] + waveform.phases[1:]).ravel() / frequency
        lines = (waveform.values[:-1], waveform.slopes * frequency)
        values = np.hstack([np.outer(each, self.drive) for each in lines])
        return Knots(times, np.tile(values, (periods, 1)))


def _with_state_inputs(layout: Layout, push: Array) -> tuple[Layout, Array]:
    """Return the system with extra inputs for the forcing, and a mask that is 1 at those inputs.

    Each oscillator gets one. Setting them all to 1 adds the vector `push` to x'.
    """
    parts = []
    for index, part in enumerate(layout.parts):
        column = push[layout.states_of(index)]
        fields = tuple(np.insert(field, -1, column, axis=1) for field in part.fields)
        parts.append(replace(part, fields=fields))
    is_new = np.insert(np.zeros(layout.ninputs), layout.first_input[1:], 1)
    links = layout.input_coupling
    if links is not None:
        links = scipy.sparse.eye_array(len(is_new), format="csr")[:, is_new == 0] @ links
    return Layout(parts, layout.state_coupling, links), is_new
