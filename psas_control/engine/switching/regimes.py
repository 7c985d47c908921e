"""What a part can be doing: following one mode, or sliding where several meet.

A regime is named by a code: first the modes, then the pairs of modes, then the sets of modes.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from psas_control.base.arrays import Array
from psas_control.engine.layout import Layout, Part
from psas_control.engine.switching.junction import Junction, slide_among
from psas_control.engine.switching.sliding import Slide, slide_between


@dataclass(frozen=True, eq=False)
class Regime:
    """A mode or a sliding motion of one subsystem, with its vector field and its guards.

    The motion lasts while no guard is positive. `jumps` holds the indices of the jumps that can end
    the motion. A jump fires when its affine function in `triggers` rises to zero.
    """

    part: int
    code: int
    field: Array
    guards: Array
    slide: Slide | Junction | None = None
    jumps: tuple[int, ...] = ()
    triggers: Array | None = None

    @property
    def exits(self) -> Array:
        """Return the affine functions that can end this motion: guards, then jump triggers."""
        return self.guards if self.triggers is None else np.vstack([self.guards, self.triggers])


def sliding_code(part: Part, first: int, second: int) -> int:
    """Return the integer that identifies sliding between the modes `first` and `second`."""
    return part.nmodes * (1 + first) + second


def junction_code(part: Part, modes: Iterable[int]) -> int:
    """Return the integer that identifies sliding among all of `modes`.

    The integer is a fixed offset plus one bit for each mode.
    """
    return sliding_code(part, part.nmodes, 0) + sum(1 << mode for mode in modes)


def common_face(part: Part, first: int, second: int) -> tuple[int, int] | None:
    """Find the surface between two modes, and return its index among each mode's guards.

    Return None if the modes have no common surface, or more than one.
    """
    opposite = (part.guards[first][:, None] == -part.guards[second][None]).all(axis=2)
    pairs = np.argwhere(opposite)
    return (int(pairs[0, 0]), int(pairs[0, 1])) if len(pairs) == 1 else None


def build_regime(layout: Layout, index: int, code: int) -> Regime:
    """Return the mode or sliding motion that `code` identifies, for subsystem number `index`.

    Raise `NoUniqueSlide` for a set of modes that has no unique sliding motion.
    """
    regime = _without_jumps(layout, index, code)
    jumps = tuple(k for k, jump in enumerate(layout.jumps) if jump.source in (None, code))
    if not jumps:
        return regime
    triggers = layout.lift(index, np.array([layout.jumps[k].trigger for k in jumps]))
    return replace(regime, jumps=jumps, triggers=triggers)


def _without_jumps(layout: Layout, index: int, code: int) -> Regime:
    """Return the mode or sliding motion that `code` identifies, before its jumps are added."""
    part = layout.parts[index]
    own = layout.states_of(index)

    def guards(mode: int) -> Array:
        return layout.lift(index, part.guards[mode])

    if code < part.nmodes:
        return Regime(index, code, layout.field(index, code), guards(code))
    members = code - junction_code(part, [])  # A bit for each mode of a junction.
    if members > 0:
        modes = tuple(mode for mode in range(part.nmodes) if members >> mode & 1)
        fields = np.array([layout.field(index, mode) for mode in modes])
        return Regime(index, code, *slide_among(modes, fields, list(map(guards, modes)), own))
    pair = divmod(code - part.nmodes, part.nmodes)
    shared = common_face(part, *pair)
    assert shared is not None
    both = layout.field(index, pair[0]), layout.field(index, pair[1])
    return Regime(index, code, *slide_between(pair, shared, both, list(map(guards, pair)), own))


def snapped(z: Array, size: Array, row: Array) -> Array:
    """Return the state `z` moved exactly onto the nearby hyperplane ``row @ [z, 1] = 0``.

    Only one entry changes: the one that adds the most rounding error, as judged by `size`.
    """
    weights = np.abs(row[:-1]) * size
    if not weights.any():
        return z
    pivot = weights.argmax()
    z = z.copy()
    z[pivot] = 0
    z[pivot] = -(row[:-1] @ z + row[-1]) / row[pivot] + 0.0
    return z
