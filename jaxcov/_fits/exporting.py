"""Names for the parts of a fit, by which `jax.export` and a stored state know them."""

import jax

from jaxcov._fits.measures import Model
from jaxcov._fits.metric import Metric
from jaxcov._fits.moments import Moments
from jaxcov._fits.units import Units
from jaxcov._models.general.groups import Groups, Regions
from jaxcov._models.general.ranking import Ranking
from jaxcov._models.general.sieve import Sieve
from jaxcov._numerics.saddlepoint import Law
from jaxcov._numerics.whitening import Frame
from jaxcov._operator.certificate import Certificate
from jaxcov._solvers.detector import Detector
from jaxcov._solvers.primal_dual.refinement import Trace
from jaxcov._solvers.suspects import Stack, Suspects

# An exported function names these, so each keeps its name and the order of its fields.
PARTS = (
    Certificate,
    Detector,
    Frame,
    Groups,
    Law,
    Metric,
    Model,
    Moments,
    Ranking,
    Regions,
    Sieve,
    Stack,
    Suspects,
    Trace,
    Units,
)


KINDS: dict[str, type] = {}


def register(*kinds: type) -> None:
    """Register named tuples, and dataclasses that have no static field."""
    for kind in kinds:
        name, KINDS[kind.__name__] = f"jaxcov.{kind.__name__}", kind
        if issubclass(kind, tuple):
            jax.export.register_namedtuple_serialization(kind, serialized_name=name)
        else:
            jax.export.register_pytree_node_serialization(
                kind,
                serialized_name=name,
                serialize_auxdata=lambda _: b"",
                deserialize_auxdata=lambda _: (),
            )


register(*PARTS)
