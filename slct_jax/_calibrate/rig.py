"""Applies the rig that autofocus fitted on one capture to others from the same set-up."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from slct_jax._base.errors import InputError, warn
from slct_jax._base.files import PathLike
from slct_jax._calibrate.align import aligned
from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import (
    LIGHT_SPEED,
    SAME_POINT,
    device_layout,
    is_flat,
    is_scanned,
    moving,
    scanned_points,
    spread,
)
from slct_jax._capture.misalignment import TARGET, Misalignment, Points, is_corrected
from slct_jax._capture.options import Options

# Two scans of one wall end within this share of its size, and so many gaps between random points.
_SAME_EDGE, _GAPS = 0.005, 3.0
# A rig is worse if it leaves so many times as much of the echo unexplained, and this share more.
_WORSE, _LEAST_LOSS = 1.1, 0.002
_KEPT = ("rig_depth_sd", "rig_scale_sd", *TARGET)


class FittedRig(NamedTuple):
    """What a result holds of its rig.

    Attributes:
        name: of its file.
        settings: the result's.
        points: the laser's and the sensor's, as corrected, in metres.
        delay: each point's, beyond that of time zero, in seconds.
        gain: each point's.
    """

    name: str
    settings: dict[str, Any]
    points: Float[np.ndarray, "2 point 3"]
    delay: Float[np.ndarray, " point"]
    gain: Float[np.ndarray, " point"]

    def applied(self, capture: Capture) -> Capture:
        """The capture in corrected metres. If it has the same points, each is corrected too."""
        from scipy.spatial import KDTree

        errors = Misalignment.from_settings(self.settings)
        scan = errors.stated(moving(*self.points[::-1]))
        self._check(capture, errors, scan)
        capture = errors.applied(capture, scan)
        own = np.concatenate([capture.laser, capture.sensor], axis=-1).reshape(-1, 6)
        distance, nearest = KDTree(np.hstack(tuple(self.points))).query(own)
        note = f"Took time zero and the wall from {self.name}"
        if distance.max() < SAME_POINT:
            capture = _advanced(capture, self.delay[nearest])
            gain = np.float32(self.gain[nearest]).reshape(*capture.sensor.shape[:-1], 1)
            capture = dataclasses.replace(capture, histograms=capture.histograms / gain)
            note += ", and each point's delay and gain."
        else:
            note += ". It has other points, so their own delays and gains stay."
        known = {**capture.calibration, **{name: self.settings[name] for name in _KEPT}}
        return dataclasses.replace(capture, calibration=known, notes=(*capture.notes, note))

    def _check(self, capture: Capture, errors: Misalignment, scan: Points) -> None:
        """Refuses a capture that another set-up took. `scan` is this rig's, as it was stated."""
        from scipy.spatial import KDTree

        if is_corrected(capture):
            raise InputError("A fitted rig was applied to this capture already; leave out --rig.")
        remedy = "state the wall as you did for that capture, or leave out --rig."
        own, theirs = device_layout(capture.laser, capture.sensor), device_layout(*self.points)
        if own != theirs:
            raise InputError(f"This scan is {own}, and that of {self.name} {theirs}; {remedy}")
        corrected, size = errors.applied(capture, scan), spread(scan)
        pairs = np.concatenate([corrected.laser, corrected.sensor], axis=-1).reshape(-1, 6)
        pairs, fitted = pairs[:, [0, 1, 3, 4]], np.hstack(tuple(self.points[..., :2]))
        if KDTree(fitted).query(pairs)[0].max() < SAME_POINT:  # A part of the same scan.
            return
        edges = [np.quantile(each, [0, 1], axis=0) for each in (pairs, fitted)]
        if np.abs(edges[0] - edges[1]).max() > size * (_SAME_EDGE + _GAPS / len(pairs)):
            spans = [_span(each) for each in (scanned_points(capture), scan)]
            raise InputError(
                f"This scan has other spots or another size ({spans[0]}) than the one that was "
                f"fitted in {self.name} ({spans[1]}); {remedy}"
            )

    def warn_if_worse(self, stated: Capture, corrected: Capture) -> Capture:
        """The corrected capture, with a warning if a coarse reconstruction prefers the other."""
        from slct_jax._grid.choices import choose_quietly  # It imports JAX too.

        before, after = (choose_quietly(each, Options()) for each in (stated, corrected))
        fits = [choices.preview.fit["explained"] for choices in (before, after)]
        if before.is_empty or 1 - fits[1] < _WORSE * (1 - fits[0]) + _LEAST_LOSS:
            return corrected
        text = (
            f"The stated geometry explains {fits[0]:.1%} of the echo, and the rig of {self.name} "
            f"only {fits[1]:.1%}. If the set-up has changed, leave out --rig."
        )
        return dataclasses.replace(corrected, notes=(*corrected.notes, warn(text)))


