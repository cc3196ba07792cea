"""The photons that a list of patches sends to a frame, and the gradient of their likelihood.

With the mean mu = A a + b, Poisson's negative log likelihood is sum(mu - y ln mu), and its gradient
is A^T (mu - y) / mu. A high-pass between the two halves of 1 / mu preconditions that, and takes out
slow light that the model lacks.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._numerics.arrays import Scalar, matmul
from slct_jax._numerics.pytrees import pytree, static
from slct_jax._video import tuning

BLOCK = 32  # Bins. A filter reaches one block either way.
_DARKEST = 1e-4  # Photons in a bin, for a frame with no ambient light.

Histograms = Float[Array, "point bin"]
Each = Float[Array, " patch"]
Filter = Float[Array, "3*block block"]


@pytree
@dataclasses.dataclass(frozen=True)
class Geometry:
    """The scan. Lengths are in pixel pitches, and times in pitches of range.

    Attributes:
        ends: each point's laser and sensor position, or one of them if confocal.
        first: the range at which bin 0 begins.
        step: the range of a bin.
        width: the deviation of a patch's echo.
        blur: from arrivals to that echo; `back` is its transpose, and `slope` that by the range.
        low_pass: what the high-pass takes away.
        falloff: the powers of the range and of the cosine.
    """

    ends: Float[Array, "point end 3"]
    first: Scalar
    step: Scalar
    width: Scalar
    blur: Filter
    back: Filter
    slope: Filter
    low_pass: Filter
    falloff: tuple[float, float] = static()


class Frame(NamedTuple):
    """Photons, and 1 or else 0 where nothing was measured."""

    counts: Histograms
    measured: Histograms


class Pull(NamedTuple):
    """What a frame asks of each patch, and the mean that it was compared with.

    Attributes:
        albedo: minus the gradient by its albedo, over `light`.
        depth: minus the gradient by its depth, over its photons.
        light: its photons for unit albedo.
        echo: A a.
    """

    albedo: Each
    depth: Each
    light: Each
    echo: Histograms


def banded(kernel: Float[np.ndarray, " 2*block+1"]) -> Float[np.ndarray, "3*block block"]:
    """A convolution by this centred kernel, as `filtered` takes it."""
    lag = np.arange(BLOCK) - np.arange(-BLOCK, 2 * BLOCK)[:, None]
    return np.where(np.abs(lag) <= BLOCK, kernel[np.clip(lag + BLOCK, 0, 2 * BLOCK)], 0)


def filtered(values: Histograms, matrix: Filter) -> Histograms:
    """A convolution along time, as one product over overlapping blocks."""
    blocks = jnp.pad(values.reshape(len(values), -1, BLOCK), [(0, 0), (1, 1), (0, 0)])
    near = jnp.concatenate([blocks[:, :-2], blocks[:, 1:-1], blocks[:, 2:]], axis=2)
    return matmul(near.reshape(-1, 3 * BLOCK), matrix).reshape(values.shape)


def pull(
    geometry: Geometry,
    frame: Frame,
    position: Float[Array, "3 patch"],
    albedo: Each,
    ambient: Scalar,
) -> Pull:
    """One pass out to the histograms and one back."""
    index, weight = _paths(geometry, position, frame.counts.shape[1])
    arrivals = jnp.zeros(frame.counts.size).at[index].add(weight * albedo, mode="promise_in_bounds")
    inside = np.pad(np.ones(frame.counts.shape[1] - 2, np.float32), 1)  # The ends collect the rest.
    echo = filtered(arrivals.reshape(frame.counts.shape) * inside, geometry.blur)
    floor = tuning.FLOOR * jnp.vdot(echo, echo) / (echo.sum() + 1e-9)
    scale = frame.measured * jax.lax.rsqrt(echo + ambient + floor + _DARKEST)
    residual = scale * (frame.counts - echo - ambient)
    residual = scale * (residual - tuning.HIGH_PASS * filtered(residual, geometry.low_pass))
    light = weight.sum(axis=0) + 1e-30
    by_albedo, by_depth = (
        (filtered(residual, matrix).ravel().at[index].get(mode="promise_in_bounds") * weight).sum(0)
        for matrix in (geometry.back, geometry.slope)
    )
    return Pull(by_albedo / light, by_depth / light, light, echo)


def _paths(
    geometry: Geometry, position: Float[Array, "3 patch"], bins: int
) -> tuple[Array, Float[Array, "point patch"]]:
    """Each echo's flat index in the histograms, and its weight."""
    power, cosines = (round(exponent / 2) for exponent in geometry.falloff)
    legs = []
    for end in jnp.moveaxis(geometry.ends, 1, 0):
        x, y, z = (position[k] - end[:, k, None] for k in range(3))
        squared = x * x + y * y + z * z + 1
        inverse = jax.lax.rsqrt(squared)
        legs.append((squared * inverse, jnp.abs(z * inverse), inverse))
    (out, *going), (back, *coming) = legs[0], legs[-1]
    facing, nearness = going[0] * coming[0], going[1] * coming[1]
    weight = (facing * (1 + tuning.WALL * (facing - 1))) ** cosines * nearness**power
    cell = jnp.clip(((out + back) / 2 - geometry.first) / geometry.step, 0, bins - 1)
    rows = np.arange(len(geometry.ends), dtype=np.uint32)[:, None] * np.uint32(bins)
    return cell.astype(jnp.uint32) + rows, weight
