"""Finds the rig's misalignment, by fitting the surface and correcting the capture in turn.

A surface that was fitted to a blurred capture has bent itself to the blur, and one fit undoes only
part of that. So each correction is followed by a new start, until the focus no longer moves.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float

from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import LIGHT_SPEED
from slct_jax._capture.misalignment import TARGET, Misalignment
from slct_jax._fit.causes import NONE, Fault, deviation, usual_faults, weighed
from slct_jax._fit.focus import Defocus, defocus
from slct_jax._fit.task import centre_of
from slct_jax._results.result import Result

_Outcome = TypeVar("_Outcome")
Gauge: TypeAlias = Callable[[Misalignment], float]  # The nats explained with these errors mended.

_MOST_FITS = 8
# A probe finds about the first share of a true error on bright solids, and all of it if it is dim.
_GAINS = (0.4, 1.0)
# The prior rounds sharp edges, as a late time zero would. On solids that passes for a path of this
# many times the finest detail in a probe. The second figure is the scatter that this leaves in the
# final estimate.
_BIAS, _SCATTER = 0.4, 0.6
_APERTURE = 0.12  # There, a late time zero left delays of this share of itself over the wall.
# A surface that is out of focus shows each number only to this share of that blur. Taken as exact,
# its errors would pass for a twist, and the next surface would bend itself to fit that twist.
_ROUGH = 0.6
_SETTLED = 0.25  # The search ends when its next step is under so many deviations for each fit made.
_SUSPECT, _REFUTED = 0.5, 0.005  # Under these chances the stated rig is probed, and given up.
_PLANES_GAIN = 1.01  # A real fault, once mended, lets planes explain this many times as much.
_LEAST_SHARE = 0.02  # This keeps the deviations finite with no aperture, or no edge in view.
_BESIDE = 0.01  # A second target this many metres away shows how the object's size changes.


class Probe(NamedTuple, Generic[_Outcome]):
    """A fit, and where its focus went when it was then set free.

    Attributes:
        outcome: whatever the caller wants to keep of it.
        focus: in percent, as in `Defocus`.
        noise: the deviation of each of its numbers, by the fit's curvature.
        target: the centre of the surface, in metres.
        detail: the larger of a pixel and the detector's blur, in metres of path.
        outline: the share of the surface's outline that lies inside the window.
    """

    outcome: _Outcome
    focus: Float[np.ndarray, " 3"]
    noise: float
    target: Float[np.ndarray, " 3"]
    detail: float
    outline: float


def probe_of(outcome: _Outcome, result: Result, focus: Float[np.ndarray, " 3"]) -> Probe[_Outcome]:
    """For a refined result that holds some surface."""
    assert result.surface is not None
    there, settings = np.isfinite(result.depth), result.settings
    inner, whole = (
        sum(np.diff(mask, axis=axis).sum() for axis in (0, 1)) for mask in (there, np.pad(there, 1))
    )
    pitch = max(np.diff(np.asarray(axis))[0] for axis in (result.surface.x, result.surface.y))
    detail = max(float(pitch), settings["refine_jitter_seconds"] * LIGHT_SPEED)
    # What the model leaves unexplained does not average out over the points, as photon noise does.
    noise = settings["refine_focus_sd"] * max(np.asarray(result.history["refine_residual"])[-1], 1)
    return Probe(outcome, focus, noise, centre_of(result), detail, inner / whole)


def autofocus(
    stated: Capture,
    probe: Callable[[Misalignment, Float[np.ndarray, " 3"]], Probe[_Outcome] | None],
    first: Probe[_Outcome],
    trust: str | None,
    planes: Gauge | None = None,
) -> tuple[_Outcome, dict[str, Any]]:
    """The fit with the likeliest rig, and the settings that report that rig.

    Args:
        stated: the capture as it was given.
        probe: fits it with these errors mended, for an object about this point. None if it fails.
        first: the probe of the stated capture.
        trust: as in `Options`.
        planes: a room's, if they would show any error of the rig.
    """
    usual, gain = usual_faults(stated, trust), _GAINS[0]
    usual = _borne_out(usual, stated, first, planes) if planes else usual
    now, errors, cause, last = first, Misalignment(), NONE, None
    for fits in range(1, _MOST_FITS + 1):
        blur = defocus(stated, now.target, errors)
        left, noise = _measured(now, blur)
        if last is not None:  # The secant method: how much of the last step did the probe see?
            step = blur.focus @ np.subtract(errors, last[0])
            seen = (last[1] - left) @ step / (step @ step + noise)
            gain = float(np.clip(seen, *_GAINS))
        focus, unsure = blur.focus @ errors + left / gain, (_ROUGH * left[:2].mean() / gain) ** 2
        faults, rough = (
            weighed(usual, blur.focus, focus, v * np.eye(3)) for v in (noise, noise + unsure)
        )
        steps = {name: blur.focus @ (fault.mean - errors) for name, fault in faults.items()}
        reached = cause != NONE and steps[cause] @ steps[cause] < (_SETTLED * fits) ** 2 * noise
        judged = faults if reached else rough
        likeliest = max(judged, key=lambda name: judged[name].chance * (name != NONE))
        wanted, settled = Misalignment(*faults[likeliest].mean), reached and likeliest == cause
        if settled or faults[NONE].chance > _SUSPECT or fits == _MOST_FITS:
            break
        if (following := probe(wanted, now.target)) is None:
            break
        now, errors, cause, last = following, wanted, likeliest, (errors, left)
    if faults[NONE].chance > _REFUTED:
        now, errors, cause = first, Misalignment(), NONE
    return now.outcome, _report(stated, now.target, faults, errors, cause)


def as_stated(stated: Capture, first: Probe[Any], trust: str | None) -> dict[str, Any]:
    """The report for a rig that no fit has tested, and that may have any of the usual faults."""
    return _report(stated, first.target, usual_faults(stated, trust), Misalignment(), NONE)


def _borne_out(
    usual: dict[str, Fault], stated: Capture, first: Probe[Any], planes: Gauge
) -> dict[str, Fault]:
    """The stated rig, and the one fault that planes confirm. Their shape, at least, is known."""
    blur = defocus(stated, first.target)
    left, noise = _measured(first, blur)
    faults = weighed(usual, blur.focus, left / _GAINS[0], noise * np.eye(3))
    if faults[NONE].chance > _SUSPECT:
        return usual
    nats = {name: planes(Misalignment(*fault.mean)) for name, fault in faults.items()}
    best = max(nats, key=lambda name: nats[name] / (1 if name == NONE else _PLANES_GAIN))
    return {name: usual[name] for name in (NONE, best)}


def _measured(probe: Probe[Any], blur: Defocus) -> tuple[Float[np.ndarray, " 3"], float]:
    """The probe's focus less its bias, and the variance of each number of the true focus.

    Only edges and creases show the focus, and less so from a narrow range of angles. A surface that
    fills the window has none in view.
    """
    late = blur.focus[:, 0] * probe.detail / LIGHT_SPEED
    aperture = max(np.std(blur.patterns @ late) / probe.detail / _APERTURE, _LEAST_SHARE)
    scatter = np.hypot(_SCATTER * np.abs(late[:2]).mean() / aperture, probe.noise / _GAINS[0])
    return probe.focus - _BIAS * late, float(scatter / max(probe.outline, _LEAST_SHARE)) ** 2


def _report(
    stated: Capture,
    target: Float[np.ndarray, " 3"],
    faults: dict[str, Fault],
    errors: Misalignment,
    cause: str,
) -> dict[str, Any]:
    here, there = (
        defocus(stated, target + offset, errors).shift for offset in (0, np.array([_BESIDE, 0, 0]))
    )
    # No stated time zero is surer than the bins that it is counted in.
    rounding = np.diag(Misalignment(stated.bin_seconds / 2)) ** 2
    faults = {k: f._replace(covariance=f.covariance + rounding) for k, f in faults.items()}
    ways = dict(zip(errors._fields, np.eye(len(errors)), strict=True))
    ways |= {"depth": here[2], "scale": (there - here)[0] / _BESIDE}
    return (
        {"rig_cause": cause, "rig_cause_chance": float(faults[cause].chance)}
        | {f"rig_{name}": float(value) for name, value in errors._asdict().items()}
        | {f"rig_{name}_sd": deviation(faults, errors, way) for name, way in ways.items()}
        | dict(zip(TARGET, target.tolist(), strict=True))
    )
