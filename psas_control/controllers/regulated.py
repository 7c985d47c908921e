"""A controller that holds its oscillation on a plant that differs from the model."""

from typing import Any

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.checks import distinct_labels, frozen
from psas_control.base.report import Section
from psas_control.controllers.controller import Controller
from psas_control.controllers.discrete import LARGEST
from psas_control.controllers.estimator import Estimator
from psas_control.controllers.parts.generator import Generator
from psas_control.controllers.parts.part import Dynamics, as_table
from psas_control.controllers.parts.schedule import Schedule
from psas_control.controllers.parts.trims import Trims
from psas_control.controllers.regulation import Regulation, continuous_form
from psas_control.controllers.shape import sampled_motion
from psas_control.model.plant import Plant


class RegulatedController(Controller):
    """What `synthesize` makes under ``regulate=``, and `synthesize_waveform`.

    Deploy it by `sample`, `sampled_response` or `export_c`. As a continuous-time system it has no
    setpoints: trims stay at zero, and a generator is a planar switching oscillator. `K` and `d` act
    on the plant's state, or its estimate, followed by any states of the generator and its model.
    A waveform has a mode for each sector of the generator's plane. Sampled, it reads the same
    input from a table, and reports the generator's two modes.
    """

    def __init__(
        self,
        model: Plant,
        regulation: Regulation,
        estimator: Estimator | None = None,
        name: str | None = None,
    ) -> None:
        self._model = model
        self._regulation = regulation
        self._estimator = estimator
        self._form = form = continuous_form(model, regulation)
        self._K = frozen(form.gains[..., :-1].copy())
        self._d = frozen(form.gains[..., -1].copy())
        self._partition = form.partition
        labels = {"inputs": list(model.state_labels), "outputs": list(model.input_labels)}
        labels = estimator.labels if estimator else labels | {"states": []}
        labels["states"] = distinct_labels(labels["states"], form.labels)
        super().__init__(self._update, self._output, name=name, dt=0, **labels)

    @property
    def rhythm(self) -> str:
        """Where the rhythm is: ``"plant"``, under trims, or ``"controller"``."""
        return "plant" if isinstance(self._regulation.rhythm, Trims) else "controller"

    @property
    def period_range(self) -> tuple[float, float]:
        """The shortest and the longest period that may be asked for while it runs."""
        return self._regulation.period_range

    def _output_rows(self) -> Array:
        """The regulated outputs less their rests, on the measurements, any estimate, u and 1."""
        model = self._model
        outputs = list(self._regulation.outputs)
        rows = np.column_stack([model.C, model.D, model.level])[outputs]
        rows = np.pad(rows, [(0, 0), (self._first, 0)])
        measured = self._estimator.measured if self._estimator else []
        for row, output in zip(rows, outputs, strict=True):
            if output in measured:
                row[:] = np.eye(len(row))[measured.index(output)]
        rows[:, -1] -= model.rest.y[outputs]
        return rows

    def _extended(self, dynamics: Dynamics) -> Dynamics:
        form = self._form
        read = self._first + self._model.nstates
        rates, constant, B = np.hsplit(form.rates, [-self.noutputs - 1, -self.noutputs])
        sensed, direct, level = np.hsplit(form.errors @ self._output_rows(), [read, -1])
        rates = np.pad(rates, [(0, 0), (self._first, 0)])
        rates[:, :read] += sensed
        return dynamics.followed_by(rates, B + direct, form.pushes + (constant + level).T)

    def _sampled_parts(self, dt: float) -> dict[str, Any]:
        regulation = self._regulation
        first = self._first
        period, amplitude, offset = regulation.setpoints
        rest = self._model.rest.y[regulation.outputs[0]]
        # A setpoint that was computed as a multiple of the period may be off by rounding.
        periods = np.multiply(regulation.period_range, [1 - 1e-6, 1 + 1e-6])
        offsets = (-LARGEST, LARGEST) if regulation.has_offsets[0] else (rest, rest)
        setpoints = [0, amplitude, offset - rest]
        limits = [period, rest, *periods, *offsets]
        schedule = Schedule(
            as_table(regulation.table), regulation.span, first, first + self._model.nstates,
            2 * np.pi * dt / period, as_table(self._output_rows()), as_table(setpoints),
            as_table(limits),
        )  # fmt: skip
        rhythm = regulation.rhythm
        if isinstance(rhythm, Trims):
            return {"schedule": schedule, "trims": Trims(as_table(rhythm.gains), rhythm.duty)}
        generator = Generator(*map(as_table, rhythm._replace(table=self._wave_table(dt))))
        generator = generator._replace(outputs=as_table(rhythm.outputs, np.int64))
        return {"schedule": schedule, "generator": generator}

    def _sampled_labels(self) -> list[str]:
        return self._regulation.rhythm.state_labels

    def _wave_table(self, dt: float) -> Array:
        """The held input is to be the mean of the continuous one over the sample."""
        regulation = self._regulation
        model = self._model
        outputs = list(self._regulation.outputs)
        if regulation.sectors is None:
            return np.zeros((0, 0))
        x, u = sampled_motion(model, regulation.sectors, float(regulation.setpoints[0]), dt)
        K = regulation.nominal_rows[: model.ninputs, : model.nstates]
        return np.hstack([u - x @ K.T, x @ model.C[outputs].T + u @ model.D[outputs].T])

    def _describe(self) -> tuple[str, list[Section]]:
        rhythm = self._regulation.rhythm
        state = "x_hat" if self._estimator else "x"
        rows: list[tuple[str, Any]] = [("periods that may be set", self.period_range)]
        if isinstance(rhythm, Trims):
            caption = "Trims correct these gains once a cycle"
            sections = self._describe_gains(state)
        else:
            caption = "A generator sets the rhythm"
            feedback = self.K[0, :, : self._model.nstates]  # The other gains are too many to list.
            sections = []
            rows = [("modes", len(self.K)), (f"K on {state}", feedback), *rows]
            if len(rhythm.harmonics):
                rows.append(("harmonics of the internal model", np.unique(rhythm.harmonics)))
        observer = [self._estimator.describe()] if self._estimator else []
        return f"RegulatedController {self.name}", [
            *sections,
            Section(rows, caption=caption),
            *observer,
        ]


def regulation_of(controller: RegulatedController) -> tuple[Plant, Regulation]:
    """Return the model that a regulator was designed on, and its constants."""
    return controller._model, controller._regulation
