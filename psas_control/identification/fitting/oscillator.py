"""From fitted arcs to a switching system whose cycle they are.

A planar curve of arcs fixes one mode for each arc. It is the measured curve itself where that
has a suitable shape, and otherwise a hidden one with the same poles and dwell times, of which
the channels are outputs.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import linprog

from psas_control.base.arrays import Array
from psas_control.identification.fitting.curve import Arcs, cross
from psas_control.model.systems.mode import Mode
from psas_control.model.systems.system import SwitchingSystem, switching_system

# An arc flatter than this, against its chord, would need a nearly singular change of coordinates.
_LEAST_BULGE = 2e-3
# So would a channel as a state, if it has nearly the same value at both switches.
_LEAST_CHORD = 0.25
# The times on an arc, from 0 to 1, at which it must lie within its sector.
_SAMPLES = np.concatenate([[1e-4], np.linspace(0.01, 0.99, 30), [1 - 1e-4]])


@dataclass(frozen=True, eq=False)
class Oscillator:
    """A fitted two-state oscillator, described by the closed curves of its states and outputs.

    `states` is the curve of the states, and `channels` is the curve of the outputs. `shown` lists
    the measured channels that serve as the first states; any other state is unmeasured. With more
    than two arcs, the modes' regions are wedges that meet at the point `centre`.
    """

    channels: Arcs
    states: Arcs
    shown: list[int]
    centre: Array | None = None

    def system(self, period: float, labels: list[str] | None = None) -> SwitchingSystem:
        """Return the switching system whose limit cycle is the fitted curve, with this `period`.

        `labels` are the channels' names. The outputs get these names. A state that equals a channel
        also gets that channel's name.
        """
        modes = [self._mode(arc, period * share) for arc, share in enumerate(self.states.shares)]
        names: dict[str, Any] = {}
        if labels is not None:
            shown = [labels[channel] for channel in self.shown]
            hidden = [f"hidden[{i}]" for i in range(2) if f"hidden[{i}]" not in shown]
            names = {"outputs": labels, "states": (shown + hidden)[:2]}
        if self.centre is None:
            return switching_system(modes, self._chord_line(), **names)
        return switching_system(modes, regions=self._sectors(self.centre), **names)

    def in_units(self, offsets: Array, scales: Array) -> Oscillator:
        """Return the oscillator with each channel mapped to ``offset + scale * channel``."""

        def scaled(arcs: Arcs, offsets: Array, scales: Array) -> Arcs:
            return replace(arcs, knots=offsets + arcs.knots * scales, heights=arcs.heights * scales)

        shift = np.zeros(2)
        factor = np.full(2, scales[self.shown[0]] if self.shown else 1.0)
        count = len(self.shown)
        shift[:count] = offsets[self.shown]
        factor[:count] = scales[self.shown]
        centre = None if self.centre is None else shift + factor * self.centre
        channels = scaled(self.channels, offsets, scales)
        states = scaled(self.states, shift, factor)
        return Oscillator(channels, states, self.shown, centre)

    def _mode(self, arc: int, dwell: float) -> Mode:
        """Return the mode whose state and outputs trace arc number `arc` in the time `dwell`."""
        start = self.states.knots[arc]
        shape = self.states.shapes[arc]
        # C takes the chord and the height of the states to those of the channels.
        frame = np.array([self.states.chords[arc], self.states.heights[arc]])
        channel_frame = np.array([self.channels.chords[arc], self.channels.heights[arc]])
        C = np.linalg.solve(frame, channel_frame).T
        C[self.shown] = np.eye(2)[: len(self.shown)]  # These rows are exact, without rounding.
        A, b = shape.mode(start, frame[0], frame[1], dwell)
        return Mode(A, b, C=C, c=self.channels.knots[arc] - C @ start)

    def _chord_line(self) -> tuple[Array, float]:
        """Return the switching line through the two switch states, as (normal, offset).

        Arc 0 lies on the side where ``normal @ x < offset``.
        """
        normal = self.states.chords[0, ::-1] * [1, -1]
        normal = normal / np.abs(normal).max() * -np.sign(normal @ self.states.heights[0])
        return normal + 0.0, float(normal @ self.states.knots[0])  # Adding 0.0 turns -0.0 into 0.0.

    def _sectors(self, centre: Array) -> list[tuple[Array, Array]]:
        """Return each mode's region as a pair (H, h), which stands for ``H @ x <= h``.

        The region is the wedge between the rays from `centre` through the ends of the mode's arc.
        """
        rays = self.states.knots - centre
        normals = np.sign(cross(rays[0], rays[1])) * rays[:, ::-1] * [1, -1]
        normals /= np.abs(normals).max(axis=1, keepdims=True)
        faces = np.column_stack([normals, normals @ centre])
        pairs = np.stack([faces, -np.roll(faces, -1, axis=0)], axis=1)
        return [(pair[:, :2], pair[:, 2]) for pair in pairs]


def as_states(arcs: Arcs) -> Oscillator | None:
    """Return an oscillator whose two states are the two measured channels of `arcs`, or None.

    The plane must be split into one region for each arc, either by a line or by rays from one
    point. The result is None if no such split exists.
    """
    if arcs.knots.shape[1] != 2 or np.linalg.norm(arcs.chords, axis=1).min() < 1e-2:
        return None
    squared_lengths = np.sum(arcs.chords**2, axis=1)
    bulges = cross(arcs.heights, arcs.chords) / squared_lengths
    # The sign of the enclosed area gives the direction: 1 is anticlockwise.
    signed_area = bulges @ squared_lengths + cross(arcs.knots, arcs.chords).sum()
    turn = np.sign(signed_area) if signed_area else 1.0
    # A straight arc is bent a little, and so is one that noise has bent the wrong way.
    is_flat = (turn * bulges < _LEAST_BULGE) & (turn * bulges > -2 * _LEAST_BULGE)
    outwards = arcs.chords[:, ::-1] * [1, -1]
    lifts = np.where(is_flat, turn * _LEAST_BULGE - bulges, 0)
    bent = replace(arcs, heights=arcs.heights + lifts[:, None] * outwards)
    if len(arcs.shapes) == 2:
        is_loop = (turn * (bulges + lifts) > 0).all() and not is_flat.all()
        return Oscillator(bent, bent, [0, 1]) if is_loop else None
    centre = _star_centre(bent, turn)
    return None if centre is None else Oscillator(bent, bent, [0, 1], centre)


def hidden_pair(arcs: Arcs) -> Oscillator:
    """Return a two-mode oscillator with two unmeasured states, and outputs that trace `arcs`.

    Its modes switch where the second state changes sign.
    """
    knots = np.array([[1.0, 0], [-1, 0]])
    heights = np.array([[0, -1.0], [0, 1]])
    return Oscillator(arcs, replace(arcs, knots=knots, heights=heights), [])


def with_hidden(arcs: Arcs) -> Iterator[Oscillator]:
    """Yield candidate oscillators whose outputs trace `arcs`, using unmeasured states.

    Candidates that use one measured channel as a state come first. Candidates with two unmeasured
    states come last.
    """
    count = len(arcs.shapes)
    if count > 2:
        yield from (_hidden_sectors(arcs, bulge) for bulge in (0.3, 1.0, 4.0))
        return
    has_one_channel = arcs.knots.shape[1] == 1
    if has_one_channel and abs(arcs.chords[0, 0]) > _LEAST_CHORD * np.abs(arcs.heights).max():
        # The channel is the first state, and only the second is hidden.
        pair = hidden_pair(arcs).states
        knots = np.hstack([arcs.knots, pair.knots[:, 1:]])
        heights = np.hstack([arcs.heights, pair.heights[:, 1:]])
        yield Oscillator(arcs, replace(arcs, knots=knots, heights=heights), [0])
    yield hidden_pair(arcs)


def _hidden_sectors(arcs: Arcs, bulge: float) -> Oscillator:
    """Return an oscillator whose outputs trace `arcs`, and whose two states are made up.

    The state plane is cut like a pie into equal wedges, one for each mode. The state circles the
    origin through them. `bulge` sets how far its path bends outwards in each wedge.
    """
    angles = 2 * np.pi * np.arange(len(arcs.shapes)) / len(arcs.shapes)
    knots = np.column_stack([np.cos(angles), np.sin(angles)])
    heights = []
    for shape, start, end in zip(arcs.shapes, knots, np.roll(knots, -1, axis=0), strict=True):
        A, b = shape.field()
        ramp, bump = np.linalg.solve(A, -b)  # The equilibrium.
        # The equilibrium's share of the first knot must be negative; `bump` is negative there.
        p = max(bulge, 1.5 * (1 - ramp) / -bump)
        heights.append(p * start + bulge * end)
    states = replace(arcs, knots=knots, heights=np.array(heights))
    return Oscillator(arcs, states, shown=[], centre=np.zeros(2))


def _star_centre(arcs: Arcs, turn: float) -> Array | None:
    """Return a centre from which the plane can be split into one wedge for each arc, or None.

    The wedges are bounded by rays from the centre through the arcs' ends, and each arc must stay in
    its own wedge. The centre with the most clearance is chosen. `turn` is 1 if the curve runs
    anticlockwise, and -1 if it runs clockwise.
    """
    pairs = []
    ends = np.roll(arcs.knots, -1, axis=0)
    for arc, (start, end) in enumerate(zip(arcs.knots, ends, strict=True)):
        points = arcs.along(arc, _SAMPLES)
        pairs += [(start, point) for point in points]
        pairs += [(point, end) for point in points]
        pairs.append((start, end))
    firsts, seconds = np.array(pairs).transpose(1, 0, 2)
    # Seen from the centre, each second point lies further round than the first.
    along = seconds - firsts
    lengths = np.maximum(np.linalg.norm(along, axis=1, keepdims=True), np.finfo(float).tiny)
    outwards = turn * along[:, ::-1] * [1, -1] / lengths
    # The unknowns are the centre and its clearance from each pair's line, which is maximised.
    rows = np.column_stack([outwards, np.ones(len(along))])
    offsets = np.sum(outwards * firsts, axis=1)
    best = linprog([0, 0, -1], rows, offsets, bounds=(-1e3, 1e3)).x
    if best is None or best[2] < 1e-3:
        return None
    rays = arcs.knots - best[:2]
    following = np.roll(rays, -1, axis=0)
    angles = np.arctan2(turn * cross(rays, following), np.sum(rays * following, axis=1))
    winds_once = angles.sum() < 3 * np.pi
    return best[:2] if winds_once else None
