import copy
import gc
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from scipy.ndimage import center_of_mass

from l2l0ops.tomography import ConeBeam, FanBeam, Grid, ParallelBeam, Projector, astra_engines
from l2l0ops.tomography.geometry import read_pair
from l2l0ops.tomography.geometry.views import as_proj_geom
from l2l0ops.tomography.phantom import random_phantom
from tests.tomography.scans import adjoint_error, error, scans_3d, turn

GRID = Grid((80, 100), spacing=0.5, offset=(1, -2))
FAN = {"source_origin": 60, "origin_detector": 40, "cell_width": 0.8}
SCANS = {
    "parallel": ParallelBeam(turn(24, 180), columns=131, cell_width=0.5),
    "parallel_vec": ParallelBeam(turn(24), columns=100, cell_width=0.6, center=43.7),
    "fanflat": FanBeam(turn(24), columns=160, **FAN),
    "fanflat_vec": FanBeam(turn(24), columns=131, center=71.2, **FAN),
}


@pytest.fixture
def astra():
    return pytest.importorskip("astra")


@pytest.fixture(params=["native", "astra"])
def engine(request):
    if request.param == "astra":
        pytest.importorskip("astra")
    return request.param


@pytest.mark.parametrize("name", SCANS)
def test_line_integrals_in_2d(name, engine, rng):
    R, phantom = Projector(GRID, SCANS[name], engine=engine), random_phantom(GRID)
    assert error(R @ phantom.image(GRID), phantom.sinogram(SCANS[name])) < 0.012
    assert adjoint_error(R, rng) < 1e-7


@pytest.mark.parametrize("name", scans_3d())
def test_line_integrals_in_3d(name, rng):
    vol_geom = Grid((75, 108, 96), spacing=(0.4, 0.33, 0.41), offset=(1, -2, 1.5))
    proj_geom, phantom = scans_3d()[name], random_phantom(vol_geom)
    R = Projector(vol_geom, proj_geom)
    assert error(R @ phantom.image(vol_geom), phantom.sinogram(proj_geom)) < 0.02
    assert adjoint_error(R, rng) < 1e-7


@pytest.mark.parametrize("name", SCANS)
def test_engines_agree_with_plain_astra(name, astra):
    image = random_phantom(GRID).image(GRID)
    kernel, tolerance = ("linear", 2e-5) if "parallel" in name else ("line_fanflat", 0.006)
    projector = astra.create_projector(kernel, SCANS[name], GRID)
    data, expected = astra.create_sino(image, projector)
    astra.data2d.delete(data)
    astra.projector.delete(projector)
    assert error(Projector(GRID, SCANS[name], engine="astra") @ image, expected) < 2e-5
    assert error(Projector(GRID, SCANS[name]) @ image, expected) < tolerance


def test_central_cone_slice_is_astras_fan_beam(astra):
    vol_geom = Grid((5, 80, 100), spacing=0.5, offset=(0, 1, -2))
    volume = random_phantom(vol_geom).image(vol_geom)
    cone = Projector(vol_geom, ConeBeam(turn(24), columns=160, rows=7, **FAN))
    fan = Projector(GRID, SCANS["fanflat"], engine="astra")
    assert error((cone @ volume)[3], fan @ volume[2, ::-1]) < 0.006


@pytest.mark.parametrize("columns", [8, 9])
def test_a_pixel_lands_where_the_conventions_say(columns, engine):
    image = np.zeros((5, 5))
    image[0, 3] = 1  # x = 1, y = 2
    for center, expected in [(None, (columns - 1) / 2), (2.25, 2.25)]:
        proj_geom = ParallelBeam([0, np.pi / 2], columns=columns, center=center)
        sinogram = Projector(Grid((5, 5)), proj_geom, engine=engine) @ image
        np.testing.assert_allclose(
            sinogram @ np.arange(columns), [expected + 1, expected + 2], 1e-5
        )


