"""Fits the layers to one frame: first their motion, and then their shape."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from slct_jax._numerics.arrays import Scalar
from slct_jax._video import tuning
from slct_jax._video.echoes import Frame, Geometry, Histograms, Pull, pull
from slct_jax._video.layers import (
    TINY,
    Layers,
    Maps,
    blurred,
    nearby_albedo,
    pooled,
    shifted,
    slopes,
)

_FAINT = 1e-3  # Of the brightest albedo. Fainter surface is the first to be left off the list.
_DAMPING = 0.1  # Along a straight edge, where no motion shows.
Puller = Callable[[Maps, Maps], Pull]


def puller(
    geometry: Geometry,
    frame: Frame,
    ambient: Scalar,
    centres: Float[Array, "2 pixel"],
    albedo: Maps,
    patches: int,
) -> tuple[Puller, Maps]:
    """`pull` for maps of albedo and depth, on this surface and its rim; and where those lie."""
    merit = blurred(albedo, tuning.RIM_WIDTH) / (
        nearby_albedo(albedo) + _FAINT * albedo.max() + TINY
    )
    merit, place = jax.lax.top_k(merit.ravel(), patches)
    live, lateral = merit > tuning.RIM, centres[:, place % centres.shape[1]]

    def on_maps(values: Float[Array, " patch"]) -> Maps:
        empty = jnp.zeros(albedo.size, values.dtype)
        return empty.at[place].set(values * live, unique_indices=True).reshape(albedo.shape)

    def pulled(albedo: Maps, depth: Maps) -> Pull:
        position = jnp.concatenate([lateral, depth.ravel()[None, place]])
        found = pull(geometry, frame, position, albedo.ravel()[place] * live, ambient)
        return Pull(on_maps(found.albedo), on_maps(found.depth), on_maps(found.light), found.echo)

    return pulled, on_maps(jnp.ones(patches))


def aligned(pulled: Puller, layers: Layers, ahead: Maps, width: Scalar) -> Layers:
    """The layers where the frame has them, with their shape held. `ahead` is the predicted albedo.

    Each step is Lucas and Kanade's, for the change in albedo that the frame asks for.
    """
    usual = nearby_albedo(ahead) + _FAINT**2 * ahead.max()
    edges = slopes(blurred(ahead, 1.0)) / (usual + TINY)
    cover = ahead / (usual + TINY)
    xx, xy, yy = blurred(
        jnp.stack([edges[0] ** 2, edges[0] * edges[1], edges[1] ** 2]), tuning.FLOW_WIDTH
    )
    damping = _DAMPING * (xx + yy) + 1e-5
    xx, yy = xx + damping, yy + damping
    inverse = jnp.stack([jnp.stack([yy, -xy]), jnp.stack([-xy, xx])]) / (xx * yy - xy**2)

    def step(_: int, carry: Any) -> Any:
        way, last, gain, albedo = carry
        found = pulled(albedo, layers.depth + way[2])
        wanted = jnp.clip(found.albedo, -1, 1)
        drift = blurred(-edges * wanted, tuning.FLOW_WIDTH)
        flow = jnp.clip(tuning.FLOW_STEP * (inverse * drift).sum(axis=1), -1, 1)
        rise, more = pooled(jnp.stack([found.depth, wanted]), cover, tuning.ALIGN_WIDTH)
        rise = jnp.clip(tuning.DEPTH_STEP * width**2 * rise, -width, width)
        move = jnp.concatenate([flow, rise[None]]) + tuning.ALIGN_MOMENTUM * last
        way, gain = way + move, gain * jnp.exp(more)
        return way, move, gain, gain * shifted(layers.albedo, way[:2])

    first = layers.velocity, 0 * layers.velocity, jnp.ones_like(ahead), ahead
    way, _, _, albedo = jax.lax.fori_loop(0, tuning.ALIGNING, step, first)
    inertia = tuning.INERTIA * jnp.minimum(layers.age / 2, 1)
    velocity = (way + inertia * (layers.velocity - way)) * (layers.age > 0.5)
    return Layers(albedo, layers.depth + way[2], velocity, layers.age)


def fitted(
    pulled: Puller, live: Maps, layers: Layers, width: Scalar, iterations: int | Array
) -> tuple[Layers, Maps, Histograms]:
    """Accelerated steps on albedo and depth. It also returns each pixel's photons, and the echo.

    A few steps from the last frame's shape settle what one frame shows well, and only nudge the
    fine detail. So that detail is a mean over many frames.
    """
    youth = 1 / jnp.maximum(layers.age, 1)
    rate = tuning.OLD_RATE + (1 - tuning.OLD_RATE) * youth

    def step(_: int, carry: Any) -> Any:
        (albedo, depth), (before, earlier), _ = carry
        ahead = jnp.maximum(albedo + tuning.MOMENTUM * (albedo - before), 0)
        deeper = depth + tuning.MOMENTUM * (depth - earlier)
        found, usual = pulled(ahead, deeper), nearby_albedo(albedo) + TINY
        noise = jax.lax.rsqrt(jnp.maximum(usual * found.light, 1))
        size = rate * tuning.ALBEDO_STEP
        cover = ahead / usual
        dimness = tuning.SPARSITY * noise * jnp.maximum(1 - cover, 0)
        cover += size * (jnp.clip(found.albedo, -1, 1) - dimness)
        cover = live * _outlined(cover, size * tuning.OUTLINE * noise)
        rise = pooled(found.depth, cover, tuning.DEPTH_WIDTH)
        deeper += jnp.clip(rate * tuning.RELIEF_STEP * width**2 * rise, -width, width)
        flat = pooled(deeper, cover + _FAINT * live, tuning.FLAT_WIDTH)
        # Smoothing what was taken away, and giving it back, spares slopes and curves.
        flat += pooled(deeper - flat, cover + _FAINT * live, tuning.FLAT_WIDTH)
        deeper += live * rate * tuning.FLATTENING * (flat - deeper)
        return (cover * usual, deeper), (albedo, depth), found

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(pulled, layers.albedo, layers.depth))
    first = layers[:2], layers[:2], blank
    (albedo, depth), _, found = jax.lax.fori_loop(0, iterations, step, first)
    return Layers(albedo, depth, layers.velocity, layers.age + 1), albedo * found.light, found.echo


def _outlined(cover: Maps, weight: Maps) -> Maps:
    """A reweighted Jacobi sweep on |c - cover|^2 / 2 + weight |grad c|, for c >= 0."""
    cover = jax.lax.optimization_barrier(jnp.maximum(cover, 0))
    ahead = jnp.pad(cover, [(0, 0), (0, 1), (0, 1)], mode="edge")
    across, up = ahead[:, 1:, :-1] - cover, ahead[:, :-1, 1:] - cover
    bond = jax.lax.optimization_barrier(jax.lax.rsqrt(across**2 + up**2 + tuning.KNEE**2))
    flux = bond * (across + up) - jnp.roll(bond * across, 1, -2) - jnp.roll(bond * up, 1, -1)
    bonds = 2 * bond + jnp.roll(bond, 1, -2) + jnp.roll(bond, 1, -1)
    return cover + weight * flux / (1 + weight * bonds)
