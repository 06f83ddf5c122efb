"""The entry point of the discrete optimisers: checks, the outer loop and the result."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from l2l0ops._validation import float_array, integer, non_negative, one_of, positive, refuse_where
from l2l0ops.baselines._energy import Energy, Labelling
from l2l0ops.baselines._graph_cuts import expansion, qcsm
from l2l0ops.baselines._message_passing import bp, trws

# Each method, and how many iterations without progress end it. The energy of a labelling read
# from messages goes up and down, so one bad iteration says little.
_METHODS: dict[str, tuple[Callable[[Energy], Iterator[tuple[Labelling, float | None]]], int]] = {
    "expansion": (expansion, 1),
    "qcsm": (qcsm, 1),
    "trws": (trws, 3),
    "bp": (bp, 3),
}


@dataclass(frozen=True, eq=False)
class DiscreteResult:
    """The record of a run of :func:`minimize`.

    Attributes
    ----------
    cost : numpy.ndarray
        The lowest energy so far: that of the rounded image, then after each iteration.
    niter : int
        The number of iterations, one less than the length of ``cost``.
    converged : bool
        Whether the run stopped on ``tol`` rather than on ``niter``.
    lower_bound : float or None
        From TRW-S only: no labelling has a lower energy.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> signal = [10, 12, 200, 198]
    >>> options = dict(weight=50, delta=1, method="trws")
    >>> x, result = lo.baselines.minimize(signal, **options, full_output=True)
    >>> result.converged
    True
    """

    cost: NDArray[np.float64]
    niter: int
    converged: bool
    lower_bound: float | None


@overload
def minimize(
    image: ArrayLike,
    *,
    weight: float,
    delta: float,
    method: str,
    labels: int = ...,
    niter: int = ...,
    tol: float = ...,
    full_output: Literal[False] = ...,
) -> Labelling: ...
@overload
def minimize(
    image: ArrayLike,
    *,
    weight: float,
    delta: float,
    method: str,
    labels: int = ...,
    niter: int = ...,
    tol: float = ...,
    full_output: Literal[True],
) -> tuple[Labelling, DiscreteResult]: ...
def minimize(
    image: ArrayLike,
    *,
    weight: float,
    delta: float,
    method: str,
    labels: int = 256,
    niter: int = 50,
    tol: float = 1e-3,
    full_output: bool = False,
) -> Labelling | tuple[Labelling, DiscreteResult]:
    """Label an image with integers that minimise a truncated quadratic energy.

    The energy is, over pairs (p, q) of horizontal or vertical neighbours::

        E(x) = Σ (x_p − image_p)² / 2 + weight Σ min((x_p − x_q)² / (2 δ²), 1)

    None of the methods is sure to find the global minimum, except TRW-S and BP on a chain.

    Parameters
    ----------
    image : array_like
        A grey image, or a 1D signal, on the scale of the labels. Noise may take it outside
        0 .. ``labels`` − 1, but an image that is evidently on another scale is refused.
    weight : float
        The cost of a jump, the paper's λ.
    delta : float
        A difference above √2 δ counts as a jump.
    method : {"expansion", "qcsm", "trws", "bp"}
        α-expansion, quantised-convex split moves, sequential tree-reweighted message passing,
        or belief propagation. The first two need the ``graphcut`` extra.
    labels : int, optional
        The number of grey levels.
    niter : int, optional
        The largest number of iterations: cycles over the labels, or sweeps there and back.
    tol : float, optional
        Stop once an iteration (three, for TRW-S and BP) lowers the energy by less than this
        fraction, or the energy is this close to the lower bound. 0 switches stopping off.
    full_output : bool, optional
        Also return the record of the run.

    Returns
    -------
    x : numpy.ndarray
        The best labelling found, as int64, with the shape of ``image``.
    result : DiscreteResult
        Only with ``full_output``.

    Examples
    --------
    >>> import l2l0ops as lo
    >>> lo.baselines.minimize([10, 12, 200, 198], weight=50, delta=1, method="trws")
    array([ 11,  11, 199, 199])
    """
    iterate, patience = _METHODS[one_of("method", method, _METHODS)]
    weight, delta = non_negative("weight", weight), positive("delta", delta)
    labels = integer("labels", labels, minimum=2)
    niter, tol = integer("niter", niter, minimum=1), non_negative("tol", tol)
    values = _grey_levels(image, labels)

    # Clipping a labelling to the image's range lowers both terms, so other labels are idle.
    low, high = (int(np.clip(np.rint(end), 0, labels - 1)) for end in (values.min(), values.max()))
    # A difference of integers is 0 or at least 1, so any δ below 1/√2 gives the same energy.
    curvature = min(weight / 2 / delta / delta, weight)
    energy = Energy(np.atleast_2d(values - low), high - low + 1, curvature, weight)

    best = energy.nearest_labels()
    cost, bound, converged = [energy(best)], None, False
    for x, bound in itertools.islice(iterate(energy), niter):
        if (value := energy(x)) < cost[-1]:
            best = x
        cost.append(min(value, cost[-1]))
        slack = tol * cost[-1]
        stalled = len(cost) > patience and cost[-1 - patience] - cost[-1] <= slack
        near_bound = bound is not None and cost[-1] - bound <= slack
        if converged := tol > 0 and (stalled or near_bound):
            break

    labelling = (best + low).reshape(values.shape)
    if not full_output:
        return labelling
    if bound is not None:
        # Where the bound is tight, rounding in its long sum could lift it above the minimum.
        bound *= 1 - 1e-12
    return labelling, DiscreteResult(np.array(cost), len(cost) - 1, converged, bound)


def _grey_levels(image: ArrayLike, labels: int) -> NDArray[np.float64]:
    """Return ``image`` in double precision, if it is plausibly on the scale of the labels."""
    values = float_array("image", image).astype(np.float64)
    if values.ndim not in (1, 2):
        raise ValueError(
            f"image must be a 2D grey image or a 1D signal, got shape {values.shape}; "
            "label each channel or slice on its own"
        )
    advice = f"rescale it to 0..{labels - 1} or change labels"
    kind = np.asarray(image).dtype.kind
    excess = np.abs(values - np.clip(values, 0, labels - 1))
    # Noise strays on both sides, so in an unsigned image a large value means more bits.
    allowed = 0 if kind == "u" else labels / 2 + 1
    refuse_where("image", values, excess > allowed, f"must fit labels={labels} ({advice})")
    mostly_outside = excess.mean() > labels / 8 + 1
    unit_range = kind == "f" and labels >= 16 and np.abs(values).max() <= 2
    if mostly_outside or (unit_range and np.any(values != np.rint(values.flat[0]))):
        raise ValueError(
            f"image must fit labels={labels} ({advice}), "
            f"got values from {values.min():.6g} to {values.max():.6g}"
        )
    return values
