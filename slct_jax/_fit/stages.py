"""The order of the fit. Rival explanations each go from coarse to fine, and the better goes on."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

STEPS = 3  # A round is so many steps, and then one test of the evidence.
# A stage begins with the linear result as a thick solid or as a thin plate, with the last stage's
# candidate, with the better of that and its rival, or with a matte copy of the better.
SOLID, PLATE, LAST, BEST, MATTE = range(5)
# What a stage does beside fitting the albedo: it moves the surface; seeks missing surface; fits the
# stray light, the gloss, the detector or the focus; and sets the prior's weights from the evidence.
MOVE, SEEK, STRAY, GLOSS, DETECTOR, FOCUS, WEIGH = (2**k for k in range(7))
_COARSE = MOVE | STRAY | GLOSS
_USUAL = _COARSE | DETECTOR | WEIGH
_LATE = _USUAL & ~GLOSS


class Stage(NamedTuple):
    """One row of the table.

    Attributes:
        begins: with what.
        quads: about so many are lit, which sets the size of a voxel; 0 keeps that.
        blur: of the histograms, in voxels. With none, a round that gains nothing is undone.
        rounds: the most that it may take.
        redraws: before so many of a round's steps, the mesh and its shadows are drawn anew. With
            none, every step has the very same energy.
        jobs: what it does.
    """

    begins: Any
    quads: Any
    blur: Any
    rounds: Any
    redraws: Any
    jobs: Any

    def does(self, job: int) -> Bool[Array, ""]:
        """Whether this is among its jobs."""
        return jnp.asarray(self.jobs & job > 0)


STAGES = (
    # Is the rig far out of focus?
    Stage(SOLID, 160, 0.6, 2, STEPS, _COARSE | FOCUS),
    Stage(SOLID, 160, 0.6, 2, STEPS, _COARSE),
    # Are the objects solids,
    Stage(BEST, 0, 0.6, 3, STEPS, _COARSE | SEEK),
    Stage(LAST, 2400, 0.4, 3, STEPS, _USUAL),
    Stage(LAST, 4000, 0.0, 2, 1, _USUAL),
    # or plates?
    Stage(PLATE, 800, 0.4, 1, STEPS, STRAY | DETECTOR),
    Stage(LAST, 0, 0.4, 2, STEPS, _USUAL),
    Stage(LAST, 0, 0.0, 4, 1, _USUAL),
    # Are they matte?
    Stage(MATTE, 0, 0.0, 2, 1, _LATE),
    # Is the rig slightly out of focus?
    Stage(BEST, 0, 0.0, 2, 1, _LATE | FOCUS),
    # The finish.
    Stage(BEST, 4000, 0.0, 3, 1, _LATE),
    Stage(BEST, 0, 0.0, 2, 0, _LATE & ~WEIGH),
)
ROUNDS = sum(row.rounds for row in STAGES)
HELD = 1  # This stage is the first one again, with the focus held.
GLANCED, RIVALRY, FOCUSED = 3, 9, 10  # After so many stages, each question has its answer.
ROOM_STAGES = (2, 4)  # Before these, a room is fitted again around the objects.


def stage(number: Int[Array, ""] | int) -> Stage:
    """That row, or beyond the table its last."""
    number = jnp.minimum(number, len(STAGES) - 1)
    columns = (np.array(column) for column in zip(*STAGES, strict=True))
    narrow = {"f": np.float32, "i": np.int32}
    return Stage(*(jnp.array(column, narrow[column.dtype.kind])[number] for column in columns))
