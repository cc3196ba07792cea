"""Registers our containers with JAX, so that `jit` takes them and `jax.export` stores them."""

import dataclasses
import json
from typing import Any, TypeVar

import jax

_Class = TypeVar("_Class", bound=type)


def pytree(cls: _Class) -> _Class:
    """Registers a NamedTuple or a dataclass under its own name, which stored programs hold.

    A dataclass's fields are leaves, unless their metadata says "static". So is the text in its
    `settings`, whose numbers are leaves.
    """
    name = f"slct_jax.{cls.__name__}"
    if not dataclasses.is_dataclass(cls):
        jax.export.register_namedtuple_serialization(cls, serialized_name=name)
        return cls
    static = [field.name for field in dataclasses.fields(cls) if field.metadata.get("static")]
    traced = [field.name for field in dataclasses.fields(cls) if field.name not in static]

    def flatten(node: Any) -> tuple[list[Any], str]:
        fields = dict(vars(node))
        settings = fields.get("settings", {})
        text = {key: value for key, value in settings.items() if isinstance(value, str)}
        fields["settings"] = {key: value for key, value in settings.items() if key not in text}
        fixed = json.dumps([[fields[key] for key in static], text], sort_keys=True)
        return [fields[key] for key in traced], fixed

    def unflatten(fixed: str, children: Any) -> Any:
        values, text = json.loads(fixed)
        values = [tuple(value) if isinstance(value, list) else value for value in values]
        fields = dict(zip(static + traced, [*values, *children], strict=True))
        return cls(**fields | ({"settings": text | fields["settings"]} if text else {}))

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    jax.export.register_pytree_node_serialization(
        cls, serialized_name=name, serialize_auxdata=str.encode, deserialize_auxdata=bytes.decode
    )
    return cls  # type: ignore[return-value]


def static(**default: Any) -> Any:
    """A dataclass field that is part of a pytree's structure: text, whole numbers or tuples."""
    return dataclasses.field(metadata={"static": True}, **default)
