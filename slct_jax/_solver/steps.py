"""The steps of Algorithm 1. Both forms of SLCT are made of these."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from slct_jax._numerics import stencils
from slct_jax._numerics.arrays import Real, Transient, Volume
from slct_jax._numerics.proximal import Momentum, length, safe_divide, shrink, soft_threshold
from slct_jax._numerics.pytrees import pytree
from slct_jax._numerics.stencils import divergence, fft_solve, gradient, hessian, laplacian_symbol
from slct_jax._solver.loop import repeat

# The paper sweeps r1, r2 and r3 from 0, where thresholds such as alpha / r1 have no value.
_LEAST_PENALTY = 1e-6


@pytree
class DepthState(NamedTuple):
    """D in voxels, and the multipliers Lambda_1 and Lambda_2."""

    depth: Float[Array, "x y"]
    slope_multiplier: Float[Array, "2 x y"]
    bend_multiplier: Float[Array, "3 x y"]

    @classmethod
    def at(cls, depth: Float[Array, "x y"]) -> "DepthState":
        """With zero multipliers."""
        return cls(depth, *(jnp.zeros((n, *depth.shape), depth.dtype) for n in (2, 3)))


@pytree
class AlbedoState(NamedTuple):
    """I, and the multiplier Lambda_3."""

    albedo: Float[Array, "x y"]
    multiplier: Float[Array, "2 x y"]

    @classmethod
    def at(cls, albedo: Float[Array, "x y"]) -> "AlbedoState":
        """With a zero multiplier."""
        return cls(albedo, jnp.zeros((2, *albedo.shape), albedo.dtype))


def fista_start(
    data_gradient: Callable[[Volume], Volume],
    like: Volume,
    gamma: Real,
    norm: Real,
    iterations: int,
    nonnegative: bool = True,
) -> Volume:
    """u^0 = argmin |SAu - tau_0|^2 / 2 + gamma |u|_1, by FISTA from zero; `norm` is |SA|^2."""

    def step(_: int, state: Momentum) -> Momentum:
        descent = data_gradient(state.extrapolated)
        return state.moved_to(volume_step(state, descent, gamma, norm, nonnegative=nonnegative))

    return repeat(iterations, step, Momentum.at(jnp.zeros_like(like))).current


def transient_step(
    predicted: Transient, measured: Transient, scanned: Bool[Array, "time point"], rho: Real
) -> Transient:
    """tau = (Au + rho tau_0) / (1 + rho) where the wall was scanned, and Au elsewhere."""
    return jnp.where(scanned, (predicted + rho * measured) / (1 + rho), predicted)


def shape_weights(
    slope: Float[Array, "2 x y"], joined: Bool[Array, "2 x y"] | bool = True
) -> tuple[Float[Array, "x y"], Float[Array, "x y"]]:
    """alpha = |grad beta| and beta = 1 / sqrt(1 + |grad D|^2), over the joined neighbours.

    The shape operator is grad(beta grad D) = grad beta (x) grad D + beta Hess D.
    """
    slope = jnp.where(joined, slope, 0)
    beta = 1 / jnp.sqrt(1 + slope[0] ** 2 + slope[1] ** 2)
    return length(jnp.where(joined, gradient(beta), 0)), beta


def depth_step(
    state: DepthState,
    target: Float[Array, "x y"],
    r1: Real,
    r2: Real,
    *,
    strength: Real = 1.0,
    aspect: Real = 1.0,
    joined: Bool[Array, "2 x y"] | None = None,
) -> DepthState:
    """One ADMM sweep on |D - P_D|^2 / 2 + strength (alpha |grad D| + beta |Hess D|_F).

        v = shrink(grad D + L1 / r1, alpha / r1),   w = shrink(Hess D + L2 / r2, beta / r2)
        D = F^-1 [F(P_D - div(r1 v - L1) + div^2(r2 w - L2)) / (1 + r1 K + r2 K^2)]
        L1 += r1 (grad D - v),   L2 += r2 (Hess D - w)

    Args:
        state: D and its multipliers.
        target: P_D(u), in voxels.
        r1: the penalty on v.
        r2: the penalty on w.
        strength: the regulariser's weight; 1 in the paper.
        aspect: a voxel's depth over its width, which makes slopes true; 1 in the paper.
        joined: whether each pixel and its next neighbour along x and y lie on one surface.
            Differences across any other pair cost nothing. All do in the paper.
    """
    r1, r2 = jnp.maximum(r1, _LEAST_PENALTY), jnp.maximum(r2, _LEAST_PENALTY)
    depth, first, second = state
    slope = gradient(depth)
    joined = jnp.ones(slope.shape, bool) if joined is None else joined
    across, up = joined
    twisted = across & up & jnp.roll(across, -1, 1)
    bent = jnp.stack([across & jnp.roll(across, 1, 0), twisted, up & jnp.roll(up, 1, 1)])
    alpha, beta = shape_weights(slope * aspect, joined)
    v = _shrink_where(joined, slope + first / r1, strength * alpha / r1)
    w = _shrink_where(bent, hessian(depth) + second / r2, strength * beta / r2)
    symbol = laplacian_symbol(depth.shape)
    right = target - divergence(r1 * v - first) + stencils.second_divergence(r2 * w - second)
    depth = fft_solve(right, 1 + r1 * symbol + r2 * symbol**2)
    return DepthState(depth, first + r1 * (gradient(depth) - v), second + r2 * (hessian(depth) - w))


def albedo_step(
    state: AlbedoState, target: Float[Array, "x y"], eta: Real, r3: Real, *, smoothness: Real = 0.0
) -> AlbedoState:
    """One ADMM sweep on |I - P_I|^2 / 2 + eta |grad I| + smoothness |grad I|^2 / 2.

        q = shrink(grad I + L3 / r3, eta / r3)
        I = F^-1 [F(P_I - div(r3 q - L3)) / (1 + (r3 + smoothness) K)],   L3 += r3 (grad I - q)

    `target` is P_I(u). The paper has no smoothness term.
    """
    r3 = jnp.maximum(r3, _LEAST_PENALTY)
    albedo, multiplier = state
    q = shrink(gradient(albedo) + multiplier / r3, eta / r3)
    symbol = 1 + (r3 + smoothness) * laplacian_symbol(albedo.shape)
    albedo = fft_solve(target - divergence(r3 * q - multiplier), symbol)
    return AlbedoState(albedo, multiplier + r3 * (gradient(albedo) - q))


def volume_step(
    state: Momentum,
    data_gradient: Volume,
    gamma: Real,
    norm: Real,
    pull: tuple[Real, Real] = (0.0, 0.0),
    nonnegative: bool = True,
) -> Volume:
    """u = shrink(u-bar - t [A^T(A u-bar - tau) + lam (u-bar - surface)], gamma t).

    `data_gradient` is A^T(A u-bar - tau), t = 1 / (norm + lam), and `pull` is lam and the surface
    P-dagger(I, D).
    """
    lam, surface = pull
    t = safe_divide(1.0, jnp.asarray(norm + lam))
    moved = state.extrapolated - t * (data_gradient + lam * (state.extrapolated - surface))
    return soft_threshold(moved, gamma * t, nonnegative=nonnegative)


def _shrink_where(
    used: Bool[Array, "n x y"], field: Float[Array, "n x y"], threshold: Real
) -> Float[Array, "n x y"]:
    return jnp.where(used, shrink(jnp.where(used, field, 0), threshold), field)
