"""A fit as a versioned state, which both a saved file and a pickle hold.

docs/storing.md describes the format, `layout.py` names the arrays, `archive.py` holds them in a
file, and `migrations.py` reads the earlier versions.
"""

import functools
import io
import os
import tokenize
import zipfile
import zlib
from typing import Any

import jax
import numpy as np

from jaxcov._fits import archive, float64, layout, migrations
from jaxcov._fits.base import Fit
from jaxcov._fits.layout import MODEL, Record
from jaxcov._fits.migrations import Stored
from jaxcov._fits.pca_result import PCAFit
from jaxcov._fits.results import CellwiseFit, CovarianceFit, MeanFit
from jaxcov._models.answer import NAMES
from jaxcov._status import is_concrete

FORMAT, VERSION = "jaxcov fit", 3
KINDS = {
    "cellwise": Record(CellwiseFit, layout.CELLWISE),
    "covariance": Record(CovarianceFit, layout.COVARIANCE),
    "components": Record(PCAFit, layout.COMPONENTS),
    "mean": Record(MeanFit, layout.MEAN),
}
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
    MemoryError,
    tokenize.TokenError,
)


class NewerError(ValueError):
    """The state is from a later release."""


def to_state(fit: Fit) -> Stored:
    kind = next(name for name, record in KINDS.items() if isinstance(fit, record.kind))
    arrays = layout.take_apart(float64.unpaired(fit), KINDS[kind])
    # A process that is set to float32 would narrow JAX's arrays as it unpickles them.
    if float64.is_wide(arrays) and is_concrete(fit.location):
        arrays = jax.device_get(arrays)
    if is_concrete(arrays.get(MODEL)):
        arrays[MODEL] = np.asarray(np.take(NAMES, jax.device_get(arrays[MODEL])))
    return {
        "format": FORMAT,
        "version": VERSION,
        "kind": kind,
        "columns": None if fit.columns is None else list(fit.columns),
        "arrays": arrays,
    }


def _check_version(state: Stored) -> None:
    if state["format"] != FORMAT:
        raise ValueError(f"its format is {state['format']!r}")
    if state["version"] > VERSION:
        raise NewerError(
            f"The fit was stored in format {state['version']} by a newer jaxcov, and this one "
            f"reads formats up to {VERSION}. Upgrade jaxcov."
        )


def from_state(state: Stored) -> Fit:
    """Pickles name this function."""
    fit = _assembled(state)
    return float64.placed(fit) if float64.is_wide(fit) and is_concrete(fit.location) else fit


def _assembled(state: Stored) -> Fit:
    _check_version(state)
    while state["version"] < VERSION:
        state = migrations.STEPS[state["version"]](state)
    arrays = dict(state["arrays"])
    if is_concrete(arrays.get(MODEL)):
        arrays[MODEL] = np.vectorize(NAMES.index, otypes=[np.int32])(arrays[MODEL])
    fit = layout.put_together(arrays, KINDS[state["kind"]])
    return fit if state["columns"] is None else fit.with_columns(state["columns"])


def _writer(fit: Fit) -> archive.Writer:
    state = to_state(fit)
    arrays = state.pop("arrays")
    if not all(is_concrete(a) or isinstance(a, int | float) for a in arrays.values()):
        raise TypeError("Only a fit with concrete values can be saved: call save outside jit.")
    return functools.partial(archive.pack, manifest=state, arrays=jax.device_get(arrays))


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    archive.write(path, _writer(fit))


class FitsByGroup(dict[str, Any]):
    """A fit for each value of a `column`, as `jaxcov fit --by` saves them."""

    column: str

    def save(self, path: str | os.PathLike[str]) -> None:
        about = {"format": FORMAT, "version": VERSION, "kind": "groups", "by": self.column}
        manifest, writers = about | {"groups": list(self)}, map(_writer, self.values())
        archive.write(
            path, functools.partial(archive.pack_several, manifest=manifest, writers=writers)
        )


def _opened(file: zipfile.ZipFile) -> Fit | FitsByGroup:
    manifest = archive.read_manifest(file)
    _check_version(manifest)
    if manifest.get("kind") != "groups":
        return float64.placed(_assembled(_read(file)))
    fits = FitsByGroup()
    fits.column = str(manifest["by"])
    for number, name in enumerate(manifest["groups"]):
        fits[str(name)] = float64.placed(_assembled(_read(archive.inner_archive(file, number))))
    if len({fit.columns for fit in fits.values()}) != 1:
        raise ValueError("its groups do not have the same columns")
    return fits


def _read(file: zipfile.ZipFile) -> Stored:
    """No array is read before all have been found to be parts of one fit."""
    state = archive.read_manifest(file)
    _check_version(state)
    if state["version"] == 1:
        names = migrations.names_in_format_1(state["tree"])
    else:
        names = {name: name for name in state["arrays"]}
    known = [part for kind in KINDS.values() for part in layout.walk(kind) if isinstance(part, str)]
    known += migrations.RESTATED_2 if state["version"] < 3 else ()
    if unknown := set(names.values()) - set(known):
        raise ValueError(f"no fit has an array {min(unknown)!r}")
    shapes = {today: archive.shape_of(file, stored) for stored, today in names.items()}
    if len(shapes) < len(names):
        raise ValueError("it names an array twice")
    if isinstance(listed := state.get("arrays"), dict):
        for name, shape in shapes.items():
            if list(shape) != listed[name]:
                raise ValueError(f"{name} has shape {shape}, and not the manifest's")
    archive.check_shapes(shapes)
    return state | {"arrays": archive.read_arrays(file, names)}


def load(path: str | os.PathLike[str]) -> Any:
    """Read a fit that `fit.save` wrote. The file holds arrays and JSON, and no code is run.

    A file from `jaxcov fit --by` gives a dict, with a fit for each group.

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
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file if file.seekable() else io.BytesIO(file.read())) as opened:
                return _opened(opened)
        except NewerError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None
        except _DAMAGE as error:
            raise ValueError(
                f"{os.fspath(path)} is damaged, or is not a fit that jaxcov saved ({error})."
            ) from error
