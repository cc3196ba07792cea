"""Results as the plain data that `viewer.js` draws. Arrays are deflated and in base 64."""

import base64
import math
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._numerics.front_surface import STEEPEST_SLOPE
from slct_jax._results.maps import (
    check_single,
    depth_limits,
    finest,
    sd_limits,
    wall_extent,
    white_level,
    x_runs_left,
)
from slct_jax._results.result import Result
from slct_jax._results.room_faces import room_faces

_MOST_VOXELS = 2**23  # More would make the page slow to open, so depths are merged.
_LEVELS = 255  # Of a voxel's square root, which keeps faint ones apart.


def pack(label: str, results: Iterable[Result]) -> dict[str, Any]:
    """A still, or a video's frames. Those are taken one at a time, and lose their volumes."""
    frames: list[dict[str, str]] = []
    tracks: list[list[list[float] | None]] = []
    scales, notes, shown = [], dict[str, None](), None
    for result in results:
        if not isinstance(result, Result):
            raise InputError(f"A {type(result).__name__} is no result; read one with load_result.")
        check_single(result)
        if shown and not all(np.array_equal(getattr(result, k), getattr(shown, k)) for k in "xy"):
            raise InputError("These frames have different pixels; give them as {label: result}.")
        frames.append(_maps(result))
        room = room_faces(result)
        track = np.zeros((0, 3)) if result.track is None else np.asarray(result.track, float)
        tracks.append([row.round(4).tolist() if np.isfinite(row).all() else None for row in track])
        notes |= dict.fromkeys(result.notes)
        if np.isfinite(result.depth).any():
            scales.append((white_level(result), *depth_limits([result])))
        if shown is None or not shown.settings:  # A video's first frames may be dark.
            shown = result
    if shown is None:
        raise InputError("There are no frames to show.")
    volume = _volume(shown) if len(frames) == 1 else None
    if volume:
        shown = finest(shown)
        frames = [_maps(shown)]
    white, near, far = np.transpose(scales or [(1.0, *depth_limits([shown]))]).tolist()
    x, y = (np.asarray(axis, float) for axis in (shown.x, shown.y))
    settings = {"method": shown.method, **shown.fit, **dict(sorted(shown.settings.items()))}
    return {
        "label": label,
        "x": x.tolist(),
        "y": y.tolist(),
        "wall": wall_extent(shown),
        "x_runs_left": x_runs_left(shown),
        "room": [face.T.tolist() for face in room],
        "tracks": tracks,
        "tracks_only": bool(shown.settings.get("tracks_only")),
        "jump": STEEPEST_SLOPE * max(x[1] - x[0], y[1] - y[0]),
        "limits": {
            "albedo": (0, np.median(white)),
            "depth": (min(near), max(far)),
            "depth_sd": sd_limits(shown),
        },
        "frames": frames,
        "volume": volume,
        "doubt": str(shown.settings.get("doubt", "")),
        "notes": list(notes),
        "settings": [(name, _text(value)) for name, value in settings.items()],
    }


def _maps(result: Result) -> dict[str, str]:
    maps = {name: getattr(result, name) for name in ("albedo", "depth", "depth_sd")}
    return {name: _encoded(values, "<f4") for name, values in maps.items() if values is not None}


def _volume(result: Result) -> dict[str, Any]:
    volume, z = np.asarray(result.volume), np.asarray(result.z, float)
    merged = min(math.ceil(volume.size / _MOST_VOXELS), len(z) // 2)
    if merged > 1:
        first = np.arange(0, len(z), merged)
        volume = np.maximum.reduceat(volume, first, axis=-1)
        z = np.add.reduceat(z, first) / np.diff(first, append=len(z))
    volume = np.maximum(np.nan_to_num(volume, posinf=0), 0)
    top = float(volume.max())
    return {
        "x": np.asarray(result.x, float).tolist(),
        "y": np.asarray(result.y, float).tolist(),
        "z": z.tolist(),
        "merged": merged,
        "unit": top / _LEVELS**2,
        "top": top,
        "brightest": [int(k) for k in np.unravel_index(volume.argmax(), volume.shape)],
        "roots": _encoded(np.rint(_LEVELS * np.sqrt(volume / (top or 1))), "u1"),
    }


def _encoded(values: Any, kind: str) -> str:
    return base64.b64encode(zlib.compress(np.asarray(values, kind).tobytes())).decode()


def _text(value: Any) -> str:
    array = np.asarray(value)
    return f"{array:.6g}" if array.dtype.kind == "f" and not array.ndim else str(value)
