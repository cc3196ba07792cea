"""The default form of SLCT. docs/method.md lists where it departs from the paper, and why."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from slct_jax._numerics.arrays import Real, Scalar, Volume
from slct_jax._numerics.front_surface import FAINTEST, USUAL_SIDE, front_surface, largest_rise
from slct_jax._numerics.programs import HASTY
from slct_jax._numerics.projection import lift_soft, project_peaks
from slct_jax._numerics.proximal import Momentum, safe_divide
from slct_jax._numerics.pytrees import pytree
from slct_jax._numerics.stencils import blur_lateral, gradient
from slct_jax._results.result import Result
from slct_jax._solver import steps
from slct_jax._solver.loop import Algorithm, Scalars
from slct_jax._solver.params import Params
from slct_jax._solver.poisson import Whitening, whitened, whitening
from slct_jax._solver.problem import Problem, ResultGrid, apply_prior, back_project
from slct_jax._solver.readout import read_result
from slct_jax._solver.sparse import (
    Scales,
    iteration_history,
    measure_fit,
    measure_scales,
    sparse_volume,
)
from slct_jax._solver.steps import AlbedoState, DepthState

ITERATIONS, START_ITERATIONS = 40, 20  # More change no picture.
# So many histograms leave the start and the prior less to settle.
_MANY_POINTS, _SHORT_START, _FEWER_ITERATIONS = 600, 10, 30
# On results with more pixels a side than this, and with pairs, more are slow and no better.
_WIDE_SIDE, _FEWEST_ITERATIONS = 128, 24
_LAYERS = 2  # Surfaces in a column: an object, and what it partly hides.
# The L1 weight removes noise up to this many standard deviations, and the surface prior the rest.
_NOISE_DEVIATIONS = 0.8
# The noisier the albedo map, the more the prior counts, the less sure a depth is, and the brighter
# a surface must be to be believed. `_NOISY` is about where the noise starts to show in a picture.
_NOISY, _NOISIEST = 0.005, 5.0
_LAM_PER_NOISE, _SMOOTHNESS_PER_NOISE, _FAINTEST_PER_NOISE = 2.25, 0.65, 0.27
_SHARPEST_SPREAD, _SPREAD_PER_NOISE, _WIDEST_SPREAD, _HIGHEST_FAINTEST = 0.5, 2.0, 1.3, 0.5
# Below the usual floor, a surface must outshine the specks that noise and unexplained echo leave.
_CLUTTER_PER_NOISE, _CLUTTER_PER_MISFIT, _LOWEST_FAINTEST = 0.8, 3.0, 0.06
# Shares of the brightest albedo: from the first, a column's depth is fully trusted; below the
# second, the column is empty.
_TRUSTED, _EMPTY = 0.3, 0.02
# A peak that moves by more voxels than this is another surface, not a correction.
_NEW_SURFACE = 2.5


@pytree
class Weights(NamedTuple):
    """The parameters with the noise's share added. All but `gamma` and `norm` are unit-free."""

    gamma: Float[Array, "z 1 1"]
    norm: Scalar
    sparsity: Scalar
    lam: Scalar
    smoothness: Scalar
    spread: Scalar
    pixel_noise: Scalar


@pytree
class State(NamedTuple):
    """u, and D and I for each layer along a leading axis."""

    volume: Momentum
    depth: DepthState
    albedo: AlbedoState
    weights: Weights
    whitening: Whitening | None


def usual_iterations(problem: Problem) -> int:
    """The default count for a problem."""
    if problem.data.shape[-1] < _MANY_POINTS:
        return ITERATIONS
    costly = len(problem.grid.x) > _WIDE_SIDE or problem.settings.get("operator") == "pairs"
    return _FEWEST_ITERATIONS if costly else _FEWER_ITERATIONS


def start(
    problem: Problem, sparsity: Real, noise_weight: Real, iterations: int | None = None
) -> tuple[Volume, Scales, Float[Array, "z 1 1"]]:
    """The FISTA start, with its scales and its L1 weight."""
    if iterations is None:
        # Poisson's weights come from a start's own prediction, and make it settle more slowly.
        quick = problem.data.shape[-1] >= _MANY_POINTS and problem.counting is None
        iterations = _SHORT_START if quick else START_ITERATIONS
    scales = measure_scales(problem)
    gamma = scales.gamma(sparsity, _NOISE_DEVIATIONS * noise_weight)
    return sparse_volume(problem, scales, gamma, iterations), scales, gamma


def find_whitening(problem: Problem, sparsity: Real, noise_weight: Real) -> Whitening | None:
    """Poisson's weights, from a start without them, if the photons are few."""
    if problem.counting is None:
        return None
    even = whitened(problem, whitening(problem, None))
    return whitening(problem, start(even, sparsity, noise_weight)[0])


