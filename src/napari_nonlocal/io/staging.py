"""Writes outputs atomically, and protects existing files."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from napari_nonlocal.errors import InputError
from napari_nonlocal.io.names import is_zarr, long_path

#: While this file is in an output's working folder, the folder is kept after a failure.
JOURNAL = "journal"


class ProtectedFiles:
    """Inputs, which must not change, recognised under any name or link."""

    def __init__(self, paths: Iterable[Path] = ()) -> None:
        self._inputs: dict[object, Path] = {}
        self._above: dict[object, Path] = {}
        self.add(paths)

    def add(self, paths: Iterable[Path]) -> None:
        for path in filter(Path.exists, paths):
            self._inputs[_identity(path)] = path
            self._above |= {_identity(parent): path for parent in path.resolve().parents}

    def check_output(self, output: Path) -> None:
        """Refuse an output that is an input, lies inside one, or has one inside it."""
        resolved = output.resolve()
        hits = [self._inputs.get(_identity(p)) for p in (resolved, *resolved.parents) if p.exists()]
        if resolved.exists():
            hits.append(self._above.get(_identity(resolved)))
        for hit in filter(None, hits):
            raise InputError(
                f"Writing {output} would change the input {hit.name}, and inputs are never "
                "overwritten; choose another output."
            )


def _identity(path: Path) -> object:
    status = path.stat()
    # Some network drives have no inode numbers.
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(path.resolve())


def check_replaceable(path: Path, overwrite: bool) -> None:
    """Refuse an existing path without `overwrite`. Of folders, only Zarr stores are replaced."""
    if path.is_dir() and not is_zarr(path):
        if any(path.iterdir()):
            raise InputError(
                f"{path} is a folder that is not a Zarr store, and is never replaced; "
                "choose another output."
            )
    elif os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists.", "exists")


@contextmanager
def staged(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield where to write an output; it is renamed to `path` once the block has succeeded.

    That place is in a hidden working folder beside `path`, which one process at a time may use.
    It may hold what a killed run left there.
    """
    path = long_path(path)
    check_replaceable(path, overwrite)
    folder = path.absolute().with_name(f".{path.name}.partial")
    folder.mkdir(parents=True, exist_ok=True)
    lock = _acquired_lock(folder, path)
    try:
        yield folder / "new"
        check_replaceable(path, overwrite)
        _move_into_place(folder / "new", path)
        (folder / JOURNAL).unlink(missing_ok=True)
    finally:
        lock.release()
        if not (folder / JOURNAL).exists():
            shutil.rmtree(folder, ignore_errors=True)


def _acquired_lock(folder: Path, output: Path) -> BaseFileLock:
    """Some network shares refuse `flock`. There the lock is a file that exists while it is held."""
    for lock in (FileLock(folder / "lock"), SoftFileLock(folder / "held")):
        try:
            lock.acquire(blocking=False)
        except Timeout:
            text = f"Another run is writing {output}; wait for it. If there is none, delete"
            raise InputError(f"{text} {lock.lock_file}.") from None
        except (OSError, NotImplementedError):
            if isinstance(lock, SoftFileLock):
                raise
        else:
            break
    return lock


def _move_into_place(new: Path, path: Path) -> None:
    if new.is_file():
        with new.open("r+b") as file:
            os.fsync(file.fileno())  # a network drive may only now report that it is full
    if new.is_file() or not os.path.lexists(path):
        new.replace(path)  # This fails for a file in place of a folder, as it should.
        return
    # Folders cannot be replaced atomically, so the old one is moved away first.
    old = new.with_name("old")
    remove(old)
    path.rename(old)
    try:
        new.rename(path)
    except OSError:
        old.rename(path)
        raise


def remove(path: Path) -> None:
    """Delete a file or a folder of our own, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
