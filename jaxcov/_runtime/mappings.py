"""Room for compiled programs.

On CPU a fit's kernels take about 2,000 memory mappings. Linux allows a process 65,530 by default,
and XLA crashes when they run out, so a loop over thirty table shapes would end the process.
"""

from pathlib import Path

# One more program must fit, and so must whatever the caller compiles.
CROWDED = 0.6


def are_crowded() -> bool:
    """Whether this process has used most of its mappings. Other systems have no such limit."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > CROWDED * limit
    except OSError:
        return False
