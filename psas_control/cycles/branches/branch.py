"""A cycle followed in a parameter, as users see it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array, BoolArray
from psas_control.base.checks import as_count, as_number, frozen
from psas_control.base.errors import ContinuationError, NoLimitCycleError, warn
from psas_control.base.progress import progress_bar
from psas_control.base.report import Report, Section, draw
from psas_control.cycles.branches.arclength import Family, MakeError, Point
from psas_control.cycles.branches.bifurcations import retraced
from psas_control.cycles.branches.crossings import DOUBLING, SMOOTH
from psas_control.cycles.branches.tracing import BranchEnd, Tracer, along, doubled
from psas_control.cycles.cycle import LimitCycle, isolated_cycle, largest_multiplier, orbit_of
from psas_control.cycles.instants import unfolded
from psas_control.cycles.orbit import Orbit
from psas_control.cycles.search.find import find_limit_cycle
from psas_control.cycles.shooting import in_normal_form
from psas_control.cycles.solver import Failure
from psas_control.model.systems.hybrid import queue_of, with_queue
from psas_control.model.systems.piecewise import PiecewiseSystem, layout_of
from psas_control.model.systems.system import as_system

if TYPE_CHECKING:
    import pandas as pd

MAX_STEPS = 1000
FIRST_DEAD_TIME = 1e-3  # The place where a branch starts, if a dead time of zero gives no cycle.


@dataclass(frozen=True, eq=False, repr=False)
class Bifurcation(Report):
    """A bifurcation of a limit cycle: its kind, its parameter value and the cycle there.

    Attributes
    ----------
    kind : str
        If a multiplier crosses the unit circle, the kind is ``"fold"``, ``"branch point"``,
        ``"period doubling"`` or ``"torus"``. If the cycle gains or loses an arc, the kind is
        ``"grazing"``, ``"border collision"`` or ``"sliding"``.
    parameter : float
    cycle : LimitCycle
        The cycle there, with the sequence of arcs that it had before the bifurcation.
    index : int
        The number of cycles on the branch before the bifurcation.
    """

    kind: str
    parameter: float
    cycle: LimitCycle
    index: int

    def _describe(self) -> tuple[str, list[Section]]:
        return (
            f"Bifurcation: {self.kind} at {self.parameter:.10g}, period {self.cycle.period:.6g}",
            [],
        )


@dataclass(frozen=True, eq=False, repr=False)
class Branch(Report):
    """The limit cycles that `continue_cycle` finds as it varies a parameter.

    The cycles are stored in the order in which they were found.

    Attributes
    ----------
    make : callable
    span : (start, stop)
    parameters : ndarray, (point,)
        The parameter value of each cycle. The values reverse direction at a fold.
    cycles : tuple of LimitCycle
    bifurcations : tuple of Bifurcation
    reason : str
        Why the branch ends.
    """

    make: Callable[[float], Any]
    span: tuple[float, float]
    parameters: Array
    cycles: tuple[LimitCycle, ...]
    bifurcations: tuple[Bifurcation, ...]
    reason: str

    @property
    def periods(self) -> Array:
        """Return an array with the period of each cycle on the branch."""
        return np.array([cycle.period for cycle in self.cycles])

    @property
    def is_stable(self) -> BoolArray:
        """Return a boolean array that says whether each cycle on the branch is stable."""
        return np.array([cycle.is_stable for cycle in self.cycles], bool)

    def to_pandas(self) -> pd.DataFrame:
        """Return a DataFrame with one row for each cycle and one for each bifurcation.

        The columns include the least and greatest value of each output.
        """
        import pandas as pd

        rows = []
        for parameter, cycle, kind in in_order(self):
            row: dict[str, Any] = {
                "parameter": parameter,
                "period": cycle.period,
                "stable": cycle.is_stable,
                "multiplier": largest_multiplier(cycle),
                "modes": cycle.mode_sequence,
            }
            for name, ends in zip(cycle.system.output_labels, cycle.output_range, strict=True):
                row |= {f"least {name}": ends[0], f"greatest {name}": ends[1]}
            rows.append(row | {"bifurcation": kind})
        return pd.DataFrame(rows)

    def doubled(
        self, which: int = 0, *, max_steps: int = MAX_STEPS, progress: bool = True
    ) -> Branch:
        """Return the new branch that starts at one of this branch's period doublings.

        Parameters
        ----------
        which : int, optional
            Which period doubling to start from; 0 is the first. The new branch begins with a cycle
            of twice the period.
        max_steps, progress : optional
            As in `continue_cycle`.
        """
        doublings = [each for each in self.bifurcations if each.kind == DOUBLING]
        if not doublings:
            raise ValueError("this branch has no period doubling; follow it over a wider range")
        at = doublings[as_count(which, "which", below=len(doublings))]
        family = Family(self.make, *self.span, queue_of(at.cycle.system))
        start, stop = self.span
        place = (at.parameter - start) / (stop - start)
        with np.errstate(all="ignore"):
            found = doubled(Point(family, family.moved(unfolded(orbit_of(at.cycle)), place), place))
        if found is None:
            raise NoLimitCycleError(
                f"no doubled cycle lies near the one at {at.parameter:.6g}; start continue_cycle "
                "a little beyond that"
            )
        return _traced(*found, max_steps, progress)

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw the bifurcation diagram; see `bifurcation_plot`."""
        return draw("bifurcation_plot", self, **kwargs)

    def _describe(self) -> tuple[str, list[Section]]:
        met = in_order(self)
        ends = {len(met) - 1: "end", 0: "start"}
        rows = []
        for index, (parameter, cycle, kind) in enumerate(met):
            name = kind or ends.get(index)
            if name:
                rows.append((name, f"{parameter:.10g}", cycle.period, cycle.multipliers[:2]))
        title = f"Branch of {len(self.cycles)} cycles, of which {self.is_stable.sum()} are stable"
        header = "point", "parameter", "period", "largest multipliers"
        return title, [Section(list(rows), header), Section([("It ends because", self.reason)])]


