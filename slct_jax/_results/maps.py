"""What pictures and files ask of a result's maps. It needs no JAX, so drawing need not wait."""

import dataclasses
from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import moving

WALL = ("wall_left", "wall_right", "wall_bottom", "wall_top")  # The scan's, among the settings.
_FINER = 0.99  # Pixels whose pitch is under this share of another are finer, beyond rounding.
_SOLID = 0.5  # As in `Surface`, a greater cover is surface.
_LEAST_SPAN = 0.02  # The colours span at least this many metres, or a flat target looks rough.

# A `Result`, or any object with its attributes. `Result` draws itself, so it cannot be named here.
ResultLike: TypeAlias = Any


def check_single(result: ResultLike) -> None:
    """Refuses the stacked output of `vmap`, which no file or picture holds."""
    if np.ndim(result.depth) != 2:
        raise InputError("This is a batch of results; pick one: jax.tree.map(lambda a: a[k], all).")


def white_level(result: ResultLike) -> float:
    """The albedo that pictures and meshes show as white: all but the brightest 1 % lie below."""
    albedo = np.asarray(result.albedo)[np.isfinite(np.asarray(result.depth))]
    return max(np.quantile(albedo, 0.99), 1e-38) if len(albedo) else 1.0


def depth_limits(results: Collection[ResultLike]) -> tuple[float, float]:
    """The depths at the two ends of the colours, in metres. Only strays lie beyond them."""
    depths = np.concatenate([np.ravel(result.depth) for result in results])
    found = depths[np.isfinite(depths)]
    near, far = np.quantile(found if len(found) else next(iter(results)).z, [0.005, 0.995])
    margin = max(_LEAST_SPAN - (far - near), 0) / 2
    return float(near - margin), float(far + margin)


def sd_limits(result: ResultLike) -> tuple[float, float]:
    """The same for error bars: from a hundredth of a pixel to three pixels."""
    pitch = float(result.x[1] - result.x[0])
    return pitch / 100, 3 * pitch


def wall_extent(result: ResultLike) -> list[float]:
    """The scanned part of the wall as in `WALL`, or else the result's own extent."""
    own = result.x[0], result.x[-1], result.y[0], result.y[-1]
    return [float(result.settings.get(name, edge)) for name, edge in zip(WALL, own, strict=True)]


def x_runs_left(result: ResultLike) -> bool:
    """Whether it does as seen from the wall, which makes the coordinates right-handed."""
    return bool(result.settings.get("handed") == "right")


def wall_settings(capture: Capture) -> dict[str, Any]:
    """The settings that `wall_extent` and `x_runs_left` read."""
    points = np.concatenate([capture.laser, capture.sensor]).reshape(-1, 3)[:, :2]
    edges = np.quantile(points, [0, 1], axis=0).T.ravel().tolist()
    return dict(zip(WALL, edges, strict=True)) | {"handed": capture.handed}


def front_light(result: ResultLike) -> Any:
    """A refined surface's albedo, or else the volume's maximum along depth."""
    return result.volume.max(axis=-1) if result.depth_sd is None else result.albedo


def finest(result: ResultLike) -> ResultLike:
    """The result with its maps on the pixels of its refined surface, if those are finer."""
    surface = getattr(result, "surface", None)
    if surface is None or not result.settings.get("refined") or np.ndim(surface.depth) != 3:
        return result
    x, y, old_x, old_y = map(np.asarray, (surface.x, surface.y, result.x, result.y))
    if x[1] - x[0] > _FINER * (old_x[1] - old_x[0]):
        return result
    from scipy.ndimage import distance_transform_edt

    cover, albedo, depth, normal = (
        np.asarray(getattr(surface, name))[0] for name in ("cover", "albedo", "depth", "normal")
    )
    there, sd = cover > _SOLID, np.asarray(result.depth_sd)
    nearest = distance_transform_edt(np.isnan(sd), return_distances=False, return_indices=True)
    i, j = (np.abs(new[:, None] - old).argmin(axis=1) for new, old in ((x, old_x), (y, old_y)))
    depth, sd = (np.where(there, values, np.nan) for values in (depth, sd[tuple(nearest)][i][:, j]))
    normal = np.where(there[..., None], normal, np.array([0, 0, -1], np.float32))
    return dataclasses.replace(
        result, x=x, y=y, albedo=albedo * there, depth=depth, normal=normal, depth_sd=sd
    )


def point_delays(result: ResultLike) -> np.ndarray | None:
    """Each scanned point's x and y in metres and its delay in seconds, if autofocus fitted them."""
    if not (
        result.settings.get("autofocus") and getattr(result, "rig", None) and result.histograms
    ):
        return getattr(result, "delays", None)
    points = moving(np.asarray(result.rig.sensor), np.asarray(result.rig.laser)).reshape(-1, 3)
    return np.column_stack([points[:, :2], np.ravel(result.rig.delay)])
