"""The errors of a roughly measured set-up: time zero, and the wall's size and shape."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import LIGHT_SPEED, SAME_POINT, scanned_points

Points: TypeAlias = Float[np.ndarray, "*points 3"]
TARGET = ("rig_target_x", "rig_target_y", "rig_target_z")  # Where the object lay, in metres.


class Misalignment(NamedTuple):
    """How the true rig differs from the stated one. The scan keeps its centre and mean height.

    Attributes:
        late_seconds: how much later the echoes are recorded than they arrive.
        stretch_x: the share by which the wall is wider; likewise `stretch_y`.
        bow_x: how much nearer the scene its sides are than its middle, in metres; likewise `bow_y`.
        twist: how much nearer its upper right and lower left corners are, and the others farther.
    """

    late_seconds: float = 0.0
    stretch_x: float = 0.0
    stretch_y: float = 0.0
    bow_x: float = 0.0
    bow_y: float = 0.0
    twist: float = 0.0

    @staticmethod
    def from_settings(settings: Mapping[str, Any]) -> "Misalignment":
        """What a result's settings report, or none."""
        return Misalignment(*(float(settings.get(f"rig_{k}", 0)) for k in Misalignment._fields))

    def moved(self, points: Points, scan: Points) -> Points:
        """Where stated points truly lie, on the wall of this stated scan."""
        flat = scan.reshape(-1, 3)[:, :2]
        centre = (flat.min(axis=0) + flat.max(axis=0)) / 2
        half = np.maximum(np.ptp(flat, axis=0) / 2, SAME_POINT)

        def height(points: np.ndarray) -> Float[np.ndarray, "*points"]:
            u, v = np.moveaxis((points[..., :2] - centre) / half, -1, 0)
            return np.asarray(self.bow_x * u**2 + self.bow_y * v**2 + self.twist * u * v)

        across = (points[..., :2] - centre) * [self.stretch_x, self.stretch_y]
        rise = height(points) - height(flat).mean()
        return np.asarray(points + np.concatenate([across, rise[..., None]], axis=-1))

    def stated(self, scan: Points) -> Points:
        """A scan's stated x and y, from its true ones."""
        shrink = (1 / (1 + stretch) - 1 for stretch in (self.stretch_x, self.stretch_y))
        return Misalignment(0.0, *shrink).moved(scan, scan)

    def followed_by(self, other: "Misalignment") -> "Misalignment":
        """These errors, and then the other's of the corrected rig."""
        both = {k: getattr(self, k) * getattr(other, k) for k in ("stretch_x", "stretch_y")}
        return Misalignment(*np.sum([self, other, Misalignment(**both)], axis=0).tolist())

    def applied(self, capture: Capture, scan: Points | None = None) -> Capture:
        """The same histograms, with their true points and times. The scan is by default its own."""
        if not any(self):
            return capture
        scan = scanned_points(capture) if scan is None else scan
        changes: dict[str, Any] = {
            "laser": self.moved(capture.laser, scan),
            "sensor": self.moved(capture.sensor, scan),
            "start_seconds": capture.start_seconds - self.late_seconds,
        }
        if capture.full_axes is not None:
            lines = (np.outer(*pair) for pair in zip(capture.full_axes, np.eye(3), strict=False))
            changes["full_axes"] = tuple(self.moved(v, scan)[:, k] for k, v in enumerate(lines))
        return dataclasses.replace(capture, **changes)

    def paths(
        self, capture: Capture, target: Float[np.ndarray, " 3"]
    ) -> Float[np.ndarray, " point"]:
        """How far each echo of a target seems to have gone, in metres."""
        scan = scanned_points(capture)
        ways = (self.moved(ends, scan) - target for ends in (capture.laser, capture.sensor))
        length = sum(np.linalg.norm(way, axis=-1) for way in ways)
        return np.ravel(length + self.late_seconds * LIGHT_SPEED)


def is_corrected(capture: Capture) -> bool:
    """Whether a fitted rig has been applied to it."""
    return "rig_depth_sd" in capture.calibration
