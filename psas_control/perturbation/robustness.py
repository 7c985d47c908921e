"""What a design's controller does to plants that it was not designed for."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from psas_control.base.arrays import Array, BoolArray, ComplexArray
from psas_control.base.checks import frozen
from psas_control.base.errors import warn
from psas_control.base.report import Report, Section, draw, show
from psas_control.cycles.continuation import continued
from psas_control.cycles.cycle import LimitCycle, largest_multiplier, orbit_of
from psas_control.cycles.search.fate import fate_of
from psas_control.designs.design import Design, design_of, loop_of
from psas_control.designs.loop import Loop
from psas_control.model.closed_loop import closed_loop
from psas_control.model.controllers.controller import SwitchingController
from psas_control.model.plant import Plant, PlantLike, as_plant
from psas_control.model.systems.system import SwitchingSystem
from psas_control.perturbation.sampled_loop import SampledLoop, sampled_outcome

MOST_SWITCHES = 2**14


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
    """

    design: Design
    labels: tuple[Any, ...]
    cycles: tuple[Any, ...]
    reasons: tuple[str, ...]
    _outputs: tuple[int, ...]  # Which of each plant's outputs is the design's.

    @property
    def survives(self) -> BoolArray:
        """Whether each plant has a locally stable cycle."""
        return frozen(np.array([cycle is not None for cycle in self.cycles]))

    @property
    def period(self) -> Array:
        """The period, (plant,)."""
        return self._each(lambda cycle: cycle.period)

    @property
    def amplitude(self) -> Array:
        """Half the peak-to-peak of the design's output, (plant,)."""
        return frozen(np.ptp(self._output_ranges, axis=1) / 2)

    @property
    def offset(self) -> Array:
        """The mid-range of the design's output, (plant,)."""
        return frozen(self._output_ranges.mean(axis=1))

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
        pairs = zip(self.cycles, self._outputs, strict=True)
        return np.array([cycle.output_range[k] if cycle else [np.nan] * 2 for cycle, k in pairs])

    def _describe(self) -> tuple[str, list[Section]]:
        nominal, dt = nominal_row(self.design), loop_of(self.design).dt
        header = ("plant", "period", "amplitude", "offset", "peak input", "multiplier", "")
        title = f"Robustness: the cycle survives on {self.survives.sum()} of {len(self.cycles)}"
        title += " plants" if dt is None else f" plants, sampled at dt = {dt:g}"
        return title, [Section(nominal._rows() + self._rows(), header)]

    def _rows(self) -> list[tuple[Any, ...]]:
        amplitude, offset = self.amplitude, self.offset
        offset = np.where(np.abs(offset) < 1e-9 * amplitude, 0.0, offset)  # Hides rounding.
        columns = (self.period, amplitude, offset, self.peak_input, self.largest_multiplier)
        rows = []
        for index, (label, cycle) in enumerate(zip(self.labels, self.cycles, strict=True)):
            cells = [", ".join(f"{x:.4g}" for x in np.ravel(each[index])) for each in columns]
            rows.append((label, *(cells if cycle else ["lost", *"----"]), self.reasons[index]))
        return rows


