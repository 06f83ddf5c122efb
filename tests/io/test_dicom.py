"""DICOM's compressions, scales, times and irregular grids."""

import imagecodecs
import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid

import l2l0ops as lo
from l2l0ops.io import read_image, write_image
from tests.io.image_files import VOLUME, dicom_slice

SIGNED = (VOLUME // 32 - 1024).astype("i2")  # These fit in 12 bits.
PLACED = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "PixelSpacing": [1, 1]}
CODECS = {
    uid.JPEGLosslessSV1: lambda v: imagecodecs.jpeg8_encode(v, lossless=True, bitspersample=12),
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    uid.JPEG2000Lossless: lambda v: imagecodecs.jpeg2k_encode(v, codecformat="j2k"),
}


@pytest.mark.parametrize("syntax", [*CODECS, uid.RLELossless, uid.DeflatedExplicitVRLittleEndian])
def test_signed_values_survive_each_compression(tmp_path, syntax):
    file = pydicom.dcmread(dicom_slice(tmp_path / "a.dcm", SIGNED, BitsStored=12, HighBit=11))
    if syntax in CODECS:
        frames = [bytes(CODECS[syntax](plane.view("u2") & 0xFFF)) for plane in SIGNED]
        file.PixelData = pydicom.encaps.encapsulate(frames)
    elif syntax.is_compressed:
        file.compress(syntax)
    file.file_meta.TransferSyntaxUID = syntax
    file.save_as(tmp_path / "b.dcm")
    assert_array_equal(read_image(tmp_path / "b.dcm").values, SIGNED, strict=True)


def test_an_older_file_without_a_preamble(tmp_path):
    file = pydicom.dcmread(dicom_slice(tmp_path / "a", VOLUME[1], ImageType=["ORIGINAL"]))
    pydicom.dcmwrite(tmp_path / "b", pydicom.Dataset(dict(file)), implicit_vr=True)
    assert b"DICM" not in (tmp_path / "b").read_bytes()
    assert_array_equal(read_image(tmp_path / "b"), VOLUME[1])


def test_a_dose_has_its_scale_and_its_heights(tmp_path):
    fields = {"DoseGridScaling": 0.5, "DoseUnits": "GY", "ImagePositionPatient": [0, 0, 7]}
    fields |= {"GridFrameOffsetVector": [0, 3, 6, 9, 12], "FrameIncrementPointer": 0x3004000C}
    dose = read_image(dicom_slice(tmp_path / "a.dcm", VOLUME, **fields, **PLACED))
    assert_array_equal(dose, VOLUME / 2)
    assert (dose.z.values.tolist(), dose.units) == ([7, 10, 13, 16, 19], "Gy")


def test_a_table_of_values_is_applied(tmp_path):
    table = pydicom.Dataset()
    table.add_new("LUTDescriptor", "US", [3, 0, 16])
    table.add_new("LUTData", "US", [5, 50, 500])
    path = dicom_slice(tmp_path / "a.dcm", np.array([[2, 0, 1]], "u2"), ModalityLUTSequence=[table])
    assert_array_equal(read_image(path), [[500, 5, 50]])


@pytest.mark.parametrize(
    ("fields", "times"),
    [
        ({"FrameTime": 40, "FrameIncrementPointer": 0x00181063}, [0, 40, 80, 120, 160]),
        ({"FrameTimeVector": [0, 10, 20, 30, 40]}, [0, 10, 30, 60, 100]),
    ],
)
def test_a_cine_loop_has_its_times(tmp_path, fields, times):
    image = read_image(dicom_slice(tmp_path / "a.dcm", VOLUME, **fields))
    assert image.dims == ("time", "y", "x")
    assert_allclose(1000 * image.time, times)


def test_slices_that_share_positions_are_volumes_in_time(tmp_path):
    for n, (time, z) in enumerate([(1, 0), (0, 1), (0, 0), (1, 1)]):
        place = {"ImagePositionPatient": [0, 0, z], "TriggerTime": 500 * time}
        dicom_slice(tmp_path / f"{n}.dcm", VOLUME[2 * time + z], **place, **PLACED)
    image = read_image(tmp_path)
    assert (image.dims, image.time[1]) == (("time", "z", "y", "x"), 0.5)
    assert_array_equal(image, VOLUME[:4].reshape(2, 2, 6, 7))


def blob(z, y, x):
    return np.exp(-((z - 9) ** 2 + (y - 12) ** 2 + (x - 8) ** 2) / 18)


@pytest.mark.parametrize("name", ["o.tif", "o.mrc", "slices"])
def test_a_tilted_gantry_and_uneven_steps_give_a_round_ball(tmp_path, name):
    """The table moves along z of the room, and the slices lean by 25 degrees."""
    cos, sin = np.cos(0.436), np.sin(0.436)
    y, x = np.mgrid[:20, :16]
    table = np.r_[0:12, 12:22:2]
    for step in table:
        levels = 1000 * blob(step * cos, y + step * sin, x)
        place = {"ImagePositionPatient": [0, 0, int(step)], "PixelSpacing": [1, 1]}
        leaning = [1, 0, 0, 0, round(cos, 6), round(sin, 6)]
        dicom_slice(
            tmp_path / f"{step}.dcm", levels.astype("u2"), ImageOrientationPatient=leaning, **place
        )
    image = read_image(tmp_path)
    assert_allclose(image, 1000 * blob(image.z, image.y + image.y_offset, image.x), atol=1.01)

    smooth = lo.denoise(image, parameters={"noise": 1, "nonconvex_weight": 0})
    write_image(tmp_path / "o.nc", smooth)
    write_image(tmp_path / name, read_image(tmp_path / "o.nc"))
    even = read_image(tmp_path / name)
    assert_allclose(np.diff(even.z), cos, rtol=1e-4)
    assert_allclose(even, 1000 * blob(even.z, even.y, even.x), atol=50)
