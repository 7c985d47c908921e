"""What a part of a controller is.

A controller's *signals* are its measurements followed by the states of its parts. The switching
feedback reads some of them and sets u; then each part moves its own states on.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.engine.jit import inlined


class Dynamics(NamedTuple):
    """The states' rate, or in discrete time their next value, is ``A @ states + L @ y + B @ u``."""

    A: Array
    L: Array
    B: Array

    @classmethod
    def joined(cls, parts: Sequence[Dynamics], nmeasured: int, ninputs: int) -> Dynamics:
        empty = cls(*(np.zeros((0, size)) for size in (0, nmeasured, ninputs)))
        A, L, B = zip(empty, *parts, strict=True)
        return cls(scipy.linalg.block_diag(*A), np.vstack(L), np.vstack(B)) if parts else empty

    def under(self, K: Array, first: int) -> tuple[Array, Array, Array, Array]:
        """Return A, B, C and D from y to u, for gains on the signals from `first` on."""
        gains = np.zeros((len(K), sum(self.L.shape)))
        gains[:, first : first + K.shape[1]] = K
        D, C = np.hsplit(gains, [self.L.shape[1]])
        return self.A + self.B @ C, self.L + self.B @ D, C, D


class CCode(NamedTuple):
    """A part's share of a C header: templates that follow its compiled step, and their tables."""

    tables: dict[str, Array]  # Declared where `functions` says $tables.
    fields: str
    reset: str
    functions: str
    before_command: str
    after_command: str
    words: dict[str, str]  # In place of those of plain state feedback.


class SampledPart(Protocol):
    """A part's constants at one sample time, as a named tuple of arrays that is a field of `Law`.

    The first array has a row for each of its states, so none in a controller without the part.
    """

    def dynamics(self) -> Dynamics: ...

    def c_code(self) -> CCode: ...


class ControllerPart(Protocol):
    """A part in continuous time. `name` is its field of `Law`."""

    name: ClassVar[str]

    def dynamics(self) -> Dynamics: ...

    def sampled(self, dt: float) -> SampledPart: ...

    def settled_at(self, x: Array) -> Array:
        """Return the part's states once they have caught up with a plant that is at `x`."""


def as_table(values: ArrayLike, dtype: type = float) -> Any:
    """Give an array the one type that the step is compiled for."""
    return np.array(values, dtype=dtype, order="C")


@inlined
def dot(row: Array, x: Array) -> float:
    total = 0.0
    for j in range(len(row)):
        total += row[j] * x[j]
    return total


@inlined
def copy_into(target: Array, source: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]