def robustness(design: Design, plants: Iterable[PlantLike] | Mapping[Any, PlantLike]) -> Robustness:
    """Close a design's controller around other plants, and find what becomes of the cycle.

    Each loop is started on the nominal cycle, and the cycle that it reaches is solved exactly.
    A design with ``dt`` is run as the digital loop that it is, observer included, until steady.
    The result is local: the proof of global stability is for the nominal plant alone.

    Parameters
    ----------
    design : Design
    plants : list or dict of StateSpace
        A dict's keys label the rows; if they are numbers, they are the plot's horizontal axis.
        Under state feedback the states must mean what they mean in ``design.plant``. Under
        output feedback any plant with the same inputs and outputs will do, of any order. Signals
        that have the same names are matched by name. An entry may be a list, with a plant for
        each mode.

    Returns
    -------
    Robustness
        Print it for a table, or call ``.plot()``.
    """
    loop, named = loop_of(design), _as_named(plants)
    named = {label: _in_order_of(loop.plants[0], plant) for label, plant in named.items()}
    systems = [_loop_around(design, label, plant) for label, plant in named.items()]
    has_no_states = any(isinstance(plant, ct.TransferFunction) for plant in named.values())
    if has_no_states and isinstance(design.controller, SwitchingController):
        warn(
            "state feedback acts on the states of ct.ss(plant), whose meaning can change with a "
            "transfer function's coefficients; give StateSpace plants in the coordinates of "
            "design.plant, or use output_feedback"
        )
    outputs = tuple(_output_of(design, system) for system in systems)
    outcomes = map(_outcome, [loop] * len(named), named.values(), systems, outputs)
    cycles, reasons = zip(*outcomes, strict=True)
    return Robustness(design, tuple(named), cycles, reasons, outputs)


def nominal_row(design: Design) -> Robustness:
    """Return the figures of the design's own plant."""
    loop = loop_of(design)
    cycle, reason = (
        (design.cycle, "")
        if loop.dt is None
        else _outcome(loop, loop.plants[0], loop.system, loop.output)
    )
    return Robustness(design, ("nominal",), (cycle,), (reason,), (loop.output,))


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

    x, u = (
        order(plant.state_labels, nominal.state_labels),
        order(plant.input_labels, nominal.input_labels),
    )
    if (x, u) == (list(range(plant.nstates)), list(range(plant.ninputs))):
        return plant
    return ct.ss(
        plant.A[np.ix_(x, x)], plant.B[np.ix_(x, u)], plant.C[:, x], plant.D[:, u], plant.dt,
        states=[plant.state_labels[k] for k in x],
        inputs=[plant.input_labels[k] for k in u],
        outputs=plant.output_labels,
    )  # fmt: skip


def _loop_around(design: Design, label: Any, plant: Any) -> SwitchingSystem:
    try:
        system = closed_loop(plant, design.controller)
        _output_of(design, system)
    except (TypeError, ValueError) as error:
        raise type(error)(f"plants[{show(label)}]: {error}") from None
    return system


def _output_of(design: Design, system: SwitchingSystem) -> int:
    """Find the design's output among another plant's, by its name or else its position."""
    name = loop_of(design).output_label
    if name in system.output_labels:
        return system.output_labels.index(name)
    if system.noutputs != design.system.noutputs:
        raise ValueError(f"the plant has no output {name!r}; give it the outputs of design.plant")
    return loop_of(design).output


def _outcome(loop: Loop, plant: Any, system: SwitchingSystem, output: int) -> tuple[Any, str]:
    if loop.dt is not None and not isinstance(plant, list | tuple):
        return sampled_outcome(SampledLoop(loop, as_plant(plant)), output)
    if loop.dt is not None:
        warn("a digital loop takes one plant, so a plant for each mode is run without sampling")
    return _continuous_outcome(system, design_of(loop))


def _continuous_outcome(system: SwitchingSystem, design: Design) -> tuple[LimitCycle | None, str]:
    nominal = design.cycle
    # Mid-arc, so that the start lies clearly in one mode.
    longest = nominal.dwell_times.argmax()
    start = nominal.states(nominal.switch_times[longest] + nominal.dwell_times[longest] / 2)[:, 0]
    is_alike = system.nstates == len(start)
    if not is_alike:
        estimate = start[-design.controller.nstates :]
        start = np.append(np.zeros(system.nstates - len(estimate)), estimate)
    fate = fate_of(system, start, orbit_of(nominal).codes[longest], MOST_SWITCHES)
    if fate.cycle is not None and fate.cycle.is_stable:
        return fate.cycle, ""
    reason = f"the run {fate.reason}" if fate.cycle is None else "the cycle is unstable"
    cycle = continued(nominal, system) if is_alike else None
    if cycle is not None and cycle.is_stable:
        return cycle, f"stable, but not reached from the nominal cycle: {reason}"
    return None, reason
