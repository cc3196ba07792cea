"""Adds one plane after another to a room, for as long as the photons bear each out."""

import functools

import numpy as np

from slct_jax._base.threads import one_blas_thread
from slct_jax._capture.capture import Capture
from slct_jax._model.planes import MOST_PLANES, clearance
from slct_jax._model.rig import Rig, listed_rig
from slct_jax._photons.histograms import Histograms
from slct_jax._room.evidence import Evidence
from slct_jax._room.fit import Fitted, fit_planes
from slct_jax._room.objects import Objects
from slct_jax._room.room import FACING, Room, some_points
from slct_jax._room.search import propose, rough_echo
from slct_jax._room.survey import BINS, Survey, make_survey

# The proposals that are weighed, and their voters. Every capture pays for the first search.
_FIRST_SEARCH, _LATER_SEARCH = (6, 24), (18, 64)
_MOST_FAILURES = 3  # The search ends when so many proposals have been fitted in vain.
_STEPS = 5  # A proposal is fitted by so many steps at most.
_LEAST_GAIN = 200.0  # In nats. Noise alone gains under 20 in any of the planes that are tried.
# A plane must also explain this share of what is left: as the first, as a later one, or if oblique.
_FIRST_SHARE, _LATER_SHARE, _OBLIQUE_SHARE = 0.03, 0.007, 0.1
_SQUARE = 0.15  # The sine within which two planes count as parallel or at right angles.
_HEAD_ON = 0.85  # The cosine to the scanned wall above which a first plane is not oblique.
_LEAST_BOUND = 0.3  # Shadows leave a real plane this much.
# A plane whose light is nearly all that some points record needs no other, if it has this support
# as a back wall or as a side wall. Measured objects that passed for a back wall had 0.48 at most.
_SURE_BOUND, _SURE_SUPPORT = (0.5, 1.3), (0.55, 0.25)
_LEAST_SUPPORT = (0.3, -np.inf)  # Likewise for one in a known room.
_ROUGH, _ROUGH_GAIN = 0.05, 1 / 3  # A proposal may have so much less, and this share of the gain.
_DARKEST = 0.2  # Any other has this share of the greatest albedo. False ones had 0.14 at most.
_SAME = 0.1  # A plane whose four numbers are all this near to another's only mends its errors.
_LEAST_POINTS = 16  # With fewer, the points that an object may hide cannot be told from the rest.


@one_blas_thread()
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
        wanted -= survey.details(objects.photons(rig()))

    def fitted(room: Room) -> Fitted:
        return fit_planes(survey, rig(), wanted, room, _STEPS, objects and objects.screen)

    best = fitted(known) if known else Fitted(Room(), np.zeros(0), wanted)
    failed: list[np.ndarray] = []
    while len(best.room.planes) < MOST_PLANES:
        for plane in propose(survey, best.residual, *_LATER_SEARCH if best.room else _FIRST_SEARCH):
            if len(failed) == _MOST_FAILURES or any((plane == each).all() for each in failed):
                continue
            if _is_promising(survey, plane, best):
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


def explained_nats(capture: Capture, histograms: Histograms, jitter: float, room: Room) -> float:
    """How much these planes explain, once they have been fitted. The jitter is in seconds."""
    survey = make_survey(capture, histograms)
    wanted, rig = survey.details(survey.counts), _rig(survey, capture, jitter)
    return survey.cost(wanted) - survey.cost(fit_planes(survey, rig, wanted, room, _STEPS).residual)


def _rig(survey: Survey, capture: Capture, jitter_seconds: float) -> Rig:
    return some_points(listed_rig(capture, survey.ranges, BINS, jitter_seconds), survey.points)


def _is_promising(survey: Survey, plane: np.ndarray, before: Fitted) -> bool:
    """Whether a proposal is worth a fit. Its rough place and shape cost it some of its evidence."""
    if _hides_one(survey, before.room.with_plane(plane)):
        return False
    found = Evidence(survey, before.residual, plane, rough_echo(survey, plane))
    return (
        found.support > _least_support(plane, alone=not before.room) - _ROUGH
        and found.gain > _least_gain(survey, plane, before) * _ROUGH_GAIN
        and found.bound > _LEAST_BOUND
    )


def _hides_one(survey: Survey, room: Room) -> bool:
    """Whether a plane lies behind the others wherever it is nearest to a wall point."""
    for k, plane in enumerate(room.planes):
        nearest = survey.sensor - np.outer(survey.sensor @ plane[:3] + plane[3], plane[:3])
        if (clearance(room.others(k), *nearest.T) < 0).all():
            return True
    return False


def _least_gain(survey: Survey, plane: np.ndarray, before: Fitted) -> float:
    """In nats. Where much is unexplained, a false plane mends some of it by chance."""
    cosines = np.abs(before.room.planes[:, :3] @ plane[:3])
    is_square = ((cosines < _SQUARE) | (cosines**2 > 1 - _SQUARE**2)).all()
    share = _LATER_SHARE
    if not before.room:
        share, is_square = _FIRST_SHARE, not _SQUARE < abs(plane[2]) < _HEAD_ON
    return _LEAST_GAIN + (share if is_square else _OBLIQUE_SHARE) * survey.excess(before.residual)


def _is_borne_out(survey: Survey, trial: Fitted, before: Fitted) -> bool:
    """Whether the last plane of the trial is real. A false one also cuts the others off."""
    (*others, plane), albedo, echo = trial.room.planes, trial.room.albedo, trial.echoes[-1]
    if (
        survey.cost(before.residual) - survey.cost(trial.residual)
        < _least_gain(survey, plane, before)
        or any(np.abs(other - plane).max() < _SAME for other in others)
        or (albedo[:-1] < _DARKEST * before.room.albedo).any()
    ):
        return False
    held = trial.residual + albedo[-1] * survey.details(echo)
    found = Evidence(survey, held, plane, echo)
    support, bound = found.support, found.bound
    if bound < _LEAST_BOUND:
        return False
    is_sure = _SURE_BOUND[0] < bound < _SURE_BOUND[1] and support > _least_support(plane, True)
    if not others:
        return is_sure
    # Letters on a stand can pass for a back wall, but only for a very dark one.
    if albedo[-1] < _DARKEST * albedo[:-1].max():
        return is_sure and -plane[2] < FACING
    return support > _least_support(plane, alone=False)


def _least_support(plane: np.ndarray, alone: bool) -> float:
    """Only a back wall can be mistaken for an object's front, and most easily in no known room."""
    back, side = _SURE_SUPPORT if alone else _LEAST_SUPPORT
    return back if -plane[2] > FACING else side
