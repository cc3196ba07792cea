"""Results in HDF5. docs/api.md describes the layout."""

import dataclasses
from typing import Any

import h5py
import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._base.files import PathLike, open_hdf5, refusing_damage, writing_hdf5
from slct_jax._base.version import __version__
from slct_jax._model.rig import Rig
from slct_jax._model.surface import Surface
from slct_jax._results.maps import check_single
from slct_jax._results.result import ARRAYS, OPTIONAL, Result, arrays_of, with_model

FORMAT_VERSION = 2  # Version 1 had no surface, rig or histograms.
_MAX_VALUES = 2**31
_TABLES = ("history", "histograms")
_MODEL = {"surface": Surface, "rig": Rig}


def save_result(result: Result, path: PathLike) -> None:
    """Writes a result to HDF5, whole or not at all.

    Example:
        >>> result = slct_jax.reconstruct(slct_jax.simulate(scan=8)[0])
        >>> slct_jax.save_result(result, "result.h5")
        >>> slct_jax.load_result("result.h5").method
        'slct'
    """
    check_single(result)
    with writing_hdf5(path) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        for name, values in arrays_of(result).items():
            packing = {"compression": "gzip", "compression_opts": 1} if name == "volume" else {}
            file.create_dataset(name, data=values, **packing)
        groups = {name: vars(part) for name in _MODEL if (part := getattr(result, name))}
        for name, parts in (groups | {k: getattr(result, k) for k in _TABLES}).items():
            arrays = {key: np.asarray(part) for key, part in parts.items() if part is not None}
            file.create_group(name).update(arrays)
        file.create_group("fit").attrs.update({k: _storable(v) for k, v in result.fit.items()})
        write_labels(file, result)


def write_labels(file: h5py.File, result: Result) -> None:
    """The method, the settings and the notes."""
    file.attrs.update(method=result.method, slct_jax=__version__)
    settings = file.create_group("settings")
    settings.attrs.update({name: _storable(value) for name, value in result.settings.items()})
    file.create_dataset("notes", data=list(map(_storable, result.notes)), dtype=h5py.string_dtype())


def read_labels(file: h5py.File) -> dict[str, Any]:
    """What `write_labels` wrote."""
    return {
        "method": str(file.attrs["method"]),
        "settings": {name: _plain(value) for name, value in file["settings"].attrs.items()},
        "notes": tuple(note.decode() for note in read_array(file["notes"])),
    }


def check_no_links(file: h5py.File) -> None:
    """Refuses a file that may lead out of itself."""
    if file.visititems_links(lambda name, link: None if isinstance(link, h5py.HardLink) else name):
        raise InputError("It holds a link, which may lead out of the file; reconstruct it again.")


def load_result(path: PathLike) -> Result:
    """Reads a result that this or any earlier release wrote. Its arrays are NumPy's.

    A file of version 1 has no rig, and its maps serve as its surface.

    Example:
        >>> slct_jax.save_result(slct_jax.simulate(scan=8)[1], "truth.h5")
        >>> slct_jax.load_result("truth.h5").depth.shape
        (64, 64)
    """
    with refusing_damage(path), open_hdf5(path) as file:
        version = file.attrs.get("format_version")
        if "video_version" in file.attrs:
            raise InputError("This is a video; export it as .html or .gif, or use load_video.")
        if version is None:
            raise InputError("This is not a result file; make one with `slct reconstruct`.")
        if version > FORMAT_VERSION:
            raise InputError(f"This result has the newer format {version}; upgrade slct-jax.")
        check_no_links(file)
        result = Result(
            **{name: read_array(file[name]) for name in ARRAYS},
            **{name: read_array(file[name]) for name in OPTIONAL if name in file},
            **{name: _read_group(file[name]) for name in _TABLES if name in file},
            **{
                name: _read_model(file[name], kind) for name, kind in _MODEL.items() if name in file
            },
            fit={name: _plain(value) for name, value in file["fit"].attrs.items()},
            **read_labels(file),
        )
        plane = (len(result.x), len(result.y))
        shapes = (result.volume.shape, result.albedo.shape, result.depth.shape, result.normal.shape)
        wanted = (*plane, len(result.z)), plane, plane, (*plane, 3)
        if shapes != wanted or getattr(result.depth_sd, "shape", plane) != plane:
            raise InputError("Its arrays do not match its axes; reconstruct it again.")
        material = result.settings.get("material", "diffuse")
        return with_model(result, None, material) if version == 1 else result


def _read_group(group: h5py.Group) -> Any:
    return {name: read_array(values) for name, values in group.items()}


def _read_model(group: h5py.Group, kind: Any) -> Any:
    fixed = {field.name for field in dataclasses.fields(kind) if field.metadata.get("static")}
    return kind(**{k: int(v) if k in fixed else v for k, v in _read_group(group).items()})


def _storable(value: Any) -> Any:
    # A file name need not be valid UTF-8, but HDF5's strings must.
    return value.encode(errors="replace").decode() if isinstance(value, str) else np.asarray(value)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def read_array(dataset: h5py.Dataset, index: Any = ()) -> Any:
    """A dataset, or one item along its first axis, if it is in the file and of a sane size."""
    size = dataset.size if index == () else dataset.size // len(dataset)
    if size > _MAX_VALUES or dataset.external or dataset.is_virtual:
        raise InputError(f"`{dataset.name}` is too large or stored elsewhere; check the file.")
    return dataset[index]
