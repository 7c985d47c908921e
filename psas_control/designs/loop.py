"""A plant under its controller, and what is measured and proved of it. A `Design` shows one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from psas_control.base.errors import NoLimitCycleError
from psas_control.cycles.cycle import LimitCycle, cycle_near
from psas_control.cycles.search.find import find_limit_cycle
from psas_control.designs.metrics import Metrics, metrics_of
from psas_control.designs.specification import Specification
from psas_control.designs.steady_samples import SteadySamples, steady_samples
from psas_control.model.closed_loop import closed_loop
from psas_control.model.plant import Plant, PlantLike, as_plant
from psas_control.model.systems.system import SwitchingSystem
from psas_control.proof.certificate import Certificate
from psas_control.proof.certify import certify

CycleGuess: TypeAlias = LimitCycle | tuple[ArrayLike, ArrayLike, ArrayLike]

# What another machine, or an observer's states, may add to a metric's relative error.
ROUNDING = 5e-7


@dataclass(frozen=True, eq=False)
class Loop:
    """`system`, `cycle` and `certificate` are in continuous time; `metrics` as the loop will run.

    Attributes
    ----------
    plants
        One, or one for each mode.
    cycle_guess
        A cycle, or (modes, switch states, dwell times) in the loop's states. It spares the search.
    proof
        The certificate, where it is known already.
    """

    plants: tuple[Plant, ...]
    controller: Any
    system: SwitchingSystem
    specification: Specification | None
    cycle_guess: CycleGuess | None = None
    proof: Certificate | None = None

    @classmethod
    def of(
        cls,
        plants: Sequence[PlantLike],
        controller: Any,
        specification: Specification | None,
        cycle_guess: CycleGuess | None = None,
    ) -> Loop:
        kept = tuple(map(as_plant, plants))
        kept = kept[:1] if all(plant is kept[0] for plant in kept) else kept
        system = closed_loop(kept[0] if len(kept) == 1 else kept, controller)
        return cls(kept, controller, system, specification, cycle_guess)

    @property
    def output(self) -> int:
        return 0 if self.specification is None else self.specification.output

    @property
    def output_label(self) -> str:
        return self.system.output_labels[self.output]

    @property
    def dt(self) -> float | None:
        return None if self.specification is None else self.specification.dt

    @cached_property
    def cycle(self) -> LimitCycle | None:
        """Only gains that are corrected for a long hold may have none; else this raises."""
        try:
            return _cycle_of(self.system, self.cycle_guess)
        except NoLimitCycleError:
            if self.dt is None:
                raise
            return None

    @cached_property
    def certificate(self) -> Certificate:
        try:
            return self.proof or certify(self.system, cycle=self.cycle)
        except NoLimitCycleError:
            return certify(self.system)

    @cached_property
    def sampled(self) -> SteadySamples:
        assert self.specification is not None
        return steady_samples(self.plants[0], self.controller, self.specification)

    @cached_property
    def metrics(self) -> Metrics:
        """Raises `NoLimitCycleError` if the loop does not oscillate."""
        if self.dt is None and self.cycle:
            return metrics_of(self.cycle, self.output)
        return self.sampled.runs[0]

    @property
    def rival(self) -> str | None:
        """Describe a second oscillation of the sampled loop that fails the specification."""
        if self.specification is None or self.dt is None or self.sampled.rival is None:
            return None
        miss = self.sampled.rival.worst_miss(self.specification)
        return f"from some starts the sampled loop locks to another oscillation, which {miss}"

    @property
    def misses(self) -> str:
        """Say what a loop that was changed, by an observer or by hand, no longer meets."""
        wanted = self.specification
        return "; ".join(map(str, self.metrics.misses(wanted, ROUNDING))) if wanted else ""


def _cycle_of(system: SwitchingSystem, guess: CycleGuess | None) -> LimitCycle:
    if guess is None:
        return find_limit_cycle(system)
    if isinstance(guess, LimitCycle):
        if guess.system is system:
            return guess
        if guess.sliding.any():
            return find_limit_cycle(system, guess.switch_states[0])
        guess = guess.mode_sequence, guess.switch_states, guess.dwell_times
    return cycle_near(system, *guess) or find_limit_cycle(system)
