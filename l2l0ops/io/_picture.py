"""PNG, JPEG and other pictures. Only PNG is written."""

import struct
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from PIL import (
    BmpImagePlugin,
    GifImagePlugin,
    ImageFile,
    ImageOps,
    Jpeg2KImagePlugin,
    JpegImagePlugin,
    PngImagePlugin,
    WebPImagePlugin,
)

from l2l0ops._memory import require_memory
from l2l0ops.io import _attributes
from l2l0ops.io._colour import simplify_colour
from l2l0ops.io._contents import Frames, ImageContents, ScanContents
from l2l0ops.io._coordinates import restore_coords, stored_grid
from l2l0ops.io._decoder_log import decoder_log
from l2l0ops.io._errors import ContentError
from l2l0ops.io._lazy import Stored
from l2l0ops.io._notes import Notes

FORMATS = ("PNG", "JPEG", "BMP", "JPEG 2000", "WebP", "GIF")

# By a file's first two bytes. A format's own class skips Pillow's fixed cap on pixels.
_OPENERS: dict[bytes, type[ImageFile.ImageFile]] = {
    b"\x89P": PngImagePlugin.PngImageFile,
    b"\xff\xd8": JpegImagePlugin.JpegImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
    b"\0\0": Jpeg2KImagePlugin.Jpeg2KImageFile,
    b"\xffO": Jpeg2KImagePlugin.Jpeg2KImageFile,
    b"RI": WebPImagePlugin.WebPImageFile,
    b"GI": GifImagePlugin.GifImageFile,
}
_KEYWORD = "l2l0ops"
_END_OF_HEADER = 33  # The signature and the IHDR chunk, which must come first.


def scan(path: Path) -> ScanContents:
    """Take a grey picture as a sinogram."""
    picture = image(path)
    if picture.axes != ("y", "x"):
        raise ContentError("is a colour picture, not a sinogram or a frame; save it as grey")
    return ScanContents(Frames(picture.stored), notes=picture.notes)


def frames(path: Path) -> Stored:
    return scan(path).projections.stored


def image(path: Path) -> ImageContents:
    """Read a picture, whole."""
    with path.open("rb") as file:
        opener = _OPENERS[file.read(2)]
    notes = Notes()
    with opener(path) as picture:
        require_memory(
            16 * picture.width * picture.height * len(picture.getbands()),
            what=f"decoding {picture.height} x {picture.width} pixels",
            advice="crop it, or save it as TIFF, which can be read in part",
        )
        record = _attributes.from_record(picture.info.get(_KEYWORD))
        pixels = _decode(path, picture, notes)
    if pixels.ndim == 3:
        pixels = simplify_colour(pixels, notes, alpha=pixels.shape[-1] in (2, 4))
    if "window" in record:
        black, white = record["window"]
        top = np.iinfo(pixels.dtype).max
        if (black, white) != (0, top):
            notes.add(f"the levels are mapped back to the window {black:g} to {white:g}")
            pixels = black + pixels * ((white - black) / top)
    axes = ("y", "x", "channel")[: pixels.ndim]
    coords = restore_coords(dict(zip(axes, pixels.shape, strict=True)), record.get("grid", {}))
    return ImageContents(pixels, axes, coords, record.get("attrs", {}), notes)


def _decode(path: Path, picture: ImageFile.ImageFile, notes: Notes) -> NDArray[Any]:
    # A camera's JPEG may hold previews as further frames.
    if picture.format != "JPEG" and (count := getattr(picture, "n_frames", 1)) > 1:
        raise ContentError(f"is an animation of {count} frames; save it as a TIFF stack")
    # Pillow would cut 16-bit colour to 8 bits.
    if picture.format == "JPEG2000":
        return imagecodecs.jpeg2k_decode(path.read_bytes())
    if picture.format == "PNG":
        picture.verify()
        with decoder_log("imagecodecs"):
            return imagecodecs.png_decode(path.read_bytes())
    if picture.getexif().get(0x0112, 1) != 1:
        notes.add("the picture is turned upright, as its EXIF orientation says")
    upright = ImageOps.exif_transpose(picture)
    mode = "RGBA" if upright.has_transparency_data else "RGB"
    return np.asarray(upright if upright.mode == "L" else upright.convert(mode))


