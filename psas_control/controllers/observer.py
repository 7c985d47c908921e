"""Switching feedback from measured outputs, through an observer."""

from numpy.typing import ArrayLike

from psas_control.base.arrays import Array, ComplexArray
from psas_control.base.checks import check_type
from psas_control.base.report import Section
from psas_control.controllers.controller import Controller, SwitchingController, measured_outputs
from psas_control.controllers.estimator import Estimator, Measured
from psas_control.model.plant import PlantLike, as_plant
from psas_control.model.systems.partition import partition_of


class ObserverController(Controller):
    """An observer-based switching controller, from measured outputs y to the plant's input u.

    `output_feedback` designs one. Its state is the estimate e of the plant's state, which obeys
    ``e' = A e + B u + L (y - C e - D u)``. The estimate selects the mode i, and
    ``u = K[i] @ e + d[i]``. K has the opposite sign to a gain from ``ct.place``.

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

    _estimator: Estimator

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
        model = as_plant(plant)
        measured_outputs(state_feedback, model)  # Refuses gains that do not fit the model.
        self._estimator = estimator = Estimator(model, L, measured)
        self._state_feedback = state_feedback
        self._partition = partition_of(state_feedback)
        self._K = state_feedback.K
        self._d = state_feedback.d
        super().__init__(self._update, self._output, name=name, dt=0, **estimator.labels)

    @property
    def L(self) -> Array:
        """The observer's gain, with shape (state, measurement)."""
        return self._estimator.observer.L

    @property
    def observer_poles(self) -> ComplexArray:
        """The poles of the estimate's error, slowest first."""
        return self._estimator.poles

    @property
    def state_feedback(self) -> SwitchingController:
        """The state-feedback controller that acts on the observer's estimate."""
        return self._state_feedback

    def _describe(self) -> tuple[str, list[Section]]:
        sections = [*self._describe_gains("x_hat"), self._estimator.describe()]
        return f"ObserverController {self.name}", sections
