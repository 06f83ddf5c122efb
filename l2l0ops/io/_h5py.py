"""h5py, which not every Python has a wheel of. Without it, only HDF5 and netCDF-4 are refused."""

import contextlib
from pathlib import Path
from typing import NoReturn

__all__ = ["h5py", "is_hdf5", "require_h5py"]

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class _Missing:
    def __getattr__(self, name: str) -> NoReturn:
        raise ImportError(
            "HDF5 and netCDF-4 files need h5py: pip install h5py hdf5plugin. Where it has no "
            "wheel, that takes a compiler and the HDF5 library; .tif, .mrc and .npy need neither"
        )


try:
    import h5py
except ImportError:
    h5py = _Missing()

# It registers the compression filters that detectors use.
with contextlib.suppress(ImportError):
    import hdf5plugin  # noqa: F401


def require_h5py() -> None:
    h5py.File  # noqa: B018


def is_hdf5(path: Path) -> bool:
    """The signature is at the start, or after a user block of 512 bytes times a power of two."""
    with path.open("rb") as file:
        for offset in (0, *(2**n for n in range(9, path.stat().st_size.bit_length()))):
            file.seek(offset)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
    return False
