"""A controller that holds its oscillation on a plant that differs from the model."""

from typing import Any

import numpy as np

from psas_control.base.checks import distinct_labels, frozen
from psas_control.base.report import Section
from psas_control.controllers.controller import Controller
from psas_control.controllers.discrete import LARGEST
from psas_control.controllers.estimator import Estimator
from psas_control.controllers.parts.generator import Waveform
from psas_control.controllers.parts.part import Dynamics
from psas_control.controllers.parts.schedule import Limits, Outputs, Schedule, Setpoints
from psas_control.controllers.parts.trims import Trims
from psas_control.controllers.regulation import Regulation, continuous_form
from psas_control.controllers.shape import sampled_motion
from psas_control.model.plant import Plant


class RegulatedController(Controller):
    """A controller that holds an oscillation at setpoints of period, amplitude and offset.

    It comes from `synthesize` with ``regulate=``, or from `synthesize_waveform`. It works in one of
    two ways. Either the plant oscillates under a switching law that is corrected once a cycle, or
    the plant tracks a reference oscillator inside the controller.

    Deploy it with `sample`, `sampled_response` or `export_c`. The object is also a continuous-time
    system, but its setpoints are then fixed. In that form the corrections stay at zero, and any
    reference oscillator is a switching system with two states. `K` and `d` define the control law
    on a stacked vector. The vector begins with the plant's state or its estimate. Any states of the
    reference oscillator and of the internal model come next.

    For a non-sinusoidal waveform, the continuous-time system has a mode for each angular sector of
    the reference oscillator's state plane. The digital controller does not use these sectors. It
    reads the same input from a lookup table, and reports only the reference oscillator's two modes.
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
        form = continuous_form(model, regulation)
        self._form = form
        self._K = frozen(form.K.copy())
        self._d = frozen(form.d.copy())
        self._partition = form.partition
        labels = {"inputs": list(model.state_labels), "outputs": list(model.input_labels)}
        if estimator:
            labels = estimator.labels
        labels["states"] = distinct_labels(labels.get("states", []), form.labels)
        super().__init__(self._update, self._output, name=name, dt=0, **labels)

    @property
    def rhythm(self) -> str:
        """Which part of the loop generates the oscillation: ``"plant"`` or ``"controller"``.

        With ``"plant"``, the plant oscillates under a switching law that is corrected once a cycle.
        With ``"controller"``, the plant tracks a reference oscillator inside the controller.
        """
        return "plant" if isinstance(self._regulation.rhythm, Trims) else "controller"

    @property
    def period_range(self) -> tuple[float, float]:
        """The shortest and the longest period setpoint that the running controller accepts."""
        return self._regulation.period_range

    def _regulated_outputs(self) -> Outputs:
        """Return the matrices from which the controller computes the regulated outputs.

        A measured output is taken from its measurement. An unmeasured output is computed from the
        plant model.
        """
        model = self._model
        rows = list(self._regulation.outputs)
        measured = self._estimator.measured if self._estimator else []
        sensed = np.equal.outer(rows, measured).astype(float)
        outputs = Outputs(sensed, model.C[rows], model.D[rows], model.level[rows])
        for modelled in outputs[1:]:
            modelled[sensed.any(axis=1)] = 0
        return outputs._replace(level=outputs.level - model.rest.y[rows])

    def _extended(self, dynamics: Dynamics) -> Dynamics:
        form = self._form
        sensed, C, D, level = (form.errors @ each for each in self._regulated_outputs())
        rates, constant, B = np.hsplit(form.rates, [-self.noutputs - 1, -self.noutputs])
        on_x, on_own = np.hsplit(rates, [self._model.nstates])
        rates = np.hstack([sensed, on_x + C, on_own])
        return dynamics.followed_by(rates, B + D, form.pushes + (constant.T + level))

    def _sampled_parts(self, dt: float) -> dict[str, Any]:
        regulation = self._regulation
        period, amplitude, offset = regulation.setpoints
        rest = self._model.rest.y[regulation.outputs[0]]
        # A setpoint that was computed as a multiple of the period may be off by rounding.
        periods = np.multiply(regulation.period_range, [1 - 1e-6, 1 + 1e-6])
        offsets = (-LARGEST, LARGEST) if regulation.has_offsets[0] else (rest, rest)
        schedule = Schedule(
            self._regulated_outputs(),
            regulation.span,
            2 * np.pi * dt / period,
            Setpoints(0, amplitude, offset - rest),
            Limits(period, rest, *periods, *offsets),
        )
        rhythm = regulation.rhythm
        if isinstance(rhythm, Trims):
            return {"schedule": schedule, "trims": rhythm}
        if regulation.sectors is not None:
            model = self._model
            rows = list(regulation.outputs)
            x, u = sampled_motion(model, regulation.sectors, period, dt)
            # The feedback adds K x, so the table holds the rest of the input.
            inputs = u - x @ regulation.nominal_gains.K.T
            outputs = x @ model.C[rows].T + u @ model.D[rows].T
            rhythm = rhythm._replace(waveform=Waveform(inputs, outputs))
        return {"schedule": schedule, "generator": rhythm}

    def _describe(self) -> tuple[str, list[Section]]:
        rhythm = self._regulation.rhythm
        state = "x_hat" if self._estimator else "x"
        rows: list[tuple[str, Any]] = [("periods that may be set", self.period_range)]
        if isinstance(rhythm, Trims):
            sections = self._describe_gains(state)
            sections.append(Section(rows, caption="Trims correct these gains once a cycle"))
        else:
            feedback = self.K[0, :, : self._model.nstates]  # The other gains are too many to list.
            rows = [("modes", len(self.K)), (f"K on {state}", feedback), *rows]
            if len(rhythm.harmonics):
                rows.append(("harmonics of the internal model", np.unique(rhythm.harmonics)))
            sections = [Section(rows, caption="A generator sets the rhythm")]
        if self._estimator:
            sections.append(self._estimator.describe())
        return f"RegulatedController {self.name}", sections


def regulation_of(controller: RegulatedController) -> tuple[Plant, Regulation]:
    """Return the plant model used in the controller's design, and the controller's constants."""
    return controller._model, controller._regulation
