"""A limit cycle, as users see it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array, BoolArray, ComplexArray
from psas_control.base.checks import as_vector, frozen
from psas_control.base.errors import NoLimitCycleError, warn
from psas_control.base.report import Report, Section, draw, show
from psas_control.cycles import floquet
from psas_control.cycles.amplitudes import Amplitudes, amplitudes_of
from psas_control.cycles.instants import unfolding
from psas_control.cycles.orbit import Orbit, chain_of_modes
from psas_control.cycles.shooting import confirmed, nearest_to_closed
from psas_control.cycles.solver import Failure
from psas_control.engine.layout import Part
from psas_control.engine.readout import Signals, read_out
from psas_control.engine.tables import Samples
from psas_control.model.systems.network import Network
from psas_control.model.systems.piecewise import layout_of
from psas_control.model.systems.system import SwitchingSystem

MOST_OUTPUTS_SHOWN = 12
ONE_SIDED = "the multipliers are one-sided, since events coincide and their order matters"


@dataclass(frozen=True, eq=False, repr=False)
class LimitCycle(Report):
    """An isolated periodic orbit, made of arcs that each lie in one mode.

    Time zero is the start of the first arc. The first arc is chosen to make `mode_sequence`
    lexicographically smallest, for example (0, 1, 2) rather than (1, 2, 0).

    With a clock or a forcing, time zero is a tick: the start of a clock or forcing period. The
    cycle lasts a whole number of those periods. Each tick ends an arc. An arc also ends when a
    relay with dead time decides to switch.
    """

    _orbit: Orbit

    def __post_init__(self) -> None:
        if not self._orbit.is_closed:
            raise NoLimitCycleError("the arcs that were found do not join; try another start")

    @property
    def system(self) -> Any:
        """Return the system that has this cycle."""
        return self._orbit.system

    @property
    def period(self) -> float:
        """Return the cycle's period: the shortest time after which it repeats."""
        return self._orbit.period

    @property
    def omega(self) -> float:
        """Return the angular frequency, in radians per unit of time."""
        return 2 * math.pi / self.period

    @property
    def frequency(self) -> float:
        """Return the frequency, in cycles per unit of time."""
        return 1 / self.period

    @cached_property
    def mode_sequence(self) -> tuple[Any, ...]:
        """Return the mode of each arc.

        In a network, each arc has a tuple with one mode per oscillator. In a system with n modes, a
        sliding arc has the mode number n.
        """
        parts = layout_of(self.system).parts
        modes = [tuple(map(Part.mode_number, parts, codes)) for codes in self._orbit.codes]
        return tuple(each if isinstance(self.system, Network) else each[0] for each in modes)

    @property
    def sliding(self) -> BoolArray:
        """Return whether each arc slides."""
        return np.array([np.any(np.greater_equal(c, self._nmodes)) for c in self._orbit.codes])

    @property
    def dwell_times(self) -> Array:
        """Return how long each arc lasts."""
        return frozen(self._orbit.dwells.view())

    @property
    def switch_times(self) -> Array:
        """Return when each arc starts."""
        return self._orbit.switch_times

    @property
    def switch_states(self) -> Array:
        """Return the state at the start of each arc. The result has shape (arc, state)."""
        return frozen(self._orbit.starts[:, self._orbit.shown])

    @cached_property
    def multipliers(self) -> Array | ComplexArray:
        """Return the Floquet multipliers without the trivial 1, largest first.

        A multiplier too small to tell from rounding error is given as 0. A system with a clock has
        no trivial multiplier. The multiplier 1 of a conserved quantity is left out too.

        If events coincide and their order matters, there is a warning. The multipliers are then
        valid only for perturbations that make the events occur in one particular order.
        """
        if unfolding(self._orbit).one_sided:
            warn(f"{ONE_SIDED}; check stability with switching_response from nearby starts")
        return frozen(floquet.multipliers(self._orbit))

    @property
    def is_stable(self) -> bool:
        """Return whether nearby runs converge to the cycle. For distant runs, see `certify`."""
        return bool((np.abs(self.multipliers) < 1 - 1e-12).all())

    @cached_property
    def amplitudes(self) -> Amplitudes:
        """Return how far the cycle's state is from a centre point.

        The centre is the average of the states at which the cycle switches. The result gives the
        distance as a function of time, and its extremes on each arc. This amplitude is Definition 4
        of Hanke and Stursberg's paper. For the range of an output, see `output_range`.
        """
        return amplitudes_of(self._orbit, self._arc_names)

    @property
    def output_range(self) -> Array:
        """Return the least and greatest value of each output, in an array of shape (output, 2)."""
        return self._ranges[: self.system.noutputs]

    @property
    def control_range(self) -> Array:
        """Return the least and greatest value of each plant input.

        The result has shape (input, 2).
        """
        return self._ranges[self.system.noutputs :]

    def states(self, t: ArrayLike) -> Array:
        """Return the states at the times `t`. The result has shape (state, time)."""
        return self._signals(t).states

    def outputs(self, t: ArrayLike) -> Array:
        """Return the outputs at the times `t`. The result has shape (output, time)."""
        return self._signals(t).outputs

    def controls(self, t: ArrayLike) -> Array:
        """Return the plant's inputs at the times `t`.

        The result has shape (input, time). Only a closed loop has plant inputs.
        """
        return self._signals(t).controls

    def plot(self, **kwargs: Any) -> ct.ControlPlot:
        """Draw the phase portrait around the cycle; see `phase_portrait_plot`."""
        return draw("phase_portrait_plot", self, **kwargs)

    @property
    def _nmodes(self) -> list[int]:
        return [part.nmodes for part in layout_of(self.system).parts]

    @property
    def _arc_names(self) -> list[Any]:
        return [
            "sliding" if slides and isinstance(mode, int) else mode
            for mode, slides in zip(self.mode_sequence, self.sliding, strict=True)
        ]

    def _signals(self, t: ArrayLike) -> Signals:
        return read_out(self._orbit.catalogue, self._orbit.at(as_vector(t, "t")))

    @cached_property
    def _ranges(self) -> Array:
        """Return a row (least, greatest) for each signal. Outputs come before plant inputs."""

        def signals(samples: Samples) -> Array:
            read = read_out(self._orbit.catalogue, samples)
            return np.vstack([read.outputs, read.controls])

        arcs = np.flatnonzero(self.dwell_times).tolist()
        values = np.array([self._orbit.extremes(arc, signals)[0] for arc in arcs])
        return frozen(np.column_stack([values[..., 0].min(axis=0), values[..., 1].max(axis=0)]))

    def _shown_multipliers(self) -> str:
        """Return the multipliers as text.

        For multipliers that are lost in rounding error, the text gives only their count.
        """
        # In the plane a closed form gives even the smallest, and a reset can give a true zero.
        are_zeros_exact = self.system.nstates == 2 or bool(self._orbit.jumps)
        known = self.multipliers[(self.multipliers != 0) | are_zeros_exact]
        lost = len(self.multipliers) - len(known)
        return show(known) + (f", and {lost} below rounding" if lost else "")

    def _describe(self) -> tuple[str, list[Section]]:
        summary = [
            ("period", self.period),
            ("omega", self.omega),
            ("multipliers", self._shown_multipliers()),
        ]
        if self._orbit.conserved is not None:
            summary.append(
                ("note", "a quantity is conserved, and each of its values has its own cycle")
            )
        if times := unfolding(self._orbit).one_sided:
            summary.append(("note", f"{ONE_SIDED}, at t = {show(np.array(times))}"))
        arcs = list(zip(self._arc_names, self.dwell_times, self.switch_states, strict=True))
        outputs: list[tuple[Any, ...]] = [
            (label, low, high, (high - low) / 2)
            for label, (low, high) in zip(self.system.output_labels, self.output_range, strict=True)
        ]
        return f"LimitCycle, {'stable' if self.is_stable else 'not stable'}", [
            Section(list(summary)),
            Section(outputs[:MOST_OUTPUTS_SHOWN], ("output", "least", "greatest", "amplitude")),
            Section(arcs, ("mode", "dwell time", "starts at"), "Arcs"),
        ]


