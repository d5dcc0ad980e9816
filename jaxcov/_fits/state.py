"""A fit's arrays by name, as a file or a pickle holds them.

An array's name is its path through the fit's fields, such as `fit.certificate.threshold`. A private
record stands by itself, as in `units.origin`. So renaming a field changes the stored format.
"""

import dataclasses
import json
import typing
from collections.abc import Sequence
from typing import Any

import jax


def _name(path: Sequence[str]) -> str:
    is_own = len(path) == 1 or not path[0].startswith("_")
    return ".".join(["fit"] * is_own + [part.lstrip("_") for part in path])


def _fields(kind: Any) -> dict[str, Any]:
    """The types of a record's fields, or nothing if `kind` is an array's."""
    if dataclasses.is_dataclass(kind):
        return {f.name: f.type for f in dataclasses.fields(kind) if not f.metadata.get("static")}
    return dict(kind.__annotations__) if hasattr(kind, "_fields") else {}


def _record(kind: Any) -> Any:
    """The record that this annotation allows, if any."""
    return next(filter(_fields, (kind, *typing.get_args(kind))), None)


def take_apart(fit: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(fit)
    return {_name([key.name for key in path]): leaf for path, leaf in leaves}


def put_together(kind: type, arrays: dict[str, Any]) -> Any:
    """The fit of this class. It raises a KeyError if an array is lacking or left over."""
    left = dict(arrays)

    def build(kind: Any, *path: str) -> Any:
        record, is_optional = _record(kind), type(None) in typing.get_args(kind)
        if record is None:
            return left.pop(_name(path), None) if is_optional else left.pop(_name(path))
        if is_optional and not any(name.startswith(_name([*path, ""])) for name in left):
            return None
        return record(**{name: build(own, *path, name) for name, own in _fields(record).items()})

    fit = build(kind)
    if left:
        raise KeyError(f"no fit has an array {min(left)!r}")
    return fit


_exported: set[type] = set()


def register_for_export(kind: Any) -> None:
    """Name this record, and all that are inside it, for `jax.export`."""
    if (record := _record(kind)) is None or record in _exported:
        return
    _exported.add(record)
    name = f"jaxcov.{record.__name__}"
    if issubclass(record, tuple):
        jax.export.register_namedtuple_serialization(record, serialized_name=name)
    else:
        jax.export.register_pytree_node_serialization(
            record,
            serialized_name=name,
            serialize_auxdata=lambda static: json.dumps(static).encode(),
            deserialize_auxdata=lambda text: tuple(n and tuple(n) for n in json.loads(text)),
        )
    for field in _fields(record).values():
        register_for_export(field)
