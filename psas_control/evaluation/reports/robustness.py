"""What a design's controller does to plants that it was not designed for."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from psas_control.base.arrays import Array, BoolArray, ComplexArray
from psas_control.base.checks import as_positive, frozen
from psas_control.base.errors import warn
from psas_control.base.progress import progress_bar
from psas_control.base.report import Report, Section, draw, show
from psas_control.controllers.controller import (
    estimator_of,
    measured_outputs,
)
from psas_control.cycles.cycle import largest_multiplier
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.outcomes import metrics_on, outcome, wanted_on
from psas_control.evaluation.proofs import NOT_BETWEEN, certificate_on
from psas_control.evaluation.reports.design import Design, loop_of
from psas_control.loops.closed_loop import closed_loop
from psas_control.model.nonlinear_plant import as_any_plant
from psas_control.model.plant import Plant, PlantLike, plants_by_mode
from psas_control.proof.certificate import Certificate


@dataclass(frozen=True, eq=False, repr=False)
class Robustness(Report):
    """The cycle that one controller gives each of several plants. `robustness` makes one.

    The figures have a row for each plant, which is NaN where the cycle is lost.

    Attributes
    ----------
    design : Design
    labels : tuple
        The keys of the plants, or their positions in the list.
    cycles : tuple of LimitCycle or None
        For a design with ``dt``, each is the sampled loop's steady oscillation, which has a
        ``period``, ``multipliers``, an ``output_range`` and a ``control_range``.
    reasons : tuple of str
        Why a cycle counts as lost, or what to know of one that survives; else empty.
    delay : float
    """

    design: Design
    labels: tuple[Any, ...]
    cycles: tuple[Any, ...]
    reasons: tuple[str, ...]
    _plants: tuple[Any, ...]
    delay: float = 0.0

    @property
    def survives(self) -> BoolArray:
        """Whether each plant has a locally stable cycle."""
        return frozen(np.array([cycle is not None for cycle in self.cycles]))

    @cached_property
    def certificates(self) -> tuple[Certificate, ...]:
        """What is proved of each loop, as it will run. A proof can take a second or more."""
        found = []
        loop = loop_of(self.design)
        with progress_bar(len(self.cycles), "proof", True) as bar:
            for plant, cycle, reason in zip(self._plants, self.cycles, self.reasons, strict=True):
                obstacle = "no proof covers a delay" if cycle else reason
                undecided = Certificate(None, f"undecided: {obstacle}")
                found.append(certificate_on(loop, plant) if cycle and not self.delay else undecided)
                bar.update()
        return tuple(found)

    @property
    def proved(self) -> BoolArray:
        """Whether every start is proved to converge, on each plant but on none between them."""
        return frozen(np.array(list(map(bool, self.certificates))))

    @property
    def period(self) -> Array:
        """The period, (plant,)."""
        return self._each(lambda cycle: cycle.period)

    @property
    def amplitude(self) -> Array:
        """Half the peak-to-peak of the design's output, (plant,); or of each, (plant, output)."""
        return frozen(np.ptp(self._output_ranges, axis=-1) / 2)

    @property
    def offset(self) -> Array:
        """The mid-range of the design's output, (plant,); or of each, (plant, output)."""
        return frozen(self._output_ranges.mean(axis=-1))

    @cached_property
    def lags(self) -> Array:
        """How far each of the design's outputs is behind the first, in cycles, (plant, output)."""
        return self._each_wanted(lambda *given: metrics_on(*given).lags)

    @cached_property
    def waveform_error(self) -> Array:
        """The RMS distance from the design's waveform over its peak-to-peak, (plant,); else 0."""
        return self._each_wanted(lambda *given: metrics_on(*given).waveform_error)[:, 0]

    @property
    def peak_input(self) -> Array:
        """The greatest size of each input on the cycle, (plant, input)."""
        shape = self.design.peak_input.shape
        return self._each(lambda cycle: np.abs(cycle.control_range).max(axis=1), shape)

    @property
    def multipliers(self) -> tuple[Array | ComplexArray | None, ...]:
        """Each cycle's Floquet multipliers, largest first."""
        return tuple(cycle.multipliers if cycle else None for cycle in self.cycles)

    @property
    def largest_multiplier(self) -> Array:
        """The size of the largest Floquet multiplier, (plant,)."""
        return self._each(largest_multiplier)

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw period, amplitude and multipliers for each plant; see `robustness_plot`."""
        return draw("robustness_plot", self, **kwargs)

    def _each(self, measure: Any, shape: tuple[int, ...] = ()) -> Array:
        lost = np.full(shape, np.nan)
        return frozen(np.array([measure(cycle) if cycle else lost for cycle in self.cycles]))

    @property
    def _output_ranges(self) -> Array:
        ranges = self._each_wanted(lambda cycle, wanted: cycle.output_range[wanted.outputs], 2)
        return ranges if ranges.shape[1] > 1 else ranges[:, 0]

    def _each_wanted(self, measure: Any, *shape: int) -> Array:
        """Measure the design's outputs on each cycle, (plant, output, ...)."""
        loop = loop_of(self.design)
        found = np.full((len(self.cycles), len(loop.wanted.outputs), *shape), np.nan)
        for index in np.flatnonzero(self.survives):
            found[index] = measure(self.cycles[index], wanted_on(loop, self._plants[index]))
        return frozen(found)

    def _shape_columns(self) -> dict[str, Array]:
        if (wanted := loop_of(self.design).wanted).waveform is not None:
            return {"waveform error": self.waveform_error}
        return {"lags": self.lags} if wanted.others else {}

    def _describe(self) -> tuple[str, list[Section]]:
        nominal = nominal_row(self.design, self.delay)
        dt = loop_of(self.design).dt
        header = ("plant", "period", "amplitude", "offset", *self._shape_columns(), "peak input")
        header += ("multiplier", "proof", "")
        title = f"Robustness: the cycle survives on {self.survives.sum()} of {len(self.cycles)}"
        title += " plants" if dt is None else f" plants, sampled at dt = {dt:g}"
        title += f" with a delay of {self.delay:g}" if self.delay else ""
        notes = [Section([(NOT_BETWEEN,)])] if self.proved.any() else []
        return title, [Section(nominal._rows() + self._rows(), header), *notes]

    def _rows(self) -> list[tuple[Any, ...]]:
        amplitude = self.amplitude
        offset = self.offset
        offset = np.where(np.abs(offset) < 1e-9 * amplitude, 0.0, offset)  # Hides rounding.
        shape = self._shape_columns().values()
        columns = (self.period, amplitude, offset, *shape, self.peak_input, self.largest_multiplier)
        rows = []
        for index, (label, cycle) in enumerate(zip(self.labels, self.cycles, strict=True)):
            cells = [", ".join(f"{x:.4g}" for x in np.ravel(each[index])) for each in columns]
            cells[-1] = cells[-1].replace("nan", "-")
            cells.append("global" if self.certificates[index] else "none")
            rows.append(
                (label, *(cells if cycle else ["lost", *"-" * len(columns)]), self.reasons[index])
            )
        return rows


