"""Run a library's reader of binary files in a process of its own.

A damaged file can crash such a reader, or make it ask for all the machine's memory.
"""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")

MOST_MEMORY = 3 << 30
MOST_SECONDS = 120


class UnreadableError(Exception):
    """The error for a file reader that crashed, timed out or raised an exception.

    Its message says which of these happened.
    """


def isolated(
    reader: Callable[..., Result], *arguments: Any, passing: type[Exception] | tuple[()] = ()
) -> Result:
    """Return ``reader(*arguments)``, computed in a child process with limited memory and time.

    A failure in the child raises `UnreadableError`. However, `passing` may name a subclass of
    `ValueError`. Errors of that class reach the caller unchanged.
    """
    # Unlike multiprocessing, this does not run the user's script again on Windows and macOS.
    settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=pickle.dumps((reader, arguments)),
            capture_output=True,
            timeout=MOST_SECONDS,
            env=os.environ | settings,
        )
    except subprocess.TimeoutExpired:
        raise UnreadableError(f"reading took over {MOST_SECONDS} s") from None
    if child.returncode:
        raise UnreadableError("it is damaged, or too large for the memory")
    result = pickle.loads(child.stdout)
    if isinstance(result, passing):
        raise result
    if isinstance(result, Exception):
        raise UnreadableError(f"{result!s:.80}" or type(result).__name__)
    return result


def _serve() -> None:
    """Run the child process: read a pickled function call from standard input, and make the call.

    The result, or the exception, is pickled to standard output.
    """
    reader, arguments = pickle.load(sys.stdin.buffer)
    with contextlib.suppress(ImportError, ValueError, OSError):  # Not every system has limits.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (MOST_MEMORY, MOST_MEMORY))
    try:
        with contextlib.redirect_stdout(sys.stderr):
            result = reader(*arguments)
    except ValueError as error:
        result = error
    except Exception as error:  # The libraries raise many kinds, and not all can be pickled.
        result = RuntimeError(str(error) or type(error).__name__)
    pickle.dump(result, sys.stdout.buffer)


if __name__ == "__main__":
    _serve()
