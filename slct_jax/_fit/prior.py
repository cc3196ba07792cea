"""What is expected of a surface before any photon is counted, in nats. Lengths are in voxels.

The paper's prior is the norm of the shape operator S, which is the derivative of the unit normal
along the surface. So |S|^2 is four times the variance of the normals of the quads around a vertex.
The albedo's slope is taken in the same way, from its root over the usual one, and so is the
cover's. With the soft norm r(v) = sqrt(v^2 + knee^2) - knee,

    energy = integral of  edge log(1 + shape r(|S|) / edge) + albedo r(|grad 2 sqrt(albedo)|)
                          + tint (sqrt(albedo) - 1)^2
                          + (outline |grad cover|^2 + area cover) / fullness^2

The first term is the paper's where the surface curves gently, and levels off at a crease. Of a
plate it takes only the face. The third keeps a solid's stray light from passing for a large dark
surface, or for a small bright one. The last is a plate's: without the `fullness`, a fainter cover
of a higher albedo would return the same light for less.

The norms are integrated over the mesh as it was drawn. Over the moving one, a thin part could
lower them by shrinking.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from slct_jax._fit import constants
from slct_jax._fit.skin import BARE, Skin, fullness
from slct_jax._mesh.quads import Corners, Mesh, areas, dot, size
from slct_jax._numerics.arrays import Real, Scalar
from slct_jax._numerics.pytrees import pytree

# Which of a quad's two areas each of its five values counts on.
_KIND = np.array([0, 0, 0, 1, 1], np.int32)
_TWIST = np.array([1, -1, 1, -1], np.float32)[:, None]


@pytree
class Strengths(NamedTuple):
    """The weights in the energy above, and the knee of the shape operator's norm."""

    shape: Real
    knee: Real
    edge: Real
    albedo: Real
    tint: Real
    area: Real
    outline: Real

    @property
    def twist(self) -> Real:
        """The weight of a quad's own twist: about the first term's slope at a right angle."""
        return self.shape * self.edge / (self.shape + self.edge + 1e-9) / 2


class Roughness(NamedTuple):
    """How a surface bends, and how its albedo and its cover change.

    Attributes:
        corners: of its quads.
        area: of each as it was drawn: the part whose bending counts, and all of it.
        values: each one's normal, twice the root of its albedo over the usual one, and its cover.
        around: the two areas of the quads around each vertex.
        squares: there, |S|^2 and the squares of the albedo's and the cover's slopes.
        knees: of the two norms.
    """

    corners: Corners
    area: Float[Array, "2 quad"]
    values: Float[Array, "5 quad"]
    around: Float[Array, "2 vertex"]
    squares: Float[Array, "3 vertex"]
    knees: Float[Array, "2 1"]

    @staticmethod
    def of(mesh: Mesh, skin: Skin, knee: Real, is_plate: Bool[Array, ""]) -> "Roughness":
        """The usual albedo is the mean over the front view."""
        corners, drawn = mesh.placed(skin.offset), areas(mesh.at_corners(mesh.rest))
        normal, facing = areas(corners) / size(areas(corners)), -drawn[2] / size(drawn)
        face = jnp.where(is_plate, jnp.clip(facing / constants.FACE - 1, 0, 1), 1)
        area = size(drawn) * mesh.live * jnp.stack([face, jnp.ones_like(face)])
        root = jnp.exp(skin.log_albedo / 2)
        front = jnp.maximum(-drawn[2], 1e-9) * (skin.cover + BARE)
        tone = 2 * root * front.sum() / jnp.sum(root * front)
        values = jnp.concatenate([normal, jnp.stack([tone, skin.cover])])
        rows = jnp.concatenate([values, dot(normal, normal)[None], values[3:] ** 2])
        around, kind = mesh.around(area), np.r_[_KIND, 0, 1, 1]
        means = mesh.around(area[kind] * rows) / (around[kind] + 1e-9)
        variances = means[5:] - jnp.concatenate([dot(means, means)[None], means[3:5] ** 2])
        knees = jnp.stack([knee, constants.ALBEDO_KNEE])[:, None]
        return Roughness(corners, area, values, around, 4 * jnp.maximum(variances, 0), knees)

    @property
    def slopes(self) -> Float[Array, "2 vertex"]:
        """r + knee."""
        return jnp.sqrt(self.squares[:2] + self.knees**2)

    @property
    def norms(self) -> Float[Array, "2 vertex"]:
        """Each vertex's share of the two integrals of r."""
        return self.around / 4 * (self.slopes - self.knees)


def surface_energy(
    mesh: Mesh, skin: Skin, strengths: Strengths, is_plate: Bool[Array, ""]
) -> Scalar:
    """The energy above. A quad's normal cannot show that it is twisted, so that is added."""
    rough = Roughness.of(mesh, skin, strengths.knee, is_plate)
    edge, bent = strengths.edge + 1e-9, strengths.shape * (rough.slopes - rough.knees)[0]
    bends = jnp.sum(rough.around[0] / 4 * edge * jnp.log1p(bent / edge))
    twists = jnp.sum(dot(rough.values, _total(rough.corners * _TWIST)) ** 2) / 2
    tints = jnp.sum(rough.area[1] * (rough.values[3] / 2 - 1) ** 2)
    albedo = strengths.albedo * rough.norms[1].sum() + strengths.tint * tints
    cover = strengths.outline * jnp.sum(rough.around[1] / 4 * rough.squares[2])
    cover += strengths.area * jnp.sum(rough.area[1] * skin.cover)
    return bends + strengths.twist * twists + albedo + cover / fullness(mesh, skin) ** 2


