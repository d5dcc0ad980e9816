"""What the pickles of earlier releases look up by a module's name and their own.

The first release pickled a fit record by record. The records here only hold what it wrote, until
the fit is complete and can be restated in format 1. Later pickles name just `from_state`.
"""

import sys
from collections import namedtuple
from typing import Any

from jaxcov._fits.migrations import Stored
from jaxcov._fits.storing import FORMAT, from_state
from jaxcov._status import Status

# Modules that pickles name, and that are gone. When another goes, list it here.
RETIRED = (
    "jaxcov._estimators.metric",
    "jaxcov._estimators.moments",
    "jaxcov._estimators.results",
    "jaxcov._estimators.storing",
)

Certificate = namedtuple("Certificate", "eigenvalue threshold sensitivity")
Detector = namedtuple("Detector", "frame suspects distance_law rounding kept directional")
Frame = namedtuple("Frame", "centre scale transform root projector")
Law = namedtuple("Law", "points deviates")
Metric = namedtuple("Metric", "frame moments")
Model = namedtuple("Model", "metric detector")
Moments = namedtuple("Moments", "location covariance")
Stack = namedtuple("Stack", "items size")
Suspects = namedtuple("Suspects", "forms clusters")
Trace = namedtuple("Trace", "phase bound objective threshold steps dual_steps")
Units = namedtuple("Units", "origin remainder unit")


def _in_format_1(kind: str, fields: dict[str, Any]) -> Stored:
    arrays = {}

    def describe(value: object, path: str) -> dict[str, Any] | str | None:
        if isinstance(value, tuple):
            # Where today's code has a record of that name in that module, the pickle has filled it
            # by position, whatever its fields are called now.
            value = dict(zip(globals()[type(value).__name__]._fields, value, strict=False))
        elif isinstance(value, Status):
            value = vars(value)
        if isinstance(value, dict):
            return {"fields": {name: describe(v, f"{path}.{name}") for name, v in value.items()}}
        arrays[path] = value
        return None if value is None else path

    tree = {
        "kind": kind,
        "fields": {name: describe(v, f"fit.{name}") for name, v in fields.items()},
    }
    return {"format": FORMAT, "version": 1, "columns": None, "tree": tree, "arrays": arrays}


class CovarianceFit:
    """It becomes today's fit as soon as the pickle hands it its fields."""

    def __setstate__(self, fields: dict[str, Any]) -> None:
        fit = from_state(_in_format_1(type(self).__name__, fields))
        vars(self).update(vars(fit))
        self.__class__ = type(fit)  # type: ignore[assignment]


class MeanFit(CovarianceFit):
    pass


def stand_in_for_retired_modules() -> None:
    sys.modules.update(dict.fromkeys(RETIRED, sys.modules[__name__]))
