"""The one result type."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from slct_jax._base.errors import check_shape
from slct_jax._model.rig import Rig
from slct_jax._model.surface import FALLOFF, Surface
from slct_jax._numerics.arrays import check_even
from slct_jax._numerics.front_surface import Axes, peak_surface
from slct_jax._numerics.pytrees import pytree, static

if TYPE_CHECKING:
    from matplotlib.axes import Axes as PlotAxes

    from slct_jax._base.plotting import Canvas

Settings: TypeAlias = dict[str, Any]
ARRAYS = ("volume", "x", "y", "z", "albedo", "depth", "normal")  # Those of every result.
TRACKS = ("track", "track_sd", "track_light")
OPTIONAL = ("depth_sd", *TRACKS)


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A reconstruction. It is a pytree, so `vmap` adds a leading axis to every number in it.

    Attributes:
        volume: albedo, not negative. Its scale is arbitrary but linear in the counts.
        x: voxel centres across the wall in metres, ascending.
        y: voxel centres up the wall.
        z: voxel centres away from the wall.
        albedo: the front surface's albedo; 0 where there is no surface.
        depth: its z in metres; NaN where there is no surface.
        normal: its unit normal, towards the wall; (0, 0, -1) where there is no surface.
        depth_sd: the standard deviation of `depth` in metres, after refinement; else None.
        surface: the scene as `render` takes it. After refinement it holds hidden layers too,
            and may have finer pixels than the maps.
        rig: the instrument as it was stated, or after refinement as it was fitted.
        histograms: after refinement, the `measured` and `predicted` photons of a few wall `points`
            at the times `seconds`.
        track: in a video, each object's centre in metres; NaN while it is absent. Else None.
        track_sd: its standard deviation along x, y and z.
        track_light: how much light it returns, on an arbitrary scale.
        history: one value for each iteration, by name; empty for a direct method.
        fit: how well the result explains the data, by name, where the method measures it.
        method: the method's name.
        settings: every setting used, the automatic ones too.
        notes: what was assumed, repaired or found doubtful.
    """

    volume: Float[Array, "x y z"]
    x: Float[Array, " x"]
    y: Float[Array, " y"]
    z: Float[Array, " z"]
    albedo: Float[Array, "x y"]
    depth: Float[Array, "x y"]
    normal: Float[Array, "x y 3"]
    depth_sd: Float[Array, "x y"] | None = None
    surface: Surface | None = None
    rig: Rig | None = None
    histograms: dict[str, Array] = dataclasses.field(default_factory=dict)
    track: Float[Array, "object 3"] | None = None
    track_sd: Float[Array, "object 3"] | None = None
    track_light: Float[Array, " object"] | None = None
    history: dict[str, Float[Array, " iteration"]] = dataclasses.field(default_factory=dict)
    fit: dict[str, Float[Array, ""]] = dataclasses.field(default_factory=dict)
    method: str = static(default="")
    settings: Settings = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = static(default=())

    @property
    def planes(self) -> Float[Array, "plane 4"]:
        """The room's walls, floor and ceiling, as in `Surface`; without a room, no rows."""
        found = getattr(self.surface, "planes", None)
        return jax.device_put(np.zeros((0, 4), np.float32)) if found is None else found

    @staticmethod
    def from_volume(
        volume: ArrayLike,
        x: ArrayLike,
        y: ArrayLike,
        z: ArrayLike,
        *,
        faintest: float | None = None,
    ) -> Result:
        """Reads the surface off a volume, from each column's strongest peak. It is pure JAX.

        Args:
            volume: albedo with the axes (x, y, z). Negative values count as 0.
            x: the voxel centres in metres, evenly spaced and ascending.
            y: likewise.
            z: likewise.
            faintest: the share of the brightest albedo below which there is no surface. By default
                twice that of the median column, from 8 to 18 %.

        Example:
            >>> axis, volume = np.linspace(0.1, 0.9, 9), np.zeros((9, 9, 9))
            >>> volume[:, :, 2] = 1
            >>> print(f"{slct_jax.Result.from_volume(volume, axis, axis, axis).depth[4, 4]:.2f}")
            0.30
        """
        check_shape("volume", volume, (np.size(x), np.size(y), np.size(z)))
        check_even(x=x, y=y, z=z)
        return _from_volume(volume, (x, y, z), faintest)

    def plot(self, ax: PlotAxes | Canvas | None = None, *, panel: str | None = None) -> Any:
        """Draws every panel of `save_picture` and returns the figure, or one and returns its axes.

        Args:
            ax: Matplotlib axes, which take one panel, or a figure. By default pyplot makes one.
            panel: "albedo", which axes get by default, "depth", "normal", "shaded", "above", or
                after refinement "depth_sd", "histograms" and "delays".

        Example:
            >>> slct_jax.simulate(scan=8)[1].plot(panel="above").get_ylabel()
            'z (m)'
        """
        from slct_jax._results.picture import plot_result  # Matplotlib is slow to load.

        return plot_result(self, ax, panel)

    def _repr_png_(self) -> bytes | None:
        from slct_jax._base.plotting import png_bytes
        from slct_jax._results.picture import result_figure

        return png_bytes(result_figure({"": self})) if np.ndim(self.depth) == 2 else None

    def __repr__(self) -> str:
        return f"Result({self.method}, volume {getattr(self.volume, 'shape', '?')})"


def arrays_of(result: Result) -> dict[str, np.ndarray]:
    """The arrays that this result has, on the host."""
    found = {name: getattr(result, name) for name in (*ARRAYS, "planes", *OPTIONAL)}
    return {name: np.asarray(values) for name, values in found.items() if values is not None}


def with_model(result: Result, rig: Rig | None, material: str) -> Result:
    """The result with this rig, and with its own maps as its surface, unless it has fitted ones."""
    if result.surface is not None:
        return result
    maps = {name: getattr(result, name) for name in ("x", "y", "depth", "albedo", "normal")}
    return dataclasses.replace(result, surface=Surface(**maps, falloff=FALLOFF[material]), rig=rig)


def with_room(result: Result, room: Mapping[str, Any]) -> Result:
    """The result with these fields, such as a room's, in its surface."""
    assert result.surface is not None
    return dataclasses.replace(result, surface=dataclasses.replace(result.surface, **room))


@jax.jit
def _from_volume(volume: Float[Array, "x y z"], axes: Axes, faintest: float | None) -> Result:
    volume, (x, y, z) = jnp.maximum(volume, 0.0), (1.0 * axis for axis in axes)
    surface = peak_surface(jnp.moveaxis(volume, -1, 0), (x, y, z), jnp.ones_like(z), faintest)
    return Result(volume=volume, x=x, y=y, z=z, **surface._asdict())
