"""A refusal, before the work starts, of a table that would not fit in memory."""

from jaxcov._cli.files.tables.table import ReadOptions, TableError

# Peak use of the whole command, rounded up from measurements.
BYTES_PER_CELL = 48
BYTES_PER_TEXT_BYTE = 6
# The fit holds dozens of d×d float32 matrices, and the output a few in float64. With more rows than
# columns the solver runs too, and the peak is twice that.
BYTES_PER_COVARIANCE_ENTRY = 320
# Each column costs time to read, fitted or not. A covariance this wide would need terabytes.
MOST_COLUMNS = 100_000


def check_width(options: ReadOptions, *, columns: int, numeric: int = 0) -> None:
    """Raise before the cells are read, if the columns are too many to read or to fit."""
    if columns > MOST_COLUMNS:
        raise TableError(
            f"the table is too wide: it has {columns:,} columns, and at most {MOST_COLUMNS:,} "
            "are read. Put each observation on a row of its own, or save fewer columns."
        )
    if not (options.columns or options.exclude or options.reference):
        check_memory(options.max_memory, columns=numeric)


def check_memory(limit: float, *, cells: int = 0, text_bytes: int = 0, columns: int = 0) -> None:
    """Raise unless that many cells, that much text and a covariance of that width fit."""
    covariance = BYTES_PER_COVARIANCE_ENTRY * columns**2 * (2 if cells > columns**2 else 1)
    needed = BYTES_PER_CELL * cells + BYTES_PER_TEXT_BYTE * text_bytes + covariance
    if needed <= limit:
        return
    remedy = (
        f"The covariance of {columns:,} columns takes most of that: choose fewer with --columns "
        "(in Python, robust_pca and poison_scores take any number)"
        if 2 * covariance > needed
        else "Fit a random sample of the rows"
    )
    raise TableError(
        f"the table is too large for memory: it needs {_size(needed)} or more, and the limit is "
        f"{_size(limit)}. {remedy}, or raise the limit with --max-memory."
    )


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
