"""What a part of a controller is.

A controller's *signals* are its measurements followed by the states of its parts. The switching
feedback reads some of them and sets u; then each part moves its own states on.
"""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from psas_control.base.arrays import Array
from psas_control.engine.jit import inlined


class Dynamics(NamedTuple):
    """The states' rate, or in discrete time their next value: ``A @ states + L @ y + B @ u + b``.

    `b` has a row for each mode, or one for all.
    """

    A: Array
    L: Array
    B: Array
    b: Array

    @classmethod
    def zero(cls, nstates: int, nmeasured: int, ninputs: int) -> Dynamics:
        A, L, B = (np.zeros((nstates, size)) for size in (nstates, nmeasured, ninputs))
        return cls(A, L, B, np.zeros((1, nstates)))

    def followed_by(self, rows: Array, B: Array, b: Array) -> Dynamics:
        """Add states whose `rows` act on all the signals, themselves included."""
        L, A = np.hsplit(rows, [self.L.shape[1]])
        A = np.vstack([np.pad(self.A, [(0, 0), (0, len(rows))]), A])
        b = np.hstack([np.broadcast_to(self.b, (len(b), len(self.A))), b])
        return Dynamics(A, np.vstack([self.L, L]), np.vstack([self.B, B]), b)

    def under(self, K: Array, first: int) -> tuple[Array, Array, Array, Array]:
        """Return A, B, C and D from y to u, for gains on the signals from `first` on."""
        gains = np.zeros((len(K), sum(self.L.shape)))
        gains[:, first : first + K.shape[1]] = K
        D, C = np.hsplit(gains, [self.L.shape[1]])
        return self.A + self.B @ C, self.L + self.B @ D, C, D


class CCode(NamedTuple):
    """A part's share of a C header: templates that follow its compiled step, and their tables."""

    tables: dict[str, Array]  # Declared where `functions` says $tables.
    fields: str = ""
    reset: str = ""
    functions: str = ""
    before_command: str = ""
    after_command: str = ""
    words: Mapping[str, str] = MappingProxyType({})  # In place of those of plain state feedback.
    reset_tables: Mapping[str, Array] = MappingProxyType({})  # Declared before `reset`.
    is_shared: bool = False  # Then the tables stand before all functions, with the header's prefix.


class SampledPart(Protocol):
    """A part's constants at one sample time, as a named tuple of arrays that is a field of `Law`.

    The first array has no rows in a controller without the part.
    """

    def c_code(self) -> CCode: ...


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
