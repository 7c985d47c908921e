"""Writing a file so that it is either complete or as it was before."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """Return a file name as a `Path`, with ``~`` expanded to the home folder."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, received {type(path).__name__}")
    return Path(os.path.expanduser(path))


def write_atomically(path: PathLike, content: bytes | Iterable[bytes]) -> None:
    """Write a file so that a failure leaves its old content in place.

    The content goes to a temporary file, which is then renamed. If `path` is a symbolic link, the
    link's target is written. An existing file keeps its permissions.
    """
    given = as_path(path)
    chunks = [content] if isinstance(content, bytes) else content
    if given.exists() and not given.is_file():  # A pipe or a device cannot be replaced.
        with open(given, "wb") as file:
            file.writelines(chunks)
        return
    try:
        _replace(Path(os.path.realpath(given)), chunks)
    except OSError as error:  # Name the user's file, not the temporary one.
        raise OSError(error.errno, error.strerror or str(error), str(given)) from None


def _replace(target: Path, chunks: Iterable[bytes]) -> None:
    """Write the chunks to a temporary file beside `target`, and rename that file to `target`."""
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    temporary = target.with_name(f".psas-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read_at_most(path: Path, limit: int) -> bytes | None:
    """Return a file's content, or None if it has more bytes than `limit`."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        if size > limit:
            return None
        content = file.read(size or limit + 1)  # A pipe has no size, so the read is bounded too.
    return content if len(content) <= limit else None
