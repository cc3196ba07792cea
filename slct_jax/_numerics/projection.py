"""P, from a volume to an albedo map and a depth map, and its selective inverse."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from slct_jax._numerics.arrays import Real, Volume
from slct_jax._numerics.proximal import safe_divide
from slct_jax._numerics.stencils import blur_volume

# A peak is this many voxels wide either side, and the next one lies beyond twice that.
_PEAK_REACH = 2


def project(volume: Volume, p: Real) -> tuple[Float[Array, "x y"], Float[Array, "x y"]]:
    """The paper's P: I = sum w u and D = round(sum w z), with w = u^p / sum u^p in each column.

    Depth is in voxels, counted from 1, so that 0 marks an empty column.
    """
    weights = _weights(jnp.abs(volume), p)
    depth = jnp.round((weights * (_levels(volume) + 1)).sum(axis=0))
    return (weights * volume).sum(axis=0), depth


def lift(albedo: Float[Array, "x y"], depth: Float[Array, "x y"], levels: int) -> Volume:
    """The paper's P-dagger: I at the voxel round(D), counted from 1, and 0 elsewhere."""
    there = jnp.arange(1.0, levels + 1)[:, None, None] == jnp.round(depth)[None]
    return jnp.where(there, albedo[None], 0)


def project_peaks(
    volume: Volume, p: Real, layers: int
) -> tuple[Float[Array, "layer x y"], Float[Array, "layer x y"]]:
    """P around each column's strongest peaks: I = sum u and D = sum w z, over that peak alone.

    A mean over the whole column would fall between two surfaces, where nothing is. Peaks are
    picked from the blurred volume, so that neighbouring columns vote. Depth is in voxels from 0.
    """
    evidence = blur_volume(jax.lax.stop_gradient(volume))
    offsets = np.arange(-_PEAK_REACH, _PEAK_REACH + 1, dtype=np.int32)[:, None, None]
    albedos, depths = [], []
    for _ in range(layers):
        peak = _argmax(evidence)[None]
        away = _levels(volume) - peak.astype(volume.dtype)
        evidence = jnp.where(jnp.abs(away) <= 2 * _PEAK_REACH, 0, evidence)
        near = jnp.take_along_axis(
            volume, peak + offsets, 0, mode="fill", fill_value=0, wrap_negative_indices=False
        )
        albedos.append(near.sum(axis=0))
        shift = (_weights(near, p) * np.float32(offsets)).sum(axis=0)
        depths.append(peak[0].astype(volume.dtype) + shift)
    return jnp.stack(albedos), jnp.stack(depths)


def lift_soft(
    albedo: Float[Array, "layer x y"], depth: Float[Array, "layer x y"], levels: int, spread: Real
) -> Volume:
    """P-dagger for a real-valued D: each layer's I, spread along z by a Gaussian of unit area."""
    z = jnp.arange(levels, dtype=albedo.dtype)[:, None, None]
    height = jnp.maximum(albedo, 0) / (math.sqrt(2 * math.pi) * spread)
    parts = [
        a[None] * jnp.exp(-0.5 * ((z - d[None]) / spread) ** 2)
        for a, d in zip(height, depth, strict=True)
    ]
    return sum(parts[1:], parts[0])


def _weights(values: Float[Array, "z x y"], p: Real) -> Float[Array, "z x y"]:
    # Scaled by the column's maximum first, or u^p would underflow.
    scaled = safe_divide(values, jax.lax.stop_gradient(values).max(axis=0, keepdims=True))
    powered = jnp.where(scaled > 1e-12, jnp.exp(p * jnp.log(jnp.maximum(scaled, 1e-12))), 0)
    return safe_divide(powered, powered.sum(axis=0, keepdims=True))


def _levels(volume: Volume) -> Float[Array, "z 1 1"]:
    return jnp.arange(len(volume), dtype=volume.dtype)[:, None, None]


def _argmax(volume: Volume) -> Int[Array, "x y"]:
    # Two plain reductions vectorise on the CPU, where argmax does not.
    is_top = volume == volume.max(axis=0, keepdims=True)
    return jnp.where(is_top, _levels(volume), 0).max(axis=0).astype(jnp.int32)
