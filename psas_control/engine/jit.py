"""How the engine is compiled: numba options, the disk cache, and dispatch on a table's type."""

import gc
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import config, event
from numba.extending import overload

Function = TypeVar("Function", bound=Callable[..., Any])

# Compiled code allocates nothing. Without numba's reference counts a planar switch is several
# times cheaper, and threads do not contend for the counts of a shared table.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
INTERNAL = OPTIONS | {"no_rewrites": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def _digest() -> str:
    """Hash every file from which compiled code can take a statement or a constant."""
    package = Path(__file__).parents[1]
    folders = (package / name for name in ("engine", "digital"))
    sources = [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    text = b"".join(path.read_bytes() for path in [package / "base" / "arrays.py", *sources])
    return hashlib.sha256(text).hexdigest()[:10]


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


class _Compilations(event.Listener):
    """Says why the first call is slow, and keeps it short. Fires only when numba's cache misses.

    numba optimises each function and then again within every caller, so only the entry gets a
    full pass. The loops are too short to gain from vectors, and the collector finds nothing to
    free among the compiler's objects. numba holds a lock throughout, so nobody else's
    compilation sees these settings.
    """

    def __init__(self) -> None:
        self.has_spoken = False
        self.saved: list[tuple[Any, Any, bool]] = []

    def on_start(self, started: Any) -> None:
        is_entry = DIGEST in started.data["dispatcher"].py_func.__qualname__
        if is_entry and not self.has_spoken:
            self.has_spoken = True
            print("psas_control: compiling the engine. This happens once.", file=sys.stderr)
        if is_entry or self.saved:
            self.saved.append((config.OPT, config.LOOP_VECTORIZE, gc.isenabled()))
            config.OPT, config.LOOP_VECTORIZE = type(config.OPT)(2 if is_entry else 1), False
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if self.saved:
            config.OPT, config.LOOP_VECTORIZE, was_collecting = self.saved.pop()
            if was_collecting:
                gc.enable()


event.register("numba:compile", _Compilations())
