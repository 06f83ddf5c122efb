"""DICOM: a series of slices, or one file of several frames."""

import collections
import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops._memory import require_memory
from l2l0ops._validation import import_extra
from l2l0ops.io._contents import Frames, ImageContents, ScanContents
from l2l0ops.io._coordinates import restore_coords
from l2l0ops.io._decoder_log import decoder_log
from l2l0ops.io._errors import ContentError, reading
from l2l0ops.io._lazy import LONGEST_AXIS
from l2l0ops.io._names import natural_key
from l2l0ops.io._notes import Notes
from l2l0ops.io._parts import choose_part

if TYPE_CHECKING:
    from pydicom import Dataset


@dataclasses.dataclass(frozen=True)
class _Slice:
    """One frame of a file. Its values are ``slope`` times the stored ones, plus ``intercept``."""

    path: Path
    index: int
    series: tuple[str, str]
    instance: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    slope: float
    intercept: float
    spacing: tuple[float, ...]
    between: float
    position: tuple[float, ...]
    orientation: tuple[float, ...]
    unit: str
    notes: tuple[str, ...]


def is_dicom(path: Path) -> bool:
    if not path.is_file() or path.name.startswith(".") or path.name.upper() == "DICOMDIR":
        return False
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def image(path: Path, part: str | None = None) -> ImageContents:
    """Read the slices in the order of their positions, with their values rescaled."""
    slices = _series(path, part)
    notes = Notes()
    slices, heights = _stacked(slices, notes)
    stored = _Volume.of(slices)
    first = slices[0]
    axes = ("z" if len(slices) > 1 else "frame", "y", "x", "channel")[: len(stored.shape)]
    sizes = dict(zip("yx", first.shape, strict=False))
    coords = restore_coords(sizes, {}, dict(zip("yx", first.spacing, strict=False)))
    if heights is not None and len(slices) > 1:
        coords["z"] = ("z", heights, {"units": "mm"})
    attrs = {"units": first.unit, "image_orientation": list(first.orientation)}
    known = {name: value for name, value in attrs.items() if value}
    return ImageContents(stored, axes, coords, known, notes)


def scan(path: Path, part: str | None = None) -> ScanContents:
    """Take the images as projections, in the order of their instance numbers."""
    slices = _series(path, part)
    if len(slices[0].shape) > 2:
        raise ContentError("has colour channels, so it is not a scan; save it as grey")
    found = ScanContents(Frames(_Volume.of(slices)), paged=True)
    found.attrs = dict(zip(("cell_height", "cell_width"), slices[0].spacing, strict=False))
    found.notes.add("DICOM's distances and angles are not read", "source_origin")
    numbers = np.unique([each.instance for each in slices])
    if np.any(np.diff(numbers) > 1):
        found.gap = "the instance numbers jump"
    return found


def _series(path: Path, part: str | None) -> list[_Slice]:
    files = sorted(path.iterdir(), key=natural_key) if path.is_dir() else [path]
    groups = collections.defaultdict(list)
    for file in files:
        with reading(file):
            if is_dicom(file):
                for each in _slices_of(file):
                    groups[each.series].append(each)
            elif file.suffix.lower() == ".dcm" and not file.name.startswith("."):
                raise ContentError("is truncated, or lacks DICOM's preamble; export it again")
    if not groups:
        raise ContentError("holds no DICOM image; name the folder that has the slices")
    chosen = choose_part(path, part, [name for _, name in groups], "series")
    return sorted(list(groups.values())[chosen], key=lambda each: (each.instance, each.index))


def _slices_of(path: Path) -> list[_Slice]:
    pydicom = import_extra("pydicom", extra="formats", purpose="Reading DICOM")
    # Scanners break the rules on text in many harmless ways.
    warnings.filterwarnings("ignore", module="pydicom")
    with decoder_log("pydicom"):
        header = pydicom.dcmread(path, defer_size=4096)
        if "Rows" not in header and "Image" not in header.file_meta.MediaStorageSOPClassUID.name:
            return []
        if not any(name in header for name in ("PixelData", "FloatPixelData")):
            raise ContentError("is truncated or damaged: it has no pixels; copy it again")
        count = int(header.get("NumberOfFrames") or 1)
        pixels = count * int(header.Rows) * int(header.Columns)
        is_raw = not header.file_meta.TransferSyntaxUID.is_compressed
        is_raw &= not header.file_meta.TransferSyntaxUID.is_deflated
        least = pixels * int(header.BitsAllocated) / 8 if is_raw else count
        if count > LONGEST_AXIS or least > path.stat().st_size:
            raise ContentError(f"is truncated: it cannot hold {pixels:,} pixels; copy it again")
        dtype = pydicom.pixels.utils.pixel_dtype(header, as_float="FloatPixelData" in header)
        return [_slice(path, header, index, dtype) for index in range(count)]


