"""Writes every output file: it takes its place only when whole, and never that of other data."""

from __future__ import annotations

import atexit
import errno
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from xr_mfaspca._errors import InputError

# Describes what an existing file holds that xr-mfaspca did not write, or returns "" for nothing.
FindOtherData = Callable[[Path], str]
WHOLE_FILE = "its present contents"


@contextmanager
def scratch_folder(parent: Path | None) -> Iterator[Path]:
    """Give a hidden folder, which is removed afterwards whatever happens."""
    folder = Path(tempfile.mkdtemp(prefix=".xr-mfaspca-", dir=parent)).absolute()
    remove = partial(shutil.rmtree, folder, ignore_errors=True)
    # After Ctrl-C, the threads of Zarr and dask go on writing, and create the folder again.
    # Python waits for those threads before it runs its exit functions.
    atexit.register(remove)
    try:
        yield folder
    finally:
        remove()
    atexit.unregister(remove)


def check_replaceable(path: Path, find_other_data: FindOtherData) -> None:
    """Fail if `path` exists and must be kept. An empty file only reserves the name."""
    if not path.exists():
        return
    if not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, "The file is read-only. Choose another path", str(path))
    is_empty = path.is_file() and not path.stat().st_size
    if not is_empty and (other_data := find_other_data(path)):
        raise InputError(
            f"Writing {path} would delete {other_data}, which xr-mfaspca did not write. Choose "
            "another path, or delete the file first."
        )


@contextmanager
def replacing(path: Path, find_other_data: FindOtherData) -> Iterator[Path]:
    """Give a path to write to, which takes the place of `path` only if all goes well."""
    target = path.resolve()
    with scratch_folder(target.parent) as folder:  # a rename is atomic only within one file system
        new, old = folder / f"new{path.suffix}", folder / "old"
        yield new
        check_replaceable(path, find_other_data)  # as late as possible: writing may take long
        if target.exists():
            shutil.copymode(target, new)
        if new.is_file():
            with new.open("rb+") as file:
                os.fsync(file.fileno())
        try:
            if new.is_dir() and target.is_dir():  # a folder cannot be renamed over another
                target.rename(old)
            new.replace(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)


def other_data_in_page(path: Path) -> str:
    with path.open("rb") as file:
        is_ours = b'<meta name="generator" content="xr-mfaspca">' in file.read(200)
    return "" if is_ours else WHOLE_FILE
