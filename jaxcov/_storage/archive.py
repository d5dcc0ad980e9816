"""The file of a fit: a zip archive of a manifest and NumPy arrays, which is trusted for nothing."""

import functools
import io
import json
import math
import os
import re
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, TypeVar

import numpy as np

from jaxcov._storage.formats import (
    FORMAT,
    OLD_AXES,
    VERSION,
    NewerError,
    Stored,
    check_version,
    names_in,
)
from jaxcov._storage.replacing import Writer, replace_all

MANIFEST = "manifest.json"
# Room for the names of a hundred thousand columns, twice over.
LARGEST_MANIFEST = 1 << 24
# No axis is longer than this, unless it runs over the rows or the columns.
LONGEST_TABLE = 1024
# The axes of each array after the batch's, by the first pattern that ends its name in any format.
# n is rows, d columns, e is d + 1, w is 2d, l is 2d + 1, h is 3d, k components, t and r rounds, m
# targets, c classes, g their covariances, and any other letter is the length of a table.
_AXES = OLD_AXES | {
    r"fit\.(weights|outliers|mislabelled)": "n",
    r"fit\.(coefficients|standard_errors)|line\.slopes": "dm",
    r"fit\.(intercept\w*|scale|missing_targets)|line\.\w+": "m",
    r"fit\.collinear": "d",
    r"fit\.(priors|class_rows)": "c",
    r"locations": "cd",
    r"log_determinants": "g",
    r"covariances|estimates.*(covariance|transform|root|projector)": "gdd",
    r"estimates.*": "gd",
    r"cell_scores": "nd",
    r"fit\.components": "kd",
    r"fit\.variances": "k",
    r"trace\.bound": "tdd",
    r"trace\.\w+": "t",
    r"covariance|transform|root|projector": "dd",
    r"location|offset|centre|scale|skew|origin|remainder|unit|coarseness|floor|slopes": "d",
    r"at_mean|bounds": "ud",
    r"distance_test\.distribution\.\w+": "q",
    r"calibration.*\.(points|deviates)": "p",
    r"rescaling\.\w+": "s",
    r"regions\.matrices": "ree",
    r"regions\.signs": "re",
    r"regions\.intervals": "ri",
    r"fences\.matrix": "eh",
    r"fences\.middle": "l",
    r"fences\.reach": "ul",
    r"anchors": "ad",
    r"ranking\.quantiles": "uv",
    r"": "",
}
# What a cut or altered archive can raise, on its way through zipfile, json and NumPy.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError, MemoryError),
    *(LookupError, TypeError, AttributeError, ValueError, RuntimeError),
)

T = TypeVar("T")
Shape = tuple[int, ...]


def _pack(file: IO[bytes] | Path, state: Stored) -> None:
    shapes = {name: np.shape(array) for name, array in state["arrays"].items()}
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(MANIFEST, json.dumps(state | {"arrays": shapes}))
        for name, array in state["arrays"].items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _replace(path: str | os.PathLike[str], writer: Writer) -> None:
    if not (folder := Path(path).absolute().parent).is_dir():
        raise FileNotFoundError(f"The folder {folder} does not exist.")
    replace_all({Path(path): writer})


def write_fit(path: str | os.PathLike[str], state: Stored) -> None:
    _replace(path, functools.partial(_pack, state=state))


def write_groups(path: str | os.PathLike[str], column: str, states: Mapping[str, Stored]) -> None:
    """An archive for each group, within one. None is packed twice, and so larger than it looks."""

    def pack(file: Path) -> None:
        about = {"format": FORMAT, "version": VERSION, "kind": "groups"}
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(MANIFEST, json.dumps(about | {"by": column, "groups": list(states)}))
            for number, state in enumerate(states.values()):
                _pack(inner := io.BytesIO(), state)
                archive.writestr(f"{number}.jaxcov", inner.getvalue())

    _replace(path, pack)


def _opened(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    # Python inflates the other methods without a limit.
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is packed in an unknown way")
    return archive.open(name)


def _shape_of(archive: zipfile.ZipFile, name: str) -> Shape:
    """The shape in the array's header, which must account for the member's whole size."""
    with _opened(archive, f"{name}.npy") as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError(f"{name} has an unknown header")
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        size = member.tell() + math.prod(shape) * dtype.itemsize
    is_plain = dtype.itemsize <= (64 if dtype.kind == "U" else 8) and dtype.kind in "biufU"
    if not is_plain or size != archive.getinfo(f"{name}.npy").file_size:
        raise ValueError(f"{name} does not hold the numbers that its header promises")
    return shape


def _check_shapes(shapes: Mapping[str, Shape]) -> None:
    """Raise unless the arrays are those of one fit or one batch."""
    *batch, d = shapes["fit.location"]
    lengths = {"d": d, "e": d + 1, "w": 2 * d, "l": 2 * d + 1, "h": 3 * d}
    has_several_targets = len(shapes.get("fit.intercept", ())) > len(batch)
    limits = lengths | {"k": d} | dict.fromkeys("ntrmcg", math.inf)
    for name, shape in shapes.items():
        axes = next(axes for end, axes in _AXES.items() if re.search(f"({end})$", name))
        axes = axes.replace("m", "m" * has_several_targets)
        leading, own = shape[: len(shape) - len(axes)], shape[len(shape) - len(axes) :]
        fits = leading in ((), tuple(batch)) and len(own) == len(axes)
        for axis, length in zip(axes, own, strict=False):
            most = limits.get(axis, LONGEST_TABLE)
            fits &= length == lengths.setdefault(axis, length) and length <= most
        if not fits:
            raise ValueError(f"{name} has shape {shape}, which does not go with the others")


def _read(archive: zipfile.ZipFile, *, may_have_groups: bool) -> Stored:
    """No array is read before all have been found to be parts of one fit."""
    with _opened(archive, MANIFEST) as member:
        state = json.loads(member.read(LARGEST_MANIFEST))
    check_version(state)
    if may_have_groups and state.get("kind") == "groups":
        groups = {}
        for number, group in enumerate(state["groups"]):
            if archive.getinfo(name := f"{number}.jaxcov").compress_type != zipfile.ZIP_STORED:
                raise ValueError(f"{name} is packed twice")
            inner = zipfile.ZipFile(io.BytesIO(archive.read(name)))
            groups[str(group)] = _read(inner, may_have_groups=False)
        return state | {"groups": groups}

    names = names_in(state)
    shapes = {later: _shape_of(archive, stored) for stored, later in names.items()}
    if len(shapes) < len(names):
        raise ValueError("it names an array twice")
    for name, listed in state.get("arrays", {}).items():
        if list(shapes[name]) != listed:
            raise ValueError(f"{name} has shape {shapes[name]}, and not the manifest's")
    _check_shapes(shapes)
    arrays = {}
    for name in names:
        with _opened(archive, f"{name}.npy") as member:
            arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
    return state | {"arrays": arrays}


def read_file(path: str | os.PathLike[str], build: Callable[[Stored], T]) -> T:
    """What `build` makes of the file's state. Any damage gives a ValueError that names the file."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file if file.seekable() else io.BytesIO(file.read())) as archive:
                return build(_read(archive, may_have_groups=True))
        except NewerError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None
        except _DAMAGE as error:
            raise ValueError(
                f"{os.fspath(path)} is damaged, or is not a fit that jaxcov saved ({error})."
            ) from error
