"""Files are written whole or not at all, and every failure to read or write is a refusal."""

import contextlib
import io
import os
import re
import tempfile
import uuid
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

import h5py

from slct_jax._base.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]
_OTHER_WAY = re.compile("flag (values don.t match|not the same)|already open for write")


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Returns `path` if a file can be written there and would replace none of `inputs`."""
    target = Path(path)
    try:
        if target.is_dir():
            raise InputError(f"The output {target} is a folder; give a file name.")
        if target.exists():
            if any(Path(source).exists() and target.samefile(source) for source in inputs):
                raise InputError(f"The output {target} would replace the input; give another name.")
            if not target.is_file():
                raise InputError(f"The output {target} is not a regular file; give another name.")
        if not target.parent.is_dir():
            raise InputError(
                f"The folder {target.parent} does not exist; make it, or give another."
            )
        with tempfile.TemporaryFile(dir=target.parent):
            return target
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}; give another place.") from None


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yields a scratch path with the same suffix, which takes the place of `path` on success."""
    target = check_output(path).resolve()
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}.part{target.suffix}")
    try:
        yield scratch
        scratch.replace(target)
    except OSError as error:
        reason = error.strerror or "the write failed"
        raise InputError(
            f"Cannot write {path}: {reason}; free some space or give another place."
        ) from None
    finally:
        scratch.unlink(missing_ok=True)


@contextlib.contextmanager
def writing_hdf5(path: PathLike) -> Iterator[h5py.File]:
    """Yields a file that is built in memory, since HDF5 crashes if the disk fills under it."""
    with replacing(path) as scratch, io.BytesIO() as image:
        # Tracking their order lets an attribute hold more than 64 KiB.
        with h5py.File(image, "w", track_order=True) as file:
            yield file
        scratch.write_bytes(image.getvalue())


def open_hdf5(path: PathLike, growing: bool = False) -> h5py.File:
    """For reading, even if it is open already: here, in SWMR mode, or `growing` elsewhere."""
    # HDF5 opens a file a second time only in the way that it did the first.
    ways: list[dict[str, bool]] = [{}, {"locking": False}, {"swmr": True}, {"locking": True}]
    for way in ways[:-1]:
        try:
            return h5py.File(path, "r", **way)
        except OSError as error:
            if not _OTHER_WAY.search(str(error)) and not (growing and "lock" in str(error)):
                raise
    return h5py.File(path, "r", **ways[-1])


@contextlib.contextmanager
def sole_writer(path: PathLike) -> Iterator[None]:
    """Refuses a file that grows in place, if another program is still adding to it."""
    import filelock

    target = check_output(path).resolve()
    lock = filelock.FileLock(target.with_name(f".{target.name}.lock"), blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing {path}; wait for it, or give another name."
        ) from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # Windows deletes it on release instead.
            Path(lock.lock_file).unlink()
        lock.release()


@contextlib.contextmanager
def refusing_damage(path: PathLike) -> Iterator[None]:
    """Turns whatever reading `path` raises into an `InputError` that names it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except MemoryError:
        raise InputError(f"{path}: Out of memory; give a lower --max_side or --max_bins.") from None
    except FileNotFoundError:
        raise InputError(f"{path}: No such file; check the name.") from None
    except PermissionError:
        raise InputError(f"{path}: No permission to read it; change its permissions.") from None
    except Exception as error:
        if isinstance(error, BlockingIOError) or "already open" in str(error):
            raise InputError(
                f"{path}: Another program has it open for writing; close it there."
            ) from None
        # The parsers of HDF5, MATLAB and zip raise nearly every type on a damaged file.
        reason = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(
            f"{path}: The file is damaged or cut short ({reason}); get a new copy."
        ) from error
