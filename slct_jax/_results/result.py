"""The one result type."""

from __future__ import annotations

import dataclasses
from typing import Any, TypeAlias, TypeVar

import jax
from jaxtyping import Array, Float

Settings: TypeAlias = dict[str, Any]
# Between neighbouring pixels, a depth map that is steeper than this (68 degrees) has jumped.
STEEPEST_SLOPE = 2.5
_Class = TypeVar("_Class", bound=type)


def pytree_with_settings(cls: _Class) -> _Class:
    """Registers a dataclass with `method`, `notes` and `settings`. Text is static."""
    names = [
        f.name for f in dataclasses.fields(cls) if f.name not in ("method", "notes", "settings")
    ]

    def flatten(node: Any) -> tuple[tuple[Any, ...], Any]:
        text = tuple(sorted((k, v) for k, v in node.settings.items() if isinstance(v, str)))
        numbers = {k: v for k, v in node.settings.items() if not isinstance(v, str)}
        return (numbers, *(getattr(node, name) for name in names)), (node.method, node.notes, text)

    def unflatten(static: Any, children: Any) -> Any:
        method, notes, text = static
        numbers, *arrays = children
        fields = dict(zip(names, arrays, strict=True))
        return cls(**fields, method=method, notes=notes, settings={**dict(text), **numbers})

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


@pytree_with_settings
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A reconstruction. It is a pytree, so `vmap` adds a leading axis to every number in it.

    Attributes:
        volume: albedo, not negative. Its scale is arbitrary but linear in the counts.
        x: voxel centres across the wall in metres, ascending.
        y: voxel centres up the wall.
        z: voxel centres away from the wall.
        albedo: the front surface's albedo; 0 where there is no surface.
        depth: its z in metres; NaN where there is no surface.
        normal: its unit normal, towards the wall; (0, 0, -1) where there is no surface.
        history: one value for each iteration, by name; empty for a direct method.
        fit: how well the result explains the data, by name, where the method measures it.
        method: the method's name.
        settings: every setting used, the automatic ones too.
        notes: what was assumed, repaired or found doubtful.
    """

    volume: Float[Array, "x y z"]
    x: Float[Array, " x"]
    y: Float[Array, " y"]
    z: Float[Array, " z"]
    albedo: Float[Array, "x y"]
    depth: Float[Array, "x y"]
    normal: Float[Array, "x y 3"]
    history: dict[str, Float[Array, " iteration"]] = dataclasses.field(default_factory=dict)
    fit: dict[str, Float[Array, ""]] = dataclasses.field(default_factory=dict)
    method: str = ""
    settings: Settings = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"Result({self.method}, volume {getattr(self.volume, 'shape', '?')})"
