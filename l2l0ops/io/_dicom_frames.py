"""The frames of a DICOM file: what its header says of each, and their values."""

import contextlib
import dataclasses
import itertools
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from l2l0ops._memory import require_memory
from l2l0ops._validation import import_extra
from l2l0ops.io._decoder_log import decoder_log
from l2l0ops.io._errors import ContentError, reading
from l2l0ops.io._lazy import LONGEST_AXIS, shape_of_part

if TYPE_CHECKING:
    from pydicom import Dataset

#: An older file has no preamble. It starts with its group's length, character set or image type.
BARE_START = rb"\x08\0(\0\0(UL\x04\0|\x04\0\0\0)|[\x05\x08]\0(CS|.\0\0\0))|\x02\0\0\0UL"

_PIXELS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_FRAME_TIMES = (0x00181063, 0x00181065)  # The tags FrameTime and FrameTimeVector.
# By the transfer syntax. pydicom would need a further package for each of these.
_DECODERS = {
    f"1.2.840.10008.1.2.4.{number}": decoder
    for decoder, numbers in {
        "jpeg_decode": (50, 51, 57, 70),
        "jpegls_decode": (80, 81),
        "jpeg2k_decode": (90, 91, 201, 202, 203),
    }.items()
    for number in numbers
}


@dataclasses.dataclass(frozen=True)
class Slice:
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
    #: Its number in a series in time, and its time in seconds. Either may be 0 throughout.
    phase: float
    time: float
    is_cine: bool
    is_inverted: bool
    unit: str

    @property
    def moment(self) -> tuple[float, float]:
        return self.phase, self.time


def is_dicom(path: Path) -> bool:
    if not path.is_file() or path.name.startswith(".") or path.name.upper() == "DICOMDIR":
        return False
    with path.open("rb") as file:
        return bool(re.match(rb".{128}DICM|" + BARE_START, file.read(132), re.DOTALL))


def slices_of(path: Path) -> list[Slice]:
    """Return the file's frames. A report or an index has none."""
    with _pydicom() as pydicom:
        header = _dataset(pydicom, path, defer_size=4096)
        kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
        if "Rows" not in header and kind and "Image" not in kind.name:
            return []
        if not any(name in header for name in _PIXELS):
            raise ContentError("is truncated or damaged: it has no pixels; copy it again")
        count = int(header.get("NumberOfFrames") or 1)
        pixels = count * int(header.Rows) * int(header.Columns)
        syntax = header.file_meta.TransferSyntaxUID
        is_plain = not (syntax.is_compressed or syntax.is_deflated)
        least = pixels * int(header.BitsAllocated) / 8 if is_plain else 0
        if count > min(LONGEST_AXIS, path.stat().st_size) or least > path.stat().st_size:
            raise ContentError(f"is truncated: it cannot hold {pixels:,} pixels; copy it again")
        dtype = pydicom.pixels.utils.pixel_dtype(header, as_float="PixelData" not in header)
        return [_slice(path, header, index, dtype) for index in range(count)]


@contextlib.contextmanager
def _pydicom() -> Iterator[ModuleType]:
    # Scanners break the rules on text in many harmless ways.
    warnings.filterwarnings("ignore", module="pydicom")
    with decoder_log("pydicom"):
        yield import_extra("pydicom", extra="formats", purpose="Reading DICOM")


def _dataset(pydicom: ModuleType, path: Path, defer_size: int | None = None) -> "Dataset":
    dataset: Dataset = pydicom.dcmread(path, defer_size=defer_size, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        uid = pydicom.uid
        syntax = uid.ImplicitVRLittleEndian if dataset.original_encoding[0] else None
        dataset.file_meta.TransferSyntaxUID = syntax or uid.ExplicitVRLittleEndian
    return dataset


def _slice(path: Path, header: "Dataset", index: int, dtype: np.dtype[Any]) -> Slice:
    # An enhanced file keeps each attribute in a group, for one frame or for all.
    groups = list(header.get("PerFrameFunctionalGroupsSequence", ())[index : index + 1])
    groups += header.get("SharedFunctionalGroupsSequence", ())
    places = [item for group in groups for part in group if part.VR == "SQ" for item in part.value]

    def numbers(*names: str) -> tuple[float, ...]:
        found = (place.get(name) for name in names for place in [*places, header])
        value = next((each for each in found if each is not None and each != ""), ())
        return tuple(np.array(value, float).ravel().tolist())

    def number(*names: str, default: float = 0.0) -> float:
        return (*numbers(*names), default)[0]

    samples = int(header.get("SamplesPerPixel", 1))
    if header.PhotometricInterpretation == "PALETTE COLOR":
        samples = 3
        dtype = np.dtype("u1" if header.RedPaletteColorLookupTableDescriptor[2] == 8 else "u2")
    elif "ModalityLUTSequence" in header:
        dtype = np.dtype("u2")
    orientation = numbers("ImageOrientationPatient")
    position = numbers("ImagePositionPatient")
    if offsets := numbers("GridFrameOffsetVector"):  # A dose lists its frames' heights.
        orientation = orientation or (1, 0, 0, 0, 1, 0)
        rise = (offsets[index] - offsets[0]) * np.cross(orientation[:3], orientation[3:])
        position = tuple((position or 0) + rise)
    elif not groups and int(header.get("NumberOfFrames") or 1) > 1:
        position = ()
    # A cine loop gives its times in milliseconds, as one step or as each frame's own.
    increments = {int(tag) for tag in np.ravel(header.get("FrameIncrementPointer", _FRAME_TIMES))}
    is_cine = any(tag in increments and tag in header for tag in _FRAME_TIMES)
    elapsed = sum(numbers("FrameTimeVector")[: index + 1]) or index * number("FrameTime")
    triggered = number("TriggerTime", "NominalCardiacTriggerDelayTime", "FrameReferenceTime")
    spacing = numbers("PixelSpacing", "ImagerPixelSpacing")
    is_ct = header.get("Modality") == "CT" and numbers("RescaleIntercept")
    return Slice(
        path,
        index,
        series=(
            f"{header.get('SeriesInstanceUID')} {header.get('EchoNumbers')}",
            str(header.get("SeriesDescription") or ""),
        ),
        instance=int(header.get("InstanceNumber") or 0),
        shape=(int(header.Rows), int(header.Columns), *[samples] * (samples > 1)),
        dtype=dtype.newbyteorder("="),
        slope=number("DoseGridScaling", "RescaleSlope", default=1.0),
        intercept=number("RescaleIntercept"),
        spacing=spacing if len(spacing) == 2 and min(spacing) > 0 else (),
        between=abs(number("SpacingBetweenSlices", "SliceThickness")),
        position=position,
        orientation=orientation,
        phase=number("TemporalPositionIndex", "TemporalPositionIdentifier"),
        time=(elapsed if is_cine else triggered) / 1000 or _clock(header),
        is_cine=is_cine,
        is_inverted=header.PhotometricInterpretation == "MONOCHROME1",
        unit="HU" if is_ct else {"GY": "Gy"}.get(header.get("DoseUnits", ""), ""),
    )


def _clock(header: "Dataset") -> float:
    """Return the seconds since midnight at which a file of one frame was acquired, or 0."""
    clock = re.fullmatch(r"(\d\d):?(\d\d):?([\d.]+)", str(header.get("AcquisitionTime", "")))
    if not clock or int(header.get("NumberOfFrames") or 1) > 1 or "TriggerTime" in header:
        return 0.0
    return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])


