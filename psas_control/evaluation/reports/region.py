"""The starts from which a loop with a limited input is proved to reach its cycle."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array, BoolArray
from psas_control.base.checks import as_array, as_count, frozen
from psas_control.base.errors import InfeasibleError, SimulationError, warn
from psas_control.base.progress import progress_bar
from psas_control.base.report import Report, Section, draw, show
from psas_control.controllers.discrete import LARGEST, as_input_limits, with_infinities
from psas_control.cycles.return_map import has_one_surface
from psas_control.cycles.search.fate import MOST_PAUSES, long_time
from psas_control.engine.catalogue import Catalogue
from psas_control.engine.history import Ending
from psas_control.engine.layout import Layout
from psas_control.engine.run import run
from psas_control.evaluation.evaluate import Criterion, evaluate
from psas_control.evaluation.reports.design import Design, loop_of
from psas_control.model.systems.partition import partition_of
from psas_control.model.systems.piecewise import layout_of
from psas_control.model.systems.system import SwitchingSystem
from psas_control.proof import conditions as check
from psas_control.proof.lyapunov.flow import MOST_SECONDS
from psas_control.proof.lyapunov.neighbourhood import Neighbourhood, neighbourhood_of
from psas_control.proof.switching_signal import TwoModes

SWITCHES = (32, 256, 4096, 65536)  # A run goes on in stretches of so many switches.
SAMPLES = (200, 2000, 20_000)  # In a period of a clipped run: the fewest that keep it stable.
CLIPPED_PERIODS = 25  # The length of a clipped run.


@dataclass(frozen=True, eq=False, repr=False)
class RegionOfAttraction(Report):
    """The initial states from which the loop reaches its cycle without saturating its input.

    Attributes
    ----------
    design : Design
    input_limit : ndarray, (input, 2)
        The lower and the upper limit.
    """

    design: Design
    input_limit: Array
    _neighbourhood: Neighbourhood

    _not_copied = ("_catalogue",)

    def contains(self, x: ArrayLike, *, initial_mode: int | None = None) -> BoolArray | bool:
        """Return whether each initial state in `x` lies in the region of attraction.

        This is decided by following the trajectory from that state towards the cycle.

        Parameters
        ----------
        x : array_like, (state,) or (..., state)
            The plant's state. An observer's estimate may be appended to it. By default the estimate
            is zero.
        initial_mode : int, optional
            The initial mode for states inside the hysteresis band. It is ignored for other states.

        Returns
        -------
        bool, or ndarray of bool
            False only means that nothing is proved: a run that saturates may still converge.
        """
        starts = self._as_starts(x)
        partition = partition_of(self.design.system)
        modes = partition.locate(starts)
        if initial_mode is not None:
            mode = as_count(initial_mode, "initial_mode", below=2)
            H, h = partition.regions[mode]
            modes = np.where(starts @ H[0] < h[0], mode, modes)
        found = np.zeros(starts.shape[:-1], bool)
        for index in np.ndindex(found.shape):
            found[index] = self._arrives(starts[index], int(modes[index]))
        return found if found.ndim else bool(found)

    def in_simulated_basin(self, x: ArrayLike, *, progress: bool = True) -> BoolArray | bool:
        """Return whether a simulation from each state in `x` enters the proved region.

        Each simulation clips the input at its limit, and lasts 25 periods. The result is evidence,
        not proof. The simulations use `sampled_response`, at the design's ``dt``. If the design has
        no ``dt``, they use at least 200 samples per period. `x` is as in `contains`.
        """
        starts = self._as_starts(x)
        loop = loop_of(self.design)
        period = self.design.period
        scenario = loop.goal.scenario
        if scenario.dt is None:
            # If no rate keeps the loop stable, the fastest is used.
            for count in SAMPLES:
                scenario = replace(scenario, dt=period / count)
                if evaluate(loop.controller, scenario, Criterion.STABLE):
                    break
        scenario = replace(scenario, input_limit=self.input_limit)

        found = np.zeros(starts.shape[:-1], bool)
        with progress_bar(found.size, "run", progress) as bar:
            for index in np.ndindex(found.shape):
                with suppress(SimulationError):  # A run that diverges is outside the basin.
                    end = scenario.run(
                        loop.controller, [0, CLIPPED_PERIODS * period], starts[index]
                    )
                    found[index] = self._arrives(end.x[:, -1], int(end.modes[-1]))
                bar.update()
        return found if found.ndim else bool(found)

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Plot a slice of the proved region and of the simulated basin; see `region_plot`."""
        return draw("region_plot", self, **kwargs)

    @cached_property
    def _catalogue(self) -> Catalogue:
        """Return the closed loop, set up so that the simulator detects input saturation."""
        system = self.design.system
        part = layout_of(system).parts[0]
        guards = map(np.vstack, zip(part.guards, _excess(system, self.input_limit), strict=True))
        return Catalogue(Layout([replace(part, guards=tuple(guards))]))

    @cached_property
    def _horizon(self) -> float:
        return long_time(self.design.system)

    def _arrives(self, state: Array, mode: int) -> bool:
        """Return whether the run from `state` gets near the cycle without saturating an input.

        Near means inside the neighbourhood from which convergence to the cycle has been proved.
        """
        catalogue = self._catalogue
        limit_guards = catalogue.layout.parts[0].guards[mode][1:]  # Guard 0 is the surface.
        if (limit_guards @ np.append(state, 1) > 0).any():
            return False
        surfaces = catalogue.tables().regimes.slots["guard"][:2]
        for count in SWITCHES:
            history = run(
                catalogue, state, self._horizon, [mode], max_switches=count, max_pauses=MOST_PAUSES
            )
            arcs = history.arcs
            is_unclipped = np.isin(arcs.guard[arcs.guard >= 0], surfaces).all()
            if history.ending is not Ending.SWITCH_LIMIT or not is_unclipped:
                return False
            if self._neighbourhood.holds(arcs.state[arcs.entered == 0]).any():
                return True
            state = history.end_state
            (mode,) = history.end_codes
        return False

    def _as_starts(self, x: ArrayLike) -> Array:
        """Return `x` as full closed-loop states, with zeros for any missing observer estimate."""
        sizes = loop_of(self.design).goal.model.nstates, self.design.system.nstates
        given = as_array(x, "x")
        if given.shape[1:] == (1,) and len(given) in sizes:  # One state, as a column.
            given = given[:, 0]
        if given.ndim == 0 or given.shape[-1] not in sizes:
            counts = " or ".join(map(str, sorted(set(sizes))))
            raise ValueError(
                f"x must have {counts} states along its last axis, received shape {given.shape}; "
                "transpose a time series"
            )
        missing = sizes[1] - given.shape[-1]
        return np.pad(given, [(0, 0)] * (given.ndim - 1) + [(0, missing)])

    def _describe(self) -> tuple[str, list[Section]]:
        limits = with_infinities(self.input_limit)
        ranges = self.design.cycle.control_range
        rows = list(zip(self.design.system.input_labels, limits, ranges, strict=True))
        notes = [
            ("Proved: every run that comes near the cycle converges to it within the limit.",),
            ("contains(x) says whether the run from x gets there without being clipped.",),
        ]
        header = "input", "limit", "on the cycle"
        return "RegionOfAttraction", [Section(rows, header), Section(notes)]


