"""The measured scans, and the scores of their images, for tests and benchmarks."""

import numpy as np
import scipy.io
from skimage.filters import threshold_otsu

import l2l0ops as lo
from l2l0ops.tomography.preprocessing.flat_field import flat_fielded

TOOTH, HTC = "tooth.h5", "htc2022_ta_full.mat"
TOOTH_CENTER = 295.8
HTC_LENGTHS = {"cell_width": 0.2, "source_origin": 410.66, "origin_detector": 553.74 - 410.66}


def held_out_error(image, path, step):
    """‖Ax − y‖/‖y‖ in the first row, over the views that ``::step`` leaves out, with ASTRA.

    What air reads is no part of the object, so it is taken from y first.
    """
    sinogram = flat_fielded(lo.io.read_scan(path)).isel(row=0).transpose("angle", "column")
    unused = sinogram[np.arange(len(sinogram)) % step != 0]
    columns = unused.sizes["column"]
    if path.name == TOOTH:
        beam = lo.ParallelBeam(unused.angle.values, columns=columns, center=TOOTH_CENTER)
    else:
        beam = lo.FanBeam(unused.angle.values, columns=columns, **HTC_LENGTHS)
    grid = lo.Grid((columns, columns), spacing=float(image.x[1] - image.x[0]))
    first = image.values.reshape(-1, columns, columns)[0]
    seen = lo.Projector(grid, beam, engine="astra") @ first
    air = np.median(unused.values[:, np.r_[:20, -20:0]])
    return np.linalg.norm(seen + air - unused.values) / np.linalg.norm(unused.values)


def matthews_correlation(image, folder):
    """Between Otsu's segmentation of the HTC image and the data set's own, which is 512²."""
    contents = scipy.io.loadmat(folder / "htc2022_ta_full_recon_fbp_seg.mat")
    (reference,) = (value > 0 for name, value in contents.items() if not name.startswith("_"))
    middle = image.values[24:-24, 24:-24]
    return np.corrcoef((middle > threshold_otsu(middle)).ravel(), reference.ravel())[0, 1]


def with_dead_samples(path, views, share):
    scan = lo.io.read_scan(path, views=views)
    counts = scan.projections.values
    counts[np.random.default_rng(0).random(counts.shape) < share] = 0
    return scan
