"""TIFF files, with the axes of ImageJ and OME."""

import contextlib
import dataclasses
import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import xarray as xr
from numpy.typing import NDArray

from l2l0ops._memory import require_memory
from l2l0ops.io import _attributes, _imagej, _ome, _tiff_sizes
from l2l0ops.io._colour import simplify_colour
from l2l0ops.io._contents import IMAGE_DIMS, Frames, ImageContents, ScanContents
from l2l0ops.io._coordinates import Grid, restore_coords, stored_grid
from l2l0ops.io._decoder_log import decoder_log
from l2l0ops.io._errors import ContentError
from l2l0ops.io._lazy import (
    RawArray,
    Stored,
    check_array,
    count_bytes,
    lazy_variable,
    shape_of_part,
)
from l2l0ops.io._narrowing import narrowed
from l2l0ops.io._notes import Notes
from l2l0ops.io._parts import choose_part

TYPES = ("uint8", "uint16", "int16", "float32")  # Those of ImageJ.


def scan(path: Path, part: str | None = None) -> ScanContents:
    """Take a stack as projections, or a single page as a sinogram."""
    notes = Notes()
    with _open(path) as file:
        series, steps = _chosen_series(path, file, part, notes)
        stored, axes = _array(path, file, series, Notes())
        # tifffile labels an ImageJ stack as channels, unless it is told otherwise.
        if "channel" in axes and not (file.is_imagej and axes == ("channel", "y", "x")):
            raise ContentError(
                f"has colour channels (shape {stored.shape}), so it is not a scan; save it as grey"
            )
        stored = _imagej.with_calibration(stored, file.imagej_metadata or {}, notes)
    spacing = {axis: steps[dim] for axis, dim in ((-1, "x"), (-2, "y")) if dim in steps}
    return ScanContents(Frames(stored), paged=True, spacing=spacing, notes=notes)


def frames(path: Path) -> Stored:
    """Return the page or pages of one file of a series."""
    return scan(path).projections.stored


def slice_of(path: Path, sizes: dict[str, int]) -> ImageContents:
    """Read one plane of a volume, with the coordinates of its other axes of these ``sizes``."""
    return image(path, outer=sizes)


def image(
    path: Path, part: str | None = None, outer: dict[str, int] | None = None
) -> ImageContents:
    """Read an image or a stack; it stays in the file unless its colours need converting."""
    notes = Notes()
    with _open(path) as file:
        series, steps = _chosen_series(path, file, part, notes)
        stored, axes = _array(path, file, series, notes)
        stored, axes = _apply_colours(path, file, series[0].keyframe, stored, axes, notes)
        description = file.imagej_metadata or {}
    stored = _imagej.with_calibration(stored, description, notes)
    record = _attributes.from_record(description.get("Info"))
    if description and "spacing" not in description and "z" in steps:
        # A lone slice has no spacing to leave out, and our own record says if we knew one.
        if "z" not in axes or (record and "z" not in record.get("grid", {})):
            del steps["z"]
        else:
            notes.add("the slices are one unit apart, as ImageJ reads a file with no spacing")
    sizes = (outer or {}) | dict(zip(axes, stored.shape, strict=True))
    coords = restore_coords(sizes, record.get("grid", {}), steps)
    return ImageContents(stored, axes, coords, record.get("attrs", {}), notes)