def region_of_attraction(design: Design, *, input_limit: ArrayLike) -> RegionOfAttraction:
    """Find initial states from which a design provably reaches its cycle under an input limit.

    Ball arithmetic, which bounds all rounding errors, proves that runs from a neighbourhood of the
    cycle converge to it without exceeding the limit. An initial state belongs to the region if its
    exact run reaches that neighbourhood without saturating. So the claim holds however the actuator
    behaves beyond its limit.

    Parameters
    ----------
    design : Design
        It must have fixed gains and a linear plant. It may have an observer.
    input_limit : array_like
        The limit on the plant's inputs. A limit is either a greatest magnitude or a pair (lower,
        upper). Give one limit for all inputs, or one limit for each input.

    Returns
    -------
    RegionOfAttraction
        With ``.contains(x)`` and ``.plot()``.

    Raises
    ------
    InfeasibleError
        If the cycle itself needs more than the limit, or no neighbourhood can be proved.

    See Also
    --------
    certify : The proof without a limit.
    find_basins : Simulate where different initial states lead.

    References
    ----------
    The manual: ``docs/robustness.md``, and "Under an input limit" in ``docs/theory.md``.

    Examples
    --------
    >>> pendulum = ct.ss([[0, 1], [1, 0]], [0, 1], [1, 0], 0)
    >>> design = psas.synthesize(pendulum, period=2, amplitude=0.1)
    >>> region = psas.region_of_attraction(design, input_limit=2 * design.peak_input)
    >>> region.contains([0.1, 0]), region.contains([5, 0])
    (True, False)
    """
    loop = loop_of(design)
    if loop.system_stands_in or design.rhythm != "plant":
        raise ValueError(
            "the proof is for fixed gains on a linear plant; for any other design, "
            "try starts by sampled_response with input_limit="
        )
    limits = as_input_limits(input_limit, design.system.ninputs)
    ranges = design.cycle.control_range
    if not ((limits[:, 0] < ranges[:, 0]) & (ranges[:, 1] < limits[:, 1])).all():
        raise InfeasibleError(
            f"the cycle itself takes inputs over {show(ranges)}, which input_limit does not leave "
            "room for; raise the limit above the peak, or synthesize with a lower max_input"
        )
    region = RegionOfAttraction(design, frozen(limits), _proved_neighbourhood(design, limits))
    if loop.specification.dt is not None:
        warn(
            "the region is proved for these gains without sampling; check the digital loop with "
            "in_simulated_basin"
        )
    return region


