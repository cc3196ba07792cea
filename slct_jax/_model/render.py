"""From a surface and a rig to the mean histograms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from slct_jax._base.errors import InputError
from slct_jax._capture.response import FWHM_PER_SIGMA
from slct_jax._model.echoes import deposit, echoes, place
from slct_jax._model.planes import clearance, room_arrivals
from slct_jax._model.rig import Rig, point_values
from slct_jax._model.shadows import Screen
from slct_jax._model.surface import Surface, as_patches
from slct_jax._numerics.arrays import Real, filtered, round_up
from slct_jax._numerics.loops import mapped

_PARTS = 8  # An echo is spread over its width as this many points, which leaves no ripple.
_PAIRS_AT_ONCE = 2**18  # A CPU computes so many echoes together, which bounds the memory.
_MARGIN = 256  # The jitter may blur echoes into the histograms from so many bins outside them.
_SHORTEST_TAIL = 1e-6  # In bins. It keeps a tail of no length finite.
_LEAST_BLUR = 0.1  # However small the jitter, its variance is this times its deviation, in bins.
_NARROW = (0.3, 0.5)  # Between these variances, a sampled Gaussian comes to have its own.


@jax.jit
def render(surface: Surface, rig: Rig) -> Float[Array, "*points bin"]:
    """The mean photons that a rig records of a surface, shaped like a capture's histograms.

    This is the paper's equation 1 with shadows, for the surface and any planes, followed by the
    detector's response and the ambient light. It is pure JAX, and differentiable in every number of
    the surface and the rig. Only the movement of shadows' edges is left out of the derivative.

    Example:
        >>> capture, truth = slct_jax.simulate(scan=8)
        >>> surface = slct_jax.Surface.from_maps(truth.x, truth.y, truth.depth)
        >>> slct_jax.render(surface, slct_jax.Rig.from_capture(capture)).shape
        (8, 8, 512)
    """
    if not (isinstance(surface, Surface) and isinstance(rig, Rig)):
        raise InputError("Give a Surface and a Rig; see Surface.from_maps and Rig.from_capture.")
    patches, cover = as_patches(surface)
    planes = jnp.zeros((0, 4)) if surface.planes is None else jnp.asarray(surface.planes)
    albedo, glow = (
        jnp.broadcast_to(surface.plane_albedo, len(planes)),
        jnp.broadcast_to(surface.glow, 2),
    )
    if len(planes):
        inside = clearance(planes, *patches[:3]) > -patches.pitch.max()
        patches, cover = patches._replace(brightness=patches.brightness * inside), cover * inside
    screen = Screen.of(patches, cover)
    lead = _MARGIN + len(rig.response)
    start, bins = (
        rig.start_seconds - lead * rig.bin_seconds,
        round_up(lead + rig.bins + _MARGIN, 256),
    )
    # Twice the length keeps the response's tail from wrapping round to the start.
    wide = dataclasses.replace(rig, start_seconds=start, bins=2 * bins)
    parts = np.arange(_PARTS, dtype=np.float32)
    offsets = (parts - parts.mean()) / parts.std()

    @jax.checkpoint
    def histogram(point: dict[str, Array]) -> Float[Array, " bin"]:
        own = dataclasses.replace(wide, **jax.tree.map(lambda value: value[None], point))
        light, centre, spread = echoes(patches, own)
        centre = (centre + offsets[:, None] * spread).reshape(1, -1)
        taps = place(jnp.maximum(centre, 0), 0.0, bins)
        light = jnp.tile(light * screen.visibility(own) / _PARTS, _PARTS) * taps.inside
        # Of earlier light only the exponential tail is seen, which is that of a dimmer, later echo.
        light *= jnp.exp(jnp.minimum(centre, 0) / _tail_bins(rig))
        arrivals = deposit(taps, light, bins)
        if len(planes):
            short = dataclasses.replace(own, bins=bins)
            arrivals += room_arrivals(planes, albedo, glow, short, screen)
        return detected(jnp.pad(arrivals, [(0, 0), (0, bins)]), own)[0]

    values = _PARTS * len(cover)
    mean = mapped(histogram, point_values(rig), values, max(_PAIRS_AT_ONCE // values, 1))
    mean = mean[:, lead : lead + rig.bins]
    # The FFT's rounding leaves values just under 0, which no Poisson draw would accept.
    mean -= jax.lax.stop_gradient(jnp.minimum(mean, 0))
    return mean.reshape(*jnp.broadcast_shapes(rig.laser.shape, rig.sensor.shape)[:-1], -1)


def detected(arrivals: Float[Array, "point bin"], rig: Rig) -> Float[Array, "point bin"]:
    """What the detector makes of the arriving light: its blur, its gain and its background."""
    return filtered(arrivals, response_spectrum(rig)) * rig.gain[:, None] + background(rig)


def background(rig: Rig) -> Float[Array, "*points bin"]:
    """The mean photons with no scene."""
    seconds = rig.start_seconds + (np.arange(rig.bins, dtype=np.float32) + 0.5) * rig.bin_seconds
    # In bins, since `interp` takes knots that lie only nanoseconds apart for one and the same.
    knots, bins = (times / rig.bin_seconds for times in (rig.ambient_seconds, seconds))
    return rig.ambient[..., None] * jnp.interp(bins, knots, rig.ambient_curve)


def response_spectrum(rig: Rig) -> Complex[Array, " frequency"]:
    """The `rfft` of the Gaussian blur, the exponential tail and the measured one, in a row."""
    lag = np.arange(rig.bins, dtype=np.float32)
    # Like an echo, each delay is shared between two bins. That keeps the tail's mean exact.
    mean = _tail_bins(rig)
    step = -jnp.expm1(-1 / mean)
    later = mean * step**2 * jnp.exp(-np.maximum(lag - 1, 0) / mean) * (lag <= rig.bins // 2)
    tail = jnp.where(lag == 0, 1 - rig.tail * mean * step, rig.tail * later)
    late = jnp.arange(len(rig.response), dtype=np.float32) * rig.response_seconds / rig.bin_seconds
    taps = place(late[None], 0.0, rig.bins)
    measured = deposit(taps, rig.response * taps.inside, rig.bins)[0]
    return jnp.fft.rfft(jnp.stack([_blur(rig), tail, measured])).prod(axis=0)


def _tail_bins(rig: Rig) -> Real:
    return rig.tail_seconds / rig.bin_seconds + _SHORTEST_TAIL


def _blur(rig: Rig) -> Float[Array, " bin"]:
    """A circular kernel with the jitter's variance, even where that is far under a bin."""
    lag = np.arange(rig.bins, dtype=np.float32)
    lag = np.minimum(lag, rig.bins - lag)
    deviation = jnp.abs(rig.jitter_seconds / rig.bin_seconds / FWHM_PER_SIGMA)
    # Placing an echo between two bins has blurred it by 1 / 12 more than a bin's own width does.
    variance = jnp.maximum(deviation**2 - 1 / 12, _LEAST_BLUR * deviation)
    bell = jnp.exp(-(lag**2) / (2 * jnp.maximum(variance, _NARROW[0])))
    three = jnp.where(lag == 0, 1 - variance, (lag == 1) * variance / 2)
    wide = jnp.clip((variance - _NARROW[0]) / (_NARROW[1] - _NARROW[0]), 0, 1)
    return wide * bell / bell.sum() + (1 - wide) * three
