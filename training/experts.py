"""Trains the field of experts: ``python -m training.experts``, from the top of a checkout.

With noise of deviation 1, a noisy patch y is restored by the library's own solver as

    x = argmin ‖x − y‖²/2 + weight · Σₖ Σ ln(1 + (fₖ * x)²)

and Adam moves the filters fₖ and the weight so as to raise the mean PSNR of x. The derivative of x
comes from the condition that the gradient vanishes there, at the cost of one linear solve. This is
the bilevel training of Chen, Ranftl and Pock, IEEE Transactions on Image Processing 23(3), 2014.
"""

import argparse
from pathlib import Path

import numpy as np
import pylops
import scipy.fft
import scipy.sparse.linalg
from numpy.typing import NDArray

import l2l0ops as lo
from training.scenes import patches, scenes

Floats = NDArray[np.floating]

COUNT, SIDE = 25, 5
_PATCHES, _PATCH_SIDE = 12, 60
_NOISES = (8, 45)  # In grey levels.
_RATE, _MOMENTUM, _MEMORY = 0.04, 0.9, 0.99
# The share of the majorant's curvature in the Hessian. It keeps that positive where a short solve
# has not quite reached a minimum.
_DAMPING = 0.05
_FILE = Path(lo.__file__).parent / "tuning" / "experts.txt"

_LINE = scipy.fft.dct(np.eye(SIDE), axis=0, norm="ortho")
#: Every cosine but the constant, so that no filter sees an offset.
_BASIS = np.kron(_LINE, _LINE)[1:]


def decoded(theta: Floats) -> tuple[Floats, float]:
    """The filters and the weight, from each filter's shape and log norm, and the log weight."""
    shapes, norms = theta[:-1].reshape(COUNT, -1)[:, :-1], theta[:-1].reshape(COUNT, -1)[:, -1:]
    filters = np.exp(norms) * shapes @ _BASIS / np.linalg.norm(shapes, axis=1, keepdims=True)
    return filters.reshape(COUNT, SIDE, SIDE), float(np.exp(theta[-1]))


def pulled_back(theta: Floats, by_filters: Floats, by_log_weight: float) -> Floats:
    """The chain rule through `decoded`."""
    shapes, norms = theta[:-1].reshape(COUNT, -1)[:, :-1], theta[:-1].reshape(COUNT, -1)[:, -1:]
    lengths = np.linalg.norm(shapes, axis=1, keepdims=True)
    by_unit = np.exp(norms) * by_filters.reshape(COUNT, -1) @ _BASIS.T
    by_norms = np.sum(by_unit * shapes / lengths, axis=1, keepdims=True)
    by_shapes = (by_unit - by_norms * shapes / lengths) / lengths
    return np.append(np.hstack([by_shapes, by_norms]), by_log_weight)


def loss_gradient(
    filters: Floats, weight: float, truth: Floats, y: Floats
) -> tuple[float, Floats, float]:
    """The patches' mean log error, and its derivatives by the filters and by the log weight."""
    bank = lo.FilterBank(y.shape, filters, dtype=y.dtype)
    fit = lo.Term(pylops.Identity(y.shape, dtype=y.dtype), lo.LeastSquares(), y=y)
    x = lo.MMSubspace(fit + lo.Term(bank, lo.Cauchy(1), weight=weight)).solve(y, niter=45, tol=0).x
    # A very smooth patch would otherwise count for more than all the rest.
    errors = np.mean((x - truth) ** 2, axis=(1, 2), keepdims=True) + 0.05
    by_x = 2 * (x - truth) / errors / x.size

    t = bank @ x
    ratio = 2 * weight / (1 + t * t)
    curvature = ratio * (_DAMPING + (1 - _DAMPING) * (1 - t * t) / (1 + t * t))
    hessian = scipy.sparse.linalg.LinearOperator(
        (x.size, x.size),
        lambda v: v + bank.rmatvec(curvature.ravel() * bank.matvec(v)),
        dtype=x.dtype,
    )
    multiplier = scipy.sparse.linalg.minres(hessian, -by_x.ravel(), maxiter=25)[0]
    multiplier = multiplier.reshape(x.shape).astype(x.dtype)
    moved = bank @ multiplier
    by_filters = _correlated(ratio * t, multiplier) + _correlated(curvature * moved, x)
    return float(np.log(errors).mean()), by_filters, float(np.vdot(moved, ratio * t))


def _correlated(responses: Floats, x: Floats) -> Floats:
    """The derivative of ⟨responses, FilterBank(filters) x⟩ by the filters."""
    extended = np.pad(x, [(0, 0), *[(SIDE // 2, SIDE // 2)] * 2], "symmetric")
    shifted = np.lib.stride_tricks.sliding_window_view(extended, x.shape)[0, ::-1, ::-1]
    return responses.reshape(COUNT, -1) @ shifted.reshape(SIDE * SIDE, -1).T


def trained(steps: int, seed: int = 0) -> tuple[Floats, float]:
    rng = np.random.default_rng(seed)
    images, chances = scenes(rng)
    shapes = np.vstack(
        [np.eye(len(_BASIS)), rng.normal(0, 0.2, (COUNT - len(_BASIS), len(_BASIS)))]
    )
    theta = np.append(np.hstack([shapes, np.full((COUNT, 1), 0.5)]), np.log(0.04))
    mean, square = np.zeros((2, theta.size))
    losses = []
    for step in range(1, steps + 1):
        noises = np.exp(rng.uniform(*np.log(_NOISES), (_PATCHES, 1, 1)))
        truth = (patches(rng, images, chances, _PATCHES, _PATCH_SIDE) / noises).astype(np.float32)
        y = truth + rng.standard_normal(truth.shape, np.float32)
        loss, *derivatives = loss_gradient(*decoded(theta), truth, y)
        gradient = pulled_back(theta, *derivatives)
        if step > 1:  # One batch near a saddle point can have a huge derivative.
            usual = np.sqrt(square.sum() / (1 - _MEMORY ** (step - 1)))
            gradient *= min(1, 2 * usual / np.linalg.norm(gradient))
        mean += (1 - _MOMENTUM) * (gradient - mean)
        square += (1 - _MEMORY) * (gradient**2 - square)
        direction = mean / (1 - _MOMENTUM**step) / np.sqrt(square / (1 - _MEMORY**step) + 1e-20)
        theta -= _RATE * (1 - step / steps) * direction
        losses.append(loss)
        if step % 50 == 0:
            print(f"step {step}: mean log error {np.mean(losses[-50:]):.4f}", flush=True)
    return decoded(theta)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1200)
    parser.add_argument("--output", type=Path, default=_FILE)
    options = parser.parse_args()
    filters, weight = trained(options.steps)
    header = f"Made by training/experts.py. Each row is a weight and a {SIDE} x {SIDE} filter."
    rows = np.column_stack([np.full(COUNT, weight), filters.reshape(COUNT, -1)])
    np.savetxt(options.output, rows, "%.6f", header=header)
