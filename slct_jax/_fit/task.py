"""From a capture and a first result to the arrays that the fit needs."""

import dataclasses
import math

import numpy as np
from jaxtyping import Array, Float

from slct_jax._base.errors import InputError
from slct_jax._base.memory import check_memory
from slct_jax._capture.capture import MIN_BINS, Capture
from slct_jax._capture.geometry import LIGHT_SPEED, SIGMA_PER_SECOND
from slct_jax._capture.options import Options
from slct_jax._fit import constants
from slct_jax._fit.corrections import Corrections
from slct_jax._fit.lattice import LAYERS, Pixels
from slct_jax._fit.measurement import (
    BINS,
    GUARD_BINS,
    Measurement,
    make_measurement,
    with_histograms,
)
from slct_jax._fit.misfit import BLOCK
from slct_jax._model.rig import Rig, point_values
from slct_jax._numerics.arrays import Real, on_device, round_up
from slct_jax._numerics.pytrees import pytree, static
from slct_jax._operators.selection import legs
from slct_jax._photons.histograms import Histograms
from slct_jax._results.result import Result
from slct_jax._transport.base import BLUR_REACH

_LEAST_POINTS = 4  # One is left out, and three fix a point in space.
_NEARER = 4  # New surface may lie this many pixels nearer than the start,
_FARTHER = 0.3  # and this share of the result's width farther.
_BIN_PER_PITCH = 0.25  # Bins are summed up to this share of a pixel, or up to the jitter.
_ROOM = 0.22  # The list of patches has room for this share of the pixels beyond the start's.
_PAIR_BYTES = 80  # The memory for each patch and each wall point of a group.


@pytree
@dataclasses.dataclass(frozen=True)
class Task:
    """All that the fit is given beside its start.

    Attributes:
        data: the measurement.
        pixels: the grid.
        span: the nearest and farthest depth at which to look for new surface, in metres.
        stated: the rig in the capture's own shape, bins and units.
        photon: the capture's value for one photon.
        patches: the length of their list.
    """

    data: Measurement
    pixels: Pixels
    span: Float[Array, " 2"]
    stated: Rig
    photon: Real
    patches: int = static()

    def fitted_rig(self, corrections: Corrections) -> Rig:
        """The corrected rig in the capture's own shape, bins and units."""
        rig, stated = self.data.corrected(corrections), self.stated
        ambient = rig.ambient * self.photon * stated.bin_seconds / rig.bin_seconds
        points = point_values(dataclasses.replace(rig, ambient=ambient))
        shaped = {k: values.reshape(getattr(stated, k).shape) for k, values in points.items()}
        bins = {name: getattr(stated, name) for name in ("bins", "bin_seconds", "start_seconds")}
        return dataclasses.replace(rig, **shaped, **bins)

    def with_histograms(self, histograms: Histograms) -> "Task":
        """The task with other photons."""
        seconds = np.array([self.data.rig.start_seconds, self.data.rig.bin_seconds], float)
        first, step = seconds * LIGHT_SPEED / 2
        data = with_histograms(self.data, _window(histograms, first, round(step / histograms.step)))
        return dataclasses.replace(self, data=data, photon=on_device(histograms.photon))


def make_task(capture: Capture, histograms: Histograms, start: Result, options: Options) -> Task:
    """The task for a start that holds some surface, and for options that give the jitter."""
    if histograms.scanned.sum() < _LEAST_POINTS:
        raise InputError(
            f"Refinement needs {_LEAST_POINTS} scan points; use more, or leave it out."
        )
    x, y, depth = (np.asarray(values, np.float64) for values in (start.x, start.y, start.depth))
    pitch, (i, j) = max(x[1] - x[0], y[1] - y[0]), np.nonzero(np.isfinite(depth))
    some = np.stack([x[i], y[j], depth[i, j]], axis=1)[:: max(len(i) // 128, 1)]
    ranges, beyond = legs(capture, some).mean(axis=0), _FARTHER * max(np.ptp(x), np.ptp(y))
    near = max(np.nanmin(depth) - _NEARER * pitch, np.nanmin(depth) / 2)
    blur = (options.jitter_seconds or 0) * SIGMA_PER_SECOND
    first = min(ranges.min(), near) - BLUR_REACH * blur - pitch
    bins = len(histograms.between(first, np.quantile(ranges, 0.9) + beyond / 2).ranges)
    if bins < MIN_BINS:
        raise InputError("This surface's echoes were not recorded; give the result's own capture.")
    useful = min(useful_pooling(histograms, pitch, blur), bins // MIN_BINS)
    window = _window(histograms, first, max(useful, math.ceil(0.8 * bins / (BINS - GUARD_BINS))))
    span, patches = (near, np.nanmax(depth) + beyond), len(i) + _ROOM * depth.size
    return task_for(capture, window, options, (x, y), span, patches)


def task_for(
    capture: Capture,
    window: Histograms,
    options: Options,
    axes: tuple[np.ndarray, np.ndarray],
    span: tuple[float, float],
    patches: float,
) -> Task:
    """The task for these bins and the pixels' x and y, with room for about so many patches."""
    pixels = Pixels(*map(on_device, axes))
    patches = min(round_up(patches, 512), round_up(LAYERS * pixels.size, BLOCK))
    check_memory(fit_bytes(patches), max(map(len, pixels)))
    data = make_measurement(capture, window, options)
    stated, photon = Rig.from_capture(capture), on_device(window.photon)
    return Task(data, pixels, on_device(span), stated, photon, patches)


def fit_bytes(patches: int) -> int:
    """About the memory that one fit needs."""
    return _PAIR_BYTES * patches * constants.GROUP


def useful_pooling(histograms: Histograms, pitch: float, blur: float) -> int:
    """How many bins can be summed without losing detail, for this pixel and blur in metres."""
    return max(int(max(_BIN_PER_PITCH * pitch, blur) / histograms.step), 1)


def _window(histograms: Histograms, first: float, pooling: int) -> Histograms:
    """As many sums of `pooling` bins as the fit takes, from this range on."""
    last = max(first, histograms.ranges[0]) + (BINS - GUARD_BINS) * pooling * histograms.step
    return histograms.between(first, last).rebinned(pooling)
