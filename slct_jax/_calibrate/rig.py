"""Applies the rig that autofocus fitted on one capture to others from the same set-up."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from slct_jax._base.errors import InputError
from slct_jax._base.files import PathLike
from slct_jax._calibrate.align import aligned
from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import (
    LIGHT_SPEED,
    SAME_POINT,
    is_flat,
    is_scanned,
    moving,
    scanned_points,
    spread,
)
from slct_jax._capture.misalignment import TARGET, Misalignment, is_corrected

_BEYOND = 0.1  # The fitted wall's shape is trusted for this share of its size past its edge.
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
        self._check(capture, scan)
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

    def _check(self, capture: Capture, scan: Float[np.ndarray, "point 3"]) -> None:
        if is_corrected(capture):
            raise InputError("A fitted rig was applied to this capture already; leave out --rig.")
        own, margin = scanned_points(capture).reshape(-1, 3)[:, :2], _BEYOND * spread(scan)
        if (own < scan.min(axis=0)[:2] - margin).any() or (
            own > scan.max(axis=0)[:2] + margin
        ).any():
            raise InputError(
                f"This scan reaches beyond the wall that was fitted in {self.name}; state the wall "
                "as you did for that capture, or leave out --rig."
            )


def applying(path: PathLike | None) -> Callable[[Capture], Capture]:
    """A function that applies the rig in this result file, or does nothing without one."""
    return (lambda capture: capture) if path is None else _read_rig(path).applied


def _read_rig(path: PathLike) -> FittedRig:
    from slct_jax._results.store import load_result  # It imports JAX, which reading does not need.

    result = load_result(path)
    if result.rig is None or "rig_cause" not in result.settings:
        raise InputError(
            f"{path} holds no fitted rig; make it with --refine, without --rig or --noautofocus."
        )
    rig = result.rig
    points = np.stack([rig.laser, rig.sensor]).reshape(2, -1, 3).astype(float)
    delay = np.ravel(rig.delay) - result.settings["rig_late_seconds"]
    if not (np.isfinite(points).all() and np.isfinite(delay).all() and np.min(rig.gain) > 0):
        raise InputError(f"The rig in {path} is damaged; reconstruct it again.")
    return FittedRig(Path(path).name, result.settings, points, delay, np.ravel(rig.gain))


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
