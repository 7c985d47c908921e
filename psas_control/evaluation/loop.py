"""A plant under its controller, and what is measured and proved of it. A `Design` shows one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.errors import NoLimitCycleError
from psas_control.base.linalg import LARGE
from psas_control.controllers.regulated import RegulatedController
from psas_control.cycles.cycle import LimitCycle, cycle_near
from psas_control.cycles.search.find import find_limit_cycle
from psas_control.evaluation.methods.laps import simulated_samples
from psas_control.evaluation.methods.steady_samples import SteadySamples, steady_samples
from psas_control.evaluation.metrics import Metrics, metrics_of
from psas_control.evaluation.specification import Specification
from psas_control.loops.closed_loop import closed_loop
from psas_control.model.nonlinear_plant import AnyPlant, NonlinearPlant
from psas_control.model.plant import Plant, PlantLike, as_plant
from psas_control.model.systems.system import SwitchingSystem
from psas_control.proof.certificate import BY_SIMULATION, Certificate
from psas_control.proof.certify import certify

CycleGuess: TypeAlias = LimitCycle | tuple[ArrayLike, ArrayLike, ArrayLike]

# What another machine, or an observer's states, may add to a metric's relative error.
ROUNDING = 5e-7
SAMPLES = 400  # In a period, where a design without dt is run on a nonlinear plant.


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
    machine
        The nonlinear plant that `plants` approximates. The metrics are measured on it.
    recorded
        Those metrics, in a loaded design: a file cannot hold the machine.
    variants
        The plants that were given as the uncertainty.
    why
        Why a regulator's rhythm is where it is.
    """

    plants: tuple[Plant, ...]
    controller: Any
    system: SwitchingSystem
    specification: Specification | None
    cycle_guess: CycleGuess | None = None
    proof: Certificate | None = None
    machine: NonlinearPlant | None = None
    recorded: Metrics | None = None
    variants: tuple[AnyPlant, ...] = ()
    why: str = ""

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

    def under(self, controller: Any, specification: Specification | None) -> Loop:
        """Return the same plant under another controller, of which nothing is known yet."""
        loop = Loop.of(self.plants, controller, specification)
        return replace(loop, machine=self.machine, variants=self.variants, why=self.why)

    @property
    def plant(self) -> AnyPlant:
        """The best model that there is."""
        return self.machine or self.plants[0]

    @property
    def model(self) -> AnyPlant | Sequence[Plant]:
        """The same, or a plant for each mode."""
        return self.plants if len(self.plants) > 1 else self.plant

    @property
    def is_nonlinear(self) -> bool:
        return self.plants[0].point is not None

    @property
    def lacks_machine(self) -> bool:
        """Whether a nonlinear design was changed after loading, so that only its model can run."""
        return self.is_nonlinear and self.machine is None and self.recorded is None

    @property
    def has_regulator(self) -> bool:
        """Whether the controller has setpoints, and starts softly: under trims or a generator."""
        return isinstance(self.controller, RegulatedController)

    @property
    def has_trims(self) -> bool:
        return self.has_regulator and self.controller.rhythm == "plant"

    @property
    def is_run_from_rest(self) -> bool:
        """Whether the figures are those of a run from the operating point."""
        return self.is_nonlinear or (self.has_regulator and self.dt is not None)

    @property
    def is_simulated(self) -> bool:
        """Whether `system` only stands in for the loop, of which nothing can then be proved."""
        return self.is_nonlinear or self.has_trims

    @property
    def wanted(self) -> Specification:
        """The specification, or else what the loop achieves."""
        return self.specification or Specification(self.metrics.period, self.metrics.amplitude)

    @property
    def output(self) -> int:
        return 0 if self.specification is None else self.specification.output

    @property
    def output_label(self) -> str:
        return self.system.output_labels[self.output]

    @property
    def dt(self) -> float | None:
        return None if self.specification is None else self.specification.dt

    @property
    def step(self) -> float:
        """The time between samples at which the loop is simulated."""
        return self.dt or self.wanted.period / SAMPLES

    def start_on(self, plant: AnyPlant) -> Array:
        """Return the operating point, as a state of this plant or another."""
        rest = self.plants[0].rest.x
        return rest if len(rest) == plant.nstates else np.zeros(plant.nstates)

    @cached_property
    def cycle(self) -> LimitCycle | None:
        """Only gains that are corrected by simulation may have none; else this raises."""
        try:
            # Sampled gains do without this cycle, and a search takes minutes on a large plant.
            may_search = self.dt is None or self.has_regulator or self.system.nstates <= LARGE
            return _cycle_of(self.system, self.cycle_guess, may_search)
        except NoLimitCycleError:
            if self.dt is None and not self.is_nonlinear:
                raise
            return None

    @cached_property
    def certificate(self) -> Certificate:
        if self.is_simulated:
            return BY_SIMULATION
        try:
            return self.proof or certify(self.system, cycle=self.cycle)
        except NoLimitCycleError:
            return certify(self.system)

    @cached_property
    def sampled(self) -> SteadySamples:
        assert self.specification is not None
        if self.is_nonlinear or self.has_regulator:
            start = self.start_on(self.plant)
            return simulated_samples(
                self.plant, self.controller, self.specification, self.step, start
            )
        plant = self.plants if len(self.plants) > 1 else self.plants[0]
        return steady_samples(plant, self.controller, self.specification)

    @cached_property
    def metrics(self) -> Metrics:
        """Raises `NoLimitCycleError` if the loop does not oscillate."""
        if self.recorded is not None:
            return self.recorded
        if self.dt is None and not self.is_nonlinear and self.cycle:
            return metrics_of(self.cycle, self.specification)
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
        # Fixed gains that were corrected for the machine are meant to miss on its linear model.
        if wanted is None or (self.lacks_machine and not wanted.regulate):
            return ""
        wanted = replace(wanted, dt=self.step) if self.is_nonlinear else wanted
        return "; ".join(map(str, self.metrics.misses(wanted, ROUNDING)))


def _cycle_of(
    system: SwitchingSystem, guess: CycleGuess | None, may_search: bool
) -> LimitCycle | None:
    if guess is None:
        return find_limit_cycle(system) if may_search else None
    if isinstance(guess, LimitCycle):
        if guess.system is system:
            return guess
        if guess.sliding.any():
            return find_limit_cycle(system, guess.switch_states[0])
        guess = guess.mode_sequence, guess.switch_states, guess.dwell_times
    return cycle_near(system, *guess) or _cycle_of(system, None, may_search)