def cycle_near(
    system: SwitchingSystem, modes: ArrayLike, switch_states: ArrayLike, dwell_times: ArrayLike
) -> LimitCycle | Failure:
    """Return the non-sliding limit cycle near a guess, or a `Failure` that says why there is none.

    The guess gives each arc's mode, start state and dwell time. The solution is checked.
    """
    return isolated_cycle(chain_of_modes(system, modes, switch_states, dwell_times))


def isolated_cycle(guess: Orbit) -> LimitCycle | Failure:
    """Solve for the limit cycle near a guess and check it. Return the cycle or a `Failure`."""
    if isinstance(orbit := confirmed(guess), Failure):
        return orbit
    return LimitCycle(orbit) if floquet.is_isolated(orbit) else Failure.NOT_ISOLATED


def known_cycle(guess: Orbit) -> LimitCycle | Failure:
    """Return the cycle near a guess, or a `Failure` if its arcs cannot be made to join.

    Nothing else is checked. The caller must know that the cycle is isolated and stays in its
    regions.
    """
    if isinstance(orbit := nearest_to_closed(guess), Failure):
        return orbit
    return LimitCycle(orbit) if orbit.is_closed else Failure.UNCONVERGED


def orbit_of(cycle: LimitCycle) -> Orbit:
    """Return the `Orbit` that holds a cycle's arcs. It is for internal use only."""
    return cycle._orbit


def largest_multiplier(cycle: Any) -> float:
    """Return the largest modulus of the cycle's Floquet multipliers, or 0 if there are none.

    A cycle of a first-order system has no multipliers.
    """
    return float(np.abs(cycle.multipliers).max(initial=0))
