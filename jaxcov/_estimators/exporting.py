"""Names for the parts of a fit, so that `jax.export` can serialise a function that returns one."""

import jax

from jaxcov._estimators.inputs import Units
from jaxcov._estimators.measures import Model
from jaxcov._estimators.metric import Metric
from jaxcov._estimators.moments import Moments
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


def register(*dataclasses: type) -> None:
    """Register the parts, and these dataclasses, which have no static field."""
    for part in PARTS:
        jax.export.register_namedtuple_serialization(
            part, serialized_name=f"jaxcov.{part.__name__}"
        )
    for kind in dataclasses:
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=f"jaxcov.{kind.__name__}",
            serialize_auxdata=lambda _: b"",
            deserialize_auxdata=lambda _: (),
        )