def in_order(branch: Branch) -> list[tuple[float, LimitCycle, str]]:
    """Return (parameter, cycle, kind) for each cycle and bifurcation, in order along the branch.

    `kind` names the bifurcation. It is "" for an ordinary cycle.
    """
    pairs = zip(branch.parameters.tolist(), branch.cycles, strict=True)
    met = [(parameter, cycle, "") for parameter, cycle in pairs]
    for each in reversed(branch.bifurcations):
        met.insert(each.index, (each.parameter, each.cycle, each.kind))
    return met


def continue_cycle(
    make: Callable[[float], Any],
    start: float,
    stop: float,
    *,
    initial_state: ArrayLike | LimitCycle | None = None,
    initial_mode: int | None = None,
    max_steps: int = MAX_STEPS,
    progress: bool = True,
) -> Branch:
    """Follow a limit cycle while a parameter changes, and locate its bifurcations.

    Pseudo-arclength continuation is used, so the branch is followed round folds and along unstable
    parts. Where the cycle gains or loses an arc, the branch continues if a nearby cycle has the new
    sequence of arcs.

    Parameters
    ----------
    make : callable
        ``make(parameter)`` returns a system, always with the same states, modes and transitions.
        It is called only between `start` and `stop`.
    start, stop : float
        The ends of the parameter's range. `stop` may be less than `start`.
    initial_state : array_like or LimitCycle, optional
        The state from which `find_limit_cycle` searches for the first cycle. You may instead give a
        known cycle of ``make(start)``.
    initial_mode : int, optional
    max_steps : int, optional
    progress : bool, optional
        Whether slow work shows a progress bar.

    Returns
    -------
    Branch

    Raises
    ------
    NoLimitCycleError
        If there is no cycle at the start.
    ContinuationError
        If `make` fails during the continuation. The error contains the branch found so far.

    See Also
    --------
    bifurcation_plot, find_limit_cycle

    Notes
    -----
    A step changes the cycle by at most 16 %. It changes the parameter by at most 4 % of the range.
    A bifurcation is located to about 1e-9 of the range. If the parameter is a dead time, `start` or
    `stop` may be zero.

    Some relay loops have no cycle at zero dead time. The branch then starts 0.1 % of the way into
    the range, and there is a warning.

    A branch ends at either end of the range, or where no cycle lies beyond a bifurcation. It also
    ends where the cycle shrinks to a point, grows without bound, or merges with another cycle. That
    other cycle is more symmetric or has half the period. There is a warning if `max_steps` is
    reached or the solver fails.

    References
    ----------
    The manual: ``docs/cycles.md``.

    Examples
    --------
    >>> lc = ct.ss([[0, -50], [1 / 47e-6, -1 / 1.034e-3]], [50, 0], [0, 1], 0)
    >>> pwm = dict(period=400e-6, gain=8.4, ramp=(-3.8, -8.2), reference=11.3)
    >>> buck = lambda supply: psas.pwm_feedback(lc, (0, supply), **pwm)
    >>> branch = psas.continue_cycle(buck, 20, 26)
    >>> branch.bifurcations[0].kind, round(branch.bifurcations[0].parameter, 6)
    ('period doubling', 24.516573)
    """
    if not callable(make) or isinstance(make, ct.InputOutputSystem):
        raise TypeError("make must be a function from the parameter to a system, such as a lambda")
    family = Family(make, as_number(start, "start"), as_number(stop, "stop"))
    if family.start == family.stop:
        raise ValueError(f"start and stop are both {family.start:g}; give a range")
    system = as_system(make(family.start), "the result of make")
    family.queue = _longest_queue(family, system)
    try:
        first = _first_point(family, 0.0, system, initial_state, initial_mode)
    except NoLimitCycleError:
        if queue_of(system) or not family.queue:
            raise
        # Many a relay oscillates only because of its dead time.
        if isinstance(initial_state, LimitCycle):
            initial_state = initial_state.switch_states[0]
        system = family.system(FIRST_DEAD_TIME)
        first = _first_point(family, FIRST_DEAD_TIME, system, initial_state, initial_mode)
        warn(
            "without its dead time the loop has no cycle to follow, so the branch starts at "
            f"{first.parameter:.6g}; give a start of your own to choose that"
        )
    return _traced(first, along(first, 1), max_steps, progress)


