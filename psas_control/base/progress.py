"""A progress bar that appears only when the work turns out to be slow, and someone watches."""

import threading

from tqdm import tqdm

SECONDS_BEFORE_SHOWING = 2


class _Bar(tqdm):
    """A tqdm bar without side effects on the process.

    A plain bar leaves a monitor thread behind, and its lock fixes multiprocessing's start method.
    """

    monitor_interval = 0


_Bar.set_lock(threading.RLock())


def progress_bar(total: int | None, unit: str, is_wanted: bool = True) -> tqdm:
    """Return a progress bar that shows only on a terminal, and only once the work proves slow."""
    return _Bar(
        total=total,
        unit=unit,
        delay=SECONDS_BEFORE_SHOWING,
        miniters=1,
        leave=False,
        disable=None if is_wanted else True,  # None disables the bar unless it is on a terminal.
    )
