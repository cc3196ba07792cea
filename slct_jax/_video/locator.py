"""Follows objects as blurred points, where too few wall points are seen to give them a shape.

An object's echo is a bell at its range from each wall point. Each object has a Kalman filter for
its position and velocity. Its measurement is the likelihood at samples of the predicted position,
so a lopsided one is no harm. No law of the noise is assumed, since a sensor may have taken off a
background: the noise is whatever the objects leave unexplained.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from slct_jax._base.errors import InputError
from slct_jax._capture.capture import MIN_BINS, Capture
from slct_jax._capture.geometry import bin_ranges, scanned_points, spread
from slct_jax._capture.options import Options
from slct_jax._operators.selection import legs
from slct_jax._photons.detection import FALSE_ALARMS, chance_limit, excess_deviations
from slct_jax._video.tracks import MOST_OBJECTS, Tracks, column_for

# Lengths are shares of the scan's width, and times are frames.
_BESIDE, _NEAREST, _SIDE = 1.5, 0.05, 24  # Objects are sought so far out, on so many cells a side.
_BOUNCE = 0.2  # If the wall's own return is recorded, it lasts for this range.
_WIDTHS, _USUAL = np.geomspace(0.02, 0.2, 13), 6  # The bells' deviations; that which finds objects.
_SKEW = 0.08  # An echo rises faster than it falls, by this share of that deviation either way.
_MISFIT = 0.07  # It differs from its bell by this share, which limits a bright point's weight.
_DRIFT, _SPEED, _PUSH = 0.004, 0.02, 0.005  # A frame's jitter, first speed, and change of speed.
# If the echo is so many nats likelier after a sudden change of speed of this size, that happened.
_SURPRISE, _SWERVE = 12.0, 0.2
_COASTING = 0.95  # This share of its velocity is kept.
_SAMPLES = 1024
_SHAPE = 0.45  # The centre of an echo and of its object differ by about this share of the bell.
_SEEN = 2.5  # An object counts as still there if its echo is so many deviations of the noise.
_VIDEO = 100  # Noise starts a track in a video of so many frames at the rate of FALSE_ALARMS.
_PATIENCE = 12  # An object that is not seen for so many frames is absent.
_FAINTEST = 0.4  # A new one has this share of the others' echo, or it is their misfit.
_SETTLING = 10  # Until so many frames have shown what stands still, only one object is sought.
# An object that is alone in the first frame leaves less than this share of the usual point's power.
_ALONE = 0.15
_STILL = 60  # What has not moved in its first so many frames is furniture.
# The background is a mean over so many frames, and an echo over so many.
_MEMORY, _RECENT = 200, 10
_COVERED = 4.0  # The background is not learnt within so many deviations of an echo.

_Frame = Float[np.ndarray, "point bin"]


class _Posterior(NamedTuple):
    state: Float[np.ndarray, " 6"]
    covariance: Float[np.ndarray, "6 6"]
    score: float  # The power that the best sample explains.
    noise: float  # The deviation of what it leaves.


@dataclasses.dataclass
class _Object:
    state: Float[np.ndarray, " 6"]  # Position and velocity.
    covariance: Float[np.ndarray, "6 6"]
    heights: Float[np.ndarray, " point"]  # Of its recent echoes, which hold each point's gain.
    fits: Float[np.ndarray, " bell"]  # How well each of the bells has lately matched them.
    home: Float[np.ndarray, " 3"] | None  # Where it was found, until it has left.
    age: int = 0
    unseen: int = 0


def _usual_jump(left: _Frame) -> float:
    """The usual height of a bin that is above the background. If they are few, that is a photon."""
    return float(np.median(left[left > 0])) if (left > 0).any() else 1e-30


def _starts_bright(capture: Capture) -> bool:
    """Whether the usual point has more light at time zero than it has in nearly all later bins."""
    frame = np.nan_to_num(capture.histograms).reshape(-1, capture.histograms.shape[-1])
    first = np.searchsorted(bin_ranges(capture), 0)
    usual = np.median(frame, axis=0)[first:]
    return bool(usual[:2].max(initial=0) > np.quantile(usual, 0.9)) if len(usual) else False


class Locator:
    """Takes one frame after another."""

    def __init__(self, capture: Capture, options: Options) -> None:
        """Plans from any frame. `options` may give `x`, `y`, `depth` and `gate`."""
        ranges, points = bin_ranges(capture), scanned_points(capture).reshape(-1, 3)
        self._capture, self._size = capture, spread(points)
        gate = self._size * (_BOUNCE if _starts_bright(capture) else _NEAREST)
        self._kept = ranges > (options.gate or gate)
        if self._kept.sum() < MIN_BINS:
            raise InputError("Too few bins lie beyond the gate; check it, and --bin_ps.")
        self._ranges, centre = ranges[self._kept], (points.min(axis=0) + points.max(axis=0)) / 2
        beside = centre[:2, None] + _BESIDE * self._size * np.array([-1, 1])
        depth = options.depth or (self._ranges[0], self._ranges[-1])
        self._box = np.array([options.x or beside[0], options.y or beside[1], depth])
        axes = [
            np.linspace(a, b, n * _SIDE) for (a, b), n in zip(self._box, (1, 1, 2), strict=True)
        ]
        self._grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
        self._grid_ranges = self._ranges_to(self._grid)
        self._limit = chance_limit(len(self._grid) * _VIDEO, FALSE_ALARMS)
        self._widths = np.hypot(self._size * _WIDTHS, np.diff(ranges[:2]) / 2)
        self._bells = np.stack([self._bell(self._ranges, k) for k in range(len(self._widths))])
        half = np.random.default_rng(0).standard_normal((_SAMPLES // 2, 3))
        self._samples = (
            np.vstack([half, -half]) @ np.linalg.inv(np.linalg.cholesky(np.cov(half.T))).T
        )
        self._background, self._seen = np.zeros((2, len(points), len(self._ranges)))
        self._lit = np.zeros(len(self._ranges), bool)
        self._objects: dict[int, _Object] = {}
        self._last: list[np.ndarray] = []
        self._frames = 0

    def step(self, capture: Capture) -> Tracks:
        """The objects in the next frame."""
        frame = capture.histograms.reshape(len(self._seen), -1)[:, self._kept]
        known = np.isfinite(frame)
        frame = np.where(known, frame, 0)
        self._lit |= frame.any(axis=0)  # Bins that are always empty were cut off.
        known &= self._lit & frame.any()
        level = np.median(frame[:, self._lit], axis=1, keepdims=True) if known.any() else 0
        left = (frame - np.where(self._seen > 0, self._background, level)) * known
        covered, tracks = np.zeros_like(known), Tracks.absent(MOST_OBJECTS)
        followed = list(self._objects.items())
        for column, each in followed:
            left, covered = self._follow(column, each, left, covered, tracks)
        # An object that was just dropped is learnt as background first, or it would be found again.
        if len(followed) == len(self._objects) and (not followed or self._frames >= _SETTLING):
            covered = self._add_new(left, covered, tracks)
        self._seen += (learnt := known & ~covered)
        self._background += learnt * (frame - self._background) / self._seen.clip(1, _MEMORY)
        self._frames += 1
        return Tracks(*(values[: max(len(self._last), 1)] for values in tracks))

    def _follow(
        self, column: int, each: _Object, left: _Frame, covered: _Frame, tracks: Tracks
    ) -> tuple[_Frame, Bool[np.ndarray, "point bin"]]:
        """Moves one object on, writes it into `tracks`, and takes its echo from what is `left`."""
        move = np.kron([[1, 1], [0, _COASTING]], np.eye(3))
        each.state, each.age = move @ each.state, each.age + 1
        each.covariance = move @ each.covariance @ move.T + self._variances(_DRIFT, _PUSH)
        bell = int(each.fits.argmax())
        self._update(each, left, bell)
        each.state[:3] = each.state[:3].clip(*self._box.T)
        position, ranges = each.state[:3], self._ranges_to(each.state[None, :3])
        bells = np.stack([self._bell(ranges[0], k) for k in range(len(self._widths))])
        matched = np.sum(bells * left, axis=2)
        echo = matched[bell, :, None].clip(0) * bells[bell]
        weights, left = each.heights / np.linalg.norm(each.heights), left - echo
        each.fits += (matched @ weights - each.fits) / min(each.age, _RECENT)
        each.heights += (matched[bell].clip(1e-30) - each.heights) / min(each.age + 1, _RECENT)
        is_seen = matched[bell] @ weights > _SEEN * self._noise(left, bell)
        each.unseen = 0 if is_seen else each.unseen + 1
        variance = np.diag(each.covariance)[:3] + (_SHAPE * self._widths[bell]) ** 2
        # Nearer than the points are apart, they see only its closest parts, and not between them.
        variance += max(self._size / max(len(left) ** 0.5 - 1, 1) - position[2], 0) ** 2 / 12
        if each.age <= _RECENT / 2:  # Until its heights are known, it only seems to move.
            each.home = position.copy()
        if each.home is not None and (np.abs(position - each.home) > 3 * np.sqrt(variance)).any():
            each.home = None
        if each.unseen >= _PATIENCE or (each.home is not None and each.age > _STILL):
            del self._objects[column]
            return left, covered
        self._last[column : column + 1] = [position.copy()]
        tracks.track[column], tracks.track_sd[column] = position, np.sqrt(variance)
        tracks.track_light[column] = echo.sum()
        return left, covered | (self._ways(ranges[0], bell) < _COVERED)

    def _update(self, each: _Object, left: _Frame, bell: int) -> None:
        """The Kalman update, after a swerve if the echo is not where it was expected."""
        swerve = np.kron(np.ones((2, 2)), np.eye(3)) * (_SWERVE * self._size) ** 2
        usual = self._measured(each.state, each.covariance, each.heights, left, bell)
        wide = self._measured(each.state, each.covariance + swerve, each.heights, left, bell)
        if wide.score - usual.score > 2 * _SURPRISE * wide.noise**2:
            # So wide a search has few samples near the echo, so it is measured again from there.
            closer = each.covariance + swerve / _RECENT
            usual = self._measured(wide.state, closer, each.heights, left, bell)
        each.state, each.covariance = usual.state, usual.covariance

    def _measured(
        self,
        state: Float[np.ndarray, " 6"],
        covariance: Float[np.ndarray, "6 6"],
        heights: Float[np.ndarray, " point"],
        left: _Frame,
        bell: int,
    ) -> _Posterior:
        """From the mean and covariance of the prior's samples, weighted by the likelihood."""
        even = 1 / np.hypot(self._noise(left, bell), _MISFIT * heights)
        left, heights = left * even[:, None], heights * even
        prior, matched = covariance[:3, :3], left @ self._bells[bell].T
        steps = self._samples @ np.linalg.cholesky(prior).T
        places = state[:3] + steps
        ranges = self._ranges_to(places)
        scores = (self._at(matched, ranges) @ heights).clip(0) ** 2 / np.sum(heights**2)
        # The wall's far side is the mirror image of the near one, and would fit as well.
        scores *= ((places >= self._box[:, 0]) & (places <= self._box[:, 1])).all(axis=1)
        best = ranges[scores.argmax()]
        echo = self._at(matched, best[None]).T.clip(0) * self._bell(best, bell)
        near = self._ways(best, bell) < _COVERED
        noise = max(self._noise(left - echo, bell, near), self._noise(left - echo, bell))
        weights = np.exp((scores - scores.max()) / (2 * noise**2))
        mean = np.average(steps, axis=0, weights=weights)
        posterior = np.cov(steps.T, aweights=weights, bias=True) + prior / _SAMPLES ** (2 / 3)
        gain = covariance[:, :3] @ np.linalg.inv(prior)
        narrowed = covariance + gain @ (posterior - prior) @ gain.T
        return _Posterior(state + gain @ mean, narrowed, float(scores.max()), noise)

    def _add_new(self, left: _Frame, covered: _Frame, tracks: Tracks) -> _Frame:
        """Follows the strongest echo that is left, if it stands out. Returns what is covered."""
        if len(self._objects) == MOST_OBJECTS or not (found := self._strongest(left, covered)):
            return covered
        (place, height), cell = found, np.ptp(self._box, axis=1).max() / _SIDE
        column, last = column_for(place, self._last, set(self._objects), np.inf), self._last.copy()
        self._objects[column] = each = _Object(
            state=np.append(place, np.zeros(3)),
            covariance=self._variances(cell / self._size, _SPEED),
            heights=np.full(len(left), height),
            fits=np.eye(len(self._widths))[_USUAL],
            home=None,
        )
        rest, wider = self._follow(column, each, left, covered, tracks)
        floor = _SEEN * self._noise(rest, _USUAL)
        before, after = (
            np.sum((v @ self._bells[_USUAL].T - floor).clip(0) ** 2, axis=1) for v in (left, rest)
        )
        if self._frames == 0 and np.mean(after / (before + floor**2)) > _ALONE:
            # It is one of several echoes, which may well be a room's. Only motion can tell.
            self._objects, self._last = {}, last
            for values, absent in zip(tracks, Tracks.absent(1), strict=True):
                values[column] = absent[0]
            return covered
        return wider

    def _strongest(self, left: _Frame, covered: _Frame) -> tuple[np.ndarray, float] | None:
        """The place of an echo that stands out of the noise and the known ones, and its height."""
        bell, root = _USUAL, np.sqrt(len(left))
        matched = left @ self._bells[bell].T * ~covered
        known = max((np.linalg.norm(each.heights) for each in self._objects.values()), default=0)
        least = max(self._limit * self._noise(left, bell), _FAINTEST * float(known))
        if matched.max(axis=1).sum() / root <= least:
            return None
        scores = self._at(matched, self._grid_ranges).sum(axis=1)
        best = scores.argmax()
        is_sure = self._sureness(left, scores[best], self._grid_ranges[best]) > self._limit
        is_new = is_sure and scores[best] / root > least
        return (self._grid[best], scores[best] / root**2) if is_new else None

    def _sureness(self, left: _Frame, score: float, ranges: Float[np.ndarray, " point"]) -> float:
        """The deviations of noise that the bells' summed `score` at these ranges amounts to.

        What stands still adds noise where it echoes, and a few photons have Poisson's long tail.
        """
        bells, usual = self._bell(ranges, _USUAL), self._noise(left, _USUAL) ** 2
        still = np.maximum(self._background - np.median(self._background, axis=1)[:, None], 0)
        quick = np.diff(left, 4, axis=1) ** 2 / 70 - usual  # An echo hardly shows in this.
        slope = max(np.sum(quick * still[:, 2:-2]), 0) / (np.sum(still**2) + 1e-30)
        photon = _usual_jump(left) * self._bells[_USUAL].max()
        expected = (len(left) * usual + slope * np.sum(still * bells**2)) / photon**2
        return float(excess_deviations(expected + score / photon, expected))

    def _noise(self, left: _Frame, bell: int, among: np.ndarray | None = None) -> float:
        """The deviation of what this bell matches: in these bins, or robustly in all."""
        matched = np.abs(left @ self._bells[bell].T)
        if among is not None and among.any():
            return float(np.sqrt(np.mean(matched[among] ** 2)))
        if not self._lit.any():
            return 1.0
        # Where most bins are empty the median is too, and the photons' own power counts.
        sparse = np.mean(np.minimum(np.abs(left[:, self._lit]), _usual_jump(left)) ** 2) ** 0.5
        return max(1.48 * float(np.median(matched[:, self._lit])), float(sparse)) + 1e-30

    def _ways(self, centres: Float[np.ndarray, " n"], bell: int) -> Float[np.ndarray, "n bin"]:
        """How many of this bell's deviations each bin lies from each centre."""
        way = (self._ranges - centres[:, None]) / self._widths[bell]
        return np.asarray(np.abs(way) / (1 + _SKEW * np.sign(way)))

    def _ranges_to(self, places: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n point"]:
        return np.asarray(legs(self._capture, places).mean(axis=0))

    def _at(self, values: _Frame, ranges: Float[np.ndarray, "n point"]) -> np.ndarray:
        """Each point's values at these ranges, and 0 outside the recording."""
        pairs = zip(ranges.T, values, strict=True)
        return np.stack([np.interp(at, self._ranges, row, 0, 0) for at, row in pairs], axis=1)

    def _bell(self, centres: Float[np.ndarray, " n"], bell: int) -> Float[np.ndarray, "n bin"]:
        """With a norm of 1, unless the recording cuts it off."""
        height = np.sqrt((self._ranges[1] - self._ranges[0]) / self._widths[bell] / np.sqrt(np.pi))
        return np.asarray(height * np.exp(-(self._ways(centres, bell) ** 2) / 2))

    def _variances(self, position: float, velocity: float) -> Float[np.ndarray, "6 6"]:
        return np.diag(np.repeat([position, velocity], 3) * self._size) ** 2
