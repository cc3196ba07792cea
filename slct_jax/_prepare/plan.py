"""The choices that every method shares: the gate, the noise, the grid and the depth window."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from slct_jax._capture import (
    FWHM_PER_SIGMA,
    LIGHT_SPEED,
    Capture,
    bin_ranges,
    grid_axes,
    scanned_points,
)
from slct_jax._errors import InputError, InputWarning, check_choice, check_count, check_number
from slct_jax._prepare.record import Record, make_record
from slct_jax._prepare.scout import Sighting, scout
from slct_jax._prepare.spectrum import fit_spectrum
from slct_jax._prepare.system import Optics
from slct_jax._results.result import Settings
from slct_jax._solver.problem import USUAL_SIDE
from slct_jax._transport.base import Falloff

# A diffuse surface that faces the wall has the two cosines of the paper's equation 1.
FALLOFFS = {"diffuse": Falloff(4, 2), "retro": Falloff(2, 0)}
MAX_RESOLUTION = 4096
_SPARSE_SIDE = 32
# The band peaks at about the frequency f where the echo meets the noise: width = 1 / (2 pi f).
_WIDTH_PER_PERIOD = 0.14
_SIGMA_PER_SECOND = LIGHT_SPEED / 2 / FWHM_PER_SIGMA


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `prepare`, which documents them."""

    depth: tuple[float, float] | None = None
    material: str = "diffuse"
    resolution: int | None = None
    gate: float | None = None
    jitter_seconds: float | None = None
    band: float | None = None
    ambient: float | None = None
    photon_value: float | None = None
    crop: bool = True
    min_significance: float = 1.5

    def __post_init__(self) -> None:
        check_choice("material", self.material, FALLOFFS)
        if self.resolution is not None:
            check_count("resolution", self.resolution, 8, 2**62)
        for name in (
            "gate",
            "jitter_seconds",
            "band",
            "ambient",
            "photon_value",
            "min_significance",
        ):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), strict=name in ("band", "photon_value"))
        if self.depth is not None:
            ends = [check_number("depth", end) for end in np.ravel(self.depth).tolist()]
            if len(ends) != 2 or ends[0] >= ends[1]:
                raise InputError(
                    f"depth is {self.depth}; give near,far in metres, with near < far."
                )
            object.__setattr__(self, "depth", tuple(ends))


OPTION_NAMES = tuple(field.name for field in dataclasses.fields(Options))


class Plan(NamedTuple):
    """A capture, and all that has been decided about it. Lengths are in metres.

    Attributes:
        capture: the input.
        options: what the user asked for.
        record: the gated and repaired histograms.
        x: the result's voxel centres across the wall; likewise y.
        depth: the depth window.
        optics: the fall-off and the jitter.
        finest: the narrowest band that the noise allows.
        sighting: where the objects are.
        notes: what was assumed, repaired or found doubtful.
    """

    capture: Capture
    options: Options
    record: Record
    x: Float[np.ndarray, " x"]
    y: Float[np.ndarray, " y"]
    depth: tuple[float, float]
    optics: Optics
    finest: float
    sighting: Sighting
    notes: tuple[str, ...]

    @property
    def is_empty(self) -> bool:
        """Whether nothing stands out of the noise."""
        return self.sighting.significance < self.options.min_significance

    @property
    def pitch(self) -> float:
        """The larger side of a pixel."""
        return float(max(self.x[1] - self.x[0], self.y[1] - self.y[0]))

    def settings(self) -> Settings:
        """These choices, under the names that override them."""
        record = self.record
        return {
            "layout": self.capture.layout,
            "source": self.capture.source,
            "material": self.options.material,
            "near": self.depth[0],
            "far": self.depth[1],
            "gate": max(0.0, round(float(record.ranges[0] - record.step / 2), 9)),
            "gated_points": int((np.isfinite(record.opens) | np.isfinite(record.closes)).sum()),
            "scanned_points": int(record.scanned.sum()),
            "ambient": record.ambient * record.photon,
            "photon_value": self.options.photon_value or record.photon,
            "jitter_seconds": self.optics.jitter / _SIGMA_PER_SECOND,
            "significance": self.sighting.significance,
            "min_significance": self.options.min_significance,
        }


