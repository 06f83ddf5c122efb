"""From what a user tells a recipe to the parameters that its search must keep."""

from collections.abc import Iterable
from dataclasses import replace

from l2l0ops._validation import one_of
from l2l0ops.tuning.parameters import (
    ATTRIBUTE,
    Denoiser,
    Parameters,
    as_parameters,
    denoiser_in,
    given_in,
    overlaid,
)
from l2l0ops.tuning.priors import PRIORS

#: The only penalties to try: names, and perhaps a denoiser.
Priors = Iterable[str | Denoiser] | str | Denoiser

_IMAGES = ("denoise", "deblur", "segment")
#: The recipes that use each parameter. All use the others.
USED_BY = {
    "texture_weight": ("denoise", "segment"),
    **dict.fromkeys(["brightness_power", "noise_scales"], _IMAGES),
    **dict.fromkeys(["noise_growth", "noise_spectrum"], (*_IMAGES, "reconstruct")),
    **dict.fromkeys(["psf_width", "kept_blur"], ("deblur",)),
    **dict.fromkeys(["resolution", "hardening", "levels", "levels_weight"], ("reconstruct",)),
    **dict.fromkeys(
        ["anchor_weight", "trend_weight", "relative_to_x0", "by_sensitivity", "stretch"],
        ("invert",),
    ),
}


def given_to(
    recipe: str, parameters: object, start: object, priors: Priors | None = None
) -> Parameters:
    """The user's parameters, over any that ``start`` records. Its effort is not carried on."""
    given = as_parameters(parameters)
    if ATTRIBUTE in getattr(start, "attrs", ()):
        given = overlaid(replace(as_parameters(start), effort=None), given)
    for name, value in given_in(given).items():
        if value and recipe not in USED_BY.get(name, (recipe,)):
            raise ValueError(
                f"{recipe} does not use the parameter {name}, which is for "
                f"{' and '.join(USED_BY[name])}; leave it out"
            )
    given = given if priors is None else with_only(given, priors)
    if given.denoiser_weight and denoiser_in(given) is None:
        raise ValueError("denoiser_weight is given, so priors must include the denoiser")
    return given


def with_only(given: Parameters, priors: Priors) -> Parameters:
    """``given``, with a weight of zero for every prior that is not named."""
    known = list(dict.fromkeys(prior.family for prior in PRIORS if prior.family))
    names = [priors] if isinstance(priors, str) or callable(priors) else list(priors)
    if not names:
        raise ValueError(f"priors must name at least one of {known}, got {priors!r}")
    wanted = {one_of("each of priors", name, known) for name in names if not callable(name)}
    if (denoisers := sum(map(callable, names))) > 1:
        raise ValueError(f"priors may hold one denoiser, got {denoisers}")
    zeros = {}
    for prior in PRIORS:
        if prior.family in wanted or not prior.is_searched:
            continue
        if not prior.weight_in(given):
            zeros[prior.weight] = 0.0
        elif prior.family:
            raise ValueError(f"{prior.weight} is given, so priors must include {prior.family!r}")
    return replace(overlaid(given, as_parameters(zeros)), _priors=tuple(names))
