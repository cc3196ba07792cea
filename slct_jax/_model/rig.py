"""The instrument: where it looks, when it counts, and how it blurs."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from slct_jax._capture.capture import Capture, check_capture
from slct_jax._capture.geometry import LIGHT_SPEED
from slct_jax._capture.response import trailing
from slct_jax._numerics.arrays import Real
from slct_jax._numerics.pytrees import pytree, static

_TAIL_SECONDS = 200e-12  # A single-photon diode delays some photons by about this much.
_ENDS = ("laser", "sensor")
EACH_POINT = (*_ENDS, "delay", "gain", "ambient")


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Rig:
    """The laser, the detector and the wall. It is a pytree, so `jax.grad` returns one.

    Attributes:
        laser: the wall point that is lit for each histogram, in metres.
        sensor: the wall point that is seen.
        delay: how much later than `start_seconds` says each point's echo arrives, in seconds.
        gain: a factor on each point's echo.
        ambient: each point's background, in photons per bin.
        ambient_curve: factors on the background at the times `ambient_seconds`. Between them it
            changes linearly, as where the wall's own bounce dies away.
        ambient_seconds: those times, in ascending order.
        bins: their number. It is static.
        bin_seconds: the duration of a bin.
        start_seconds: the time at which bin 0 begins.
        jitter_seconds: the full width at half maximum of the detector's Gaussian blur.
        tail: the share of the light that is also delayed by an exponential time.
        tail_seconds: the mean of that time.
        response: a measured tail: the share of the light that is 0, 1, 2... steps late.
        response_seconds: the duration of such a step.
        wall_cosine: the power of the two cosines at the wall: 1 by Lambert's law, 0 in the paper.
    """

    laser: Float[Array, "*points 3"]
    sensor: Float[Array, "*points 3"]
    delay: Float[Array, "*points"]
    gain: Float[Array, "*points"]
    ambient: Float[Array, "*points"]
    ambient_curve: Float[Array, " knot"]
    ambient_seconds: Float[Array, " knot"]
    bins: int = static()
    bin_seconds: Real
    start_seconds: Real
    jitter_seconds: Real
    tail: Real
    tail_seconds: Real
    response: Float[Array, " step"]
    response_seconds: Real
    wall_cosine: Real

    @staticmethod
    def from_capture(capture: Capture) -> "Rig":
        """The rig as a capture states it, with a matte wall, no delay and no ambient light.

        The jitter is the capture's `jitter_seconds`, or 0 if that is unknown.

        Example:
            >>> slct_jax.Rig.from_capture(slct_jax.simulate(scan=8)[0])
            Rig(8 x 8 points, 512 bins)
        """
        *points, bins = check_capture(capture).histograms.shape
        values = {
            "laser": capture.laser,
            "sensor": capture.sensor,
            "delay": np.zeros(points),
            "gain": np.ones(points),
            "ambient": np.zeros(points),
            "ambient_curve": np.ones(2),
            "ambient_seconds": capture.start_seconds + np.array([0, bins]) * capture.bin_seconds,
            "bin_seconds": capture.bin_seconds,
            "start_seconds": capture.start_seconds,
            "jitter_seconds": capture.jitter_seconds or 0,
            "tail": 0,
            "tail_seconds": _TAIL_SECONDS,
            "response": trailing(capture.response),
            "response_seconds": capture.bin_seconds,
            "wall_cosine": 1,
        }
        return Rig(bins=bins, **jax.device_put({k: np.float32(v) for k, v in values.items()}))

    def __repr__(self) -> str:
        points = " x ".join(map(str, getattr(self.sensor, "shape", "??")[:-1]))
        return f"Rig({points} points, {self.bins} bins)"


def point_values(rig: Rig) -> dict[str, Any]:
    """The fields that each point has for itself, as lists. One number serves all points."""
    points = jnp.broadcast_shapes(rig.laser.shape, rig.sensor.shape)[:-1]
    shapes = {name: (3,) * (name in _ENDS) for name in EACH_POINT}
    return {
        name: jnp.broadcast_to(getattr(rig, name), points + own).reshape(-1, *own)
        for name, own in shapes.items()
    }


def at_points(rig: Rig, index: Int[Array, " point"]) -> Rig:
    """The rig for these flat indices."""
    return dataclasses.replace(rig, **jax.tree.map(lambda v: v[index], point_values(rig)))


def listed_rig(capture: Capture, ranges: np.ndarray, bins: int, jitter_seconds: float) -> Rig:
    """A capture's rig with its points as a list, and so many bins from these `ranges` on."""
    stated, step = jax.device_get(Rig.from_capture(capture)), ranges[1] - ranges[0]
    values = {
        k: getattr(stated, k).reshape(stated.gain.size, *(3,) * (k in _ENDS)) for k in EACH_POINT
    }
    values["bin_seconds"] = 2 * step / LIGHT_SPEED
    values["start_seconds"] = (2 * ranges[0] - step) / LIGHT_SPEED
    values["jitter_seconds"] = jitter_seconds
    changed: dict[str, Any] = {name: np.float32(value) for name, value in values.items()}
    return dataclasses.replace(stated, bins=bins, **changed)
