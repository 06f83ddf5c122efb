"""One small volume, and ways to save it that use only the formats' own libraries."""

import mrcfile
import numpy as np
import pydicom
import zarr
from astropy.io import fits
from fabio.edfimage import EdfImage

VOLUME = (np.arange(5 * 6 * 7).reshape(5, 6, 7) * 300).astype("u2")
STEPS = {"z": 0.004, "y": 0.003, "x": 0.002}


def as_mrc(path, values=VOLUME, voxel=(2e4, 3e4, 4e4), label=None):
    with mrcfile.new(path, values) as file:
        file.voxel_size = voxel
        if label:
            file.add_label(label)
    return path


def as_fits(path, values=VOLUME, unit=fits.PrimaryHDU):
    cards = {f"CDELT{n}": n + 1 for n in (1, 2, 3)} | {f"CUNIT{n}": "um" for n in (1, 2, 3)}
    image = unit(values)
    image.header.update(cards)
    image.writeto(path)
    return path


def as_edf(path, values=VOLUME, **header):
    planes = values.reshape(-1, *values.shape[-2:])
    file = EdfImage(data=planes[0], header={"PSize_1": "2e-6", "PSize_2": "3e-6", **header})
    for plane in planes[1:]:
        file.append_frame(data=plane)
    file.write(str(path))
    return path


def dicom_slice(path, values, **fields):
    file = pydicom.Dataset()
    file.SOPClassUID = pydicom.uid.CTImageStorage
    file.set_pixel_data(values, "MONOCHROME2", 16)
    file.update({"Modality": "CT", "SeriesInstanceUID": "1.2.3", **fields})
    file.save_as(path, enforce_file_format=True)
    return path


def as_dicom(path, values=VOLUME, heights=range(5), **fields):
    """Neither the names nor the instance numbers give the order."""
    path.mkdir(exist_ok=True)
    for index, (plane, height) in enumerate(zip(values, heights, strict=True)):
        place = {
            "ImagePositionPatient": [1, 2, round(0.004 * height, 6)],
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
            "PixelSpacing": [0.003, 0.002],
            "InstanceNumber": 9 - index,
        }
        name = f"{fields.get('SeriesDescription', 'IM')}{3 * index % 5}"
        dicom_slice(path / name, plane, **place | fields)
    return path


def as_raw(path):
    path.write_bytes(b"header" + VOLUME.astype(">u2").tobytes())
    return f"{path}::uint16,nx6x7,big,offset=6,voxel=2um"


def as_ome_zarr(path):
    """Version 0.4, in Zarr's format 2, with all five axes."""
    group = zarr.open_group(path, mode="w", zarr_format=2)
    group.create_array("0", data=VOLUME[None, None])
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    scale = [{"type": "scale", "scale": [1, 1, 4, 3, 2]}]
    level = {"path": "0", "coordinateTransformations": scale}
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level]}]
    return path
