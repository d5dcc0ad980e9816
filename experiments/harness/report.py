"""An experiment's results, as files and as Markdown."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.harness.figures import add_legend
from experiments.harness.machine import describe


def pivot(
    trials: pd.DataFrame, index: str | list[str], columns: str, value: str, how: str = "mean"
) -> pd.DataFrame:
    """A table in the trials' own order. One failed trial makes its cell NaN."""
    rows = [index] if isinstance(index, str) else index
    cells = trials.groupby([*rows, columns], sort=False)[value].agg(how, skipna=False)
    order = trials.set_index(rows).index.unique()
    return cells.unstack(columns).reindex(index=order, columns=trials[columns].unique())


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return "–"
    if 100 <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{round(value, 3) + 0.0:.3g}"


def markdown(tables: dict[str, pd.DataFrame], notes: list[str]) -> str:
    blocks = []
    for caption, table in tables.items():
        cells = table.reset_index().astype(object).map(_cell)
        blocks += [f"{caption}:", cells.to_markdown(index=False, disable_numparse=True)]
    return "\n\n".join([*blocks, *notes])


@dataclasses.dataclass(frozen=True)
class Report:
    """One row per trial, summary tables by their captions, a figure, and notes on the method."""

    trials: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    figure: Figure
    notes: list[str]

    def markdown(self) -> str:
        return markdown(self.tables, self.notes)

    def write(self, folder: Path, name: str, *, quick: bool, seconds: float) -> None:
        self.trials.to_csv(folder / f"{name}.csv", index=False, float_format="%.7g")
        tables = {
            caption: json.loads(table.reset_index().to_json(orient="records", double_precision=5))
            for caption, table in self.tables.items()
        }
        run = {"quick": quick, "seconds": round(seconds), "machine": describe()}
        text = json.dumps(
            run | {"notes": self.notes, "tables": tables}, indent=1, ensure_ascii=False
        )
        (folder / f"{name}.json").write_text(text + "\n", encoding="utf-8")
        add_legend(self.figure)
        self.figure.savefig(folder / f"{name}.png", dpi=130)
