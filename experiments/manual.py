"""Write the pages of results from their records: `python -m experiments.manual`."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

import pandas as pd

from experiments import EXPERIMENTS
from experiments.harness.report import markdown

RESULTS = Path(__file__).resolve().parent / "results"
# The manual has these experiments. The others have a page beside their data.
HEADLINE = ("dimension", "corruption", "chosen", "reach", "peers", "corpus", "alarms", "benchmarks")

OPENING = """\
# Results

These are our measurements, not the paper's guarantees. To repeat them, in a clone:

```sh
pip install -e ".[experiments]"   # corpus and embeddings have extras of their names
python -m experiments             # over an hour; or name some, or add --quick
python -m experiments.manual      # rewrites this page
```

The R peers need `Rscript` with robustbase. The runs are from two shared cores of an Intel Xeon,
where the time of `x.T @ x` itself varies twofold.
[The other experiments](../experiments/results/README.md) stand beside every trial's data.
[The reference](reference.md) says what each attack is.

*Excess* is the multiplicative error beyond that of the good rows' own covariance, in units of
eps·ln(1/eps)."""

OTHERS_OPENING = """\
# The other experiments

[Results](../../docs/results.md) has the headline ones, and says how to repeat any. Each has
every trial in a CSV file here, and its package versions and hardware in a JSON file."""

# What the tables do not say by themselves.
READINGS = {
    "dimension": (
        "`Filter`'s excess falls with d, since more dimensions give a bad row more ways to show. "
        "At d = 128 there are only 2.4·d² rows, and `hidden_direction` stays under the sampling "
        "noise of Ψ's spectrum. That is all `PrimalDual` looks at, so it keeps those rows and "
        "reports `OK`. `Filter` also searches single directions, and finds them."
    ),
    "corruption": (
        "From eps = 0.2, a wrong answer of `PrimalDual` can have the status `OK`. The error bound "
        "is the honest signal there: it is huge or infinite."
    ),
    "chosen": (
        "Taking away chosen rows leaves the table less Gaussian, so the default keeps part of the "
        "attack, and mostly says `AMBIGUOUS`. The same rule is what spares a clean tail."
    ),
    "real": (
        "Where an attack is mild and sets no group apart, the sample covariance can do better than "
        "jaxcov, which also removes some of a table's own small groups."
    ),
    "corpus": (
        "jaxcov removes some of a clean table's own small groups, so under a mild attack the "
        "sample covariance is nearer. OGK is faster than an eager call, whose small programs are "
        "compiled in haste. Under `jit` only the covariance is computed."
    ),
    "supervised": (
        "jaxcov is slower than least squares, Huber's regression and scikit-learn's classifiers. "
        "Rows of ordinary length among predictors that are not Gaussian mostly stay, and do as "
        "much harm as to least squares. Where a few rows dominate a skewed column, as in engel, "
        "they go, and the line is that of the others."
    ),
    "alarms": (
        "Where jaxcov removes some of a table's own rows, as in wine and anes96, new rows "
        "like those are alarms at any rate. These tables have many rows for their columns, which "
        "suits EllipticEnvelope's cut at its own rows' quantile."
    ),
    "peers": (
        "jaxcov loses on a first call, which here compiles under `jit`, and Tyler's estimator is "
        "faster. At 60×4 OGK is half as fast, and jaxcov loses to attacks that look like a tail. "
        "In 32 columns no method here withstands `matched`. A dash is a failed fit."
    ),
    "learned": (
        "Where an attack is not found, jaxcov does no better than the sample covariance. `reach` "
        "says how often that is for `matched`."
    ),
    "backend": (
        "This run is from a CPU, so its columns that compare with the CPU say nothing yet."
    ),
    "embeddings": ("No method finds the trigger phrase, which barely moves an embedding."),
    "benchmarks": (
        "Every round whitens and counts all the rows, and an attack with many parts takes many "
        "rounds. A peak holds the input, JAX's copy of it and the compiler."
    ),
}


def sections(names: Iterable[str], figures: str) -> Iterator[str]:
    for name in names:
        record = json.loads((RESULTS / f"{name}.json").read_text(encoding="utf-8"))
        tables = {caption: pd.DataFrame(rows) for caption, rows in record["tables"].items()}
        tables = {caption: table.set_index(table.columns[0]) for caption, table in tables.items()}
        yield f"## `{name}`: {EXPERIMENTS[name]}"
        yield markdown(tables, record["notes"])
        reading = [READINGS[name]] if name in READINGS else []
        yield " ".join([*reading, f"([Figure]({figures}{name}.png))"])


def pages() -> dict[Path, str]:
    others = [name for name in EXPERIMENTS if name not in HEADLINE]
    parts = {
        RESULTS.parents[1] / "docs" / "results.md": [
            OPENING,
            *sections(HEADLINE, "../experiments/results/"),
        ],
        RESULTS / "README.md": [OTHERS_OPENING, *sections(others, "")],
    }
    return {path: "\n\n".join(own) + "\n" for path, own in parts.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
