"""Fewer wall points or fewer photons of a capture: what a quicker scan would have given."""

import dataclasses
import math

import numpy as np

from slct_jax._base.errors import InputError, check_count, check_number
from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import grid_axes, wall_grid


def subsample(capture: Capture, scan: int) -> Capture:
    """Keeps `scan` x `scan` points, edges included, and remembers the full grid.

    The indices on a grid's axis of n points are floor(linspace(0, n - 1, scan) + 0.5). A list keeps
    those nearest to such a grid. Pairs that share their spots keep so many lit and seen spots.

    Example:
        >>> capture, _ = slct_jax.simulate(scan=8)
        >>> slct_jax.subsample(capture, 4).histograms.shape
        (4, 4, 512)
    """
    if not capture.is_grid:
        return _subsample_list(capture, scan)
    shape = capture.histograms.shape[:2]
    scan = check_count("scan", scan, 2, min(shape))
    keep = np.ix_(*[np.floor(np.linspace(0, n - 1, scan) + 0.5).astype(int) for n in shape])
    return dataclasses.replace(
        capture,
        histograms=capture.histograms[keep],
        sensor=capture.sensor[keep],
        laser=capture.laser[keep],
        full_axes=capture.full_axes or grid_axes(capture),
    )


def _subsample_list(capture: Capture, scan: int) -> Capture:
    both = np.stack([capture.laser, capture.sensor])
    counts = [len(np.unique(points, axis=0)) for points in both]
    scan = check_count("scan", scan, 2, max(math.isqrt(max(counts)), 2))
    keep = np.ones(len(capture.histograms), bool)
    for points in both if max(counts) < len(keep) else [both.mean(axis=0)]:
        spots, which = np.unique(points[:, :2], axis=0, return_inverse=True)
        shares = wall_grid(1.0, (scan, scan))[..., :2] + 0.5
        grid = spots.min(axis=0) + shares * np.ptp(spots, axis=0)
        nearest = [np.argmin(((spots - place) ** 2).sum(axis=1)) for place in grid.reshape(-1, 2)]
        keep &= np.isin(which.ravel(), nearest)
    kept = {name: getattr(capture, name)[keep] for name in ("histograms", "sensor", "laser")}
    x, y = np.stack([both.min(axis=(0, 1)), both.max(axis=(0, 1))]).T[:2]
    return dataclasses.replace(capture, **kept, full_axes=capture.full_axes or (x, y))


def thin(capture: Capture, fraction: float, *, seed: int = 0) -> Capture:
    """Keeps each photon with probability `fraction`, which is exactly a shorter exposure.

    Example:
        >>> capture, _ = slct_jax.simulate(scan=8)
        >>> shorter = slct_jax.thin(capture, 0.1)
        >>> print(f"{shorter.histograms.sum() / capture.histograms.sum():.2f}")
        0.10
    """
    if check_number("fraction", fraction, strict=True) > 1:
        raise InputError(f"fraction is {fraction}; give a number above 0 and at most 1.")
    counts = np.nan_to_num(capture.histograms)
    if counts.min() < 0 or (counts != np.round(counts)).any():
        raise InputError("Thinning needs whole photon counts; use the raw histograms.")
    kept = np.random.default_rng(seed).binomial(counts.astype(np.int64), fraction)
    return dataclasses.replace(
        capture, histograms=np.where(np.isnan(capture.histograms), np.nan, kept)
    )