def _slice(path: Path, header: "Dataset", index: int, dtype: np.dtype[Any]) -> _Slice:
    # An enhanced file keeps each attribute in a group, for one frame or for all.
    groups = list(header.get("PerFrameFunctionalGroupsSequence", ()))[index : index + 1]
    groups += header.get("SharedFunctionalGroupsSequence", ())
    places = [item for group in groups for part in group if part.VR == "SQ" for item in part.value]

    def numbers(name: str) -> tuple[float, ...]:
        found = (place.get(name) for place in [*places, header])
        value = next((each for each in found if each is not None and each != ""), ())
        return tuple(np.array(value, float).ravel().tolist())

    notes = Notes()
    if "ModalityLUTSequence" in header or header.PhotometricInterpretation == "PALETTE COLOR":
        notes.warn("its table of values is not applied, so these are the stored levels")
    if header.PhotometricInterpretation == "MONOCHROME1":
        notes.add("viewers show its lowest values as white")
    samples = int(header.get("SamplesPerPixel", 1))
    spacing = numbers("PixelSpacing") or numbers("ImagerPixelSpacing")
    is_placed = bool(groups) or int(header.get("NumberOfFrames") or 1) == 1
    return _Slice(
        path,
        index,
        series=(str(header.get("SeriesInstanceUID")), str(header.get("SeriesDescription") or "")),
        instance=int(header.get("InstanceNumber") or 0),
        shape=(int(header.Rows), int(header.Columns), *[samples] * (samples > 1)),
        dtype=dtype.newbyteorder("="),
        slope=(numbers("RescaleSlope") or [1.0])[0],
        intercept=(numbers("RescaleIntercept") or [0.0])[0],
        spacing=spacing if len(spacing) == 2 and min(spacing) > 0 else (),
        between=abs((numbers("SpacingBetweenSlices") or numbers("SliceThickness") or [0.0])[0]),
        position=numbers("ImagePositionPatient") if is_placed else (),
        orientation=numbers("ImageOrientationPatient"),
        unit="HU" if header.get("Modality") == "CT" and numbers("RescaleIntercept") else "",
        notes=(),
    )


def _stacked(
    slices: list[_Slice], notes: Notes
) -> tuple[list[_Slice], NDArray[np.floating[Any]] | None]:
    """Order the slices along their normal, which makes (x, y, z) right-handed."""
    first = slices[0]
    if len(slices) == 1:
        return slices, None
    if any(len(each.position) != 3 or len(each.orientation) != 6 for each in slices):
        notes.add("the slices have no positions, so they are in the order of their numbers")
        return slices, first.between * np.arange(len(slices)) if first.between else None
    if not np.allclose([each.orientation for each in slices], first.orientation, atol=1e-3):
        raise ContentError("its slices are not parallel; move any localizer out of the folder")
    normal = np.cross(first.orientation[:3], first.orientation[3:])
    positions = np.array([each.position for each in slices])
    order = np.argsort(positions @ normal, kind="stable")
    heights = (positions @ normal)[order]
    steps = np.diff(heights)
    if steps.min() <= 1e-3 * steps.max():
        raise ContentError(
            "several slices share a position, as times or echoes do; put each in its own folder"
        )
    if np.ptp(steps) > 0.05 * np.median(steps):
        spread = f"{steps.min():.4g} to {steps.max():.4g} mm apart"
        notes.warn(f"the slices are {spread}; some may be missing, and recipes take one step")
    shear = np.linalg.norm(np.cross(positions[order[-1]] - positions[order[0]], normal))
    if shear > 0.5 * min(first.spacing, default=1.0):
        notes.warn(f"the slices slide {shear:.3g} mm sideways (a tilted gantry), unmended")
    return [slices[index] for index in order], heights


@dataclasses.dataclass(frozen=True)
class _Volume:
    slices: tuple[_Slice, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, slices: Sequence[_Slice]) -> "_Volume":
        if len({(each.shape, each.spacing) for each in slices}) > 1:
            raise ContentError("its images differ in size; move any localizer out of the folder")
        dtype = np.result_type(*{each.dtype for each in slices})
        if any((each.slope, each.intercept) != (1, 0) for each in slices):
            dtype = np.result_type(dtype, np.float32)
        return cls(tuple(slices), (len(slices), *slices[0].shape), dtype)

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        pixels = import_extra("pydicom.pixels", extra="formats", purpose="Reading DICOM")
        warnings.filterwarnings("ignore", module="pydicom")
        need = 16 * int(np.prod(self.shape[1:]))
        require_memory(need, what="decoding a slice", advice="check that it is intact")
        shape = [len(range(length)[part]) for length, part in zip(self.shape, key, strict=True)]
        values = np.empty(shape, self.dtype)
        for place, each in enumerate(self.slices[key[0]]):
            with reading(each.path), decoder_log("pydicom"):
                try:
                    levels = pixels.pixel_array(each.path, index=each.index)
                except (RuntimeError, NotImplementedError) as error:
                    raise ContentError(
                        f"cannot be decoded ({error}); if it is intact, install python-gdcm"
                    ) from None
            is_plain = (each.slope, each.intercept) == (1, 0)
            part = levels[key[1:]]
            values[place] = part if is_plain else part * each.slope + each.intercept
        return values