@pytest.mark.parametrize("beam", [ParallelBeam, ConeBeam])
def test_a_voxel_lands_where_astras_3d_kernels_put_it(beam):
    """They let every index rise with its coordinate, y included, and rows rise with z."""
    volume, angles = np.zeros((7, 9, 11)), np.array([0, 0.6, np.pi / 2, 4])
    volume[5, 1, 9], (z, y, x) = 1, (2, -3, 4)
    distances = {"source_origin": 30, "origin_detector": 15} if beam is ConeBeam else {}
    proj_geom = beam(angles, columns=101, rows=61, cell_width=0.2, **distances)
    sinogram = Projector(Grid(volume.shape), proj_geom) @ volume
    zoom = 45 / (30 - x * np.sin(angles) + y * np.cos(angles)) if distances else np.ones(4)
    across = x * np.cos(angles) + y * np.sin(angles)
    found = [center_of_mass(sinogram[:, view]) for view in range(4)]
    expected = np.stack([30 + zoom * z / 0.2, 50 + zoom * across / 0.2], axis=1)
    np.testing.assert_allclose(found, expected, atol=0.1)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_the_unit_of_length_only_scales_the_result(unit, rng):
    def projector(size):
        lengths = {name: value * size for name, value in FAN.items()}
        return Projector(Grid((20, 30), spacing=size), FanBeam(turn(7), columns=70, **lengths))

    image = rng.uniform(size=(20, 30))
    assert error(projector(unit) @ image / unit, projector(1) @ image) < 1e-6


@pytest.mark.parametrize(
    "dtype", ["bool", "uint16", ">u2", "int64", "f2", ">f4", "f8", "c8", "c16"]
)
def test_any_dtype_and_layout(dtype, engine, rng):
    R = Projector(GRID, SCANS["parallel"], engine=engine)
    for operator in (R, R.H):
        plain = rng.integers(0, 2, operator.dims).astype(np.float32)
        factor = {"b": 1, "c": 3 - 2j}.get(np.dtype(dtype).kind, 60000)
        given = np.asfortranarray((plain * factor).astype(dtype))
        given.flags.writeable = False
        result = operator @ given
        assert result.dtype == np.result_type(np.float32, given)
        assert error(result, factor * (operator @ plain)) < 1e-6


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_values_beyond_single_precision(scale, engine, rng):
    R, image = Projector(GRID, SCANS["parallel"], engine=engine), rng.uniform(size=(80, 100))
    assert error(R @ (image * scale) / scale, R @ image) < 1e-6


@pytest.mark.parametrize("name", ["parallel", "fanflat", "stack", "cone", "rolled detector"])
def test_operands_are_left_alone(name, rng):
    scans = SCANS | scans_3d() | {"stack": ParallelBeam(turn(5), columns=50, rows=33)}
    R = Projector(GRID if name in SCANS else Grid((33, 36, 40)), scans[name])
    for operator in (R, R.H):
        operand = rng.normal(size=operator.dims).astype(np.float32)
        before = operand.copy()
        first, second = operator @ operand, operator @ operand
        np.testing.assert_array_equal(operand, before)
        np.testing.assert_array_equal(first, second)
        assert not np.shares_memory(first, second)


def test_missing_values_are_refused(engine):
    R = Projector(GRID, SCANS["parallel"], engine=engine)
    sinogram = np.ones(R.dimsd)
    sinogram[3, 5] = np.nan
    with pytest.raises(ValueError, match=r"the sinogram must be finite, got nan at index \(3, 5\)"):
        R.H @ sinogram
    with pytest.raises(ValueError, match="the image must be finite"):
        R.matvec(np.ma.masked_equal(np.arange(8000.0), 7))


@pytest.mark.parametrize(
    "twin", [copy.copy, copy.deepcopy, lambda R: pickle.loads(pickle.dumps(R))]
)
def test_copies_are_independent(twin, engine, rng):
    R, image = Projector(GRID, SCANS["fanflat"], engine=engine), rng.uniform(size=(80, 100))
    other = twin(R)
    assert other.engine == engine
    expected = other @ image
    del other
    gc.collect()
    np.testing.assert_array_equal(R @ image, expected)


def in_a_new_process(prelude, task):
    """The result of a pickled ``task``, called where none of this process's state exists."""
    script = f"import pickle, sys; {prelude}; task = pickle.load(sys.stdin.buffer); "
    script += "pickle.dump(task(), sys.stdout.buffer)"
    command, given = [sys.executable, "-c", script], pickle.dumps(task)
    return pickle.loads(subprocess.check_output(command, input=given))


