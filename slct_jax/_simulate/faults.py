"""A rig that is not as its capture says."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float

from slct_jax._capture.geometry import LIGHT_SPEED
from slct_jax._capture.misalignment import Misalignment, Points
from slct_jax._simulate.options import FaultOptions
from slct_jax._simulate.render import Paths


def true_points(
    laser: Points, sensor: Points, faults: FaultOptions
) -> tuple[Float[np.ndarray, "point 3"], Float[np.ndarray, "point 3"]]:
    """Where the stated points lie on the stretched and bowed wall, as lists."""
    stretch, bow = faults.stretch or (0.0, 0.0), faults.bow or (0.0, 0.0)
    wall = Misalignment(0.0, *stretch, *bow, faults.twist)
    return wall.moved(laser, sensor).reshape(-1, 3), wall.moved(sensor, sensor).reshape(-1, 3)


def as_recorded(echoes: Iterable[Paths], points: int, faults: FaultOptions) -> Iterator[Paths]:
    """Each point's echoes with its delay and its gain."""
    draws = np.random.default_rng(faults.rig_seed).normal(size=(2, points))
    seconds = faults.late_seconds + faults.delays_seconds * (draws[0] - draws[0].mean())
    for (path, light), late, gain in zip(
        echoes, seconds, np.exp(faults.gains * draws[1]), strict=True
    ):
        yield path + late * LIGHT_SPEED, light * gain
