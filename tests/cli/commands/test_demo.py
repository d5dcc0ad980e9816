import math
import re

import pytest

import jaxcov
from jaxcov._cli.commands.demo import ATTACKS


def test_demo_recovers_the_truth(run):
    shown = run("demo", "--rows", "512", "--columns", "3", "--attack", "far-cluster").stdout
    sample, ours, good = map(float, re.findall(r" (\d+\.\d{3}) *$", shown, re.MULTILINE))
    assert ours < good + 0.1 * math.log(1 / 0.1) < sample / 100
    assert "Caught 51 of 51 bad rows" in shown
    assert re.search(r"Time: [\d.]+ s", shown)


@pytest.mark.parametrize("name", ATTACKS)
def test_every_choice_is_an_attack(name):
    assert callable(getattr(jaxcov.attacks, name.replace("-", "_")))


@pytest.mark.parametrize(("rows", "message"), [("20", "twice"), (str(10**14), "memory")])
def test_impossible_sizes_are_refused(run, rows, message):
    assert message in run("demo", "--rows", rows, code=2).stderr
