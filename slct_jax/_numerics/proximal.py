"""Proximal maps, and FISTA's accelerated step."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from slct_jax._numerics.arrays import Real, Scalar, Volume
from slct_jax._numerics.pytrees import pytree


def length(field: Float[Array, "component *shape"]) -> Float[Array, "*shape"]:
    """The Euclidean norm over the first axis, with a zero gradient at zero in place of NaN."""
    return safe_sqrt(sum((part * part for part in field[1:]), field[0] * field[0]))


def safe_sqrt(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a zero gradient at zero in place of NaN."""
    empty = square <= 1e-30
    return jnp.where(empty, 0, jnp.sqrt(jnp.where(empty, 1, square)))


def safe_divide(top: Real, bottom: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Top / bottom, and 0 with a finite gradient where bottom vanishes."""
    empty = bottom <= 1e-15
    return jnp.where(empty, 0, top / jnp.where(empty, 1, bottom))


def shrink(
    field: Float[Array, "component *shape"], threshold: Real
) -> Float[Array, "component *shape"]:
    """shrinkage(a, xi) = max(|a| - xi, 0) a / |a|: the proximal map of xi |.| for vectors."""
    size = length(field)
    return field * safe_divide(jnp.maximum(size - threshold, 0), size)[None]


def soft_threshold(values: Volume, threshold: Real, *, nonnegative: bool) -> Volume:
    """The proximal map of threshold * |u|, optionally with the constraint u >= 0."""
    above = jnp.maximum(values - threshold, 0)
    return above if nonnegative else above + jnp.minimum(values + threshold, 0)


@pytree
class Momentum(NamedTuple):
    """FISTA's state: the iterate u, the extrapolated point u-bar, and mu."""

    current: Volume
    extrapolated: Volume
    mu: Scalar

    @classmethod
    def at(cls, volume: Volume) -> "Momentum":
        """At rest: u-bar = u and mu = 1."""
        return cls(volume, volume, jnp.ones((), volume.dtype))

    def moved_to(self, volume: Volume) -> "Momentum":
        """Mu' = (1 + sqrt(1 + 4 mu^2)) / 2 and u-bar = u' + (mu - 1) / mu' * (u' - u)."""
        mu = (1 + jnp.sqrt(1 + 4 * self.mu**2)) / 2
        return Momentum(volume, volume + (self.mu - 1) / mu * (volume - self.current), mu)


def relative_change(new: Volume, old: Volume) -> Scalar:
    """|u' - u| / |u|."""
    return safe_sqrt(safe_divide(jnp.sum((new - old) ** 2), jnp.sum(old**2)))