def init(problem: Problem, params: Params) -> State:
    """The start, and the weights that follow from it and from the noise."""
    poisson = find_whitening(problem, params.sparsity, params.noise_weight)
    volume, scales, gamma = start(whitened(problem, poisson), params.sparsity, params.noise_weight)
    albedo, depth = project_peaks(volume, params.p, _LAYERS)
    # What noise adds to a voxel in one gradient step, against the brightest albedo. Neighbouring
    # pixels within one correlation length share their noise, so averaging needs more of them.
    noise = safe_divide(scales.noise_level.mean(), scales.norm * _brightest(albedo))
    noise = params.noise_weight * noise * problem.grid.correlation**2 / _NOISY
    noise = jnp.minimum(noise, _NOISIEST)
    # Finer pixels do not make an object any less sure.
    pixel_noise = noise * min(USUAL_SIDE**2 / (len(problem.grid.x) * len(problem.grid.y)), 1)
    spread = jnp.minimum(_SHARPEST_SPREAD + _SPREAD_PER_NOISE * noise, _WIDEST_SPREAD)
    weights = Weights(
        gamma=gamma,
        norm=scales.norm,
        sparsity=safe_divide(gamma.mean(), scales.echo.max()),
        lam=params.lam * (1 + _LAM_PER_NOISE * noise),
        smoothness=_SMOOTHNESS_PER_NOISE * noise,
        spread=problem.grid.spread * spread,
        pixel_noise=pixel_noise,
    )
    layers = jax.vmap(DepthState.at)(depth), jax.vmap(AlbedoState.at)(albedo)
    return State(Momentum.at(volume), *layers, weights, poisson)


def step(problem: Problem, params: Params, state: State) -> tuple[State, Scalars]:
    """One iteration: tau, D, I, u."""
    problem = whitened(problem, state.whitening)
    weights, grid, volume = state.weights, problem.grid, state.volume.current
    # At the extrapolated point, so that A u-bar - tau vanishes wherever nothing was scanned.
    predicted = problem.operator.forward(state.volume.extrapolated)
    transient = steps.transient_step(predicted, problem.data, problem.weight > 0, params.rho)

    peak_albedo, peak_depth = project_peaks(volume, params.p, _LAYERS)
    top = _brightest(peak_albedo)
    smooth_depth = functools.partial(_layer_depth, params=params, grid=grid)
    depth = jax.vmap(smooth_depth)(state.depth, peak_depth, safe_divide(peak_albedo, top))
    smooth_albedo = functools.partial(
        steps.albedo_step, eta=params.eta * top, r3=params.r3, smoothness=weights.smoothness
    )
    albedo = jax.vmap(smooth_albedo)(state.albedo, peak_albedo)

    descent = back_project(problem, predicted - transient)
    surface = lift_soft(albedo.albedo, depth.depth, len(volume), weights.spread)
    pull = weights.lam * weights.norm, surface
    new = steps.volume_step(state.volume, descent, weights.gamma, weights.norm, pull)
    new = apply_prior(problem, new)
    history = iteration_history(problem, new, volume, predicted)
    return State(state.volume.moved_to(new), depth, albedo, weights, state.whitening), history


def finish(problem: Problem, params: Params, state: State) -> Result:
    """The maps come from the regularised D and I, where those stand out of the residual."""
    problem = whitened(problem, state.whitening)
    grid, weights, volume = problem.grid, state.weights, state.volume.current
    fit = measure_fit(problem, problem.operator.forward(volume))
    noise = _CLUTTER_PER_NOISE * weights.pixel_noise
    clutter = noise + _CLUTTER_PER_MISFIT * (1 - fit["explained"])
    floor = jnp.clip(clutter, _LOWEST_FAINTEST, FAINTEST)
    floor = jnp.clip(_FAINTEST_PER_NOISE * weights.pixel_noise, floor, _HIGHEST_FAINTEST)
    floor = jnp.where(params.faintest > 0, params.faintest, floor)
    noise = jnp.where(params.faintest > 0, floor, noise)
    layers = state.albedo.albedo, state.depth.depth
    surface = front_surface(*layers, grid[:3], grid.gain * problem.unit, floor, noise)
    used = {f"{name}_used": getattr(weights, name) for name in Weights._fields[2:-1]}
    result = read_result(problem, volume, surface, fit)
    return dataclasses.replace(result, settings=used | {"faintest_used": floor})


SLCT = Algorithm(init, step, finish, effort=HASTY)


def _brightest(albedo: Float[Array, "layer x y"]) -> Scalar:
    return blur_lateral(albedo[0]).max()


def _layer_depth(
    state: DepthState,
    peak: Float[Array, "x y"],
    brightness: Float[Array, "x y"],
    params: Params,
    grid: ResultGrid,
) -> DepthState:
    """The D step within each surface: neither jumps nor empty columns pull on it."""
    depth = jnp.where(jnp.abs(state.depth - peak) > _NEW_SURFACE, peak, state.depth)
    spacing = grid.z[1] - grid.z[0]
    there = blur_lateral(brightness) > _EMPTY
    joined = jnp.stack([there & jnp.roll(there, -1, axis) for axis in (0, 1)])
    joined &= jnp.abs(gradient(depth)) * spacing < largest_rise(grid[:3])
    # A data term weighted by c, majorised at the current D so that the FFT still solves it.
    confidence = jnp.minimum(brightness / _TRUSTED, 1)
    return steps.depth_step(
        state._replace(depth=depth),
        depth + confidence * (peak - depth),
        params.r1,
        params.r2,
        strength=params.curvature,
        aspect=2 * spacing / (grid.x[1] - grid.x[0] + grid.y[1] - grid.y[0]),
        joined=joined,
    )
