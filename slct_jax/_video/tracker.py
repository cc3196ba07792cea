"""The pure step from one frame to the next: the surface moves, and then the fit goes on."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from slct_jax._lattice.patches import LAYERS, Lattice, Shape, in_room, normalised, regrow
from slct_jax._lattice.readout import front_maps, in_counts, read_surface, without_new_rim
from slct_jax._model.shadows import OPAQUE
from slct_jax._numerics.arrays import Scalar
from slct_jax._numerics.projection import lift_soft
from slct_jax._numerics.pytrees import pytree
from slct_jax._results.result import Result
from slct_jax._video import constants
from slct_jax._video.equations import stepped, wall_step
from slct_jax._video.footage import Footage
from slct_jax._video.misfit import Misfit, misfit_of
from slct_jax._video.motion import aligned, resampled
from slct_jax._video.search import find_seeds


@pytree
class Track(NamedTuple):
    """The state between two frames.

    Attributes:
        lattice: where the patches lie.
        shape: their values.
        velocity: their motion in one frame along x, y and z, in metres.
        wall_error: of the stated `wall_cosine`.
        stray: the power of the light that the last search could not account for.
    """

    lattice: Lattice
    shape: Shape
    velocity: tuple[Float[Array, " patch"], ...]
    wall_error: Scalar
    stray: Scalar


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tracker:
    """A planned video, as a pytree. `lax.scan(tracker.step, tracker.init(), frames)` runs it.

    Attributes:
        x: the results' voxel centres in metres; likewise y and z.
    """

    x: Float[Array, " x"]
    y: Float[Array, " y"]
    z: Float[Array, " z"]
    _footage: Footage
    _room: dict[str, Array]  # As keywords of a `Surface`.

    @jax.jit
    def init(self) -> Track:
        """The state before any frame: a pytree for `step`, and else private."""
        pixels, count = self._footage.pixels, self._footage.patches
        none = jnp.zeros((LAYERS, pixels.size), np.float32)
        empty = regrow(pixels, Shape(*[none] * 5), (none,) * 3, Shape(*[none[0]] * 5), count)
        return Track(*empty, jnp.float32(0), jnp.float32(1))

    @jax.jit
    def step(self, state: Track, histograms: Float[Array, "*points bin"]) -> tuple[Track, Result]:
        """The next state and the result for one frame, shaped like its capture's histograms.

        The result's settings say whether the whole volume was `searched`, and whether the scene is
        too `crowded` for every pixel of it to be followed.
        """
        frame = self._footage.with_frame(histograms)

        def unfinished(carry: tuple[Track, Array, Array]) -> Bool[Array, ""]:
            return (carry[1] == 0) | carry[2] & (carry[1] < constants.NEW_ROUNDS)

        first = state, jnp.int32(0), jnp.array(False)
        state, _, searched = jax.lax.while_loop(unfinished, lambda c: _round(frame, *c), first)
        settings = {"searched": searched, "crowded": state.lattice.live.all()}
        return state, dataclasses.replace(self._result(frame, state), settings=settings)

    def _result(self, frame: Footage, state: Track) -> Result:
        shape = in_counts(without_new_rim(state.shape), frame.photon)
        surface = read_surface(state.lattice, shape, frame.falloff)
        light = jnp.multiply(surface.albedo, surface.cover)
        level = jnp.nan_to_num(surface.depth - self.z[0]) / (self.z[1] - self.z[0])
        return Result(
            volume=jnp.moveaxis(lift_soft(light, level, len(self.z), 0.6), 0, -1),
            x=self.x,
            y=self.y,
            z=self.z,
            **front_maps(surface, light[0])._asdict(),
            surface=dataclasses.replace(surface, **self._room),
            rig=frame.fitted_rig(frame.rig.wall_cosine + state.wall_error),
            method="stream",
        )


def _round(
    frame: Footage, state: Track, done: Array, searching: Array
) -> tuple[Track, Array, Array]:
    """One round of the fit. In a frame's first round, the surface moves before it is fitted."""
    lattice, shape, velocity, error, left = state
    first, wall_cosine = done == 0, frame.rig.wall_cosine + error
    steps = constants.ALIGNING_STEPS * (first & (shape.cover > OPAQUE).any())
    motion = aligned(frame, lattice, shape, wall_cosine, jnp.stack(velocity) * first, steps)
    velocity = tuple(jnp.where(first, motion, jnp.stack(velocity)))
    shape = shape._replace(depth=shape.depth + motion[2])
    misfit = misfit_of(frame, lattice, shape, motion.at[2].set(0), wall_cosine, (2,))
    shape, error = stepped(misfit, lattice, shape), wall_step(frame.scan, misfit, error)
    shape = normalised(lattice, in_room(lattice, shape, frame.planes))
    table, velocity = resampled(lattice, shape, velocity, motion[:2])

    stray = misfit.noise.smooth[:4].mean()
    searching |= jnp.maximum(stray / left, left / stray) > constants.NEW_LIGHT
    left = jnp.where(searching, stray, left)
    due = searching & (done % constants.SEARCH_EVERY == 1)
    none = jax.tree.map(lambda values: jnp.zeros_like(values[0]), table)
    seeds = jax.lax.cond(due, lambda: find_seeds(frame, misfit, shape), lambda: none)

    cut = first & (_is_gone(misfit) | ~frame.scan.counts.any())
    table, velocity, error = jax.tree.map(lambda v: jnp.where(cut, 0, v), (table, velocity, error))
    regrown = regrow(frame.pixels, table, velocity, seeds, frame.patches)
    return Track(*regrown, error, left), done + 1, searching | cut


def _is_gone(misfit: Misfit) -> Bool[Array, ""]:
    """Whether the frame lacks most of the echo that was predicted, as after a cut."""
    echo, residual = (misfit.noise.weight * each for each in (misfit.echo, misfit.residual))
    return ~(-jnp.sum(echo * residual) <= constants.CUT_SHARE * jnp.sum(echo**2) + 1)
