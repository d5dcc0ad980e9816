"""The name under which each array of a fit is stored, and its place among today's records.

The names are the stored format, and docs/storing.md says what they mean. A record may be renamed,
split or reordered by a change to this file alone. A part that is new, or that changes its meaning,
needs a step in `migrations.py`.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from jax.typing import ArrayLike

from jaxcov._fits.completing import CellModel
from jaxcov._fits.distance_laws import DistanceLaws
from jaxcov._fits.metric import Metric
from jaxcov._fits.moments import Moments
from jaxcov._fits.ranking import Ranking
from jaxcov._fits.scoring import Calibration, Scorer
from jaxcov._fits.units import Units
from jaxcov._models.cells import CellTest
from jaxcov._numerics.conditioning import Limits
from jaxcov._numerics.saddlepoint import Law
from jaxcov._numerics.skew import Unskewing
from jaxcov._numerics.whitening import Frame
from jaxcov._operator.certificate import Certificate
from jaxcov._solvers.detector import Detector
from jaxcov._solvers.primal_dual.refinement import Trace
from jaxcov._solvers.rejection import Fences, Regions, Rejection, Rescaling
from jaxcov._solvers.suspects import Stack, Suspects
from jaxcov._status import Status

Parts = dict[str, ArrayLike]


class Record(NamedTuple):
    kind: type
    fields: Mapping[str, "Layout"]


class Omissible(NamedTuple):
    """A field that is None in some fits, which then store none of its parts."""

    layout: "Layout"


# A string is the name of one array.
Layout = str | Record | Omissible


def record(kind: type, /, **fields: Layout) -> Record:
    return Record(kind, fields)


def _whitening(owner: str) -> Record:
    return record(
        Frame,
        centre=f"{owner}.whitening.centre",
        scale=f"{owner}.whitening.scale",
        transform=f"{owner}.whitening.transform",
        root=f"{owner}.whitening.inverse",
        projector=f"{owner}.whitening.projector",
    )


def _law(owner: str) -> Record:
    return record(Law, points=f"{owner}.quantiles", deviates=f"{owner}.deviates")


def _unskewing(owner: str) -> Record:
    return record(
        Unskewing,
        centre=f"{owner}.unskewing.centre",
        scale=f"{owner}.unskewing.scale",
        skew=f"{owner}.unskewing.skew",
    )


_ESTIMATE = record(
    Metric,
    frame=_whitening("estimate"),
    moments=record(Moments, location="estimate.location", covariance="estimate.covariance"),
)
_TAIL_TESTS = record(
    Detector,
    frame=_whitening("tests"),
    suspects=record(
        Suspects,
        forms=record(Stack, items="tests.forms", size="tests.form_count"),
        clusters=record(Stack, items="tests.clusters", size="tests.cluster_count"),
    ),
    distance_law=_law("tests.distance"),
    rounding="tests.rounding",
    kept="tests.kept_weight",
    directional="tests.directions_only",
    flags=Omissible("tests.flagged"),
)
_REJECTION = record(
    Rejection,
    centre="rejection.centre",
    scale="rejection.scale",
    regions=record(
        Regions,
        matrices="rejection.regions.scores",
        intervals="rejection.regions.intervals",
        used="rejection.region_count",
    ),
    fences=record(
        Fences,
        matrix="rejection.fences.scores",
        middle="rejection.fences.medians",
        reach="rejection.fences.inverse_distances",
        unskewing=Omissible(_unskewing("rejection.fences")),
    ),
    rescaling=Omissible(
        record(
            Rescaling,
            frame=_whitening("rejection.rescaling"),
            lengths=record(
                Law,
                points="rejection.rescaling.log_lengths",
                deviates="rejection.rescaling.log_factors",
            ),
        )
    ),
)
_RANKING = record(
    Ranking,
    centre="ranking.centre",
    scale="ranking.scale",
    core_centre="ranking.core_centre",
    core_transform="ranking.core_transform",
    anchors="ranking.neighbours",
    laws="ranking.quantiles",
)
_CELLS = record(
    CellModel,
    moments=record(Moments, location="cells.location", covariance="cells.covariance"),
    test=record(
        CellTest,
        limits=record(Limits, at_mean="cells.limits", slopes="cells.slopes"),
        bounds="cells.bounds",
    ),
    floor="cells.floor",
    unskewing=Omissible(_unskewing("cells")),
)
_TRACE = record(
    Trace,
    phase="fit.trace.phase",
    bound="fit.trace.bound",
    objective="fit.trace.objective",
    threshold="fit.trace.threshold",
    steps="fit.trace.steps",
    dual_steps="fit.trace.dual_steps",
)

# The fields of each result class. The model is a position in memory, and a name once it is stored.
MODEL = "fit.model"
MEAN: dict[str, Layout] = {
    "location": "fit.location",
    "weights": "fit.weights",
    "status": record(Status, code="fit.status.code"),
    "certificate": record(
        Certificate,
        eigenvalue="fit.certificate.eigenvalue",
        threshold="fit.certificate.threshold",
        sensitivity="fit.certificate.sensitivity",
    ),
    "nonfinite_rows": "fit.nonfinite_rows",
    "_weightless": "fit.weightless_rows",
    "_units": record(Units, origin="units.origin", remainder="units.remainder", unit="units.unit"),
    "_offset": "units.location",
}
COVARIANCE: dict[str, Layout] = MEAN | {
    "covariance": "fit.covariance",
    "rank": "fit.rank",
    "products": "fit.products",
    "trace": Omissible(_TRACE),
    "error_bound": "fit.error_bound",
    "sampled_rows": "fit.sampled_rows",
    "shrinkage": "fit.shrinkage",
    "_outliers": "fit.outliers",
    "_model": record(
        Scorer,
        metric=_ESTIMATE,
        detector=_TAIL_TESTS,
        rejection=_REJECTION,
        ranking=_RANKING,
        cutoff="fit.score_cutoff",
        with_detector="tests.can_flag",
        made_by=MODEL,
        coarseness=Omissible("estimate.coarseness"),
        off_range_gain=Omissible("estimate.off_range_gain"),
        calibration=Omissible(
            record(Calibration, law=_law("calibration"), inflation="calibration.inflation")
        ),
        cells=Omissible(_CELLS),
    ),
}
CELLWISE: dict[str, Layout] = COVARIANCE | {"cell_scores": "fit.cell_scores"}
COMPONENTS: dict[str, Layout] = MEAN | {
    "components": "fit.components",
    "variances": "fit.variances",
    "total_variance": "fit.total_variance",
    "within_cutoff": "fit.within_cutoff",
    "from_cutoff": "fit.from_cutoff",
    "_laws": Omissible(
        record(
            DistanceLaws,
            within=_law("calibration.within"),
            beyond=_law("calibration.from"),
            both=_law("calibration.both"),
            kept="calibration.kept_weight",
        )
    ),
}


def walk(layout: Layout) -> Iterator[Layout]:
    """This layout and all that are inside it."""
    yield layout
    if isinstance(layout, Omissible):
        yield from walk(layout.layout)
    elif isinstance(layout, Record):
        for field in layout.fields.values():
            yield from walk(field)


def take_apart(value: Any, layout: Layout) -> Parts:
    if isinstance(layout, str):
        return {layout: value}
    if isinstance(layout, Omissible):
        return {} if value is None else take_apart(value, layout.layout)
    return {
        name: part
        for field, inner in layout.fields.items()
        for name, part in take_apart(getattr(value, field), inner).items()
    }


def put_together(parts: Parts, layout: Layout) -> Any:
    if isinstance(layout, str):
        return parts[layout]
    if isinstance(layout, Omissible):
        is_stored = any(isinstance(name, str) and name in parts for name in walk(layout))
        return put_together(parts, layout.layout) if is_stored else None
    return layout.kind(
        **{name: put_together(parts, inner) for name, inner in layout.fields.items()}
    )
