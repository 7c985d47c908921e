"""Calling one function on many cases, on all cores or on a cluster."""

import io
import itertools
import pickle
import random
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

import cloudpickle
import loky
import numpy as np
import pandas as pd

from psas_control.base.errors import warn
from psas_control.base.progress import progress_bar
from psas_control.simulation.arguments import as_workers

# Each worker has a core to itself, and small matrices gain nothing from threads.
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


class _Case(NamedTuple):
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    seed: np.random.SeedSequence | None


class _Outcome(NamedTuple):
    value: Any = None
    error: str | None = None


def sweep(
    function: Callable[..., Any],
    cases: Mapping[str, Iterable[Any]] | Iterable[Any],
    *,
    seed: int | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Call a function on every case, and return a table with one row per case, in order.

    Parameters
    ----------
    function : callable
        It may be a lambda, or a function defined in a notebook. If it returns a dict, each entry
        gets a column; any other value goes in the column ``result``.
    cases : dict of lists, list of dicts, or list
        A dict of lists gives all combinations of keyword arguments. A list of dicts gives the
        keyword arguments of each call. Any other list gives one positional argument for each call,
        such as a plant. That argument is shown in the column ``case``.
    seed : int, optional
        If given, the function also receives a random generator as ``rng=``. The generator depends
        only on the seed and the case's row number.
    executor : concurrent.futures.Executor, optional
        Where the calls run, such as Dask's ``client.get_executor()``. `sweep` does not shut it
        down.
    workers : int, optional
        Without an executor, the number of processes: by default one for each core. With 1 the
        calls run in this process.
    progress : bool, optional
        Whether to show a progress bar when the work is slow.

    Returns
    -------
    pandas.DataFrame
        The table has columns for the arguments and the results, and a column ``error``. That column
        shows what a call raised, and has a missing value if the call succeeded. A failed case does
        not stop the others. If a parameter is named ``error``, the errors go in ``error_`` instead.

    See Also
    --------
    ensemble_response

    References
    ----------
    The manual: ``docs/many-runs.md``.

    Examples
    --------
    >>> table = psas.sweep(lambda a, b: {"sum": a + b}, {"a": [1, 2], "b": [10, 20]}, workers=1)
    >>> table["sum"].tolist()
    [11, 21, 12, 22]
    """
    if not callable(function):
        raise TypeError(f"function must be callable, received {type(function).__name__}")
    if executor is not None and workers is not None:
        raise TypeError("give executor= or workers=, not both; an executor has its own workers")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, received {type(executor).__name__}; "
            "for Dask pass client.get_executor()"
        )
    calls = _as_cases(cases, seed)
    outcomes = {}
    with progress_bar(len(calls), "case", progress) as bar:
        for index, outcome in _outcomes(function, calls, executor, as_workers(workers)):
            outcomes[index] = outcome
            bar.update()
    column = "error"
    while any(column in call.kwargs for call in calls):
        column += "_"
    errors = [outcome.error for _, outcome in sorted(outcomes.items()) if outcome.error]
    if errors:
        warn(f"{len(errors)} of {len(calls)} cases failed (see {column!r}); the first: {errors[0]}")
    return _table(calls, [outcomes[index] for index in range(len(calls))], column)


def _as_cases(cases: Any, seed: int | None) -> list[_Case]:
    """Return the arguments of each call, from any form of `cases` that `sweep` accepts."""

    def as_list(values: Any, name: str) -> list[Any]:
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise TypeError(f"{name} must be a list, received {values!r:.60}; put it in brackets")
        return list(values)

    if isinstance(cases, pd.DataFrame):
        cases = cases.to_dict("records")
    elif isinstance(cases, Mapping):
        grid = itertools.product(*(as_list(values, f"cases[{k!r}]") for k, values in cases.items()))
        cases = [dict(zip(cases, values, strict=True)) for values in grid]
    listed = as_list(cases, "cases")
    seeds: list[Any] = [None] * len(listed)
    if seed is not None:
        seeds = np.random.SeedSequence(seed).spawn(len(listed))
    return [
        _Case((), dict(case), each) if isinstance(case, Mapping) else _Case((case,), {}, each)
        for case, each in zip(listed, seeds, strict=True)
    ]


def _outcomes(
    function: Callable[..., Any], cases: list[_Case], executor: Executor | None, workers: int
) -> Iterator[tuple[int, _Outcome]]:
    """Yield the index and the outcome of each case, as the calls finish."""
    if executor is None and workers == 1:
        yield from enumerate(_call(function, case) for case in cases)
    elif isinstance(executor, ThreadPoolExecutor):
        yield from _completed({executor.submit(_call, function, c): i for i, c in enumerate(cases)})
    else:
        # cloudpickle carries lambdas and StateSpace objects, which most executors cannot.
        try:
            packed = _packed(function)
            payloads = list(map(cloudpickle.dumps, cases))
        except Exception as error:
            message = f"the function or a case cannot be sent to a process ({error}); use workers=1"
            raise TypeError(message) from error
        if executor is None:
            yield from _in_own_processes(packed, dict(enumerate(payloads)), workers)
        else:
            yield from _completed(_submitted(executor, packed, dict(enumerate(payloads))))


class _FunctionPickler(cloudpickle.Pickler):
    """A pickler that notices whether a function holds a random generator.

    The function is unpickled afresh for each case. Such a generator would therefore give every case
    the same random numbers.
    """

    holds_generator = False

    def reducer_override(self, obj: Any) -> Any:
        if obj is _global_generator():
            return _global_generator, ()
        self.holds_generator |= isinstance(obj, np.random.BitGenerator | random.Random)
        return super().reducer_override(obj)


def _global_generator() -> Any:
    """Return the global random generator of ``np.random``. Each process has a separate one."""
    return np.random.normal.__self__  # type: ignore[attr-defined]


def _packed(function: Callable[..., Any]) -> bytes:
    """Return the function pickled, with a warning if it holds a random generator."""
    stream = io.BytesIO()
    pickler = _FunctionPickler(stream)
    pickler.dump(function)
    if pickler.holds_generator:
        warn(
            "the function holds a random generator, and every case gets the same copy of it, so "
            "their draws are equal; pass seed= and use the rng= that each call then gets"
        )
    return stream.getvalue()


def _in_own_processes(
    packed: bytes, pending: dict[int, bytes], workers: int
) -> Iterator[tuple[int, _Outcome]]:
    """Run the pending cases in a new process pool, and yield each case's index and outcome.

    If a worker crashes, the whole pool fails. The cases that were running are then retried one at a
    time.
    """
    suspects = 0
    while pending:
        # A new pool sees the caller's present folder, and is no one else's to lose.
        earlier = set(threading.enumerate())
        executor = loky.ProcessPoolExecutor(min(workers, len(pending)), env=ONE_THREAD)
        tried = dict(itertools.islice(pending.items(), 1 if suspects else None))
        try:
            futures = _submitted(executor, packed, tried)
            for index, outcome in _completed(futures, raise_if_broken=len(tried) > 1):
                del pending[index]
                yield index, outcome
        except BrokenExecutor:
            suspects = 2 * workers
        finally:
            executor.shutdown(kill_workers=True)
            for thread in set(threading.enumerate()) - earlier:
                if thread.name == "QueueFeederThread":  # loky stops it, but does not wait.
                    thread.join(timeout=1)
        suspects = max(suspects - 1, 0)


def _submitted(
    executor: Executor, packed: bytes, cases: dict[int, bytes]
) -> dict[Future[Any], int]:
    """Submit the pickled cases, and return a map from each future to its case's index."""
    futures: dict[Future[Any], int] = {}
    for index, payload in cases.items():
        try:
            future = executor.submit(_call_packed, packed, payload, uuid.uuid4().hex)
        except BrokenExecutor as error:
            future = Future()
            future.set_exception(error)
        futures[future] = index
    return futures


def _completed(
    futures: dict[Future[Any], int], raise_if_broken: bool = False
) -> Iterator[tuple[int, _Outcome]]:
    """Yield the index and the outcome of each future as it finishes.

    If the executor breaks, the affected cases count as failed. With `raise_if_broken`, the
    executor's error is raised instead, after the other outcomes have been yielded.
    """
    broken = None
    try:
        for future in as_completed(futures):
            try:
                outcome = future.result()
                outcome = pickle.loads(outcome) if isinstance(outcome, bytes) else outcome
            except Exception as error:
                if raise_if_broken and isinstance(error, BrokenExecutor):
                    broken = error
                    continue
                outcome = _failure(error)
            yield futures[future], outcome
    finally:
        for future in futures:
            future.cancel()
    if broken:
        raise broken


def _call_packed(function: bytes, case: bytes, call: str) -> bytes:
    """Unpickle a function and its arguments `case`, call it, and return the pickled outcome.

    `call` is a unique string that this function ignores. It stops Dask from returning the cached
    result of an identical earlier call.
    """
    return cloudpickle.dumps(_call(pickle.loads(function), pickle.loads(case)))


def _call(function: Callable[..., Any], case: _Case) -> _Outcome:
    rng = {} if case.seed is None else {"rng": np.random.default_rng(case.seed)}
    try:
        return _Outcome(function(*case.args, **case.kwargs, **rng))
    except Exception as error:
        return _failure(error)


def _failure(error: Exception) -> _Outcome:
    return _Outcome(error=f"{type(error).__name__}: {error}")


def _table(cases: list[_Case], outcomes: list[_Outcome], errors: str) -> pd.DataFrame:
    """Return a table of each case's arguments and results, with errors in the column `errors`."""
    given = [{"case": case.args[0]} if case.args else case.kwargs for case in cases]
    rows = []
    taken = {errors}.union(*given)
    for row, (value, error) in zip(given, outcomes, strict=True):
        results: Mapping[Any, Any]
        if error:
            results = {}
        elif isinstance(value, Mapping):
            results = value
        else:
            results = {"result": value}
        rows.append(row | {_free_name(k, taken, results): v for k, v in results.items()})
    return pd.DataFrame(rows).assign(**{errors: [outcome.error for outcome in outcomes]})


def _free_name(name: Any, taken: set[Any], results: Mapping[Any, Any]) -> Any:
    """Return the column name for a result, adding ``_result`` if `name` is already taken."""
    free = name
    while free in taken or (free != name and free in results):
        free = f"{free}_result"
    return free
