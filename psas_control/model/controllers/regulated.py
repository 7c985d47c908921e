"""A controller that holds its oscillation on a plant that differs from the model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from psas_control.base.arrays import Array, StaysFrozen
from psas_control.base.checks import distinct_labels, frozen
from psas_control.base.report import Section
from psas_control.digital.generator import COSINE, MODEL, SINE, Generator
from psas_control.digital.part import Dynamics, as_table
from psas_control.digital.schedule import AMPLITUDE, HYSTERESIS, OFFSET, SIGNAL, Schedule
from psas_control.digital.trims import CENTRE, PUSH, Trims
from psas_control.model.controllers.controller import Controller
from psas_control.model.controllers.discrete import LARGEST
from psas_control.model.controllers.estimator import Estimator
from psas_control.model.plant import Plant
from psas_control.model.systems.partition import as_partition


@dataclass(frozen=True, eq=False)
class Regulation(StaysFrozen):
    """The constants of a regulator, for any sample time.

    Attributes
    ----------
    table, span
        As in `Schedule`, on the plant's state and then the regulator's.
    setpoints, period_range, has_offset
        The design's period, amplitude and offset, and how they may change.
    output, readout
        Which output is regulated, and where it is not measured, its row on ``[x, u, 1]``.
    rhythm
        What keeps the rhythm: a generator, or the plant under trims.
    core
        A generator's continuous-time form: for each mode the rows of (sine, cosine)' on
        ``[sine, cosine, 1]`` at unit amplitude and frequency, and then the switching signal's.
    """

    table: Array
    span: float
    setpoints: Array
    period_range: tuple[float, float]
    has_offset: bool
    output: int
    readout: Array
    rhythm: Generator | Trims
    core: Array | None = None

    @property
    def nominal_rows(self) -> Array:
        return (self.table[(len(self.table) - 1) // 2] + self.table[len(self.table) // 2]) / 2


class RegulatedController(Controller):
    """What `synthesize` makes under ``regulate=``, with or without an observer.

    Deploy it by `sample`, `sampled_response` or `export_c`. As a continuous-time system it has no
    setpoints: trims stay at zero, and a generator is a planar switching oscillator. `K` and `d` act
    on the plant's state, or its estimate, followed by any states of the generator and its model.
    """

    def __init__(
        self,
        model: Plant,
        regulation: Regulation,
        estimator: Estimator | None = None,
        name: str | None = None,
    ) -> None:
        self._model, self._regulation, self._estimator = model, regulation, estimator
        labels = {"inputs": list(model.state_labels), "outputs": list(model.input_labels)}
        labels = estimator.labels if estimator else labels | {"states": []}
        rhythm, (n, m) = regulation.rhythm, model.B.shape
        _, amplitude, offset = regulation.setpoints
        # The states that have no continuous-time form stand at their setpoints.
        held = np.zeros(regulation.table.shape[2])
        held[[n + AMPLITUDE, n + OFFSET, -1]] = amplitude, offset - self._rest, 1
        kept = list(range(n))
        if isinstance(rhythm, Trims):
            held[[n + PUSH, n + CENTRE]] = held[[n + AMPLITUDE, n + OFFSET]]
        else:
            own = [SINE, COSINE, *rhythm.linear_states]
            kept += [n + index for index in own]
            labels["states"] = distinct_labels(
                labels["states"], [rhythm.state_labels[i] for i in own]
            )
        gains, constants = regulation.nominal_rows[:, kept], regulation.nominal_rows @ held
        if regulation.core is not None:
            gains[SIGNAL, n : n + 2] = regulation.core[-1, :2]
            constants[SIGNAL] = regulation.core[-1, 2] * amplitude
        self._K = frozen(gains[:SIGNAL].reshape(2, m, -1))
        self._d = frozen(constants[:SIGNAL].reshape(2, m))
        surface = gains[SIGNAL], 0.0 - constants[SIGNAL]
        self._partition = as_partition(surface, None, constants[HYSTERESIS], 2, len(kept))
        super().__init__(self._update, self._output, name=name, dt=0, **labels)

    @property
    def rhythm(self) -> str:
        """Where the rhythm is: ``"plant"``, under trims, or ``"controller"``."""
        return "plant" if isinstance(self._regulation.rhythm, Trims) else "controller"

    @property
    def period_range(self) -> tuple[float, float]:
        """The shortest and the longest period that may be asked for while it runs."""
        return self._regulation.period_range

    @property
    def _rest(self) -> float:
        return float(self._model.rest.y[self._regulation.output])

    def _output_row(self) -> Array:
        """The regulated output less its rest, on the measurements, any estimate, u and 1."""
        estimator, regulation = self._estimator, self._regulation
        row = np.append(np.zeros(self._first), regulation.readout)
        if estimator is not None and regulation.output in estimator.measured:
            row = np.eye(len(row))[estimator.measured.index(regulation.output)]
        row[-1] -= self._rest
        return row

    def _extended(self, dynamics: Dynamics) -> Dynamics:
        rhythm, core = self._regulation.rhythm, self._regulation.core
        if isinstance(rhythm, Trims) or core is None:
            return dynamics
        (period, amplitude, offset), output = self._regulation.setpoints, self._output_row()
        first, count = self._first + self._model.nstates, 2 + len(rhythm.unwinding)
        rows, constants = np.zeros((count, first + count)), np.zeros((2, count))
        rows[:2, first : first + 2] = core[:2, :2]
        constants[:, :2] = amplitude * core[:4, 2].reshape(2, 2)
        rows[2:, first + 2 :] = np.kron(np.diag(rhythm.harmonics), [[0, -1], [1, 0]])
        rows[2::2, :first], rows[2::2, first] = output[:first], -1
        constants[:, 2::2], B = output[-1] - (offset - self._rest), np.zeros((count, self.noutputs))
        B[2::2] = output[first:-1]
        used = np.array([0, 1, *(index - MODEL + 2 for index in rhythm.linear_states)])
        rows, omega = rows[used][:, np.r_[:first, first + used]], 2 * np.pi / period
        return dynamics.followed_by(omega * rows, omega * B[used], omega * constants[:, used])

    def _sampled_parts(self, dt: float) -> dict[str, Any]:
        regulation, rest = self._regulation, self._rest
        (period, amplitude, offset), first = regulation.setpoints, self._first
        # A setpoint that was computed as a multiple of the period may be off by rounding.
        periods = np.multiply(regulation.period_range, [1 - 1e-6, 1 + 1e-6])
        offsets = (-LARGEST, LARGEST) if regulation.has_offset else (rest, rest)
        setpoints, limits = [0, amplitude, offset - rest], [period, rest, *periods, *offsets]
        schedule = Schedule(
            as_table(regulation.table), regulation.span, first, first + self._model.nstates,
            2 * np.pi * dt / period, as_table(self._output_row()), as_table(setpoints),
            as_table(limits),
        )  # fmt: skip
        rhythm = regulation.rhythm
        if isinstance(rhythm, Trims):
            return {"schedule": schedule, "trims": Trims(as_table(rhythm.gains), rhythm.duty)}
        return {"schedule": schedule, "generator": Generator(*map(as_table, rhythm))}

    def _describe(self) -> tuple[str, list[Section]]:
        rhythm, state = self._regulation.rhythm, "x_hat" if self._estimator else "x"
        rows: list[tuple[str, Any]] = [("periods that may be set", self.period_range)]
        if isinstance(rhythm, Trims):
            caption = "Trims correct these gains once a cycle"
        else:
            caption, state = "A generator sets the rhythm", f"({state}, generator, internal model)"
            rows.append(("harmonics of the internal model", rhythm.harmonics))
        sections = [
            *self._describe_gains(state)[: 1 + isinstance(rhythm, Trims)],
            Section(list(rows), caption=caption),
        ]
        observer = [self._estimator.describe()] if self._estimator else []
        return f"RegulatedController {self.name}", sections + observer


def regulation_of(controller: RegulatedController) -> tuple[Plant, Regulation]:
    """Return the model that a regulator was designed on, and its constants."""
    return controller._model, controller._regulation
