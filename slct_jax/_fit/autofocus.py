"""Says which error of the rig the fitted focus stands for, and how sure that is."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from slct_jax._capture.capture import Capture
from slct_jax._capture.misalignment import TARGET, Misalignment
from slct_jax._fit import constants
from slct_jax._fit.causes import NONE, Fault, deviation, usual_faults, weighed
from slct_jax._fit.findings import Findings
from slct_jax._fit.focus import defocus, magnification
from slct_jax._fit.instrument import WEAKER
from slct_jax._fit.scan import waves_over

_UNFINISHED = 0.15  # The shape follows a new focus slowly, so this share of it may be missed.
_SHARP = 0.5  # A linear result that is so many percent out of focus is as good a start as any.
_REFUTED = 0.01  # The stated rig is given up once it is less likely than this.


class Verdict(NamedTuple):
    """The likeliest rig.

    Attributes:
        faults: each explanation, given the photons.
        cause: the name of the one that is taken.
        near: whether the capture that was fitted had nearly that one's errors mended.
    """

    faults: dict[str, Fault]
    cause: str
    near: bool

    @property
    def stands(self) -> bool:
        """Whether the fit can go on with the capture that it has."""
        return self.cause == NONE or self.near

    @property
    def errors(self) -> Misalignment:
        """Those of the cause."""
        return Misalignment(*self.faults[self.cause].mean)


def ways_for(
    stated: Capture, target: Float[np.ndarray, " 3"], trust: str | None, cause: str | None = None
) -> Float[np.ndarray, "6 3"]:
    """The likeliest errors for each of three independent numbers of the focus, of unit variance.

    They are those of one cause, or of all together.
    """
    faults, effect = usual_faults(stated, trust), defocus(stated, target).focus
    usual = sum(fault.covariance for name, fault in faults.items() if cause in (None, name))
    variances, axes = np.linalg.eigh(effect @ usual @ effect.T)
    shown = variances > 1e-6 * variances.max()
    return np.asarray(usual @ effect.T @ axes * shown / np.sqrt(np.where(shown, variances, 1)))


def verdict_on(
    stated: Capture,
    target: np.ndarray,
    trust: str | None,
    mended: Misalignment,
    found: Findings,
    gain: float,
) -> Verdict:
    """For a fit of the capture with these errors mended.

    The focus is unsure by the photons' noise, by what the points' own delays may hold of its
    patterns by chance, and by the detail that a voxel cannot follow. Nor is it surer than the
    `gain` in nats says, by which the free focus has lowered the score beyond chance.
    """
    blur = defocus(stated, target, mended)
    waves = waves_over(np.stack([stated.laser, stated.sensor]).reshape(2, -1, 3)) * WEAKER
    smooth = blur.reading @ waves * found.spreads["smooth_delay"]
    own = found.spreads["point_delay"] ** 2 / min(len(waves), len(found.mean)) * len(waves)
    own += (constants.UNRESOLVED_DELAY * found.voxel) ** 2 * len(waves)
    noise = smooth @ smooth.T + own * blur.reading @ blur.reading.T
    noise += np.mean((found.focus_draws @ blur.focus.T) ** 2) * np.eye(3)
    moved, focus = (blur.focus @ e for e in (found.errors, np.array(mended) + found.errors))
    unsure = np.outer(moved, moved) / (2 * max(gain, 0) + 1)
    unsure += _UNFINISHED**2 * np.mean(focus**2) * np.eye(3)
    faults = weighed(usual_faults(stated, trust), blur.focus, focus, noise + unsure)
    proven = faults[NONE].chance < _REFUTED
    cause = max(faults, key=lambda name: faults[name].chance) if proven else NONE
    left = blur.focus @ (faults[cause].mean - mended)
    alike = np.array_equal(np.abs(faults[cause].mean) > 0, np.abs(mended) > 0)
    near = left @ np.linalg.solve(noise + _SHARP**2 * np.eye(3), left) < len(left)
    return Verdict(faults, cause, bool(alike and near))


def report(
    stated: Capture, target: np.ndarray, faults: dict[str, Fault], cause: str, errors: Misalignment
) -> dict[str, Any]:
    """The settings that describe a rig with these errors."""
    # No stated time zero is surer than the bins that it is counted in.
    rounding = np.diag(Misalignment(stated.bin_seconds / 2)) ** 2
    faults = {k: f._replace(covariance=f.covariance + rounding) for k, f in faults.items()}
    ways = dict(zip(errors._fields, np.eye(len(errors)), strict=True))
    ways["depth"] = defocus(stated, target, errors).shift[2]
    ways["scale"] = magnification(stated, target, errors)[0]
    return (
        {"rig_cause": cause, "rig_cause_chance": float(faults[cause].chance)}
        | {f"rig_{name}": float(value) for name, value in errors._asdict().items()}
        | {f"rig_{name}_sd": deviation(faults, errors, way) for name, way in ways.items()}
        | dict(zip(TARGET, target.tolist(), strict=True))
    )
