"""What a design's controller does to plants that it was not designed for."""

from collections.abc import Callable, Iterable, Mapping, Sequence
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
from psas_control.controllers.controller import estimator_of, measured_outputs
from psas_control.cycles.cycle import largest_multiplier
from psas_control.evaluation.evaluate import Criterion, evaluate
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.outcome import Outcome
from psas_control.evaluation.reports.design import Design, loop_of
from psas_control.evaluation.reports.printing import NOT_BETWEEN
from psas_control.evaluation.scenario import Scenario
from psas_control.loops.closed_loop import closed_loop
from psas_control.model.nonlinear_plant import as_any_plant
from psas_control.model.plant import LinearPlant, PlantByMode, PlantLike, plants_by_mode
from psas_control.proof.certificate import Certificate


@dataclass(frozen=True, eq=False, repr=False)
class Robustness(Report):
    """The results of trying one controller on several plants, as `robustness` returns them.

    Each array of figures has a row for each plant. The row is NaN if that plant has lost the cycle.

    Attributes
    ----------
    design : Design
    labels : tuple
        The keys of the plants, or their positions in the list.
    delay : float
    """

    design: Design
    labels: tuple[Any, ...]
    _scenarios: Sequence[Scenario]
    _outcomes: Sequence[Outcome]
    delay: float = 0.0

    @property
    def cycles(self) -> tuple[Any, ...]:
        """Return each plant's `LimitCycle`, or None for a plant that has lost the cycle.

        For a design with ``dt``, each cycle is the sampled loop's steady oscillation. It has a
        ``period``, ``multipliers``, an ``output_range`` and a ``control_range``.
        """
        return tuple(outcome.cycle for outcome in self._outcomes)

    @property
    def reasons(self) -> tuple[str, ...]:
        """Return, for each plant, a message that says why the cycle was lost.

        For a cycle that survives, the message is a remark or the empty string.
        """
        return tuple(map(str, self._outcomes))

    @property
    def survives(self) -> BoolArray:
        """Return whether each plant has a locally stable cycle."""
        return frozen(np.array([cycle is not None for cycle in self.cycles]))

    @cached_property
    def certificates(self) -> tuple[Certificate, ...]:
        """Return a stability certificate for each plant. Each can take a second or more to compute.

        The certificates take any sampling into account.
        """
        found = []
        with progress_bar(len(self.labels), "proof") as bar:
            for scenario, outcome in zip(self._scenarios, self._outcomes, strict=True):
                if outcome.cycle is None:
                    found.append(Certificate(None, f"undecided: {outcome}"))
                else:
                    found.append(loop_of(self.design).proof_in(scenario))
                bar.update()
        return tuple(found)

    @property
    def proved(self) -> BoolArray:
        """Return, for each plant, whether convergence from every initial state is proved.

        Nothing is claimed about plants that lie between the given ones.
        """
        return frozen(np.array(list(map(bool, self.certificates))))

    @property
    def period(self) -> Array:
        """Return the period of the oscillation on each plant."""
        return self._each(lambda outcome: outcome.cycle.period)

    @property
    def amplitude(self) -> Array:
        """Return half the output's peak-to-peak on each plant.

        The shape is (plant,) for one output, and (plant, output) for several.
        """
        return frozen(np.ptp(self._output_ranges, axis=-1) / 2)

    @property
    def offset(self) -> Array:
        """Return the midpoint of the output's range on each plant.

        The shape is (plant,) for one output, and (plant, output) for several.
        """
        return frozen(self._output_ranges.mean(axis=-1))

    @cached_property
    def lags(self) -> Array:
        """Return how far each output is behind the first output, in cycles.

        The result has shape (plant, output).
        """
        return self._each(lambda outcome: outcome.metrics.lags, self.design.lags.shape)

    @cached_property
    def waveform_error(self) -> Array:
        """Return, for each plant, the relative RMS error from the design's waveform.

        The error is divided by the waveform's peak-to-peak. It is 0 for a design without a
        waveform.
        """
        return self._each(lambda outcome: outcome.metrics.waveform_error)

    @property
    def peak_input(self) -> Array:
        """Return the peak magnitude of each input on the cycle, with shape (plant, input)."""
        shape = self.design.peak_input.shape
        return self._each(lambda outcome: np.abs(outcome.cycle.control_range).max(axis=1), shape)

    @property
    def multipliers(self) -> tuple[Array | ComplexArray | None, ...]:
        """Return each cycle's Floquet multipliers, largest first, or None for a lost cycle."""
        return tuple(cycle.multipliers if cycle else None for cycle in self.cycles)

    @property
    def largest_multiplier(self) -> Array:
        """Return the magnitude of the largest Floquet multiplier for each plant."""
        return self._each(lambda outcome: largest_multiplier(outcome.cycle))

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw period, amplitude and multipliers for each plant; see `robustness_plot`."""
        return draw("robustness_plot", self, **kwargs)

    def _each(self, measure: Callable[[Outcome], Any], shape: tuple[int, ...] = ()) -> Array:
        """Return an array that holds ``measure(outcome)`` for each plant's outcome.

        Each entry has the given `shape`, and is NaN if that plant has lost the cycle.
        """
        lost = np.full(shape, np.nan)
        return frozen(np.array([measure(each) if each.cycle else lost for each in self._outcomes]))

    @property
    def _output_ranges(self) -> Array:
        """Return the least and the greatest value of the output on each plant.

        The shape is (plant, 2) for one output, and (plant, output, 2) for several.
        """
        ranges = np.full((len(self.labels), len(self.design.lags), 2), np.nan)
        for row, cycle, scenario in zip(ranges, self.cycles, self._scenarios, strict=True):
            if cycle is not None:
                row[:] = cycle.output_range[scenario.specification.outputs]
        return ranges if ranges.shape[1] > 1 else ranges[:, 0]

    def _describe(self) -> tuple[str, list[Section]]:
        title = (
            f"Robustness: the cycle survives on {self.survives.sum()} of {len(self.labels)} plants"
        )
        dt = loop_of(self.design).specification.dt
        if dt is not None:
            title += f", sampled at dt = {dt:g}"
        if self.delay:
            title += f" with a delay of {self.delay:g}"
        rows = nominal_row(self.design, self.delay)._rows() + self._rows()
        sections = [Section(rows, ("plant", *self._columns(), "proof", ""))]
        if self.proved.any():
            sections.append(Section([(NOT_BETWEEN,)]))
        return title, sections

    def _columns(self) -> dict[str, Array]:
        """Return the columns of the printed table, as a dict keyed by column title."""
        # Rounding error would make an offset of zero look like a shift.
        offset = np.where(np.abs(self.offset) < 1e-9 * self.amplitude, 0.0, self.offset)
        columns = {"period": self.period, "amplitude": self.amplitude, "offset": offset}
        specification = loop_of(self.design).specification
        if specification.waveform is not None:
            columns["waveform error"] = self.waveform_error
        elif specification.others:
            columns["lags"] = self.lags
        return columns | {"peak input": self.peak_input, "multiplier": self.largest_multiplier}

    def _rows(self) -> list[tuple[Any, ...]]:
        """Return a row of the printed table for each plant."""
        columns = self._columns().values()
        rows = []
        for index, label in enumerate(self.labels):
            if self.survives[index]:
                cells = [", ".join(f"{x:.4g}" for x in each[index].flat) for each in columns]
                cells[-1] = cells[-1].replace("nan", "-")  # A simulated loop has no multiplier.
                cells.append("global" if self.certificates[index] else "none")
            else:
                cells = ["lost"] + ["-"] * len(columns)
            rows.append((label, *cells, self.reasons[index]))
        return rows


def robustness(
    design: Design, plants: Iterable[PlantLike] | Mapping[Any, PlantLike], *, delay: float = 0
) -> Robustness:
    """Close a design's controller around other plants, and find what becomes of the cycle.

    Each loop is started on the nominal cycle, and the cycle that it reaches is solved exactly. A
    design with ``dt`` is simulated as a digital loop, observer included, until it is steady. If the
    plant is nonlinear, or the controller corrects its switching law once a cycle, the simulation
    starts at the operating point instead, and lasts up to 45 periods.

    These results say nothing about other initial states. To cover those, `certify` is run on each
    loop whose cycle survives. This happens when you print the result or read its ``.proved``.

    Parameters
    ----------
    design : Design
    plants : list or dict of StateSpace or NonlinearIOSystem
        A dict's keys label the rows; if they are numbers, they are the plot's horizontal axis.
        Under state feedback each plant's states must have the same meaning as in ``design.plant``.
        Under output feedback any plant with the same inputs and outputs will do, of any order.
        Signals are matched by name if the names agree. A plant that differs between modes is given
        as a list, with one plant for each mode.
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
    region_of_attraction : The initial states that reach the cycle under an input limit.

    Notes
    -----
    A sampled loop is measured at its samples. Its multipliers are for perturbations too small to
    move a switch to another sample. There are no multipliers for a nonlinear plant, or for a
    controller that corrects its switching law once a cycle.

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
    models = {label: _as_fitting_plant(loop, label, plant) for label, plant in named.items()}
    delay = as_positive(delay, "delay", or_zero=True)
    is_by_mode = any(len(plant.linear_parts) > 1 for plant in (loop.goal.plant, *models.values()))
    if delay and (loop.specification.dt is None or is_by_mode):
        raise ValueError(
            "delay needs a design with dt, and one plant for all modes; cycle_margins gives the "
            "longest delay of a continuous design"
        )
    has_transfer_function = any(isinstance(plant, ct.TransferFunction) for plant in named.values())
    if has_transfer_function and estimator_of(design.controller) is None:
        warn(
            "state feedback acts on the states of ct.ss(plant), whose meaning can change with a "
            "transfer function's coefficients; give StateSpace plants in the coordinates of "
            "design.plant, or use output_feedback"
        )
    return _tried_on(design, models, delay)


