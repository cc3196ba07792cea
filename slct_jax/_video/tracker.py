"""The pure step from one frame to the next: the surface moves, and then the fit goes on."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from slct_jax._base.errors import check_shape
from slct_jax._capture.capture import Capture
from slct_jax._fit.constants import SEARCH_EVERY
from slct_jax._fit.corrections import Corrections
from slct_jax._fit.equations import normal_equations
from slct_jax._fit.gauss_newton import gauss_newton_step, moved
from slct_jax._fit.lattice import LAYERS, Lattice, Shape, in_room, normalised, regrow
from slct_jax._fit.measurement import BINS, Measurement
from slct_jax._fit.misfit import Misfit
from slct_jax._fit.readout import (
    front_maps,
    in_counts,
    read_surface,
    solid_patches,
    without_new_rim,
)
from slct_jax._fit.search import find_seeds
from slct_jax._fit.task import Task
from slct_jax._model.rig import Rig
from slct_jax._model.shadows import OPAQUE
from slct_jax._model.surface import Reflectance
from slct_jax._numerics.arrays import Scalar, on_device
from slct_jax._numerics.projection import lift_soft
from slct_jax._numerics.pytrees import pytree, static
from slct_jax._results.result import Result
from slct_jax._solver.params import Params
from slct_jax._video import constants
from slct_jax._video.motion import aligned, resampled

_AMBIENT_QUANTILE = 0.2  # Echoes seldom leave less than this share of the bins to ambient light.
_FIELDS = ("depth", "brightness")  # So few photons say nothing of a single patch's normal.


@pytree
class Track(NamedTuple):
    """The state between two frames.

    Attributes:
        lattice: where the patches lie.
        shape: their values.
        velocity: their motion in one frame along x, y and z, in metres.
        corrections: of the rig.
        stray: the power of the light that the last search could not account for.
    """

    lattice: Lattice
    shape: Shape
    velocity: tuple[Float[Array, " patch"], ...]
    corrections: Corrections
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
    _task: Task
    _stated: Rig
    _room: dict[str, Array]  # As keywords of a `Surface`.
    _bins: tuple[int, int, int] = static()  # The first, one past the last, and how many are summed.

    @jax.jit
    def init(self) -> Track:
        """The state before any frame: a pytree for `step`, and else private."""
        task, none = self._task, jnp.zeros((LAYERS, self._task.pixels.size), np.float32)
        table, seeds = Shape(*[none] * 5), Shape(*[none[0]] * 5)
        lattice, shape, velocity = regrow(task.pixels, table, (none,) * 3, seeds, task.patches)
        return Track(lattice, shape, velocity, {"wall_cosine": jnp.float32(0)}, jnp.float32(1))

    @jax.jit
    def step(self, state: Track, histograms: Float[Array, "*points bin"]) -> tuple[Track, Result]:
        """The next state and the result for one frame, shaped like its capture's histograms.

        The result's settings say whether the whole volume was `searched`, and whether the scene is
        too `crowded` for every pixel of it to be followed.
        """
        data = self._frame(histograms)

        def unfinished(carry: tuple[Track, Array, Array]) -> Bool[Array, ""]:
            return (carry[1] == 0) | carry[2] & (carry[1] < constants.NEW_ROUNDS)

        first = state, jnp.int32(0), jnp.array(False)
        state, _, searched = jax.lax.while_loop(unfinished, lambda c: self._round(data, *c), first)
        settings = {"searched": searched, "crowded": state.lattice.live.all()}
        return state, dataclasses.replace(self._result(data, state), settings=settings)

    def _frame(self, histograms: Float[Array, "*points bin"]) -> Measurement:
        """The frame in photons, with its own ambient light."""
        data, stated, (first, last, pooling) = self._task.data, self._stated, self._bins
        check_shape("histograms", histograms, (*stated.gain.shape, stated.bins))
        counts = histograms.reshape(-1, stated.bins)[:, first:last].astype(np.float32)
        counts = counts.reshape(len(counts), -1, pooling).sum(axis=2) / self._task.photon
        counts = jnp.pad(counts, [(0, 0), (0, BINS - counts.shape[1])])
        measured = data.measured & jnp.isfinite(counts).all(axis=1, keepdims=True)
        counts = jnp.where(measured, jnp.maximum(counts, 0), 0)
        light, bins = (
            v.sum(0, counts.dtype).reshape(-1, 8).sum(1)
            for v in (counts - data.room * measured, measured)
        )
        level = jnp.nan_to_num(jnp.nanquantile(light / bins, np.float32(_AMBIENT_QUANTILE))).clip(0)
        rig = dataclasses.replace(data.rig, ambient=jnp.full_like(data.rig.ambient, level))
        return dataclasses.replace(data, rig=rig, counts=counts, measured=measured)

    def _round(
        self, data: Measurement, state: Track, done: Array, searching: Array
    ) -> tuple[Track, Array, Array]:
        """One round of the fit. In a frame's first round, the surface moves before it is fitted."""
        lattice, shape, velocity, corrections, left = state
        task, first, number = self._task, done == 0, done % len(data.groups)
        steps = constants.ALIGNING_STEPS * (first & (shape.cover > OPAQUE).any())
        motion = aligned(data, lattice, shape, corrections, jnp.stack(velocity) * first, steps)
        velocity = tuple(jnp.where(first, motion, jnp.stack(velocity)))
        shape = shape._replace(depth=shape.depth + motion[2])
        found = normal_equations(
            data,
            lattice._replace(shift=motion[:2]),
            shape,
            corrections,
            Params(curvature=constants.CURVATURE, perimeter_weight=constants.PERIMETER_WEIGHT),
            last_group=number,
            fields=_FIELDS,
            shadows=False,
            follows_photons=False,
        )
        change, corrections = gauss_newton_step(found, corrections, constants.CONJUGATE_STEPS)
        shape = in_room(lattice, moved(shape, change, task.pixels.pitch.max()), data.planes)
        shape, group = normalised(lattice, shape, constants.USUAL_COVER), data.group(number)
        table, velocity = resampled(lattice, shape, velocity, motion[:2])

        stray = found.misfit.noise.smooth[:4].mean()
        searching |= jnp.maximum(stray / left, left / stray) > constants.NEW_LIGHT
        left = jnp.where(searching, stray, left)
        due = searching & (done % SEARCH_EVERY == 1)
        none = jax.tree.map(lambda values: jnp.zeros_like(values[0]), table)
        seeds = jax.lax.cond(due, lambda: self._seeds(group, shape, found.misfit), lambda: none)

        cut = first & _is_gone(group, found.misfit)
        table, velocity, corrections = jax.tree.map(
            lambda values: jnp.where(cut, 0, values), (table, velocity, corrections)
        )
        lattice, shape, velocity = regrow(task.pixels, table, velocity, seeds, task.patches)
        return Track(lattice, shape, velocity, corrections, left), done + 1, searching | cut

    def _seeds(self, data: Measurement, shape: Shape, misfit: Misfit) -> Shape:
        """New patches, as bright as the surface, or else as a first object would have to be."""
        task, rig = self._task, data.sharing_legs(data.rig)
        seeds = find_seeds(rig, data.planes, misfit, task.pixels, task.span, jnp.float32(0))
        depth = jnp.mean(seeds.depth, where=seeds.cover > 0)
        area = constants.FIRST_AREA * task.pixels.size * task.pixels.pitch.prod()
        light = jnp.maximum(misfit.residual.sum(axis=1, where=misfit.noise.weight > 0).max(), 1)
        guess = jnp.nan_to_num(jnp.log(light * depth**data.falloff / area))
        level = jnp.where((shape.cover > OPAQUE).any(), shape.usual_log_albedo, guess)
        return seeds._replace(log_albedo=seeds.log_albedo + level)

    def _result(self, data: Measurement, state: Track) -> Result:
        lattice, shape = state.lattice, in_counts(without_new_rim(state.shape), self._task.photon)
        albedo, solid = jnp.exp(shape.log_albedo), solid_patches(lattice, shape.cover)
        surface = read_surface(lattice, shape, albedo, solid, Reflectance(data.falloff))
        light = jnp.multiply(surface.albedo, surface.cover)
        level = jnp.nan_to_num(surface.depth - self.z[0]) / (self.z[1] - self.z[0])
        return Result(
            volume=jnp.moveaxis(lift_soft(light, level, len(self.z), 0.6), 0, -1),
            x=self.x,
            y=self.y,
            z=self.z,
            **front_maps(surface, light[0])._asdict(),
            surface=dataclasses.replace(surface, **self._room),
            rig=self._task.restated(data.corrected(state.corrections), self._stated),
            method="stream",
        )


def at_wall(tracker: Tracker, capture: Capture) -> Tracker:
    """The same plan for as many other wall points. Nothing is compiled for it."""
    task = tracker._task
    laser, sensor = (on_device(ends.reshape(-1, 3)) for ends in (capture.laser, capture.sensor))
    data = dataclasses.replace(
        task.data, rig=dataclasses.replace(task.data.rig, laser=laser, sensor=sensor)
    )
    return dataclasses.replace(tracker, _task=dataclasses.replace(task, data=data))


def _is_gone(group: Measurement, misfit: Misfit) -> Bool[Array, ""]:
    """Whether the frame lacks most of the echo that was predicted, as after a cut."""
    echo = misfit.noise.weight * (group.counts - misfit.residual - group.backdrop(group.rig))
    lacking = -jnp.sum(echo * misfit.noise.weight * misfit.residual)
    return ~(group.counts.any() & (lacking <= constants.CUT_SHARE * jnp.sum(echo**2) + 1))
