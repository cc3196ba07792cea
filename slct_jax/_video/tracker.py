"""The pure step from one frame to the next."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from slct_jax._base.errors import check_shape
from slct_jax._numerics.arrays import Scalar
from slct_jax._numerics.front_surface import FAINTEST, front_surface
from slct_jax._numerics.projection import lift_soft
from slct_jax._numerics.proximal import safe_divide
from slct_jax._numerics.pytrees import pytree, static
from slct_jax._results.result import Result
from slct_jax._video import follow, layers, search, tuning
from slct_jax._video.echoes import BLOCK, Frame, Geometry
from slct_jax._video.layers import TINY, Layers

_AMBIENT_QUANTILE = 0.2  # Of the blocks of bins. Echoes seldom fill more than the rest.
_SPREAD = 0.6  # Voxels: a surface's deviation along z in the result's volume.


@pytree
class Track(NamedTuple):
    """The layers, and the share of the echo that the last search could not account for."""

    layers: Layers
    left: Scalar


class _Fit(NamedTuple):
    """Layers fitted to a frame: the brightest voxel left, and its deviations of noise."""

    layers: Layers
    peak: Scalar
    deviations: Scalar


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
    _geometry: Geometry
    _search: search.Search
    _measured: Float[Array, "point bin"]
    _photon: Scalar
    _pitch: Scalar
    _shape: tuple[int, ...] = static()
    _bins: tuple[int, int, int] = static()  # The first, one past the last, and how many are summed.
    _patches: int = static()

    @jax.jit
    def init(self) -> Track:
        """The state before any frame: a pytree for `step`, and else private."""
        empty = jnp.zeros((2, len(self.x), len(self.y)))
        return Track(Layers(empty, empty + 1, jnp.stack([empty] * 3), empty), jnp.zeros(()))

    @jax.jit
    def step(self, state: Track, histograms: Float[Array, "*points bin"]) -> tuple[Track, Result]:
        """The next state and the result for one frame, shaped like its capture's histograms.

        The result's settings say whether the whole volume was `searched`, and whether the scene is
        too `crowded` for every pixel of it to be followed.
        """
        frame, ambient = self._frame(histograms)
        whole, deviations = search.back_projected(self._search, frame, ambient)
        ahead = layers.shifted(state.layers.albedo, state.layers.velocity[:2])
        pulled, live = self._puller(frame, ambient, ahead)
        moved = follow.aligned(pulled, state.layers, ahead, self._geometry.width)

        def attempt(carry: tuple[_Fit, Array]) -> tuple[_Fit, Array]:
            fit, tried = carry
            start = jax.lax.cond(
                tried, lambda: self._with_new(fit, frame, ambient, whole), lambda: moved
            )
            return self._fit(start, frame, ambient, tried > 0), tried + 1

        def wanted(carry: tuple[_Fit, Array]) -> Bool[Array, ""]:
            fit, tried = carry
            least = whole * jnp.maximum(tuning.NEW_SHARE, tuning.WORSE * state.left)
            return (tried == 0) | (tried == 1) & (fit.deviations > tuning.NEW_ECHO) & (
                fit.peak > least
            )

        # A loop of one or two rounds, so that the fit is compiled once.
        fit, tried = jax.lax.while_loop(wanted, attempt, (_Fit(moved, whole, whole), jnp.int32(0)))
        share = jnp.minimum(safe_divide(fit.peak, whole), tuning.MOST_LEFT)
        left = state.left + tuning.FORGETTING * jnp.minimum(share - state.left, 0)
        found = fit.layers._replace(albedo=fit.layers.albedo * (deviations > tuning.ANY_ECHO))
        new = Track(found, jnp.where(tried > 1, share, left))
        new = jax.tree.map(lambda values: jnp.where(jnp.isfinite(values), values, 0), new)
        settings = {"searched": tried > 1, "crowded": live.sum() >= self._patches}
        return new, dataclasses.replace(self._result(new.layers), settings=settings)

    def _frame(self, histograms: Float[Array, "*points bin"]) -> tuple[Frame, Scalar]:
        """The frame in photons, and the ambient light in each of its bins."""
        check_shape("histograms", histograms, self._shape)
        first, last, pooling = self._bins
        counts = histograms.reshape(-1, self._shape[-1])[:, first:last] / self._photon
        counts = counts.reshape(len(counts), -1, pooling).sum(axis=2)
        counts = jnp.pad(counts, [(0, 0), (0, self._measured.shape[1] - counts.shape[1])])
        measured = self._measured * jnp.isfinite(counts).all(axis=1, keepdims=True)
        counts = jnp.where(measured > 0, jnp.maximum(counts, 0), 0)
        light, bins = (
            v.sum(axis=0).reshape(-1, BLOCK // 2).sum(axis=1) for v in (counts, measured)
        )
        return Frame(counts, measured), jnp.nan_to_num(
            jnp.nanquantile(light / bins, _AMBIENT_QUANTILE)
        )

    def _puller(self, frame: Frame, ambient: Scalar, albedo: Array) -> tuple[follow.Puller, Array]:
        centres = (
            jnp.stack(jnp.meshgrid(self.x, self.y, indexing="ij")).reshape(2, -1) / self._pitch
        )
        return follow.puller(self._geometry, frame, ambient, centres, albedo, self._patches)

    def _fit(self, start: Layers, frame: Frame, ambient: Scalar, is_new: Array) -> _Fit:
        pulled, live = self._puller(frame, ambient, start.albedo)
        count = jnp.where(is_new, tuning.AFTER_SEARCH, tuning.FITTING)
        new, photons, echo = follow.fitted(pulled, live, start, self._geometry.width, count)
        kept = layers.nearby_albedo(photons) > tuning.LEAST_PHOTONS
        new = layers.carried_on(layers.sorted_in_two(new, photons * kept))
        return _Fit(new, *search.back_projected(self._search, frame, echo + ambient))

    def _with_new(self, fit: _Fit, frame: Frame, ambient: Scalar, whole: Scalar) -> Layers:
        """The layers with what a search finds. After a cut, they are forgotten."""
        old = fit.layers._replace(albedo=fit.layers.albedo * (fit.peak < tuning.CUT_SHARE * whole))
        both = layers.joined(old, *search.find(self._search, frame, ambient))
        light = len(self._measured) / jnp.maximum(both.depth, 1) ** self._geometry.falloff[0]
        return layers.carried_on(layers.sorted_in_two(both, both.albedo * light))

    def _result(self, found: Layers) -> Result:
        """A far surface's albedo is less sure, so half of the fall-off counts against it."""
        power = self._geometry.falloff[0]
        level = (found.depth * self._pitch - self.z[0]) / (self.z[1] - self.z[0])
        albedo, gain = found.albedo * self._photon * self._pitch**power, self.z ** (power / 2)
        dimmed = albedo / jnp.interp(level, jnp.arange(len(gain)), gain)
        scale = dimmed.max() + TINY
        ordered = (jnp.where(dimmed[1] > dimmed[0], m[::-1], m) for m in (dimmed / scale, level))
        axes = self.x, self.y, self.z
        surface = front_surface(next(ordered), next(ordered), axes, gain * scale, FAINTEST)
        volume = jnp.moveaxis(lift_soft(albedo, level, len(self.z), _SPREAD), 0, -1)
        return Result(
            volume=volume, x=self.x, y=self.y, z=self.z, **surface._asdict(), method="stream"
        )
