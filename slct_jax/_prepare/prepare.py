"""The public way from a capture to a problem."""

from slct_jax._capture import Capture, check_capture
from slct_jax._errors import check_choice
from slct_jax._prepare.cone import cone_problem
from slct_jax._prepare.direct import direct_problem
from slct_jax._prepare.plan import Options, make_plan
from slct_jax._prepare.regrid import to_confocal
from slct_jax._solver.problem import Problem


def prepare(
    capture: Capture,
    method: str = "slct",
    *,
    depth: tuple[float, float] | None = None,
    material: str = "diffuse",
    resolution: int | None = None,
    gate: float | None = None,
    jitter_seconds: float | None = None,
    band: float | None = None,
    ambient: float | None = None,
    photon_value: float | None = None,
    crop: bool = True,
    min_significance: float = 1.5,
) -> Problem:
    """Gates a capture, finds its objects and builds the operator. Whatever is None is measured.

    Args:
        capture: from `load`, `simulate` or `Capture`.
        method: "slct", or "slct-paper" for Algorithm 1 as printed.
        depth: the (near, far) window to reconstruct, in metres.
        material: "diffuse" (fall-off r^4) or "retro" (r^2).
        resolution: pixels a side. By default that of the scan before `subsample`, or 64 for one
            that is scattered or has under 32 points a side.
        gate: drop the bins before this range, in metres.
        jitter_seconds: the timing resolution (FWHM).
        band: the width of the band-pass's Gaussian, in metres of range.
        ambient: the background for each bin and point, in the capture's units.
        photon_value: the capture's value for one photon, which sets the noise.
        crop: whether to solve only around the objects that were found.
        min_significance: the result is empty unless the brightest echo is this many times the
            brightest that noise alone gives.

    Raises:
        InputError: the capture holds no signal, or a setting is out of range.
    """
    check_capture(capture)
    options = Options(
        depth=depth,
        material=material,
        resolution=resolution,
        gate=gate,
        jitter_seconds=jitter_seconds,
        band=band,
        ambient=ambient,
        photon_value=photon_value,
        crop=crop,
        min_significance=min_significance,
    )
    if check_choice("method", method, ("slct", "slct-paper")) == "slct":
        return direct_problem(make_plan(capture, options))
    return cone_problem(make_plan(to_confocal(capture), options))
