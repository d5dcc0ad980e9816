"""The file of a fit: a zip archive of a manifest and NumPy arrays, which is trusted for nothing."""

import io
import json
import math
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

MANIFEST = "manifest.json"
# Room for the names of a hundred thousand columns, twice over.
LARGEST_MANIFEST = 1 << 24
# No axis is longer than this, unless it runs over the rows or the columns.
LONGEST_TABLE = 1024
# The axes of each array after the batch's, by the first pattern that ends its name. n is rows, d
# columns, e is d + 1, w is 2d, l is 2d + 1, h is 3d, k components, t and r rounds, and any other
# letter is the length of a table.
_AXES = {
    r"fit\.(weights|outliers)": "n",
    r"cell_scores": "nd",
    r"fit\.components": "kd",
    r"fit\.variances": "k",
    r"trace\.bound": "tdd",
    r"trace\.\w+": "t",
    r"covariance|transform|inverse|projector|residuals": "dd",
    r"location|centre|scale|skew|origin|remainder|unit|coarseness|rounding": "d",
    r"cells\.(floor|slopes)": "d",
    r"cells\.(limits|bounds)": "ud",
    r"tests\.forms": "fee",
    r"tests\.clusters": "cd",
    r"tests\.distance\.\w+": "q",
    r"calibration.*\.(quantiles|deviates)": "p",
    r"tests\.flagged": "xyz",
    r"regions\.scores": "ree",
    r"regions\.intervals": "ri",
    r"fences\.scores": "eh",
    r"rejection\.fences\.medians": "l",
    r"rejection\.fences\.inverse_distances": "ul",
    r"rescaling\.log_\w+": "s",
    r"groups\.vector": "ge",
    r"groups\.\w+": "g",
    r"neighbours": "ad",
    r"ranking\.quantiles": "uv",
    r"medians": "w",
    r"inverse_distances": "uw",
    r"": "",
}

Shape = tuple[int, ...]
Writer = Callable[[IO[bytes]], None]


def pack(file: IO[bytes], manifest: dict, arrays: Mapping[str, np.ndarray]) -> None:
    shapes = {name: np.shape(array) for name, array in arrays.items()}
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(MANIFEST, json.dumps(manifest | {"arrays": shapes}))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def pack_several(file: IO[bytes], manifest: dict, writers: Iterable[Writer]) -> None:
    """Archives within one. They are not packed twice, so none is larger than it looks."""
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(MANIFEST, json.dumps(manifest))
        for number, writer in enumerate(writers):
            writer(inner := io.BytesIO())
            archive.writestr(f"{number}.jaxcov", inner.getvalue())


def inner_archive(archive: zipfile.ZipFile, number: int) -> zipfile.ZipFile:
    if archive.getinfo(name := f"{number}.jaxcov").compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{name} is packed twice")
    return zipfile.ZipFile(io.BytesIO(archive.read(name)))


def write(path: str | os.PathLike[str], writer: Writer) -> None:
    """A file is replaced whole or not at all, and keeps its mode. A pipe or a device is fed."""
    is_stream = os.path.exists(path) and not os.path.isfile(path)
    target = Path(path if is_stream else os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist.")
    with tempfile.TemporaryDirectory(
        dir=None if is_stream else target.parent, prefix=".jaxcov-"
    ) as folder:
        draft = Path(folder, "fit")
        with draft.open("wb") as file:
            writer(file)
        if is_stream:
            target.write_bytes(draft.read_bytes())
            return
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


def _opened(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    # Python inflates the other methods without a limit.
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is packed in an unknown way")
    return archive.open(name)


def read_manifest(archive: zipfile.ZipFile) -> Any:
    with _opened(archive, MANIFEST) as member:
        return json.loads(member.read(LARGEST_MANIFEST))


def shape_of(archive: zipfile.ZipFile, name: str) -> Shape:
    """From the array's header, which must account for the member's whole size."""
    with _opened(archive, f"{name}.npy") as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError(f"{name} has an unknown header")
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        size = member.tell() + math.prod(shape) * dtype.itemsize
    is_plain = dtype.itemsize <= (64 if dtype.kind == "U" else 8) and dtype.kind in "biufU"
    if not is_plain or size != archive.getinfo(f"{name}.npy").file_size:
        raise ValueError(f"{name} does not hold the numbers that its header promises")
    return shape


def check_shapes(shapes: Mapping[str, Shape]) -> None:
    """Raise unless the arrays, by today's names, are those of one fit or one batch."""
    *batch, d = shapes["fit.location"]
    lengths = {"d": d, "e": d + 1, "w": 2 * d, "l": 2 * d + 1, "h": 3 * d}
    for name, shape in shapes.items():
        axes = next(axes for end, axes in _AXES.items() if re.search(f"({end})$", name))
        leading, own = shape[: len(shape) - len(axes)], shape[len(shape) - len(axes) :]
        fits = leading in ((), tuple(batch)) and len(own) == len(axes)
        for axis, length in zip(axes, own, strict=False):
            most = {"n": math.inf, "t": math.inf, "r": math.inf, "k": d}.get(
                axis, lengths.get(axis, LONGEST_TABLE)
            )
            fits &= length == lengths.setdefault(axis, length) and length <= most
        if not fits:
            raise ValueError(f"{name} has shape {shape}, which does not go with the others")


def read_arrays(archive: zipfile.ZipFile, names: Iterable[str]) -> dict[str, np.ndarray]:
    def read(name: str) -> np.ndarray:
        with _opened(archive, f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    return {name: read(name) for name in names}
