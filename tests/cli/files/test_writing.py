"""Files are replaced all together or not at all, and never by something of another kind."""

import errno
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcov._cli.files.tables import TableError
from jaxcov._cli.files.writing import write_all, write_text

NAMES = ["a.csv", "b.csv", "new/deeper/c.csv"]
FULL = OSError(errno.ENOSPC, "No space left on device")


def contents(folder):
    return {path: path.is_file() and path.read_text() for path in folder.rglob("*")}


@given(st.sets(st.sampled_from(NAMES[:2])), st.sampled_from(NAMES), st.booleans())
def test_a_failure_changes_nothing(existing, failing, while_swapping):
    replace = Path.replace

    def swap(draft, target):
        if draft.name == "new" and target.name == Path(failing).name:
            raise FULL
        return replace(draft, target)

    with tempfile.TemporaryDirectory() as name, mock.patch.object(Path, "replace", swap):
        folder = Path(name)
        for old in existing:
            (folder / old).write_text("old")
        before = contents(folder)
        writers = {folder / each: partial(write_text, text="new") for each in NAMES}
        if not while_swapping:
            writers[folder / failing] = mock.Mock(side_effect=FULL)
        with pytest.raises(TableError, match=f"{Path(failing).name}: No space left"):
            write_all(writers)
        assert contents(folder) == before


def test_a_link_is_written_through(tmp_path):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.write_text("old")
    link.symlink_to(real)
    write_all({link: partial(write_text, text="new")})
    assert link.is_symlink()
    assert contents(tmp_path) == {real: "new", link: "new"}


@pytest.mark.parametrize("flag", ["--report", "--save"])
@pytest.mark.parametrize("name", ["data.csv", "data.txt", "data"])
def test_a_table_is_not_overwritten_by_something_else(run, flag, name):
    Path(name).write_text("a,b\n1,2\n")
    assert flag in run("fit", "other.csv", flag, name, code=1).stderr
    assert Path(name).read_text() == "a,b\n1,2\n"
