"""MATLAB files: the CtData structure of the Helsinki (HTC, FIPS) data sets, or plain arrays."""

from __future__ import annotations

import dataclasses
import math
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from l2l0ops._memory import require_memory
from l2l0ops.io import _named
from l2l0ops.io._contents import Frames, ImageContents, ScanContents
from l2l0ops.io._errors import ContentError, HoldsScanError
from l2l0ops.io._h5py import h5py, is_hdf5
from l2l0ops.io._hdf5 import Hdf5Array, stored_array, values
from l2l0ops.io._units import millimetres_in

_OUT_OF_MEMORY = 12  # The loader's exit status then.
_LOADER = f"""
import pickle, sys, scipy.io
try:
    pickle.dump(scipy.io.loadmat(sys.argv[1], simplify_cells=True), sys.stdout.buffer, protocol=5)
except MemoryError:
    sys.exit({_OUT_OF_MEMORY})
"""


def scan(path: Path) -> ScanContents:
    """Read a CtData structure under any name, or else arrays with the usual names."""
    variables = _variables(path)
    projects = {
        name: value
        for name, value in variables.items()
        if isinstance(value, dict) and isinstance(value.get("parameters"), dict)
    }
    if len(projects) > 1:
        raise ContentError(
            f"holds {len(projects)} scans ({', '.join(projects)}); save the one you want on its own"
        )
    return _ct_data(*projects.popitem()) if projects else _named.scan(_arrays(variables))


def image(path: Path) -> ImageContents:
    """Read the file's image, with its axes in MATLAB's order."""
    variables = _variables(path)
    if any(isinstance(value, dict) and "sinogram" in value for value in variables.values()):
        raise HoldsScanError
    return _named.image(_arrays(variables))


def _ct_data(name: str, project: dict[str, Any]) -> ScanContents:
    sinogram = _arrays(project).get("sinogram")
    if sinogram is None:
        raise ContentError(f"{name} has no array 'sinogram'; its fields are {', '.join(project)}")
    parameters = project["parameters"]
    is_volume = len(sinogram.shape) == 3
    contents = ScanContents(
        Frames(sinogram, ("column", "angle", "row") if is_volume else ("angle", "column")),
        angles=np.asarray(parameters["angles"]) if "angles" in parameters else None,
        angle_unit="degrees",
    )
    unit = parameters.get("distanceUnit", "mm")
    scale = millimetres_in(unit)
    if scale is None:
        raise ContentError(
            f"{name}.parameters.distanceUnit is {unit!r}, which is not a length; set it to 'mm'"
        )
    lengths = {
        key: scale * float(value)
        for key, value in parameters.items()
        if key.startswith(("distanceSource", "pixelSize", "effectivePixelSize"))
        and not key.endswith("Unit")
    }
    contents.attrs = {"quantity": "line_integrals"}
    magnification = 1.0
    parallel = str(parameters.get("geometryType")).lower().startswith("parallel")
    if {"distanceSourceOrigin", "distanceSourceDetector"} <= lengths.keys() and not parallel:
        source, detector = lengths["distanceSourceOrigin"], lengths["distanceSourceDetector"]
        magnification = detector / source
        # geometryType describes the scanner: it says "Cone" for a single slice too.
        contents.attrs["beam"] = "cone" if is_volume else "fan"
        contents.attrs |= {"source_origin": source, "origin_detector": detector - source}
    # "Post" means after binning. Without those fields, pixelSize may be from before or after it.
    for key, factor in (
        ("pixelSizePost", 1),
        ("effectivePixelSizePost", magnification),
        ("effectivePixelSize", magnification),
        ("pixelSize", 1),
    ):
        if key in lengths:
            contents.attrs["cell_width"] = lengths[key] * factor
            if not key.endswith("Post"):
                contents.notes.add(f"{key} is taken to allow for any binning", "cell_width")
            break
    return contents


def _arrays(variables: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value if isinstance(value, _Transposed) else np.asarray(value)
        for name, value in variables.items()
        if isinstance(value, _Transposed | np.ndarray | int | float | str)
    }


def _variables(path: Path) -> dict[str, Any]:
    """Return the variables without their axes of length 1, and structures as dictionaries."""
    if is_hdf5(path):
        with h5py.File(path, "r") as file:
            return _fields(file)
    declared = sum(
        8 * math.prod(map(int, shape))
        for _, shape, kind in scipy.io.whosmat(path)
        if kind != "sparse"
    )
    require_memory(
        3 * max(declared, path.stat().st_size),
        what="loading it",
        advice="save it with -v7.3, which can be read in part",
    )
    variables = _load_apart(path)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _load_apart(path: Path) -> dict[str, object]:
    """Load the file in another process, since SciPy's reader can crash on a damaged one."""
    child = subprocess.run([sys.executable, "-P", "-c", _LOADER, path], capture_output=True)
    if child.returncode == _OUT_OF_MEMORY:
        raise MemoryError("loading it ran out of memory; if it is intact, save it with -v7.3")
    if child.returncode:
        last_words = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        cause = last_words if child.returncode == 1 else "SciPy's reader crashed on it"
        raise ContentError(f"is truncated or damaged ({cause}); copy or save it again")
    return dict(pickle.loads(child.stdout))  # The loader made this pickle, and not the file.


@dataclasses.dataclass(frozen=True)
class _Transposed:
    """An array of a version 7.3 file, which HDF5 sees with its axes reversed."""

    stored: Hdf5Array
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        return self.stored[key[::-1]].T


def _fields(group: h5py.Group) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, node in group.items():
        if name.startswith("#") or "MATLAB_empty" in node.attrs:
            continue
        if isinstance(node, h5py.Group):
            fields[name] = _fields(node)
        elif node.attrs.get("MATLAB_class") in (b"char", "char"):
            fields[name] = values(node).astype("<u2").tobytes().decode("utf-16-le")
        elif node.dtype.kind in "biuf" and sum(length > 1 for length in node.shape) > 1:
            fields[name] = _Transposed(stored_array(node), node.shape[::-1], node.dtype)
        elif node.dtype.kind in "biuf":
            fields[name] = values(node).squeeze()
    return fields
