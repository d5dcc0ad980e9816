"""Compile time, memory and speed beside their targets, on whichever backend JAX finds."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcov
from experiments.harness import figures
from experiments.harness.context import Context, Shape
from experiments.harness.fitting import LANES, estimator, single, vmapped
from experiments.harness.probe import CASES, EPS, command_seconds, probe
from experiments.harness.report import Report
from experiments.harness.samples import draw
from experiments.harness.timing import timed

# PrimalDual's targets are set at this corruption.
PRIMAL_DUAL_EPS = 0.1
PRIMAL_DUAL_CASES = ("shell", "hidden_direction")


class Benchmark(NamedTuple):
    name: str
    shape: Shape
    measure: Callable[[Context, Shape], Iterable[float]]
    summary: str  # how the measurements become the one number that must not exceed the target
    target: float


def compile_seconds(context: Context, shape: Shape) -> Iterable[float]:
    return probe(context, "Filter", shape, CASES).compile_seconds[:1]


def peak_over_input(
    context: Context, shape: Shape, cases: tuple[str, ...], program: str = "Filter"
) -> Iterable[float]:
    measured = probe(context, program, shape, cases)
    return (measured.peak_mb / measured.input_mb)[:1]


def in_units(context: Context, shape: Shape, program: str = "Filter") -> Iterable[float]:
    measured = probe(context, program, shape, CASES)
    return measured.seconds / measured.unit_seconds


def primal_dual_seconds(context: Context, shape: Shape) -> Iterable[float]:
    return probe(context, "PrimalDual", shape, PRIMAL_DUAL_CASES, PRIMAL_DUAL_EPS).seconds


def repeated_command(context: Context, shape: Shape) -> Iterable[float]:
    _compiling, *cached = command_seconds(shape, runs=6)
    return cached


def vmap_over_loop(context: Context, shape: Shape, trials: int) -> Iterable[float]:
    tables = [
        jnp.asarray(draw(shape, CASES[seed % len(CASES)], EPS, seed).x) for seed in range(trials)
    ]
    batch = functools.partial(
        vmapped, estimator(), jnp.stack(tables), np.full(trials, EPS, np.float32)
    )

    def loop() -> list[jaxcov.CovarianceFit]:
        return [single(estimator(), x, np.float32(EPS)) for x in tables]

    _compiling, *warm = [timed(batch)[1] / timed(loop)[1] for _ in range(3)]
    return warm


def plan(context: Context) -> list[Benchmark]:
    large, tall = context.shape(100_000, 100), context.shape(1_000_000, 32)
    trials = context.pick(256, LANES)
    memory = functools.partial(peak_over_input, cases=context.pick(("shell",), CASES))
    batching = functools.partial(vmap_over_loop, trials=trials)
    always = [
        Benchmark("compile, s", large, compile_seconds, "max", 10),
        Benchmark("peak memory / NumPy input", context.shape(1_000_000, 100), memory, "max", 4),
        Benchmark("median time / x.T @ x", large, in_units, "median", 25),
        Benchmark("worst time / x.T @ x", large, in_units, "max", 60),
        Benchmark(f"{trials} trials, vmap / loop", context.shape(2000, 8), batching, "median", 1),
    ]
    resident = functools.partial(memory, program="resident")
    gradient = functools.partial(in_units, program="gradient")
    slow_to_compile = [
        Benchmark("peak memory / JAX input", (1_000_000, 100), resident, "max", 4),
        Benchmark("compile, s", (10_000, 32), compile_seconds, "max", 10),
        Benchmark("median time / x.T @ x", tall, in_units, "median", 15),
        Benchmark("gradient / estimate", large, gradient, "median", 1.5),
        Benchmark("jaxcov fit again, s", (5803, 36), repeated_command, "median", 3),
        Benchmark("PrimalDual warm, s", (10_000, 16), primal_dual_seconds, "max", 10),
        Benchmark("PrimalDual warm, s", (20_000, 32), primal_dual_seconds, "max", 120),
    ]
    return sorted(always + context.pick(slow_to_compile, []), key=lambda each: each[:2])


def run(context: Context) -> Report:
    rows, summaries = [], []
    for name, (n, d), measure, summary, target in context.track(plan(context), "benchmarks"):
        values = pd.Series(list(measure(context, (n, d))))
        label, measured = {"benchmark": f"{name} at {n}×{d}"}, values.agg(summary)
        rows += [label | {"value": value, "target": target} for value in values]
        met = "yes" if measured <= target else "no"
        summaries.append(
            label | {"measured": measured, "target, at most": float(target), "met": met}
        )
    trials, table = pd.DataFrame(rows), pd.DataFrame(summaries).set_index("benchmark")

    figure, (panel,) = figures.panels(1, "Benchmarks: left of the line meets the target", 5)
    shares = (
        trials.assign(share=trials.value / trials.target).groupby("benchmark", sort=False).share
    )
    centres = table.measured / table["target, at most"]
    bars = np.maximum([centres - shares.min(), shares.max() - centres], 0)
    panel.errorbar(
        centres, table.index, xerr=bars, fmt="o", capsize=2, label="measured, with range"
    )
    figures.target(panel.xaxis, 1)
    panel.invert_yaxis()
    figures.short_log_axis(panel, "measured / target")
    notes = [
        "Each shape runs in a fresh process with no compilation cache, and compiling includes "
        "tracing. The peak is beyond the imports, and counts the float32 input and the "
        f"compiler. Times are warm, at eps = {EPS}, over {', '.join(CASES)}. PrimalDual's is the "
        f"slower of {' and '.join(PRIMAL_DUAL_CASES)} at eps = {PRIMAL_DUAL_EPS}. The gradient is "
        "that of the covariance's squared norm with respect to the rows, the estimate included. "
        "The command is timed as a whole process, on a CSV file that it has fitted before."
    ]
    return Report(trials, {"Measured beside the targets": table}, figure, notes)
