"""A field of experts: learned filters, each under a nonconvex potential.

The model is that of Roth and Black, International Journal of Computer Vision 82, 2009. It has the
form of the other penalties, so 3MG minimises it with the same guarantee. ``training/experts.py``
makes the numbers in ``experts.txt``.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cache
from importlib import resources

import numpy as np
from numpy.typing import DTypeLike, NDArray

from l2l0ops._validation import positive
from l2l0ops.functions.potentials import Cauchy
from l2l0ops.objective.term import Objective, Term
from l2l0ops.operators.base import dims_and_axes
from l2l0ops.operators.filter_bank import FilterBank

#: The filters are this many pixels wide.
SIDE = 5


def field_of_experts(
    dims: int | Sequence[int],
    noise: float,
    *,
    axes: Sequence[int] | None = None,
    dtype: DTypeLike = "float64",
) -> Objective:
    """A learned penalty for texture and soft edges: w · Σₖ Σ ln(1 + (fₖ * x / noise)²).

    It is weighted to suit a data term that is divided by its variance. It is not convex, so start
    from the noisy image, or from a solution with total variation.

    Parameters
    ----------
    dims
        The shape of x, real or complex. The 25 filters of 5 x 5 act in each plane of a volume, and
        on a signal as on an image that is constant across it.
    noise
        The scale, in the unit of x. In denoising it is the standard deviation of the noise, and
        otherwise that of the errors which a reconstruction with no penalty would have.
    axes
        The spatial axes; all by default. Any others hold channels, which share their edges.
    dtype
        The floating-point type.

    Returns
    -------
    Objective
        A :class:`Term` of a :class:`FilterBank` for each plane.

    Examples
    --------
    >>> import numpy as np, pylops
    >>> import l2l0ops as lo
    >>> truth = np.sin(np.add.outer(np.arange(40), np.arange(40)) / 5)
    >>> y = np.random.default_rng(0).normal(truth, 0.2)
    >>> fit = lo.Term(pylops.Identity(y.shape), lo.LeastSquares(), y=y, weight=0.2**-2)
    >>> x = lo.MMSubspace(fit + lo.field_of_experts(y.shape, noise=0.2)).solve(y).x
    >>> bool(np.std(x - truth) < 0.07)
    True
    """
    dims, axes = dims_and_axes(dims, axes)
    channel_axes = [axis for axis in range(len(dims)) if axis not in axes]
    channels = math.prod(dims[axis] for axis in channel_axes)
    delta = positive("noise", noise) * channels**0.5
    spacing = dict.fromkeys(axes, 1.0)
    return Objective(expert_terms(dims, spacing, channel_axes, channels, delta, dtype))


def expert_terms(
    dims: tuple[int, ...],
    spacing: dict[int, float],
    channel_axes: Sequence[int],
    weight: float,
    delta: float,
    dtype: DTypeLike,
) -> list[Term]:
    """A term for each plane. ``spacing`` has the spatial axes, with 1 for the finest."""
    own_weight, filters = _trained()
    axes = sorted(axis for axis in spacing if dims[axis] > 1) or [max(spacing)]
    if len(axes) == 1:  # The signal stands for the mean of the rows under a filter.
        filters = filters.sum(axis=1) / math.sqrt(SIDE)
        weight *= SIDE
    planes = list(itertools.combinations(axes, filters.ndim - 1))
    # Neighbours that are far apart say less of each other.
    shares = np.array([1 / np.prod([spacing[axis] for axis in plane]) for plane in planes])
    terms = []
    for plane, share in zip(planes, shares / shares.sum(), strict=True):
        kernel = [SIDE if axis in plane else 1 for axis in range(len(dims))]
        bank = FilterBank(dims, filters.reshape(-1, *kernel), dtype=dtype)
        by_channel = tuple(axis + 1 for axis in channel_axes if dims[axis] > 1) or None
        each = float(share * weight * own_weight)
        terms.append(Term(bank, Cauchy(delta), weight=each, group_axis=by_channel))
    return terms


@cache
def _trained() -> tuple[float, NDArray[np.float64]]:
    """The weight, and the filters for noise of deviation 1."""
    with (resources.files(__package__) / "experts.txt").open(encoding="utf-8") as file:
        numbers = np.loadtxt(file)
    filters = numbers[:, 1:].reshape(-1, SIDE, SIDE)
    # Rounding in the file would let them see a large offset.
    return float(numbers[0, 0]), filters - filters.mean(axis=(1, 2), keepdims=True)
