"""What a scanner and a timer do to the light: the way to the wall, a slow tail, and pile-up."""

import numpy as np
from jaxtyping import Float

from slct_jax._base.errors import InputError

Points = Float[np.ndarray, "*points 3"]
_TAIL_SECONDS = 150e-12  # Typical of a silicon SPAD.


def swept(
    scanner: Float[np.ndarray, " 3"], degrees: tuple[float, float], shape: tuple[int, ...]
) -> tuple[Points, Float[np.ndarray, " 3"]]:
    """Where a beam lands that is aimed at the origin and swings in even steps of angle.

    The points and the scanner are then moved together, to centre the points.
    """
    ahead = -scanner / np.linalg.norm(scanner)
    right = np.cross(ahead, [0, 1, 0])
    right /= np.linalg.norm(right)
    across, up = (
        np.tan(np.radians(swing) * np.linspace(-0.5, 0.5, count))
        for swing, count in zip(degrees, shape, strict=True)
    )
    beams = ahead + across[:, None, None] * right + up[:, None] * np.cross(right, ahead)
    if max(degrees) >= 180 or (beams[..., 2] >= 0).any():
        raise InputError("The beam swings past the wall; give fewer mirror_degrees.")
    points = scanner - beams * scanner[2] / beams[..., 2:]
    middle = (points.min(axis=(0, 1)) + points.max(axis=(0, 1))) / 2
    return points - middle, scanner - middle


def seen_from(scanner: Float[np.ndarray, " 3"], points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The round trip to each point in metres, and its gain: cos / r^2, with a mean of 1."""
    distance = np.linalg.norm(points - scanner, axis=-1)
    return 2 * distance, distance**-3 / np.mean(distance**-3)


def with_slow_tail(
    light: Float[np.ndarray, "point bin"], share: float, bin_seconds: float
) -> np.ndarray:
    """Delays a share of the light by an exponential time, round the period."""
    tail = np.exp(-np.arange(light.shape[1]) * bin_seconds / _TAIL_SECONDS)
    late = np.fft.irfft(np.fft.rfft(light) * np.fft.rfft(tail / tail.sum()), light.shape[1])
    return (1 - share) * light + share * np.maximum(late, 0)


def first_photons(photons: Float[np.ndarray, "point bin"], pulses: int) -> np.ndarray:
    """The chance that a pulse's first photon falls in each bin; and last, that there is none."""
    none_yet = np.exp(-np.cumsum(np.pad(photons, [(0, 0), (1, 0)]), axis=1) / pulses)
    return np.column_stack([-np.diff(none_yet), none_yet[:, -1]])
