"""The table of priors: every penalty that a recipe can put in its objective.

To add one, give it a row here, and its weight a field in `Parameters` and in `Chosen`.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import pylops

from l2l0ops.functions.potentials import GemanMcClure, Hyperbolic
from l2l0ops.objective.term import Term
from l2l0ops.operators.differences import Differences, Hessian
from l2l0ops.tuning.parameters import Chosen, Parameters

if TYPE_CHECKING:
    from l2l0ops.tuning.model import Model

# Sharper than this, the penalty on values slows the solver and gains nothing.
SPARSITY_DELTA = 5


class Prior(NamedTuple):
    """One penalty on the image.

    Attributes
    ----------
    name
        What reports call it.
    weight, delta
        The fields of `Chosen` that hold its weight, and its δ if it has one.
    term
        Builds it. None if it rests on what only one kind of model knows: see `Model.penalty`.
    is_on_values
        Whether it judges values, and not shapes. Such a prior only supports the others: it sets
        no tolerance, its δ gets no continuation, and if convex it is in the start as well.
    """

    name: str
    weight: str
    delta: str | None
    term: Callable[["Model", Chosen], Term] | None
    is_convex: bool
    is_on_values: bool = False

    def weight_in(self, parameters: Parameters) -> float:
        return float(getattr(parameters, self.weight) or 0.0)


def _total_variation(model: "Model", chosen: Chosen) -> Term:
    potential = Hyperbolic(chosen.convex_delta)
    return Term(_gradient(model), potential, weight=chosen.convex_weight, group_axis=_pixel(model))


def _hessian(model: "Model", chosen: Chosen) -> Term:
    Op = Hessian(model.Op.dims, axes=model.axes, sampling=model.sampling, dtype=model.dtype)
    potential = Hyperbolic(chosen.convex_delta)
    return Term(Op, potential, weight=chosen.hessian_weight, group_axis=_pixel(model))


def _sparsity(model: "Model", chosen: Chosen) -> Term:
    potential = Hyperbolic(SPARSITY_DELTA * chosen.convex_delta)
    return Term(_values(model), potential, weight=chosen.sparsity_weight)


def _edges(model: "Model", chosen: Chosen) -> Term:
    potential = GemanMcClure(chosen.nonconvex_delta)
    axes = _pixel(model) if chosen.isotropic else _pixel(model)[1:] or None
    return Term(_gradient(model), potential, weight=chosen.nonconvex_weight, group_axis=axes)


def _support(model: "Model", chosen: Chosen) -> Term:
    return Term(_values(model), GemanMcClure(chosen.support_delta), weight=chosen.support_weight)


# Saved runs hold the terms in this order, so new rows go last.
PRIORS = (
    Prior("total variation", "convex_weight", "convex_delta", _total_variation, is_convex=True),
    Prior("Hessian", "hessian_weight", "convex_delta", _hessian, is_convex=True),
    Prior("sparsity", "sparsity_weight", "convex_delta", _sparsity, True, is_on_values=True),
    Prior("l2-l0", "nonconvex_weight", "nonconvex_delta", _edges, is_convex=False),
    Prior("support", "support_weight", "support_delta", _support, False, is_on_values=True),
    Prior("texture", "texture_weight", None, None, is_convex=True),
    Prior("materials", "levels_weight", None, None, is_convex=False, is_on_values=True),
    Prior("anchor", "anchor_weight", None, None, is_convex=True, is_on_values=True),
    Prior("trend", "trend_weight", None, None, is_convex=True, is_on_values=True),
)


def priors_in(parameters: Parameters) -> list[Prior]:
    """The rows whose weight is above zero."""
    return [prior for prior in PRIORS if prior.weight_in(parameters)]


def _gradient(model: "Model") -> pylops.LinearOperator:
    return Differences(model.Op.dims, axes=model.axes, sampling=model.sampling, dtype=model.dtype)


def _values(model: "Model") -> pylops.LinearOperator:
    return pylops.Identity(model.Op.dims, dtype=model.dtype)


def _pixel(model: "Model") -> tuple[int, ...]:
    """The axes of a stack of differences that hold one pixel: channels share their edges."""
    return (0, *(axis + 1 for axis in model.channel_axes))
