"""The paper's design from a rate and two amplitudes."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.base.checks import as_matrix, as_period, as_vector
from psas_control.base.errors import InfeasibleError
from psas_control.base.peaks import highest
from psas_control.evaluation.specification import as_duty
from psas_control.model.systems.partition import Surface, as_partition
from psas_control.model.systems.system import SwitchingSystem
from psas_control.synthesis.planar.arc import (
    REPRODUCED,
    Shape,
    as_shapes,
    line_through,
    oscillator_from,
)

DEFAULT_SURFACE = ([1, 0], 0)
CHORD_CLEARANCE = 0.7  # By default, the ratio between half the chord and the nearest amplitude.
# Crowded towards both ends of an arc, where fast poles act and where an extremum may hide.
SHARES = (1 - np.cos(np.linspace(0, np.pi, 131)[1:-1])) ** 2 / 4


def design_from_amplitudes(
    amplitudes: ArrayLike,
    *,
    period: float | None = None,
    omega: float | None = None,
    frequency: float | None = None,
    kinds: str | Sequence[str] = ("max", "max"),
    duty: float = 0.5,
    surface: Any = None,
    switch_states: ArrayLike | None = None,
    poles: Any = None,
) -> SwitchingSystem:
    """Build a planar two-mode system whose limit cycle has a given period and amplitudes.

    The cycle has one arc in each mode, and the arcs join at two switch states. An arc's amplitude
    is its greatest or least distance from the midpoint of the switch states. This is Definition 4
    in Hanke and Stursberg's paper. Each amplitude is the true extremum of that distance along its
    arc. The cycle is globally stable by construction.

    Parameters
    ----------
    amplitudes : array_like
        One amplitude for each mode, or a single amplitude for both modes.
    period, omega, frequency : float
        Exactly one: the period, the angular frequency (rad/s) or the frequency (Hz).
    kinds : pair of "max" or "min", optional
        Whether each amplitude is its arc's greatest or least distance from the midpoint. A "max"
        amplitude must exceed half the distance between the switch states. A "min" amplitude must be
        less than half that distance.
    duty : float, optional
        The fraction of the period spent in mode 0.
    surface : (normal, offset), optional
        The switching line. By default it passes through `switch_states`, and the cycle turns
        clockwise. If `switch_states` is also omitted, the line is ``x[0] = 0``.
    switch_states : array_like, (2, 2), optional
        Where each arc starts. By default the two states are spaced to suit the amplitudes. Their
        midpoint is then the point on the surface that is nearest the origin.
    poles : array_like, optional
        As in `design_from_points`.

    Returns
    -------
    SwitchingSystem

    Raises
    ------
    InfeasibleError
        If the amplitudes contradict the switch states or each other.
    """
    amplitudes = as_vector(amplitudes, "amplitudes", 2, fill=True)
    is_max = _as_kinds(kinds)
    if (amplitudes <= 0).any():
        raise ValueError(f"amplitudes must be positive, received {amplitudes.tolist()}")
    duty = as_duty(duty)
    dwells = as_period(period, omega, frequency) * np.array([duty, 1 - duty])
    shapes = as_shapes(poles, dwells)
    if switch_states is None:
        line = _as_line(DEFAULT_SURFACE if surface is None else surface)
        starts = _starts_on(line, _default_half_chord(amplitudes, is_max))
    else:
        starts = as_matrix(switch_states, "switch_states", 2, 2)
        line = _line_for(starts, surface)
    half_chord = (starts[1] - starts[0]) / 2
    radius = float(np.hypot(*half_chord))
    _check_amplitudes(amplitudes, is_max, radius)
    across = line.normal / np.hypot(*line.normal) * radius
    unit_heights = np.array(list(map(_unit_height, shapes, amplitudes / radius, is_max)))
    # The second arc runs back on the other side, so its height changes sign.
    heights = unit_heights @ [half_chord, -across] * [[1], [-1]]
    system, cycle = oscillator_from(shapes, starts, heights, dwells, line)
    reached = np.where(is_max, cycle.amplitudes.max, cycle.amplitudes.min)
    if not np.allclose(reached, amplitudes, rtol=REPRODUCED, atol=0):
        raise InfeasibleError(
            f"with these poles the amplitudes come out as {reached.tolist()}; use poles nearer "
            "to the inverse of the dwell times"
        )
    return system


def _as_kinds(kinds: str | Sequence[str]) -> list[bool]:
    """Return, for each mode, True if its kind is "max" and False if it is "min"."""
    given = [kinds] * 2 if isinstance(kinds, str) or not np.iterable(kinds) else list(kinds)
    if len(given) != 2 or not all(kind in ("max", "min") for kind in given):
        raise ValueError(f'kinds must be "max" or "min" for each mode, received {kinds!r:.60}')
    return [kind == "max" for kind in given]


def _as_line(surface: Any) -> Surface:
    """Return the user's switching surface as a checked line in the plane."""
    return cast(Surface, as_partition(surface, None, 0, 2, 2).surface)


