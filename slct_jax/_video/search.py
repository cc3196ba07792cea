"""Looks for surface that the layers lack, in a coarse volume over all depths."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from slct_jax._numerics.arrays import Scalar, Transient, Volume, matmul
from slct_jax._numerics.projection import project_peaks
from slct_jax._numerics.proximal import safe_divide
from slct_jax._numerics.pytrees import pytree
from slct_jax._numerics.stencils import blur_lateral
from slct_jax._solver.problem import Problem, back_project
from slct_jax._solver.sparse import Scales, sparse_volume
from slct_jax._video import tuning
from slct_jax._video.echoes import Frame, Histograms
from slct_jax._video.layers import Maps

_ITERATIONS, _SPARSITY, _DEVIATIONS = 16, 0.03, 2.5  # Enough to place an object, as in a preview.
_QUIETEST = 1 / 3  # Of the noisiest depth. Where few photons fall, noise is far from Gaussian.


@pytree
class Search(NamedTuple):
    """The default method's model, on coarse voxels. Lengths are in pixel pitches.

    Attributes:
        problem: its data are a placeholder.
        filter: from a frame's bins to its samples.
        norm: |SA|^2.
        depths: of the voxels.
        gain: a pixel's albedo for each unit of a voxel.
        across: from its columns to the pixels along x; likewise `up`.
    """

    problem: Problem
    filter: Float[Array, "time bin"]
    norm: Scalar
    depths: Float[Array, " z"]
    gain: Float[Array, " z"]
    across: Float[Array, "x coarse_x"]
    up: Float[Array, "coarse_y y"]


def back_projected(
    search: Search, frame: Frame, mean: Histograms | Scalar
) -> tuple[Scalar, Scalar]:
    """The brightest voxel that a frame holds beyond this mean, and the most deviations of noise."""
    volume = back_project(search.problem, _samples(search, frame, frame.counts - mean))
    # An object makes a peak, so the negative half shows what noise and model error give.
    return volume.max(), safe_divide(volume, _level(jnp.minimum(volume, 0) * 2**0.5)).max()


def find(search: Search, frame: Frame, ambient: Scalar) -> tuple[Maps, Maps]:
    """The albedo and the depth of two layers, from this frame alone."""
    signs = jax.random.rademacher(jax.random.key(0), frame.counts.shape, jnp.float32)
    data = _samples(search, frame, frame.counts - ambient)
    both = jnp.stack([data, _samples(search, frame, signs * jnp.sqrt(frame.counts))])
    problem = dataclasses.replace(search.problem, data=data)
    echo, noise = jax.lax.map(lambda values: back_project(problem, values), both)
    scales = Scales(echo, noise, _level(noise), search.norm)
    volume = sparse_volume(problem, scales, scales.gamma(_SPARSITY, _DEVIATIONS), _ITERATIONS)
    light, level = project_peaks(volume, 1.0, 2)
    light *= light > tuning.FOUND * blur_lateral(light[0]).max()
    depth = search.depths[0] + level * (search.depths[1] - search.depths[0])
    albedo = light * jnp.interp(level, jnp.arange(len(search.gain)), search.gain)
    albedo, depth = matmul(search.across, matmul(jnp.stack([albedo, depth]), search.up))
    return albedo, depth


def _samples(search: Search, frame: Frame, values: Histograms) -> Transient:
    return matmul(search.filter, (frame.measured * values).T)


def _level(noise: Volume) -> Float[Array, "z 1 1"]:
    level = jnp.sqrt(jnp.mean(noise**2, axis=(1, 2), keepdims=True))
    return jnp.maximum(level, _QUIETEST * level.max())
