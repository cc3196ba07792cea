"""Follows a walker from a sensor's own loop. Replace `read_sensor` with the call to your driver."""

from collections.abc import Iterator

import numpy as np

import slct_jax

BIN_SECONDS = 250e-12
recording, _ = slct_jax.simulate_video(
    "walk", frames=24, scan=4, resolution=32, bins=64, bin_seconds=BIN_SECONDS, photons=300
)
zones = recording[0].sensor.reshape(-1, 3)  # Where each zone meets the wall, in metres.


def read_sensor() -> Iterator[np.ndarray]:
    """Each frame's (zone, bin) counts, with time counted from the wall."""
    for capture in recording:
        yield capture.histograms.reshape(len(zones), -1)


frames = (slct_jax.Capture(counts, zones, zones, BIN_SECONDS) for counts in read_sensor())
for result in slct_jax.stream(frames):  # It answers each frame before it reads the next.
    print("x, y, z:", np.round(result.track, 2), "m, ±", np.round(result.track_sd, 2))
