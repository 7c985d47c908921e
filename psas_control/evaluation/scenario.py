"""A plant and its wiring: all that decides what a given controller does."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from psas_control import policy
from psas_control.base.arrays import Array
from psas_control.controllers.controller import Controller
from psas_control.evaluation.outcome import Outcome
from psas_control.evaluation.specification import Specification, with_channels
from psas_control.loops.closed_loop import closed_loop, with_gain
from psas_control.model.nonlinear_plant import AnyPlant
from psas_control.model.plant import LinearPlant, PlantByMode
from psas_control.model.systems.system import SwitchingSystem
from psas_control.simulation.digital.sampled import sampled_response
from psas_control.simulation.response import SwitchingResponse


class ClosedLoop(NamedTuple):
    """A continuous loop that is closed already. In a scenario it stands for plant and control."""

    system: SwitchingSystem

    def disturbed(self, gain: float) -> ClosedLoop:
        return ClosedLoop(with_gain(self.system, gain))


@dataclass(frozen=True, eq=False)
class Scenario:
    """One plant, the hardware between it and the controller, and where the loop starts.

    Attributes
    ----------
    plant
        A `Plant`, a `PlantByMode`, a `NonlinearPlant` or a `ClosedLoop`.
    specification
        The oscillation that is expected, with this plant's numbers for the outputs.
    dt, delay, input_limit, noise, quantization, setpoints
        As in `sampled_response`. Without `dt` the loop is in continuous time.
    start
        The state from which a run from rest begins, if that is not zero.
    near
        The outcome of a similar scenario. The loop starts on that oscillation, where it can.
    guess
        Roughly this scenario's own cycle: a `LimitCycle`, or (modes, switch states, dwell times).
    pade_order
        The order of the filter that stands for a delay, where linear analysis needs one.
    """

    plant: Any
    specification: Specification
    dt: float | None = None
    delay: float = 0.0
    input_limit: Array | None = None
    noise: Array | None = None
    quantization: ArrayLike = 0
    setpoints: Mapping[str, float] | None = None
    start: Array | None = None
    near: Outcome | None = None
    guess: Any = None
    pade_order: int = 12

    @property
    def is_linear(self) -> bool:
        """Whether the plant and its wiring are linear in each mode."""
        is_linear_plant = isinstance(self.plant, ClosedLoop) or self.plant.linear_parts
        return bool(is_linear_plant) and self.input_limit is None

    @property
    def step(self) -> float:
        """The time between samples at which the loop is simulated."""
        return self.dt or self.specification.period / policy.SIMULATED_SAMPLES

    def disturbed(self, *errors: Any, **named_errors: Any) -> Scenario:
        """Return the scenario with errors of gain, load and speed, as in `Plant.disturbed`."""
        return replace(self, plant=self.plant.disturbed(*errors, **named_errors))

    def closed_loop(self, controller: Any) -> SwitchingSystem:
        """Return the continuous-time loop, without the delay."""
        if isinstance(self.plant, ClosedLoop):
            return self.plant.system
        return closed_loop(self.plant, controller)

    def run(
        self,
        controller: Controller,
        times: ArrayLike,
        start: ArrayLike | None = None,
        mode: int | None = None,
    ) -> SwitchingResponse:
        """Return a sampled run with this wiring, by default from rest."""
        if start is None:
            start = 0 if self.start is None else self.start
        return sampled_response(
            self.plant,
            controller,
            times,
            start,
            dt=self.step,
            delay=self.delay,
            input_limit=self.input_limit,
            noise=0 if self.noise is None else self.noise,
            quantization=self.quantization,
            seed=0,
            setpoints=self.setpoints,
            initial_mode=mode,
        )


@dataclass(frozen=True, eq=False)
class Goal:
    """What a design is for: a plant, the oscillation asked of it, and how it may differ.

    Attributes
    ----------
    plant
        The best description of the plant that there is. It may be nonlinear.
    model
        The linear plant that the gains are computed for. If it only approximates the true one, it
        has an operating point.
    variants
        The plants that were given as the uncertainty.
    """

    plant: AnyPlant | PlantByMode
    model: LinearPlant
    specification: Specification
    variants: tuple[AnyPlant, ...] = ()

    @property
    def is_approximate(self) -> bool:
        """Whether `model` only approximates a nonlinear plant."""
        return self.model.point is not None

    @property
    def scenario(self) -> Scenario:
        """The nominal scenario, in which a design's own figures are measured."""
        scenario = self.scenario_on(self.plant)
        return replace(scenario, dt=scenario.step) if self.is_approximate else scenario

    def scenario_on(self, plant: Any) -> Scenario:
        """Return the scenario of the design's hardware around another plant.

        This is where a specification's facts about the hardware become a scenario's.
        """
        is_same_order = plant.nstates == self.model.nstates
        start = self.model.rest.x if self.is_approximate and is_same_order else None
        return Scenario(plant, self._specification_on(plant), self.specification.dt, start=start)

    def uncertain_plants(self, plant: Any) -> dict[str, Any]:
        """Return the plants that the uncertainty makes of `plant`, by a phrase that names each."""
        error = self.specification.uncertainty
        gains = (1 - error, 1 + error) if error else ()
        plants = {f"at a gain of {gain:g}": plant.disturbed(gain) for gain in gains}
        return plants | {f"on uncertainty[{k}]": each for k, each in enumerate(self.variants)}

    def _specification_on(self, plant: Any) -> Specification:
        """Return the specification with each output found in `plant`, by name or by position."""
        labels = list(plant.output_labels)
        channels = []
        for channel in self.specification.channels:
            name = self.model.output_labels[channel.output]
            if name in labels:
                channel = channel._replace(output=labels.index(name))
            elif len(labels) != self.model.noutputs:
                raise ValueError(
                    f"the plant has no output {name!r}; give it the outputs of design.plant"
                )
            channels.append(channel)
        return with_channels(self.specification, channels)
