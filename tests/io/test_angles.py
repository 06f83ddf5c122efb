import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from l2l0ops.io import read_scan
from l2l0ops.io._angle_table import parse_angle_table
from l2l0ops.io._angles import parse_angles, read_angles
from l2l0ops.io._errors import ContentError
from l2l0ops.io._notes import Notes


@pytest.fixture
def read(tmp_path):
    def read(angles, count=None, **options):
        np.save(tmp_path / "a.npy", np.ones((count or len(angles), 3)))
        fixed = {"axes": "angle,column", "quantity": "counts"}
        return read_scan(tmp_path / "a.npy", angles=angles, **fixed, **options)

    return read


@pytest.mark.parametrize(
    ("text", "degrees"),
    [
        ("0:180", [0, 45, 90, 135]),
        ("0..180", [0, 60, 120, 180]),
        ("0:180:45", [0, 45, 90, 135]),
        ("0:180:60", [0, 60, 120, 180]),
        ("90:-90:-50", [90, 40, -10, -60]),
        ("-4.5..4.5deg", [-4.5, -1.5, 1.5, 4.5]),
        (f"0:{np.pi}", [0, 45, 90, 135]),
    ],
)
def test_ranges(read, text, degrees):
    assert_allclose(read(text, 4).angle, np.deg2rad(degrees))


@given(start=st.integers(-3600, 3600), step=st.integers(-90, 90), count=st.integers(2, 4000))
def test_a_range_has_as_many_angles_as_steps_despite_rounding(start, step, count):
    step = step or 1
    angles = parse_angles(f"{start / 10}:{(start + count * step) / 10}:{step / 10}")
    assert angles.counts == (count, count + 1)
    assert_allclose(
        angles.spread(count, Notes()), (start + step * np.arange(count)) / 10, atol=1e-9
    )


@pytest.mark.parametrize("text", ["0:0", "0:180:0", "0:180:-1", "0:180:181", "0:180km", "0:1e999"])
def test_bad_ranges(read, text):
    with pytest.raises(ValueError, match=f"angles.*{text}"):
        read(text, 4)


@pytest.mark.parametrize(
    ("angles", "unit"),
    [
        ([0, 45, 90, 135], "degrees"),
        (np.linspace(-15, 15, 7), "degrees"),
        (np.arange(50) * 111.246, "degrees"),
        (np.linspace(0, 2 * np.pi, 9, dtype="f4"), "radians"),
        (np.linspace(0, np.pi / 6, 9), "radians"),
    ],
)
def test_a_clear_unit_is_found_and_recorded(read, angles, unit):
    scan = read(angles)
    assert_allclose(scan.angle, np.deg2rad(angles) if unit == "degrees" else angles)
    assert f"taken as {unit}" in scan.assumptions


@pytest.mark.parametrize(
    "angles",
    [
        [0, 1, 2, 3],
        np.linspace(0, 10, 9),
        np.linspace(0, 6 * np.pi, 90),
        np.arange(90) * np.pi * (np.sqrt(5) - 1) / 2,
    ],
    ids=["whole", "ten", "three turns", "golden"],
)
def test_an_unclear_unit_needs_its_flag(read, angles):
    with pytest.raises(ValueError, match=r"no unit.*--angle-unit"):
        read(angles)
    assert_allclose(read(angles, angle_unit="radians").angle, angles)


def test_the_first_few_degrees_are_not_taken_for_radians(read):
    scan = read(np.arange(360) / 2, views=slice(7))
    assert_allclose(scan.angle, np.deg2rad(np.arange(7) / 2))


def test_a_stated_unit_is_obeyed_but_questioned(read):
    with pytest.warns(UserWarning, match="span 21 turns; are they degrees"):
        assert read([0, 45, 90, 135], angle_unit="radians").angle[1] == 45
    with pytest.warns(UserWarning, match="are they radians"):
        read(np.linspace(0, np.pi, 5), angle_unit="degrees")


