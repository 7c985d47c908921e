"""One period of a forcing signal, as straight lines, which the engine follows exactly."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array, ComplexArray, IntArray
from psas_control.base.checks import as_vector

WaveformLike: TypeAlias = "str | Callable[[float], float] | ArrayLike"

FIRST_KNOTS = 128  # A function is first sampled at this many even phases.
MOST_KNOTS = 4096  # A function that needs more straight lines is refused.
STRAIGHT = 2e-4  # How far a function may stray from its chords, as a share of its range.
STEP = 2.0**-24  # A jump becomes a ramp over this share of the period.
NAMED: dict[str, Callable[[float], float]] = {
    "sine": lambda phase: np.sin(2 * np.pi * phase),
    "square": lambda phase: 1.0 if phase < 0.5 else -1.0,
}


class Waveform(NamedTuple):
    """One period of a signal, as values joined by straight lines.

    The phases increase from 0 to 1, and the last value repeats the first.
    """

    phases: Array
    values: Array

    @property
    def slopes(self) -> Array:
        return np.diff(self.values) / np.diff(self.phases)

    def harmonics(self, orders: IntArray) -> ComplexArray:
        """Return the exact Fourier coefficient for each harmonic number in `orders`.

        ``orders[0]`` must be 0.
        """
        widths = np.diff(self.phases)
        rises = np.diff(self.values)
        middles = self.phases[:-1] + widths / 2
        mean = widths @ (self.values[:-1] + rises / 2)
        # By parts, each line counts as a step by its rise, blurred over its width.
        steps = [
            rises * np.sinc(k * widths) @ np.exp(-2j * np.pi * k * middles) for k in orders[1:]
        ]
        return np.append(mean, steps / (2j * np.pi * orders[1:]))


def as_waveform(waveform: WaveformLike) -> Waveform:
    """Return one period of a forcing signal as a piecewise linear `Waveform`.

    `waveform` is "sine", "square", a function of the phase in [0, 1), or evenly spaced samples.
    """
    if isinstance(waveform, str):
        if waveform not in NAMED:
            raise ValueError(
                f"waveform must be one of {list(NAMED)}, a function of the phase in [0, 1), "
                f"or samples of one period; received {waveform!r:.60}"
            )
        waveform = NAMED[waveform]
    if callable(waveform):
        phases, values = _traced(waveform)
    else:
        samples = as_vector(waveform, "waveform")
        phases = np.linspace(0, 1, len(samples) + 1)
        values = np.append(samples, samples[:1])
    if len(values) == 0 or np.ptp(values) == 0:
        raise ValueError("waveform is constant, so nothing can lock to it; give one that varies")
    is_corner = np.r_[True, np.diff(Waveform(phases, values).slopes) != 0, True]
    return Waveform(phases[is_corner], values[is_corner])


def _traced(function: Callable[[float], float]) -> tuple[Array, Array]:
    """Return the phases and values of a piecewise linear approximation to a periodic function.

    Each segment is halved until the approximation matches the function at the segment's midpoint.
    This also locates the function's jumps.
    """

    def sampled(phases: Array) -> Array:
        return as_vector([function(p % 1) for p in phases.tolist()], "waveform", len(phases))

    phases = np.linspace(0, 1, FIRST_KNOTS + 1)
    values = sampled(phases)
    while len(phases) <= MOST_KNOTS:
        middles = (phases[1:] + phases[:-1]) / 2
        found = sampled(middles)
        is_off = np.abs(found - (values[1:] + values[:-1]) / 2) > STRAIGHT * np.ptp(values)
        at = np.flatnonzero(is_off & (np.diff(phases) > STEP))
        if not len(at):
            return phases, values
        phases = np.insert(phases, at + 1, middles[at])
        values = np.insert(values, at + 1, found[at])
    raise ValueError(
        f"waveform is too rough for {MOST_KNOTS} straight lines; it must be a fixed function of "
        "the phase in [0, 1), or else give samples of one period"
    )