def write(path: Path, image: xr.DataArray, grid: Grid | None = None) -> None:
    """Write an ImageJ hyperstack, with the attrs under Image > Show Info.

    A slice is given the ``grid`` of its volume.
    """
    grid = grid or stored_grid(image)
    is_rgb = image.dtype == np.uint8 and image.sizes.get("channel") == 3
    letters = {"time": "T", "z": "Z", "channel": "C", "y": "Y", "x": "X"}
    if is_rgb:
        letters = {"time": "T", "z": "Z", "y": "Y", "x": "X", "channel": "S"}
    image = image.transpose(*letters, missing_dims="ignore")
    metadata: dict[str, Any] = {
        "axes": "".join(letters[str(dim)] for dim in image.dims),
        "Info": _attributes.to_record(image.attrs, {"grid": grid}),
    }
    if "C" in metadata["axes"]:
        metadata["mode"] = "composite"
    if "time" in grid:
        metadata["finterval"] = abs(grid["time"]["step"])
    resolution = None
    if "x" in grid and "y" in grid:
        steps = {dim: abs(axis["step"]) for dim, axis in grid.items()}
        unit, scale = ("mm", 1.0) if steps["x"] >= 0.01 else ("micron", 1e3)
        resolution = (1 / (steps["x"] * scale), 1 / (steps["y"] * scale))
        metadata |= {"unit": unit} | ({"spacing": steps["z"] * scale} if "z" in steps else {})
    values = narrowed(image.to_numpy(), TYPES, "ImageJ")
    pages = values.reshape(-1, *values.shape[-3 if is_rgb else -2 :])
    tifffile.imwrite(
        path,
        # Arrays would go through C's buffered writes, which lose the cause of a failure.
        (page.tobytes() for page in pages),
        shape=values.shape,
        dtype=values.dtype,
        imagej=True,
        photometric="rgb" if is_rgb else "minisblack",
        resolution=resolution,
        metadata=metadata,
        truncate=values.nbytes > 2**32 - 2**25,  # How ImageJ itself goes past 4 GiB.
    )


@contextlib.contextmanager
def _open(path: Path) -> Iterator[tifffile.TiffFile]:
    """Open a file, and fail where tifffile would only log an error and skip the damaged part."""
    with decoder_log("tifffile") as records, tifffile.TiffFile(path) as file:
        yield file
    for record in records:
        if record.levelno >= logging.ERROR:
            cause = re.sub("<[^>]*> ?", "", record.getMessage())
            raise ContentError(f"is truncated or damaged ({cause}); copy it again")


@dataclasses.dataclass(frozen=True)
class _Pages:
    """Compressed or scattered pages, decoded one at a time."""

    path: Path
    #: Where each page's directory starts, in an array with the shape of the leading axes.
    offsets: NDArray[np.int64]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def compressed_block(self) -> tuple[int, ...]:
        return (1,) * self.offsets.ndim + self.shape[self.offsets.ndim :]

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        leading = self.offsets.ndim
        offsets = np.asarray(self.offsets[key[:leading]])
        page_bytes = count_bytes(self) // self.offsets.size
        require_memory(page_bytes, what="decoding a page", advice="save it without compression")
        values = np.empty(shape_of_part(self.shape, key), self.dtype)
        with _open(self.path) as file:
            for index, offset in np.ndenumerate(offsets):
                file.filehandle.seek(int(offset))
                page = tifffile.TiffPage(file, index=0).asarray()
                values[index] = page.reshape(self.shape[leading:])[key[leading:]]
        return values


def _chosen_series(
    path: Path, file: tifffile.TiffFile, part: str | None, notes: Notes
) -> tuple[list[tifffile.TiffPageSeries], dict[str, float]]:
    """Return the series that make up the image, and its steps in mm and seconds."""
    if not file.series:
        raise ContentError("is truncated or damaged: it has no page; copy it again")
    if file.is_ome and (images := _ome.images(file.ome_metadata or "")):
        # OME's images are wells or positions, so they do not stack.
        chosen = choose_part(path, part, [image.name for image in images], "images")
        if len(images) != len(file.series):
            raise ContentError(
                f"describes {len(images)} images but holds {len(file.series)}; copy the whole set"
            )
        return [file.series[chosen]], images[chosen].steps(notes)
    if part is not None:
        raise ContentError(f"holds one image; leave out '::{part}'")
    # Thumbnails aside, a stack that was written page by page is one series for each page.
    series = [each for each in file.series if not each.keyframe.is_reduced] or file.series
    return series, _tiff_sizes.steps(file)


