"""Takes a room's light out of the histograms, so that a linear method sees the objects alone."""

import numpy as np
from jaxtyping import Float

from slct_jax._capture.capture import Capture
from slct_jax._model.render import response_spectrum
from slct_jax._model.rig import listed_rig
from slct_jax._numerics.arrays import round_up
from slct_jax._numerics.programs import ahead
from slct_jax._photons.histograms import Histograms
from slct_jax._photons.noise import darkest_level, moving_mean
from slct_jax._room.room import Room, some_points

LIGHT_DOUBT = (
    0.1  # Paint, furniture and shadows make a plane's light uncertain by about this share.
)
_BRIGHT = 0.995  # This quantile of what is left stands for the objects' echoes.
_SHADOW_BINS = 5  # A shadow is told from noise by a mean over so many bins.
_SOME_POINTS = 1024  # So many points are enough for a quantile.


def separated(
    histograms: Histograms, light: Float[np.ndarray, "point bin"], ambient: float | None
) -> tuple[Histograms, Histograms]:
    """The histograms with the room's `light`, and without. An `ambient` of None is measured."""
    whole = _with_ambient(histograms, light) if ambient is None else histograms
    return whole, _without(whole, light)


def room_light(
    capture: Capture, histograms: Histograms, jitter_seconds: float, room: Room
) -> Float[np.ndarray, "point bin"]:
    """The room's mean light in these bins, without shadows."""
    bins = len(histograms.ranges)
    rig = listed_rig(capture, histograms.ranges, round_up(1.125 * bins, 128), jitter_seconds)
    arrivals, one = room.arrivals(rig), some_points(rig, np.arange(1))
    arrivals[:, (bins + rig.bins) // 2 :] = 0  # Else the detector's blur would wrap round.
    response = np.asarray(ahead(response_spectrum, (), one).call(one))
    return np.maximum(np.fft.irfft(np.fft.rfft(arrivals) * response)[:, :bins], 0)


def _with_ambient(histograms: Histograms, light: Float[np.ndarray, "point bin"]) -> Histograms:
    """With the ambient level from before the planes' `light`, which never dies away to it."""
    dark = (
        np.cumsum(light, axis=1) < 1e-3 * light.sum(axis=1, keepdims=True)
    ) & histograms.measured()
    level = darkest_level(histograms.counts, dark)
    return histograms._replace(ambient=min(histograms.ambient, level))


def _without(histograms: Histograms, light: Float[np.ndarray, "point bin"]) -> Histograms:
    """The histograms less the room's `light`.

    Where that is so bright that its noise and error would outshine the objects, as beside the
    floor, what is left is scaled down by Wiener's rule.
    """
    left = (histograms.counts - light - np.float32(histograms.ambient)) * histograms.scanned[
        :, None
    ]
    # No object takes light away, so a dip is a shadow. A band-pass would make echoes of its edges.
    noise = np.sqrt((light + np.float32(histograms.ambient)) / _SHADOW_BINS)
    left -= np.clip(moving_mean(left, _SHADOW_BINS // 2) + noise, -light, 0)
    variance, some = (
        light + (LIGHT_DOUBT * light) ** 2,
        slice(None, None, len(left) // _SOME_POINTS + 1),
    )
    level = max(float(np.quantile(left[some] - np.sqrt(variance[some]), _BRIGHT)), 1.0)
    kept = level**2 / (level**2 + variance)
    counts = (left * kept + np.float32(histograms.ambient)) * histograms.scanned[:, None]
    return histograms._replace(counts=counts, noise=histograms.noise * kept)
