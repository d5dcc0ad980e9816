"""A refusal, before the work starts, of a table that would not fit in memory."""

from contextlib import suppress
from pathlib import Path

import psutil

from jaxcov._cli.tables.table import TableError

# Peak use of the whole command, rounded up from measurements.
BYTES_PER_CELL = 48
BYTES_PER_TEXT_BYTE = 6
# The solver holds a few dozen d×d float32 matrices, and the output a few in float64.
BYTES_PER_COVARIANCE_ENTRY = 256

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit(requested: float | None) -> float:
    """Bytes that the command may use: as asked, or what the machine and its container allow."""
    if requested is not None:
        return requested
    limits = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no container, or "max"
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_memory(limit: float, *, cells: int = 0, text_bytes: int = 0, columns: int = 0) -> None:
    """Raise unless that many cells, that much text and a covariance of that width fit."""
    covariance = BYTES_PER_COVARIANCE_ENTRY * columns**2
    needed = BYTES_PER_CELL * cells + BYTES_PER_TEXT_BYTE * text_bytes + covariance
    if needed <= limit:
        return
    remedy = (
        f"The covariance of {columns:,} columns takes most of that: choose fewer with --columns"
        if 2 * covariance > needed
        else "Fit a random sample of the rows"
    )
    raise TableError(
        f"the table is too large for memory: it needs {_size(needed)} or more, and the limit is "
        f"{_size(limit)}. {remedy}, or raise the limit with --max-memory."
    )


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
