import numpy as np
import pytest

from l2l0ops.tomography import Grid, ParallelBeam, Projector
from l2l0ops.tomography.preprocessing import find_center
from tests.tomography.preprocessing.scans import (
    SCANS,
    clean_scan,
    half_turn,
    labelled,
    project,
    random_object,
    random_scan,
    trials,
)

ARCS = {
    "half turn": np.arange(0, 180, 3),
    "closing view": np.arange(0, 181, 3),
    "descending": np.arange(90, -90, -3),
    "through 360": np.arange(300, 480, 3) % 360,
    "two turns": np.arange(0, 720, 6),
    "golden": np.arange(40) * 111.246 % 360,
    "two wedges": np.r_[0:40:2, 90:130:2],
    "two opposite views": np.array([10, 190]),
}


@pytest.mark.parametrize("arc", ARCS)
@pytest.mark.parametrize(("columns", "center"), [(128, 63.5), (129, 64.0), (129, 58.3)])
def test_exact_views_give_the_centre(rng, arc, columns, center):
    angles = np.radians(ARCS[arc])
    sinogram = project(random_object(rng, 45), angles, columns, center)
    assert find_center(sinogram, angles).center == pytest.approx(center, abs=0.05)


@pytest.mark.parametrize("name", SCANS)
def test_uncertainty_covers_the_error_on_spoilt_scans(name):
    errors, stated = trials(name, range(100, 105))
    assert np.all(errors < 3.5 * stated)
    hard = name in ("180, 30 views, wide object", "360, 31 views, axis near the edge")
    assert np.median(stated) < (4 if hard else 0.8)


@pytest.mark.parametrize("radius", [200, 300, 800])
@pytest.mark.parametrize("turns", [0.5, 1])
@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.filterwarnings("ignore:.*rotation centre")
def test_a_featureless_wide_cylinder_gives_no_false_confidence(rng, radius, turns, noise):
    angles = 2 * turns * half_turn(40)
    sinogram = project([(1 / radius, 0, 0, radius, radius, 0)], angles, 280, 120.1)
    found = find_center(sinogram + rng.normal(0, noise, sinogram.shape), angles)
    assert abs(found.center - 120.1) < 3.5 * found.uncertainty


@pytest.mark.filterwarnings("ignore:.*rotation centre")
def test_a_periodic_object_gives_no_false_confidence():
    y, x = np.indices((256, 256)) - 127.5
    radius = np.hypot(x, y)
    spiral = (radius < 110) * (1 + 0.6 * np.sin(1.1 * radius + np.arctan2(y, x)))
    beam = ParallelBeam(half_turn(120), columns=140, center=64.71)
    sinogram = Projector(Grid(spiral.shape), beam) @ spiral.astype("float32")
    found = find_center(sinogram, half_turn(120))
    assert abs(found.center - 64.71) < 3.5 * found.uncertainty


def test_axis_at_cell_one_and_a_half_of_eight(rng):
    angles = 2 * half_turn(60)
    sinogram = project(random_object(rng, 5), angles, 8, 1.5)
    assert find_center(sinogram, angles).center == pytest.approx(1.5, abs=0.2)


def test_a_lone_wire_is_not_taken_for_outliers():
    sinogram = project([(1, 20, 30, 0.7, 0.7, 0)], half_turn(60), 128, 60.4)
    assert find_center(sinogram, half_turn(60)).center == pytest.approx(60.4, abs=0.1)


def test_a_dead_cell_in_the_middle_is_not_taken_for_the_axis():
    sinogram = clean_scan(30, 161, center=77.3)
    sinogram[:, 80] = 6
    assert find_center(sinogram, half_turn(30)).center == pytest.approx(77.3, abs=0.1)


def test_order_of_views_and_scale_do_not_matter(rng):
    sinogram, angles, _, center = random_scan("180, 30 views", 0)
    order = rng.permutation(30)
    expected = find_center(sinogram, angles)
    assert expected.center == pytest.approx(center, abs=0.3)
    for scale in (1e-6, 1e6):
        found = find_center(scale * sinogram[order], angles[order])
        assert found == pytest.approx(expected, abs=1e-3)


def test_dead_and_empty_rows_and_blank_views_are_ignored(rng):
    stack = rng.normal(0, 0.005, (40, 5, 160))
    stack[:, 1] += clean_scan(40)
    stack[:, 2] = np.nan
    stack[:, 3] += clean_scan(40, seed=1)
    stack[9], stack[20] = 0, np.nan
    assert find_center(stack, half_turn(40)).center == pytest.approx(77.3, abs=0.2)


