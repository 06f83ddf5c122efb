"""MRC stacks, with the headers and side files of SerialEM, FEI's programs and IMOD."""

import mrcfile
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from l2l0ops.io import read_image, read_scan, write_image
from tests.io.balls import error, shadows, solved
from tests.io.image_files import as_mrc

TILTS = np.arange(-50.0, 51, 25)
VIEWS = shadows(TILTS, 8, 12, 0.3).astype("f4")
# With the tilt axis a quarter turn anticlockwise from y.
TURNED = np.flip(VIEWS, 1).swapaxes(1, 2).copy()


def patched(path, at, values, dtype):
    with path.open("r+b") as file:
        file.seek(at)
        file.write(np.array(values, dtype).tobytes())


def with_extended(path, records, kind, counts=(0, 0), label=None):
    with mrcfile.new(path, TURNED) as file:
        file.voxel_size = 1
        file.set_extended_header(records)
        file.header.exttyp = kind
        if label:
            file.header.label[0] = label
    patched(path, 128, counts, "<i2")
    return path


def fei(path, unit=1):
    records = np.zeros(len(TILTS), mrcfile.dtypes.get_ext_header_dtype(b"FEI1"))
    records["Metadata size"] = records.itemsize
    records["Bitmask 1"] = 2**16 - 1
    records["Alpha tilt"] = unit * TILTS
    records["Tilt axis angle"] = -90 * unit
    records["Pixel size X"] = 2e-9
    return with_extended(path, records, b"FEI1")


def older_fei(path):
    records = np.zeros((len(TILTS), 32), "<f4")
    records[:, 0], records[:, 10], records[:, 11] = TILTS, -90, 2e-9
    return with_extended(path, records, b"", (0, 32), "Fei Company")


def serialem(path):
    """Each record has the tilt, and then the magnification."""
    records = np.column_stack([100 * TILTS, 0 * TILTS + 500]).astype("<i2")
    with_extended(path, records, b"", (4, 0b1001), "Tilt axis angle = 90.0, binning = 1")
    path.with_name(f"{path.name}.mdoc").write_text("PixelSpacing = 20\n")
    return path


def with_mdoc(title, rotation):
    def write(path):
        views = "".join(
            f"[ZValue = 0]\nTiltAngle = {t}\nRotationAngle = {rotation}\n" for t in TILTS
        )
        path.with_suffix(".mdoc").write_text(f"PixelSpacing = 20\n[T = {title}]\n{views}")
        return as_mrc(path, TURNED, 1)

    return write


HEADERS = {
    "FEI": fei,
    "FEI, in radians": lambda path: fei(path, np.pi / 180),
    "older FEI": older_fei,
    "SerialEM": serialem,
    "SerialEM's mdoc": with_mdoc("Tilt axis angle = 90.0, binning = 1", 180),
    "Tomography 5": with_mdoc("TiltAxisAngle = -180.00", 90),
    "Tomography 5, as SerialEM": with_mdoc("TiltAxisAngle = 90.00", 180),
    "Tomography 5, negated": with_mdoc("TiltAxisAngle = -90.00", 180),
}


@pytest.mark.parametrize("name", HEADERS)
def test_each_header_gives_the_tilts_the_axis_and_the_pixel(tmp_path, name):
    scan = read_scan(HEADERS[name](tmp_path / "a.mrc"))
    assert_array_equal(scan.projections, VIEWS)
    assert_allclose([*np.degrees(scan.angle), scan.cell_width], [*TILTS, 2e-6], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "stack"), [("a.preali", TURNED), ("a_preali.mrc", TURNED), ("a_ali.mrc", VIEWS)]
)
def test_each_of_imods_stages_gets_only_what_it_lacks(tmp_path, name, stack):
    as_mrc(tmp_path / name, stack, label="Tilt axis angle = 90.0")
    np.savetxt(tmp_path / "a.tlt", TILTS)
    np.savetxt(tmp_path / "a.xf", np.tile([0, 1, -1, 0, 3, 3], (len(TILTS), 1)))
    assert_array_equal(read_scan(tmp_path / name).projections, VIEWS)
    assert read_image(as_mrc(tmp_path / "a_rec.mrc", VIEWS)).dims == ("z", "y", "x")


def test_imods_transforms_align_the_raw_stack(tmp_path, rng):
    degrees = np.arange(-88, 90, 4.5)
    turns = np.deg2rad(85 + rng.uniform(-3, 3, len(degrees)))
    shifts = rng.uniform(-2, 2, (len(degrees), 2))
    raw, lines = [], []
    for angle, turn, shift in zip(degrees, turns, shifts, strict=True):
        raw.append(shadows([angle], 30, 28, 0.1, shift=shift, lean=(0, turn, 0))[0])
        back = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        lines.append([*back.ravel(), *back @ shift])
    as_mrc(tmp_path / "a.st", np.array(raw, "f4"))
    np.savetxt(tmp_path / "a.tlt", degrees)
    np.savetxt(tmp_path / "a.xf", lines, "%12.7f")
    scan = read_scan(tmp_path / "a.st", cell_width=0.1, cell_height=0.1)
    true = scan.copy(data={"projections": shadows(degrees, 28, 30, 0.1)})
    assert float(abs(scan.projections - true.projections).mean()) < 0.005
    with pytest.warns(UserWarning, match="are masked"):  # The corners, which no view reaches.
        assert error(solved(scan)) < 1.2 * error(solved(true))
    np.savetxt(tmp_path / "a.xf", lines[1:])
    with pytest.raises(ValueError, match=r"a\.xf: .* each of the 40 views"):
        read_scan(tmp_path / "a.st")


@pytest.mark.parametrize(
    ("dtype", "version", "extremes", "expected"),
    [
        ("i1", 20140, (0, -1), -56),
        ("i1", 0, (0, -1), 200),
        ("i1", 0, (-56, 3), -56),
        ("i1", 20140, (3, 200), 200),
        ("i2", 0, (3, 65480), 65480),
        ("i2", 0, (0, -1), -56),
    ],
)
def test_the_range_in_an_older_header_tells_the_sign(tmp_path, dtype, version, extremes, expected):
    path = as_mrc(tmp_path / "a.mrc", np.array([[3, -56]], dtype))
    patched(path, 76, extremes, "<f4")
    patched(path, 108, version, "<i4")
    assert read_image(path)[0, 1] == expected


def test_a_stack_of_volumes_is_a_series(tmp_path):
    values = np.arange(120, dtype="f4").reshape(2, 3, 4, 5)
    image = read_image(as_mrc(tmp_path / "a.mrc", values))
    assert image.dims == ("time", "z", "y", "x")
    assert_array_equal(image, values)


def test_nan_is_written_without_a_warning(tmp_path):
    write_image(tmp_path / "a.mrc", [[1.0, np.nan], [np.inf, 2]])
    assert_array_equal(read_image(tmp_path / "a.mrc"), [[1, np.nan], [np.inf, 2]])
