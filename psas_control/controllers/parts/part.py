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
    """The matrices of a controller's state equation.

    In continuous time, ``A @ states + L @ y + B @ u + b`` is the derivative of the states. In
    discrete time, it is their next value. Here y is the measurement and u is the plant's input. `b`
    has a row for each mode, or one row for all modes.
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
        """Return this state equation with new states appended.

        The new states obey ``rows @ [y, old states, new states] + B @ u + b``, where y is the
        measurement and u is the plant's input.
        """
        L, A = np.hsplit(rows, [self.L.shape[1]])
        A = np.vstack([np.pad(self.A, [(0, 0), (0, len(rows))]), A])
        b = np.hstack([np.broadcast_to(self.b, (len(b), len(self.A))), b])
        return Dynamics(A, np.vstack([self.L, L]), np.vstack([self.B, B]), b)

    def under(self, K: Array, first: int) -> tuple[Array, Array, Array, Array]:
        """Return the controller's A, B, C and D when it applies the feedback gain `K`.

        The controller's input is the measurement y, and its output drives the plant. `K` multiplies
        ``[y, controller states][first:]``.
        """
        gains = np.zeros((len(K), sum(self.L.shape)))
        gains[:, first : first + K.shape[1]] = K
        D, C = np.hsplit(gains, [self.L.shape[1]])
        return self.A + self.B @ C, self.L + self.B @ D, C, D


class CCode(NamedTuple):
    """The C source that one component of a controller contributes to the exported header.

    Each string field is a piece of C source. It replaces the placeholder of the same name in the
    header's template.
    """

    constants: dict[str, Any]  # Each becomes NAME_key. A named tuple or a dict becomes a struct.
    words: Mapping[str, Any] = {}  # For the templates, beside those that every header has.
    definitions: str = ""
    fields: str = ""
    reset: str = ""
    functions: str = ""
    before_command: str = ""
    after_command: str = ""


def absent(kind: Any) -> Any:
    """Return an empty placeholder of the type `kind`, for a component that a controller lacks.

    `kind` is the component's named tuple, or the type of one of its fields. Every array in the
    result is empty. With placeholders all controllers have the same numba type, so the code that
    runs them is compiled only once.
    """
    if kind is float:
        return 0.0
    if hasattr(kind, "_fields"):
        return kind(*map(absent, get_type_hints(kind, include_extras=True).values()))
    dtype = np.int64 if kind.__origin__ == IntArray else float
    return np.zeros([0] * len(kind.__metadata__), dtype)


def is_present(part: Any) -> bool:
    """Return whether `part` is a real component of a controller, not an empty placeholder.

    A placeholder is recognized by its first array, which has no rows.
    """
    return is_present(part[0]) if isinstance(part, tuple) else len(part) > 0


def as_compiled(value: Any) -> Any:
    """Return a copy of `value` in the types that the compiled controller code expects.

    `value` is an array, a number or a named tuple. Arrays become writable and C-ordered, because
    numba would compile the code again for any other kind.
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
    """Return `value` clipped to the range from `least` to `most`. NaN gives `least`."""
    if value > least:
        return value if value < most else most
    return least
