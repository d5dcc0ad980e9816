"""Room for compiled programs.

On CPU a fit's kernels take about 1,500 memory mappings. Linux allows a process 65,530 by default,
and XLA crashes when they run out, so a loop over thirty table shapes would end the process.
"""

from pathlib import Path

# The programs that other threads are compiling must still fit, and so must the caller's own.
CROWDED = 0.6


def share_used() -> float:
    """Of the mappings that this process may have. Other systems have no such limit."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:
        return 0.0


def are_crowded() -> bool:
    return share_used() > CROWDED