@dataclasses.dataclass(frozen=True)
class Volume:
    """Slices along one or two leading axes, decoded on demand."""

    slices: tuple[Slice, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, slices: Sequence[Slice], leading: tuple[int, ...]) -> "Volume":
        if len({(each.shape, each.spacing) for each in slices}) > 1:
            raise ContentError("its images differ in size; move any localizer out of the folder")
        dtype = np.result_type(*{each.dtype for each in slices})
        if any((each.slope, each.intercept) != (1, 0) for each in slices):
            dtype = np.result_type(dtype, np.float32)
        return cls(tuple(slices), (*leading, *slices[0].shape), dtype)

    def __getitem__(self, key: tuple[slice, ...]) -> NDArray[Any]:
        plane = self.slices[0].shape
        require_memory(16 * math.prod(plane), what="decoding a slice", advice="check it is intact")
        leading = len(self.shape) - len(plane)
        numbers = np.arange(len(self.slices)).reshape(self.shape[:leading])[key[:leading]]
        wanted = [(place, self.slices[number]) for place, number in np.ndenumerate(numbers)]
        values = np.empty(shape_of_part(self.shape, key), self.dtype)
        for path, frames in itertools.groupby(wanted, lambda each: each[1].path):
            with reading(path), _pydicom() as pydicom:
                dataset = _dataset(pydicom, path, defer_size=4096)
                for place, each in frames:
                    part = _levels(pydicom, path, dataset, each)[key[leading:]]
                    is_plain = (each.slope, each.intercept) == (1, 0)
                    values[place] = part if is_plain else part * each.slope + each.intercept
        return values


def _levels(pydicom: ModuleType, path: Path, dataset: "Dataset", frame: Slice) -> NDArray[Any]:
    """Return a frame, with its palette or its table of values applied."""
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax in _DECODERS:
        levels = _decoded(pydicom, dataset, frame.index)
    else:
        # Given a path, pydicom reads only that frame, but it must find it in a plain, whole file.
        source = dataset if syntax.is_deflated or dataset.preamble is None else path
        try:
            levels = pydicom.pixels.pixel_array(source, index=frame.index)
        except (RuntimeError, NotImplementedError):
            raise ContentError(
                f"its {syntax.name} cannot be decoded; if it is intact, export it uncompressed"
            ) from None
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        return pydicom.pixels.apply_color_lut(levels, dataset)[..., :3]
    if "ModalityLUTSequence" in dataset:
        return pydicom.pixels.apply_modality_lut(levels, dataset)
    return levels


def _decoded(pydicom: ModuleType, dataset: "Dataset", index: int) -> NDArray[Any]:
    count = int(dataset.get("NumberOfFrames") or 1)
    encoded = pydicom.encaps.get_frame(dataset.PixelData, index, number_of_frames=count)
    decoder = _DECODERS[dataset.file_meta.TransferSyntaxUID]
    options = {}
    if decoder == "jpeg_decode" and dataset.get("SamplesPerPixel") == 3:
        # A JPEG stream need not say what its colours are.
        is_rgb = dataset.PhotometricInterpretation == "RGB"
        options = {"colorspace": "RGB" if is_rgb else "YCbCr", "outcolorspace": "RGB"}
    levels = getattr(imagecodecs, decoder)(encoded, **options)
    if decoder == "jpegls_decode" and dataset.PhotometricInterpretation == "YBR_FULL":
        levels = pydicom.pixels.convert_color_space(levels, "YBR_FULL", "RGB")
    # Most codecs know no sign, so a negative value is a two's complement of the stored bits.
    levels = levels.astype(pydicom.pixels.utils.pixel_dtype(dataset))
    spare = 8 * levels.itemsize - int(dataset.BitsStored)
    return levels << spare >> spare
