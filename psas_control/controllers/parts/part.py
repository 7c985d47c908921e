"""What every part of a digital controller is made of.

A part is a named tuple of constants, with compiled functions for its step and a method `c_code`
that returns the same step in C. Each array among its fields is annotated with the names of its
axes. From those come the shape checks of a saved file, and the empty part that stands in `Law` for
one that a controller lacks.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, get_type_hints

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.engine.jit import inlined

NO_MODE = -1


class Dynamics(NamedTuple):
    """The states' rate, or in discrete time their next value: ``A @ states + L @ y + B @ u + b``.

    `b` has a row for each mode, or one for all. The *signals* are y followed by the states.
    """

    A: Array
    L: Array
    B: Array
    b: Array

    @classmethod
    def zero(cls, nstates: int, nmeasured: int, ninputs: int) -> "Dynamics":
        A, L, B = (np.zeros((nstates, size)) for size in (nstates, nmeasured, ninputs))
        return cls(A, L, B, np.zeros((1, nstates)))

    def followed_by(self, rows: Array, B: Array, b: Array) -> "Dynamics":
        """Return the dynamics with more states, whose `rows` act on all signals, old and new."""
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
    """A part's share of a C header. Each text is a template for that place in the header."""

    constants: dict[str, Any]  # Each becomes NAME_key. A named tuple or a dict becomes a struct.
    words: Mapping[str, Any] = {}  # For the templates, beside those that every header has.
    definitions: str = ""
    fields: str = ""
    reset: str = ""
    functions: str = ""
    before_command: str = ""
    after_command: str = ""


def absent(kind: Any) -> Any:
    """Return a value of a part's type, or of a field's, in which every array is empty.

    All controllers then have the same type, so the step is compiled only once.
    """
    if kind is float:
        return 0.0
    if hasattr(kind, "_fields"):
        return kind(*map(absent, get_type_hints(kind, include_extras=True).values()))
    dtype = np.int64 if kind.__origin__ == IntArray else float
    return np.zeros([0] * len(kind.__metadata__), dtype)


def is_present(part: Any) -> bool:
    """Return whether a controller has this part, which it does if the first array has rows."""
    return is_present(part[0]) if isinstance(part, tuple) else len(part) > 0


def as_compiled(value: Any) -> Any:
    """Return a copy of an array, a number or a named tuple, in the types that are compiled for.

    numba would compile the step again for an array that is read-only or not in C order.
    """
    if isinstance(value, np.ndarray):
        return value.copy()
    if hasattr(value, "_fields"):
        return value._make(map(as_compiled, value))
    return float(value)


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


@inlined
def clipped(value: float, least: float, most: float) -> float:
    """Return the nearest number from `least` to `most`. NaN gives `least`."""
    if value > least:
        return value if value < most else most
    return least
