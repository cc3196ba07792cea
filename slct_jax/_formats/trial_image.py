"""Asks the photons whether a reading of the markers is right.

A wrong one adds up different places, so its image has less contrast than the true one. It also
stretches one place along a line, or repeats one line, so its image hardly changes along one axis.
"""

import math

import numpy as np
from jaxtyping import Float

from slct_jax._formats.tally import blocks_of, tallies
from slct_jax._formats.time_tags import Tags
from slct_jax._formats.timetable import Timetable

_SIDE, _BINS, _PHOTONS = 16, 128, 10**6  # The image is small, and stops after so many photons.
_DEVIATIONS = 3.0  # Noise stays within so many.
_LEAST_BALANCE = 0.05  # A true image changes along either axis by this share of the other.


def trial_image(tags: Tags, table: Timetable) -> tuple[tuple[float, float], bool]:
    """Bounds on its contrast, as chi-squared for each photon, and whether both axes may change."""
    shape = table.rows, table.columns
    cells = blocks_of(shape, tuple(math.ceil(n / _SIDE) for n in shape), tags.bins)
    lit = np.concatenate([[1], next(tags.pieces()).column])
    bins = int(np.quantile(lit[lit > 0], 0.99)) + 1  # A slow laser leaves most of its period dark.
    for counts, _ in tallies(
        tags, table, cells._replace(bins=bins, pooling=math.ceil(bins / _BINS))
    ):
        if counts.sum() > _PHOTONS:
            break
    image, photons = counts.astype(float), max(counts.sum(), 1)
    along = _excess(np.stack([image[:, 1:], image[:, :-1]]))
    across = min(_excess(np.stack([image[1:], rows])) for rows in (image[:-1], image[:-1, ::-1]))
    varied = min(along[1], across[1]) > _LEAST_BALANCE * max(along[0], across[0])
    least, most = _excess(image.reshape(-1, image.shape[-1]))
    return (least / photons, most / photons), varied or min(image.shape[:2]) == 1


def _excess(counts: Float[np.ndarray, "sample *cell bin"]) -> tuple[float, float]:
    """Bounds on how far the samples' shapes differ beyond Poisson's law, as chi-squared.

    Their totals are left out, since a wrong reading gives its points uneven times.
    """
    totals, common = counts.sum(axis=-1, keepdims=True), counts.sum(axis=0)
    mean = totals * common / np.maximum(common.sum(axis=-1, keepdims=True), 1)
    samples, bins = np.count_nonzero(totals[..., 0], axis=0), np.count_nonzero(common, axis=-1)
    freedom = np.sum(np.maximum(samples - 1, 0) * np.maximum(bins - 1, 0))
    excess = np.sum((counts - mean) ** 2 / np.where(mean > 0, mean, 1)) - freedom
    noise = _DEVIATIONS * np.sqrt(2 * freedom + 4 * max(excess, 0) + 1)
    return max(excess - noise, 0), max(excess, 0) + noise
