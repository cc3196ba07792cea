"""The order of the fit. Two rival starts each go from coarse to fine, and the better goes on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

STEPS = 3  # A round is so many steps, and then one test of the evidence.
SOLID, PLATE, LAST, BEST = range(4)  # What a stage begins with.
NOTHING, STRAY, DETECTOR, LIGHT = range(4)  # Up to which of the rig's terms are free.


class Stage(NamedTuple):
    """One row of the table.

    Attributes:
        begins: with the linear result as a thick solid or a thin plate, or with an earlier stage.
        quads: about so many are lit, which sets the size of a voxel; 0 keeps that.
        blur: of the histograms, in voxels.
        rounds: the most that it may take.
        frees: which of the rig's terms are fitted.
        moves: False if the surface keeps its shape.
        sows: whether it begins by seeking surface that is still missing.
        redraws: False if the mesh, the shadows and the weights are kept, and so is the energy.
        focuses: whether time zero and the wall are fitted.
    """

    begins: Any
    quads: Any
    blur: Any
    rounds: Any
    frees: Any
    moves: Any = True
    sows: Any = False
    redraws: Any = True
    focuses: Any = True


STAGES = (
    Stage(SOLID, 160, 0.6, 2, STRAY),
    Stage(LAST, 0, 0.6, 3, STRAY, sows=True),
    Stage(LAST, 640, 0.4, 1, LIGHT),
    Stage(LAST, 2400, 0.0, 2, LIGHT),
    Stage(PLATE, 800, 0.4, 1, DETECTOR, moves=False, focuses=False),
    Stage(LAST, 0, 0.4, 2, LIGHT),
    Stage(LAST, 2400, 0.0, 2, LIGHT),
    Stage(BEST, 3200, 0.0, 2, LIGHT),
    Stage(BEST, 0, 0.0, 2, LIGHT),
    Stage(BEST, 0, 0.0, 3, LIGHT, redraws=False),
)
RIVALRY = 7  # After so many stages, both rivals have been fitted,
FOCUSED = 8  # and after so many, the winner has shown whether the rig is in focus.
ROUNDS = 20  # All stages end within so many.


def stage(number: Int[Array, ""] | int) -> Stage:
    """That row, or beyond the table its last."""
    number = jnp.minimum(number, len(STAGES) - 1)
    columns = jax.tree.map(lambda *values: jnp.stack([np.float32(1) * v for v in values]), *STAGES)
    return Stage(*(column[number] for column in columns))
