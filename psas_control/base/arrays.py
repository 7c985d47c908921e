"""Array types, the unit of rounding, and copies that stay read-only."""

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.int64]
BoolArray: TypeAlias = NDArray[np.bool_]
ComplexArray: TypeAlias = NDArray[np.complex128]

EPS = float(np.finfo(float).eps)


class StaysFrozen:
    """A mixin that keeps an object's read-only arrays read-only after copying or pickling.

    NumPy alone would make the copied arrays writeable.
    """

    _not_copied: ClassVar[tuple[str, ...]] = ()  # Caches, which are built again.

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if key not in self._not_copied}
        return state | {"_writable": [array.flags.writeable for array in _arrays(state.values())]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        flags = state.pop("_writable", ())
        for array, was_writable in zip(_arrays(state.values()), flags, strict=False):
            if not was_writable:
                array.flags.writeable = False
        vars(self).update(state)


def _arrays(values: Iterable[Any]) -> Iterator[NDArray[Any]]:
    """Yield the arrays among `values`, including arrays inside tuples."""
    for value in values:
        if isinstance(value, np.ndarray):
            yield value
        elif isinstance(value, tuple):
            yield from _arrays(value)
