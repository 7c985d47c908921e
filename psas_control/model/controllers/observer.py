"""Switching feedback from measured outputs, through an observer."""

import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.checks import as_index, as_matrix, check_type
from psas_control.base.report import Section, show
from psas_control.digital.observer import Observer
from psas_control.model.controllers.controller import Controller, SwitchingController, sensors_of
from psas_control.model.plant import Plant, PlantLike, as_plant
from psas_control.model.systems.partition import partition_of

Measured: TypeAlias = Sequence[int | str] | int | str | None


class ObserverController(Controller):
    """A controller from measured outputs y to the plant's input u. `output_feedback` designs one.

    Its state is the estimate, ``e' = A e + B u + L (y - C e - D u)``. The mode i is that of the
    estimate, and ``u = K[i] @ e + d[i]``: the opposite sign to ``ct.place``.

    Parameters
    ----------
    plant : StateSpace or TransferFunction
        The observer's model.
    state_feedback : SwitchingController
        The gains and the switching rule, for the model's states.
    L : array_like, (state, measurement)
        The observer's gain, as ``ct.lqe`` returns it. ``A - L C`` must be stable.
    measured : list of int or str, optional
        Which of the plant's outputs are measured; all by default.
    name : str, optional
    """

    def __init__(
        self,
        plant: PlantLike,
        state_feedback: SwitchingController,
        L: ArrayLike,
        *,
        measured: Measured = None,
        name: str | None = None,
    ) -> None:
        remedy = "a design has one as design.controller"
        check_type(state_feedback, "state_feedback", SwitchingController, remedy)
        self._model = model = as_plant(plant)
        sensors_of(state_feedback, model)
        self._state_feedback, self._measured = state_feedback, as_measured(measured, model)
        self._K, self._d = state_feedback.K, state_feedback.d
        self._partition = partition_of(state_feedback)
        rows, L = self._measured, as_matrix(L, "L", model.nstates, len(self._measured))
        self._observer = Observer(model.A, model.B, model.C[rows], model.D[rows], L)
        self._parts, self._first = (self._observer,), len(rows)
        if (slowest := self.observer_poles[0]).real >= 0:
            raise ValueError(
                f"the estimate does not converge: A - L C has the pole {show(slowest)}; "
                "check the sign of L, or let output_feedback choose it"
            )
        super().__init__(
            self._update,
            self._output,
            inputs=[model.output_labels[index] for index in self._measured],
            outputs=list(model.input_labels),
            states=[re.sub(r"(\[\d+\])?\Z", r"_hat\1", x, count=1) for x in model.state_labels],
            name=name,
            dt=0,
        )

    @property
    def L(self) -> Array:
        """The observer's gain, (state, measurement)."""
        return self._observer.L

    @property
    def observer_poles(self) -> ComplexArray:
        """The poles of the estimate's error, slowest first."""
        poles = np.linalg.eigvals(self._observer.dynamics().A)
        return np.sort(poles.astype(np.complex128))[::-1]

    @property
    def state_feedback(self) -> SwitchingController:
        """The controller that is given the estimate in place of the state."""
        return self._state_feedback

    def _sensors(self, plant: Plant) -> tuple[Array, Array]:
        if plant.ninputs != self.noutputs:
            raise ValueError(
                f"the plant has {plant.ninputs} inputs but the controller drives {self.noutputs}; "
                "give it the inputs of the plant that the controller was designed for"
            )
        if set(self.input_labels) <= set(plant.output_labels):
            rows = [plant.output_labels.index(label) for label in self.input_labels]
        elif plant.noutputs == self._model.noutputs:
            rows = self._measured
        elif plant.noutputs == self.ninputs:
            rows = list(range(self.ninputs))
        else:
            raise ValueError(
                f"the controller measures {self.input_labels} but the plant's outputs are "
                f"{list(plant.output_labels)}; give them those names, as in ct.ss(plant, outputs=)"
            )
        return plant.C[rows], plant.D[rows]

    def _describe(self) -> tuple[str, list[Section]]:
        return f"ObserverController {self.name}", [
            *self._describe_gains("x_hat"),
            Section(
                [("measures", self.input_labels), ("L", self.L), ("poles", self.observer_poles)],
                caption="Observer, whose estimate x_hat also chooses the mode",
            ),
        ]


def observed_by(controller: ObserverController) -> tuple[Plant, list[int]]:
    """Return an observer's model, and which of its outputs are measured."""
    return controller._model, controller._measured


def as_measured(measured: Measured, plant: Plant) -> list[int]:
    """Accept some of a plant's outputs, by name or by position; None stands for all."""
    if measured is None:
        measured = range(plant.noutputs)
    given: Any = [measured] if np.ndim(measured) == 0 else measured  # type: ignore[arg-type]
    indices = [as_index(each, "each of measured", plant.output_labels) for each in given]
    if not indices or len(set(indices)) < len(indices):
        raise ValueError(
            f"measured must name one or more of {list(plant.output_labels)}, each once; "
            f"received {measured!r}"
        )
    return indices
