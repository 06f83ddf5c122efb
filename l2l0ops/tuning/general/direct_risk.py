"""Stein's estimate of the error, for data that see every element of the unknown just once.

In denoising, or under a transform that can be undone, a held-out sample takes its part of the
unknown with it. The trial would then be judged at filling holes that the real problem lacks.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.functions.base import broadcast
from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.objective.term import Objective, Term
from l2l0ops.solvers.mm_subspace import MMSubspace
from l2l0ops.tuning.general.unknowns import data_shape, operators_of, predicted_by, root_mean_square
from l2l0ops.tuning.model import Solution
from l2l0ops.tuning.noise import noise_deviation

# In deviations. It must be large enough to tip an l2-l0 edge over, as noise would.
_PERTURBATION = 0.4
# Not 0, nor any other that users take: the probe must be independent of their simulated noise.
_SEED = 0x6C326C30
_UNDOING_STEPS = 15
_UNDONE = 0.05
_MOST_SAMPLES_PER_ELEMENT = 1.5


class DirectRisk:
    """(‖p − y‖² + 2 nᵀ(∂p/∂y) n)/2N, for the prediction p and a random n like the noise.

    Its mean is the data term on a second measurement, per sample.

    Attributes
    ----------
    fits
        The data term, and the same with a little more noise, from which the derivative comes.
    size
        The number of samples.
    """

    name = "Stein's estimate"

    def __init__(self, term: Term, noise: NDArray[Any]) -> None:
        self.size = noise.size
        self._term = term
        self._noise = noise
        self._weights = _weights(term)
        noisier = _data(term) + (_PERTURBATION * noise).astype(_data(term).dtype)
        self.fits = [Objective([term]), Objective([replace(term, y=noisier)])]

    def errors(self, solutions: Sequence[Solution]) -> NDArray[np.float64]:
        """Each sample's share of the estimate."""
        plain, perturbed = (predicted_by(self._term, x) for x in solutions)
        residual = np.abs(plain - _data(self._term)) ** 2
        following = (self._noise.conj() * (perturbed - plain)).real / _PERTURBATION
        return np.asarray(self._weights * (residual / 2 + following), float)


def direct_risk(
    fit: Objective, penalties: Sequence[Term], noise: float | None = None
) -> DirectRisk | None:
    """The estimate, if the data term allows it. ``noise`` is in a sample of weight 1."""
    term, *others = fit.terms
    is_plain = type(term.function) is LeastSquares and term.y is not None
    if others or not is_plain or term.group_axis is not None or term.groups is not None:
        return None
    weights = _weights(term)
    name, operator = max(operators_of(term).items(), key=lambda item: item[1].shape[1])
    rows, columns = operator.shape
    if not (np.all(weights > 0) and columns <= rows <= _MOST_SAMPLES_PER_ELEMENT * columns):
        return None

    def undone(y: NDArray[Any]) -> NDArray[Any]:
        alone = Term(operator.Op, LeastSquares(), y=y, weight=weights)
        return np.asarray(MMSubspace(alone).solve(niter=_UNDOING_STEPS, tol=1e-3).x)

    probe = _normal(columns, operator.dtype)
    if root_mean_square(undone(operator.forward(probe)).ravel() - probe) > _UNDONE:
        return None
    unit_noise = (_normal(rows, _data(term).dtype) / np.sqrt(weights)).astype(_data(term).dtype)
    if noise is None:
        views = [Op.forward for each in penalties if (Op := operators_of(each).get(name))]
        noise = _noise_ratio(undone(_data(term)), undone(unit_noise), views)
    # Signs give the same mean as normal values, and less scatter.
    signs = unit_noise / np.abs(unit_noise) / np.sqrt(weights)
    return DirectRisk(term, noise * signs) if noise else None


def _noise_ratio(
    x: NDArray[Any], of_noise: NDArray[Any], views: Sequence[Callable[[NDArray[Any]], NDArray[Any]]]
) -> float:
    """How many times ``of_noise`` the noise in ``x`` is, judged where the signal shows least."""
    ratios = []
    for view in views:
        noise = np.abs(view(of_noise.ravel()))
        ratios.append(float(np.median(np.abs(view(x.ravel()))) / (np.median(noise) or np.inf)))
    if x.ndim <= 3 and (level := noise_deviation(of_noise.real[np.newaxis])):
        ratios.append(noise_deviation(x.real[np.newaxis]) / level)
    return min(ratios, default=0.0)


def _normal(size: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    real, imaginary = np.random.default_rng(_SEED).standard_normal((2, size))
    values = (real + 1j * imaginary) / np.sqrt(2) if dtype.kind == "c" else real
    return np.asarray(values, dtype)


def _data(term: Term) -> NDArray[Any]:
    rows = next(iter(operators_of(term).values())).shape[0]
    assert term.y is not None
    return np.broadcast_to(term.y.ravel(), rows)


def _weights(term: Term) -> NDArray[Any]:
    dimsd = data_shape(term)
    assert isinstance(term.function, LeastSquares)
    weights = broadcast("weight", np.asarray(term.weight), dimsd) * term.function.factored(dimsd)[1]
    return np.ravel(weights)
