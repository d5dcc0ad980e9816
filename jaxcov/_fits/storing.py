"""A fit as a versioned state, which both a saved file and a pickle hold.

docs/storing.md describes the format, `layout.py` names the arrays, and `migrations.py` reads the
earlier versions.
"""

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

from jaxcov._fits import float64_refit, layout, migrations
from jaxcov._fits.base import Fit
from jaxcov._fits.layout import MODEL, Record
from jaxcov._fits.migrations import Stored
from jaxcov._fits.pca_result import PCAFit
from jaxcov._fits.results import CellwiseFit, CovarianceFit, MeanFit
from jaxcov._models.answer import NAMES
from jaxcov._status import is_concrete

FORMAT, VERSION = "jaxcov fit", 2
KINDS = {
    "cellwise": Record(CellwiseFit, layout.CELLWISE),
    "covariance": Record(CovarianceFit, layout.COVARIANCE),
    "components": Record(PCAFit, layout.COMPONENTS),
    "mean": Record(MeanFit, layout.MEAN),
}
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


def to_state(fit: Fit) -> Stored:
    kind = next(name for name, record in KINDS.items() if isinstance(fit, record.kind))
    arrays = layout.take_apart(fit, KINDS[kind])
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
    _check_version(state)
    while state["version"] < VERSION:
        state = migrations.STEPS[state["version"]](state)
    arrays = dict(state["arrays"])
    if is_concrete(arrays.get(MODEL)):
        arrays[MODEL] = np.vectorize(NAMES.index, otypes=[np.int32])(arrays[MODEL])
    fit = layout.put_together(arrays, KINDS[state["kind"]])
    return fit if state["columns"] is None else fit.with_columns(state["columns"])


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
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
            archive.writestr(MANIFEST, json.dumps(state | {"arrays": list(arrays)}, indent=1))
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
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                state = json.loads(archive.read(MANIFEST))
                _check_version(state)
                # Format 1 has no list of its arrays.
                members = [name.removesuffix(".npy") for name in archive.namelist()]
                state["arrays"] = {
                    name: np.load(io.BytesIO(archive.read(f"{name}.npy")))
                    for name in state.get("arrays", set(members) - {MANIFEST})
                }
            fit = from_state(state)
            return float64_refit.placed(fit).with_columns(fit.columns)
        except NewerError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None
        except _DAMAGE as error:
            raise ValueError(
                f"{os.fspath(path)} is damaged, or is not a fit that jaxcov saved ({error})."
            ) from error
