"""Writing files so that a kill at any moment leaves the old one or the new one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pdeland.errors import InputError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into an InputError."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. "
            "Choose another place, or check its rights and free space."
        ) from None


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def move_into_place(finished: Path, path: Path) -> None:
    """Rename a finished file, once its contents are on the disk."""
    _flush(finished)
    finished.replace(path)
    with suppress(OSError):  # Not every file system can flush a folder.
        _flush(path.parent)


@contextmanager
def replacing(path: Path, *, by: str | None = None) -> Iterator[Path]:
    """Yield a temporary name, or `by`, and move what the block writes there to `path`."""
    partial = path.with_name(by or f".{path.name}.partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            move_into_place(partial, path)
        finally:
            partial.unlink(missing_ok=True)
