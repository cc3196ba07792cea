"""Equation 1 for a list of patches, differentiable in every one of their values.

A patch of area A and albedo a, whose legs to the wall have the lengths r and the cosines c at the
patch and w at the wall, returns

    diffuse:  a A (c_l c_d / (r_l r_d)^2) (1 - m + m w_l w_d) V
    retro:    a A ((c_l + c_d) / 2 / (r_l r_d)) (1 - m + m w_l w_d) V

V is its visibility. The wall's share m is 1 for Lambert's law, and 0 in the paper. The light is
spread evenly over the ranges that the patch spans, and then blurred by the detector's response.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from slct_jax._numerics.arrays import Scalar, matmul
from slct_jax._numerics.pytrees import pytree, static
from slct_jax._refine import tuning
from slct_jax._refine.patches import BRIGHTNESS, DEPTH, LEAN, Grid, Values, cover, facing

_NARROWEST = 0.3  # Bins. A patch that is square to the light spans no range at all.

Ends = Float[Array, "point end 3"]
Histograms = Float[Array, "point bin"]
Pairs = Float[Array, "point patch"]


@pytree
@dataclasses.dataclass(frozen=True)
class Scan:
    """The measurement. Lengths are in pixel pitches, and times in pitches of range.

    Attributes:
        grid: the pixels.
        ends: each point's laser and sensor position, or one of them if confocal.
        counts: photons.
        smoothed: the counts, smoothed along time.
        measured: 1, or 0 where a gate was closed.
        gain: the photons of unit brightness.
        ambient: photons in each bin.
        first: the range at which bin 0 begins.
        step: the range of a bin.
        trailing: the measured share of an echo that comes each number of bins late.
        retro: whether the scene is retroreflective.
    """

    grid: Grid
    ends: Ends
    counts: Histograms
    smoothed: Histograms
    measured: Histograms
    gain: Scalar
    ambient: Scalar
    first: Scalar
    step: Scalar
    retro: bool = static()
    trailing: Float[Array, " bin"] | None = None

    def at(self, points: Array, counted: Array | None = None) -> "Scan":
        """These points only. Those that are not `counted` hold no measurement."""
        parts = {k: getattr(self, k)[points] for k in ("ends", "counts", "smoothed", "measured")}
        if counted is not None:
            parts["measured"] *= counted[:, None]
        return dataclasses.replace(self, **parts)


@pytree
class Instrument(NamedTuple):
    """What is fitted of the wall and the detector.

    Attributes:
        log_jitter: of the response's deviation, in bins.
        tail: the share of light in its exponential tail.
        wall: m, the weight of the wall's cosines.
    """

    log_jitter: Scalar
    tail: Scalar
    wall: Scalar


class _Leg(NamedTuple):
    """A leg's length, its wall cosine, its patch cosine over n_z, and its growth over a pixel."""

    length: Pairs
    wall: Pairs
    lit: Pairs
    span: list[Pairs]


def render(
    scan: Scan,
    centres: Float[Array, "2 patch"],
    values: Values,
    visible: Pairs,
    instrument: Instrument,
    *,
    hold_widths: bool = False,
) -> Histograms:
    """The photons that these patches send to each bin, without the ambient light.

    `hold_widths` leaves the echoes' widths out of the gradient. That is quicker, and changes
    little, since neighbours' echoes join whatever their widths.
    """
    light, middle, width = echoes(scan, centres, values, instrument)
    light = light * visible * values[BRIGHTNESS]
    width = jax.lax.stop_gradient(width) if hold_widths else width
    boxes = _boxes(light, middle, width, scan.counts.shape[1])
    return jnp.fft.irfft(jnp.fft.rfft(boxes) * response(scan, instrument))


def echoes(
    scan: Scan, centres: Float[Array, "2 patch"], values: Values, instrument: Instrument
) -> tuple[Pairs, Pairs, Pairs]:
    """Each patch's light for unit brightness, and the middle and the width of its echo in bins."""
    upright = facing(values)
    slope = values[LEAN] / upright
    position = jnp.concatenate([centres, values[None, DEPTH]])
    legs = [_leg(scan, end, position, slope) for end in jnp.moveaxis(scan.ends, 1, 0)]
    out, back = legs[0], legs[-1]
    if scan.retro:
        light = (out.lit + back.lit) / 2 / (out.length * back.length)
    else:
        light = out.lit * back.lit * upright / (out.length * back.length) ** 2
    light *= (1 + instrument.wall * (out.wall * back.wall - 1)) * scan.gain
    across, up = ((out.span[k] + back.span[k]) / 2 / scan.step for k in (0, 1))
    width = jnp.sqrt(across**2 + up**2 + _NARROWEST**2)
    return light, ((out.length + back.length) / 2 - scan.first) / scan.step, width


