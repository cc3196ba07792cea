"""What is fitted beside the patches. To fit one more thing, add it to `FIELDS` and `corrected`."""

import dataclasses
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float

from slct_jax._capture.geometry import LIGHT_SPEED
from slct_jax._fit import constants
from slct_jax._model.rig import Rig
from slct_jax._model.surface import USUAL_ROUGHNESS, Patches, Reflectance
from slct_jax._numerics.arrays import Real

Extent: TypeAlias = Float[Array, "2 2"]  # The x and y of the scan's centre, and its half sides.
Corrections: TypeAlias = dict[str, Float[Array, "*point"]]


class Field(NamedTuple):
    """A correction, which is 0 for the rig as it was stated.

    Attributes:
        spread: its standard deviation before any photon is counted.
        shape: its shape, if all wall points share it.
        each_point: whether each wall point has its own. Their spread is then measured.
        optical: whether it changes the light that arrives, and not only what is detected of it.
        first_round: it is held until this round, if an unfinished surface would mislead it.
        longest: its longest step in one round. In a logarithm, longer ones overshoot.
        bounds: the least and the greatest value that mean anything.
    """

    spread: float
    shape: tuple[int, ...] = ()
    each_point: bool = False
    optical: bool = False
    first_round: int = 0
    longest: float = 0.6
    bounds: tuple[float, float] = (-np.inf, np.inf)


AMBIENT_KNOTS = 6
# The stated ambient light is that of the darkest bins, so its curve can hardly lie below it.
FIELDS = {
    "log_jitter": Field(0.3),
    "log_tail": Field(0.3),
    "log_ambient_curve": Field(0.3, (AMBIENT_KNOTS,), bounds=(-0.4, np.inf)),
    "log_ambient": Field(0.5, each_point=True),
    "wall_cosine": Field(0.06, optical=True, first_round=17),
    "gloss": Field(0.3, optical=True, first_round=2, longest=0.3, bounds=(0.0, 1.0)),
    "log_roughness": Field(0.5, optical=True, first_round=2, longest=0.3, bounds=(-1.6, 0.7)),
    "falloff": Field(0.3, optical=True, first_round=2, longest=0.4, bounds=(0.0, 2.0)),
    "gain_slope": Field(0.3, (2,)),
    "log_gain": Field(0.5, each_point=True),
    "delay_mm": Field(30.0, each_point=True, first_round=3),
    "focus": Field(6.0, (3,), longest=1.5),
}
REFLECTANCE = ("gloss", "log_roughness", "falloff")
# A retroreflector returns light whichever way it came, so the wall's cosines go with the fall-off.
WALL_PER_FALLOFF = 0.5
_USUAL_TAIL = 0.03  # The fit starts with this share of the light in the tail, if none is stated.


def no_corrections(points: int) -> Corrections:
    """Every field at 0."""
    return {
        k: jnp.zeros((points,) if f.each_point else f.shape, np.float32) for k, f in FIELDS.items()
    }


def corrected(
    rig: Rig, corrections: Corrections, wall: Extent, patterns: Float[Array, "point 3"]
) -> Rig:
    """The rig with these corrections. One that is left out counts as 0.

    `patterns` are the delays of a unit of "focus", as in `Defocus`.
    """
    by = no_corrections(1) | corrections
    place = ((rig.laser + rig.sensor)[:, :2] / 2 - wall[0]) / wall[1]
    path = by["delay_mm"] * 1e-3 + (patterns * by["focus"]).sum(axis=1)
    return dataclasses.replace(
        rig,
        jitter_seconds=rig.jitter_seconds * jnp.exp(by["log_jitter"]),
        tail=jax.nn.sigmoid(by["log_tail"] + logit(jnp.maximum(rig.tail, _USUAL_TAIL))),
        ambient=rig.ambient * jnp.exp(by["log_ambient"]),
        ambient_curve=rig.ambient_curve * jnp.exp(by["log_ambient_curve"]),
        delay=rig.delay + path / LIGHT_SPEED,
        wall_cosine=rig.wall_cosine + by["wall_cosine"] + WALL_PER_FALLOFF * by["falloff"],
        gain=rig.gain * jnp.exp(by["log_gain"] + (place * by["gain_slope"]).sum(axis=1)),
    )


def coating(corrections: Corrections, falloff: Real, distance: Real) -> tuple[Real, Reflectance]:
    """A factor on the albedo, and the corrected reflectance.

    A new fall-off leaves a patch as bright as it was, if it faces a point from this `distance`.
    """
    roughness = USUAL_ROUGHNESS * jnp.exp(corrections["log_roughness"])
    change = corrections["falloff"]
    return distance**change, Reflectance(falloff + change, corrections["gloss"], roughness)


def coated(patches: Patches, corrections: Corrections, distance: Real) -> Patches:
    """The patches with that `coating`, if their reflectance is fitted."""
    if "gloss" not in corrections:
        return patches
    brighter, reflectance = coating(corrections, patches.reflectance.falloff, distance)
    return patches._replace(brightness=patches.brightness * brighter, reflectance=reflectance)


def is_matte(corrections: Corrections) -> Bool[Array, ""]:
    """Whether the gloss is no more than a matte solid's fine relief passes for."""
    gloss, roughness = corrections["gloss"], USUAL_ROUGHNESS * jnp.exp(corrections["log_roughness"])
    return (gloss < constants.LEAST_GLOSS) & (gloss < constants.LEAST_GLINT * 4 * roughness**2)
