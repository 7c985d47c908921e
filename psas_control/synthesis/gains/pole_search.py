"""The choice of poles: the default, or the fastest within an input limit."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq

from psas_control import policy
from psas_control.base.arrays import Array
from psas_control.base.errors import InfeasibleError
from psas_control.base.report import show
from psas_control.controllers.discrete import with_infinities
from psas_control.evaluation.specification import phasors
from psas_control.synthesis.gains.candidate import Candidate, candidate_of
from psas_control.synthesis.gains.poles import Poles, oscillator_pairs
from psas_control.synthesis.gains.problem import Problem
from psas_control.synthesis.gains.reduction import Reduction, input_sizes, reduction_of
from psas_control.synthesis.gains.surfaces import with_locking_surfaces

MOST_TURN = 1 - 1e-6  # In half turns. An arc of a whole half turn cannot last its dwell time.
MOST_USAGE = 1 - 1e-6  # Of the limit, which leaves room between a prediction and its check.


@dataclass(frozen=True, eq=False)
class PoleSearch:
    """A search over closed-loop poles, which gives candidate controllers for a problem.

    Any `poles` that the user has fixed are the same in every candidate.
    """

    problem: Problem
    poles: Poles | None = None
    _reductions: dict[float, Reduction] = field(default_factory=dict)

    def at(
        self, decay: float = policy.OSCILLATOR_DECAY, turn: float = policy.OSCILLATOR_TURN
    ) -> Candidate:
        """Return the candidate controller whose oscillator poles have the real part ``-decay``.

        These are the two poles that shape the oscillation. `turn` sets their frequency: it is the
        number of half turns they make during the longer mode. Poles that the user has fixed take
        precedence.
        """
        pairs, rest = self.poles or (oscillator_pairs(self.problem.dwells, decay, turn), None)
        if decay not in self._reductions:
            rest_decay = decay * policy.REST_DECAY / policy.OSCILLATOR_DECAY
            self._reductions[decay] = reduction_of(self.problem, rest, rest_decay)
        return candidate_of(self._reductions[decay], pairs)

    def by_preference(self) -> Iterator[Candidate]:
        """Yield candidate controllers: the preferred one first, and then fallbacks."""
        problem = self.problem
        if problem.specification.max_input is not None:
            candidates = self._fastest_within_limit()
        elif self.poles is None and problem.specification.others:
            candidates = self._near_sines()
        elif self.poles is None and problem.step:
            candidates = map(self.at, (policy.OSCILLATOR_DECAY, *policy.LOCKING_DECAYS))
        else:
            candidates = iter([self.at()])
        for candidate in candidates:
            yield from with_locking_surfaces(candidate) if problem.step else [candidate]

    def _near_sines(self) -> Iterator[Candidate]:
        """Yield candidate controllers for a design with several outputs, in order of preference.

        Candidates whose inputs are nearly pure sines come before the others. Within each of these
        two groups, faster poles come first. The candidate with the slowest poles always comes last.
        """
        problem = self.problem
        others = []
        refusals = []
        sines = (problem.sines.units @ phasors(problem.specification))[len(problem.A) :]
        for place in policy.GENTLER_POLES:
            try:
                candidate = self.at(*place)
            except InfeasibleError as refusal:
                refusals.append(refusal)
                continue
            swings = np.ptp(candidate.ranges[-len(sines) :], axis=1) / 2
            is_near = all(swings <= policy.NEAR_SINES * input_sizes(sines))
            if is_near and place != policy.GENTLER_POLES[-1]:
                yield candidate
            else:
                others.append(candidate)
        yield from others
        if len(refusals) == len(policy.GENTLER_POLES):
            raise refusals[0]

    def grid(self) -> dict[tuple[float, float], Candidate]:
        """Try a grid of pole locations, and return the controllers that give a stable cycle.

        Each controller's key is the pair (decay, turn) that was passed to `at`.
        """
        if self.poles is not None and self.poles.rest is not None:
            return {(policy.OSCILLATOR_DECAY, policy.OSCILLATOR_TURN): self.at()}
        found = {}
        refusal: Exception = np.linalg.LinAlgError()
        for place in self._decays_and_turns():
            try:
                candidate = self.at(*place)
            except (np.linalg.LinAlgError, InfeasibleError) as error:
                refusal = error
                continue
            if candidate.multiplier < 1 and math.isfinite(candidate.usage):
                found[place] = candidate
        if not found:
            raise refusal
        return found

    def _decays_and_turns(self) -> Iterator[tuple[float, float]]:
        """Return the pole locations to try, as the arguments (decay, turn) for `at`."""
        decays = policy.LIMITED_DECAYS
        turns: tuple[float, ...] = policy.LIMITED_TURNS
        least_decay = policy.LEAST_DECAY
        nearest = self.problem.nearest_pole
        distance = abs(nearest - 1j)
        if self.poles is not None:
            turns = (policy.OSCILLATOR_TURN,)
        elif distance <= policy.NEAR_RESONANCE:
            # Near a resonance the plant's own pair takes the least input, so the grid reaches it.
            least_decay = min(least_decay, distance / 2)
            turns += (min(nearest.imag * self.problem.dwells.max() / np.pi, MOST_TURN),)
        return itertools.product(decays[decays > least_decay], turns)

    def _fastest_within_limit(self) -> Iterator[Candidate]:
        """Yield candidates that keep within the input limit, the fastest to converge first."""
        grid = self.grid()
        within = {place: each for place, each in grid.items() if each.usage <= MOST_USAGE}
        if not within:
            raise _over_the_limit(list(grid.values()), self.poles is not None)
        candidates = list(within.values())
        fastest = max(decay for decay, _ in within)
        next_faster = dict(itertools.pairwise(policy.LIMITED_DECAYS))
        for decay, turn in within:
            # Where the next decay on the grid is over the limit, the best lies between the two.
            if decay > fastest / 2 and (next_faster.get(decay), turn) in grid.keys() - within:
                candidates.append(self._at_the_limit(decay, next_faster[decay], turn))
        ceiling = np.inf
        for each in pareto_front([each for each in candidates if each.usage <= MOST_USAGE]):
            # Neighbours tend to fail alike, so each fallback is clearly slower than the last.
            rate = -np.log(each.multiplier)
            if rate <= ceiling:
                ceiling = rate * policy.FALLBACK_STRIDE
                yield each

    def _at_the_limit(self, slow: float, fast: float, turn: float) -> Candidate:
        """Return the candidate that uses almost all of the allowed input.

        It is found by adjusting the poles' decay rate between `slow` and `fast`.
        """

        def excess(decay: float) -> float:
            return self.at(decay, turn).usage - MOST_USAGE

        precision = 1e-4 * slow
        decay = brentq(excess, slow, fast, xtol=precision) - precision
        return self.at(max(slow, decay), turn)


def pareto_front(candidates: list[Candidate]) -> list[Candidate]:
    """Return the Pareto-optimal candidates for settling speed and input usage, fastest first."""
    front: list[Candidate] = []
    for each in sorted(candidates, key=lambda each: (float(f"{each.multiplier:.9g}"), each.usage)):
        if not front or each.usage < front[-1].usage:
            front.append(each)
    return front


def _over_the_limit(candidates: list[Candidate], has_fixed_poles: bool) -> InfeasibleError:
    """Return the error to raise when every candidate exceeds the input limit.

    The message gives an amplitude that would keep within the limit, if there is one.
    """
    specification = candidates[0].problem.specification
    assert specification.input_limits is not None
    least = min(candidates, key=lambda each: each.usage)
    fitting = max(map(_fitting_amplitude, candidates))
    remedy = "even the offset alone takes more, so lower it or raise the limit"
    limit = np.array(specification.max_input)
    reached = np.abs(least.input_ranges).max(axis=1)
    best = f"the least peak input reached is {_shown(reached)}"
    if specification.min_input is not None:
        remedy = "the input that holds the offset lies outside, so give another offset"
        limit = with_infinities(specification.input_limits).squeeze()
        best = f"the nearest range reached is {_shown(least.input_ranges.squeeze())}"
    if fitting > 0:
        remedy = f"an amplitude of {_rounded_down(fitting):g} would fit"
    if has_fixed_poles:
        remedy += "; or leave poles out, so that they are chosen for the limit"
    return InfeasibleError(
        f"amplitude {specification.amplitude:g} at period {specification.period:g} takes more "
        f"than max_input = {_shown(limit)}: {best}; {remedy}"
    )


def _fitting_amplitude(candidate: Candidate) -> float:
    """Return the largest amplitude at which the candidate would keep within the input limits.

    Each input is the sum of a constant and an oscillation. The constant sets the outputs' offsets.
    Only the oscillation grows with the amplitude.
    """
    problem = candidate.problem
    units = candidate.reduction.equilibria.units
    specification = problem.specification
    ranges = candidate.input_ranges
    steady = units[len(problem.A) :] @ [channel.offset or 0.0 for channel in specification.channels]
    steady = (steady * problem.plant.input_units)[:, None]
    rooms = (MOST_USAGE * np.array(specification.input_limits) - steady) * [-1, 1]
    if (rooms <= 0).any():
        return 0.0
    return float(specification.amplitude / ((ranges - steady) * [-1, 1] / rooms).max())


def _rounded_down(value: float) -> float:
    """Return a positive value rounded down to three significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return math.floor(value / unit) * unit


def _shown(values: Array) -> str:
    return show(values.item() if values.size == 1 else values)
