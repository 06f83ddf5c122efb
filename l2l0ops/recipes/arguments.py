"""From what a user tells a recipe to the parameters that its search must keep."""

from collections.abc import Iterable
from dataclasses import replace

from l2l0ops._validation import one_of
from l2l0ops.tuning.parameters import ATTRIBUTE, Parameters, as_parameters, given_in, overlaid
from l2l0ops.tuning.priors import PRIORS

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
    recipe: str, parameters: object, start: object, priors: Iterable[str] | str | None = None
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
    return given if priors is None else with_only(given, priors)


def with_only(given: Parameters, priors: Iterable[str] | str) -> Parameters:
    """``given``, with a weight of zero for every prior that is not named."""
    known = list(dict.fromkeys(prior.family for prior in PRIORS if prior.family))
    names = [priors] if isinstance(priors, str) else list(priors)
    if not names:
        raise ValueError(f"priors must name at least one of {known}, got {priors!r}")
    wanted = {one_of("each of priors", name, known) for name in names}
    zeros = {}
    for prior in PRIORS:
        if prior.family in wanted or not prior.is_searched:
            continue
        if not prior.weight_in(given):
            zeros[prior.weight] = 0.0
        elif prior.family:
            raise ValueError(f"{prior.weight} is given, so priors must include {prior.family!r}")
    return overlaid(given, as_parameters(zeros))
