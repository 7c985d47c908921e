"""How the engine is compiled: numba options, the disk cache, and dispatch on a table's type."""

import contextlib
import gc
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import config, event
from numba.extending import overload

Function = TypeVar("Function", bound=Callable[..., Any])


def _accepted(**options: bool) -> dict[str, bool]:
    """Return those of numba's private `options` that the installed version accepts.

    The options only add speed, so any may be left out.
    """
    accepted = {}
    for name, value in options.items():
        with contextlib.suppress(Exception):
            from numba.core.compiler import Flags

            trial = numba.njit(**{name: value})(lambda: None)
            trial.targetdescr.options.parse_as_flags(Flags(), trial.targetoptions)
            accepted[name] = value
    return accepted


# Compiled code allocates nothing. Without numba's reference counts a planar switch is several
# times cheaper, and threads do not contend for the counts of a shared table.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}} | _accepted(_nrt=False)
# Leaving out the wrappers that nothing calls shortens the first compilation.
ENTRY = OPTIONS | _accepted(no_cfunc_wrapper=True)
INTERNAL = ENTRY | _accepted(no_rewrites=True, no_cpython_wrapper=True)


def _digest() -> str:
    """Return a hash of all source files that supply code or constants to the compiled functions."""
    package = Path(__file__).parents[1]
    folders = (package / name for name in ("engine", "controllers/parts", "simulation/digital"))
    sources = [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    text = b"".join(path.read_bytes() for path in [package / "base" / "arrays.py", *sources])
    return hashlib.sha256(text + repr(INTERNAL).encode()).hexdigest()[:10]


DIGEST = _digest()


def entry(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    if config.DISABLE_JIT:  # type: ignore[attr-defined]
        return np.errstate(all="ignore")(function)  # As compiled code does.
    # numba notices edits to the function's own file only, not to the files of its callees.
    function.__qualname__ += f"_{DIGEST}"
    try:
        return numba.njit(cache=True, **ENTRY)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(**OPTIONS)(function)


def compiled(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return numba.njit(**INTERNAL)(function)


def inlined(function: Function) -> Function:
    """Compile a function to be inlined in its callers, to avoid copying large arguments."""
    return numba.njit(forceinline=True, **INTERNAL)(function)


def by_table(implementations: dict[type, Callable[..., Any]]) -> Callable[..., Any]:
    """Return a function that dispatches on the named-tuple class of its first argument.

    The function works both in Python and in compiled code.
    """

    def generic(*arguments: Any) -> Any:
        return implementations[type(arguments[0])](*arguments)

    @overload(generic, jit_options=INTERNAL | {"forceinline": True}, strict=False)
    def _select(*arguments: Any) -> Callable[..., Any]:
        return implementations[arguments[0].instance_class]

    return generic


def record_type(*fields: tuple[str, Any]) -> np.dtype[Any]:
    """Return a structured dtype whose fields can be read as attributes, even with the JIT off."""
    plain = np.dtype(list(fields), align=True)
    return np.dtype((np.record, plain)) if config.DISABLE_JIT else plain  # type: ignore[attr-defined]


# numba's settings while it compiles, each as (for a callee, for an entry).
TUNED = {"OPT": (1, 2), "LOOP_VECTORIZE": (False, False)}


class _Compilations(event.Listener):
    """A numba event listener that announces a compilation, and tunes numba to keep it short.

    numba calls the listener only on a cache miss. Only the functions that Python calls are fully
    optimised, since numba optimises the other functions again within every caller. Vectorisation is
    turned off because the loops are short. Garbage collection is turned off because it would free
    nothing. numba holds a lock throughout, so these settings never affect other compilations.
    """

    def __init__(self) -> None:
        self.has_spoken = False
        self.saved: list[tuple[dict[str, Any], bool]] = []

    def on_start(self, started: Any) -> None:
        is_entry = DIGEST in started.data["dispatcher"].py_func.__qualname__
        if is_entry and not self.has_spoken:
            self.has_spoken = True
            print(
                "psas_control: compiling code for this call; later runs reuse it.", file=sys.stderr
            )
        if is_entry or self.saved:
            settings = {name: getattr(config, name) for name in TUNED if hasattr(config, name)}
            self.saved.append((settings, gc.isenabled()))
            for name, value in settings.items():
                with contextlib.suppress(Exception):  # The type of a setting is numba's own affair.
                    setattr(config, name, type(value)(TUNED[name][is_entry]))
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if self.saved:
            settings, was_collecting = self.saved.pop()
            vars(config).update(settings)
            if was_collecting:
                gc.enable()


event.register("numba:compile", _Compilations())
