"""Replace several files together: after a failure, every one is as it was."""

import os
import shutil
import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

# Writes one file's content to the path that it is given.
Writer = Callable[[Path], None]


def replace_all(writers: Mapping[Path, Writer]) -> None:
    """Write drafts beside the files, and swap them in only when all are whole.

    A file keeps its mode, and a pipe or a device is fed. An `OSError` names the file that failed.
    """
    drafts: dict[Path, Path] = {}
    try:
        # On a failure the swaps are undone first, then the drafts go, and last the new folders.
        with ExitStack() as new_folders, ExitStack() as scratch, ExitStack() as swaps:
            for path, write in writers.items():
                beside = None if _is_stream(path) else _folder(path, new_folders)
                folder = tempfile.TemporaryDirectory(prefix=".jaxcov-", dir=beside)
                drafts[path] = Path(scratch.enter_context(folder), "new")
                write(drafts[path])
            # What is sent to a pipe or a device cannot be taken back, so it goes last.
            for path in sorted(drafts, key=_is_stream):
                if _is_stream(path):
                    path.write_bytes(drafts[path].read_bytes())
                else:
                    _swap(drafts[path], Path(os.path.realpath(path)), swaps)
            swaps.pop_all()
            new_folders.pop_all()
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error


def _is_stream(path: Path) -> bool:
    return path.exists() and not path.is_file()


def _folder(path: Path, undo: ExitStack) -> Path:
    """The folder that holds the file itself, not a link to it. It is made if need be."""
    parents = Path(os.path.realpath(path)).parents
    for parent in reversed(parents):
        if not parent.exists():
            parent.mkdir(exist_ok=True)
            undo.callback(_remove_if_empty, parent)
    return parents[0]


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _swap(draft: Path, target: Path, undo: ExitStack) -> None:
    if target.exists():
        old = draft.with_name("old")
        with suppress(OSError):
            shutil.copymode(target, draft)
        try:
            os.link(target, old)  # so that the name is never without a file
        except OSError:
            target.replace(old)
        undo.callback(old.replace, target)
    else:
        undo.callback(target.unlink, missing_ok=True)
    draft.replace(target)