def test_missing_angles_are_named(read, tmp_path):
    for angles in (None, [0, np.nan], [7, 7], [[0, 90]]):
        with pytest.raises(ValueError, match="angles"):
            read(angles, 2)
    np.save(tmp_path / "angles.npy", [0, 60, np.nan])
    with pytest.raises(ValueError, match="view 2 has nan"):
        read(tmp_path / "angles.npy", 3)
    assert read(tmp_path / "angles.npy", 3, views=slice(2)).sizes["angle"] == 2


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("-7.5\n15\n37.5", None),
        ("−7,5\n15\n37,5\n\n", None),
        ("-7.5, 15, 37.5", None),
        ("[-7.5 15.  37.5]", None),
        ("angles;-7,5;15;37,5", None),
        ("# theta in radians\n-7.5e0 # first\n1.5E+01\n+37.5", "radians"),
        ("Scan 3 of 2024\n\nAngle (°)\n-7.5\n15\n37.5", "degrees"),
        ("-7,5°\n15°\n37,5°", "degrees"),
        ("Angle, deg\n-7,5\n15,0\n37,5", "degrees"),
        ("sep=;\nNr;Winkel [Grad];\n1;-7,5;\n;;\n2;15;\n3;37,5;\nTotal;45", "degrees"),
        ('"0","-7.5"\n"1","15"\n"2","37.5"', None),
        ('"-7,5"\n"15,0"\n"37,5"', None),
        (",0\n0,-7.5\n1,15\n2,37.5", None),
        ("file,time,theta\n,s,rad\na1.tif,3,-7.5\na2.tif,5,15\na3.tif,9,37.5", "radians"),
        ("time,angle,temperature (°C)\n3,-7.5,20\n5,15,21\n9,37.5,20", None),
        ("Proj\tAngle(deg)\n1:\t-7.5\n2:\t15\n3:\t37.5", "degrees"),
        ("# index angle\n0   -7.5\n1   15\n2   37.5", None),
    ],
)
def test_tables_as_people_save_them(text, unit):
    angles, found = parse_angle_table(text)
    assert (angles.tolist(), found) == ([-7.5, 15, 37.5], unit)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,0\n0,5\n1,0\n1,5", [0, 0.5, 1, 1.5]),
        ("0,0\n1,0\n2,0", [0, 1, 2]),
        ("0,0.0\n1,45.0\n2,90.0", [0, 45, 90]),
        ("Angles, sample A\n0,0\n0,5\n1,0", [0, 0.5, 1]),
        ("index,angle\n0,0\n1,2\n2,4", [0, 2, 4]),
    ],
)
def test_a_comma_is_a_decimal_mark_or_a_separator(text, expected):
    assert parse_angle_table(text)[0].tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("angle", "no line of numbers"),
        ("0,0\n1,2\n2,4", "decimal comma, or two columns"),
        ("0 5.5\n30 6.5\n60 9", "which of the columns"),
        ("0 1500\n1 1400\n2 1450", "which of the columns"),
        ("0\n3O\n60", "line 2 has '3O'"),
        ("0\nnan\n60", "line 2 has 'nan'"),
        ("angle\n(7.5)\n15\n30", r"line 2 has '\(7\.5\)'"),
        ("angle\n#DIV/0!\n15\n30", "line 2 has '#DIV/0!'"),
        ("n,angle\n1,0\n2,\n3,60\n4,90", "line 3 has ''"),
        ("0.5\n15.5 30.5\n45.5", "line 2 has more values"),
        ("0 deg\n1 rad", "mixes degrees and radians"),
    ],
)
def test_doubtful_tables_are_refused_with_their_cause(text, message):
    with pytest.raises(ValueError, match=message):
        parse_angle_table(text)


@settings(max_examples=60, deadline=None)
@given(
    hundredths=st.lists(st.integers(-36000, 36000), min_size=3, max_size=12, unique=True),
    marks=st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " .", " ,"]),
    title=st.sampled_from(["", "Éprouvette n° 7\n\n", "# made on 2024-01-02\n"]),
    columns=st.permutations(["angle", "index", "counts"]).map(lambda names: names[:2]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_dialect_gives_the_same_angles(
    tmp_path_factory, hundredths, marks, title, columns, newline, encoding
):
    delimiter, decimal = marks
    columns = columns if "angle" in columns else ["angle"]
    rows = [
        {"angle": f"{value / 100:.2f}".replace(".", decimal), "index": f"{n}", "counts": "512"}
        for n, value in enumerate(hundredths)
    ]
    lines = [columns, *([row[name] for name in columns] for row in rows)]
    text = title + "\n".join(map(delimiter.join, lines))
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    angles = read_angles(path)
    assert (angles.values.tolist(), angles.unit) == ([value / 100 for value in hundredths], None)


@settings(max_examples=100, deadline=None)
@given(
    st.lists(st.sampled_from([*'01,.;-e "#°\t\n\n\n', "25", "angle", "nan", "Total"])).map("".join)
)
def test_any_text_gives_angles_or_a_reason(text):
    try:
        angles, _ = parse_angle_table(text)
    except ContentError:
        return
    assert angles.ndim == 1
    assert angles.size


@pytest.mark.parametrize(
    "text",
    [
        'n,"angle\n(deg)",note\n1,0,"a ""b""\n7,8,9"\n2,45,5" disc\n3,90,3" disc\n',
        "Projections\tFrames\tExposure(ms)\n3\t1\t708.00\nProjection\tAngle(deg)\tTime(s)\n"
        + "".join(f"{n + 1}\t{45 * n:08.4f}\t{n + 2.5}\n" for n in range(4)),
    ],
)
def test_cells_with_line_breaks_and_nikons_table(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    angles = read_angles(tmp_path / "a.txt")
    assert (angles.values.tolist(), angles.unit) == ([0, 45, 90], "degrees")


def test_times_are_not_taken_for_angles():
    with pytest.raises(ContentError, match="which of the columns"):
        parse_angle_table("Projection\tTime(s)\n1\t2.5\n2\t3.25\n3\t4.5")
