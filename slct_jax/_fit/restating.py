"""From the fit's findings to the pixels, points, bins and units of one capture and its result."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._capture.geometry import LIGHT_SPEED
from slct_jax._fit.findings import Findings
from slct_jax._fit.scan import BINS, Scan
from slct_jax._fit.task import Origin
from slct_jax._fit.transport import monomials
from slct_jax._model.rig import Rig
from slct_jax._model.surface import Surface
from slct_jax._numerics.arrays import matmul
from slct_jax._numerics.front_surface import FrontMaps
from slct_jax._numerics.loops import chosen
from slct_jax._numerics.pytrees import pytree


@pytree
class Restated(NamedTuple):
    """What the fit changes in a `Result`, under the same names."""

    albedo: Float[Array, "x y"]
    depth: Float[Array, "x y"]
    normal: Float[Array, "x y 3"]
    depth_sd: Float[Array, "x y"]
    surface: Surface
    rig: Rig
    histograms: dict[str, Array]
    fit: dict[str, Array]
    settings: dict[str, Any]


def restated(
    found: Findings,
    scan: Scan,
    origin: Origin,
    stated: Rig,
    x: Float[Array, " x"],
    y: Float[Array, " y"],
    start: FrontMaps,
) -> Restated:
    """The surface on these pixels and its rig, unless the start predicts other photons better."""
    maps, depth_sd = found.shell.front(x, y)
    surface = dataclasses.replace(found.surface, albedo=found.surface.albedo * origin.photon)
    fitted = maps._replace(albedo=maps.albedo * origin.photon), depth_sd, surface
    # A start that is kept is as unsure as the two surfaces disagree, or else by a whole pixel.
    gap = jnp.hypot(depth_sd, maps.depth - start.depth)
    gap = jnp.where(jnp.isfinite(gap), gap, jnp.maximum(x[1] - x[0], y[1] - y[0]) + 0 * start.depth)
    better, rig = found.settings["refined"], _rig(found, origin, stated)
    maps, depth_sd, surface = chosen(better, fitted, (start, gap, _like(surface, x, y, start)))
    plain = dataclasses.replace(
        rig,
        **{name: getattr(stated, name) for name in ("laser", "sensor", "gain")},
        delay=stated.delay + origin.late_seconds,
    )
    shown = _shown_histograms(scan, origin, jnp.where(better, found.mean, np.nan))
    rig, (albedo, depth, normal) = chosen(better, rig, plain), maps
    return Restated(albedo, depth, normal, depth_sd, surface, rig, shown, found.fit, found.settings)


def _like(surface: Surface, x: Array, y: Array, start: FrontMaps) -> Surface:
    """The start, in arrays of the fitted surface's shapes."""
    axes = [jnp.linspace(own[0], own[-1], len(surface.x)) for own in (x, y)]
    i, j = (
        jnp.abs(new[:, None] - old).argmin(axis=1) for new, old in zip(axes, (x, y), strict=True)
    )
    albedo, depth, normal = (values[i][:, j] for values in start)
    depth = jnp.stack([depth, np.nan * depth])
    layers = {"albedo": jnp.stack([albedo, 0 * albedo]), "normal": jnp.stack([normal, normal])}
    cover = jnp.isfinite(depth).astype(depth.dtype)
    return dataclasses.replace(
        surface, x=axes[0], y=axes[1], depth=depth, cover=cover, gloss=0.0, **layers
    )


def _rig(found: Findings, origin: Origin, stated: Rig) -> Rig:
    """A point that was not scanned has no delay or gain of its own."""
    pool = origin.pooling.pool.reshape(stated.gain.shape)
    own = {
        name: jnp.where(pool >= 0, values[pool], values[pool].mean(where=pool >= 0))
        for name, values in found.points.items()
    }

    def moved(points: Float[Array, "*points 3"]) -> Float[Array, "*points 3"]:
        terms = jnp.stack(monomials(points.reshape(-1, 3)), axis=1)
        return points + matmul(terms, found.optics.wall[:3].T).reshape(points.shape)

    late = origin.late_seconds
    shared: dict[str, Any] = found.shared | {
        "ambient_seconds": found.shared["ambient_seconds"] + late
    }
    return dataclasses.replace(
        stated,
        **shared,
        laser=moved(stated.laser),
        sensor=moved(stated.sensor),
        start_seconds=stated.start_seconds + late,
        delay=own["delay"] + late + found.errors[0],
        gain=own["gain"],
        ambient=own["ambient"] * stated.bin_seconds * origin.photon,
    )


def _shown_histograms(
    scan: Scan, origin: Origin, mean: Float[Array, "point bin"]
) -> dict[str, Array]:
    """A bright, a usual and a dim point, in the capture's units, and on one axis of time."""
    order = jnp.argsort(-scan.counts.sum(axis=1))
    pools = order[scan.measured.any(axis=1).sum() * np.array([1, 5, 9]) // 10]
    first = scan.first[pools]
    lead = jnp.rint((first - first.min()) / scan.step).astype(np.int32)
    index = np.arange(2 * BINS, dtype=np.int32) - lead[:, None]
    unit = jnp.where(scan.measured[pools], origin.photon / scan.members[pools, None], np.nan)

    def aligned(values: Float[Array, "point bin"]) -> Float[Array, "3 time"]:
        rows = jnp.take_along_axis(unit * values[pools], index.clip(0, BINS - 1), axis=1)
        return jnp.where((index >= 0) & (index < BINS), rows, np.nan)

    paths = first.min() + np.arange(2 * BINS, dtype=np.float32) * scan.step
    return {
        "seconds": paths / LIGHT_SPEED + origin.late_seconds,
        "points": jnp.argmax(origin.pooling.pool == pools[:, None], axis=1),
        "measured": aligned(scan.counts),
        "predicted": aligned(mean),
    }
