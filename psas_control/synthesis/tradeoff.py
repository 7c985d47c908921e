"""The trade between the input that a cycle takes and how fast runs settle on it."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import control as ct
import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.checks import as_period
from psas_control.base.report import Report, Section, draw
from psas_control.cycles.cycle import largest_multiplier
from psas_control.evaluation.metrics import sine_input
from psas_control.evaluation.reports.design import Design, design_of
from psas_control.evaluation.specification import as_specification
from psas_control.model.nonlinear_plant import is_nonlinear
from psas_control.model.plant import PlantLike, as_plant
from psas_control.synthesis.fixed_gains import checked_gains
from psas_control.synthesis.gains.candidate import Candidate
from psas_control.synthesis.gains.pole_search import PoleSearch, pareto_front
from psas_control.synthesis.gains.strategies import by_first_strategy
from psas_control.synthesis.select import Selection, select
from psas_control.synthesis.task import Task, as_designable

SETTLED = 0.02  # What is left of a displacement after the settling time.


@dataclass(frozen=True, eq=False, repr=False)
class EffortTradeoff(Report):
    """Certified designs for one specification, from the least input to the fastest settling.

    Attributes
    ----------
    designs : tuple of Design
    sine_input : float
        For comparison, the peak input needed to make the output a pure sine of the same amplitude.
        If there are several inputs, they are assumed to have equal peaks.
    """

    designs: tuple[Design, ...]
    sine_input: float

    @property
    def peak_input(self) -> Array:
        """Return each input's peak magnitude on the cycle, with one row per design."""
        return np.array([design.peak_input for design in self.designs])

    @property
    def multiplier(self) -> Array:
        """Return the size of each design's largest Floquet multiplier."""
        return np.array([largest_multiplier(design.cycle) for design in self.designs])

    @property
    def settling_time(self) -> Array:
        """Return each design's 2 % settling time after a small displacement from the cycle."""
        return self.designs[0].period * math.log(SETTLED) / np.log(self.multiplier)

    @property
    def harmonic_distortion(self) -> Array:
        """Return the output's harmonic distortion in each design, as a fraction."""
        return np.array([design.harmonic_distortion for design in self.designs])

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw settling time and distortion against peak input; see `effort_tradeoff_plot`."""
        return draw("effort_tradeoff_plot", self, **kwargs)

    def _describe(self) -> tuple[str, list[Section]]:
        labels = self.designs[0].system.input_labels
        header = ("design", *(f"peak {label}" for label in labels), "multiplier", "settling time")
        figures = np.column_stack([self.peak_input, self.multiplier, self.settling_time])
        rows = [
            (index, *(f"{value:.4g}" for value in figures[index]), f"{100 * distortion:.3g} %")
            for index, distortion in enumerate(self.harmonic_distortion)
        ]
        return "EffortTradeoff", [
            Section([("peak input of a pure sine", self.sine_input)]),
            Section(list(rows), (*header, "distortion")),
        ]


def effort_tradeoff(
    plant: PlantLike,
    *,
    period: float | None = None,
    omega: float | None = None,
    frequency: float | None = None,
    amplitude: float,
    offset: float | None = None,
    duty: float = 0.5,
    output: int | str = 0,
) -> EffortTradeoff:
    """Return designs that trade peak input against settling speed, to help choose ``max_input``.

    The search covers a range of decay rates. At each rate, it finds the poles that need the least
    input. A design is dropped if another design has both a lower peak input and a smaller dominant
    Floquet multiplier. Every returned design is proved stable.

    Parameters
    ----------
    plant, period, omega, frequency, amplitude, offset, duty, output
        As in `synthesize`.

    Returns
    -------
    EffortTradeoff

    Raises
    ------
    InfeasibleError
        As in `synthesize`.
    """
    model = as_plant(plant if is_nonlinear(plant) else as_designable(plant))
    period = as_period(period, omega, frequency)
    specification = as_specification(model, period, amplitude, offset, duty, output)
    if specification.others:
        raise ValueError(
            "effort_tradeoff takes one output; for several, try max_input in synthesize"
        )
    task = Task(model, model, specification)
    return by_first_strategy(lambda search: _tradeoff(search, task), model, specification)[0]


def _tradeoff(search: PoleSearch, task: Task) -> EffortTradeoff:
    """Return checked designs in order of increasing input, each settling faster than the last."""
    selection = Selection()
    for candidate in reversed(pareto_front(_cheapest_for_each_decay(search))):
        selection += select([[candidate]], build=partial(checked_gains, task))
    selection.winner()  # Raises unless one has passed.
    designs: list[Design] = []
    slowest = np.inf
    for loop in (verdict.candidate.loop for verdict in selection if not verdict.faults):
        multiplier = largest_multiplier(loop.cycle)
        # Beyond the slowest uncontrollable pole, more input buys nothing.
        if multiplier < 0.999 * slowest:
            designs.append(design_of(loop))
            slowest = multiplier
    return EffortTradeoff(tuple(designs), sine_input(task.model, task.specification))


def _cheapest_for_each_decay(search: PoleSearch) -> list[Candidate]:
    """Return the candidate that needs the least input, for each pole decay rate in the search."""
    by_usage = sorted(search.grid().items(), key=lambda item: -item[1].usage)
    return list({decay: candidate for (decay, _), candidate in by_usage}.values())
