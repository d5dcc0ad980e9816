"""Compiled programs, kept on disk from one run of the command to the next.

JAX's own persistent cache is keyed by the lowered program, so it still traces and lowers on every
run, which takes longer than everything else the command does. This one is keyed by what the
program is made from.
"""

import hashlib
import os
import pickle
import platform
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

import jaxcov

# Each takes about a megabyte. The least recently used go first.
MOST_PROGRAMS = 100


def compiled(function: Callable[..., Any], *arrays: Any, **static: Any) -> Callable[..., Any]:
    """`function` compiled for such arrays and these options, whose reprs must identify them."""
    path = _entry(function, arrays, static)
    if path is not None:
        # An entry that is absent, damaged or from another machine only means compiling again.
        with suppress(Exception):
            return _load(path)
    program = jax.jit(function, static_argnames=list(static)).lower(*arrays, **static).compile()
    if path is not None:
        with suppress(OSError, ValueError, jax.errors.JaxRuntimeError):
            _save(path, program)
    return program


def _entry(function: Callable[..., Any], arrays: Any, static: dict[str, Any]) -> Path | None:
    folder = os.environ.get("JAXCOV_CACHE_DIR", platformdirs.user_cache_dir("jaxcov"))
    # A program that JAX loaded from a cache of its own cannot be saved again.
    if not folder or jax.config.values["jax_compilation_cache_dir"]:
        return None
    device = jax.devices()[0]
    ingredients = (
        function.__qualname__,
        jax.tree.map(lambda array: (array.shape, str(array.dtype)), arrays),
        static,
        (jax.__version__, jaxlib.__version__, platform.python_version()),
        sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_"))),
        (jax.config.values["jax_enable_x64"], device.platform, device.device_kind),
        (platform.node(), np.show_config("dicts").get("SIMD Extensions")),
    )
    digest = hashlib.sha256(repr(ingredients).encode())
    for source in sorted(Path(jaxcov.__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return Path(folder, f"{digest.hexdigest()}.program")


def _load(path: Path) -> Callable[..., Any]:
    if hasattr(os, "getuid") and path.stat().st_uid != os.getuid():
        raise PermissionError(f"{path} is code, and belongs to another user")
    code, inputs, outputs = pickle.loads(zlib.decompress(path.read_bytes()))  # has a checksum
    # JAX binds LAPACK when it first lowers a call to it, and a loaded program crashes without.
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
    program = serialize_executable.deserialize_and_load(
        code, inputs, outputs, execution_devices=jax.devices()[:1]
    )
    with suppress(OSError):
        path.touch()
    return program


def _save(path: Path, program: jax.stages.Compiled) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    data = zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1)
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".program", delete=False) as file:
        file.write(data)
    os.replace(file.name, path)
    entries = sorted(path.parent.glob("*.program"), key=lambda entry: -entry.stat().st_mtime)
    for entry in entries[MOST_PROGRAMS:]:
        entry.unlink()