def robustness(
    design: Design, plants: Iterable[PlantLike] | Mapping[Any, PlantLike], *, delay: float = 0
) -> Robustness:
    """Close a design's controller around other plants, and find what becomes of the cycle.

    Each loop is started on the nominal cycle, and the cycle that it reaches is solved exactly.
    A design with ``dt`` is run as the digital loop that it is, observer included, until steady.
    Trims and nonlinear plants are run from the operating point instead, for up to 45 periods.
    Those figures are local. When the result is printed, or asked for ``.proved``, each loop that
    keeps its cycle is also given to `certify`.

    Parameters
    ----------
    design : Design
    plants : list or dict of StateSpace or NonlinearIOSystem
        A dict's keys label the rows; if they are numbers, they are the plot's horizontal axis.
        Under state feedback the states must mean what they mean in ``design.plant``. Under
        output feedback any plant with the same inputs and outputs will do, of any order. Signals
        that have the same names are matched by name. An entry may be a list, with a plant for
        each mode.
    delay : float, optional
        For a design with ``dt``: the time from a sample to the plant's input, as in
        `sampled_response`. A delay that is harmless on the model can destabilise another plant.

    Returns
    -------
    Robustness
        Print it for a table, or call ``.plot()``.

    See Also
    --------
    cycle_margins : The gain and the delay at which the cycle is lost.
    region_of_attraction : What an input limit leaves.

    Notes
    -----
    A sampled loop is measured at its samples. Its multipliers are those of a displacement too small
    to move a switch to another sample. Trims and nonlinear plants have no multipliers.

    Above 32 states, a continuous loop's cycle is solved for from the nominal one. If that gives a
    stable cycle, no run checks that it is reached.

    References
    ----------
    The manual: ``docs/robustness.md``.

    Examples
    --------
    >>> plant = ct.ss([[0, 1], [-4, -0.4]], [[0], [1]], [[1, 0]], 0)
    >>> design = psas.synthesize(plant, period=2, amplitude=0.5)
    >>> stiffer = ct.ss([[0, 1], [-5, -0.4]], [[0], [1]], [[1, 0]], 0)
    >>> result = psas.robustness(design, [stiffer])
    >>> print(result.survives, result.period.round(2))
    [ True] [1.9]
    """
    loop = loop_of(design)
    named = _as_named(plants)
    named = {label: _in_order_of(loop.plants[0], plant) for label, plant in named.items()}
    models = tuple(_fitting(loop, *item) for item in named.items())
    delay = as_positive(delay, "delay", or_zero=True)
    if delay and (loop.dt is None or any(isinstance(x, Sequence) for x in (loop.model, *models))):
        raise ValueError(
            "delay needs a design with dt, and one plant for all modes; cycle_margins gives the "
            "longest delay of a continuous design"
        )
    has_no_states = any(isinstance(plant, ct.TransferFunction) for plant in named.values())
    if has_no_states and estimator_of(design.controller) is None:
        warn(
            "state feedback acts on the states of ct.ss(plant), whose meaning can change with a "
            "transfer function's coefficients; give StateSpace plants in the coordinates of "
            "design.plant, or use output_feedback"
        )
    if loop.dt and design.controller.nstates and any(isinstance(each, list) for each in models):
        warn("this digital loop takes one plant, so a plant for each mode is run without sampling")
    cycles, reasons = zip(*(outcome(loop, model, delay) for model in models), strict=True)
    return Robustness(design, tuple(named), cycles, reasons, models, delay)


