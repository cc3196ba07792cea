"""Adds one plane after another to a room, for as long as the photons bear each out."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from slct_jax._capture.capture import Capture
from slct_jax._model.echoes import deposit, echoes, place
from slct_jax._model.planes import MOST_PLANES
from slct_jax._model.render import response_spectrum
from slct_jax._model.rig import Rig, listed_rig
from slct_jax._model.shadows import Screen
from slct_jax._model.surface import Patches
from slct_jax._numerics.arrays import filtered
from slct_jax._numerics.programs import ahead
from slct_jax._numerics.pytrees import pytree
from slct_jax._photons.histograms import Histograms
from slct_jax._room.evidence import Evidence, weigh
from slct_jax._room.fit import Fitted, fit_planes
from slct_jax._room.room import Room, some_points
from slct_jax._room.search import propose, rough_echo
from slct_jax._room.survey import BINS, GUARD_BINS, Survey, make_survey

# The proposals that are weighed, and their voters. Every capture pays for the first search.
_FIRST_SEARCH, _LATER_SEARCH = (4, 24), (20, 64)
_MOST_FAILURES = 3  # The search ends when so many proposals have been fitted in vain.
_STEPS = 5  # A proposal is fitted by so many steps at most.
_LEAST_GAIN = 100.0  # In nats. Noise alone gains under 20 in any of the planes that are tried.
_LEAST_SHARE = 0.3  # Of a plane's support and bound, which shadows and the objects' light lower.
# A plane with this support, whose light is nearly all that some points record, needs no other.
# Measured and rendered objects that passed for a plane had a support of 0.48 at most.
_SURE_SUPPORT, _SURE_BOUND = 0.55, 1.3
_DARKEST = 0.2  # Any other has this share of the greatest albedo. False ones had 0.14 at most.
_SAME = 0.1  # A plane whose four numbers are all this near to another's only mends its errors.
_LEAST_POINTS = 16  # With fewer, the points that an object may hide cannot be told from the rest.


@pytree
class Objects(NamedTuple):
    """What stands in the room, with its brightness in photons."""

    patches: Patches
    screen: Screen


def find_room(
    capture: Capture,
    histograms: Histograms,
    jitter_seconds: float,
    known: Room | None = None,
    objects: Objects | None = None,
) -> Room:
    """The planes that the histograms show.

    Args:
        capture: gives the wall points.
        histograms: its photons.
        jitter_seconds: its timing resolution.
        known: planes to start from, which are fitted again.
        objects: a fitted surface. Without its light, fainter planes show; and it casts shadows.
    """
    if histograms.scanned.sum() < _LEAST_POINTS:
        return Room()
    survey = make_survey(capture, histograms)
    wanted, rig = (
        survey.details(survey.counts),
        functools.cache(lambda: _rig(survey, capture, jitter_seconds)),
    )
    if objects is not None:
        wanted -= survey.details(
            np.asarray(ahead(_light_of, (), objects, rig()).call(objects, rig()))
        )

    def fitted(room: Room) -> Fitted:
        return fit_planes(survey, rig(), wanted, room, _STEPS, objects and objects.screen)

    best = fitted(known) if known else Fitted(Room(), np.zeros(0), wanted)
    failed: list[np.ndarray] = []
    while len(best.room.planes) < MOST_PLANES:
        for plane in propose(survey, best.residual, *_LATER_SEARCH if best.room else _FIRST_SEARCH):
            if len(failed) == _MOST_FAILURES or any((plane == each).all() for each in failed):
                continue
            if _is_promising(weigh(survey, best.residual, plane, rough_echo(survey, plane)), best):
                if _is_borne_out(survey, trial := fitted(best.room.with_plane(plane)), best):
                    best = trial
                    break
                failed.append(plane)
        else:
            break
    return best.room


def with_albedos(capture: Capture, histograms: Histograms, jitter: float, room: Room) -> Room:
    """The same planes, as bright as these histograms show them. The jitter is in seconds."""
    survey = make_survey(capture, histograms)
    dark, wanted = room._replace(albedo=0 * room.albedo), survey.details(survey.counts)
    return fit_planes(survey, _rig(survey, capture, jitter), wanted, dark, 0).room


def _light_of(objects: Objects, rig: Rig) -> Float[Array, "point bin"]:
    light, centre, spread = echoes(objects.patches, rig)
    taps = place(centre, spread, rig.bins)
    arrivals = deposit(taps, light * taps.inside * objects.screen.visibility(rig), rig.bins)
    return filtered(arrivals.at[:, -GUARD_BINS // 2 :].set(0), response_spectrum(rig))


def _rig(survey: Survey, capture: Capture, jitter_seconds: float) -> Rig:
    return some_points(listed_rig(capture, survey.ranges, BINS, jitter_seconds), survey.points)


def _is_promising(evidence: Evidence, before: Fitted) -> bool:
    """Whether a proposal is worth a fit. Its rough place and shape cost it some of its evidence."""
    support = _LEAST_SHARE if before.room else _SURE_SUPPORT * 0.9
    bound = evidence.bound > _LEAST_SHARE
    return evidence.gain > _LEAST_GAIN / 2 and evidence.support > support and bound


def _is_borne_out(survey: Survey, trial: Fitted, before: Fitted) -> bool:
    """Whether the last plane of the trial is real. A false one also cuts the others off."""
    albedo, echo = trial.room.albedo, trial.echoes[-1]
    if survey.cost(before.residual) - survey.cost(trial.residual) < _LEAST_GAIN:
        return False
    if (np.abs(trial.room.planes[:-1] - trial.room.planes[-1]).max(axis=1) < _SAME).any():
        return False
    held = trial.residual + albedo[-1] * survey.details(echo)
    _, support, bound = weigh(survey, held, trial.room.planes[-1], echo)
    if min(support, bound) < _LEAST_SHARE or (albedo[:-1] < _DARKEST * before.room.albedo).any():
        return False
    is_sure = support > _SURE_SUPPORT and bound < _SURE_BOUND
    return is_sure or bool(before.room and albedo[-1] > _DARKEST * albedo[:-1].max())