def test_geometry_comes_from_the_labels(rng):
    angles = np.radians(np.arange(0, 150, 2))
    values = project(random_object(rng, 55), angles, 160, 85.2, source_detector=250)
    lengths = {"source_origin": 30.0, "origin_detector": 20.0, "cell_width": 0.2}
    assert find_center(labelled(values, angles, beam="fan", **lengths).T).center == pytest.approx(
        85.2, abs=0.1
    )
    with pytest.raises(ValueError, match=r"source_detector .* cell_width"):
        find_center(labelled(values, angles, beam="fan"))


def test_a_cone_is_measured_near_the_plane_of_its_source(rng):
    angles, body = 2 * half_turn(30), random_object(rng, 40)
    stack = np.repeat(project(body, angles, 128, 70, 200)[:, None], 40, axis=1)
    stack[:, 4:13] = project(body, angles, 128, 60, 200)[:, None]
    sinogram = labelled(stack, angles, beam="cone", center_row=8.0)
    assert find_center(sinogram, source_detector=200).center == pytest.approx(60, abs=0.1)


@pytest.mark.parametrize("fill", ["zeros", "ones", "noise", "one view", "wide and short"])
def test_says_when_it_cannot_tell(rng, fill):
    sinogram, angles = {
        "zeros": (np.zeros((30, 64)), half_turn(30)),
        "ones": (np.ones((30, 64)), 2 * half_turn(30)),
        "noise": (rng.normal(size=(30, 64)), 2 * half_turn(30)),
        "one view": (clean_scan(1, 64, 30), [0.0]),
        "wide and short": (clean_scan()[:30, 48:112], half_turn(60)[:30]),
    }[fill]
    with pytest.warns(UserWarning, match="cannot find the rotation centre"):
        assert find_center(sinogram, angles) == (31.5, np.inf)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"angles": None}, "angles must be given"),
        ({"angles": [0, np.nan, 1, 2]}, "angles must be finite"),
        ({"angles": half_turn(20)}, r"each of the 4 views .* \(20,\)"),
        ({"source_detector": -1}, "source_detector must be positive, got -1"),
        ({"source_detector": 0.5}, "source_detector must be in detector pixels, got 0.5"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        find_center(np.ones((4, 20)), **{"angles": half_turn(4), **arguments})


@pytest.mark.filterwarnings("ignore:.*rotation centre")
def test_degrees_are_noticed():
    with pytest.warns(UserWarning, match="degrees"):
        find_center(clean_scan(), np.arange(0, 180, 3))


@pytest.mark.parametrize("views", [np.s_[:], np.s_[::6], np.s_[3::6], np.s_[::9], np.s_[:120]])
def test_tooth(tooth, views):
    assert find_center(tooth.isel(angle=views)).center == pytest.approx(295.8, abs=1)


@pytest.mark.parametrize("views", [np.s_[:], np.s_[::24], np.s_[::48], np.s_[:360]])
def test_htc(htc, views):
    assert find_center(htc.isel(angle=views)).center == pytest.approx(279.5, abs=0.3)


def test_real_scans_cropped_to_overhang(tooth, htc):
    assert find_center(tooth.isel(column=np.s_[200:380])).center == pytest.approx(95.8, abs=0.5)
    assert find_center(htc.isel(column=np.s_[250:])).center == pytest.approx(29.5, abs=0.3)


@pytest.mark.parametrize("first", [0, 180, 360, 540])
@pytest.mark.filterwarnings("ignore:the rotation centre is uncertain")
def test_a_quarter_of_htc_covers_its_error(htc, first):
    found = find_center(htc.isel(angle=np.s_[first : first + 181]))
    assert abs(found.center - 279.5) < 2 * found.uncertainty < 3


@pytest.mark.parametrize("first", [0, 180, 360, 540])
def test_a_sixth_of_htc_warns_and_covers_its_error(htc, first):
    with pytest.warns(UserWarning, match="uncertain"):
        found = find_center(htc.isel(angle=np.s_[first : first + 121]))
    assert abs(found.center - 279.5) < 2 * found.uncertainty < 6


def test_a_cone_is_measured_where_the_object_stands(rng):
    angles = 2 * half_turn(30)
    stack = rng.normal(0, 0.05, (30, 40, 128))
    stack[:, 25:35] += project(random_object(rng, 40), angles, 128, 60, 200)[:, None]
    sinogram = labelled(stack, angles, beam="cone", center_row=2.0)
    assert find_center(sinogram, source_detector=200).center == pytest.approx(60, abs=0.1)
