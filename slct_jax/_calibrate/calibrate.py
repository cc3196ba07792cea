"""The steps of a calibration, in their order."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from slct_jax._base.errors import InputError, check_choice
from slct_jax._base.options import make_options, takes_options
from slct_jax._calibrate import gain as gains
from slct_jax._calibrate.align import aligned, kept_bins
from slct_jax._calibrate.bounce import Bounce, find_bounce, recorded_bins, settled
from slct_jax._calibrate.glints import without_glints
from slct_jax._calibrate.lag import directions, find_lag
from slct_jax._calibrate.mirror import fit_wall
from slct_jax._calibrate.options import CalibrateOptions
from slct_jax._calibrate.peaks import Counts
from slct_jax._calibrate.pile_up import without_pile_up
from slct_jax._calibrate.response import response_of_bounce, response_of_histogram
from slct_jax._calibrate.rig import applying
from slct_jax._calibrate.tail import find_tail
from slct_jax._capture.arrivals import arrival_times
from slct_jax._capture.capture import Capture, check_capture
from slct_jax._capture.geometry import (
    LIGHT_SPEED,
    SAME_POINT,
    grid_axes,
    is_scanned,
    moving,
    spread,
)
from slct_jax._capture.response import core_of
from slct_jax._formats.assemble import assemble
from slct_jax._formats.blocks import summed_down
from slct_jax._formats.folder import read_histogram
from slct_jax._formats.options import ReadOptions
from slct_jax._formats.scan import Scan

LAG_SHARES = (0.1, 0.3, 0.5, 0.7)  # Of a point's light, whose arrival times show the lag.
_SCANNER = ("scanner_x", "scanner_y", "scanner_z")


class Circumstances(NamedTuple):
    """What is known of a recording beside its counts.

    Attributes:
        runs: "x" or "y", if the scan went to and fro along that axis.
        channel: of the timer.
        max_side: the points a side that the capture is summed down to, if any.
        may_be_empty: whether the scene may be, as in a video's first frame.
    """

    runs: str | None = None
    channel: int | None = None
    max_side: int | None = None
    may_be_empty: bool = False


@dataclasses.dataclass
class Work:
    """A capture as one list of points, in their first order, and what has been found so far."""

    raw: Capture
    counts: Float[np.ndarray, "point bin"]
    sensor: Float[np.ndarray, "point 3"]
    laser: Float[np.ndarray, "point 3"]
    bounce: Bounce | None = None
    read: Callable[[Scan], Capture] = lambda scan: assemble(scan, ReadOptions())  # As `raw` was.
    steps: list[Callable[[Counts], Counts]] = dataclasses.field(default_factory=list)
    max_side: int | None = None
    lag_axis: int | None = None  # That of a serpentine's runs, if its lag was left to be found.
    changes: dict[str, Any] = dataclasses.field(default_factory=dict)
    found: dict[str, float] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)

    @property
    def step(self) -> float:
        """Metres of path per bin."""
        return self.raw.bin_seconds * LIGHT_SPEED

    @property
    def points(self) -> Float[np.ndarray, "point 2"]:
        """The x and y of whichever device moves."""
        return moving(self.sensor, self.laser)[:, :2]

    def apply(self, step: Callable[[Counts], Counts]) -> None:
        """Changes the counts, in a way that later frames can repeat."""
        self.counts = step(self.counts)
        self.steps.append(step)

    def report(self, note: str, **numbers: float) -> None:
        """Records a finding in words and in numbers."""
        self.notes.append(note)
        self.found |= {name: float(value) for name, value in numbers.items()}


@takes_options(CalibrateOptions)
def calibrate(
    capture: Capture, *, runs: str | None = None, channel: int | None = None, **options: Any
) -> Capture:
    """Turns a raw recording into a capture whose time counts from the wall, as `load` does.

    What was found is in the new capture's `notes` and `calibration`, and in any result's.

    Args:
        capture: the timer's histograms. With `mirror_degrees`, on an even grid of any size.
        runs: "x" or "y", if the scan went to and fro along that axis and may lag.
        channel: of the `response`, if that is a timer's file with several.
        **options: the keywords below.

    Raises:
        InputError: there is no direct bounce, or the options contradict the recording.

    Example:
        >>> raw, _ = slct_jax.simulate(scan=8, scanner=(-0.8, 0, 1.1))
        >>> "zero_first_seconds" in slct_jax.calibrate(raw, zero="direct").calibration
        True
    """
    runs = runs and check_choice("runs", runs, ("x", "y"))
    given = make_options(CalibrateOptions, options)
    return applying(given.rig)(
        calibrated(check_capture(capture), given, Circumstances(runs, channel))[0]
    )


def calibrated(
    raw: Capture, options: CalibrateOptions, known: Circumstances
) -> tuple[Capture, Work]:
    """The capture, and the work that led to it."""
    runs, channel, max_side, may_be_empty = known
    _check(raw, options, runs)
    scanned = is_scanned(raw).ravel()
    counts = raw.histograms.reshape(len(scanned), -1)
    counts = counts if scanned.all() else np.where(scanned[:, None], counts, np.float32(0))
    work = Work(raw, counts, raw.sensor.reshape(-1, 3), raw.laser.reshape(-1, 3), max_side=max_side)
    if options.pulses is not None:
        work.apply(functools.partial(without_pile_up, pulses=options.pulses))
        lost = 1 - counts.sum() / work.counts.sum()
        work.report(f"Undid pile-up, which had cost {lost:.1%} of the photons.", pile_up=lost)
    if options.zero == "direct" or options.mirror_degrees:
        period = recorded_bins(counts)
        work.apply(lambda values: values[:, :period])
        work.bounce = bounce = find_bounce(work.counts, work.step, may_be_empty)[0]
        if len(bounce.glints):
            work.apply(lambda values: without_glints(values, bounce.glints, bounce.width))
    if runs is not None:
        _remove_lag(work, runs, options.lag)
    if work.bounce is not None:
        _align(work, work.bounce, options)
    if options.response is not None:
        histogram = read_histogram(options.response, raw.bin_seconds, channel)
        _set_response(work, response_of_histogram(histogram, work.step), "its file")
    _even_out(work, options.gain)
    # Many files hold a scanner's position that is only a placeholder, so a lone one is not kept.
    scanner = raw.calibration.keys() == set(_SCANNER)
    earlier = {} if scanner else dict(raw.calibration)
    if not (work.notes or max_side or scanner):
        return raw, work
    shape = raw.histograms.shape[:-1]
    histograms = work.counts if scanned.all() else np.where(scanned[:, None], work.counts, np.nan)
    histograms, sensor, laser = (
        a.reshape(*shape, -1) for a in (histograms, work.sensor, work.laser)
    )
    if max_side is not None:
        (histograms, sensor, laser), notes = summed_down(histograms, sensor, laser, max_side)
        work.notes += notes
    work.changes |= {"calibration": earlier | work.found, "notes": (*raw.notes, *work.notes)}
    arrays: dict[str, Any] = {"histograms": histograms, "sensor": sensor, "laser": laser}
    return dataclasses.replace(raw, **arrays, **work.changes), work


def _check(raw: Capture, options: CalibrateOptions, runs: str | None) -> None:
    if not np.nanmax(raw.histograms, initial=0) > 0 and options != CalibrateOptions(
        rig=options.rig
    ):
        raise InputError("The capture holds no signal: no bin is above zero. Check the recording.")
    if options.lag is not None and not (runs and raw.is_grid):
        raise InputError("Only a grid that was scanned to and fro can lag; add --serpentine.")
    if options.mirror_degrees is not None:
        if options.zero == "none" or not (raw.is_grid and raw.is_confocal):
            raise InputError("--mirror_degrees needs a confocal grid and its direct bounce.")
        if max(options.mirror_degrees) >= 180:
            raise InputError("A beam cannot swing by 180 degrees; give its whole swing in degrees.")
    elif options.gain == "direct" and options.zero != "direct":
        raise InputError("--gain=direct needs the direct bounce; add --zero=direct.")


def _remove_lag(work: Work, runs: str, lag: float | None) -> None:
    """Moves the wall points to where they were, which is exact where resampling would not be."""
    if not work.raw.is_grid:
        return
    shape, axis = work.raw.histograms.shape[:2], "xy".index(runs)
    if lag is None:
        work.lag_axis = axis
        times = work.bounce.time if work.bounce else arrival_times(work.counts, LAG_SHARES)
        lag = find_lag(np.moveaxis(times.reshape(*shape, -1), axis, 1))
    if lag:
        axes, shift = grid_axes(work.raw), np.zeros((*shape, 3))
        pitch = np.diff(axes[axis]).mean()
        shift[..., axis] = np.expand_dims(directions(shape[1 - axis]), axis) * lag / 2 * pitch
        work.sensor, work.laser = (
            points + shift.reshape(-1, 3) * (spread(points) > SAME_POINT)
            for points in (work.sensor, work.laser)
        )
        work.changes["full_axes"] = work.raw.full_axes or axes
        work.report(
            f"The scan's two directions lie {abs(lag):.2f} points apart; moved them.", lag=lag
        )


def _align(work: Work, bounce: Bounce, options: CalibrateOptions) -> None:
    bounce, lost = settled(bounce, work.counts, work.points)
    seconds = work.raw.start_seconds + bounce.time * work.raw.bin_seconds
    first, last = np.nanmin(seconds), np.nanmax(seconds)
    weak = int((lost & work.counts.any(axis=1)).sum())
    note = f"Took time zero from the direct bounce, at {first * 1e12:.0f} to {last * 1e12:.0f} ps"
    fate = "were left out" if np.isnan(seconds).any() else "took it from the others"
    note += f"; {weak} points had no clear one, and {fate}." if weak else "."
    work.report(note, zero_first_seconds=first, zero_last_seconds=last, zero_weak_points=weak)
    if len(bounce.glints):
        times = ", ".join(f"{t * work.raw.bin_seconds * 1e12:.0f}" for t in bounce.glints)
        work.report(f"Removed a fixed reflection at {times} ps.", glints=len(bounce.glints))
    if bounce.apart.any():
        apart = np.median(bounce.apart[bounce.apart > 0]) * work.raw.bin_seconds
        advice = " The laser and the detector aim apart: --points takes both of their spots."
        note = f"The bounce has two peaks, about {apart * 1e12:.0f} ps apart; zero lies midway."
        work.report(note + advice * work.raw.is_confocal, peaks_apart_seconds=apart)
    if options.mirror_degrees is not None:
        _find_wall(work, np.where(lost, np.nan, seconds * LIGHT_SPEED), options.mirror_degrees)
    if options.response is None:
        _set_response(work, response_of_bounce(work.counts, bounce, work.step), "the bounce")
    start, bins = kept_bins(work.counts, bounce)
    work.bounce, first = bounce, start
    work.apply(lambda values: aligned(values, (work.bounce or bounce).time, first, bins))
    if (tail := find_tail(work.counts)) is not None:
        work.apply(tail.removed)
        start += tail.first
        note = (
            "The bounce's tail reaches into the echo; it was fitted at each point, and taken off."
        )
        work.report(note, bounce_tail_seconds=start * work.raw.bin_seconds)
    work.changes["start_seconds"] = start * work.raw.bin_seconds


def _find_wall(work: Work, path: Float[np.ndarray, " point"], degrees: tuple[float, float]) -> None:
    x, y = grid_axes(work.raw)
    swing = (work.points - [x.mean(), y.mean()]) / [np.ptp(x), np.ptp(y)]
    wall = fit_wall(np.radians(degrees) * swing, path, work.step)
    work.sensor = work.laser = wall.points
    work.changes["full_axes"] = None
    (width, height, _), delay = np.ptp(wall.points, axis=0), wall.delay / LIGHT_SPEED
    work.report(
        f"Found a wall of {width:.3f} m x {height:.3f} m (± {100 * wall.size_error:.2g} %), "
        f"{wall.scanner[2]:.3f} m from the mirror, and a delay of {delay * 1e12:.0f} ps; the fit's "
        f"residual is {wall.residual * 1e3:.2g} mm of path.",
        **dict(zip(_SCANNER, wall.scanner, strict=True)),
        delay_seconds=delay,
        wall_residual=wall.residual,
        wall_size_error=wall.size_error,
    )


def _set_response(work: Work, response: Float[np.ndarray, " lag"], origin: str) -> None:
    core = core_of(response)
    seconds, tail = core.fwhm * work.raw.bin_seconds, 1 - core.share
    work.changes |= {"response": response, "jitter_seconds": seconds}
    note = f"Took the response from {origin}: {seconds * 1e12:.0f} ps wide, {tail:.0%} in its tail."
    work.report(note, response_tail=tail)


def _even_out(work: Work, wanted: str | None) -> None:
    known, candidates = {**work.raw.calibration, **work.found}, {}
    if wanted == "none" or (wanted is None and "gain_ratio" in known):
        return
    if work.bounce is not None:
        candidates["direct"] = gains.gain_of_bounce(work.bounce.light, work.points)
    if all(name in known for name in _SCANNER):
        scanner = np.array([known[name] for name in _SCANNER])
        candidates["falloff"] = gains.gain_of_falloff(work.laser, scanner)
    if wanted is not None and wanted not in candidates:
        raise InputError(
            "--gain=falloff needs the laser's position, or --mirror_degrees to find it."
        )
    start = work.changes.get("start_seconds", work.raw.start_seconds) * LIGHT_SPEED
    ranges = (start + (np.arange(work.counts.shape[1]) + 0.5) * work.step) / 2
    for name, gain in candidates.items():
        if name == wanted or (not wanted and gains.evens_the_light(work.counts, ranges, gain)):
            dark = gains.dark_levels(work.counts)
            work.apply(functools.partial(gains.evened, gain=gain, dark=dark))
            ratio = gain.max() / gain.min()
            origin = "the direct bounce" if name == "direct" else "the laser's fall-off"
            note = f"Divided by each point's gain, from {origin}; they differ {ratio:.2g}-fold."
            work.report(note + " --gain=none keeps them." * (not wanted), gain_ratio=ratio)
            return
