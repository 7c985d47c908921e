"""How the engine is compiled: numba options, the disk cache, and dispatch on a table's type."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.extending import overload

Function = TypeVar("Function", bound=Callable[..., Any])

# Compiled code allocates nothing. Without numba's reference counts a planar switch is several
# times cheaper, and threads do not contend for the counts of a shared table.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
INTERNAL = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def _digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    compiled = (text for path in sources if b"engine.jit " in (text := path.read_bytes()))
    return hashlib.sha256(b"".join(compiled) + repr(OPTIONS).encode()).hexdigest()[:10]


DIGEST = _digest()


def entry(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    # numba notices edits to the function's own file only, not to the files of its callees.
    function.__qualname__ += f"_{DIGEST}"
    try:
        return numba.njit(cache=True, no_cfunc_wrapper=True, **OPTIONS)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(**OPTIONS)(function)


def compiled(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return numba.njit(**INTERNAL)(function)


def inlined(function: Function) -> Function:
    """Compile a function into its callers, so that tables are not passed word by word."""
    return numba.njit(forceinline=True, **INTERNAL)(function)


def by_table(implementations: dict[type, Callable[..., Any]]) -> Callable[..., Any]:
    """Return one function that calls the implementation for its first argument's named tuple."""

    def generic(*arguments: Any) -> Any:
        return implementations[type(arguments[0])](*arguments)

    @overload(generic, jit_options=INTERNAL | {"forceinline": True}, strict=False)
    def _select(*arguments: Any) -> Callable[..., Any]:
        return implementations[arguments[0].instance_class]

    return generic


class _Notice(event.Listener):
    """Says why the first call is slow. numba sends this event only when its cache misses."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and DIGEST in started.data["dispatcher"].py_func.__qualname__:
            self.said = True
            print("psas_control: compiling the engine. This happens once.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
