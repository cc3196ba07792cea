"""The mean counts near some unknowns, with their Jacobian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from slct_jax._fit import instrument
from slct_jax._fit.energy import Energy, Unknowns
from slct_jax._fit.instrument import HATS, OPTICAL, SHARED, PointValues, Terms
from slct_jax._fit.skin import BARE, Skin
from slct_jax._fit.transport import LIT, Arrivals, Facets, Jacobian, Optics, columns, linearised
from slct_jax._mesh.voxels import QUADS
from slct_jax._numerics.arrays import matmul


class Model(NamedTuple):
    """The mean, and how it changes.

    Attributes:
        arrivals: the objects' light, before it is detected.
        mean: of the counts.
        forward: J, from a change of the unknowns to one of the mean.
        adjoint: J^T.
        diagonal: about that of J^T J / mean.
        overlaps: that matrix's block for the `SHARED` terms.
    """

    arrivals: Arrivals
    mean: Arrivals
    forward: Callable[[Unknowns], Arrivals]
    adjoint: Callable[[Arrivals], Unknowns]
    diagonal: Unknowns
    overlaps: Float[Array, "shared shared"]


def linear_model(energy: Energy, unknowns: Unknowns, free: dict[str, Bool[Array, ""]]) -> Model:
    """An `OPTICAL` term that is not `free` has no derivative here, which saves a pass."""
    skin, terms = unknowns
    log_light, cover = skin.log_light, skin.cover + BARE
    scan, stated, mesh = energy.task.scan, energy.task.stated, energy.chart.mesh
    corners, ways = mesh.placed(skin.offset), mesh.at_corners(mesh.direction)
    patches, slide = jax.linearize(lambda at: energy.patches(at, log_light, terms), corners)
    slides = [slide(ways * row[:, None]) for row in np.eye(4, dtype=np.float32)]
    jacobian = linearised(energy.sight, patches, instrument.optics_of(stated, terms), slides)
    values, optical = ravel_pytree({name: terms[name] for name in OPTICAL})

    def scene(values: Float[Array, " optical"]) -> tuple[Facets, Optics]:
        changed = terms | optical(values)
        return energy.patches(corners, log_light, changed), instrument.optics_of(stated, changed)

    needed = ravel_pytree({name: free[name] + 0 * terms[name] for name in OPTICAL})[0] > 0
    slopes, arrivals = columns(energy.sight, scene, values, needed), jacobian.arrivals()

    def mean_with(changed: Terms, own: PointValues, arrivals: Arrivals) -> Arrivals:
        change = ravel_pytree({name: changed[name] for name in OPTICAL})[0] - values
        arrivals += matmul(change, slopes.reshape(len(slopes), -1)).reshape(arrivals.shape)
        return energy.mean(changed, own, arrivals)

    own = instrument.point_values(scan, stated, terms)
    mean, along = jax.linearize(mean_with, terms, own, arrivals)

    def detector(change: Terms, arriving: Arrivals) -> Arrivals:
        return along(change, instrument.point_values(scan, stated, change), arriving)

    def forward(change: Unknowns) -> Arrivals:
        brighter = change.skin.log_albedo + change.skin.cover / cover
        rows = jnp.concatenate([mesh.at_corners(change.skin.offset), brighter[None]])
        return detector(change.terms, jacobian.forward(rows[:, :LIT]))

    def adjoint(values: Arrivals) -> Unknowns:
        pulls, arriving = jax.linear_transpose(detector, terms, arrivals)(values)
        rows = jnp.pad(jacobian.adjoint(arriving), [(0, 0), (0, QUADS - LIT)])
        return Unknowns(Skin(mesh.at_vertices(rows[:4]), rows[4], rows[4] / cover), pulls)

    weight, none = energy.counts.measured / mean, jax.tree.map(jnp.zeros_like, (terms, own, mean))
    flat, named = ravel_pytree({name: terms[name] for name in SHARED})
    ways = jnp.eye(len(flat), dtype=flat.dtype)
    shared = jax.vmap(lambda way: along(none[0] | named(way), *none[1:]))(ways)
    shared = (shared * jnp.sqrt(weight)).reshape(len(flat), -1)
    overlaps = matmul(shared, shared.T)
    diagonal = Unknowns(
        _skin_diagonal(energy, terms, own, jacobian, weight, cover),
        named(jnp.diagonal(overlaps)) | _field_diagonal(energy, terms, own, arrivals, weight),
    )
    return Model(arrivals, mean, forward, adjoint, diagonal, overlaps)


def _skin_diagonal(
    energy: Energy,
    terms: Terms,
    own: PointValues,
    jacobian: Jacobian,
    weight: Arrivals,
    cover: Float[Array, " quad"],
) -> Skin:
    """For echoes that the detector makes Gaussian, and for neighbours that move alike."""
    variance = instrument.response_of(energy.task.stated, terms).variance + energy.balance.blur**2
    gain, mesh = energy.task.scan.members[:, None] * jnp.exp(own["gain"]), energy.chart.mesh
    energies = jacobian.energies(weight * gain**2) / jnp.sqrt(4 * np.pi * variance)
    light, moved = jnp.pad(energies, [(0, 0), (0, QUADS - LIT)])
    offset = (mesh.around(jnp.sqrt(moved / (2 * variance))) / 4) ** 2 + mesh.around(light) / 4
    return Skin(offset, 4 * light, 4 * light / cover**2)


def _field_diagonal(
    energy: Energy, terms: Terms, own: PointValues, arrivals: Arrivals, weight: Arrivals
) -> Terms:
    scan, stated = energy.task.scan, energy.task.stated
    echo, background = instrument.detected(scan, stated, terms, own, arrivals, energy.balance.blur)
    room = scan.room * scan.members[:, None]
    rise = (jnp.roll(echo, -1, 1) - jnp.roll(echo, 1, 1)) / (2 * scan.step)
    known = {
        "delay": jnp.sum(weight * rise**2, 1, keepdims=True),
        "gain": jnp.sum(weight * echo**2, axis=1, keepdims=True),
        "background": matmul(weight * background**2, HATS.T),
        "room": matmul(weight * room**2, HATS.T),
    }
    waves = instrument.waves_of(scan, stated)
    smooth = {f"smooth_{name}": matmul(waves[name].T ** 2, known[name]) for name in known}
    return smooth | {
        f"point_{name}": _without_trends(values.sum(1, keepdims=True), stated.trends)
        for name, values in known.items()
    }


def _without_trends(
    known: Float[Array, "point 1"], trends: Float[Array, "point wave"]
) -> Float[Array, "point 1"]:
    """The diagonal of P diag(known) P, where P takes the trends out.

    Through P the term of a dark point moves all the others, so their photons hold it too.
    """
    others = matmul(trends, matmul(trends.T, known * trends)) - 2 * known * trends
    return known + jnp.sum(others * trends, axis=1, keepdims=True)
