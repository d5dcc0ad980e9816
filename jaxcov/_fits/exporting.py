"""Names by which `jax.export` knows the result classes and the records inside them."""

import jax

from jaxcov._fits import layout


def register(*kinds: type) -> None:
    """Register named tuples, and dataclasses that have no static field."""
    for kind in kinds:
        name = f"jaxcov.{kind.__name__}"
        if issubclass(kind, tuple):
            jax.export.register_namedtuple_serialization(kind, serialized_name=name)
        else:
            jax.export.register_pytree_node_serialization(
                kind,
                serialized_name=name,
                serialize_auxdata=lambda _: b"",
                deserialize_auxdata=lambda _: (),
            )


_PARTS = [
    part
    for field in (layout.COVARIANCE | layout.COMPONENTS).values()
    for part in layout.walk(field)
]
register(*{part.kind for part in _PARTS if isinstance(part, layout.Record)})
