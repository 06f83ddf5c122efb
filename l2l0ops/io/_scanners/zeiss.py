"""Zeiss Xradia's scans (``.txrm``), volumes (``.txm``) and single frames (``.xrm``)."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import olefile

from l2l0ops.io._calibrated import calibrated
from l2l0ops.io._contents import SCAN_DIMS, Frames, ImageContents, ScanContents
from l2l0ops.io._coordinates import restore_coords
from l2l0ops.io._errors import ContentError, HoldsScanError
from l2l0ops.io._notes import Notes
from l2l0ops.io._scanners.compound import Compound, Images
from l2l0ops.io._scanners.numbered import UNCONFIRMED_HAND

_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_TOMOGRAPHY = 0  # The AcquisitionMode of a scan.
_CONE = 1  # The XrayGeometry of a laboratory source. Microscopes with optics have another.
_LONGEST_CABINET = 5000.0  # In mm. Greater distances are in micrometres.


def scan(path: Path) -> ScanContents:
    """Read the projections with their reference, shifts and geometry."""
    with _open(path) as file:
        notes = Notes()
        images = _images(file, notes)
        found = ScanContents(Frames(images, SCAN_DIMS), notes=notes)
        count = images.shape[0]
        if not _is_scan(file, count):
            found.why_no_angles = "it is a volume or a single frame"
            return found
        # The stage turns the other way from our angles.
        found.angles = -file.values("ImageInfo/Angles", "<f4")[:count].astype(np.float64)
        found.angle_unit = "degrees"
        for label, name in (("column_shift", "X-Shifts"), ("row_shift", "Y-Shifts")):
            if (shifts := file.values(f"Alignment/{name}", "<f4")[:count]).any():
                found.motion[label] = shifts.astype(np.float64)
        _add_reference(file, found)
        _add_geometry(file, found)
        notes.add(UNCONFIRMED_HAND)
    return found


def image(path: Path) -> ImageContents:
    """Read a reconstructed volume, or a single frame."""
    with _open(path) as file:
        notes = Notes()
        images = _images(file, notes)
        if _is_scan(file, images.shape[0]):
            raise HoldsScanError
        voxel = max(file.value("ImageInfo/PixelSize", "<f4", 0), 0) / 1000
    axes = ("z" if images.shape[0] > 1 else "frame", "y", "x")
    sizes = {dim: size for dim, size in zip(axes, images.shape, strict=True) if dim != "frame"}
    coords = restore_coords(sizes, {}, dict.fromkeys(sizes, voxel))
    return ImageContents(images, axes, coords, notes=notes)


@contextlib.contextmanager
def _open(path: Path) -> Iterator[Compound]:
    with path.open("rb") as stream:
        start = stream.read(olefile.MINIMAL_OLEFILE_SIZE)
        # olefile would build whatever tables the header declares.
        sector = 2 ** min(int.from_bytes(start[30:32], "little"), 40)
        tables = max(int.from_bytes(start[at : at + 4], "little") for at in (44, 64, 72))
        if sector not in (512, 4096) or tables * sector > path.stat().st_size:
            raise ContentError("is truncated or damaged: its tables do not fit; copy it again")
        with olefile.OleFileIO(stream) as ole:
            yield Compound(path, ole)


def _is_scan(file: Compound, count: int) -> bool:
    mode = file.value("ImageInfo/AcquisitionMode", "<i4", _TOMOGRAPHY)
    angles = file.values("ImageInfo/Angles", "<f4")[:count]
    return mode == _TOMOGRAPHY and np.unique(angles).size > 1


def _shape(file: Compound) -> tuple[int, int]:
    rows = file.value("ImageInfo/ImageHeight", "<u4")
    return int(rows), int(file.value("ImageInfo/ImageWidth", "<u4"))


def _dtype(file: Compound, group: str) -> str:
    code = int(file.value(f"{group}/DataType", "<u4"))
    if code not in _TYPES:
        raise ContentError(f"has the unknown data type {code}; export it as TIFF files")
    return _TYPES[code]


def _images(file: Compound, notes: Notes) -> Images:
    planned = int(file.value("ImageInfo/NoOfImages", "<u4"))
    taken = min(int(file.value("ImageInfo/ImagesTaken", "<u4", 0)) or planned, planned)
    if not taken or not file.has(_stream(taken - 1)):
        raise ContentError(f"is truncated or damaged: it lacks image {taken}; copy it again")
    if taken < planned:
        notes.warn(f"the scan stopped after {taken} of its {planned} images")
    return file.images([*map(_stream, range(taken))], _shape(file), _dtype(file, "ImageInfo"))


def _stream(index: int) -> str:
    return f"ImageData{index // 100 + 1}/Image{index + 1}"


def _add_reference(file: Compound, found: ScanContents) -> None:
    if file.value("ImageInfo/OriginalDataRefCorrected", "<i4", 0):
        found.notes.add("the frames were already divided by their reference", "flats")
        return
    group = "MultiReferenceData"
    names: list[str] = []
    while file.has(name := f"{group}/Image{len(names) + 1}"):
        names.append(name)
    if not names:
        group = "ReferenceData"
        names = [name for name in [f"{group}/Image"] if file.has(name)]
    if not names:
        found.usual_quantity = "counts"
        return
    flats = file.images(names, _shape(file), _dtype(file, group))
    exposure = file.value("ImageInfo/ExpTimes", "<f4", 0)
    own = file.value(f"{group}/ExpTime", "<f4", 0)
    own = own or file.value(f"{group}/ImageInfo/ExpTimes", "<f4", 0)
    scale = exposure / own if exposure > 0 and own > 0 else 1.0
    if scale != 1:
        found.notes.add(f"the reference is scaled by {scale:.4g}, for its exposure", "flats")
    found.flats = Frames(calibrated(flats, (0, scale)), SCAN_DIMS)


def _add_geometry(file: Compound, found: ScanContents) -> None:
    count, _, columns = found.projections.stored.shape
    voxel = file.value("ImageInfo/PixelSize", "<f4", 0) / 1000
    found.attrs |= {"beam": "parallel", "cell_width": voxel if voxel > 0 else None}
    found.attrs["energy"] = file.value("ImageInfo/Energy", "<f4", 0) / 1000 or None
    if shift := file.value("AutoRecon/CenterShift", "<f4", 0):
        found.attrs |= {"center": (columns - 1) / 2 + shift, "center_from": "CenterShift"}
    sources = np.abs(file.values("ImageInfo/StoRADistance", "<f4")[:count], dtype=float)
    detectors = np.abs(file.values("ImageInfo/DtoRADistance", "<f4")[:count], dtype=float)
    is_cone = file.value("ImageInfo/XrayGeometry", "<i4", _CONE) == _CONE
    # Microscopes leave a placeholder of 0 or 1 for both distances.
    if not (is_cone and sources.size and detectors.size and sources.min() > 1):
        found.notes.add("the beam is parallel, since the file describes no cone", "beam")
        return
    if np.ptp(sources) + np.ptp(detectors) > 1e-3 * sources.mean():
        found.needs["source_origin"] = "the distances vary between the views"
    source = float(np.median(sources))
    detector = float(np.median(detectors))
    if source > _LONGEST_CABINET:
        found.notes.add("unconfirmed: the distances are in micrometres", "source_origin")
        source /= 1000
        detector /= 1000
    found.attrs |= {"beam": "cone", "source_origin": source, "origin_detector": detector}
    found.attrs["cell_width"] = voxel * (source + detector) / source or None
