"""A progress bar that appears only when the work turns out to be slow, and someone watches."""

from tqdm import tqdm

SECONDS_BEFORE_SHOWING = 2


def progress_bar(total: int, unit: str, is_wanted: bool) -> tqdm:
    return tqdm(
        total=total,
        unit=unit,
        delay=SECONDS_BEFORE_SHOWING,
        leave=False,
        disable=not is_wanted or None,
    )
