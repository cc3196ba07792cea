"""Tells a plane from an object whose front happens to touch one.

A plane echoes at every wall point, and goes on echoing long after. An object does neither.
"""

import functools

import numpy as np
from jaxtyping import Float

from slct_jax._photons.noise import darkest_level
from slct_jax._room.survey import Details, Survey

_STAGES = (1.03, 1.25, 1.6, 2.2)  # The echo is looked for between these multiples of its start.
_HIDDEN = 0.1  # Objects may hide a plane from this share of the points.
_DEVIATIONS = 2.0  # Each point has the benefit of so much doubt.
_SHARES = (0.5, 1.0)  # The albedo is tried at these shares, since the better points overstate it.


class Evidence:
    """For a plane's echo of any scale, in a residual that still holds it.

    Attributes:
        support: the share of its start that nearly all points show.
    """

    def __init__(
        self,
        survey: Survey,
        residual: Details,
        plane: Float[np.ndarray, " 4"],
        echo: Float[np.ndarray, "point bin"],
    ) -> None:
        """Takes the albedo from the points that show it best."""
        self._given, self._shape = (survey, residual, plane, echo), survey.details(echo)
        weighted = survey.weights(residual) * self._shape
        pull, size = (weighted * residual).sum(axis=1), (weighted * self._shape).sum(axis=1)
        self._albedo, self.support = 0.0, -np.inf
        if (seen := size > 1e-6 * size.max()).any():
            albedos, deviations = pull[seen] / size[seen], size[seen] ** -0.5
            votes = albedos / deviations
            self._albedo = max(float(np.median(albedos[votes >= np.median(votes)])), 0.0)
        if self._albedo:
            most = albedos + _DEVIATIONS * deviations
            self.support = float(np.quantile(most, _HIDDEN)) / self._albedo

    @property
    def gain(self) -> float:
        """The nats that it would explain."""
        (survey, residual, *_), light = self._given, self._albedo * self._shape
        return survey.cost(residual) - min(survey.cost(residual - k * light) for k in _SHARES)

    @functools.cached_property
    def bound(self) -> float:
        """How many times its light nearly all points have room for, at every stage."""
        survey, _, plane, echo = self._given
        return _most_albedo(survey, plane, echo) / self._albedo if self._albedo else 0.0


def _most_albedo(
    survey: Survey, plane: Float[np.ndarray, " 4"], echo: Float[np.ndarray, "point bin"]
) -> float:
    """The greatest factor on the echo that stays under the photons."""
    echo, most = echo[:, : len(survey.ranges)], np.inf
    stage = np.digitize(survey.ranges / survey.starts(plane)[:, None], _STAGES) * survey.measured
    before = survey.measured & (survey.ranges < survey.starts(plane)[:, None])
    darkest = min(darkest_level(survey.counts, among) for among in (survey.measured, before))
    for inside in (stage == k for k in range(1, len(_STAGES))):
        photons, wanted = (np.sum(values * inside, axis=1) for values in (survey.counts, echo))
        spare = photons - darkest * inside.sum(axis=1) + _DEVIATIONS * np.sqrt(np.abs(photons) + 1)
        if (lit := wanted > 1e-4 * np.abs(echo).sum(axis=1)).any():
            most = min(most, float(np.quantile(spare[lit] / wanted[lit], _HIDDEN)))
    return most
