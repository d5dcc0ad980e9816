"""Counting a program's loop steps and decompositions, as it is lowered for an accelerator.

The program's jaxpr is run here with a tally threaded through its loops, taking the accelerator's
side wherever it depends on the platform.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal

DECOMPOSITIONS = {"cholesky", "eigh", "geqrf", "lu", "qr", "svd"}
STEP, DECOMPOSITION = np.eye(2, dtype=np.int32)


def _while(
    tally: Any,
    values: list,
    *,
    cond_jaxpr: Any,
    body_jaxpr: Any,
    cond_nconsts: int,
    body_nconsts: int,
) -> tuple:
    tests, rest = values[:cond_nconsts], values[cond_nconsts:]
    fixed, first = rest[:body_nconsts], rest[body_nconsts:]
    return lax.while_loop(
        lambda state: _run(cond_jaxpr, state[0], tests + state[1])[1][0],
        lambda state: _run(body_jaxpr, state[0] + STEP, fixed + state[1]),
        (tally, first),
    )


def _scan(
    tally: Any, values: list, *, jaxpr: Any, num_consts: int, num_carry: int, **options: Any
) -> tuple:
    length, unroll = options["length"], options["unroll"]
    written_out = unroll == 0 or unroll >= length
    fixed, rest = values[:num_consts], values[num_consts:]

    def step(state: tuple, inputs: list) -> tuple:
        tally, results = _run(jaxpr, state[0] + STEP * (not written_out), fixed + state[1] + inputs)
        return (tally, results[:num_carry]), results[num_carry:]

    first = (tally, rest[:num_carry])
    (tally, last), stacked = lax.scan(step, first, rest[num_carry:], length, options["reverse"])
    return tally, last + stacked


def _run(closed: ClosedJaxpr, tally: Any, arguments: list) -> tuple[Any, list]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        name, options = equation.primitive.name, equation.params
        values = list(map(read, equation.invars))
        if name in ("while", "scan"):
            tally, results = (_while if name == "while" else _scan)(tally, values, **options)
        elif name == "platform_index":
            results = [options["platforms"].index(None)]
        elif name == "cond":
            branches = [lambda *a, b=b: _run(b, a[0], list(a[1:])) for b in options["branches"]]
            index = values[0]
            given = (tally, *values[1:])
            tally, results = (
                branches[index](*given)
                if isinstance(index, int)
                else lax.switch(index, branches, *given)
            )
        elif name in ("jit", "custom_vmap_call", "custom_jvp_call"):
            inner = next(options[key] for key in ("jaxpr", "call", "call_jaxpr") if key in options)
            tally, results = _run(inner, tally, values)
        else:
            tally += DECOMPOSITION * (name in DECOMPOSITIONS)
            results = equation.primitive.bind(*values, **options)
            results = results if equation.primitive.multiple_results else [results]
        known.update(zip(equation.outvars, results, strict=True))
    return tally, [
        jnp.asarray(read(variable), variable.aval.dtype)
        if not jax.dtypes.issubdtype(variable.aval.dtype, jax.dtypes.prng_key)
        else read(variable)
        for variable in jaxpr.outvars
    ]


def counter(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """From an argument of `function` to the loop steps and the decompositions that it takes."""
    return jax.jit(lambda x: _run(jax.make_jaxpr(function)(x), jnp.zeros(2, jnp.int32), [x])[0])
