"""Repeats a first frame's calibration on the later ones, and follows a serpentine's lag."""

import dataclasses

import numpy as np

from slct_jax._calibrate.calibrate import LAG_SHARES, Work
from slct_jax._calibrate.lag import LagFollower, directions
from slct_jax._capture.arrivals import arrival_times
from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import check_same_scan, is_scanned, scan_of
from slct_jax._formats.blocks import summed_down
from slct_jax._formats.timers import same_period


class Repeater:
    """Gives every frame the bins of the first, and its points unless the lag has changed."""

    def __init__(self, first: Capture, work: Work) -> None:
        """Takes the calibrated frame, and the work that led to it."""
        self._first, self._work, self._bounce = first, work, work.bounce
        self._follower = LagFollower(work.found.get("lag", 0.0))

    def calibrated(self, raw: Capture) -> Capture:
        """A later frame, as it was read."""
        first, work, raw = self._first, self._work, self._in_first_bins(raw)
        check_same_scan(scan_of(work.raw), raw, "the first frame")
        scanned, shape = is_scanned(raw).reshape(-1, 1), raw.histograms.shape[:-1]
        counts = np.where(scanned, raw.histograms.reshape(len(scanned), -1), np.float32(0))
        if work.lag_axis is not None and counts.any():
            times = arrival_times(counts, LAG_SHARES).reshape(*shape, -1)
            self._follower.add(np.moveaxis(times, work.lag_axis, 1))
        if self._bounce is not None:  # Time zero goes with the place on the wall.
            work.bounce = self._bounce._replace(time=self._moved(self._bounce.time))
        for step in work.steps:
            counts = step(counts)
        counts = np.where(scanned, counts, np.nan)[:, : first.histograms.shape[-1]]
        arrays = [
            a.reshape(*shape, -1) for a in (counts, *map(self._moved, (work.sensor, work.laser)))
        ]
        if work.max_side is not None:
            arrays = summed_down(arrays[0], arrays[1], arrays[2], work.max_side)[0]
        lag = {"lag": self._follower.lag} if self._change else {}
        return dataclasses.replace(
            first,
            histograms=arrays[0],
            sensor=arrays[1],
            laser=arrays[2],
            calibration={**first.calibration, **lag},
        )

    @property
    def _change(self) -> float:
        return self._follower.lag - self._work.found.get("lag", 0.0)

    def _moved(self, values: np.ndarray) -> np.ndarray:
        """What each point had in the first frame, continued along its run to where it is now."""
        axis, shape = self._work.lag_axis, self._work.raw.histograms.shape[:-1]
        if axis is None or not self._change:
            return values
        runs = np.moveaxis(values.reshape(*shape, -1), axis, 1)
        way = directions(len(runs))[:, None, None] * self._change / 2
        return np.moveaxis(runs + way * np.nan_to_num(np.gradient(runs, axis=1)), 1, axis).reshape(
            values.shape
        )

    def _in_first_bins(self, raw: Capture) -> Capture:
        """A timer's last bin comes and goes with the laser's period."""
        bins, own = self._work.raw.histograms.shape[-1], raw.histograms.shape[-1]
        if bins == own or "tags" not in raw.source or not same_period(bins, own):
            return raw
        padding = [(0, 0)] * (raw.histograms.ndim - 1) + [(0, max(bins - own, 0))]
        return dataclasses.replace(raw, histograms=np.pad(raw.histograms[..., :bins], padding))
