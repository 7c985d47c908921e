"""Which attractor each of many starts reaches."""

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from psas_control.base.arrays import Array, BoolArray, IntArray
from psas_control.base.checks import frozen
from psas_control.base.report import Report, Section, draw, show
from psas_control.cycles.cycle import LimitCycle, orbit_of
from psas_control.cycles.search.fate import Fate, Kind, fate_of, slowest_time
from psas_control.engine.history import Ending
from psas_control.model.systems.piecewise import PiecewiseSystem
from psas_control.model.systems.system import as_system
from psas_control.simulation.arguments import as_workers
from psas_control.simulation.ensemble import Ensemble, as_starts

# The labels of starts that reach no attractor.
DIVERGES = -1
UNDECIDED = -2
ROUNDS = 6  # Each simulates the undecided starts for four times as long as the one before.
PROBES_PER_ROUND = 6  # Starts that are followed alone to their fate, to discover attractors.
PROBE_SWITCHES = 2**14  # The most for one of those.
NEAR = 2e-3  # A run this near an attractor, relative to the attractor's scale, has reached it.
FAR = 1e9  # A run that travels this far, relative to the spread of the starts, diverges.
MOST_SWITCHES = 20_000  # Of each run that is not a probe.


@dataclass(frozen=True, eq=False, repr=False)
class Basins(Report):
    """The attractor that each initial state reached in simulation.

    Attributes
    ----------
    initial_states : ndarray, (run, state)
    attractors : tuple
        Each is a `LimitCycle`, or the state at which runs settle.
    labels : ndarray of int, (run,)
        Each run's index into `attractors`. The label is -1 if the run diverged. It is -2 if the run
        stopped or reached no attractor.
    """

    system: PiecewiseSystem
    initial_states: Array
    attractors: tuple[LimitCycle | Array, ...]
    labels: IntArray

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw each initial state in the colour of its attractor; see `basins_plot`."""
        return draw("basins_plot", self, **kwargs)

    def _describe(self) -> tuple[str, list[Section]]:
        rows = [
            (label, np.sum(self.labels == label), name) for label, name in fate_names(self).items()
        ]
        return f"Basins of {self.system.name}", [Section(list(rows), ("label", "starts", "fate"))]


def fate_names(basins: Basins) -> dict[int, str]:
    """Return a description, such as "diverges", for each label that occurs in `basins.labels`."""
    names = {}
    for label, attractor in enumerate(basins.attractors):
        if isinstance(attractor, LimitCycle):
            names[label] = f"cycle of period {attractor.period:.4g}"
        else:
            rounded = [float(f"{value:.3g}") for value in attractor]
            names[label] = f"rest at {show(rounded)}"
    names |= {DIVERGES: "diverges", UNDECIDED: "undecided"}
    return {label: name for label, name in names.items() if label in basins.labels}


def find_basins(
    sys: PiecewiseSystem,
    initial_states: ArrayLike,
    *,
    workers: int | None = None,
    progress: bool = True,
) -> Basins:
    """Find out by simulation which attractor each initial state reaches.

    A few runs are simulated one by one to discover the attractors. The rest are then simulated in
    parallel, for longer and longer, until each ends on an attractor. The result is evidence, not
    proof.

    Parameters
    ----------
    sys : SwitchingSystem, HybridSystem or Network
    initial_states : array_like, (run, state)
        To plot the basins, give a grid in which two of the states vary.
    workers, progress : optional
        As in `ensemble_response`.

    Returns
    -------
    Basins
    """
    system = as_system(sys)
    workers = as_workers(workers)
    starts = as_starts(initial_states, system)
    spread = np.ptp(starts, axis=0)
    spread = np.where(spread > 0, spread, spread.max() or np.abs(starts).max() or 1.0)
    labels = np.full(len(starts), UNDECIDED)
    attractors = _Attractors(spread)
    pending = np.random.default_rng(0).permutation(len(starts))
    for round_number in range(ROUNDS):
        for index in pending[:PROBES_PER_ROUND]:
            labels[index] = attractors.label(fate_of(system, starts[index], None, PROBE_SWITCHES))
        pending = pending[PROBES_PER_ROUND:]
        if not len(pending):
            break
        times = np.array([0, 8 * 4**round_number * attractors.time_scale(system)])
        runs = Ensemble(system, times, np.zeros(system.ninputs), starts[pending], MOST_SWITCHES)
        runs.complete(workers, progress)
        ends = runs.batch.states[:, -1]
        labels[pending[runs.endings == Ending.DIVERGED]] = DIVERGES
        travel = np.abs(ends[:, : system.nstates] - starts[pending])
        labels[pending[(travel > FAR * spread).any(axis=1)]] = DIVERGES
        for label in range(len(attractors.found)):
            labels[pending[attractors.holds(label, ends)]] = label
        pending = pending[(labels[pending] == UNDECIDED) & (runs.endings == Ending.FINISHED)]
    return Basins(system, starts, tuple(attractors.found), frozen(labels))


class _Attractors:
    """The attractors found so far. Each is stored as sample points, scaled by its size."""

    def __init__(self, spread: Array) -> None:
        self.found: list[LimitCycle | Array] = []
        self._spread = spread
        self._clouds = list[tuple[KDTree, Array]]()

    def label(self, fate: Fate) -> int:
        """Return the index of the attractor that a run reached, and record the attractor if new.

        A run that reached no attractor gets the label `DIVERGES` or `UNDECIDED`.
        """
        if fate.cycle is None and fate.kind is not Kind.SETTLES:
            return DIVERGES if fate.kind is Kind.DIVERGES else UNDECIDED
        if fate.cycle is not None and not fate.cycle.is_stable:
            return UNDECIDED
        point = fate.state if fate.cycle is None else orbit_of(fate.cycle).starts[0]
        for label in range(len(self.found)):
            if self.holds(label, point[None])[0]:
                return label
        if fate.cycle is None:
            point = np.where(np.abs(point) > 1e-9 * self._spread, point, 0.0)
            points = point[None]
            scales = self._spread / 10
        else:
            orbit = orbit_of(fate.cycle)
            arcs = np.flatnonzero(orbit.dwells).tolist()
            points = np.vstack(
                [orbit.sample(k, orbit.resolving_ages(k, 4000)).states for k in arcs]
            )
            scales = orbit.scales
        self.found.append(fate.cycle or frozen(point))
        self._clouds.append((KDTree(points / scales), scales))
        return len(self.found) - 1

    def holds(self, label: int, states: Array) -> BoolArray:
        """Return for each row of `states` whether it lies on the attractor with this label."""
        cloud, scales = self._clouds[label]
        # An equilibrium is given without hidden states, and lies on no cycle.
        if states.shape[1] < len(scales):
            return np.zeros(len(states), bool)
        states = states[:, : len(scales)]
        points = np.clip(np.nan_to_num(states / scales, nan=1e100), -1e100, 1e100)
        return cloud.query(points, p=np.inf, distance_upper_bound=NEAR)[0] < np.inf

    def time_scale(self, system: PiecewiseSystem) -> float:
        """Return the longest period found so far, or else the system's slowest time constant."""
        periods = [each.period for each in self.found if isinstance(each, LimitCycle)]
        return max(periods, default=0.0) or slowest_time(system)
