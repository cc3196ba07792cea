"""Tells a plane from an object whose front happens to touch one.

A plane echoes at every wall point, and goes on echoing long after its start. An object does neither.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from slct_jax._photons.noise import moving_mean
from slct_jax._room.survey import Details, Survey

_STAGES = (1.03, 1.25, 1.6, 2.2)  # The echo is looked for between these multiples of its start.
_HIDDEN = 0.1  # Objects may hide a plane from this share of the points.
_DEVIATIONS = 2.0  # Each point has the benefit of so much doubt.
_SMOOTHING = 4  # The darkest level is a mean over so many bins on either side.
_SHARES = (0.5, 1.0)  # The albedo is tried at these shares, since the better points overstate it.


class Evidence(NamedTuple):
    """For one plane's echo.

    Attributes:
        gain: the nats that it would explain.
        support: the share of its start that nearly all points show.
        bound: how many times its light nearly all points have room for, at every stage.
    """

    gain: float
    support: float
    bound: float


def weigh(
    survey: Survey,
    residual: Details,
    plane: Float[np.ndarray, " 4"],
    echo: Float[np.ndarray, "point bin"],
) -> Evidence:
    """For a `residual` that still holds the echo. That may have any scale."""
    shape = survey.details(echo)
    weighted = survey.weights(residual) * shape
    pull, size = (weighted * residual).sum(axis=1), (weighted * shape).sum(axis=1)
    seen = size > 1e-6 * size.max()
    albedos, deviations = pull[seen] / size[seen], size[seen] ** -0.5
    votes = albedos / deviations
    albedo = float(np.median(albedos[votes >= np.median(votes)])) if seen.any() else 0.0
    if albedo <= 0:
        return Evidence(0.0, 0.0, 0.0)
    least = min(survey.cost(residual - share * albedo * shape) for share in _SHARES)
    support = float(np.quantile(albedos + _DEVIATIONS * deviations, _HIDDEN))
    return Evidence(
        survey.cost(residual) - least, support / albedo, _most_albedo(survey, plane, echo) / albedo
    )


def _most_albedo(
    survey: Survey, plane: Float[np.ndarray, " 4"], echo: Float[np.ndarray, "point bin"]
) -> float:
    """The greatest factor on the echo that stays under the photons."""
    echo, most, points = echo[:, : len(survey.ranges)], np.inf, survey.measured.sum(axis=0)
    mean = (survey.counts * survey.measured).sum(axis=0)[points > 0] / points[points > 0]
    darkest = moving_mean(mean, _SMOOTHING).min()
    stage = np.digitize(survey.ranges / survey.starts(plane)[:, None], _STAGES) * survey.measured
    for inside in (stage == k for k in range(1, len(_STAGES))):
        photons, wanted = (np.sum(values * inside, axis=1) for values in (survey.counts, echo))
        spare = photons - darkest * inside.sum(axis=1) + _DEVIATIONS * np.sqrt(np.abs(photons) + 1)
        if (lit := wanted > 1e-4 * echo.sum(axis=1)).any():
            most = min(most, float(np.quantile(spare[lit] / wanted[lit], _HIDDEN)))
    return most
