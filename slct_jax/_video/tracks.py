"""Where each object is in one frame, and the same for objects whose surfaces are followed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from slct_jax._model.shadows import OPAQUE
from slct_jax._model.surface import Surface

MOST_OBJECTS = 8
_CELL = 2  # Patches in touching cells of so many pixels a side belong to one object,
_LEAST_PATCHES = 12  # if it has so many.
_REACH = 8  # An object is the one that was within so many pixels in the frame before.
_UNSURE = np.array([1.0, 1.0, 0.5])  # A ragged outline moves the centre by about so many pixels.


class Tracks(NamedTuple):
    """The fields of a `Result` of the same names. An absent object has NaN, and no light."""

    track: Float[np.ndarray, "object 3"]
    track_sd: Float[np.ndarray, "object 3"]
    track_light: Float[np.ndarray, " object"]

    @staticmethod
    def absent(count: int) -> "Tracks":
        """For so many objects."""
        nowhere = np.full((2, count, 3), np.nan, np.float32)
        return Tracks(nowhere[0], nowhere[1], np.zeros(count, np.float32))


def column_for(
    centre: Float[np.ndarray, " 3"], last: list[np.ndarray], taken: set[int], reach: float
) -> int:
    """The free column whose object was last seen nearest, within `reach`; or else a new one."""
    gaps = {k: float(np.linalg.norm(centre - at)) for k, at in enumerate(last) if k not in taken}
    nearest = min(gaps, key=gaps.__getitem__, default=len(last))
    return nearest if gaps.get(nearest, 0) < reach or len(last) == MOST_OBJECTS else len(last)


class SurfaceTracks:
    """Takes each frame's surface apart into objects, and keeps each in its column."""

    def __init__(self) -> None:
        """Starts with none."""
        self._last: list[np.ndarray] = []

    def step(self, surface: Surface) -> Tracks:
        """For a surface with layers."""
        from scipy.ndimage import label

        x, y, depth, albedo, cover = (
            np.asarray(getattr(surface, k)) for k in ("x", "y", "depth", "albedo", "cover")
        )
        pitch, solid = float(max(x[1] - x[0], y[1] - y[0])), np.nonzero(cover > OPAQUE)
        places = np.column_stack([x[solid[1]], y[solid[2]], depth[solid]])
        light = albedo[solid] * pitch**2 / depth[solid] ** float(surface.falloff)
        cells = ((places - places.min(axis=0, initial=np.inf)) / (_CELL * pitch)).astype(int)
        filled = np.zeros(cells.max(axis=0, initial=0) + 1, bool)
        filled[tuple(cells.T)] = True
        owner = label(filled, np.ones((3, 3, 3)))[0][tuple(cells.T)]
        parts = [owner == k for k in np.flatnonzero(np.bincount(owner) >= _LEAST_PATCHES)]
        found: dict[int, float] = {}
        for part in sorted(parts, key=lambda part: -light[part].sum())[:MOST_OBJECTS]:
            centre = places[part].mean(axis=0)
            column = column_for(centre, self._last, set(found), _REACH * pitch)
            self._last[column : column + 1], found[column] = [centre], light[part].sum()
        tracks = Tracks.absent(max(len(self._last), 1))
        for k, total in found.items():
            tracks.track[k], tracks.track_sd[k] = self._last[k], _UNSURE * pitch
            tracks.track_light[k] = total
        return tracks
