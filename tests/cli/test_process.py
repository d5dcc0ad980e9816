"""What only a process of its own can show."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest


def python(*args, stdin=None):
    command = [sys.executable, *args]
    return subprocess.run(command, stdin=stdin, capture_output=True, text=True, check=False)


@pytest.mark.parametrize(("args", "code"), [(["--help"], 0), (["fit", "absent.csv"], 1)])
def test_help_and_file_errors_load_nothing_heavy(args, code):
    result = python("-X", "importtime", "-m", "jaxcov", *args)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.returncode == code
    assert "click" in loaded
    assert not loaded & {"jax", "pandas", "pyarrow", "matplotlib", "sklearn"}


def test_a_kept_program_runs_in_a_new_process(run):
    np.save("table.npy", np.random.default_rng(0).normal(size=(512, 3)))
    first = run("fit", "table.npy", "--json")
    second = python("-m", "jaxcov", "fit", "table.npy", "--json")
    assert (second.returncode, second.stderr, second.stdout) == (0, "", first.stdout)


def test_files_are_written_when_nobody_reads_the_output(run):
    np.save("table.npy", np.random.default_rng(0).normal(size=(512, 3)))
    run("fit", "table.npy")
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "jaxcov", "fit", "table.npy", "--out", "out", "--progress"]
    subprocess.run(command, stdout=writer, stderr=writer, check=False)
    os.close(writer)
    assert len(Path("out/rows.csv").read_text().splitlines()) == 513


def test_redirected_input_is_not_overwritten(tmp_path):
    (tmp_path / "rows.csv").write_text("x\n1\n2\n")
    with (tmp_path / "rows.csv").open() as file:
        result = python("-m", "jaxcov", "fit", "-", "--out", str(tmp_path), stdin=file)
    assert result.returncode == 1
    assert "never overwritten" in result.stderr
