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
    """A continuous-time loop that is already closed.

    In a `Scenario` it takes the place of the plant, and no separate controller is needed.
    """

    system: SwitchingSystem

    def disturbed(self, gain: float) -> ClosedLoop:
        return ClosedLoop(with_gain(self.system, gain))


@dataclass(frozen=True, eq=False)
class Scenario:
    """The conditions under which a controller is evaluated.

    They are the plant, the hardware effects (such as sampling, delay and noise), and the initial
    state.

    Attributes
    ----------
    plant
        A `Plant`, a `PlantByMode`, a `NonlinearPlant` or a `ClosedLoop`.
    specification
        The oscillation that is expected. Its output indices refer to this plant's outputs.
    dt, delay, input_limit, noise, quantization, setpoints
        As in `sampled_response`. Without `dt` the loop is in continuous time.
    start
        The initial state of a run from rest. By default it is zero.
    near
        The outcome of a similar scenario. If possible, the loop starts on that outcome's
        oscillation.
    guess
        An approximation to this scenario's cycle: a `LimitCycle`, or a tuple (modes, switch states,
        dwell times).
    pade_order
        The order of the Padé filter that approximates a delay in linear analysis.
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
        """Whether the plant is linear in each mode, with no input saturation."""
        is_linear_plant = isinstance(self.plant, ClosedLoop) or self.plant.linear_parts
        return bool(is_linear_plant) and self.input_limit is None

    @property
    def step(self) -> float:
        """The sample time for simulations: `dt`, or else a fixed fraction of the period."""
        return self.dt or self.specification.period / policy.SIMULATED_SAMPLES

    def disturbed(self, *errors: Any, **named_errors: Any) -> Scenario:
        """Return a copy of the scenario whose plant has the given modelling errors.

        The errors are in gain, load and speed, and are passed on to `Plant.disturbed`.
        """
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
        """Return a simulation of the digital loop under this scenario's conditions.

        The conditions include any delay, input limit and noise. By default the run starts from
        rest.
        """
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
    """A design problem: the plant, the specified oscillation, and the plant's uncertainty.

    Attributes
    ----------
    plant
        The most accurate available description of the plant. It may be nonlinear.
    model
        The linear plant that the gains are computed for. If it approximates a nonlinear plant, it
        includes the operating point.
    variants
        The alternative plants that the user listed in the argument ``uncertainty``.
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
        """The nominal conditions, under which a design's reported figures are measured."""
        scenario = self.scenario_on(self.plant)
        return replace(scenario, dt=scenario.step) if self.is_approximate else scenario

    def scenario_on(self, plant: Any) -> Scenario:
        """Return a `Scenario` for `plant`, with the design's specification and sample time.

        This is the one place where the hardware settings of a specification are copied to a
        scenario.
        """
        is_same_order = plant.nstates == self.model.nstates
        start = self.model.rest.x if self.is_approximate and is_same_order else None
        return Scenario(plant, self._specification_on(plant), self.specification.dt, start=start)

    def uncertain_plants(self, plant: Any) -> dict[str, Any]:
        """Return the variants of `plant` that the specified uncertainty calls for.

        They are `plant` at its lowest and highest gain, and any plants that the user listed. Each
        key is a phrase that names the variant, such as "at a gain of 0.8".
        """
        error = self.specification.uncertainty
        gains = (1 - error, 1 + error) if error else ()
        plants = {f"at a gain of {gain:g}": plant.disturbed(gain) for gain in gains}
        return plants | {f"on uncertainty[{k}]": each for k, each in enumerate(self.variants)}

    def _specification_on(self, plant: Any) -> Specification:
        """Return the specification with its output indices changed to refer to `plant`.

        Outputs are matched by name if possible, and otherwise by position.
        """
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