def _first_point(
    family: Family,
    place: float,
    system: PiecewiseSystem,
    start: ArrayLike | LimitCycle | None,
    mode: int | None,
) -> Point:
    """Return the first point of a branch, which is a cycle of `system`.

    `place` is the parameter, scaled to run from 0 to 1. `system` is the member of `family` at that
    place. `start` is either the cycle itself, or the initial state from which to search for it.
    """
    if not isinstance(start, LimitCycle):
        searched = with_queue(system, family.queue) if queue_of(system) else system
        start = find_limit_cycle(searched, start, initial_mode=mode)
    guess = orbit_of(start)
    if guess.conserved is not None:
        raise ValueError("this cycle has a conserved quantity; use it to take a state out")
    family.queue = queue_of(guess.system) or family.queue
    try:
        if not queue_of(system) and queue_of(family.system(place)) != queue_of(guess.system):
            guess = _with_dead_time(guess, family.system(place))
        cycle = isolated_cycle(family.moved(guess, place))
    except MakeError as error:
        raise ValueError(f"{error}; give a cycle of the system at start") from None
    if isinstance(cycle, Failure):
        raise NoLimitCycleError(
            f"that is no cycle of the system at start: {cycle.value}; give a state"
        )
    return Point(family, unfolded(orbit_of(cycle)), place)


def _longest_queue(family: Family, first: PiecewiseSystem) -> int:
    """Return how many pending switches the systems of `family` must be able to store.

    The result is 0 if there is no dead time. Only the systems at the two ends of the parameter's
    range are checked. `first` is the system at the start of the range.
    """
    with suppress(Exception):  # If `make` fails there, the branch will say so when it arrives.
        return max(queue_of(first), queue_of(as_system(family.make(family.stop))))
    return queue_of(first)


def _with_dead_time(orbit: Orbit, system: PiecewiseSystem) -> Orbit:
    """Convert the orbit of a relay loop without delay into a guess for the delayed loop.

    `system` is the delayed loop, with its dead time still set to zero.
    """
    guess = None
    if system.nstates == orbit.system.nstates and max(orbit.codes) < (2,):
        starts = layout_of(system).completed(orbit.starts[:, orbit.shown], orbit.switch_times)
        guess = retraced(replace(orbit, system=system, starts=starts, mirror=None, jumps=()))
    if guess is None:
        raise NoLimitCycleError("the cycle at the start does not carry over to a dead time")
    return guess


def _cycle_at(kind: str, point: Point) -> LimitCycle:
    """Return the `LimitCycle` at a bifurcation point.

    If an arc shrinks to zero duration at the bifurcation, the cycle still lists that arc.
    """
    if kind in SMOOTH:
        return point.cycle
    orbit = replace(point.orbit, dwells=np.maximum(point.orbit.dwells, 0))
    return LimitCycle(in_normal_form(orbit))


def _traced(first: Point, heading: Array, max_steps: int, progress: bool) -> Branch:
    """Return the branch that is traced from the point `first` in the direction `heading`.

    There is a warning if the solver fails or `max_steps` is reached.
    """
    family = first.family
    tracer = Tracer(first, heading, as_count(max_steps, "max_steps", 1))
    points: list[Point] = []
    events: list[Bifurcation] = []

    def branch(reason: str) -> Branch:
        parameters = frozen(np.array([each.parameter for each in points]))
        cycles = tuple(each.cycle for each in points)
        span = (family.start, family.stop)
        return Branch(family.make, span, parameters, cycles, tuple(events), reason)

    with progress_bar(100, "%", progress) as bar, np.errstate(all="ignore"):
        try:
            for kind, point in tracer:
                if kind is None:
                    points.append(point)
                else:
                    events.append(
                        Bifurcation(kind, point.parameter, _cycle_at(kind, point), len(points))
                    )
                bar.update(max(round(100 * point.place) - bar.n, 0))
        except MakeError as error:
            remedy = "mend make or narrow the range; the error's .branch holds what was found"
            raise ContinuationError(f"{error}; {remedy}", branch(str(error))) from error.__cause__
        except np.linalg.LinAlgError:
            tracer.end = BranchEnd.LOST
    if tracer.end in (BranchEnd.LOST, BranchEnd.STALLED):
        warn(f"the branch ends early, at {points[-1].parameter:.9g}: {tracer.end.value}")
    return branch(tracer.end.value)
