"""A regulator's constants, and the continuous-time controller that they stand for."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from psas_control.base.arrays import Array, StaysFrozen
from psas_control.controllers.parts.generator import Generator
from psas_control.controllers.parts.schedule import Setpoints
from psas_control.controllers.parts.trims import Trims
from psas_control.controllers.shape import Core, Sectors
from psas_control.model.plant import Plant
from psas_control.model.systems.partition import Partition, as_partition, fan


@dataclass(frozen=True, eq=False)
class Regulation(StaysFrozen):
    """The constants of a controller with setpoints, independent of the sample time.

    Attributes
    ----------
    rhythm
        The gains. With a `Generator`, the plant tracks a reference oscillator in the controller.
        With `Trims`, the plant oscillates under a switching law that is corrected once a cycle.
    span
        Sets the range of periods for which gains are stored, on both sides of the design's period.
    setpoints, period_range
        `setpoints` gives the design's period, and the amplitude and offset of its first output.
        `period_range` is the shortest and the longest period that may be set.
    outputs, has_offsets
        Which outputs are regulated, and whether the input can set the offset of each.
    core, sectors
        `core` is the continuous-time reference oscillator. Its states are a sine and a cosine.
        `sectors` holds the control law for a non-sinusoidal waveform, if there is one.
    """

    rhythm: Generator | Trims
    span: float
    setpoints: Setpoints
    period_range: tuple[float, float]
    outputs: tuple[int, ...]
    has_offsets: tuple[bool, ...]
    core: Core | None = None
    sectors: Sectors | None = None

    @property
    def nominal_gains(self) -> Any:
        """Return the gains that the controller uses when it runs at the design's period."""
        gains: Any = self.rhythm.gains
        count = len(gains.K)
        return gains._make((each[(count - 1) // 2] + each[count // 2]) / 2 for each in gains)


class ContinuousForm(NamedTuple):
    """The matrices of a regulated controller in continuous time.

    The gains `K` act on ``[x, own]``, where ``x`` is the plant's state and ``own`` is the
    controller's state. The derivative of ``own`` is
    ``rates @ [x, own, 1, u] + errors @ outputs + pushes[mode]``. Here ``u`` is the plant's input,
    and ``outputs`` is the vector of regulated outputs.
    """

    K: Array
    d: Array
    partition: Partition
    labels: list[str]
    rates: Array
    errors: Array
    pushes: Array


def continuous_form(model: Plant, regulation: Regulation) -> ContinuousForm:
    """Return the matrices of a regulated controller in continuous time.

    The setpoints are fixed at the design's values, and any once-a-cycle corrections are zero.
    """
    _, amplitude, offset = regulation.setpoints
    centre = offset - model.rest.y[regulation.outputs[0]]
    if isinstance(regulation.rhythm, Generator):
        return _generator_form(model, regulation, regulation.rhythm, centre)
    n, m = model.B.shape
    gains = regulation.nominal_gains
    d = gains.push * amplitude + gains.centre * centre + gains.constant
    level = gains.level * amplitude + gains.centre_level * centre + gains.constant_level
    partition = as_partition((gains.normal, level), None, gains.hysteresis * amplitude, 2, n)
    no_states = np.zeros((0, n + 1 + m)), np.zeros((0, 1)), np.zeros((2, 0))
    return ContinuousForm(gains.K, d, partition, [], *no_states)


def _generator_form(
    model: Plant, regulation: Regulation, generator: Generator, centre: float
) -> ContinuousForm:
    """Return the continuous-time matrices of a controller that tracks a reference oscillator.

    `centre` is the offset setpoint minus the output's value at rest.
    """
    core = regulation.core
    sectors = regulation.sectors
    assert core is not None
    n, m = model.B.shape
    period, amplitude, _ = regulation.setpoints
    omega = 2 * np.pi / period
    used = generator.used_states
    ncopies = n if sectors is not None and len(used) else 0

    # Each signal below is a matrix, whose rows act on [x, own states, 1, u].
    sizes = [n, 2, len(used), ncopies, 1]
    x, z, resonators, copy, one, u = np.split(np.eye(sum(sizes) + m), np.cumsum(sizes))

    def generated(gains: Any) -> Array:
        steady = gains.offset * centre + gains.started
        return np.column_stack([gains.sine, gains.cosine]) @ z + np.outer(steady, one)

    gains = regulation.nominal_gains
    law = gains.K @ x + gains.resonators[:, used] @ resonators
    law += generated(gains) + np.outer(gains.constant, one)
    references = generated(generator.references)
    copy_rates = copy[:0]
    if sectors is not None and ncopies:
        law += (sectors.K - gains.K) @ copy
        inputs = sectors.K @ copy + u - law
        rows = list(regulation.outputs)
        copy_rates = model.A @ copy + model.B @ inputs
        references += model.C[rows] @ copy + model.D[rows] @ inputs

    turning = np.kron(np.diag(generator.harmonics), [[0, -1], [1, 0]])[np.ix_(used, used)]
    fed = np.kron(np.eye(len(references))[generator.outputs], [[1], [0]])[used]
    core_rates = core.fields[0, :, :2] @ z
    resonator_rates = turning @ resonators - fed @ references
    rates = np.vstack([omega * core_rates, omega * resonator_rates, copy_rates])
    errors = np.pad(omega * fed, [(2, ncopies), (0, 0)])

    # A sine has the core's two modes. A waveform has a mode for each sector.
    halves = np.arange(2)
    terms = np.zeros((2, m, 3))
    faces = np.outer([-1, 1, -1], core.normal)
    if sectors is not None:
        halves = sectors.halves
        terms = sectors.terms
        faces = sectors.faces()
    laws = law + terms @ np.vstack([z, amplitude * one])
    K = laws[..., : -m - 1]
    d = laws[..., -m - 1]
    pushes = np.pad(omega * amplitude * core.fields[halves, :, 2], [(0, 0), (0, len(errors) - 2)])
    labels = ["sine", "cosine", *(generator.resonator_labels[index] for index in used)]
    labels += [f"model_{label}" for label in model.state_labels[:ncopies]]
    return ContinuousForm(K, d, fan(faces).reading(n, K.shape[2]), labels, rates, errors, pushes)