def make_plan(capture: Capture, options: Options) -> Plan:
    """Makes every choice that `options` leaves open, and warns of anything doubtful."""
    axes, depth = _result_axes(capture, options.resolution), options.depth
    record = make_record(capture, options.gate, np.inf if depth is None else 0.85 * depth[0])
    if depth is not None:
        depth = _recorded_part(depth, record, bin_ranges(capture))
    if options.ambient is not None:
        record = record._replace(ambient=options.ambient / record.photon)
    if options.photon_value is not None:
        record = record._replace(
            noise=record.noise * np.float32(np.sqrt(options.photon_value / record.photon))
        )

    def measure(part: Record) -> tuple[Optics, float]:
        spectrum = fit_spectrum(part if len(part.ranges) >= 32 else record)
        known = capture.jitter_seconds if options.jitter_seconds is None else options.jitter_seconds
        jitter = spectrum.jitter if known is None else known * _SIGMA_PER_SECOND
        return Optics(FALLOFFS[options.material], jitter), _WIDTH_PER_PERIOD * spectrum.noise_period

    sighting = scout(capture, record, axes, *measure(record), depth)
    near, far = depth or sighting.extent("z")
    # Measured again around the echoes, where the rest of the record does not dilute them.
    optics, finest = measure(record.between(near - 0.05, 1.4 * far))
    plan = Plan(
        capture, options, record, *axes, (near, far), optics, finest, sighting, capture.notes
    )
    doubts = list(record.warnings)
    if plan.is_empty:
        doubts.append(
            "No echo stands out of the noise, so the result is empty. Record more photons, or "
            "check the wall size, the bin width and time zero."
        )
    return plan._replace(notes=(*capture.notes, *map(warn, doubts)))


def warn(text: str) -> str:
    """Raises an `InputWarning`, and returns its text for the result's notes."""
    warnings.warn(text, InputWarning, stacklevel=4)
    return text


def split_options(keywords: dict[str, Any]) -> tuple[Options, dict[str, Any]]:
    """The keywords that are options, and the rest."""
    rest = {name: value for name, value in keywords.items() if name not in OPTION_NAMES}
    return Options(**{name: value for name, value in keywords.items() if name not in rest}), rest


def _result_axes(capture: Capture, resolution: int | None) -> tuple[np.ndarray, np.ndarray]:
    if capture.full_axes is not None or capture.is_grid:
        lines = capture.full_axes or grid_axes(capture)
        counts = [len(line) if len(line) >= _SPARSE_SIDE else USUAL_SIDE for line in lines]
    else:
        points = np.concatenate([scanned_points(capture), capture.laser, capture.sensor])
        lines, counts = (points[:, 0], points[:, 1]), [USUAL_SIDE] * 2
    if min(map(np.ptp, lines)) < 0.01 * max(map(np.ptp, lines)):
        raise InputError(
            "The scan points lie on a line, which gives no image; scan an area of the wall."
        )
    if resolution is not None and resolution > MAX_RESOLUTION:
        raise InputError(
            f"A resolution of {resolution} cannot fit in memory; give --resolution=256 or less."
        )
    x, y = (
        np.linspace(v.min(), v.max(), resolution or n) for v, n in zip(lines, counts, strict=True)
    )
    return x, y


def _recorded_part(
    depth: tuple[float, float], record: Record, ranges: np.ndarray
) -> tuple[float, float]:
    near, far = max(depth[0], record.step, depth[1] / 100), min(depth[1], ranges[-1])
    if near >= far or far <= record.ranges[0] or near >= ranges[-1]:
        raise InputError(
            f"The depth window {depth[0]:g} to {depth[1]:g} m lies outside the "
            "recording, which covers "
            f"{record.ranges[0]:.3g} to {ranges[-1]:.3g} m; give --depth within that, "
            "or leave it out."
        )
    return float(near), float(far)