def _array(
    path: Path, file: tifffile.TiffFile, series: list[tifffile.TiffPageSeries], notes: Notes
) -> tuple[Stored, tuple[str, ...]]:
    """Return the pixels of ``series`` and the names of their axes."""
    first = series[0]
    if any((part.shape, part.dtype) != (first.shape, first.dtype) for part in series):
        kinds = ", ".join(dict.fromkeys(f"{part.shape} {part.dtype}" for part in series))
        raise ContentError(
            f"its pages differ in size or type: {kinds}; save each kind in its own file"
        )
    if first.is_multifile:
        raise ContentError("is one part of an OME-TIFF set; save the set as one stack")
    lengths = zip((len(series), *first.shape), "I" + first.axes, strict=True)
    kept = [(length, letter) for length, letter in lengths if length > 1 or letter in "YX"]
    shape = tuple(length for length, _ in kept)
    names = {"Y": "y", "X": "x", "S": "channel", "C": "channel", "T": "time"}
    axes = tuple(names.get(letter, "z") for _, letter in kept)
    if axes == ("channel", "y", "x") and _is_mislabelled_stack(file, shape[0], first.dtype):
        axes = ("z", "y", "x")
        notes.add(f"the {shape[0]} planes are taken as slices: tifffile calls any such channels")
    if len(set(axes)) < len(axes) or not {"y", "x"} <= set(axes):
        raise ContentError(f"has axes {first.axes} of shape {first.shape}; save a single stack")
    dtype = np.dtype(first.dtype)
    check_array(_Pages(path, np.empty(0, np.int64), shape, dtype), "the image")
    if len(series) == 1 and first.dataoffset is not None:
        return RawArray(path, first.dataoffset, shape, dtype.newbyteorder(file.byteorder)), axes
    pages: list[Any] = [page for part in series for page in part]
    for page in pages:
        ends = [] if page is None else np.add(page.dataoffsets, page.databytecounts)
        if not len(ends) or max(ends) > file.filehandle.size:
            raise ContentError("is truncated: a page runs past the end of the file; copy it again")
    leading = next(n for n in range(len(shape)) if math.prod(shape[:n]) == len(pages))
    offsets = np.reshape([page.offset for page in pages], shape[:leading])
    return _Pages(path, offsets, shape, dtype), axes


def _is_mislabelled_stack(file: tifffile.TiffFile, planes: int, dtype: np.dtype[Any]) -> bool:
    """Spot a stack saved by tifffile's defaults, which call its first axis channels."""
    if file.is_imagej:
        return _imagej.is_mislabelled_stack(file.imagej_metadata or {}, planes)
    return file.is_shaped and (planes, dtype) != (3, np.uint8)


def _apply_colours(
    path: Path,
    file: tifffile.TiffFile,
    page: tifffile.TiffPage,
    stored: Stored,
    axes: tuple[str, ...],
    notes: Notes,
) -> tuple[Stored, tuple[str, ...]]:
    """Resolve a palette, alpha or inverted grey. In ImageJ's files they only style the display."""
    model = tifffile.PHOTOMETRIC(page.photometric).name
    extra = page.extrasamples[-1] if page.extrasamples else 0
    if file.is_imagej or (model in ("MINISBLACK", "RGB") and not (extra and "channel" in axes)):
        return stored, axes
    if model == "YCBCR" and page.compression == tifffile.COMPRESSION.JPEG:  # Decoded as RGB.
        return stored, axes
    if model not in ("MINISBLACK", "MINISWHITE", "RGB", "PALETTE"):
        raise ContentError(f"has the colour model {model}; save it as grey or RGB")
    require_memory(
        12 * count_bytes(stored), what="converting its colours", advice="save it as grey"
    )
    dims = [dim for dim in IMAGE_DIMS if dim in axes or dim == "channel"]
    pixels = lazy_variable(stored, axes, dims, path=path).to_numpy()
    if model == "PALETTE":
        palette = np.asarray(page.colormap).T
        palette = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)
        pixels, extra = palette[pixels[..., 0].astype(np.intp)], 0
    if model == "MINISWHITE" and pixels.dtype.kind in "bu":
        notes.add("the values are inverted, since the file stores white as zero")
        pixels[..., 0] ^= pixels.dtype.type(2**page.bitspersample - 1)
    premultiplied = extra == tifffile.EXTRASAMPLE.ASSOCALPHA
    pixels = simplify_colour(pixels, notes, alpha=bool(extra), premultiplied=premultiplied)
    return pixels, tuple(dims[: pixels.ndim])
