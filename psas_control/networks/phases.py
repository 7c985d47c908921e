"""The phases of a network's oscillators during a run."""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.checks import as_count, frozen
from psas_control.base.errors import NoLimitCycleError, warn
from psas_control.base.report import Report, Section, draw
from psas_control.cycles.search.find import find_limit_cycle
from psas_control.model.systems.network import Network
from psas_control.model.systems.system import SwitchingSystem
from psas_control.phase.on_cycle import marker_of, wrapped_lags
from psas_control.simulation.response import SwitchingResponse

SILENCE = 2.0  # An oscillator with no beat for this many of its periods has no phase.
MOST_ROWS = 12  # The most oscillators that are printed.


@dataclass(frozen=True, eq=False, repr=False)
class NetworkPhases(Report):
    """The phase of each oscillator of a network during a run, in cycles.

    A beat is a particular mode switch that an oscillator makes once a cycle. The phase increases
    linearly by one from each beat to the next.

    Attributes
    ----------
    time : ndarray, (time,)
    phases : ndarray, (oscillator, time)
        In cycles, not wrapped. Before the first beat and after the last, the phase is extrapolated
        with the nearest period. The phase is NaN while an oscillator has not started or has
        stopped.
    beats : tuple of ndarray
        The exact instants of each oscillator's beats.
    """

    time: Array
    phases: Array
    beats: tuple[Array, ...]

    @property
    def lags(self) -> Array:
        """Return each oscillator's lag behind the first, with shape (oscillator, time).

        The lags are in cycles, wrapped into [0, 1).
        """
        return wrapped_lags(self.phases[0] - self.phases)

    @property
    def order_parameter(self) -> Array:
        """Return Kuramoto's order parameter ``|mean(exp(2j pi phases))|`` at each time.

        It is 1 when the oscillators are in step, and 0 when they are evenly spread.
        """
        return np.abs(np.exp(2j * np.pi * self.phases).mean(axis=0))

    @property
    def periods(self) -> Array:
        """Return each oscillator's last complete period, or NaN if it has stopped."""
        last = [times[-1] - times[-2] if len(times) > 1 else np.nan for times in self.beats]
        return np.where(np.isnan(self.phases[:, -1]), np.nan, last)

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw the lags and the order parameter against time; see `phase_lag_plot`."""
        return draw("phase_lag_plot", self, **kwargs)

    def _describe(self) -> tuple[str, list[Section]]:
        rows: list[tuple[Any, ...]] = list(
            zip(range(MOST_ROWS), self.periods, self.lags[:, -1].round(9), strict=False)
        )
        if len(self.beats) > MOST_ROWS:
            rows.append((f"and {len(self.beats) - MOST_ROWS} more",))
        return f"NetworkPhases at t = {self.time[-1]:g}", [
            Section([("order parameter", self.order_parameter[-1].round(9))]),
            Section(rows, ("oscillator", "period", "lag")),
        ]


def network_phases(
    response: SwitchingResponse | Sequence[SwitchingResponse], *, mode: int | None = None
) -> NetworkPhases:
    """Measure phases, lags and the order parameter from the switches of a run.

    A beat is a mode switch that an oscillator makes once in each cycle. The phase increases by one
    from each beat to the next. Normally a beat is a switch into mode 0. For an oscillator that
    slides or has more than two modes, the beat is the first switch that occurs only once in its
    uncoupled cycle. The phase is then measured from the start of that cycle. The run's output times
    do not affect the accuracy.

    Parameters
    ----------
    response : SwitchingResponse, or a list of them
        A list holds runs that follow one another in time, as in a change of gait.
    mode : int, optional
        If given, each switch into this mode is a beat and marks phase zero.

    Returns
    -------
    NetworkPhases
    """
    runs = as_runs(response)
    system = runs[0].system
    systems = system.systems if isinstance(system, Network) else (system,)
    times = np.concatenate([run.switch_times for run in runs])
    modes = np.concatenate([run.switch_modes for run in runs])
    owners = np.concatenate([run.switch_oscillators for run in runs])
    # An oscillator with two modes has codes from 2 on only for its slides.
    sliders = {systems[i] for i in np.unique(owners[modes >= 2])}
    marks = {each: _beat_mark(each, mode, each in sliders) for each in set(systems)}
    time = np.unique(np.concatenate([run.t for run in runs]))

    beats = []
    rows = []
    for index, oscillator in enumerate(systems):
        beat_mode, beat_phase = marks[oscillator]
        own_beats = times[(owners == index) & (modes == beat_mode)]
        beats.append(own_beats)
        rows.append(_phase(own_beats, time) + beat_phase)
    phases = np.array(rows)
    silent = np.flatnonzero(np.isnan(phases[:, -1]))
    if len(silent):
        warn(
            f"{len(silent)} of {len(systems)} oscillators (the first is number {silent[0]}) end "
            "without a phase, and get NaN: they have stopped, or the run is shorter than two beats"
        )
    return NetworkPhases(frozen(time), frozen(phases), tuple(map(frozen, beats)))


def as_runs(response: Any) -> list[SwitchingResponse]:
    """Return a list of runs, from one response or from several that follow one another in time.

    Several responses must have the same number of oscillators.
    """
    runs = list(response) if isinstance(response, list | tuple) else [response]
    if not runs or not all(isinstance(run, SwitchingResponse) for run in runs):
        raise TypeError(
            f"response must come from switching_response, received {type(response).__name__}"
        )
    for before, after in itertools.pairwise(runs):
        gap = (after.t[0] - before.t[-1]) / (after.t[-1] - before.t[0])
        if abs(gap) > 1e-12 or before.modes.shape[:-1] != after.modes.shape[:-1]:
            raise ValueError(
                "each response must have the same oscillators as the one before, and start when "
                f"it ends; one ends at t = {before.t[-1]:g} and the next starts at {after.t[0]:g}"
            )
    return runs


def _beat_mark(system: SwitchingSystem | None, mode: int | None, slides: bool) -> tuple[int, float]:
    """Choose the switch that marks each cycle, and return the mode it enters and its phase.

    The argument `mode` is the user's choice, or None. `system` is None for a digital loop. `slides`
    says whether the run had sliding motion.
    """
    if mode is not None:
        nmodes = None if system is None else len(system.modes)
        return as_count(mode, "mode", below=nmodes), 0.0
    if system is None or (len(system.modes) <= 2 and not slides):
        return 0, 0.0
    with contextlib.suppress(NoLimitCycleError):
        marker = marker_of(find_limit_cycle(system))
        if marker.repeats == 1:
            return marker.mode, marker.phase
    raise ValueError(
        f"{system.name!r} has no cycle of its own that enters some mode just once, so its beat "
        "is not known; give mode=, the mode whose entry counts as one"
    )


def _phase(beats: Array, time: Array) -> Array:
    """Return the phase, in cycles, at each instant of `time`.

    `beats` are the instants at which the phase is 0, 1, 2 and so on. The phase is linear between
    beats. It is NaN at times more than `SILENCE` periods before the first beat or after the last
    beat. With fewer than two beats, it is NaN at all times.
    """
    if len(beats) < 2:
        return np.full(len(time), np.nan)
    index = np.clip(np.searchsorted(beats, time) - 1, 0, len(beats) - 2)
    phase = index + (time - beats[index]) / (beats[index + 1] - beats[index])
    return np.where((phase >= -SILENCE) & (phase <= len(beats) - 1 + SILENCE), phase, np.nan)
