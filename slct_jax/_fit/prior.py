"""What is expected of a surface before any photon is counted, in nats. Lengths are in voxels.

The paper's prior is the norm of the shape operator S, which is the derivative of the unit normal
along the surface. So |S|^2 is four times the variance of the normals of the quads around a vertex.
The albedo's slope is taken in the same way, from its root over the usual one. With the soft norm
r(v) = sqrt(v^2 + knee^2) - knee,

    energy = integral of  edge log(1 + shape r(|S|) / edge) + albedo r(|grad 2 sqrt(albedo)|)
                          + tint (sqrt(albedo) - 1)^2 + area

The first term is the paper's where the surface curves gently, and levels off at a crease or a rim.
The third keeps stray light from passing for a large dark surface, or for a small bright one.
The norms are integrated over the mesh as it was drawn. Over the moving one, a thin part could
lower them by shrinking.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from slct_jax._mesh.quads import Corners, Mesh, areas, dot, size
from slct_jax._numerics.arrays import Real, Scalar
from slct_jax._numerics.pytrees import pytree

FLATTEST = 0.02  # The voxels' own ripple shows as about this curvature on a plane.
_ALBEDO_KNEE = 0.05  # A camera's picture would show no smaller change of the albedo.
_TWIST = np.array([1, -1, 1, -1], np.float32)[:, None]


@pytree
class Skin(NamedTuple):
    """What is fitted of a mesh: how far each vertex slides outwards, and each quad's log albedo."""

    offset: Float[Array, " vertex"]
    log_albedo: Float[Array, " quad"]


@pytree
class Strengths(NamedTuple):
    """The weights in the energy above, and the knee of the shape operator's norm."""

    shape: Real
    knee: Real
    edge: Real
    albedo: Real
    tint: Real
    area: Real

    @property
    def twist(self) -> Real:
        """The weight of a quad's own twist: about the first term's slope at a right angle."""
        return self.shape * self.edge / (self.shape + self.edge + 1e-9) / 2


class Roughness(NamedTuple):
    """How a surface bends and how its albedo changes.

    Attributes:
        corners: of its quads.
        area: of each, as it was drawn.
        values: each one's normal, and twice the root of its albedo over the usual one.
        around: the area of the quads around each vertex.
        squares: there, |S|^2 and the square of the albedo's slope.
        knees: of the two norms.
    """

    corners: Corners
    area: Float[Array, " quad"]
    values: Float[Array, "4 quad"]
    around: Float[Array, " vertex"]
    squares: Float[Array, "2 vertex"]
    knees: Float[Array, "2 1"]

    @staticmethod
    def of(mesh: Mesh, skin: Skin, knee: Real) -> "Roughness":
        """The usual albedo is the mean over the front view."""
        corners, drawn = mesh.placed(skin.offset), areas(mesh.at_corners(mesh.rest))
        area, normal = size(drawn) * mesh.live, areas(corners) / size(areas(corners))
        root, front = jnp.exp(skin.log_albedo / 2), jnp.maximum(-drawn[2], 1e-9)
        values = jnp.concatenate([normal, 2 * root[None] * front.sum() / jnp.sum(root * front)])
        rows = jnp.concatenate([values, jnp.stack([dot(normal, normal), values[3] ** 2])])
        around = mesh.around(area)
        means = mesh.around(area * rows) / (around + 1e-9)
        variances = jnp.stack([means[4] - dot(means, means), means[5] - means[3] ** 2])
        knees = jnp.stack([knee, _ALBEDO_KNEE])[:, None]
        return Roughness(corners, area, values, around, 4 * jnp.maximum(variances, 0), knees)

    @property
    def slopes(self) -> Float[Array, "2 vertex"]:
        """r + knee."""
        return jnp.sqrt(self.squares + self.knees**2)

    @property
    def norms(self) -> Float[Array, "2 vertex"]:
        """Each vertex's share of the two integrals of r."""
        return self.around / 4 * (self.slopes - self.knees)


