"""Compile time, memory and speed, on whichever backend JAX finds."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcov
from experiments.harness import figures, plain_calls
from experiments.harness.context import Context, Shape
from experiments.harness.fitting import LANES, estimator, vmapped
from experiments.harness.probe import CASES, EPS, command_seconds, probe
from experiments.harness.report import Report
from experiments.harness.samples import draw
from experiments.harness.timing import isolated, timed

PRIMAL_DUAL_EPS = 0.1
PRIMAL_DUAL_CASES = ("shell", "hidden_direction")


class Benchmark(NamedTuple):
    name: str
    shape: Shape
    measure: Callable[[Context, Shape], Iterable[float]]


def compile_seconds(context: Context, shape: Shape) -> Iterable[float]:
    return probe(context, "Filter", shape, CASES).compile_seconds[:1]


def in_units(context: Context, shape: Shape, program: str = "Filter") -> Iterable[float]:
    measured = probe(context, program, shape, CASES)
    return measured.seconds / measured.unit_seconds


def primal_dual_seconds(context: Context, shape: Shape) -> Iterable[float]:
    return probe(context, "PrimalDual", shape, PRIMAL_DUAL_CASES, PRIMAL_DUAL_EPS).seconds


def repeated_command(context: Context, shape: Shape) -> Iterable[float]:
    _compiling, *cached = command_seconds(shape, runs=6)
    return cached


def first_command(context: Context, shape: Shape) -> Iterable[float]:
    return command_seconds(shape, runs=1)


def training_step(context: Context, shape: Shape) -> Iterable[float]:
    """The gradient of a network with two hidden layers of 256, whose output is whitened."""
    rows, widths = shape[0], (64, 256, 256, shape[1])
    keys = jax.random.split(jax.random.key(0), len(widths))
    x = jax.random.normal(keys[-1], (rows, widths[0]))
    sizes = itertools.pairwise(widths)
    layers = [jax.random.normal(k, s) / s[0] ** 0.5 for k, s in zip(keys, sizes, strict=False)]

    def seconds(covariance: Callable[[jax.Array], jax.Array]) -> float:
        def loss(layers: list[jax.Array]) -> jax.Array:
            features = functools.reduce(lambda y, layer: jnp.tanh(y) @ layer, layers, x)
            whitened = jnp.linalg.solve(jnp.linalg.cholesky(covariance(features)), features.T)
            return jnp.mean((whitened[0] - x[:, 0]) ** 2)

        step = jax.jit(jax.grad(loss))
        return min(timed(step, layers)[1] for _ in range(50))

    plain = seconds(functools.partial(jnp.cov, rowvar=False))
    return [seconds(lambda y: jaxcov.robust_covariance(y).covariance) / plain]


def trial_milliseconds(context: Context, shape: Shape, trials: int) -> Iterable[float]:
    tables = [draw(shape, CASES[seed % len(CASES)], EPS, seed).x for seed in range(trials)]
    arguments = jnp.stack(tables), np.full(trials, EPS, np.float32)
    _compiling, *warm = [timed(vmapped, estimator(), *arguments)[1] for _ in range(8)]
    return [1000 * seconds / trials for seconds in warm]


@functools.cache
def _fresh(context: Context, function: Callable[..., dict[str, float]], *arguments: object) -> dict:
    return isolated(context, function, *arguments)


def fresh(function: Callable[..., dict[str, float]], figure: str, *arguments: object) -> Callable:
    """One figure of a function that is run once for each shape, in a process of its own."""
    return lambda context, shape: [_fresh(context, function, shape, *arguments)[figure]]


def plan(context: Context) -> list[Benchmark]:
    large, small = context.shape(100_000, 100), context.shape(1000, 8)
    many, few = (
        functools.partial(trial_milliseconds, trials=context.pick(count, LANES))
        for count in (128, 16)
    )
    first = functools.partial(fresh, plain_calls.first_calls)
    peak = functools.partial(fresh, plain_calls.peak)
    always = [
        Benchmark("first call, s", small, first("first", False)),
        Benchmark("another number of rows, s", small, first("other", False)),
        Benchmark("compile under jit, s", large, compile_seconds),
        Benchmark("time / x.T @ x", large, in_units),
        Benchmark("a trial under vmap, ms", small, many),
    ]
    slow_to_compile = [
        Benchmark("a trial under vmap, ms", (10_000, 32), few),
        Benchmark("first call on skewed rows, s", small, first("first", True)),
        Benchmark("time / x.T @ x", (1_000_000, 32), in_units),
        Benchmark("gradient / estimate", large, functools.partial(in_units, program="gradient")),
        Benchmark("peak memory / input", (1_000_000, 100), peak("over input", "function")),
        Benchmark("scikit-learn's whole process, GB", (3_000_000, 8), peak("GB", "scikit-learn")),
        Benchmark("a training step / one with jnp.cov", (256, 8), training_step),
        Benchmark("jaxcov fit, first run, s", (60, 11), first_command),
        Benchmark("jaxcov fit again, s", (5803, 36), repeated_command),
        Benchmark("PrimalDual warm, s", (10_000, 16), primal_dual_seconds),
    ]
    return always + context.pick(slow_to_compile, [])


def run(context: Context) -> Report:
    trials = pd.DataFrame(
        {"benchmark": f"{name} at {n}×{d}", "method": "jaxcov", "value": value}
        for name, (n, d), measure in context.track(plan(context), "benchmarks")
        for value in measure(context, (n, d))
    )
    table = trials.groupby("benchmark", sort=False).value.agg(median="median", worst="max")
    figure, (panel,) = figures.panels(1, "Benchmarks; bars span the attacks or repeats", 5)
    figures.dots(panel, trials, "benchmark", "value")
    panel.set(xscale="log", xlabel="in each line's own unit")
    notes = [
        "Each shape runs in a fresh process with no compilation cache. A first call is outside "
        "`jit`, and takes in the scores and the distances. Compiling includes tracing. The peak is "
        "beyond the imports, and counts the float32 input and the compiler; scikit-learn's input "
        f"is float64. Other times are warm, at eps = {EPS}, over {', '.join(CASES)}; PrimalDual's "
        f"are over {' and '.join(PRIMAL_DUAL_CASES)} at eps = {PRIMAL_DUAL_EPS}. The gradient is "
        "that of the covariance's squared norm with respect to the rows, the estimate included. "
        "The training step whitens the output of a network with two hidden layers of 256. The "
        "command is timed as a whole process, on a CSV file."
    ]
    return Report(trials, {"Measured": table}, figure, notes)
