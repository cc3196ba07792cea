"""A surface that is partly glossy: Lambert's law mixed with the GGX model of Walter et al. 2007."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

PerPatch = Float[np.ndarray, " patch"]
_GRAZING = 1e-6  # This keeps the quotients finite at the horizon.


class Finish(NamedTuple):
    """How a scene reflects, as in `SimulateOptions`."""

    retro: bool
    gloss: float
    roughness: float

    def over_matte(
        self,
        normal: Float[np.ndarray, "3 patch"],
        position: Float[np.ndarray, "3 patch"],
        laser: Float[np.ndarray, " 3"],
        sensor: Float[np.ndarray, " 3"],
    ) -> PerPatch | float:
        """(1 - gloss) + gloss pi D G / (4 cos_l cos_d), with Smith's masking G."""
        if not self.gloss:
            return 1.0
        out, back = (_unit(wall[:, None] - position) for wall in (laser, sensor))
        half, *cosines = (
            np.maximum(np.abs((way * normal).sum(axis=0)), _GRAZING)
            for way in (_unit(out + back), out, back)
        )
        alpha = self.roughness
        facets = 1 / (np.pi * alpha**2 * half**4 * (1 + (half**-2 - 1) / alpha**2) ** 2)
        unmasked = [2 / (1 + np.sqrt(1 + alpha**2 * (cosine**-2 - 1))) for cosine in cosines]
        lobe = facets * unmasked[0] * unmasked[1] / (4 * cosines[0] * cosines[1])
        return np.asarray(1 - self.gloss + self.gloss * np.pi * lobe)


def _unit(ways: Float[np.ndarray, "3 patch"]) -> Float[np.ndarray, "3 patch"]:
    return np.asarray(ways / np.linalg.norm(ways, axis=0))