def _default_half_chord(amplitudes: Array, is_max: list[bool]) -> float:
    """Return a default for half the distance between the two switch states.

    `is_max` says whether each amplitude is a maximum or a minimum. The result is smaller than every
    maximum and larger than every minimum.
    """
    if all(is_max):
        return float(amplitudes.min() * CHORD_CLEARANCE)
    if not any(is_max):
        return float(amplitudes.max() / CHORD_CLEARANCE)
    least, greatest = amplitudes[np.argsort(is_max)]
    if least >= greatest:
        raise InfeasibleError(
            f"the least amplitude of one arc ({least:g}) must be below the greatest of the other "
            f"({greatest:g}), because the arcs share their ends; swap the kinds or the amplitudes"
        )
    return float(np.sqrt(least) * np.sqrt(greatest))


def _starts_on(line: Surface, radius: float) -> Array:
    """Return two switch states on `line`, centred on its point nearest the origin.

    Each lies at the distance `radius` from that point.
    """
    size = np.hypot(*line.normal)
    across = line.normal / size
    return across * line.offset / size + radius * np.outer([-1, 1], [-across[1], across[0]])


def _line_for(starts: Array, surface: Any) -> Surface:
    """Return the switching line: `surface` if given, or else the line through `starts`.

    Raise ValueError if a switch state in `starts` lies off the given surface.
    """
    through = line_through(starts)
    if surface is None:
        return through
    line = _as_line(surface)
    misses = np.abs(starts @ line.normal - line.offset) / np.hypot(*line.normal)
    if misses.max() > 1e-9 * np.abs(starts).max():
        raise ValueError(
            f"switch_states[{misses.argmax()}] lies {misses.max():.3g} off the surface; move it "
            "there, or leave surface out to use the line through the switch states"
        )
    return line


def _check_amplitudes(amplitudes: Array, is_max: list[bool], radius: float) -> None:
    """Raise InfeasibleError if an arc's amplitude is impossible with these switch states.

    An amplitude is a distance from the midpoint of the two switch states. Every arc starts and ends
    at the distance `radius`. So an amplitude that is a maximum (`is_max`) must exceed `radius`, and
    an amplitude that is a minimum must be less than `radius`.
    """
    for amplitude, is_greatest in zip(amplitudes, is_max, strict=True):
        if is_greatest and amplitude <= radius:
            side = "below"
            remedy = "ask for more, or move them closer"
        elif not is_greatest and amplitude >= radius:
            side = "above"
            remedy = "ask for less, or move them apart"
        else:
            continue
        if amplitude == radius:
            side = "equal to"
        raise InfeasibleError(
            f"amplitude {amplitude:g} is {side} half the distance between the switch states "
            f"({radius:g}); {remedy}"
        )


def _unit_height(shape: Shape, amplitude: float, is_max: bool) -> Array:
    """Return the vector by which an arc from (-1, 0) to (1, 0) must bulge to meet `amplitude`.

    The amplitude is the arc's greatest distance from the origin if `is_max`, and otherwise its
    least distance.
    """
    A, b = shape.field()
    ramp_rates, bump_rates = np.column_stack([b, A[:, 0] + b])  # At the start and at the end.
    # Lean the bump's top to the middle, but never so that the arc turns back. A rate has at most
    # one zero on the arc, so its signs at the ends decide.
    ramp_at_peak = shape.basis(np.array([shape.peak]))[0][0]
    lean = np.clip(1 - 2 * ramp_at_peak, *-2 * ramp_rates / bump_rates)
    sign = -1 if is_max else 1

    def squared_height(shares: Array) -> Array:
        """Return the squared bulge that would put the arc at distance `amplitude` from the origin.

        There is one value for each time in `shares`, negated if the amplitude is a maximum.
        """
        ramp, bump = shape.basis(shares)
        return sign * (amplitude**2 - (2 * ramp + lean * bump - 1) ** 2)[None] / bump**2

    return np.array([lean, np.sqrt(sign * highest(squared_height, SHARES)[0][0])])
