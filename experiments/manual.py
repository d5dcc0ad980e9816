"""Write docs/results.md from the recorded results: `python -m experiments.manual`."""

import json
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from experiments import EXPERIMENTS
from experiments.harness.report import markdown

RESULTS = Path(__file__).resolve().parent / "results"
PAGE = RESULTS.parents[1] / "docs" / "results.md"

OPENING = """\
# Results

These are our measurements, not the paper's guarantees. To repeat them, in a clone:

```sh
pip install -e ".[experiments]"   # or ".[embeddings]", which that one experiment needs
python -m experiments             # about half an hour; or name some, or add --quick
python -m experiments.manual      # rewrites this page
```

The R peers need `Rscript` with robustbase (Debian's `r-cran-robustbase`), and are skipped without
it. Every trial, the package versions and the hardware are in
[`experiments/results/`](../experiments/results). The recorded runs are from two shared virtual
cores of an AMD EPYC, where the time of `x.T @ x` itself varies by a factor of two between runs.

*Excess* is the multiplicative error beyond that of the good rows' own covariance, in units of
eps·ln(1/eps)."""

# What the tables do not say by themselves.
READINGS = {
    "dimension": (
        "`Filter`'s excess falls with d, since more dimensions give a bad row more ways to show. "
        "At d = 128 there are only 2.4·d² rows, and `hidden_direction` stays under the sampling "
        "noise of Ψ's spectrum. That is all `PrimalDual` looks at, so it keeps those rows and "
        "reports `OK`. `Filter` also searches single directions, and finds them."
    ),
    "corruption": (
        "`Filter` breaks down between eps = 0.2 and 0.3, and `PrimalDual` between 0.1 and 0.2. The "
        "status does not reliably say so: that many bad rows can give the mixture a Gaussian's "
        "fourth moments, which is all that the certificate sees."
    ),
    "peers": (
        "jaxcov loses on a first call, which compiles; on subtle attacks in a tiny table; and in "
        "time to Tyler's estimator, which is as fast or faster but does not withstand these "
        "attacks. Nothing here withstands `matched`. A dash is a failed fit."
    ),
    "embeddings": (
        "jaxcov alone finds both the trigger word, which the top component misses, and the near "
        "duplicates, which MinCovDet takes for the core of the data. No method finds the trigger "
        "phrase, which barely moves an embedding."
    ),
    "benchmarks": (
        "Compiling takes about 20 ms for each of several hundred small kernels, and a table with a "
        "pilot sample has two sets of them. The compiler also keeps about 0.8 GB, which is half of "
        "the peak memory."
    ),
}


def sections() -> Iterator[str]:
    yield OPENING
    for name, about in EXPERIMENTS.items():
        record = json.loads((RESULTS / f"{name}.json").read_text(encoding="utf-8"))
        tables = {caption: pd.DataFrame(rows) for caption, rows in record["tables"].items()}
        tables = {caption: table.set_index(table.columns[0]) for caption, table in tables.items()}
        yield f"## `{name}`: {about}"
        yield markdown(tables, record["notes"])
        reading = [READINGS[name]] if name in READINGS else []
        yield " ".join([*reading, f"([Figure](../experiments/results/{name}.png))"])


def page() -> str:
    return "\n\n".join(sections()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
