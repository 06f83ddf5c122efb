import pickle
from functools import partial

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from l2l0ops.io import open_image, read_image, write_image

GREY = np.arange(6 * 7, dtype="u1").reshape(6, 7) * 6
RGB = np.stack([GREY, 255 - GREY, GREY // 2], axis=-1)
DEEP = RGB.astype("u2") * 256 + 3
VOLUME = np.arange(5 * 6 * 7, dtype="f4").reshape(5, 6, 7) - 9.5


def with_pillow(path, values):
    Image.fromarray(values).save(path)


def as_png(path, values):
    path.write_bytes(imagecodecs.png_encode(values))


def as_planes(path, values):
    planes = np.moveaxis(values, -1, 0)
    tifffile.imwrite(
        path, planes, photometric="rgb", planarconfig="separate", compression="lzw", metadata=None
    )


def as_folder(path, values):
    path.mkdir()
    for index, plane in enumerate(values):
        tifffile.imwrite(path / f"slice{index + 8}.tif", plane)


def as_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file["volume"] = values


def as_zarr(path, values):
    pytest.importorskip("zarr").save_array(path, values)


@pytest.mark.parametrize(
    ("name", "write", "values"),
    [
        ("a.png", with_pillow, GREY),
        ("a.png", with_pillow, DEEP[..., 0]),
        ("a.png", with_pillow, RGB),
        ("a.png", as_png, DEEP),
        ("misnamed.tif", as_png, GREY),
        ("a.tif", with_pillow, RGB),
        ("a.tif", with_pillow, VOLUME[0]),
        ("a.tif", as_planes, DEEP),
        ("a.tif", tifffile.imwrite, VOLUME),
        ("a.tif", lambda path, v: tifffile.imwrite(path, v, tile=(16, 16)), VOLUME),
        ("a.tif", lambda path, v: tifffile.imwrite(path, v, byteorder=">"), DEEP[..., 0]),
        (
            "a.tif",
            partial(tifffile.imwrite, imagej=True, truncate=True, metadata={"axes": "ZYX"}),
            VOLUME,
        ),
        ("slices", as_folder, VOLUME),
        ("a.npy", np.save, RGB),
        ("a.npy", lambda path, v: np.save(path, v.astype(">f4", order="F")), VOLUME),
        ("a.npz", np.savez, VOLUME),
        ("a.mat", lambda path, v: scipy.io.savemat(path, {"phantom": v}), VOLUME),
        (
            "a.nc",
            lambda path, v: xr.DataArray(v.T, dims=("x", "y", "depth")).to_netcdf(path),
            VOLUME,
        ),
        ("a.h5", as_hdf5, VOLUME),
        ("a.zarr", as_zarr, VOLUME),
    ],
)
def test_values_keep_their_type_and_scale(tmp_path, name, write, values):
    write(tmp_path / name, values)
    image = read_image(tmp_path / name)
    assert_array_equal(image.values, values, strict=True)
    assert image.name == "image"
    assert image.dims == (
        ("z", "y", "x") if values is VOLUME else ("y", "x", "channel")[: values.ndim]
    )
    assert not image.coords
    lazy = pickle.loads(pickle.dumps(open_image(tmp_path / name)))
    assert_array_equal(lazy[1::2, 3], values[1::2, 3])


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
class TestColour:
    def test_a_palette_gives_its_colours(self, tmp_path, name):
        picture = Image.fromarray(GREY // 6)
        picture.putpalette(RGB.tobytes())
        picture.save(tmp_path / name)
        assert_array_equal(read_image(tmp_path / name), RGB)

    def test_opaque_alpha_is_dropped(self, tmp_path, name):
        Image.fromarray(RGB).convert("RGBA").save(tmp_path / name)
        assert_array_equal(read_image(tmp_path / name), RGB)

    @pytest.mark.parametrize("channels", [1, 3])
    def test_black_ink_on_a_clear_background_stays_visible(self, tmp_path, name, channels):
        with_pillow(tmp_path / name, np.dstack([0 * GREY] * channels + [GREY]))
        image = read_image(tmp_path / name)
        assert_array_equal(image, 255 - GREY)
        assert "laid on white" in image.assumptions

    def test_one_bit_pictures(self, tmp_path, name):
        with_pillow(tmp_path / name, GREY > 100)
        assert_array_equal(read_image(tmp_path / name) > 0, GREY > 100)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("slices", [3, 4])
def test_a_short_stack_that_tifffile_saved_as_colour_is_a_stack(tmp_path, slices):
    tifffile.imwrite(tmp_path / "a.tif", VOLUME[:slices])
    assert_array_equal(read_image(tmp_path / "a.tif"), VOLUME[:slices])


def test_white_as_zero_is_inverted(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", GREY, photometric="miniswhite")
    assert_array_equal(read_image(tmp_path / "a.tif"), 255 - GREY)


def test_many_planes_that_tifffile_calls_channels_are_slices(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.tile(VOLUME, (2, 1, 1)), imagej=True)
    assert read_image(tmp_path / "a.tif").sizes == {"z": 10, "y": 6, "x": 7}


def test_a_lookup_table_in_imagej_is_only_for_display(tmp_path):
    table = np.arange(768, dtype="u2").reshape(3, 256) * 80
    tifffile.imwrite(tmp_path / "a.tif", GREY, imagej=True, colormap=table)
    assert_array_equal(read_image(tmp_path / "a.tif"), GREY)


@pytest.mark.parametrize(("mode", "values"), [("L", GREY), ("RGB", RGB), ("CMYK", RGB)])
def test_a_photograph_is_turned_upright(tmp_path, mode, values):
    exif = Image.Exif()
    exif[0x0112] = 6
    picture = Image.fromarray(values).convert(mode)
    picture.save(tmp_path / "a.jpg", quality=100, subsampling=0, exif=exif)
    assert_allclose(read_image(tmp_path / "a.jpg").astype(int), np.rot90(values, -1), atol=4)


@pytest.mark.parametrize(
    "options",
    [
        {
            "imagej": True,
            "resolution": (2, 4),
            "metadata": {"unit": "\\u00B5m", "spacing": 3, "axes": "ZYX"},
        },
        {
            "ome": True,
            "metadata": {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 3},
        },
    ],
)
def test_a_tiff_gives_its_voxel_size_in_mm(tmp_path, options):
    options["metadata"]["axes"] = "ZYX"
    tifffile.imwrite(tmp_path / "a.tif", VOLUME, **options)
    image = read_image(tmp_path / "a.tif")
    assert_allclose([image[dim][1] for dim in "zyx"], [3e-3, 0.25e-3, 0.5e-3])
    assert image.x.units == "mm"


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.zeros(5), r"got shape \(5,\)"),
        (np.zeros((0, 5)), "is empty"),
        (np.zeros((2, 2), complex), "real numbers, got dtype complex128"),
        (np.array([[None]]), "real numbers, got dtype object"),
    ],
)
def test_an_array_that_is_no_image_is_refused(tmp_path, values, message):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(ValueError, match=rf"a\.npy: .*{message}"):
        read_image(tmp_path / "a.npy")


def test_an_unfinished_store_is_not_read_as_zeros(tmp_path):
    pytest.importorskip("zarr")
    store = xr.Dataset({"image": (("z", "y", "x"), VOLUME)}, attrs={"complete": False})
    store.to_zarr(tmp_path / "a.zarr", consolidated=False)
    with pytest.raises(ValueError, match="unfinished"):
        open_image(tmp_path / "a.zarr")


@pytest.mark.parametrize(
    ("name", "write"),
    [("a.h5", as_hdf5), ("a.tif", tifffile.imwrite), ("a.zarr", as_zarr), ("a.nc", write_image)],
)
def test_an_opened_volume_is_pickled_without_its_values(tmp_path, rng, name, write):
    values = rng.random((20, 64, 64), "f4")
    write(tmp_path / name, values)
    parcel = pickle.dumps(open_image(tmp_path / name))
    assert len(parcel) < values.nbytes / 20
    assert_array_equal(pickle.loads(parcel)[8:12], values[8:12])
