"""The transport operator as plain physics, for methods of the user's own."""

import dataclasses
import math
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._base.errors import InputError, check_shape
from slct_jax._base.options import About, make_options, takes_options
from slct_jax._capture.capture import Capture, check_capture
from slct_jax._capture.geometry import SIGMA_PER_SECOND, bin_ranges, range_step
from slct_jax._capture.options import Across, Depth, Material, Resolution, Up, checked_options
from slct_jax._capture.response import with_tail
from slct_jax._grid.choices import make_choices
from slct_jax._grid.pixels import result_axes
from slct_jax._numerics.arrays import on_device
from slct_jax._numerics.linear_maps import nan_as_zero
from slct_jax._numerics.pytrees import pytree, static
from slct_jax._operators.selection import FALLOFFS, build_operator, echo_ranges, operator_name
from slct_jax._transport.base import BLUR_REACH, Falloff, Timing, Transport, Voxels, band_limit

_DEPTH_PER_PITCH = 0.5  # Voxels are this share of a pixel deep, so that their echoes overlap.


class _ModelOptions(NamedTuple):
    depth: Depth = None
    resolution: Resolution = None
    x: Across = None
    y: Up = None
    material: Material = "diffuse"
    jitter_seconds: Annotated[
        float | None, About("FWHM of a voxel's echo", "s", "from its size and the capture's jitter")
    ] = None


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class ForwardModel:
    """A linear map from voxels to a capture's histograms, as a pytree.

    It computes in float32, and answers float64 with float64.

    Attributes:
        x: voxel centres across the wall in metres; likewise y, and z away from the wall.
    """

    x: Float[Array, " x"]
    y: Float[Array, " y"]
    z: Float[Array, " z"]
    _operator: Transport = dataclasses.field(repr=False)
    _shape: tuple[int, ...] = static()
    _bins: tuple[int, int] = static()

    @jax.jit
    def forward(self, volume: Float[Array, "x y z"]) -> Float[Array, "*points bin"]:
        """Each voxel adds its value over (r_laser r_sensor)^2 around its path's bin.

        The distances are in metres. For "retro", their product is not squared.
        """
        check_shape("volume", volume, (len(self.x), len(self.y), len(self.z)))
        echoes = self._operator.forward(jnp.moveaxis(volume, -1, 0).astype(self.x.dtype)).T
        echoes, (first, last) = echoes.astype(jnp.result_type(volume, self.x)), self._bins
        return jnp.pad(echoes, [(0, 0), (first, self._shape[-1] - last)]).reshape(self._shape)

    @jax.jit
    def adjoint(self, histograms: Float[Array, "*points bin"]) -> Float[Array, "x y z"]:
        """The transpose of `forward`: a back-projection. A NaN counts as 0."""
        check_shape("histograms", histograms, self._shape)
        echoes = histograms.reshape(-1, self._shape[-1])[:, slice(*self._bins)].astype(self.x.dtype)
        volume = jnp.moveaxis(self._operator.adjoint(nan_as_zero(echoes.T)), 0, -1)
        return volume.astype(jnp.result_type(histograms, self.x))


@takes_options(_ModelOptions)
def forward_model(capture: Capture, **options: Any) -> ForwardModel:
    """The model of a capture's geometry, with no filter, gain or cosine, on any layout.

    A voxel of width w echoes over a Gaussian of deviation w / sqrt(12) in range, so that a plane
    of them gives a smooth histogram. With `jitter_seconds=0` it is a point that lights one bin.

    Args:
        capture: gives the wall points and the bins. Its photons are read only to find a `depth`.
        **options: the keywords below.

    Example:
        >>> capture, _ = slct_jax.simulate(scan=8)
        >>> model = slct_jax.forward_model(capture, depth=(0.4, 0.6), resolution=32)
        >>> model.forward(model.adjoint(capture.histograms)).shape
        (8, 8, 512)
    """
    ranges, step = bin_ranges(check_capture(capture)), range_step(capture)
    given = checked_options(make_options(_ModelOptions, options)._asdict())
    x, y = result_axes(capture, given)
    pitch = max(x[1] - x[0], y[1] - y[0])
    near, far = given.depth or make_choices(capture, given).depth
    near, spacing = max(near, min(step, far / 2)), max(_DEPTH_PER_PITCH * pitch, step)
    voxels = Voxels(x, y, np.linspace(near, far, math.ceil((far - near) / spacing) + 1))
    jitter = np.hypot(pitch / np.sqrt(12), (capture.jitter_seconds or 0) * SIGMA_PER_SECOND)
    if given.jitter_seconds is not None:
        jitter = given.jitter_seconds * SIGMA_PER_SECOND
    margin = (step + BLUR_REACH * jitter) * np.array([-1, 1])
    first, last = np.searchsorted(ranges, echo_ranges(capture, voxels) + margin).tolist()
    if capture.response is not None:
        last = min(last + len(capture.response) // 2, len(ranges))
    if last - first < 2:
        raise InputError(f"No echo from {near:g} to {far:g} m is recorded; give another depth.")
    tail = with_tail(np.eye(last - first), capture.response, 1)
    timing = Timing(ranges[first:last], jitter, tail, band_limit(jitter, step))
    # The quicker operators sum waves, which would ring on echoes sharper than a bin.
    name = operator_name(capture) if jitter >= step else "pairs"
    falloff = Falloff(FALLOFFS[given.material].power)
    operator = build_operator(name, capture, voxels, timing, falloff, np.ones(len(voxels.z)))
    axes = on_device(x), on_device(y), on_device(voxels.z)
    return ForwardModel(*axes, operator, capture.histograms.shape, (first, last))
