"""A fitted surface as the room's fit takes it: as light to leave out, and as shadows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from slct_jax._model.echoes import deposit, echoes, place
from slct_jax._model.render import response_spectrum
from slct_jax._model.rig import Rig
from slct_jax._model.shadows import Screen
from slct_jax._model.surface import Patches
from slct_jax._numerics.arrays import filtered
from slct_jax._numerics.programs import ahead
from slct_jax._numerics.pytrees import pytree
from slct_jax._room.survey import GUARD_BINS


@pytree
class Objects(NamedTuple):
    """What stands in the room, with its brightness in photons."""

    patches: Patches
    screen: Screen

    def photons(self, rig: Rig) -> Float[np.ndarray, "point bin"]:
        """Their mean light, for a survey's rig."""
        return np.asarray(ahead(_light_of, (), self, rig).call(self, rig))


def _light_of(objects: Objects, rig: Rig) -> Float[Array, "point bin"]:
    light, centre, spread = echoes(objects.patches, rig)
    taps = place(centre, spread, rig.bins)
    arrivals = deposit(taps, light * taps.inside * objects.screen.visibility(rig), rig.bins)
    return filtered(arrivals.at[:, -GUARD_BINS // 2 :].set(0), response_spectrum(rig))
