"""A regulator's constants, and the continuous-time controller that they stand for."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array, StaysFrozen
from psas_control.controllers.parts.generator import COSINE, MODEL, SINE, STARTED, Generator
from psas_control.controllers.parts.schedule import AMPLITUDE, HYSTERESIS, OFFSET, SIGNAL
from psas_control.controllers.parts.trims import CENTRE, PUSH, Trims
from psas_control.controllers.shape import Core, Sectors
from psas_control.model.plant import Plant
from psas_control.model.systems.partition import Partition, as_partition, fan


@dataclass(frozen=True, eq=False)
class Regulation(StaysFrozen):
    """The constants of a regulator, for any sample time.

    Attributes
    ----------
    table, span
        As in `Schedule`, on the plant's state and then the regulator's.
    setpoints, period_range
        The design's period, and its first output's amplitude and offset; the periods on offer.
    outputs, has_offsets
        Which outputs are regulated, and whether the input can set the offset of each.
    rhythm
        What keeps the rhythm: a generator, or the plant under trims.
    core, sectors
        A generator's continuous-time form, whose states are a sine and a cosine; and its waveform.
    """

    table: Array
    span: float
    setpoints: Array
    period_range: tuple[float, float]
    outputs: tuple[int, ...]
    has_offsets: tuple[bool, ...]
    rhythm: Generator | Trims
    core: Core | None = None
    sectors: Sectors | None = None

    @property
    def nominal_rows(self) -> Array:
        return (self.table[(len(self.table) - 1) // 2] + self.table[len(self.table) // 2]) / 2


class ContinuousForm(NamedTuple):
    """Gains on the plant's state and the controller's own, and how the latter move.

    `gains` are (mode, input, ...) on ``[x, own, 1]``. The own states move at
    ``rates @ [x, own, 1, u] + errors @ outputs + pushes[mode]``.
    """

    gains: Array
    partition: Partition
    labels: list[str]
    rates: Array
    errors: Array
    pushes: Array


def continuous_form(model: Plant, regulation: Regulation) -> ContinuousForm:
    """The states that have no continuous-time form stand at their setpoints."""
    rhythm = regulation.rhythm
    n, m = model.B.shape
    _, amplitude, offset = regulation.setpoints
    held = np.zeros(len(rhythm.state_labels))
    held[[AMPLITUDE, OFFSET]] = amplitude, offset - model.rest.y[regulation.outputs[0]]
    if isinstance(rhythm, Generator):
        held[STARTED] = 1
        return _generator_form(model, regulation, rhythm, held)
    held[[PUSH, CENTRE]] = held[[AMPLITUDE, OFFSET]]
    rows = regulation.nominal_rows
    rows = np.column_stack([rows[:, :n], rows[:, n:] @ np.append(held, 1)])
    surface = rows[SIGNAL, :-1], 0.0 - rows[SIGNAL, -1]
    partition = as_partition(surface, None, rows[HYSTERESIS, -1], 2, n)
    nothing = np.zeros((0, n + 1 + m)), np.zeros((0, 1)), np.zeros((2, 0))
    return ContinuousForm(rows[:SIGNAL].reshape(2, m, -1), partition, [], *nothing)


def _generator_form(
    model: Plant, regulation: Regulation, generator: Generator, held: Array
) -> ContinuousForm:
    """Under an internal model, a copy of the plant's model makes a waveform's reference."""
    core = regulation.core
    sectors = regulation.sectors
    n, m = model.B.shape
    assert core is not None
    period, amplitude, _ = regulation.setpoints
    kept = [SINE, COSINE, *generator.linear_states]
    omega = 2 * np.pi / period
    ncopies = n if sectors is not None and len(generator.harmonics) else 0
    x, own, copy, one, u = np.split(
        np.eye(n + len(kept) + ncopies + 1 + m), np.cumsum([n, len(kept), ncopies, 1])
    )
    states = np.outer(held, one)
    states[kept] = own
    law = regulation.nominal_rows[:m] @ np.vstack([x, states, one])
    references = generator.references @ states
    following = copy[:0]
    if sectors is not None and ncopies:
        law += (sectors.K - law @ x.T) @ copy
        inputs = sectors.K @ copy + u - law
        rows = list(regulation.outputs)
        following = model.A @ copy + model.B @ inputs
        references += model.C[rows] @ copy + model.D[rows] @ inputs

    used = np.array(generator.linear_states, int) - MODEL
    turning = np.kron(np.diag(generator.harmonics), [[0, -1], [1, 0]])[np.ix_(used, used)]
    fed = np.kron(np.eye(len(references))[generator.outputs], [[1], [0]])[used]
    rates = omega * np.vstack(
        [core.fields[0, :, :2] @ own[:2], turning @ own[2:] - fed @ references]
    )
    errors = np.pad(omega * fed, [(2, ncopies), (0, 0)])

    halves = np.arange(2)
    terms = np.zeros((2, m, 3))
    faces = np.outer([-1, 1, -1], core.normal)
    if sectors is not None:
        halves = sectors.halves
        terms = sectors.terms
        faces = sectors.faces()
    gains = (law + terms @ np.vstack([own[:2], amplitude * one]))[..., :-m]
    pushes = np.pad(omega * amplitude * core.fields[halves, :, 2], [(0, 0), (0, len(errors) - 2)])
    labels = [generator.state_labels[index] for index in kept]
    labels += [f"model_{label}" for label in model.state_labels[:ncopies]]
    partition = fan(faces).reading(n, gains.shape[2] - 1)
    return ContinuousForm(gains, partition, labels, np.vstack([rates, following]), errors, pushes)
