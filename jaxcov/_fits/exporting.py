"""Names by which `jax.export` knows the result classes and the records inside them."""

import json

import jax

from jaxcov._fits import layout


def register(*kinds: type) -> None:
    """Register named tuples, and dataclasses whose static fields are tuples of text or None."""
    for kind in kinds:
        name = f"jaxcov.{kind.__name__}"
        if issubclass(kind, tuple):
            jax.export.register_namedtuple_serialization(kind, serialized_name=name)
        else:
            jax.export.register_pytree_node_serialization(
                kind,
                serialized_name=name,
                serialize_auxdata=lambda static: json.dumps(static).encode(),
                deserialize_auxdata=lambda text: tuple(n and tuple(n) for n in json.loads(text)),
            )


_PARTS = [
    part
    for field in (layout.COVARIANCE | layout.COMPONENTS).values()
    for part in layout.walk(field)
]
register(*{part.kind for part in _PARTS if isinstance(part, layout.Record)})
