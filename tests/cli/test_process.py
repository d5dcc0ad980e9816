"""What only a process of its own can show."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest


def python(*args, **options):
    command = [sys.executable, *args]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


@pytest.mark.parametrize(("args", "code"), [(["--help"], 0), (["fit", "absent.csv"], 1)])
def test_help_and_file_errors_load_nothing_heavy(args, code):
    result = python("-X", "importtime", "-m", "jaxcov", *args)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.returncode == code
    assert "click" in loaded
    assert not loaded & {"jax", "pandas", "pyarrow", "matplotlib", "sklearn"}


def test_the_writers_load_arrow_only_when_they_write():
    result = python("-c", "import sys, jaxcov._cli.rendering.csv_files; print(*sys.modules)")
    assert "jaxcov._cli.files.writing" in result.stdout.split()
    assert "pyarrow" not in result.stdout.split()


ENDED_WHILE_WRITING = """
import signal
from pathlib import Path
from jaxcov._cli.files.writing import write_all
write_all({Path("out/a.csv"): lambda draft: (draft.touch(), signal.raise_signal(signal.SIGTERM))})
"""
WITHOUT_PANDAS = """
import sys
sys.modules["pandas"] = None
from jaxcov._cli.files.tables import read_table
print(read_table("table.parquet").text_of("wait").tolist())
"""


def test_a_run_that_is_ended_while_it_writes_leaves_nothing(tmp_path):
    assert python("-c", ENDED_WHILE_WRITING, cwd=tmp_path).returncode == 143
    assert not list(tmp_path.iterdir())


def test_nanosecond_durations_need_no_pandas(tmp_path):
    waits = pa.array([0, 1_500_000_001, None], pa.duration("ns"))
    pyarrow.parquet.write_table(
        pa.table({"wait": waits, "x": [1.5, 2, 4]}), tmp_path / "table.parquet"
    )
    assert (
        python("-c", WITHOUT_PANDAS, cwd=tmp_path).stdout == "['0:00:00', '0:00:01.500000', '']\n"
    )


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    """The folder in which a process has fitted a table and kept its programs, and its output."""
    folder = tmp_path_factory.mktemp("first_run")
    x = np.random.default_rng(0).normal(size=(512, 3))
    x[0] = 50
    np.save(folder / "table.npy", x)
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("JAX_COMPILATION_CACHE_DIR")
        patch.setenv("JAXCOV_CACHE_DIR", str(folder / "programs"))
        result = python("-m", "jaxcov", "fit", "table.npy", "--json", cwd=folder)
    assert result.returncode == 0, result.stderr
    return folder, result.stdout


@pytest.fixture
def programs(run, first_run, monkeypatch):
    """Later runs find that table and those programs."""
    folder, _ = first_run
    shutil.copy(folder / "table.npy", ".")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("JAXCOV_CACHE_DIR", str(folder / "programs"))
    jax_cache = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    yield folder / "programs"
    jax.config.update("jax_compilation_cache_dir", jax_cache)


def test_jaxs_own_cache_keeps_the_quick_stages_too(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS")
    program = (
        "import jax; from jaxcov._cli.commands.running import running\n"
        "with running(): jax.jit(lambda x: x + 1)(1.0)"
    )
    assert python("-c", program).returncode == 0
    assert list(tmp_path.iterdir())


def test_a_kept_program_runs_in_a_new_process(first_run, programs):
    def entries():  # one that is compiled again is a new file
        return {path: path.stat().st_ino for path in programs.iterdir()}

    before = entries()
    second = python("-m", "jaxcov", "fit", "table.npy", "--json")
    assert (second.returncode, second.stderr, second.stdout) == (0, "", first_run[1])
    assert entries() == before != {}


@pytest.mark.usefixtures("programs")
def test_the_progress_bar_shows_the_steps_of_kept_programs(run):
    run("fit", "table.npy")
    with jax.no_tracing():
        result = run("fit", "table.npy", "--progress", "--json")
    assert re.search(r"Filtering the rows.*Scoring the rows", result.stderr, re.S)
    assert 1 in json.loads(result.stdout)["outliers"]


@pytest.mark.usefixtures("programs")
def test_files_are_written_when_nobody_reads_the_output():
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