def nominal_row(design: Design, delay: float) -> Robustness:
    """Return the `Robustness` of the design on its own plant alone."""
    return _tried_on(design, {"nominal": loop_of(design).goal.plant}, delay)


def _tried_on(design: Design, plants: dict[Any, Any], delay: float) -> Robustness:
    """Return the `Robustness` of the design's controller on `plants`.

    `plants` maps labels to plants that have been validated already.
    """
    loop = loop_of(design)
    scenarios = []
    for plant in plants.values():
        dt = loop.specification.dt
        if dt and loop.controller.nstates and len(plant.linear_parts) > 1:
            warn(
                "this digital loop takes one plant, so a plant for each mode is run without "
                "sampling"
            )
            dt = None
        scenarios.append(loop.scenario_on(plant, dt=dt, delay=delay))
    outcomes = [evaluate(loop.controller, each, Criterion.REACHES) for each in scenarios]
    return Robustness(design, tuple(plants), scenarios, outcomes, delay)


def _as_named(plants: Any) -> dict[Any, Any]:
    """Return the plants as a dict, keyed by position unless they came with keys."""
    if isinstance(plants, ct.InputOutputSystem):
        plants = [plants]
    if isinstance(plants, str) or not isinstance(plants, Iterable):
        raise TypeError(f"plants must be a list or a dict of plants, received {plants!r:.60}")
    named = dict(plants.items() if isinstance(plants, Mapping) else enumerate(plants))
    if not named:
        raise ValueError("plants is empty; give at least one")
    return named


