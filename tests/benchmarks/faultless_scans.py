"""Print how often a faultless scan is corrected, and what one defect costs after its correction.

Run as ``python -m tests.benchmarks.faultless_scans [FIRST_SEED [COUNT [SPOILT]]]``. Corrections
are counted from the steps alone. The first ``SPOILT`` scans also get one defect each. Images are
total variation with no search, and errors are within the field.
"""

import math
import sys
import warnings
from collections import defaultdict

import numpy as np

import l2l0ops as lo
from l2l0ops.tomography.preprocessing.pipeline import prepare
from l2l0ops.tomography.preprocessing.reading import read_measurement
from l2l0ops.tomography.preprocessing.scan import Settings
from tests.tomography.preprocessing.specimens import DEFECTS, FAMILIES, MORE_FAMILIES, Specimen

UNCORRECTED = {"open_beam": "flats", "remove_rings": False, "align": False}


def error(sinogram, truth, *, is_corrected=True):
    parameters = {"effort": 0.4} | ({} if is_corrected else {"outlier_delta": math.inf})
    options = {} if is_corrected else UNCORRECTED
    image = lo.reconstruct(sinogram, priors=["tv"], parameters=parameters, **options).values
    size = truth.shape[-1]
    field = np.hypot(*np.indices((size, size)) - (size - 1) / 2) < size / 2 - 3
    if image.shape != truth.shape:
        return math.inf
    return np.linalg.norm((image - truth)[..., field]) / np.linalg.norm(truth[..., field])


def main(first=20_000, count=204, spoilt=50):
    harms = []
    costs = defaultdict(list)
    for index, seed in enumerate(range(first, first + count)):
        specimen = Specimen.drawn(seed, FAMILIES + MORE_FAMILIES)
        sinogram, scale = specimen.scan()
        corrections = prepare(read_measurement(sinogram), Settings()).corrections
        if not corrections and index >= spoilt:
            continue
        truth = scale * specimen.image()
        faultless = error(sinogram, truth)
        if corrections:
            harms.append(faultless / error(sinogram, truth, is_corrected=False))
            print(f"{seed}, {specimen.name}: {harms[-1]:.2f} times the error; {corrections}")
        if index < spoilt:
            defect = DEFECTS[(index + index // len(DEFECTS)) % len(DEFECTS)]
            costs[defect].append(error(specimen.scan(defect)[0], truth) / faultless)
            if costs[defect][-1] > 1.5:
                print(f"{seed}, {specimen.name}, {defect}: {costs[defect][-1]:.2f} times the error")

    print(f"\n{len(harms)} of {count} faultless scans were corrected", end="")
    print(f", to at most {max(harms):.2f} times the error\n" if harms else "\n")
    print("| Defect | Median error, over the faultless one | Within 1.5 times |\n|---|---|---|")
    for defect, ratios in (*costs.items(), ("All", np.concatenate([*costs.values()]))):
        print(f"| {defect} | {np.median(ratios):.2f} | {np.mean(np.less(ratios, 1.5)):.0%} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main(*map(int, sys.argv[1:]))
