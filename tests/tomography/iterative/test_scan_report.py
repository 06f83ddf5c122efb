import numpy as np
from matplotlib.figure import Figure

import l2l0ops as lo
from l2l0ops.tomography.iterative.report import unseen_edges
from l2l0ops.tomography.preprocessing.plane import Plane
from tests.recipes.faulty_scans import noisy, phantom

ARC = np.radians(np.linspace(10, 70, 31))


def test_the_unseen_edges_of_a_disc_face_the_missing_angles():
    y, x = np.indices((65, 65)) - 32
    disc = 1 / (1 + np.exp(np.hypot(y, x) - 24))
    edges = unseen_edges(disc, lo.Grid((65, 65)), Plane.of(lo.ParallelBeam(ARC, columns=65)))
    normals = np.degrees(np.arctan2(-y, x)) % 180  # Rows run down, and y runs up.
    assert set(edges[(edges > 0) & (np.abs(normals - 40) < 28)]) == {1}
    assert set(edges[(edges > 0) & (np.abs(normals - 40) > 32)]) == {2}


def test_the_report_labels_its_axes_and_shows_the_corrections():
    sinogram = noisy(0.03 * phantom(48).sinogram(lo.ParallelBeam(ARC, columns=48))) + 0.3
    given = {"convex_weight": 0.02, "hessian_weight": 0, "nonconvex_weight": 0}
    _, details = lo.reconstruct(sinogram, ARC, center=23.5, parameters=given, full_output=True)
    figure = details.plot(Figure())
    drawn = {axes.get_title(): axes for axes in figure.axes if axes.axison and axes.get_title()}
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in drawn.values())
    assert "In red, edges that no view saw" in drawn
    air = drawn["Taken from each view"].lines[0].get_ydata()
    np.testing.assert_allclose(air, 0.3, atol=0.01)
    assert "air read" in figure.get_supxlabel()
