import importlib
import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.image import imread
from rich.progress import Progress

from experiments import EXPERIMENTS, SLOW_TO_COMPILE, diakonikolas
from experiments.__main__ import RESULTS, main
from experiments.harness import defences, rivals, text
from experiments.harness.context import Context, Unavailable
from experiments.harness.report import markdown, pivot
from experiments.harness.samples import draw
from experiments.harness.serial import counter
from experiments.harness.timing import isolated, peak_bytes
from tests.samples import slow

ROOT = Path(__file__).parents[1]


def by_method(trials, column):
    return trials.groupby("method")[column]


def check_sweep(trials):
    worst = by_method(trials, "excess").max(skipna=False)
    assert worst["Filter"] < 1
    assert worst["sample covariance"] > 4
    assert worst["good rows alone"] == 0


def check_corruption(trials):
    check_sweep(trials[(trials.eps == 0.05) & (trials.attack != "matched")])
    assert not (trials.bounded > trials.bound).any()
    assert trials.eps.nunique() == 2
    assert by_method(trials, "certified").mean()["Filter"] > 0.8


def check_conditioning(trials):
    check_sweep(trials)
    excess = pivot(trials, "condition", "method", "excess").Filter
    assert excess[1e4] == pytest.approx(excess[1], abs=0.1)


def check_peers(trials):
    excess = by_method(trials, "excess").max()
    assert excess[["Filter", "MinCovDet", "OGK"]].max() < 1
    assert excess["Tyler"] > 5
    assert ("R covMcd" in excess) == (rivals.r_version() is not None)


def check_diakonikolas(trials):
    excess = pivot(trials, "set-up", "method", "excess")
    assert (excess.Filter < 0.2).all()
    assert excess.loc["spiked", "sample covariance"] > 100


def check_real(trials):
    errors = pivot(trials, "attack", "method", "error")
    assert errors.jaxcov.max() < 0.1 < errors.MinCovDet.min()
    assert errors.loc["shell", "sample covariance"] > 0.5


def check_corpus(trials):
    errors = pivot(trials.dropna(subset="fault"), "fault", "method", "error")
    assert errors.jaxcov["clean"] < 0.1 < errors.MinCovDet["clean"]
    assert errors.jaxcov["wrong unit"] < 0.1 < 100 < errors["sample covariance"]["wrong unit"]


def check_cells(trials):
    errors = pivot(trials.dropna(subset="attack"), "attack", "method", "error")
    assert (errors['incomplete="use"'] < errors["pandas, pairwise"]).all()
    assert trials["wrong cells found"].min() > 0.7


def check_chosen(trials):
    worst = trials.groupby("model").excess.max()
    assert worst.gaussian <= worst.auto < 4 < worst.general
    harm = trials.groupby("model").harm.mean()
    assert harm.auto < 0.3 < harm.gaussian


def check_reach(trials):
    assert trials.found.all()


def check_serial(trials):
    steps = trials.set_index("attack")["loop steps"]
    assert 0 < steps.clean < steps.many_directions


def check_backend(trials):
    answers = trials.dropna(subset="excess on CPU")
    assert answers.attack.tolist() == ["clean", "far_cluster", "shell"]
    assert (answers.excess < 0.5).all()
    assert not answers["flags unlike a second run's"].any()
    assert (answers["vmap, apart"] < 1e-3).all()
    assert trials["fit, ms"].count() == 5


def check_misses(trials):
    missed = trials.groupby("λ / threshold").missed.mean()
    assert missed[1.4] < 0.15 < missed[1.05]


def check_embeddings(trials):
    auc = pivot(trials, "poison", "method", "auc")
    assert auc.shape == (3, 4)
    assert auc.poison_scores.trigger_word > 0.8 > auc["ridge distance"].trigger_word
    assert auc["top component"].near_duplicates > 0.8


def check_wide(trials):
    gaps = pivot(trials, "attack", "method", "gap")
    assert (gaps.robust_pca < 1.05 * gaps["good rows alone"]).all()
    assert gaps.PCA["one direction"] > 1.2 * gaps.robust_pca["one direction"]


def check_benchmarks(trials):
    assert trials.benchmark.nunique() == 5
    assert np.isfinite(trials.value).all()


def check_mean(trials):
    beyond = by_method(trials[trials.attack == "one_point"], "beyond")
    assert beyond.max()["Filter, neither"] < beyond.min()["sample mean"]


def check_scores(trials):
    auc = pivot(trials, "attack", "method", "auc")
    assert (auc.outlier_scores[["shell", "hidden_direction"]] > 0.95).all()
    assert auc.mahalanobis["shell"] < 0.7


def check_sketch(trials):
    for _, group in trials.groupby("method"):
        exponent = np.polyfit(np.log(group.d), np.log(group.rows), 1)[0]
        assert exponent == pytest.approx(2, abs=0.25)


def check_alarms(trials):
    got = pivot(trials, "asked", "method", "got").jaxcov
    assert got[0.01] < 0.025 < got[0.05] < 0.08


