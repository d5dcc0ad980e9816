"""How much memory the process may still take. It imports no JAX, since the command asks early."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath


def available_bytes() -> int:
    """What the machine and its container allow."""
    import psutil

    return min([psutil.virtual_memory().available, *cgroup_limits(Path("/"))])


def cgroup_limits(root: Path) -> Iterator[int]:
    """The limits of this process's control group and of each above it, in either version."""
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):  # not Linux
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = PurePosixPath(groups[controller].lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # not mounted here, or "max"
                yield int((root / "sys/fs/cgroup" / controller / folder / name).read_text())