def _in_order_of(nominal: LinearPlant, plant: Any) -> Any:
    """Return `plant` with its states and inputs reordered to match those of `nominal`.

    Signals are reordered only if they have the same names in both plants.
    """
    if isinstance(plant, list | tuple):
        return [_in_order_of(nominal, each) for each in plant]
    if not isinstance(plant, ct.StateSpace):
        return plant

    def order(labels: list[str], nominal_labels: Sequence[str]) -> list[int]:
        names = nominal_labels if set(labels) == set(nominal_labels) else labels
        return [labels.index(name) for name in names]

    x = order(plant.state_labels, nominal.state_labels)
    u = order(plant.input_labels, nominal.input_labels)
    if x == sorted(x) and u == sorted(u):
        return plant
    return ct.ss(
        plant.A[np.ix_(x, x)], plant.B[np.ix_(x, u)], plant.C[:, x], plant.D[:, u], plant.dt,
        states=[plant.state_labels[k] for k in x],
        inputs=[plant.input_labels[k] for k in u],
        outputs=plant.output_labels,
    )  # fmt: skip


def _as_fitting_plant(loop: Loop, label: Any, plant: Any) -> Any:
    """Return `plant` in its internal form, after checking that it can replace the nominal plant.

    It must fit the controller and have the design's outputs. `label` names it in error messages.
    """
    plant = _in_order_of(loop.goal.model, plant)
    try:
        # The calls whose results are dropped raise an error if the plant does not fit.
        if isinstance(plant, list):
            plant = PlantByMode(plants_by_mode(plant, len(loop.controller.K)))
            closed_loop(plant, loop.controller)
        else:
            plant = as_any_plant(plant)
            measured_outputs(loop.controller, plant)
        loop.goal.scenario_on(plant)
    except (TypeError, ValueError) as error:
        raise type(error)(f"plants[{show(label)}]: {error}") from None
    return plant
