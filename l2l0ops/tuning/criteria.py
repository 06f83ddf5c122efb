"""Which criterion a user's own data terms allow.

Samples are held out, unless the data see every element of the unknown just once. In denoising, or
under a transform that can be undone, a held-out sample takes its part of the unknown with it, and
a trial would be judged at filling holes that the real problem lacks. Stein's estimate serves there.
"""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from l2l0ops._misfit import users_stacklevel
from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.objective.term import Objective, Term
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.solvers.mm_subspace import MMSubspace
from l2l0ops.tuning.data_term import DataTerm, Samples
from l2l0ops.tuning.held_out import HeldOut, Mask, fold_count, folds
from l2l0ops.tuning.noise import estimate_noise
from l2l0ops.tuning.paths import Pace
from l2l0ops.tuning.risk import PERTURBATION, SteinRisk, probe_signs
from l2l0ops.tuning.terms import Unknowns, is_linear, operators_of, root_mean_square

_FEWEST = 16
_FEW = 100
_MOST_SAMPLES_PER_ELEMENT = 1.5
_UNDOING_STEPS = 5
_UNDONE = 0.05
# Correlations between neighbours. What is left of a signal is smooth across the traces too.
_SHARED = 0.6
_INDEPENDENT = 0.2
_FEWEST_NEIGHBOURS = 8


class Judging(NamedTuple):
    """A criterion, and the data terms of the problems that its trials solve.

    Attributes
    ----------
    is_by_traces
        Whether neighbours share their noise, so that whole traces are held out.
    """

    criterion: HeldOut[object, Unknowns] | SteinRisk[Unknowns]
    fits: list[Objective]
    is_by_traces: bool = False

    @property
    def pace(self) -> Pace:
        """l2-l0 also sharpens what held-out samples hardly see, so there it needs evidence.

        Stein's estimate sees all of x, but the difference of two solutions is slow to settle.
        """
        if isinstance(self.criterion, HeldOut):
            return Pace(first_round=3, evidence=1.0)
        return Pace(first_round=32, evidence=0.0)


def judging(
    fit: Objective,
    penalties: Sequence[Term],
    smooth: Unknowns,
    x0: Unknowns,
    noise: float | None = None,
) -> Judging:
    """``smooth`` is a rough solution, and ``x0`` a start that has not seen the data.

    ``noise`` is that of a sample of weight 1, if it is known.
    """
    data = [DataTerm(term, smooth) for term in fit.terms]
    count = sum(int(np.count_nonzero(each.known)) for each in data)
    _require_enough(count)
    if len(data) == 1 and (risk := _by_risk(data[0], penalties, smooth, x0, noise)):
        return risk
    traces = _axes_of_shared_noise(data[0], smooth) if len(data) == 1 else ()
    held = [
        [
            mask & each.replaceable
            for mask in folds(
                each.known, fold_count(count), traces or each.axes_of_gaps, only_lines=bool(traces)
            )
        ]
        for each in data
    ]
    kept = [each.known & ~each.replaceable for each in data]
    # Of several terms, one with a great weight would decide alone. So each counts by its own size.
    sizes = [float(each.summands(smooth).mean()) if len(data) > 1 else 1.0 for each in data]

    def loss(_: object, x: Unknowns, fold: int) -> NDArray[np.floating]:
        rows = zip(data, held, kept, sizes, strict=True)
        return np.concatenate(
            [_losses(d, x, masks[fold], own) / size for d, masks, own, size in rows if size]
        )

    fits = [
        Objective(each.without(masks[fold]) for each, masks in zip(data, held, strict=True))
        for fold in range(fold_count(count))
    ]
    return Judging(HeldOut(loss, [x0] * len(fits)), fits, bool(traces))


def _losses(data: DataTerm, x: Unknowns, held: Mask, kept: Mask) -> NDArray[np.floating]:
    """On the ``held`` samples, each with its share of the loss on those that no fold holds out.

    Otherwise a penalty could shrink the middle of k-space at no charge.
    """
    summands = data.summands(x)
    return np.asarray(summands[held] + summands[kept].sum() / max(data.known.sum(), 1))


