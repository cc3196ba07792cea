"""A video's frames in HDF5, written as they come. docs/video.md describes the layout."""

import contextlib
import shutil
from collections.abc import Callable, Iterator
from typing import Any

import h5py
import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._base.files import (
    PathLike,
    check_output,
    open_hdf5,
    refusing_damage,
    sole_writer,
    writing_hdf5,
)
from slct_jax._model.surface import Surface
from slct_jax._results.result import TRACKS, Result
from slct_jax._results.store import check_no_links, read_array, read_labels, write_labels

VIDEO_VERSION = 1
_MAPS = ("albedo", "depth", "normal")
_SPARE_BYTES = 2**24  # HDF5 crashes if the disk fills under it, so writing stops this far before.


@contextlib.contextmanager
def writing_video(path: PathLike) -> Iterator[Callable[[Result], None]]:
    """Yields a function that adds a frame. The file is whole after each, whatever happens next."""
    target, files = check_output(path), list[h5py.File]()

    def add(result: Result) -> None:
        if shutil.disk_usage(target.parent).free < _SPARE_BYTES:
            raise InputError(f"The disk is full; {path} keeps its frames so far. Free some space.")
        if not files:
            _begin(result, target)
            files.append(h5py.File(target, "r+", locking=False))
        (file,) = files
        if result.settings and not file["settings"].attrs:  # The first frames were dark.
            del file["z"], file["settings"], file["notes"]
            file["z"] = np.asarray(result.z)
            write_labels(file, result)
        for name in _MAPS:
            file[name].resize(len(file[name]) + 1, axis=0)
            file[name][-1] = np.asarray(getattr(result, name))
        _add_tracks(file, result)
        if len(result.planes):  # Each frame's are better than the last one's.
            planes = file.require_dataset("planes", (0, 4), np.float32, maxshape=(None, 4))
            planes.resize(len(result.planes), axis=0)
            planes[...] = np.asarray(result.planes)
        file.flush()

    with sole_writer(target):
        try:
            yield add
        finally:
            for file in files:
                with contextlib.closing(file):
                    _brightest_first(file)


def is_video(path: PathLike) -> bool:
    """Whether `slct video` wrote this file."""
    with refusing_damage(path), open_hdf5(path, growing=True) as file:
        return "video_version" in file.attrs


def load_video(path: PathLike) -> Iterator[Result]:
    """Reads the frames that `slct video` wrote, one at a time.

    The file holds no volumes, so each result's has the surface's albedo at its depth. Every frame
    has the last one's planes, but not their albedo.

    Example:
        >>> import subprocess, sys
        >>> demo = [sys.executable, "-m", "slct_jax", "demo", "--video"]
        >>> _ = subprocess.run(demo, check=True, capture_output=True)
        >>> next(slct_jax.load_video("demo.h5")).depth.shape
        (64, 64)
    """
    with refusing_damage(path):
        file = open_hdf5(path, growing=True)
    with file:
        with refusing_damage(path):
            if "video_version" not in file.attrs:
                raise InputError("This is not a video; make one with `slct video`.")
            if file.attrs["video_version"] > VIDEO_VERSION:
                raise InputError("This video has a newer format; upgrade slct-jax.")
            check_no_links(file)
            x, y, z = (read_array(file[name]) for name in "xyz")
            labels, count = read_labels(file), min(len(file[name]) for name in _MAPS)
            planes = read_array(file["planes"]) if "planes" in file else None
            tracks: dict[str, Any] = {k: read_array(file[k]) for k in TRACKS if k in file}
        for frame in range(count):
            with refusing_damage(path):
                maps = {name: read_array(file[name], frame) for name in _MAPS}
                level = np.abs(np.nan_to_num(maps["depth"])[..., None] - z).argmin(axis=-1)
                volume = np.zeros((len(x), len(y), len(z)), np.float32)
                np.put_along_axis(volume, level[..., None], maps["albedo"][..., None], axis=-1)
            labels["surface"] = (
                None
                if planes is None
                else Surface(x=x, y=y, **maps, planes=planes, plane_albedo=0.0)
            )
            labels |= {name: each[min(frame, len(each) - 1)] for name, each in tracks.items()}
            yield Result(volume=volume, x=x, y=y, z=z, **maps, **labels)  # type: ignore[arg-type]


def _add_tracks(file: h5py.File, result: Result) -> None:
    """The last frame's row. The table widens with each new object."""
    for name in TRACKS:
        if (values := getattr(result, name)) is None:
            continue
        if name not in file:
            own = np.shape(values)[1:]
            growing = {"maxshape": (None, None, *own), "fillvalue": np.nan if own else 0}
            file.create_dataset(name, (0, 0, *own), np.float32, chunks=(64, 1, *own), **growing)
        table = file[name]
        table.resize((len(file["depth"]), max(table.shape[1], len(values)), *table.shape[2:]))
        table[-1, : len(values)] = values


def _brightest_first(file: h5py.File) -> None:
    """Only the end shows which object returned the most light in all."""
    if all(name in file for name in TRACKS) and len({file[k].shape[:2] for k in TRACKS}) == 1:
        order = np.argsort(-file["track_light"][()].sum(axis=0), kind="stable")
        for name in TRACKS:
            file[name][...] = file[name][()][:, order]


def _begin(result: Result, path: PathLike) -> None:
    with writing_hdf5(path) as file:
        file.attrs["video_version"] = VIDEO_VERSION
        file.update({name: np.asarray(getattr(result, name)) for name in "xyz"})
        write_labels(file, result)
        for name in _MAPS:
            shape = np.shape(getattr(result, name))
            growing = {"maxshape": (None, *shape), "chunks": (1, *shape), "compression": "gzip"}
            file.create_dataset(name, (0, *shape), np.float32, **growing)
