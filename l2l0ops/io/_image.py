"""Read an image or a volume in any format as an ``xarray.DataArray``."""

import numpy as np
import xarray as xr

from l2l0ops._memory import require_memory
from l2l0ops.io._contents import IMAGE_DIMS
from l2l0ops.io._errors import PathLike, as_path, reading
from l2l0ops.io._formats import image_contents
from l2l0ops.io._image_axes import unlabelled_dims
from l2l0ops.io._lazy import check_array, count_bytes, lazy_variable


def read_image(path: PathLike) -> xr.DataArray:
    """Read an image, a volume or a point-spread function.

    Parameters
    ----------
    path
        A file, such as PNG, TIFF, netCDF, MRC, FITS or npy; a Zarr store; a folder of slices,
        DICOM among them; or a pattern. ``"FILE::PART"`` names one of several images in a file,
        or gives the layout of bare values: ``"a.raw::uint16,100x512x512"``.

    Returns
    -------
    xarray.DataArray
        ``image``, as (y, x) or (z, y, x), with colour as a last dimension ``channel``
        and a time series as a first dimension ``time``.
        Values keep the file's dtype and scale. Coordinates have ``units`` if the file gives
        a pixel size. The attrs hold what `write_image` stored, ``bit_depth`` for 8-bit and
        16-bit files, ``source``, and any ``assumptions``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from l2l0ops import io
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "a.raw").write_bytes(bytes(range(6)))
    ...     io.read_image(f"{folder}/a.raw::uint8,2x3").values.tolist()
    [[0, 1, 2], [3, 4, 5]]
    """
    image = open_image(path)
    with reading(path):
        require_memory(
            2 * count_bytes(image),  # Decoding may need a second copy.
            what=f"reading an image of shape {image.shape}",
            advice="crop it, or open it with open_image and work on parts",
        )
    return image.load()


def open_image(path: PathLike) -> xr.DataArray:
    """Open an image as `read_image` does, but leave it in the file until it is used.

    Indexing reads only the part asked for, and ``.chunk()`` gives a Dask array. The result
    can be pickled, and holds no file open.

    Parameters
    ----------
    path
        As for `read_image`.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(Path(folder, "stack.npy"), np.zeros((5, 8, 9)))
    ...     print(lo.io.open_image(Path(folder, "stack.npy"))[2].values.shape)
    (8, 9)
    """
    path = as_path("path", path)
    with reading(path):
        found = image_contents(path)
        check_array(found.stored, "the image")
        axes = found.axes or unlabelled_dims(found.stored.shape)
        if not found.axes and "channel" in axes:
            found.notes.add(f"the last axis of shape {found.stored.shape} is taken as colour")
        dims = [dim for dim in IMAGE_DIMS if dim in axes]
        variable = lazy_variable(found.stored, axes, dims, path=path)
        attrs = {"source": path.absolute().name, **found.attrs}
        if variable.dtype in (np.uint8, np.uint16):
            attrs["bit_depth"] = 8 * variable.dtype.itemsize
        earlier = str(attrs.get("assumptions", "")).splitlines()
        if notes := [*earlier, *found.notes.report(path, stacklevel=2)]:
            attrs["assumptions"] = "\n".join(dict.fromkeys(notes))
        return xr.DataArray(variable, found.coords, name="image", attrs=attrs)