def _require_enough(count: int) -> None:
    """Refuse data that are too few to tune on, and warn of those that are barely enough."""
    if count < _FEWEST:
        raise ValueError(
            f"the data are too few to tune on: {count} samples have a weight and depend on the "
            f"unknown, and it takes {_FEWEST}. Give more data, or set the weights yourself"
        )
    if count < _FEW:
        warnings.warn(
            f"{count} samples are too few to tune on reliably, so the choice is partly chance. "
            f"Give at least {_FEW}, or set the weights yourself",
            stacklevel=users_stacklevel(),
        )


def _by_risk(
    data: DataTerm, penalties: Sequence[Term], smooth: Unknowns, x0: Unknowns, noise: float | None
) -> Judging | None:
    name, operator = max(data.operators.items(), key=lambda item: item[1].shape[1])
    rows, columns = operator.shape
    is_square = columns <= rows <= _MOST_SAMPLES_PER_ELEMENT * columns
    if not (is_square and is_linear(data.term) and data.is_least_squares and data.known.all()):
        return None
    probe = probe_signs(operator.dims, is_complex=operator.dtype.kind == "c").astype(operator.dtype)
    if root_mean_square(_undone(operator, operator.forward(probe.ravel())) - probe) > _UNDONE:
        return None
    roots = np.sqrt(data.precision)
    unit_noise = probe_signs(data.dimsd, is_complex=np.iscomplexobj(data.y)) / roots
    if noise is None:
        views = [Op for each in penalties if (Op := operators_of(each, smooth).get(name))]
        noise = _noise_seen(operator, data.y, 1 / roots, views)
    if not noise:
        return None
    noisier = data.y + (PERTURBATION * noise * unit_noise).astype(data.y.dtype)
    risk = SteinRisk(
        data.predicted, data.y, noise * unit_noise, partial(np.multiply, roots), [x0, x0]
    )
    return Judging(risk, [Objective([data.term]), Objective([data.with_data(noisier)])])


def _undone(operator: LinearMap, y: Samples) -> Samples:
    """The least-squares solution, if a few iterations find it."""
    alone = Term(operator.Op, LeastSquares(), y=y)
    return np.asarray(MMSubspace(alone).solve(niter=_UNDOING_STEPS, tol=1e-3).x)


def _noise_seen(
    operator: LinearMap, y: Samples, deviations: Samples, views: Sequence[LinearMap]
) -> float:
    """How many times ``deviations`` the noise is, judged where the signal shows least."""
    real, imaginary = np.random.default_rng(0).standard_normal((2, *y.shape))
    draw = (real + 1j * imaginary) / np.sqrt(2) if np.iscomplexobj(y) else real
    x, of_noise = (_undone(operator, each) for each in (y, (deviations * draw).astype(y.dtype)))
    ratios = [
        estimate_noise(y.real, deviations**-2, correlation=False).level
        * 2 ** (0.5 * np.iscomplexobj(y))
    ]
    for view in views:
        signal, noise = (np.median(np.abs(view.forward(each.ravel()))) for each in (x, of_noise))
        ratios.append(float(signal / (noise or np.inf)))
    if level := estimate_noise(of_noise.real, correlation=False).level:
        ratios.append(estimate_noise(x.real, correlation=False).level / level)
    return float(min(ratios))


def _axes_of_shared_noise(data: DataTerm, smooth: Unknowns) -> tuple[int, ...]:
    """The axes along which the noise is correlated, if along another it is not.

    A held-out sample's noise could be predicted from its neighbours, as in band-limited seismic
    noise, so a trial that fits the noise would win.
    """
    axes = [axis for axis, length in enumerate(data.shape) if length >= _FEWEST_NEIGHBOURS]
    if len(axes) < 2 or data.term.y is None or data.shape != data.dimsd:
        return ()
    residual = np.where(data.known, data.predicted(smooth) - data.y, 0)
    correlations = {axis: _correlation(residual, axis) for axis in axes}
    if min(map(abs, correlations.values())) > _INDEPENDENT:
        return ()
    return tuple(axis for axis, correlation in correlations.items() if correlation > _SHARED)


def _correlation(values: Samples, axis: int) -> float:
    lines = np.moveaxis(values / (np.abs(values).max() or 1), axis, 0)
    return float(np.vdot(lines[1:], lines[:-1]).real / (np.vdot(lines, lines).real or 1))