class Stiffness(NamedTuple):
    """A positive stand-in for that energy's Hessian: each norm as the square that touches it.

    Attributes:
        mesh: that it is for.
        rough: as it was measured.
        firm: the weight of each value's variance at each vertex.
        held: the sum of those at each quad and of its tint's, times its area.
        turns: how each quad's normal changes as each of its corners slides.
        twists: how its twist does, times the root of that weight.
        taut: how firmly its corners slide together where no bending counts, so that a plate's rim
            and back follow its face.
    """

    mesh: Mesh
    rough: Roughness
    firm: Float[Array, "5 vertex"]
    held: Float[Array, "5 quad"]
    turns: list[Float[Array, "3 quad"]]
    twists: Float[Array, "4 quad"]
    taut: Float[Array, " quad"]

    @staticmethod
    def of(mesh: Mesh, skin: Skin, strengths: Strengths, is_plate: Bool[Array, ""]) -> "Stiffness":
        """At this skin."""
        rough = Roughness.of(mesh, skin, strengths.knee, is_plate)
        ways = mesh.at_corners(mesh.direction)

        def turn(corner: int) -> Float[Array, "3 quad"]:
            way = ways * (np.arange(4) == corner)[:, None]
            change = areas(way, rough.corners) + areas(rough.corners, way)
            change -= rough.values[:3] * dot(rough.values, change)
            return change / size(areas(rough.corners))

        edge, bent = strengths.edge + 1e-9, strengths.shape * (rough.slopes - rough.knees)[0]
        bending = strengths.shape / (1 + bent / edge) / rough.slopes[0]
        outline = jnp.full_like(bending, 2 * strengths.outline / fullness(mesh, skin) ** 2)
        firm = jnp.stack([bending, bending, bending, strengths.albedo / rough.slopes[1], outline])
        twists = dot(rough.values[:3, None], ways) * _TWIST * jnp.sqrt(strengths.twist)
        held = rough.area[_KIND] * _total(mesh.at_corners(firm)).at[3].add(strengths.tint / 2)
        taut = constants.SHAPE / 2 * (rough.area[1] - rough.area[0])
        return Stiffness(mesh, rough, firm, held, [turn(k) for k in range(4)], twists, taut)

    def product(self, change: Skin) -> Skin:
        """With the matrix."""
        mesh, rough, offset = self.mesh, self.rough, self.mesh.at_corners(change.offset)
        turned = sum(self.turns[k] * offset[k] for k in range(4))
        own = jnp.stack([change.log_albedo * rough.values[3] / 2, change.cover])
        values, area = jnp.concatenate([turned, own]), rough.area[_KIND]
        means = mesh.around(area * values) / (rough.around[_KIND] + 1e-9)
        pull = self.held * values - area * _total(mesh.at_corners(self.firm * means))
        return self._passed_on(pull, _total(self.twists * offset), self.taut * offset)

    def diagonal(self) -> Skin:
        """Nearly. A quarter of a quad's own pull goes into the means around it."""
        held, turns = 0.75 * self.held, jnp.stack([dot(each, each) for each in self.turns])
        offset = self.mesh.at_vertices(held[0] * turns + self.twists**2 + 0.75 * self.taut)
        return Skin(offset, held[3] * self.rough.values[3] ** 2 / 4, held[4])

    def shaken(self, key: Array) -> Skin:
        """A random force, whose covariance is the matrix."""
        mesh, rough = self.mesh, self.rough
        noise = jax.random.rademacher(key, (7, *mesh.corners.shape), np.float32)
        area = rough.area[_KIND, None]
        forces = noise[:5] * jnp.sqrt(area * mesh.at_corners(self.firm))
        means = mesh.at_vertices(forces) / (rough.around[_KIND] + 1e-9)
        pull = _total(forces - area * mesh.at_corners(means))
        return self._passed_on(pull, noise[5, 0], noise[6] * jnp.sqrt(self.taut))

    def _passed_on(
        self,
        pull: Float[Array, "5 quad"],
        twist: Float[Array, " quad"],
        apart: Float[Array, "4 quad"],
    ) -> Skin:
        corners = jnp.stack([dot(each, pull) for each in self.turns]) + self.twists * twist
        corners += apart - _total(apart) / 4
        return Skin(self.mesh.at_vertices(corners), pull[3] * self.rough.values[3] / 2, pull[4])


def _total(values: Float[Array, "*row 4 quad"]) -> Float[Array, "*row quad"]:
    return values[..., 0, :] + values[..., 1, :] + values[..., 2, :] + values[..., 3, :]
