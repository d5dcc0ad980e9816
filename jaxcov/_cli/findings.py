"""A fit joined to its table: what the terminal, the files and the report all show."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcov._cli.settings import Settings
from jaxcov._cli.tables import Table
from jaxcov._cli.tables.table import counted

if TYPE_CHECKING:
    from jaxcov import CovarianceFit

# A row is explained by at most this many columns, each with at least this share of its distance.
_MOST_CAUSES = 3
_LEAST_SHARE = 0.05


def _as_flags(message: str) -> str:
    """The message with Python's keywords written as flags."""
    message = re.sub(r'model="(\w+)"', r"--model \1", message)
    return re.sub(r"\b(eps|shrinkage)\b", r"--\1", message)


class Row(NamedTuple):
    row: int  # counted from 1, without the header and blank lines
    line: int | None
    label: str | None
    weight: float
    distance: float
    score: float
    outlier: bool
    columns: dict[str, float]  # the largest shares of the distance

    @property
    def causes(self) -> str:
        return ", ".join(f"{name} {share:.0%}" for name, share in self.columns.items())


@dataclass(frozen=True)
class Findings:
    source: str
    table: Table
    settings: Settings
    fit: "CovarianceFit"
    distances: np.ndarray
    scores: np.ndarray
    shares: np.ndarray  # (n, d), of each row's distance

    @cached_property
    def weights(self) -> np.ndarray:
        return np.asarray(self.fit.weights)

    @cached_property
    def incomplete(self) -> np.ndarray:
        return np.asarray(~np.isfinite(self.table.values).all(axis=1))

    @cached_property
    def outliers(self) -> np.ndarray:
        """The rows that the fit flagged, as opposed to those with a missing value."""
        return np.asarray(self.fit.outliers) & ~self.incomplete

    @property
    def advice(self) -> str:
        return _as_flags(self.fit.status.message)

    @property
    def locations(self) -> list[str]:
        """Each column's location, with enough digits to place it within its spread."""
        location = self.fit.precise_location()
        spread = np.sqrt(np.diag(np.asarray(self.fit.covariance)))
        with np.errstate(all="ignore"):
            extra = np.nan_to_num(np.log10(np.abs(location) / spread)).clip(0, 11).astype(int)
        return [f"{value:.{4 + more}g}" for value, more in zip(location, extra, strict=True)]

    def summary(self) -> dict[str, str]:
        """The fit in a few labelled lines."""
        from jaxcov._estimators.results import describe_bound, describe_certificate  # needs JAX

        rows, width = self.table.values.shape
        used, flagged = rows - self.incomplete.sum(), self.outliers.sum()
        settings = self.settings
        unused = f" ({rows - used:,} not used)" if used < rows else ""
        return {
            "Table": f"{rows:,} rows{unused}, {counted(width, 'column')}, rank {self.fit.rank}",
            "Method": f"eps {settings.eps:g}, {self.fit.model} model, {settings.solver} solver"
            + (f", shrinkage {settings.shrinkage:g}" if settings.shrinkage else ""),
            "Status": f"{self.fit.status.name}. {self.advice}",
            "Certificate": describe_certificate(self.fit),
            "Accuracy": _as_flags(describe_bound(self.fit)),
            "Outliers": f"{flagged:,} of {used:,} rows ({flagged / used:.1%})",
        }

    def ranked(self, most: int, *, flagged_only: bool = False) -> list[Row]:
        """The complete rows with the highest scores: the flagged ones, and then the others."""
        rows = np.flatnonzero(self.outliers if flagged_only else ~self.incomplete)
        order = np.lexsort((-self.distances[rows], -self.scores[rows], ~self.outliers[rows]))
        return [self._row(int(index)) for index in rows[order[:most]]]

    def _row(self, index: int) -> Row:
        table, shares = self.table, self.shares[index]
        largest = np.argsort(-shares, kind="stable")[:_MOST_CAUSES]
        least = min(_LEAST_SHARE, shares[largest[0]])
        return Row(
            row=index + 1,
            line=None if table.lines is None else int(table.lines[index]),
            label=None if table.labels is None else table.labels[index],
            weight=float(self.weights[index]),
            distance=float(self.distances[index]),
            score=float(self.scores[index]),
            outlier=bool(self.outliers[index]),
            columns={table.columns[j]: float(shares[j]) for j in largest if shares[j] >= least > 0},
        )

    def listing(self, rows: list[Row]) -> tuple[list[str], list[list[str]], set[int]]:
        """Headers, cells as text, and the positions of the numeric columns."""
        table = self.table
        columns: list[tuple[str, bool, list[str]]] = [("Row", True, [str(r.row) for r in rows])]
        if table.lines is not None:
            columns.append(("Line", True, [str(r.line) for r in rows]))
        if table.label_name is not None:
            columns.append((table.label_name, False, [str(r.label) for r in rows]))
        columns += [
            ("Score", True, [f"{r.score:.4g}" for r in rows]),
            ("Distance", True, [f"{r.distance:.4g}" for r in rows]),
            ("Weight", True, [f"{r.weight:.2f}" for r in rows]),
            ("Outlier", False, ["yes" if r.outlier else "no" for r in rows]),
            ("Mostly from", False, [r.causes for r in rows]),
        ]
        headers, is_numeric, cells = zip(*columns, strict=True)
        numeric = {position for position, flag in enumerate(is_numeric) if flag}
        return list(headers), [list(row) for row in zip(*cells, strict=True)], numeric
