"""The table of priors: every penalty that a recipe can put in its objective.

To add one, give it a row here, and its weight a field in `Parameters` and in `Chosen`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pylops

from l2l0ops.functions.potentials import GemanMcClure, Hyperbolic
from l2l0ops.objective.term import Objective, Term
from l2l0ops.operators.differences import Differences, Hessian
from l2l0ops.tuning.experts import expert_terms
from l2l0ops.tuning.parameters import Chosen, Parameters, denoiser_in

# Sharper than this, the penalty on values slows the solver and gains nothing.
SPARSITY_DELTA = 5


class Pixels(NamedTuple):
    """The layout of an image. ``sampling`` is the spacing over the shortest side of a pixel."""

    dims: tuple[int, ...]
    axes: range
    channel_axes: range
    sampling: list[float]
    dtype: np.dtype[np.inexact]


class Prior(NamedTuple):
    """One penalty on the image.

    Attributes
    ----------
    name
        What reports call it.
    family
        The word that allows it in a recipe's ``priors``. With none, only the default does.
    weight, delta
        The fields of `Chosen` that hold its weight, and any δ that the stages may change.
    term
        Builds it. None if it rests on what only one kind of model knows: see `Model.penalty`.
    is_on_values
        Whether it judges values, and not shapes. Beside a prior on shapes it only gives support: it
        sets no tolerance, its δ gets no continuation, and if convex it is in the start as well.
    is_searched
        Whether the recipes try it unasked. If not, ``priors`` leaves it alone.
    """

    name: str
    family: str | None
    weight: str
    delta: str | None = None
    term: Callable[[Pixels, Chosen], Term | Objective] | None = None
    is_convex: bool = True
    is_on_values: bool = False
    is_searched: bool = True

    def weight_in(self, parameters: Parameters) -> float:
        return float(getattr(parameters, self.weight) or 0.0)


def _total_variation(pixels: Pixels, chosen: Chosen) -> Term:
    potential = Hyperbolic(chosen.convex_delta)
    return Term(
        _gradient(pixels), potential, weight=chosen.convex_weight, group_axis=_pixel(pixels)
    )


def _hessian(pixels: Pixels, chosen: Chosen) -> Term:
    Op = Hessian(pixels.dims, axes=pixels.axes, sampling=pixels.sampling, dtype=pixels.dtype)
    potential = Hyperbolic(chosen.convex_delta)
    return Term(Op, potential, weight=chosen.hessian_weight, group_axis=_pixel(pixels))


def _sparsity(pixels: Pixels, chosen: Chosen) -> Term:
    potential = Hyperbolic(SPARSITY_DELTA * chosen.convex_delta)
    return Term(_values(pixels), potential, weight=chosen.sparsity_weight)


def _edges(pixels: Pixels, chosen: Chosen) -> Term:
    potential = GemanMcClure(chosen.nonconvex_delta)
    axes = _pixel(pixels) if chosen.isotropic else _pixel(pixels)[1:] or None
    return Term(_gradient(pixels), potential, weight=chosen.nonconvex_weight, group_axis=axes)


def _support(pixels: Pixels, chosen: Chosen) -> Term:
    return Term(_values(pixels), GemanMcClure(chosen.support_delta), weight=chosen.support_weight)


def _experts(pixels: Pixels, chosen: Chosen) -> Objective:
    spacing = dict(zip(pixels.axes, pixels.sampling, strict=True))
    settings = chosen.experts_weight, chosen.experts_delta, pixels.dtype
    return Objective(expert_terms(pixels.dims, spacing, pixels.channel_axes, *settings))


PRIORS = (
    Prior("total variation", "tv", "convex_weight", "convex_delta", _total_variation),
    Prior("Hessian", "hessian", "hessian_weight", "convex_delta", _hessian),
    Prior("sparsity", "sparsity", "sparsity_weight", "convex_delta", _sparsity, is_on_values=True),
    Prior("l2-l0", "l2l0", "nonconvex_weight", "nonconvex_delta", _edges, is_convex=False),
    Prior("support", "sparsity", "support_weight", "support_delta", _support, False, True),
    Prior("experts", "experts", "experts_weight", None, _experts, is_convex=False),
    Prior("denoiser", None, "denoiser_weight", is_searched=False),
    Prior("texture", None, "texture_weight"),
    Prior("materials", None, "levels_weight", is_convex=False, is_on_values=True),
    Prior("damping", None, "anchor_weight", is_on_values=True),
    Prior("trend", None, "trend_weight", is_on_values=True, is_searched=False),
)


def priors_in(parameters: Parameters) -> list[Prior]:
    """The rows whose weight is above zero."""
    return [prior for prior in PRIORS if prior.weight_in(parameters)]


def may_try_experts(given: Parameters) -> bool:
    """Unless ``priors`` names them, whoever sets a weight means the penalty to be of that kind."""
    if given.experts_weight is not None:
        return given.experts_weight > 0
    weights = given.convex_weight, given.hessian_weight, given.nonconvex_weight, given.start_weight
    return "experts" in given._priors or all(weight is None for weight in weights)


def may_be_learned(given: Parameters) -> bool:
    return may_try_experts(given) or denoiser_in(given) is not None


def _gradient(pixels: Pixels) -> pylops.LinearOperator:
    return Differences(pixels.dims, axes=pixels.axes, sampling=pixels.sampling, dtype=pixels.dtype)


def _values(pixels: Pixels) -> pylops.LinearOperator:
    return pylops.Identity(pixels.dims, dtype=pixels.dtype)


def _pixel(pixels: Pixels) -> tuple[int, ...]:
    """The axes of a stack of differences that hold one pixel: channels share their edges."""
    return (0, *(axis + 1 for axis in pixels.channel_axes))
