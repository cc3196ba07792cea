"""When each point's light arrives: a few numbers that change smoothly over the wall."""

import numpy as np
from jaxtyping import Float

_AMBIENT_QUANTILE = 0.25  # The ambient level is this quantile of the smoothed mean histogram.
_SEGMENTS = 64  # The smoothing reaches over one part in this many.
_ECHO = 0.02  # Bins beyond those that reach this share of the peak add only noise.


def arrival_times(
    counts: Float[np.ndarray, "*points bin"], shares: tuple[float, ...]
) -> Float[np.ndarray, "*points share"]:
    """The times, in bins, by which these shares of each point's light above the ambient are in."""
    *shape, bins = counts.shape
    counts, length = np.nan_to_num(counts.reshape(-1, bins)), bins // _SEGMENTS + 1
    mean = np.convolve(counts.mean(axis=0), np.ones(length) / length, "same")
    ambient = np.quantile(mean, _AMBIENT_QUANTILE)
    first, last = np.flatnonzero(mean - ambient >= _ECHO * (mean.max() - ambient))[[0, -1]]
    arrived = np.cumsum(counts[:, first : last + 1] - ambient, axis=1, dtype=np.float32)
    arrived = np.maximum.accumulate(np.pad(arrived, [(0, 0), (1, 0)]), axis=1)
    rows, times = np.arange(len(counts)), []
    for share in shares:
        wanted = share * arrived[:, -1]
        after = np.maximum((arrived < wanted[:, None]).sum(axis=1), 1)
        low, high = arrived[rows, after - 1], arrived[rows, after]
        times.append(first + after - 1 + (wanted - low) / np.maximum(high - low, 1e-30))
    return np.stack(times, axis=-1).reshape(*shape, -1)
