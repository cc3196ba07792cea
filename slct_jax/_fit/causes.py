"""Which error of the rig explains a measured focus.

The echoes show three numbers, and a `Misalignment` has six: a late time zero blurs an object just
as a larger wall does, or one that bulges. So the faults are weighed by Bayes' rule. At most one is
taken to be large, and each is as likely as its usual size makes it.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import bin_ranges, scanned_points, spread
from slct_jax._capture.misalignment import Misalignment

_Covariance: TypeAlias = Float[np.ndarray, "field field"]

NONE = "none"
_CHANCES = {NONE: 0.8, "time": 0.1, "size": 0.05, "shape": 0.05}  # Before any photon is counted.
_LATE_SECONDS = 135e-12  # The usual error of a time zero that was set by eye: 4 cm of path.
_STRETCH, _ASPECT = 0.06, 0.01  # That of a wall's size on both axes, and on each beyond that.
_BOW = 0.02  # That of a board's shape, as a share of its width.
_BOUNCE_REACH = 0.015  # A record that peaks within this range of time zero holds the wall's bounce.
_HALVINGS = 20  # These find a distance to a millionth of the largest.
_WITHIN = 0.954  # A Gaussian error lies within two deviations this often.


class Fault(NamedTuple):
    """One explanation: how likely it is, and the errors that it implies."""

    chance: float
    mean: Float[np.ndarray, " field"]
    covariance: _Covariance


def usual_faults(capture: Capture, trust: str | None) -> dict[str, Fault]:
    """What is expected of a rig. What `calibrate` measured, or the user trusts, is held firmly."""
    known, late = capture.calibration, _LATE_SECONDS
    stretch, aspect, bow = _STRETCH, _ASPECT, _BOW * spread(scanned_points(capture))
    peak = np.nansum(capture.histograms.reshape(-1, capture.histograms.shape[-1]), axis=0).argmax()
    if "zero_first_seconds" in known or abs(bin_ranges(capture)[peak]) < _BOUNCE_REACH:
        late = capture.bin_seconds / 2
    if "wall_residual" in known:
        stretch, bow = known.get("wall_size_error", stretch), known["wall_residual"] / 2
    late *= trust != "time"
    stretch, aspect, bow = np.multiply((stretch, aspect, bow), trust != "wall")
    spreads = {
        NONE: [Misalignment()],
        "time": [Misalignment(late)],
        "size": [Misalignment(0, *pair) for pair in ((stretch, stretch), (aspect, 0), (0, aspect))],
        "shape": [Misalignment(0, 0, 0, *one) for one in bow * np.eye(3)],
    }
    return {
        name: Fault(_CHANCES[name], np.zeros(len(ways[0])), np.transpose(ways) @ ways)
        for name, ways in spreads.items()
        if name == NONE or np.any(ways)
    }


def weighed(
    faults: Mapping[str, Fault],
    effect: Float[np.ndarray, "3 field"],
    focus: Float[np.ndarray, " 3"],
    noise: Float[np.ndarray, "3 3"],
) -> dict[str, Fault]:
    """The faults once `focus` = `effect` @ errors is measured, with the covariance `noise`."""
    found = {}
    for name, (chance, _, usual) in faults.items():
        expected = effect @ usual @ effect.T + noise
        gain = np.linalg.solve(expected, effect @ usual).T
        surprise = focus @ np.linalg.solve(expected, focus) + np.linalg.slogdet(expected)[1]
        found[name] = np.log(chance) - surprise / 2, gain @ focus, usual - gain @ effect @ usual
    total = np.logaddexp.reduce([odds for odds, *_ in found.values()])
    return {name: Fault(np.exp(odds - total), *rest) for name, (odds, *rest) in found.items()}


def deviation(
    faults: Mapping[str, Fault], taken: Misalignment, way: Float[np.ndarray, " field"]
) -> float:
    """Half the distance within which `way` @ (errors - `taken`) lies 95 times in 100.

    For one Gaussian this is its standard deviation. A rival fault widens it, unless it is unlikely.
    """
    chance, offset, variance = np.transpose(
        [(f.chance, way @ (f.mean - taken), way @ f.covariance @ way) for f in faults.values()]
    )
    width = np.sqrt(np.maximum(variance, 0))
    near, far = 0.0, 1.1 * float(np.max(np.abs(offset) + 3 * width))
    width, erf = math.sqrt(2) * (width + 1e-9 * far + 1e-300), np.vectorize(math.erf)
    for _ in range(_HALVINGS):
        reach = (near + far) / 2
        inside = (erf((reach - offset) / width) + erf((reach + offset) / width)) / 2 @ chance
        near, far = (near, reach) if inside >= _WITHIN else (reach, far)
    return far / 2