def _proved_neighbourhood(design: Design, limits: Array) -> Neighbourhood:
    """Return a neighbourhood of the cycle from which convergence is proved.

    Runs that start in it also keep their inputs within `limits`. Raises `InfeasibleError` if no
    such neighbourhood can be proved.
    """
    refusal = "no region can be proved:"
    system = design.system
    cycle = design.cycle
    if not has_one_surface(system) or system.nstates == 1:
        raise InfeasibleError(
            f"{refusal} the proof is for two or more states, and two modes either side of one "
            "surface; try starts by sampled_response with input_limit="
        )
    modes = TwoModes.of(system)
    for condition in [*check.stable_modes(modes), check.stable_crossing_cycle(cycle)]:
        if not condition.verdict:
            raise InfeasibleError(f"{refusal} it needs that {condition.name}; use synthesize")
    try:
        found = neighbourhood_of(modes.around(cycle), cycle, _excess(system, limits))
    except TimeoutError:
        raise InfeasibleError(
            f"{refusal} it takes over {MOST_SECONDS} s; reduce the model"
        ) from None
    if found is None:
        raise InfeasibleError(
            f"{refusal} the limit is too near the cycle's peak, or the gains are too sensitive to "
            "rounding; raise the limit, or reduce the model"
        )
    return found


def _excess(system: SwitchingSystem, limits: Array) -> Array:
    """Return, for each mode, a matrix that tests whether the control exceeds its limits.

    The matrix has one row for each finite input limit. A row's product with ``[x, 1]`` is positive
    where the mode's control exceeds that limit.
    """
    laws = np.array([np.column_stack([mode.K, mode.d]) for mode in system.modes])
    rows = np.hstack([-laws, laws])  # The lower limits, then the upper ones.
    bounds = (limits * [-1, 1]).T.ravel()
    rows[..., -1] -= bounds
    return rows[:, bounds < LARGEST]
