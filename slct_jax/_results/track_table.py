"""A video's tracks as a CSV table."""

import csv
from collections.abc import Iterable

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._base.files import PathLike, replacing
from slct_jax._results.result import Result

_COLUMNS = ("frame", "object", "x", "y", "z", "x_sd", "y_sd", "z_sd")


def write_tracks(results: Iterable[Result], path: PathLike) -> None:
    """A row for each frame and each object that is in it, in metres."""
    with replacing(path) as scratch, scratch.open("w", newline="") as stream:
        table = csv.writer(stream)
        table.writerow(_COLUMNS)
        for frame, result in enumerate(results):
            track, deviation = (getattr(result, name, None) for name in ("track", "track_sd"))
            if track is None or deviation is None:
                raise InputError("Only a video's frames have tracks; make them with `slct video`.")
            for number, row in enumerate(np.hstack([track, deviation])):
                if np.isfinite(row).all():
                    table.writerow([frame, number, *(f"{value:.4f}" for value in row)])