def write_png(path: Path, image: xr.DataArray) -> None:
    """Write an image in the scale of the file that it came from, or else in 16 bits."""
    values = _picture_values(image)
    if not np.isfinite(values).all():
        raise ContentError("PNG cannot hold NaN or infinite values; write .nc, .tif or .npy")
    low, high = float(values.min()), float(values.max())
    depth = _own_depth(image, low, high)
    window = (0, 2**depth - 1) if depth else (low, high)
    if image.dtype == bool:
        depth, values, window = 8, values * np.uint8(255), (0, 255)
    layout = {"window": window, "grid": stored_grid(image)}
    _save(path, _levels(values, window, depth or 16), image.attrs, layout)


def write_windowed(path: Path, image: xr.DataArray) -> None:
    """Write 8 bits that span all but the extreme values, of the middle slice for a volume."""
    shown: dict[str, Any] = {}
    if "time" in image.dims:
        shown["frame"] = image.sizes["time"] // 2
        image = image.isel(time=shown["frame"])
    if "z" in image.dims:
        shown["slice"] = image.sizes["z"] // 2
        image = image.isel(z=shown["slice"])
    values = _picture_values(image).astype(np.float64)
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [0.1, 99.9]) if finite.size else (0, 0)
    if low == high and finite.size:  # A few specks on a flat background are the picture.
        low, high = finite.min(), finite.max()
    levels = _levels(np.nan_to_num(values, nan=low, posinf=high, neginf=low), (low, high), 8)
    _save(path, levels, {"preview": {"window": (low, high), **shown, "of": image.attrs}}, {})


def _picture_values(image: xr.DataArray) -> NDArray[Any]:
    if (planes := image.sizes.get("z", 1) * image.sizes.get("time", 1)) > 1:
        raise ContentError(f"PNG cannot hold {planes} slices; write .nc, .tif or .npy")
    if image.sizes.get("channel", 1) not in (1, 3):
        raise ContentError(
            f"PNG holds grey or RGB, not {image.sizes['channel']} channels; write .nc, .tif or .npy"
        )
    single = [dim for dim in ("time", "z", "channel") if image.sizes.get(dim) == 1]
    return image.squeeze(single).to_numpy()


def _own_depth(image: xr.DataArray, low: float, high: float) -> int | None:
    """Return 8 or 16 if the values are already grey levels of that depth."""
    if image.dtype.kind in "iu":
        depths = (16,) if image.dtype == np.uint16 else (8, 16)
        return next((depth for depth in depths if low >= 0 and high < 2**depth), None)
    depth = image.attrs.get("bit_depth")
    # Restoration overshoots a little. Far outside the range, or in [0, 1], it was rescaled.
    if depth in (8, 16) and low > -(2**depth) and 1.5 < high < 2 * 2**depth:
        return int(depth)
    return None


def _levels(values: NDArray[Any], window: tuple[float, float], depth: int) -> NDArray[Any]:
    (black, white), top = window, 2**depth - 1
    scaled = (values.astype(np.float64) - black) / ((white - black) or 1) * top
    return np.rint(scaled).clip(0, top).astype(f"uint{depth}", order="C")


def _save(path: Path, levels: NDArray[Any], attrs: Mapping[Any, Any], layout: Any) -> None:
    encoded = bytes(imagecodecs.png_encode(levels))
    # An iTXt chunk: the keyword, five empty fields (no compression or language), the text.
    text = _KEYWORD.encode() + bytes(5) + _attributes.to_record(attrs, layout).encode()
    chunk = struct.pack(f">I4s{len(text)}sI", len(text), b"iTXt", text, zlib.crc32(b"iTXt" + text))
    path.write_bytes(encoded[:_END_OF_HEADER] + chunk + encoded[_END_OF_HEADER:])