def surface_energy(mesh: Mesh, skin: Skin, strengths: Strengths) -> Scalar:
    """The energy above. A quad's normal cannot show that it is twisted, so that is added."""
    rough = Roughness.of(mesh, skin, strengths.knee)
    edge, bent = strengths.edge + 1e-9, strengths.shape * (rough.slopes - rough.knees)[0]
    bends = jnp.sum(rough.around / 4 * edge * jnp.log1p(bent / edge))
    twists = jnp.sum(dot(rough.values, _total(rough.corners * _TWIST)) ** 2) / 2
    area, stripes = jnp.sum(size(areas(rough.corners)) * mesh.live), rough.norms[1].sum()
    tints = jnp.sum(rough.area * (rough.values[3] / 2 - 1) ** 2)
    albedo = strengths.albedo * stripes + strengths.tint * tints
    return bends + strengths.twist * twists + albedo + strengths.area * area


class Stiffness(NamedTuple):
    """A positive stand-in for that energy's Hessian: each norm as the square that touches it.

    Attributes:
        mesh: that it is for.
        rough: as it was measured.
        firm: the weight of each value's variance at each vertex.
        held: the sum of those at each quad and of its tint's, times its area.
        turns: how each quad's normal changes as each of its corners slides.
        twists: how its twist does, times the root of that weight.
    """

    mesh: Mesh
    rough: Roughness
    firm: Float[Array, "4 vertex"]
    held: Float[Array, "4 quad"]
    turns: list[Float[Array, "3 quad"]]
    twists: Float[Array, "4 quad"]

    @staticmethod
    def of(mesh: Mesh, skin: Skin, strengths: Strengths) -> "Stiffness":
        """At this skin."""
        rough, ways = Roughness.of(mesh, skin, strengths.knee), mesh.at_corners(mesh.direction)

        def turn(corner: int) -> Float[Array, "3 quad"]:
            way = ways * (np.arange(4) == corner)[:, None]
            change = areas(way, rough.corners) + areas(rough.corners, way)
            change -= rough.values[:3] * dot(rough.values, change)
            return change / size(areas(rough.corners))

        edge, bent = strengths.edge + 1e-9, strengths.shape * (rough.slopes - rough.knees)[0]
        bending = strengths.shape / (1 + bent / edge) / rough.slopes[0]
        firm = jnp.stack([bending, bending, bending, strengths.albedo / rough.slopes[1]])
        twists = dot(rough.values[:3, None], ways) * _TWIST * jnp.sqrt(strengths.twist)
        held = rough.area * _total(mesh.at_corners(firm)).at[3].add(strengths.tint / 2)
        return Stiffness(mesh, rough, firm, held, [turn(corner) for corner in range(4)], twists)

    def product(self, change: Skin) -> Skin:
        """With the matrix."""
        mesh, rough, offset = self.mesh, self.rough, self.mesh.at_corners(change.offset)
        turned = sum(self.turns[k] * offset[k] for k in range(4))
        values = jnp.concatenate([turned, change.log_albedo[None] * rough.values[3] / 2])
        means = mesh.around(rough.area * values) / (rough.around + 1e-9)
        pull = self.held * values - rough.area * _total(mesh.at_corners(self.firm * means))
        return self._passed_on(pull, _total(self.twists * offset))

    def diagonal(self) -> Skin:
        """Nearly. A quarter of a quad's own pull goes into the means around it."""
        turns = jnp.stack([dot(each, each) for each in self.turns])
        offset = self.mesh.at_vertices(0.75 * self.held[0] * turns + self.twists**2)
        return Skin(offset, 0.75 * self.held[3] * self.rough.values[3] ** 2 / 4)

    def shaken(self, key: Array) -> Skin:
        """A random force, whose covariance is the matrix."""
        mesh, rough = self.mesh, self.rough
        noise = jax.random.rademacher(key, (5, *mesh.corners.shape), np.float32)
        forces = noise[:4] * jnp.sqrt(rough.area * mesh.at_corners(self.firm))
        means = mesh.at_vertices(forces) / (rough.around + 1e-9)
        return self._passed_on(_total(forces - rough.area * mesh.at_corners(means)), noise[4, 0])

    def _passed_on(self, pull: Float[Array, "4 quad"], twist: Float[Array, " quad"]) -> Skin:
        corners = jnp.stack([dot(each, pull) for each in self.turns]) + self.twists * twist
        return Skin(self.mesh.at_vertices(corners), pull[3] * self.rough.values[3] / 2)


def _total(values: Float[Array, "*row 4 quad"]) -> Float[Array, "*row quad"]:
    return values[..., 0, :] + values[..., 1, :] + values[..., 2, :] + values[..., 3, :]
