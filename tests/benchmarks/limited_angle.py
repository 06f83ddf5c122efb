"""Matthews correlation on arcs of the HTC discs: ``python -m tests.benchmarks.limited_angle``.

Each arc is taken from ``--discs`` of the four discs in turn, at a random starting angle.
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import scipy.io
from skimage.filters import threshold_otsu

import l2l0ops as lo

DISCS = ("ta", "tb", "tc", "td")
ARCS = (90, 80, 70, 60, 50, 40, 30)
CALLS = {"no flags": {}, "one material in a circle": {"materials": 1, "support": "circle"}}


def correlation(image, path):
    """Between Otsu's segmentation and the data set's own, which is 512²."""
    contents = scipy.io.loadmat(path)
    (reference,) = (value > 0 for name, value in contents.items() if not name.startswith("_"))
    middle = image.values[24:-24, 24:-24].clip(0)
    return np.corrcoef((middle > threshold_otsu(middle)).ravel(), reference.ravel())[0, 1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--discs", type=int, default=4)
    parser.add_argument("--longest", type=int, default=90, help="skip longer arcs")
    parser.add_argument("--shortest", type=int, default=30, help="skip shorter arcs")
    args = parser.parse_args()
    folder = Path(os.environ["L2L0OPS_DATA"])
    warnings.filterwarnings("ignore", ".*rotation centre")
    rng = np.random.default_rng(0)
    scores = []
    print("arc disc start", *CALLS, sep=" | ")
    for number, arc in enumerate(np.repeat(ARCS, args.discs)):
        disc = DISCS[number % 4]
        start = rng.integers(270)
        if not args.shortest <= arc <= args.longest:
            continue
        views = slice(2 * start, 2 * (start + arc) + 1)
        scan = lo.io.read_scan(folder / f"htc2022_{disc}_full.mat", views=views)
        reference = folder / f"htc2022_{disc}_full_recon_fbp_seg.mat"
        scores.append([correlation(lo.reconstruct(scan, **k), reference) for k in CALLS.values()])
        print(arc, disc, start, *np.round(scores[-1], 3), flush=True)
    print("mean", *np.mean(scores, axis=0).round(3))


if __name__ == "__main__":
    main()
