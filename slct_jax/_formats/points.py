"""A user's list of wall points."""

import re
from pathlib import Path

import numpy as np

from slct_jax._base.errors import InputError
from slct_jax._base.files import PathLike, refusing_damage
from slct_jax._formats.container import open_container
from slct_jax._formats.scan import Points, shaped
from slct_jax._formats.text import is_ruler

_AXIS = re.compile(r"(?<![a-z])([xyz])(?![a-z])")
_UNIT = re.compile(r"(?<![a-z])(mm|cm)(?![a-z])")


def read_points(path: PathLike) -> tuple[Points, Points | None]:
    """The sensor's points in metres, and the laser's if they differ.

    They are the arrays `sensor` and `laser`, as lists or grids; or else one table with rows of x,y
    or x,y,z, whose titles may name the axes and their unit.
    """
    with refusing_damage(path), open_container(Path(path)) as file:
        if file.has("sensor", "laser"):
            ends = [file.array(name) for name in ("sensor", "laser")]
            shape = max(ends, key=np.size).shape[:-1]
            sensor, laser = (
                np.broadcast_to(shaped(name, points, shape), (*shape, 3))
                for name, points in zip(("sensor", "laser"), ends, strict=True)
            )
            return sensor, laser
        tables = [name for name, each in file.variables.items() if len(each.shape) == 2]
        if len(tables) != 1:
            raise InputError("Give the points as one table, with a row of x,y or x,y,z for each.")
        values = file.array(tables[0])
        titles = [title.lower() for title in file.attributes.get("titles", ())]
        named = {found[1]: k for k, title in enumerate(titles) if (found := _AXIS.search(title))}
        if len(titles) == values.shape[1] and {"x", "y"} <= named.keys():
            columns = [named[axis] for axis in "xyz" if axis in named]
            units = [(_UNIT.findall(titles[k]) or ["m"])[0] for k in columns]
            values = values[:, columns] * [{"m": 1, "cm": 1e-2, "mm": 1e-3}[u] for u in units]
        elif len(values) in (2, 3) and values.shape[1] > 3:
            values = values.T
        elif values.shape[1] > 2 and is_ruler(values[:, 0]) and values[1, 0] - values[0, 0] == 1:
            values = values[:, 1:]  # The rows' own numbers.
        if values.shape[1] not in (2, 3):
            raise InputError(f"The points have {values.shape[1]} columns; give x,y or x,y,z.")
        return np.pad(values, [(0, 0), (0, 3 - values.shape[1])]), None