def angular_frequencies(scan: Scan) -> Float[np.ndarray, " frequency"]:
    """Those of a histogram's `rfft`, in radians per bin."""
    return 2 * np.pi * np.fft.rfftfreq(scan.counts.shape[1]).astype(np.float32)


def response(scan: Scan, instrument: Instrument) -> Array:
    """The spectrum of the detector's response: a Gaussian, its known tail and a fitted one."""
    omega = angular_frequencies(scan)
    blur = jnp.exp(-((omega * jnp.exp(instrument.log_jitter)) ** 2) / 2)
    trailing = 1 / (1 + 1j * omega * tuning.TAIL_LENGTH / scan.step)
    blur = blur if scan.trailing is None else blur * jnp.fft.rfft(scan.trailing)
    return blur * (1 + instrument.tail * (trailing - 1))


def visibility(
    ends: Ends, centres: Float[Array, "2 patch"], values: Values
) -> Bool[Array, "point patch"]:
    """Whether both legs are free, by a z-buffer over the directions from each wall point."""
    side, opaque = tuning.SHADOW_SIDE, cover(values) > tuning.OPAQUE
    position = jnp.concatenate([centres, values[None, DEPTH]])
    middle = jnp.sum(position * opaque, axis=1) / jnp.maximum(opaque.sum(), 1)
    spread = jnp.max(jnp.abs(position[:2] - middle[:2, None]) * opaque)
    # The nearest patches' shadows lie furthest apart. From aside, a deep scene spans the most.
    magnified = middle[2] / jnp.min(position[2], where=opaque, initial=jnp.inf)
    cell = jnp.maximum(tuning.SHADOW_CELL * jnp.maximum(magnified, 1), 3 * spread / side)

    def free(end: Float[Array, " 3"]) -> Bool[Array, " patch"]:
        height = jnp.maximum(position[2] - end[2], 1e-3)
        # Where each ray crosses the plane through the scene's middle.
        crossing = (position[:2] - end[:2, None]) * (middle[2] - end[2]) / height
        i, j = jnp.clip((crossing + (end - middle)[:2, None]) / cell + side / 2, 0, side - 1)
        index = i.astype(jnp.int32) * side + j.astype(jnp.int32)
        nearest = jnp.full(side**2, jnp.inf).at[index].min(jnp.where(opaque, height, jnp.inf))
        return height < nearest[index] + tuning.SHADOW_GAP

    return jax.lax.map(free, ends.reshape(-1, 3)).reshape(*ends.shape[:2], -1).all(axis=1)


def faces_the_scan(
    ends: Ends, centres: Float[Array, "2 patch"], values: Values
) -> Bool[Array, " patch"]:
    """Whether a patch's normal meets the wall among the points, where it gives a first echo."""
    middles = ends.mean(axis=1)
    low, high = middles.min(axis=0)[:2, None], middles.max(axis=0)[:2, None]
    met = centres + values[LEAN] / facing(values) * (values[DEPTH] - middles[:, 2].mean())
    return ((met > low) & (met < high)).all(axis=0)


def _leg(
    scan: Scan,
    end: Float[Array, "point 3"],
    position: Float[Array, "3 patch"],
    slope: Float[Array, "2 patch"],
) -> _Leg:
    x, y, z = (position[k] - end[:, k, None] for k in range(3))
    squared = x * x + y * y + z * z + 1e-6
    inverse = jax.lax.rsqrt(squared)
    lit = jnp.maximum(z - slope[0] * x - slope[1] * y, 0) * inverse
    span = [(way + slope[k] * z) * inverse * scan.grid.pitch[k] for k, way in enumerate((x, y))]
    return _Leg(squared * inverse, z * inverse, lit, span)


def _boxes(light: Pairs, middle: Pairs, width: Pairs, bins: int) -> Histograms:
    """Spreads each echo evenly over its width: a step up, a step down, and a running sum.

    A step's two neighbouring bins share one complex scatter, which takes little longer than one.
    """
    rows = np.arange(len(light), dtype=np.uint32)[:, None] * np.uint32(bins + 1)
    steps = jnp.zeros(len(light) * (bins + 1), jnp.result_type(light.dtype, 1j))
    for sign in (1, -1):
        edge = jnp.clip(middle - sign * width / 2, 0, bins)
        height, whole = sign * light / width, jnp.floor(edge)
        both = jax.lax.complex(height, height * (edge - whole))
        steps = steps.at[whole.astype(jnp.uint32) + rows].add(both, mode="promise_in_bounds")
    steps = steps.reshape(len(light), -1)[:, :bins]
    return matmul(steps.real, jnp.triu(jnp.ones((bins, bins), light.dtype))) - steps.imag
