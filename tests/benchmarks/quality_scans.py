"""`reconstruct` with no parameters on simulated scans, against its own best parameters.

Run with ``python -m tests.benchmarks.quality_scans [--development]``. The manual reports the
scans that are not those of ``--development``.
"""

import argparse
import time
from dataclasses import replace
from functools import cache, partial

import numpy as np
from skimage import data, transform

import l2l0ops as lo
from l2l0ops.experiments import snr, tomography
from l2l0ops.tomography.phantom import porous_phantom, random_phantom, shepp_logan
from tests.benchmarks.scans import angles

SIZE, FINER = 192, 3

# Each is an object, its seed, the number of views, and the noise over the sinogram's RMS.
DEVELOPMENT = [
    ("head", 0, 16, 0.01),
    ("head", 0, 30, 0.01),
    ("head", 0, 90, 0.05),
    ("inclusions", 1, 12, 0.005),
    ("pores", 0, 20, 0.005),
    ("pores", 1, 40, 0.03),
    ("camera", 0, 30, 0.01),
    ("coins", 0, 48, 0.02),
]
REPORTED = [
    ("head", 0, 22, 0.003),
    ("head", 0, 45, 0.03),
    ("inclusions", 11, 15, 0.01),
    ("inclusions", 12, 24, 0.003),
    ("inclusions", 13, 45, 0.05),
    ("pores", 11, 24, 0.01),
    ("pores", 12, 32, 0.003),
    ("pores", 13, 60, 0.05),
    ("horse", 0, 15, 0.01),
    ("text", 0, 45, 0.003),
    ("moon", 0, 32, 0.01),
    ("gravel", 0, 60, 0.01),
]
PHANTOMS = {
    "head": lambda grid, seed: shepp_logan(grid),
    "inclusions": partial(random_phantom, count=14),
    "pores": partial(porous_phantom, count=40),
}


def simulated(name, seed, views, noise):
    """A truth, its sinogram and its beam. Each cell averages exact or finely gridded rays."""
    grid, fine = lo.Grid((SIZE, SIZE)), FINER * SIZE
    rays = lo.ParallelBeam(angles(views), columns=fine, cell_width=1 / FINER)
    if name in PHANTOMS:
        phantom = PHANTOMS[name](grid, seed=seed)
        truth, sinogram = phantom.image(grid), phantom.sinogram(rays)
    else:
        picture = ~data.horse() if name == "horse" else getattr(data, name)() / 255
        disc = np.hypot(*np.indices((fine, fine)) - fine / 2) < 0.47 * fine
        picture = disc * transform.resize(picture.astype("f4"), (fine, fine))
        truth = transform.downscale_local_mean(picture, FINER)
        sinogram = lo.Projector(lo.Grid(picture.shape, spacing=1 / FINER), rays) @ picture
    sinogram = transform.downscale_local_mean(sinogram, (1, FINER))
    deviation = noise * np.sqrt(np.mean(sinogram**2))
    sinogram = sinogram + np.random.default_rng(seed).normal(0, deviation, sinogram.shape)
    return truth, sinogram, lo.ParallelBeam(angles(views), columns=SIZE)


def own_best(quality, details):
    """A coordinate search against the truth, from the best trial of any kind of penalty."""
    kinds = {}
    for p, _ in sorted(details.trials, key=lambda trial: trial.score):
        kind = (p.nonconvex_weight > 0, p.isotropic, p.hessian_weight > 0, not p.support_weight)
        kinds.setdefault(kind, p)
    best = max([details.parameters, *kinds.values()], key=quality)
    names = ["convex_weight", "hessian_weight", "nonconvex_weight", "nonconvex_delta"]
    names += ["support_weight", "sparsity_weight"]
    for step in (2, 2**0.5):
        for name in filter(partial(getattr, best), names):
            for factor in (step, 1 / step):
                while True:
                    moved = replace(best, **{name: factor * getattr(best, name)})
                    if quality(moved) < quality(best) + 0.02:
                        break
                    best = moved
    return quality(best)


def search_cost(recipe, parameters):
    """The search's CPU time, in runs with its parameters given."""
    times = [time.process_time()]
    for given in (None, parameters):
        recipe(parameters=given)
        times.append(time.process_time())
    with_search, without = np.diff(times)
    return with_search / without - 1


def preconditioner_gain(details):
    """How many times fewer iterations bring the cost within 0.1% of its minimum."""
    plain, helped = (
        lo.MMSubspace(details.objective, preconditioner=choice).solve(niter=1500, tol=0).cost
        for choice in (None, "auto")
    )
    goal = min(plain[-1], helped[-1]) * 1.001
    # A run that never gets there counts as its length, so the gain is then a lower bound.
    return np.count_nonzero(plain > goal) / np.count_nonzero(helped > goal)


def figures(truth, sinogram, beam):
    recipe = partial(lo.reconstruct, sinogram, geometry=beam)
    image, details = recipe(full_output=True)
    quality = cache(lambda parameters: snr(truth, recipe(parameters=parameters)))
    convex, convex_details = recipe(parameters={"nonconvex_weight": 0}, full_output=True)
    return [
        *(snr(truth, each) for each in (details.start, convex, image)),
        own_best(quality, details),
        search_cost(recipe, details.parameters),
        preconditioner_gain(convex_details),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--development", action="store_true")
    print("| Object | Views | Noise | FBP | Convex | Recipe | Best | Search | Preconditioner |")
    print("|---" * 9 + "|")
    rows = []
    for name, seed, views, noise in DEVELOPMENT if parser.parse_args().development else REPORTED:
        rows.append(figures(*simulated(name, seed, views, noise)))
        cells = " | ".join(f"{value:.1f}" for value in rows[-1])
        print(f"| {name} | {views} | {noise:.1%} | {cells} |", flush=True)
    print(f"| Mean | | | {' | '.join(f'{value:.2f}' for value in np.mean(rows, axis=0))} |")
    print("\nThe paper's tomography: iterations to its rule, without and with the preconditioner")
    problem = tomography()
    for penalty in problem.parameters:
        F, rule = problem.objective(penalty), {"niter": 10_000, "tol": 0, "atol": 1e-4}
        solvers = (lo.MMSubspace(F, preconditioner=choice) for choice in (None, "auto"))
        print(penalty, *(solver.solve(problem.start(penalty), **rule).niter for solver in solvers))


if __name__ == "__main__":
    main()