def check_stream(trials):
    assert trials.rows.tolist() == [8 * 1024 * passes for passes in range(1, 9)]


def check_supervised(trials):
    errors = by_method(trials, "error").max()
    assert errors.jaxcov < 0.05 < 0.3 < errors["least squares"]
    wrong = by_method(trials, "wrong").max()
    assert wrong["jaxcov, pooled"] < 1.5 < wrong.QDA


CHECKS = {
    "supervised": check_supervised,
    "alarms": check_alarms,
    "stream": check_stream,
    "dimension": check_sweep,
    "corruption": check_corruption,
    "rows": check_sweep,
    "conditioning": check_conditioning,
    "peers": check_peers,
    "diakonikolas": check_diakonikolas,
    "real": check_real,
    "corpus": check_corpus,
    "cells": check_cells,
    "chosen": check_chosen,
    "reach": check_reach,
    "backend": check_backend,
    "serial": check_serial,
    "misses": check_misses,
    "embeddings": check_embeddings,
    "wide": check_wide,
    "benchmarks": check_benchmarks,
    "mean": check_mean,
    "scores": check_scores,
    "sketch": check_sketch,
}


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_every_experiment_imports(name):
    assert callable(importlib.import_module(f"experiments.{name}").run)


@pytest.mark.parametrize("names", [["sketch"], slow([])], ids=["one", "all"])
def test_quick_run_writes_sound_numbers(tmp_path, names):
    command = [sys.executable, "-W", "error", "-m", "experiments", "--quick", "--out", tmp_path]
    done = subprocess.run([*command, *names], cwd=ROOT, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    for name in names or EXPERIMENTS.keys() - SLOW_TO_COMPILE:
        assert f"## {name}: " in done.stdout
        CHECKS[name](pd.read_csv(tmp_path / f"{name}.csv"))
        written = (tmp_path / f"{name}.json").read_text(encoding="utf-8")
        assert json.loads(written)["machine"]["packages"]["numpy"] == np.__version__
        assert str(tmp_path) not in written
        assert imread(tmp_path / f"{name}.png").std() > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sketch", "--quick", "--out", str(RESULTS)], "would overwrite"),
        (["sketch", "--out", str(Path(__file__, "below"))], "Cannot create"),
        (["sketches"], "is not one of"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 2
    assert message in result.output


def test_missing_optional_dependencies_are_noticed(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    assert rivals.r_version() is None
    with pytest.raises(Unavailable, match="huggingface_hub is missing"):
        text.minilm()


@pytest.mark.parametrize("peer", ["mcd", "ogk", "tyler", "covMcd", "covOGK"])
def test_peers_are_scaled_for_gaussian_rows(peer):
    sample = draw((3000, 3), "clean", 0.1, seed=0)
    if hasattr(rivals, peer):
        estimate = getattr(rivals, peer)(sample.x + 5)
    elif rivals.r_version() is None:
        pytest.skip("R with robustbase is not installed")
    else:
        (estimate,) = rivals.run_r(peer, [sample.x + 5]).covariances
    ratios = np.linalg.eigvals(np.linalg.solve(np.cov(sample.x.T), estimate)).real
    assert ratios == pytest.approx(np.ones(3), abs=0.12)


def test_a_fresh_process_does_not_inherit_the_peak():
    held = np.ones(50_000_000)
    assert isolated(Context(False, Progress()), peak_bytes) < held.nbytes < peak_bytes()


def test_skewed_noise_has_the_published_variances():
    rows = diakonikolas.skewed_noise(np.random.default_rng(0), 100_000, 10)
    expected = [0.5**2 * 2 / 3] * 5 + [0.8**2 * 2] * 4 + [100 * 101 / 3]
    assert np.linalg.eigvalsh(np.cov(rows.T)) == pytest.approx(expected, rel=0.03)


def test_a_failed_trial_is_not_averaged_away():
    trials = pd.DataFrame({"d": 8, "method": "Filter", "excess": [0.1, np.nan]})
    assert "–" in markdown({"Excess": pivot(trials, "d", "method", "excess")}, [])


def test_loop_steps_and_decompositions_are_counted():
    def function(x):
        x = jax.lax.while_loop(lambda x: x[0, 0] > 2, jnp.linalg.cholesky, x)
        longer = lambda x: jax.lax.fori_loop(0, 50, lambda _, x: x + 1, x)  # noqa: E731
        return jax.lax.platform_dependent(x, cpu=longer, default=lambda x: x)

    assert counter(function)(100 * jnp.eye(2)).tolist() == [3, 3]


def test_spectre_finds_a_signature_that_the_top_component_misses():
    x = np.random.default_rng(0).standard_normal((1000, 30)) * np.r_[[5] * 3, [1] * 27]
    x[:50, 10] += 7
    assert (np.argsort(-defences.spectre(x, 0.05))[:75] < 50).sum() >= 48
    assert (np.argsort(-defences.top_component(x))[:75] < 50).sum() < 15
