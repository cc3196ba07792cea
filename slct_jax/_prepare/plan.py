"""The choices that every method shares: the gate, the noise, the grid and the depth window."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from slct_jax._capture import SIGMA_PER_SECOND, Capture, bin_ranges, grid_axes
from slct_jax._errors import InputError, warn
from slct_jax._numerics.surface import USUAL_SIDE
from slct_jax._options import recorded
from slct_jax._prepare.model import Optics
from slct_jax._prepare.options import Options
from slct_jax._prepare.preview import Preview, aside, make_preview
from slct_jax._prepare.record import Record, make_record
from slct_jax._prepare.spectrum import fit_spectrum
from slct_jax._results.maps import WALL
from slct_jax._results.result import Settings
from slct_jax._transport.base import Falloff

# A diffuse surface that faces the wall has the two cosines of the paper's equation 1.
FALLOFFS = {"diffuse": Falloff(4, 2), "retro": Falloff(2, 0)}
_MAX_RESOLUTION = 4096  # No machine holds a finer volume.
_SPARSE_SIDE = 32  # A scan with fewer points a side is reconstructed on a finer grid.
_THINNEST = 0.01  # Of a scan's width, or of a window's far depth: less is a line, or the wall.
_WIDTH_PER_PERIOD = 0.14  # About 1 / 2 pi: the band then peaks where the echo meets the noise.
_LEAST_SPECTRUM = 32  # Bins, below which a spectrum cannot be fitted.
_ECHO_LEAD, _ECHO_REACH = 0.05, 1.4  # Echoes lie from this before near (m) to this times far.


class Plan(NamedTuple):
    """A capture, and all that has been decided about it. Lengths are in metres.

    Attributes:
        capture: the input.
        options: what the user asked for.
        record: the gated and repaired histograms.
        x: the result's voxel centres across the wall; likewise y.
        depth: the depth window.
        optics: the fall-off, the jitter and the narrowest band that the noise allows.
        preview: where the objects are.
        notes: what was assumed, repaired or found doubtful.
        doubt: the note that says why the result may be wrong, if one does.
    """

    capture: Capture
    options: Options
    record: Record
    x: Float[np.ndarray, " x"]
    y: Float[np.ndarray, " y"]
    depth: tuple[float, float]
    optics: Optics
    preview: Preview
    notes: tuple[str, ...] = ()
    doubt: str = ""

    @property
    def is_empty(self) -> bool:
        """Whether nothing stands out of the noise."""
        return self.preview.significance < self.options.min_significance

    @property
    def pitch(self) -> float:
        """The larger side of a pixel."""
        return float(max(self.x[1] - self.x[0], self.y[1] - self.y[0]))

    def settings(self) -> Settings:
        """These choices, under the names that override them."""
        gate = max(0.0, round(float(self.record.ranges[0] - self.record.step / 2), 9))
        jitter = self.optics.jitter / SIGMA_PER_SECOND
        used = recorded(self.options._replace(depth=self.depth, gate=gate, jitter_seconds=jitter))
        origin: Settings = {"layout": self.capture.layout, "source": self.capture.source}
        points = np.concatenate([self.capture.laser, self.capture.sensor]).reshape(-1, 3)[:, :2]
        origin |= zip(WALL, np.quantile(points, [0, 1], axis=0).T.ravel().tolist(), strict=True)
        origin |= {**self.capture.calibration, **({"doubt": self.doubt} if self.doubt else {})}
        return origin | used | self.record.settings() | {"significance": self.preview.significance}


def make_plan(capture: Capture, options: Options) -> Plan:
    """Makes every choice that `options` leaves open, and warns of repairs or an empty scene."""
    plan = quiet_plan(capture, options)
    warnings = list(plan.record.warnings)
    if plan.is_empty:
        warnings.append(
            "No echo stands out of the noise, so the result is empty. Record more photons, or "
            "check the wall size, the bin width and time zero."
        )
    return plan._replace(notes=(*capture.notes, *plan.record.notes, *map(warn, warnings)))


def quiet_plan(capture: Capture, options: Options) -> Plan:
    """The choices alone."""
    axes, record = result_axes(capture, options), make_record(capture, options)
    depth = options.depth and _recorded_part(options.depth, record, bin_ranges(capture)[-1])

    def measure(part: Record) -> Optics:
        spectrum = fit_spectrum(part if len(part.ranges) >= _LEAST_SPECTRUM else record)
        known = capture.jitter_seconds if options.jitter_seconds is None else options.jitter_seconds
        jitter = spectrum.jitter if known is None else known * SIGMA_PER_SECOND
        return Optics(FALLOFFS[options.material], jitter, _WIDTH_PER_PERIOD * spectrum.noise_period)

    preview = make_preview(capture, record, axes, measure(record), depth)
    near, far = depth or preview.extent("z")
    # Measured again around the echoes, where the rest of the record does not dilute them.
    optics = measure(
        record.between(near - _ECHO_LEAD, _ECHO_REACH * np.hypot(far, aside(capture, axes)))
    )
    return Plan(capture, options, record, *axes, (near, far), optics, preview)


def result_axes(capture: Capture, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of pixels that span the scanned wall, or the user's window, in metres."""
    resolution = options.resolution
    if capture.full_axes is not None or capture.is_grid:
        lines = capture.full_axes or grid_axes(capture)
        counts = [len(line) if len(line) >= _SPARSE_SIDE else USUAL_SIDE for line in lines]
    else:
        points = np.concatenate([capture.laser, capture.sensor])
        lines, counts = (points[:, 0], points[:, 1]), [USUAL_SIDE] * 2
    if min(map(np.ptp, lines)) < _THINNEST * max(map(np.ptp, lines)):
        raise InputError("The scan points lie on a line, which gives no image; scan an area.")
    if (resolution or 0) > _MAX_RESOLUTION:
        raise InputError(f"{resolution} pixels a side cannot fit; give --resolution=256 or less.")
    spans = [
        span or (line.min(), line.max())
        for span, line in zip((options.x, options.y), lines, strict=True)
    ]
    sizes = np.ptp(spans, axis=1)
    if sizes.min() < _THINNEST * max(*sizes, *map(np.ptp, lines)):
        raise InputError("The window is too thin for this scan; give --x and --y in metres.")
    if options.x or options.y:  # Square pixels, as many on the longer side as there would be.
        counts = (
            np.maximum(np.rint((max(counts) - 1) * sizes / sizes.max()) + 1, 8).astype(int).tolist()
        )
    x, y = (np.linspace(spans[k][0], spans[k][1], resolution or counts[k]) for k in (0, 1))
    return x, y


def _recorded_part(depth: tuple[float, float], record: Record, last: float) -> tuple[float, float]:
    near, far = max(depth[0], record.step, _THINNEST * depth[1]), min(depth[1], last)
    if near >= far or far <= record.ranges[0]:
        raise InputError(
            f"The depth window {depth[0]:g} to {depth[1]:g} m lies outside the recording, which "
            f"covers {record.ranges[0]:.3g} to {last:.3g} m; give --depth within that, or none."
        )
    return float(near), float(far)
