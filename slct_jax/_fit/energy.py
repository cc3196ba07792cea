"""The one objective, in nats.

energy = -log likelihood + the surface's prior + the rig's prior
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from slct_jax._fit import constants, instrument
from slct_jax._fit.instrument import PointValues, Terms
from slct_jax._fit.prior import Strengths, surface_energy
from slct_jax._fit.scan import Scan
from slct_jax._fit.skin import Skin
from slct_jax._fit.task import Setting
from slct_jax._fit.transport import LIT, Arrivals, Facets, Sight
from slct_jax._mesh.quads import Corners, Mesh, areas, centres, size
from slct_jax._mesh.voxels import Frame
from slct_jax._numerics.arrays import Real, Scalar, matmul
from slct_jax._numerics.pytrees import pytree


@pytree
class Unknowns(NamedTuple):
    """All that is fitted."""

    skin: Skin
    terms: Terms

    @staticmethod
    def even(offset: Real, log_albedo: Real, cover: Real, terms: dict[str, float]) -> "Unknowns":
        """One number for each kind, which stands for all of that kind."""
        values: Any = Skin._make((offset, log_albedo, cover)), terms
        return Unknowns(*values)


@pytree
class Chart(NamedTuple):
    """What the unknowns are measured from.

    Attributes:
        frame: of the voxels, where the stated rig would show them.
        mesh: with the quads that any viewpoint sees first.
        visible: how much of each one each viewpoint sees.
        lit: the number of those quads.
    """

    frame: Frame
    mesh: Mesh
    visible: Float[Array, "view patch"]
    lit: Int[Array, ""]


@pytree
class Balance(NamedTuple):
    """How much each part of the energy counts.

    Attributes:
        strengths: of the surface's prior.
        spreads: the standard deviation of each of the rig's terms, before any photon is counted.
        blur: by which the counts and their mean are smoothed, in bins.
        is_plate: whether the surface began as one.
    """

    strengths: Strengths
    spreads: Terms
    blur: Real
    is_plate: Bool[Array, ""]


class Counts(NamedTuple):
    """The photons under a blur, and where no unmeasured bin is blurred into them."""

    photons: Arrivals
    measured: Bool[Array, "point bin"]

    @staticmethod
    def of(scan: Scan, blur: Real) -> "Counts":
        """With the `LEAST_PHOTONS`."""
        photons, share = (
            instrument.smoothed(v.astype(np.float32), blur) for v in (scan.counts, scan.measured)
        )
        photons = jnp.maximum(photons / jnp.maximum(share, 0.5), 0)
        return Counts(photons + constants.LEAST_PHOTONS, share > 0.98)

    def deviance(self, mean: Arrivals) -> Scalar:
        """Poisson's -log likelihood, less that of a perfect fit: sum mu - y - y log(mu / y)."""
        excess = mean / self.photons - 1
        return jnp.sum(self.photons * (excess - jnp.log1p(excess)), where=self.measured)


class Energy(NamedTuple):
    """The objective for one chart and one balance. Call it with the unknowns."""

    task: Setting
    chart: Chart
    balance: Balance
    sight: Sight
    counts: Counts

    @staticmethod
    def of(task: Setting, chart: Chart, balance: Balance) -> "Energy":
        """A quad is seen as far as the darker of its two legs allows."""
        visible = jnp.minimum(*(matmul(weights, chart.visible) for weights in task.scan.sight))
        sight = Sight(task.scan, visible, chart.lit)
        return Energy(task, chart, balance, sight, Counts.of(task.scan, balance.blur))

    def __call__(self, unknowns: Unknowns) -> Scalar:
        """In nats."""
        return self.misfit(unknowns.terms, self.arrivals(unknowns)) + self.prior(unknowns)

    def misfit(self, terms: Terms, arrivals: Arrivals) -> Scalar:
        """The deviance of the counts."""
        own = instrument.point_values(self.task.scan, self.task.stated, terms)
        return self.counts.deviance(self.mean(terms, own, arrivals))

    def prior(self, unknowns: Unknowns) -> Scalar:
        """Of the surface and the rig."""
        rig = sum(jnp.sum((v / self.balance.spreads[k]) ** 2) for k, v in unknowns.terms.items())
        strengths, _, _, is_plate = self.balance
        return surface_energy(self.chart.mesh, unknowns.skin, strengths, is_plate) + rig / 2

    def arrivals(self, unknowns: Unknowns) -> Arrivals:
        """The objects' light, before it is detected."""
        skin, terms = unknowns
        patches = self.patches(self.chart.mesh.placed(skin.offset), skin.log_light, terms)
        return self.sight.arrivals(patches, instrument.optics_of(self.task.stated, terms))

    def patches(self, corners: Corners, log_light: Float[Array, " quad"], terms: Terms) -> Facets:
        """The quads that can be lit. The light is that of one which is a voxel wide."""
        frame = instrument.true_frame(self.task.stated, terms, self.chart.frame)
        area = areas(corners[..., :LIT]) * (frame.spacing.mean() / frame.spacing)[:, None]
        brightness = size(area) * jnp.exp(log_light[:LIT])
        return Facets(frame.metres(centres(corners[..., :LIT])), area / size(area), brightness)

    def mean(self, terms: Terms, own: PointValues, arrivals: Arrivals) -> Arrivals:
        """What the counts are compared with."""
        scan, stated, blur = self.task.scan, self.task.stated, self.balance.blur
        echo, background = instrument.detected(scan, stated, terms, own, arrivals, blur)
        return jnp.maximum(echo + background, 0) + constants.LEAST_PHOTONS
