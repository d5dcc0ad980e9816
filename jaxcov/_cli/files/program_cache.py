"""Compiled stages, kept on disk from one run of the command to the next.

JAX's own persistent cache is keyed by the lowered program, so it still traces and lowers on every
run, which takes longer than everything else the command does. This one is keyed by what the
program is made from.
"""

import functools
import hashlib
import os
import pickle
import platform
import tempfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.stages import Compiled, Wrapped

import jaxcov

# A table takes about ten, of up to a megabyte each. The least recently used go first.
MOST_PROGRAMS = 500

# It takes and returns pytrees of arrays.
Program = Callable[..., Any]


def compiled(
    stage: Wrapped, options: Mapping[str, object], arrays: tuple, static: Mapping[str, object]
) -> Program:
    """The jitted `stage`, which has these compiler `options`, compiled for such arguments."""
    path = _entry(stage, options, arrays, static)

    def afresh() -> Program:
        program = stage.lower(*arrays, **static).compile()
        if path is not None:
            # It is no error if JAX cannot store this program, whatever it raises to say so.
            with suppress(Exception):
                _save(path, program)
        return program

    if path is not None:
        # An entry that is absent, damaged or from another machine only means compiling again.
        with suppress(Exception):
            return _with_fallback(_load(path), afresh)
    return afresh()


def _with_fallback(program: Program, afresh: Callable[[], Program]) -> Program:
    """A kept program that lacks a kernel still loads, and fails only when it runs."""

    def run(*arrays: object) -> object:
        nonlocal program
        with suppress(jax.errors.JaxRuntimeError):
            return jax.block_until_ready(program(*arrays))
        program = afresh()
        return program(*arrays)

    return run


def _name(value: Any) -> str:
    return f"{value.__module__}.{value.__qualname__}" if callable(value) else repr(value)


@functools.cache
def _source_digest() -> str:
    sources = sorted(Path(jaxcov.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


def _entry(
    stage: Wrapped, options: Mapping[str, object], arrays: tuple, static: Mapping[str, object]
) -> Path | None:
    folder = os.environ.get("JAXCOV_CACHE_DIR", platformdirs.user_cache_dir("jaxcov"))
    # A program that JAX loaded from a cache of its own cannot be saved again.
    if not folder or jax.config.values["jax_compilation_cache_dir"]:
        return None
    device = jax.devices()[0]
    leaves, structure = jax.tree.flatten(arrays)
    ingredients = (
        (_source_digest(), _name(stage), options, str(structure)),
        [jax.typeof(leaf) for leaf in leaves],
        {name: _name(value) for name, value in static.items()},
        (jax.__version__, jaxlib.__version__, platform.python_version()),
        sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_"))),
        (jax.config.values["jax_enable_x64"], device.platform, device.device_kind),
        (
            device.client.platform_version,
            platform.node(),
            np.show_config("dicts").get("SIMD Extensions"),
        ),
    )
    return Path(folder, f"{hashlib.sha256(repr(ingredients).encode()).hexdigest()}.program")


@functools.cache
def _bind_lapack() -> None:
    """JAX does so when it first lowers a call to LAPACK, and a loaded program crashes without."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _load(path: Path) -> Program:
    if hasattr(os, "getuid") and path.stat().st_uid != os.getuid():
        raise PermissionError(f"{path} is code, and belongs to another user")
    code, inputs, outputs = pickle.loads(zlib.decompress(path.read_bytes()))  # has a checksum
    _bind_lapack()
    program = serialize_executable.deserialize_and_load(
        code, inputs, outputs, execution_devices=jax.devices()[:1]
    )
    with suppress(OSError):
        path.touch()
    return program


def _save(path: Path, program: Compiled) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    data = zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1)
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".program", delete=False) as file:
        file.write(data)
    os.replace(file.name, path)
    entries = sorted(path.parent.glob("*.program"), key=lambda entry: -entry.stat().st_mtime)
    for entry in entries[MOST_PROGRAMS:]:
        entry.unlink()