def nominal_row(design: Design, delay: float) -> Robustness:
    """Return the figures of the design's own plant."""
    loop = loop_of(design)
    is_exact = loop.dt is None and not loop.is_nonlinear
    cycle, reason = (design.cycle, "") if is_exact else outcome(loop, loop.model, delay)
    return Robustness(design, ("nominal",), (cycle,), (reason,), (loop.model,), delay)


def _as_named(plants: Any) -> dict[Any, Any]:
    if isinstance(plants, ct.InputOutputSystem):
        plants = [plants]
    if isinstance(plants, str) or not isinstance(plants, Iterable):
        raise TypeError(f"plants must be a list or a dict of plants, received {plants!r:.60}")
    named = dict(plants.items() if isinstance(plants, Mapping) else enumerate(plants))
    if not named:
        raise ValueError("plants is empty; give at least one")
    return named


def _in_order_of(nominal: Plant, plant: Any) -> Any:
    """Reorder states and inputs that have the nominal plant's names in another order."""
    if isinstance(plant, list | tuple):
        return [_in_order_of(nominal, each) for each in plant]
    if not isinstance(plant, ct.StateSpace):
        return plant

    def order(given: list[str], wanted: Sequence[str]) -> list[int]:
        return [given.index(name) for name in (wanted if set(given) == set(wanted) else given)]

    x = order(plant.state_labels, nominal.state_labels)
    u = order(plant.input_labels, nominal.input_labels)
    if (x, u) == (list(range(plant.nstates)), list(range(plant.ninputs))):
        return plant
    return ct.ss(
        plant.A[np.ix_(x, x)], plant.B[np.ix_(x, u)], plant.C[:, x], plant.D[:, u], plant.dt,
        states=[plant.state_labels[k] for k in x],
        inputs=[plant.input_labels[k] for k in u],
        outputs=plant.output_labels,
    )  # fmt: skip


def _fitting(loop: Loop, label: Any, plant: Any) -> Any:
    """Accept a plant that the controller fits, and that has the design's outputs."""
    model: Any
    try:
        if isinstance(plant, list | tuple):
            closed_loop(model := plants_by_mode(plant, len(loop.controller.K)), loop.controller)
        else:
            measured_outputs(loop.controller, model := as_any_plant(plant))
        wanted_on(loop, model)
    except (TypeError, ValueError) as error:
        raise type(error)(f"plants[{show(label)}]: {error}") from None
    return model
