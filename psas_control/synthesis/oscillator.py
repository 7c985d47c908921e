"""Offsets and a switching surface that turn a reduction into the wanted oscillation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from psas_control.engine.arrays import Array, ComplexArray
from psas_control.engine.linalg import homogeneous
from psas_control.model.controller import SwitchingController
from psas_control.model.errors import InfeasibleError
from psas_control.model.plant import Plant
from psas_control.synthesis.reduction import Reduction
from psas_control.synthesis.waveform import periodic_starts, signal_ranges


@dataclass(frozen=True, eq=False)
class Oscillator:
    """A candidate controller and its predicted cycle, in the scaled units of its problem.

    Attributes
    ----------
    ranges
        The least and greatest value of the output and then of each input, (signal, 2).
    multiplier
        The size of the largest Floquet multiplier.
    """

    reduction: Reduction
    K: Array
    d: Array
    normal: Array
    level: float
    starts: Array
    dwells: Array
    ranges: Array
    multiplier: float

    @property
    def peak_input(self) -> Array:
        """The greatest size of each input, in the user's units."""
        return np.abs(self.ranges[1:]).max(axis=1) * self.reduction.problem.plant.input_units

    def fitted(self) -> Oscillator:
        """Scale the cycle to the amplitude, and move it along the equilibria to the offset."""
        wanted, unit_offset = self.reduction.problem.specification, self.reduction.unit_offset
        gain = 2 * wanted.amplitude / np.ptp(self.ranges[0])
        shift = (wanted.offset or 0.0) - gain * self.ranges[0].mean()
        if unit_offset is None:
            if wanted.offset is not None and abs(shift) > 1e-8 * wanted.amplitude:
                raise InfeasibleError(
                    f"offset {wanted.offset:g} cannot be set, because the DC gain from the input to "
                    "this output is zero; leave offset=None, or choose another output"
                )
            shift, unit_offset = 0.0, (0 * self.normal, 0 * self.d[0])
        state, inputs = (shift * each for each in unit_offset)
        return replace(
            self,
            d=gain * self.d + inputs - self.K @ state,
            level=gain * self.level + self.normal @ state,
            starts=gain * self.starts + state,
            ranges=gain * self.ranges + np.append(shift, inputs)[:, None],
        )

    def controller(self, plant: Plant) -> SwitchingController:
        """Return the controller in the user's units, with the plant's names."""
        units = self.reduction.problem.plant
        normal = self.normal / units.state_units
        size = scipy.linalg.norm(normal)
        return SwitchingController(
            self.K * units.input_units[:, None] / units.state_units,
            self.d * units.input_units,
            (normal / size, self.level / size),
            inputs=plant.state_labels,
            outputs=plant.input_labels,
        )

    def cycle_guess(self) -> tuple[tuple[int, int], Array, Array]:
        units = self.reduction.problem.plant
        return (0, 1), self.starts * units.state_units, self.dwells / units.omega


def oscillator_of(reduction: Reduction, pairs: ComplexArray, dwells: Array) -> Oscillator:
    """Return the oscillator with these poles and dwell times, of whatever size comes out."""
    plant, L = reduction.problem.plant, reduction.L
    planar_gains = np.array([reduction.planar_gain(pair) for pair in pairs])
    K = reduction.K + reduction.push[:, None] * (planar_gains @ L)[:, None]
    pushes = square_wave(dwells)
    d = np.outer(pushes, reduction.push)
    laws = np.concatenate([K, d[..., None]], axis=2)
    fields = np.array(
        [homogeneous(np.column_stack([plant.A, 0 * plant.c]) + plant.B @ law) for law in laws]
    )
    readouts = np.array([np.vstack([np.append(plant.c, 0) + plant.D @ law, law]) for law in laws])
    starts = periodic_starts(scipy.linalg.expm(fields * dwells[:, None, None]))
    ranges = signal_ranges(fields, readouts, starts, dwells)

    chord = L @ (starts[1] - starts[0])[:-1]
    normal = np.array([chord[1], -chord[0]]) @ L
    speeds = normal @ fields[:, :-1] @ starts.T  # (mode, switch)
    normal *= np.sign(speeds[0, 1])
    jumps = speeds[0, 0] * speeds[1, 1] / (speeds[1, 0] * speeds[0, 1])
    planar = jumps * np.exp(pairs.sum(axis=1).real @ dwells)
    multiplier = np.exp(reduction.rest_poles.real * dwells.sum()).max(initial=planar)
    level = normal @ starts[:, :-1].mean(axis=0)
    return Oscillator(reduction, K, d, normal, level, starts[:, :-1], dwells, ranges, multiplier)


def square_wave(dwells: Array) -> Array:
    """Return a level for each mode, with zero mean. The shorter mode has the higher one.

    So duties of 0.3 and 0.7 give one controller, with its modes in either order.
    """
    levels = np.array([dwells[1], -dwells[0]]) / dwells.sum()
    return levels if dwells[0] <= dwells[1] else -levels
