"""Denoises a volume by grouping its similar 2 x 2 x 2 patches, after Liu et al. 2021."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from slct_jax._numerics.arrays import Real, Volume, matmul
from slct_jax._numerics.proximal import safe_divide
from slct_jax._numerics.stencils import dct_matrix

_REACH, _GROUP, _MOST_PATCHES = 4, 3, 4096  # The authors' window and group; our bound on the work.
# On a scale where the brightest voxel is 255: a lit voxel, and the RMS difference of a match.
_SCALE, _LIT, _ALIKE = 255.0, 20.0, 25.0
_LIT_VOXELS = 4  # Half of a patch.


def match_blocks(volume: Volume, threshold: Real) -> Volume:
    """Hard-thresholds each group's DCT coefficients and averages the groups back together.

    A patch with at least 4 lit voxels is grouped with its 2 nearest matches within 4 voxels.
    Voxels that no group covers become 0. `threshold` is on the scale of 255.
    """
    margin = _REACH + 1
    padded = jnp.pad(safe_divide(_SCALE * volume, volume.max()), margin)
    flat, strides = padded.ravel(), np.array([padded[0].size, padded.shape[2], 1], np.int32)
    corners, shifts = (
        np.array(list(itertools.product(steps, repeat=3)), np.int32) @ strides
        for steps in ((0, 1), range(-_REACH, _REACH + 1))
    )
    cubes = jnp.stack([jnp.roll(flat, -corner) for corner in corners], axis=1)  # type: ignore[attr-defined]
    merit = jnp.where((cubes > _LIT).sum(axis=1) >= _LIT_VOXELS, cubes.sum(axis=1), 0)
    merit, origins = jax.lax.top_k(merit, min(_MOST_PATCHES, len(flat)))

    candidates = jnp.clip(origins[:, None] + shifts[None], 0, len(flat) - 1)  # type: ignore[index]
    distance = ((cubes[candidates] - cubes[origins][:, None]) ** 2).mean(axis=-1)
    closeness, best = jax.lax.top_k(-distance, _GROUP)
    matches = jnp.take_along_axis(candidates, best, axis=1)
    members = jnp.where(-closeness < _ALIKE**2, matches, origins[:, None])

    pair, across = dct_matrix(2), jnp.asarray(dct_matrix(_GROUP))
    within = jnp.asarray(np.kron(pair, np.kron(pair, pair)))
    coefficients = matmul(across, matmul(cubes[members], within.T))
    coefficients = jnp.where(jnp.abs(coefficients) < threshold, 0, coefficients)
    groups = matmul(across.T, matmul(coefficients, within))
    voxels = members[..., None] + corners[None, None]  # type: ignore[index]
    used = jnp.broadcast_to((merit > 0).astype(flat.dtype)[:, None, None], groups.shape)
    total, count = (jnp.zeros_like(flat).at[voxels].add(v) for v in (groups * used, used))
    mean = jnp.maximum(safe_divide(total, count), 0).reshape(padded.shape)
    return mean[margin:-margin, margin:-margin, margin:-margin] * volume.max() / _SCALE
