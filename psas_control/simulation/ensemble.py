"""Exact simulation from many starts, on all cores."""

import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array, BoolArray, IntArray
from psas_control.base.checks import as_count, as_matrix, frozen
from psas_control.base.errors import warn
from psas_control.base.progress import progress_bar
from psas_control.base.report import Report, Section, draw
from psas_control.engine.advance import run_plain
from psas_control.engine.history import Ending
from psas_control.engine.readout import read_out
from psas_control.engine.run import run
from psas_control.engine.tables import Batch, Samples, new_cursor, new_log
from psas_control.model.systems.piecewise import PiecewiseSystem
from psas_control.model.systems.system import as_system
from psas_control.simulation.arguments import (
    MAX_SWITCHES,
    as_inputs,
    as_span,
    as_workers,
    input_knots,
)
from psas_control.simulation.exact import driven_catalogue, stop_reason
from psas_control.simulation.instants import sample_after_jumps, through_last_instant

OPEN_GRID_POINTS = 201  # The output times, if only a final time is given.
MOST_RUNS_PER_TASK = 128
# The entries of states in each thread's log. A longer run is made again, with a log that grows.
LOG_ENTRIES = 2**18


@dataclass(frozen=True, eq=False, repr=False)
class EnsembleResponse(Report):
    """Simulations from many initial states, laid out like a multi-trace python-control response.

    Attributes
    ----------
    time : ndarray, (time,)
    states, outputs : ndarray, (signal, run, time)
        NaN after a run has stopped.
    switch_counts : ndarray of int, (run,)
    reasons : dict
        Maps the index of each run that stopped early to the message of its `SimulationError`.
    """

    system: PiecewiseSystem
    time: Array
    states: Array
    outputs: Array
    switch_counts: IntArray
    reasons: Mapping[int, str]

    @property
    def initial_states(self) -> Array:
        """Return the first state of each run, with shape (run, state)."""
        return self.states[:, :, 0].T

    @property
    def final_states(self) -> Array:
        """Return the last state of each run, with shape (run, state)."""
        return self.states[:, :, -1].T

    @property
    def success(self) -> BoolArray:
        """Return whether each run reached the final time."""
        return ~np.isin(np.arange(len(self.switch_counts)), list(self.reasons))

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw the outputs of the runs against time; see `ensemble_plot`."""
        return draw("ensemble_plot", self, **kwargs)

    def _describe(self) -> tuple[str, list[Section]]:
        rows = [
            ("runs", f"{len(self.switch_counts)}, of which {len(self.reasons)} stopped early"),
            ("time", f"{self.time[0]:g} to {self.time[-1]:g}, {len(self.time)} points"),
            ("switches", f"{self.switch_counts.min()} to {self.switch_counts.max()} in a run"),
        ]
        return f"EnsembleResponse of {self.system.name}", [Section(list(rows))]


def ensemble_response(
    sys: PiecewiseSystem,
    timepts: ArrayLike,
    inputs: ArrayLike = 0,
    *,
    initial_states: ArrayLike,
    max_switches: int = MAX_SWITCHES,
    workers: int | None = None,
    progress: bool = True,
) -> EnsembleResponse:
    """Simulate a system exactly from many initial states.

    Each run equals the result of `switching_response`, whatever the number of workers. If a run
    stops early, its reason is recorded and the other runs continue. A single warning covers all
    runs that stopped.

    Parameters
    ----------
    sys, timepts, inputs, max_switches
        As in `switching_response`. Give ``[0, final]`` if only the final states matter.
    initial_states : array_like, (run, state)
    workers : int, optional
        The number of threads; by default one for each core.
    progress : bool, optional
        Whether to show a progress bar when the work is slow.

    Returns
    -------
    EnsembleResponse
    """
    system = as_system(sys)
    times, is_open_grid = as_span(timepts)
    forcing = as_inputs(inputs, system.ninputs, None if is_open_grid else len(times))
    starts = as_starts(initial_states, system)
    if is_open_grid:
        times = np.linspace(0, times[-1], OPEN_GRID_POINTS)
    limit = as_count(max_switches, "max_switches")
    runs = Ensemble(system, times, forcing, starts, limit)
    runs.complete(as_workers(workers), progress)
    reasons = dict(sorted(runs.reasons.items()))
    if reasons:
        index, message = next(iter(reasons.items()))
        warn(
            f"{len(reasons)} of {len(starts)} runs stopped early (see .reasons); "
            f"in run {index}, {message}"
        )
    states = frozen(runs.batch.states[:, :, : system.nstates].transpose(2, 0, 1))
    outputs = frozen(runs.outputs)
    counts = frozen(runs.batch.counts)
    return EnsembleResponse(system, frozen(np.array(times)), states, outputs, counts, reasons)


def as_starts(initial_states: ArrayLike, system: PiecewiseSystem) -> Array:
    """Return the initial states as a matrix of shape (run, state), with at least one row."""
    starts = as_matrix(initial_states, "initial_states, one in each row,", columns=system.nstates)
    if not len(starts):
        raise ValueError("initial_states is empty; give at least one start")
    return starts


class Ensemble:
    """The shared results of many simulations. Each thread fills in the runs that it simulates."""

    def __init__(
        self,
        system: PiecewiseSystem,
        times: Array,
        forcing: Array,
        starts: Array,
        max_switches: int,
    ) -> None:
        self.catalogue = driven_catalogue(system, forcing)
        self.start_time = times[0]
        self.max_switches = max_switches
        layout = self.catalogue.layout
        self.knots = through_last_instant(layout, input_knots(times - times[0], forcing), times[0])
        shape = (len(starts), len(times))
        starts = layout.completed(starts, times[0])
        self.batch = Batch(
            starts=np.hstack([starts, np.tile(self.knots.values[0], (len(starts), 1))]),
            times=times - times[0],
            states=np.empty((*shape, layout.size)),
            slots=np.empty((*shape, len(layout.parts)), dtype=np.int64),
            counts=np.empty(len(starts), dtype=np.int64),
        )
        self.outputs = np.empty((system.noutputs, *shape))
        self.endings = np.full(len(starts), Ending.FINISHED)
        self.reasons: dict[int, str] = {}
        self._is_abandoned = threading.Event()
        self._logs = threading.local()

    def complete(self, workers: int, progress: bool) -> None:
        """Carry out all the simulations, on `workers` threads."""
        # The tasks are the same for any number of workers, and so is every rounding.
        total = len(self.endings)
        size = int(np.clip(total // 32, 1, MOST_RUNS_PER_TASK))
        tasks = [slice(first, first + size) for first in range(0, total, size)]
        with progress_bar(total, "run", progress) as bar, ThreadPoolExecutor(workers) as pool:
            try:
                for count in pool.map(self._work, tasks):
                    bar.update(count)
            finally:
                self._is_abandoned.set()

    def _work(self, runs: slice) -> int:
        """Simulate the runs in the slice `runs`, and return how many there are.

        Where possible, a run is simulated entirely in compiled code.
        """
        starts, times, states, slots, counts = self.batch
        if not hasattr(self._logs, "arcs"):
            switches = min(LOG_ENTRIES // starts.shape[1], self.max_switches)
            self._logs.arcs = new_log(switches + len(self.knots.times), starts.shape[1])
        flows, regimes = self.catalogue.tables()
        batch = Batch(starts[runs], times, states[runs], slots[runs], counts[runs])
        batch.counts[:] = -1
        if not self.catalogue.layout.jumps:  # Only Python can say which jump is due at a start.
            cursor = new_cursor(starts.shape[1], flows, regimes)
            run_plain(flows, regimes, cursor, self.knots, self._logs.arcs, batch)
        for index in runs.start + np.flatnonzero(batch.counts < 0):
            if self._is_abandoned.is_set():
                return 0
            self._run_in_full(int(index))
        samples = Samples(
            batch.states.reshape(-1, starts.shape[1]), batch.slots.reshape(-1, slots.shape[2])
        )
        with np.errstate(over="ignore", invalid="ignore"):
            outputs = read_out(self.catalogue, samples).outputs
        self.outputs[:, runs] = outputs.reshape(len(outputs), len(batch.counts), len(times))
        return len(batch.counts)

    def _run_in_full(self, index: int) -> None:
        """Simulate run number `index` with the general loop in Python, and record the result."""
        starts, times, states, slots, counts = self.batch
        start = starts[index, : self.catalogue.layout.nstates]
        history = run(
            self.catalogue, start, self.knots, max_switches=self.max_switches, may_rest=True
        )
        known = np.searchsorted(times, history.known_until, "right")
        samples = sample_after_jumps(history, times[:known], self.start_time)
        states[index, :known] = samples.states
        slots[index, :known] = samples.slots
        states[index, known:] = np.nan
        slots[index, known:] = samples.slots[-1]
        counts[index] = len(history.log.time[history.shown_switches])
        self.endings[index] = history.ending
        if history.ending is not Ending.FINISHED:
            self.reasons[index] = stop_reason(history, self.start_time)
