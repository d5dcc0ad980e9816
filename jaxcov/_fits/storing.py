"""A fit as a versioned state, which both a saved file and a pickle hold.

docs/storing.md describes the format. A change to any part's fields needs a new `VERSION`, and a
step in `from_state` that brings the earlier one up to it.
"""

import dataclasses
import io
import json
import os
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcov
from jaxcov._fits import float64_refit
from jaxcov._fits.exporting import KINDS
from jaxcov._status import is_concrete

FORMAT, VERSION = "jaxcov fit", 1
MANIFEST = "manifest.json"
# What a cut or altered archive can raise, on its way through zipfile, json and NumPy.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    LookupError,
    TypeError,
    AttributeError,
    ValueError,
    RuntimeError,
)


class NewerError(ValueError):
    """The state is from a later release."""


def to_state(fit: Any) -> dict[str, Any]:
    """Plain containers: a tree that names the parts, and the arrays by their paths in it."""
    arrays = {}

    def describe(value: Any, path: str) -> Any:
        kind = type(value).__name__
        if value is None:
            return None
        if type(value) in KINDS.values():
            names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
            fields = {name: describe(getattr(value, name), f"{path}.{name}") for name in names}
            return {"kind": kind, "fields": fields}
        if isinstance(value, tuple):
            return [describe(item, f"{path}.{index}") for index, item in enumerate(value)]
        arrays[path] = value
        return path

    columns = getattr(fit, "columns", None)
    return {
        "format": FORMAT,
        "version": VERSION,
        "columns": None if columns is None else list(columns),
        "tree": describe(fit, "fit"),
        "arrays": arrays,
    }


def _check_version(state: dict[str, Any]) -> None:
    if state["format"] != FORMAT:
        raise ValueError(f"its format is {state['format']!r}")
    if state["version"] > VERSION:
        raise NewerError(
            f"The fit was stored in format {state['version']} by a newer jaxcov, and this one "
            f"reads formats up to {VERSION}. Upgrade jaxcov."
        )


def from_state(state: dict[str, Any]) -> Any:
    """Pickles name this function."""

    def build(node: Any) -> Any:
        if isinstance(node, dict):
            return KINDS[node["kind"]](**{name: build(v) for name, v in node["fields"].items()})
        if isinstance(node, list):
            return tuple(map(build, node))
        return None if node is None else state["arrays"][node]

    _check_version(state)
    fit = build(state["tree"])
    return fit if state["columns"] is None else fit.with_columns(state["columns"])


def save(fit: Any, path: str | os.PathLike[str]) -> None:
    """The file is replaced whole, or not at all."""
    state, path = to_state(fit), Path(os.path.realpath(path))
    arrays = state.pop("arrays")
    if not all(is_concrete(a) or isinstance(a, int | float) for a in arrays.values()):
        raise TypeError("Only a fit with concrete values can be saved: call save outside jit.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".jaxcov-") as folder:
        draft = Path(folder, "fit")
        with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(MANIFEST, json.dumps(state, indent=1))
            for name, array in jax.device_get(arrays).items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)
        draft.replace(path)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a fit that `fit.save` wrote. The file holds arrays and JSON, and no code is run.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, is no saved fit, or is from a newer jaxcov.

    Example:
        >>> import tempfile, jax, jaxcov
        >>> x = jax.random.normal(jax.random.key(0), (2000, 8))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxcov.robust_covariance(x).save(f"{folder}/reference.jaxcov")
        ...     fit = jaxcov.load(f"{folder}/reference.jaxcov")
        >>> fit.predict_outliers(x[:2].at[1].add(9.0)).tolist()
        [False, True]
    """
    for name in jaxcov.__all__:  # each kind of fit registers itself as it is imported
        if name.endswith("Fit"):
            getattr(jaxcov, name)
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                state = json.loads(archive.read(MANIFEST))
                _check_version(state)
                state["arrays"] = {
                    name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                    for name in archive.namelist()
                    if name != MANIFEST
                }
            fit = from_state(state)
            return float64_refit.placed(fit).with_columns(fit.columns)
        except NewerError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None
        except _DAMAGE as error:
            raise ValueError(
                f"{os.fspath(path)} is damaged, or is not a fit that jaxcov saved ({error})."
            ) from error
