"""The tables of candidates for denoising and for deblurring."""

from collections.abc import Iterator

from l2l0ops.imaging.risk import ImageRisk
from l2l0ops.imaging.softness import share_to_keep
from l2l0ops.tuning.candidates import (
    Mixture,
    Row,
    Scales,
    leading,
    mixtures,
    no_lighter,
    refinement,
)
from l2l0ops.tuning.learned import learned_rows
from l2l0ops.tuning.model import Image, Model
from l2l0ops.tuning.parameters import Chosen, Parameters
from l2l0ops.tuning.search import Candidate, Knob, Search

_DENOISING = (
    Mixture("smooth", 0.65, 0.2),
    Mixture("shading", 0.02, 0.25, 1.7, 0.8, evidence=0),
    Mixture("soft edges", 0.25, 0.05, 1.4, 0.28, evidence=0),
    Mixture("flat regions", 0.1, 0, 1.8, 0.21, isotropic=False, evidence=0),
)
_DEBLURRING = (
    Mixture("smooth", 0.65, 0.2),
    Mixture("shading", 0.02, 0.25, 1.7, 0.9, evidence=0),
    Mixture("edges and shading", 0.3, 0.12, 1.2, 0.8, evidence=0),
    Mixture("soft edges", 0.35, 0, 2.3, 0.55, evidence=0),
    Mixture("flat regions", 0.1, 0, 2.4, 0.32, isotropic=False, evidence=0),
)
_LOCAL_WEIGHTS = ("convex_weight", "hessian_weight", "nonconvex_weight", "experts_weight")
# The texture prior's weight, and what is left of the others. Each is nearer to those alone.
_BLENDS = ((20, 1.0), (4, 0.8), (1.5, 0.6), (0.5, 0.8))
# With fewer samples than this, patches have few likes and the score is mostly chance.
_FEWEST_TEXTURED = 2048


def denoising_candidates(
    given: Parameters, scales: Scales, search: Search[Chosen, Image]
) -> Iterator[Row]:
    yield leading(given, scales)
    yield from mixtures(given, scales, _DENOISING)
    yield from learned_rows(given, scales, search, suits_experts=not _is_flat(search))
    if _may_have_texture(given, search):
        yield _texture(search.best)
    if not search.best.texture_weight:
        yield refinement(given, ["nonconvex_weight"], 1.5)
        yield refinement(given, ["nonconvex_delta"], 1.5)
        yield refinement(given, ["hessian_weight"], 2.0)
        # Under the new δ, a higher price may remove the few false edges that noise still makes.
        yield no_lighter(refinement(given, ["nonconvex_weight"], 1.5))


def deblurring_candidates(
    given: Parameters, scales: Scales, search: Search[Chosen, Image], *, trusts_psf: bool
) -> Iterator[Row]:
    """The data hardly see how sharp an edge is, so fine steps would follow the estimate's noise."""
    yield leading(given, scales)
    yield from mixtures(given, scales, _DEBLURRING)
    # The experts would keep the ringing of a wrong PSF as texture.
    suits = trusts_psf and not _is_flat(search)
    # A fitted blur may be the scene's own softness, so the softer image wins a tie.
    evidence = -1 if given.psf_width else 0
    yield from learned_rows(given, scales, search, suits_experts=suits, evidence=evidence)
    yield refinement(given, ["nonconvex_weight", "nonconvex_delta"], 1.6)


def with_kept_blur(search: Search[Chosen, Image]) -> Chosen:
    """The best choice, with the share of a fitted Gaussian that should stay."""
    sharp = search.solutions(search.best)[0]
    return search.best.changed(kept_blur=share_to_keep(_model(search), sharp))


def _may_have_texture(given: Parameters, search: Search[Chosen, Image]) -> bool:
    # Whoever sets a weight means the penalty to be of that kind.
    if any(getattr(given, name) is not None for name in (*_LOCAL_WEIGHTS, "texture_weight")):
        return False
    model = _model(search)
    # In a volume, the patches that a slab finds would differ from those of the whole.
    return model.y.size >= _FEWEST_TEXTURED and len(model.axes) <= 2 and not _is_flat(search)


def _is_flat(search: Search[Chosen, Image]) -> bool:
    """Where hard edges halve the error of total variation, there is no texture to look for."""
    return not search.best.isotropic and 2 * search.score(search.best) < search.score(search.base)


def _texture(local: Chosen) -> Row:
    def blend(_: Chosen, steps: float) -> Chosen:
        weight, share = _BLENDS[max(1 + round(steps), 0)]
        return local.scaled(_LOCAL_WEIGHTS, share).changed(texture_weight=weight)

    return Candidate("texture", lambda _: blend(local, 0), [Knob(blend, reach=2)], evidence=0)


def _model(search: Search[Chosen, Image]) -> Model:
    assert isinstance(search.criterion, ImageRisk)
    return search.criterion.models[0]
