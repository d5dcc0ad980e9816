"""The command hands its reading flags to the reader as they were typed."""

import os
import sys
from types import SimpleNamespace

import click
import pytest

from jaxcov._cli import main
from jaxcov._cli.commands import options


def test_patterns_are_not_expanded_to_file_names_on_windows(tmp_path, monkeypatch):
    windows = SimpleNamespace(**vars(os) | {"name": "nt"})
    for module in (click.core, options):
        monkeypatch.setattr(module, "os", windows)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "x.csv").write_text("a,b\n1,2\n3,5\n")
    monkeypatch.setattr(sys, "argv", ["jaxcov", "fit", "~/x.csv", "--columns", "x*"])
    with pytest.raises(click.ClickException, match=r"there is no column 'x\*'"):
        main(standalone_mode=False)


@pytest.mark.parametrize("flag", [("--table", "2"), ("--skip", "4")])
def test_a_lower_table_is_chosen(run, tmp_path, flag):
    (tmp_path / "two.csv").write_text("a,b\n1,2\n3,5\n\nAnnual\np,q\n4,2\n7,9\n")
    result = run("fit", "two.csv", *flag, "--columns", "a", code=1)
    assert "The columns are 'p', 'q'" in result.output
