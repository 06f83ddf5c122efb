"""Properties of the small parsers: file names, axis names and ranges."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from l2l0ops.io import read_image, read_scan
from l2l0ops.io._angles import parse_angles
from l2l0ops.io._names import as_views, natural_key
from l2l0ops.io._notes import Notes
from l2l0ops.io._scan_axes import parse_axes


@given(
    numbers=st.lists(st.integers(-9999, 9999), unique=True),
    pattern=st.sampled_from(["p_{:.0f}", "run 2 é_{:05.0f}", "tilt_{:.2f}_v1", "{:.1f}"]),
    random=st.randoms(),
)
def test_files_sort_by_their_numbers(numbers, pattern, random):
    expected = [Path("scan", pattern.format(number) + ".tif") for number in sorted(numbers)]
    assert sorted(random.sample(expected, len(expected)), key=natural_key) == expected


@given(
    axes=st.permutations(["angle", "row", "column"]),
    separator=st.sampled_from([",", ", ", " ", ":"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
)
def test_axes_keep_their_order_and_none_may_repeat(axes, separator, case):
    assert parse_axes(case(separator.join(axes))) == tuple(axes)
    with pytest.raises(ValueError, match="once each"):
        parse_axes(separator.join([*axes, axes[0]]))


ENDS = st.floats(-1e4, 1e4, allow_subnormal=False)


@given(ends=st.tuples(ENDS, ENDS).filter(lambda ends: ends[0] != ends[1]), closed=st.booleans())
def test_a_range_means_what_linspace_does(ends, closed):
    angles = parse_angles((".." if closed else ":").join(map(repr, ends)))
    np.testing.assert_array_equal(angles.spread(7, Notes()), np.linspace(*ends, 7, endpoint=closed))


def frames_named(folder, names, values):
    for name, value in zip(names, values, strict=True):
        tifffile.imwrite(folder / f"{name}.tif", np.full((2, 9), value + 100, "f4"))


def read(folder, **options):
    scan = read_scan(folder, quantity="line_integrals", **options)
    return scan.projections.values[:, 0, 0] - 100, np.degrees(scan.angle.values)


DOSE_SYMMETRIC = [0, 7.5, -7.5, -15, 15, 22.25, -22.25]
STYLES = {
    "angle first": lambda n, a: f"s_{a:.4f}_{n:03}",
    "index first": lambda n, a: f"s2_{n}_{a:.1f}",
    "angle alone": lambda n, a: f"s_{a:.2f}",
    "no separator": lambda n, a: f"s{a:g}",
    "both signs": lambda n, a: f"s{a:+.2f}",
    "hyphens": lambda n, a: f"s-{a:g}",
    "comma": lambda n, a: f"s_{a:g}".replace(".", ","),
    "letter": lambda n, a: f"s_{a:g}".replace(".", "p"),
}


@pytest.mark.parametrize("style", STYLES)
def test_each_file_gets_its_own_angle(tmp_path, style):
    frames_named(tmp_path, map(STYLES[style], range(7), DOSE_SYMMETRIC), DOSE_SYMMETRIC)
    for angles in (DOSE_SYMMETRIC, sorted(DOSE_SYMMETRIC, reverse=True), "names"):
        np.testing.assert_allclose(*read(tmp_path, angles=angles), atol=0.06)


def test_marked_angles_need_no_flag(tmp_path):
    frames_named(tmp_path, [f"p_{angle}deg" for angle in DOSE_SYMMETRIC], DOSE_SYMMETRIC)
    np.testing.assert_allclose(*read(tmp_path))
    other = read_scan(tmp_path, angles="0..180", quantity="line_integrals")
    assert "differ from the angles used" in other.assumptions
    with pytest.raises(ValueError, match="pass --angles names"):
        read(tmp_path, angles=[0, 90, 45, 135, 20, 110, 70])


@pytest.mark.parametrize(
    "name",
    [
        lambda n: f"run3.{n + 1}",
        lambda n: f"p-{n}",
        lambda n: f"p_{(n * 37) % 11}_{n}",
        lambda n: f"p_{(n + 55) // 60:02}_{(n + 55) % 60:02}",
        lambda n: f"turn{n // 4}_{n % 4}",
        lambda n: f"p_10-{(n * 7) // 60:02}-{(n * 7) % 60:02}",
    ],
)
def test_the_order_of_acquisition_is_found(tmp_path, name):
    frames_named(tmp_path, map(name, range(12)), range(12))
    assert read(tmp_path, angles="0:180:15")[0].tolist() == list(range(12))


def test_two_orders_are_refused(tmp_path):
    frames_named(tmp_path, [f"p_{n}_{5 * n % 6}" for n in range(6)], range(6))
    with pytest.raises(ValueError, match="two different orders"):
        read(tmp_path, angles="0:180")


@pytest.mark.parametrize("name", ["a_c{c}_t{t}_z{z}", "T{t}_{z:03}_ch{c}", "a{n}_Z{z}C{c}T{t}"])
def test_times_slices_and_channels_are_told_apart(tmp_path, name):
    places = enumerate(np.ndindex(2, 4, 3))
    frames_named(tmp_path, [name.format(n=n, t=t, z=z, c=c) for n, (t, z, c) in places], range(24))
    image = read_image(tmp_path)
    assert image.dims == ("time", "z", "y", "x", "channel")
    assert image[:, :, 0, 0].values.ravel().tolist() == list(range(100, 124))
    next(tmp_path.iterdir()).unlink()
    with pytest.raises(ValueError, match="there are 23 files"):
        read_image(tmp_path)


def test_unmarked_slices_and_channels_are_refused(tmp_path):
    frames_named(tmp_path, [f"a_{z}_{c}" for z, c in np.ndindex(3, 2)], range(6))
    with pytest.raises(ValueError, match=r"which number in a_0_0\.tif counts the slices"):
        read_image(tmp_path)


@given(
    angles=st.lists(st.integers(-900, 900), min_size=3, max_size=30, unique=True),
    style=st.sampled_from(list(STYLES)),
)
def test_signed_decimals_are_read_from_names(angles, style):
    degrees = [angle / 10 + 0.0 for angle in [*angles, 955, -955]]
    named = {Path(f"{STYLES[style](n, a)}.tif"): a for n, a in enumerate(degrees)}
    series = as_views(list(named))
    expected = [named[file] for file in series.files]
    assert any(np.allclose(field.values, expected) for field in series.fields)