def test_a_pickle_works_where_its_id_names_another_projector(astra, rng):
    R, image = Projector(GRID, SCANS["fanflat"], engine="astra"), rng.uniform(size=8000)
    prelude = (
        "import astra, l2l0ops as lo; "
        "geometry = lo.ParallelBeam([0], columns=2), lo.Grid((2, 2)); "
        f"[astra.create_projector('line', *geometry) for _ in range({R._engine._parts[0][1]._id})]"
    )
    found = in_a_new_process(prelude, partial(Projector.matvec, R, image))
    np.testing.assert_array_equal(found, R @ image)


def test_native_engine_works_where_astra_was_never_installed(rng):
    R = Projector(Grid((30, 36, 40)), scans_3d()["helix"])
    volume = rng.uniform(size=R.shape[1])
    found = in_a_new_process("sys.modules['astra'] = None", partial(Projector.matvec, R, volume))
    np.testing.assert_array_equal(found, R @ volume)


def test_later_edits_to_the_geometry_do_not_reach_the_projector():
    proj_geom = ParallelBeam([0.0, 1.0], columns=4)
    R = Projector(Grid((4, 4)), proj_geom)
    proj_geom["ProjectionAngles"][1] = 2
    assert copy.copy(R).proj_geom["ProjectionAngles"][1] == 1


def test_threads_can_share_a_projector(engine, rng):
    R = Projector(GRID, SCANS["parallel"], engine=engine)
    images = rng.uniform(size=(12, *R.dims))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda image: R.H @ (R @ image), images))
    np.testing.assert_array_equal(found, [R.H @ (R @ image) for image in images])


def test_astra_splits_views_alike_for_any_threads(astra, rng, monkeypatch):
    proj_geom = ParallelBeam(turn(200), columns=100, cell_width=0.5)
    R, image = Projector(GRID, proj_geom, engine="astra"), rng.uniform(size=(80, 100))
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(astra_engines, "thread_count", lambda work, threads=threads: threads)
        results.append(R.H @ (R @ image))
    np.testing.assert_array_equal(*results)
    native = Projector(GRID, proj_geom)
    assert error(results[0], native.H @ (native @ image)) < 1e-5


def test_astra_ids_are_freed(astra):
    R = Projector(GRID, SCANS["parallel"], engine="astra")
    identifier = R._engine._parts[0][1]._id
    assert astra.projector.volume_geometry(identifier)["GridRowCount"] == 80
    del R
    with pytest.raises(astra.log.AstraError):
        astra.projector.volume_geometry(identifier)


def test_cuda_without_a_gpu_is_an_error(astra):
    if astra.use_cuda():
        pytest.skip("this machine has a GPU")
    for geometry in [(GRID, SCANS["parallel"]), (Grid((4, 8, 8)), scans_3d()["cone"])]:
        with pytest.raises(RuntimeError, match="needs an NVIDIA GPU"):
            Projector(*geometry, engine="cuda")


@pytest.mark.parametrize("name", [*SCANS, *scans_3d()])
def test_cuda_accepts_every_geometry(name, astra, monkeypatch):
    """ASTRA builds its GPU projectors without a GPU. Only a product would need one."""
    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    vol_geom = GRID if name in SCANS else Grid((30, 36, 40))
    R = Projector(vol_geom, (SCANS | scans_3d())[name], engine="cuda")
    table = astra.projector if name in SCANS else astra.projector3d
    assert table.is_cuda(R._engine._handle._id)
    assert astra.geom_size(table.projection_geometry(R._engine._handle._id)) == R.dimsd


@pytest.mark.parametrize("name", ["parallel3d_vec", "cone laminography"])
def test_astra_gets_back_the_3d_geometry(name):
    vol_geom, proj_geom = Grid((4, 6, 8), spacing=(1, 2, 3), offset=(1, 2, 3)), scans_3d()[name]
    grid, views = read_pair(vol_geom, proj_geom)
    assert astra_engines.as_vol_geom(grid) == vol_geom
    rebuilt = as_proj_geom(views)
    np.testing.assert_allclose(rebuilt.pop("Vectors"), proj_geom.pop("Vectors"), atol=1e-12)
    assert rebuilt == proj_geom


def test_only_astras_engines_need_astra(monkeypatch):
    monkeypatch.setitem(sys.modules, "astra", None)
    assert Projector(GRID, SCANS["parallel"]).engine == "native"
    with pytest.raises(ImportError, match="engine='astra' needs astra-toolbox"):
        Projector(GRID, SCANS["parallel"], engine="astra")


