"""Readers from outside the package."""

import dataclasses
import functools
import importlib.metadata
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from l2l0ops.io import _labelled
from l2l0ops.io._contents import Frames, ImageContents, ScanContents
from l2l0ops.io._lazy import Stored

_GROUP = "l2l0ops.readers"

Opened = xr.Dataset | xr.DataArray | ArrayLike


@dataclasses.dataclass(frozen=True)
class Plugin:
    recognises: Callable[[Path], bool]
    read: Callable[[Path], Opened]

    def scan(self, path: Path) -> ScanContents:
        opened = self.read(path)
        if isinstance(opened, xr.Dataset | xr.DataArray):
            return _labelled.scan(_as_dataset(opened), _Variable.of)
        return ScanContents(Frames(_Variable.of(_unlabelled(opened))))

    def image(self, path: Path) -> ImageContents:
        opened = self.read(path)
        if isinstance(opened, xr.Dataset | xr.DataArray):
            return _labelled.image(_as_dataset(opened), _Variable.of)
        return ImageContents(_Variable.of(_unlabelled(opened)))


_PLUGINS: dict[str, Plugin] = {}


def register_reader(
    name: str, recognises: Callable[[Path], bool], read: Callable[[Path], Opened]
) -> None:
    """Teach `read_scan`, `read_image` and their lazy twins another format.

    The commands learn it too if your package declares an entry point in the group
    ``l2l0ops.readers``: a function without arguments that makes this call.

    Parameters
    ----------
    name
        What ``l2l0ops info`` calls the format. A second reader of that name replaces the first.
    recognises
        Tells whether a file or a folder is in the format. It is asked before our own readers.
    read
        Returns an array, or labelled data with the names that `read_scan` or `read_image` give.
        Dask arrays and memory maps stay lazy. Options, checks and errors are as for any format.

    Returns
    -------
    None

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from l2l0ops import io
    >>> io.register_reader("grid", lambda path: path.suffix == ".grid", np.loadtxt)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savetxt(path := pathlib.Path(folder, "a.grid"), np.eye(2))
    ...     io.read_image(path).dims
    ('y', 'x')
    """
    if not isinstance(name, str) or not (callable(recognises) and callable(read)):
        raise TypeError("register_reader takes a name, and the functions recognises and read")
    _PLUGINS.pop(name, None)
    _PLUGINS[name] = Plugin(recognises, read)


def plugin_for(path: Path) -> tuple[str, Plugin] | None:
    """Return the newest reader that claims ``path``."""
    _load_installed()
    return next((each for each in reversed(_PLUGINS.items()) if each[1].recognises(path)), None)


@functools.cache
def _load_installed() -> None:
    for point in importlib.metadata.entry_points(group=_GROUP):
        try:
            point.load()()
        except Exception as error:  # One broken package must not stop every other format.
            message = f"the reader {point.name!r} failed to load ({error}); fix or uninstall it"
            warnings.warn(message, stacklevel=2)


def _as_dataset(opened: xr.Dataset | xr.DataArray) -> xr.Dataset:
    return opened if isinstance(opened, xr.Dataset) else opened.to_dataset(name="data")


def _unlabelled(array: ArrayLike) -> xr.DataArray:
    return xr.DataArray(array)


@dataclasses.dataclass(frozen=True)
class _Variable:
    variable: xr.Variable
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, data: xr.DataArray) -> Stored:
        return cls(data.variable, data.shape, data.dtype)

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        return np.array(self.variable[key].to_numpy())
