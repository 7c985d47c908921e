"""An observer with its model and its signal names, as any controller may carry one."""

import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import ComplexArray
from psas_control.base.checks import as_index, as_matrix
from psas_control.base.report import Section, show
from psas_control.controllers.parts.observer import Observer, SampledObserver
from psas_control.model.nonlinear_plant import AnyPlant
from psas_control.model.plant import Plant

Measured: TypeAlias = Sequence[int | str] | int | str | None


class Estimator:
    """The observer with gain `L` for a model, of whose outputs some are `measured`."""

    def __init__(self, model: Plant, L: ArrayLike, measured: Measured) -> None:
        self.model = model
        self.measured = (rows := as_measured(measured, model))
        L = as_matrix(L, "L", model.nstates, len(rows))
        constants = model.drift, model.level[rows], model.rest.x
        self.observer = Observer(model.A, model.B, model.C[rows], model.D[rows], L, *constants)
        # It takes long for a large plant, and a design asks for it often.
        self._sampled: dict[float, SampledObserver] = {}
        if (slowest := self.poles[0]).real >= 0:
            raise ValueError(
                f"the estimate does not converge: A - L C has the pole {show(slowest)}; "
                "check the sign of L, or let output_feedback choose it"
            )

    @property
    def poles(self) -> ComplexArray:
        return np.sort(np.linalg.eigvals(self.observer.dynamics().A).astype(np.complex128))[::-1]

    @property
    def labels(self) -> dict[str, list[str]]:
        """The signal names of a controller that has only this observer's states."""
        model = self.model
        return {
            "inputs": [model.output_labels[index] for index in self.measured],
            "outputs": list(model.input_labels),
            "states": [re.sub(r"(\[\d+\])?\Z", r"_hat\1", x, count=1) for x in model.state_labels],
        }

    def sampled(self, dt: float) -> SampledObserver:
        if dt not in self._sampled:
            self._sampled = {dt: self.observer.sampled(dt)}
        return self._sampled[dt]

    def rows_on(self, plant: AnyPlant) -> list[int]:
        """Find the measured outputs among another plant's, by name or else by position."""
        names = self.labels["inputs"]
        if plant.ninputs != self.model.ninputs:
            raise ValueError(
                f"the plant has {plant.ninputs} inputs but the controller drives "
                f"{self.model.ninputs}; give it the inputs of the plant that the controller was "
                "designed for"
            )
        if set(names) <= set(plant.output_labels):
            return [plant.output_labels.index(label) for label in names]
        if plant.noutputs == self.model.noutputs:
            return self.measured
        if plant.noutputs == len(names):
            return list(range(len(names)))
        raise ValueError(
            f"the controller measures {names} but the plant's outputs are "
            f"{list(plant.output_labels)}; give them those names, as in ct.ss(plant, outputs=)"
        )

    def describe(self) -> Section:
        rows = [("measures", self.labels["inputs"]), ("L", self.observer.L), ("poles", self.poles)]
        return Section(list(rows), caption="Observer, whose estimate x_hat also chooses the mode")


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
