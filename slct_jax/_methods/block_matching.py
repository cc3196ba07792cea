"""Denoises a volume by grouping its similar 2 x 2 x 2 patches, after Liu et al. 2021."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from slct_jax._solver.proximal import Real, safe_divide
from slct_jax._transport.base import Volume, matmul

_REACH, _GROUP, _MOST_PATCHES = 4, 3, 4096
# On a scale where the brightest voxel is 255: a lit voxel, and the RMS difference of a match.
_SCALE, _LIT, _ALIKE = 255.0, 20.0, 25.0


def match_blocks(volume: Volume, threshold: Real) -> Volume:
    """Hard-thresholds each group's DCT coefficients and averages the groups back together.

    A patch with at least 4 lit voxels is grouped with its 2 nearest matches within 4 voxels.
    Voxels that no group covers become 0. `threshold` is on the scale of 255.
    """
    import scipy.fft  # Late, so that the default method does not wait for it.

    margin = _REACH + 1
    padded = jnp.pad(safe_divide(_SCALE * volume, volume.max()), margin)
    flat, strides = (
        padded.ravel(),
        np.array([padded.shape[1] * padded.shape[2], padded.shape[2], 1]),
    )
    corners = np.int32(np.array(list(itertools.product((0, 1), repeat=3))) @ strides)
    shifts = np.int32(
        np.array(list(itertools.product(range(-_REACH, _REACH + 1), repeat=3))) @ strides
    )
    cubes = jnp.stack([jnp.roll(flat, -corner) for corner in corners], axis=1)  # type: ignore[attr-defined]
    merit = jnp.where((cubes > _LIT).sum(axis=1) >= 4, cubes.sum(axis=1), 0)
    merit, origins = jax.lax.top_k(merit, min(_MOST_PATCHES, len(flat)))

    candidates = jnp.clip(origins[:, None] + shifts[None], 0, len(flat) - 1)  # type: ignore[index]
    distance = ((cubes[candidates] - cubes[origins][:, None]) ** 2).mean(axis=-1)
    closeness, best = jax.lax.top_k(-distance, _GROUP)
    members = jnp.where(
        -closeness < _ALIKE**2, jnp.take_along_axis(candidates, best, axis=1), origins[:, None]
    )

    pair, triple = (scipy.fft.dct(np.eye(n), norm="ortho", axis=0) for n in (2, _GROUP))
    within = jnp.asarray(np.kron(pair, np.kron(pair, pair)), jnp.float32)
    across = jnp.asarray(triple, jnp.float32)
    coefficients = matmul(across, matmul(cubes[members], within.T))
    groups = matmul(
        across.T, matmul(jnp.where(jnp.abs(coefficients) < threshold, 0, coefficients), within)
    )
    voxels = members[..., None] + corners[None, None]  # type: ignore[index]
    used = jnp.broadcast_to((merit > 0).astype(flat.dtype)[:, None, None], groups.shape)
    total, count = (
        jnp.zeros_like(flat).at[voxels].add(values, mode="drop") for values in (groups * used, used)
    )
    mean = jnp.maximum(safe_divide(total, count), 0).reshape(padded.shape)
    return mean[margin:-margin, margin:-margin, margin:-margin] * volume.max() / _SCALE
