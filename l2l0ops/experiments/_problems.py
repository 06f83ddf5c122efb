"""The objectives of the paper's section 5, with its sizes, noise, start and stopping rule."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pylops

import l2l0ops as lo
from l2l0ops._validation import integer, one_of, positive
from l2l0ops.experiments import _images, _parameters
from l2l0ops.experiments._images import Image

CONVEX = "hyperbolic"
DISCRETE = "truncated-quadratic"
POTENTIALS: dict[str, Any] = {
    CONVEX: lo.Hyperbolic,
    "geman-mcclure": lo.GemanMcClure,
    "welsch": lo.Welsch,
    "tanh": lo.Tanh,
    "tukey": lo.Tukey,
    DISCRETE: lo.TruncatedQuadratic,
}

# The paper stops when ‖g‖/√N falls below ATOL, and gives up after NITER iterations.
ATOL = 1e-4
NITER = 10_000
_START_ITERATIONS = 10
_TAU = 1e-10

Parameters = Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Problem:
    """One of the paper's experiments, made by :func:`denoising` and its siblings.

    Attributes
    ----------
    name : str
        The name of the function that made it.
    truth : numpy.ndarray or None
        The image to recover. Segmentation has none.
    observed : numpy.ndarray
        The data: an image, or a sinogram as (angle, cell).
    operator : pylops.LinearOperator
        R, which maps an image to noiseless data.
    parameters : dict
        For each penalty, its parameters by name. "hyperbolic" is the convex one.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> from l2l0ops.experiments import denoising, snr
    >>> problem = denoising(size=32)
    >>> result = problem.solve("geman-mcclure", direction=lo.LBFGS(3))
    >>> snr(problem.truth, result.x) > snr(problem.truth, problem.observed)
    True
    """

    name: str
    truth: Image | None = field(repr=False)
    observed: Image = field(repr=False)
    operator: pylops.LinearOperator = field(repr=False)
    parameters: Mapping[str, Parameters]
    _build: Callable[[Any, Parameters], lo.Objective] = field(repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "parameters", copy.deepcopy(self.parameters))

    def objective(self, penalty: str) -> lo.Objective:
        """F_δ with one of the penalties in ``parameters``."""
        values = self.parameters[one_of("penalty", penalty, self.parameters)]
        return self._build(POTENTIALS[penalty](values["delta"]), values)

    def start(self, penalty: str) -> Image:
        """Zero for the convex penalty; for the others, 10 iterations of 3MG on the convex one."""
        if one_of("penalty", penalty, self.parameters) == CONVEX:
            return np.zeros(self.operator.dims)
        return self.solve(CONVEX, niter=_START_ITERATIONS).x

    def solve(self, penalty: str, *, direction: Any = None, niter: int = NITER) -> lo.Result:
        """Minimise from :meth:`start` until ‖g‖/√N < 10⁻⁴, by 3MG unless given a direction."""
        direction = lo.MemoryGradient(1) if direction is None else direction
        solver = lo.MMSubspace(self.objective(penalty), direction=direction)
        return solver.solve(self.start(penalty), niter=niter, tol=0, atol=ATOL)

    def with_parameters(self, penalty: str, values: Parameters) -> "Problem":
        """A copy in which some parameters of ``penalty`` have other values."""
        known = self.parameters[one_of("penalty", penalty, self.parameters)]
        changed = {one_of("each key", key, known): positive(key, values[key]) for key in values}
        return replace(self, parameters={**self.parameters, penalty: {**known, **changed}})


def denoising(*, size: int = 128, seed: int = 0) -> Problem:
    """Text with Gaussian noise at 15 dB, a deviation of 10, drawn from ``seed``.

    F(x) = ‖x − u‖²/2 + d²(x, [0, 255])/2 + λ Σ ψ(Δʰx) + λ Σ ψ(Δᵛx)

    Parameters
    ----------
    size : int
        The image's side, in pixels.
    seed : int
        The seed of the noise.

    Returns
    -------
    Problem
        The data, and an objective for each penalty.

    Examples
    --------
    >>> from l2l0ops import experiments
    >>> problem = experiments.denoising()
    >>> round(experiments.snr(problem.truth, problem.observed))
    15
    """
    truth = _images.word(_checked(size))
    observed = truth + _noise_at(15, truth, _generator(seed).standard_normal(truth.shape))
    identity = pylops.Identity(truth.shape)

    def build(potential: Any, values: Parameters) -> lo.Objective:
        fidelity = _boxed_fidelity(identity, observed, lo.LeastSquares(), weight=1, beta=1)
        return fidelity + _edges(truth.shape, potential, values, isotropic=False)

    return Problem("denoising", truth, observed, identity, _parameters.DENOISING, build)


def segmentation(*, size: int = 256) -> Problem:
    """Grains on an uneven background, to be made piecewise constant.

    F(x) = ‖x − u‖²/2 + λ Σ ψ(Δʰx) + λ Σ ψ(Δᵛx)

    Parameters
    ----------
    size : int
        The image's side, in pixels.

    Returns
    -------
    Problem
        The data, and an objective for each penalty.

    Examples
    --------
    >>> from l2l0ops import experiments
    >>> experiments.segmentation(size=64).truth is None
    True
    """
    observed = _images.grains(_checked(size))
    identity = pylops.Identity(observed.shape)

    def build(potential: Any, values: Parameters) -> lo.Objective:
        fidelity = lo.Term(identity, lo.LeastSquares(), y=observed)
        return fidelity + _edges(observed.shape, potential, values, isotropic=False)

    return Problem("segmentation", None, observed, identity, _parameters.SEGMENTATION, build)


def deblurring(*, size: int = 256, seed: int = 0) -> Problem:
    """A montage under a uniform 3 x 3 blur, with Gaussian noise of deviation 4 from ``seed``.

    F(x) = ‖Rx − u‖²/2 + 0.01 d²(x, [0, 255])/2 + λ Σ ψ(‖∇x‖) +
    ρ Σ (√(1 + ‖∇²x‖²/(θδ)²) − 1) + ‖10⁻¹⁰ x‖²

    Parameters
    ----------
    size : int
        The image's side, in pixels.
    seed : int
        The seed of the noise.

    Returns
    -------
    Problem
        The data, and an objective for each penalty.

    Examples
    --------
    >>> from l2l0ops import experiments
    >>> experiments.deblurring(size=64).observed.shape
    (64, 64)
    """
    truth = _images.montage(_checked(size))
    blur = lo.Blur(truth.shape, np.full((3, 3), 1 / 9))
    observed = blur @ truth + _generator(seed).normal(0, 4, truth.shape)

    def build(potential: Any, values: Parameters) -> lo.Objective:
        bending = lo.Hyperbolic(values["theta"] * values["delta"])
        return (
            _boxed_fidelity(blur, observed, lo.LeastSquares(), weight=1, beta=0.01)
            + _edges(truth.shape, potential, values, isotropic=True)
            + lo.Term(lo.Hessian(truth.shape), bending, weight=values["rho"], group_axis=0)
            + _elastic_net(truth.shape)
        )

    return Problem("deblurring", truth, observed, blur, _parameters.DEBLURRING, build)


def tomography(*, size: int = 128, seed: int = 0) -> Problem:
    """A head slice in parallel beam, with Laplacian noise at 23.5 dB drawn from ``seed``.

    There are 2·size angles and √2·size cells: 256 and 181 by default.

    F(x) = Σ (√(1 + (Rx − u)²/ρ²) − 1)/2 + 0.01 d²(x, [0, 255])/2 + λ Σ ψ(‖∇x‖) + ‖10⁻¹⁰ x‖²

    Parameters
    ----------
    size : int
        The image's side, in pixels.
    seed : int
        The seed of the noise.

    Returns
    -------
    Problem
        The data, and an objective for each penalty.

    Examples
    --------
    >>> from l2l0ops import experiments
    >>> experiments.tomography(size=32).observed.shape
    (64, 45)
    """
    truth = _images.head(_checked(size))
    angles = np.linspace(0, np.pi, 2 * size, endpoint=False)
    beam = lo.ParallelBeam(angles, columns=round(math.sqrt(2) * size))
    projector = lo.Projector(lo.Grid(truth.shape), beam, engine="native", dtype="float64")
    clean = projector @ truth
    observed = clean + _noise_at(23.5, clean, _generator(seed).laplace(size=clean.shape))

    def build(potential: Any, values: Parameters) -> lo.Objective:
        robust = lo.Hyperbolic(values["rho"])
        return (
            _boxed_fidelity(projector, observed, robust, weight=0.5, beta=0.01)
            + _edges(truth.shape, potential, values, isotropic=True)
            + _elastic_net(truth.shape)
        )

    return Problem("tomography", truth, observed, projector, _parameters.TOMOGRAPHY, build)


PROBLEMS: dict[str, Callable[..., Problem]] = {
    make.__name__: make for make in (denoising, segmentation, deblurring, tomography)
}


def _checked(size: int) -> int:
    return integer("size", size, minimum=16)


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(integer("seed", seed, minimum=0))


def _noise_at(decibels: float, signal: Image, noise: Image) -> Image:
    return noise * (np.linalg.norm(signal) / np.linalg.norm(noise) / 10 ** (decibels / 20))


def _boxed_fidelity(
    operator: pylops.LinearOperator, observed: Image, function: Any, *, weight: float, beta: float
) -> lo.Objective:
    """Φ(Hx − y) with H = [R; I] and y = [u; 0], as a term for each block."""
    # The solver would take the box as flat inside. `mu` keeps the paper's majorant.
    box = lo.Term(pylops.Identity(operator.dims), lo.Box(0, 255), weight=beta, mu=beta)
    return lo.Term(operator, function, y=observed.ravel(), weight=weight) + box


def _edges(
    shape: tuple[int, ...], potential: Any, values: Parameters, *, isotropic: bool
) -> lo.Term:
    gradient = pylops.Gradient(shape, kind="forward")
    group_axis = 0 if isotropic else None
    return lo.Term(gradient, potential, weight=values["weight"], group_axis=group_axis)


def _elastic_net(shape: tuple[int, ...]) -> lo.Term:
    return lo.Term(pylops.Identity(shape), lo.LeastSquares(), weight=2 * _TAU**2)
