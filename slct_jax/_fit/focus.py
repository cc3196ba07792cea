"""How a misaligned rig blurs an object.

Most of what an error of the rig does to the echoes, moving the object would do too. What is left is
a delay that grows as a square over the wall, like the error of a lens that is out of focus. It has
three numbers: along x, along y, and across the diagonals. They are the "focus", and are counted as
the percent by which the wall would have to be stretched to cause them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from slct_jax._capture.capture import Capture
from slct_jax._capture.geometry import LIGHT_SPEED
from slct_jax._capture.misalignment import Misalignment

_PERCENT = 0.01
_NUDGE = 1e-4  # The step of the finite differences, in metres or as a share.
_BESIDE = 0.01  # A second target this many metres away shows how an object's size changes.
_UNITS = np.array(Misalignment(1 / LIGHT_SPEED, 1, 1, 1, 1, 1))


class Defocus(NamedTuple):
    """The linearised effect of each field of a `Misalignment` on one object.

    Attributes:
        patterns: each point's delay for a unit of each number of the focus, in metres of path.
        focus: the focus that a unit of each field causes.
        shift: how far it seems to move the object, in metres along x, y and z.
        reading: from each point's delay to the focus that it would pass for.
        trends: orthonormal delays that a shift or the focus would account for.
    """

    patterns: Float[np.ndarray, "point 3"]
    focus: Float[np.ndarray, "3 field"]
    shift: Float[np.ndarray, "3 field"]
    reading: Float[np.ndarray, "3 point"]
    trends: Float[np.ndarray, "trend point"]


def defocus(
    stated: Capture, target: Float[np.ndarray, " 3"], errors: Misalignment | None = None
) -> Defocus:
    """For an object about `target`, near these errors or none."""
    errors = errors or Misalignment()
    paths = errors.paths(stated, target)

    def slopes(changed: Callable[[np.ndarray], np.ndarray], units: np.ndarray) -> np.ndarray:
        steps = np.diag(_NUDGE * units)
        return np.stack([(changed(step) - paths) / step.sum() for step in steps], axis=1)

    moves = slopes(lambda step: errors.paths(stated, target + step), np.ones(3))
    delays = slopes(lambda step: Misalignment(*(errors + step)).paths(stated, target), _UNITS)
    weight = (paths.min() / paths)[:, None] ** 2  # About the root of each point's light.

    def fitted(basis: np.ndarray) -> np.ndarray:
        return np.asarray(np.linalg.lstsq(weight * basis, weight * delays * _UNITS)[0] / _UNITS)

    shift = fitted(moves)
    delays -= moves @ shift
    sizes = np.linalg.norm(weight * delays, axis=0) + _NUDGE**2
    patterns = _PERCENT * delays[:, [1, 2, 5]] * [1, 1, sizes[1:3].mean() / sizes[5]]
    trends = np.linalg.qr(np.column_stack([moves, patterns, np.ones_like(paths)]))[0].T
    reading = np.linalg.pinv(weight * np.hstack([patterns, moves]))[:3] * weight.T
    return Defocus(patterns, fitted(patterns), shift, reading, trends)


def magnification(
    stated: Capture, target: Float[np.ndarray, " 3"], errors: Misalignment | None = None
) -> Float[np.ndarray, "3 field"]:
    """By what share a unit of each field seems to stretch an object along x, y and z."""
    beside = [defocus(stated, target + _BESIDE * np.eye(3)[k], errors).shift[k] for k in range(3)]
    return np.asarray((beside - defocus(stated, target, errors).shift) / _BESIDE)