def vectors(kind, *row):
    return {"type": kind, "DetectorCount": 8, "Vectors": np.array([row])}


@pytest.mark.parametrize(
    ("vol_geom", "proj_geom", "options", "message"),
    [
        (GRID, FanBeam([0], columns=8, source_origin=15, origin_detector=9), {}, "in front of"),
        (GRID, vectors("fanflat_vec", 0, -50, 0, -90, 1, 0), {}, "in front of the source"),
        (GRID, {**SCANS["fanflat"], "DistanceOriginSource": -60}, {}, "Source'] must be positive"),
        (GRID, vectors("parallel_vec", 0, 0, 0, 0, 0, 0), {}, "view 0 .* zero vector"),
        (GRID, vectors("parallel_vec", 1, 0, 0, 0, 2, 0), {}, "run along the detector"),
        (GRID, vectors("fanflat_vec", 0, -50, 0, -50, 1, 0), {}, "run along the detector"),
        (GRID, vectors("parallel_vec", 1, 0, 0, 0, 2), {}, r"shape \(views, 6\)"),
        (GRID, ParallelBeam([0], columns=8, center=500), {}, "no ray of proj_geom meets"),
        (GRID, {**SCANS["parallel"], "ProjectionAngles": np.eye(2)}, {}, "one-dimensional"),
        (GRID, {**SCANS["parallel"], "DetectorCount": 8.0}, {}, "must be an integer, got 8.0"),
        (GRID, {"type": "sparse_matrix"}, {}, "must be one of .*got 'sparse_matrix'"),
        (Grid((2, 8, 8)), SCANS["parallel"], {}, "vol_geom is 3D"),
        (SCANS["parallel"], GRID, {}, "vol_geom has no entry 'GridColCount'"),
        ((8, 8), SCANS["parallel"], {}, "vol_geom must be a geometry dictionary, got tuple"),
        (Grid((8, 8), spacing=(2, 1)), SCANS["parallel"], {"engine": "astra"}, "square pixels"),
        (Grid((4, 8, 8)), scans_3d()["cone"], {"engine": "astra"}, "no 3D projector"),
        (GRID, SCANS["parallel"], {"engine": "gpu"}, "engine must be one of"),
        (GRID, SCANS["parallel"], {"dtype": "int32"}, "dtype must be one of"),
    ],
)
def test_meaningless_requests_are_refused(vol_geom, proj_geom, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Projector(vol_geom, proj_geom, **options)


def test_doubtful_geometries_are_warned_of():
    with pytest.warns(UserWarning, match="some pixels lie on no ray"):
        Projector(Grid((30, 30)), ParallelBeam([0, 1], columns=10, cell_width=3))
    with pytest.warns(UserWarning, match="looks like degrees"):
        Projector(GRID, {**SCANS["parallel"], "ProjectionAngles": range(0, 180, 5)})


def test_a_wrong_shape_is_told_the_right_one():
    R = Projector(Grid((2, 3, 4)), ParallelBeam(turn(5), columns=6, rows=2))
    with pytest.raises(ValueError, match=r"image of shape \(2, 3, 4\).*got shape \(4, 3, 2\)"):
        R @ np.ones((4, 3, 2))
    with pytest.raises(ValueError, match=r"shape \(2, 5, 6\), as \(row, view, column\)"):
        R.H @ np.ones((5, 2, 6))
    assert (R @ np.ones((2, 3, 4, 7))).shape == (2, 5, 6, 7)
    assert (R.H @ np.ones((60, 7))).shape == (24, 7)


@pytest.mark.parametrize("key", ["option", "options", "Option", "Options"])
def test_every_spelling_of_the_options_places_the_grid_as_in_astra(key, astra, rng):
    vol_geom = {key if name == "option" else name: value for name, value in GRID.items()}
    image = rng.uniform(size=(80, 100)).astype(np.float32)
    projector = astra.create_projector("linear", SCANS["parallel"], vol_geom)
    expected = np.zeros((24, 131), np.float32)
    astra.projector.direct_FP(projector, image, out=expected)
    astra.projector.delete(projector)
    assert error(Projector(vol_geom, SCANS["parallel"]) @ image, expected) < 2e-5


def test_options_that_disagree_are_refused():
    with pytest.raises(ValueError, match="gives WindowMinX twice"):
        Projector({**GRID, "Options": {"WindowMinX": 0}}, SCANS["parallel"])