def _span(points: Points) -> str:
    (left, bottom, _), (right, top, _) = np.quantile(points.reshape(-1, 3), [0, 1], axis=0)
    return f"x {left:.3f} to {right:.3f} m, y {bottom:.3f} to {top:.3f} m"


def applying(path: PathLike | None, compared: bool = True) -> Callable[[Capture], Capture]:
    """A function that applies the rig in this result file, or does nothing without one.

    It is `compared` with the stated geometry, which a video's frames are too many and too dim for.
    """
    if path is None:
        return lambda capture: capture
    rig = _read_rig(path)
    return (
        (lambda stated: rig.warn_if_worse(stated, rig.applied(stated))) if compared else rig.applied
    )


def _read_rig(path: PathLike) -> FittedRig:
    from slct_jax._results.store import load_result  # It imports JAX, which reading does not need.

    result = load_result(path)
    settings = result.settings
    if result.rig is None or "rig_cause" not in settings or not settings.get("refined", True):
        raise InputError(
            f"{path} holds no fitted rig; make it with a --refine whose surface is kept, "
            "without --rig or --noautofocus."
        )
    rig = result.rig
    points = np.stack([rig.laser, rig.sensor]).reshape(2, -1, 3).astype(float)
    delay = np.ravel(rig.delay) - settings["rig_late_seconds"]
    if not (np.isfinite(points).all() and np.isfinite(delay).all() and np.min(rig.gain) > 0):
        raise InputError(f"The rig in {path} is damaged; reconstruct it again.")
    return FittedRig(Path(path).name, settings, points, delay, np.ravel(rig.gain))


def levelled(capture: Capture) -> Capture:
    """A wall whose bow was fitted, made flat for the methods that need that. Any other stays.

    Each histogram is moved by the path that its point's height saves on the way to the object.
    """
    if is_flat(capture) or TARGET[0] not in capture.calibration:
        return capture
    target = np.array([capture.calibration[name] for name in TARGET])
    flat = dataclasses.replace(
        capture, laser=capture.laser * [1, 1, 0], sensor=capture.sensor * [1, 1, 0]
    )
    longer = Misalignment().paths(capture, target) - Misalignment().paths(flat, target)
    return _advanced(flat, longer / LIGHT_SPEED)


def _advanced(capture: Capture, seconds: Float[np.ndarray, " point"]) -> Capture:
    """Each histogram so much earlier. Only the bins that all of them still have are kept."""
    shape, bins = capture.histograms.shape, seconds / capture.bin_seconds
    first = math.ceil(max(-bins.min(), 0))
    kept = shape[-1] - first - math.floor(max(bins.max(), 0)) - 1
    counts = np.nan_to_num(capture.histograms).reshape(-1, shape[-1])
    moved = aligned(counts, np.where(is_scanned(capture).ravel(), bins, np.nan), first, kept)
    start = capture.start_seconds + first * capture.bin_seconds
    return dataclasses.replace(
        capture, histograms=moved.reshape(*shape[:-1], -1), start_seconds=start
    )
