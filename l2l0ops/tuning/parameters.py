"""The numbers that fix a recipe's objective."""

import json
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np

from l2l0ops._validation import non_negative, one_of, positive, real_number

ATTRIBUTE = "l2l0ops_parameters"
SLABS_ATTRIBUTE = "l2l0ops_slabs"
_FORMAT_VERSION = 3
# What a complete choice states even when it is zero. Any other field is left out unless it acts.
_ALWAYS_STATED = frozenset(
    "convex_weight hessian_weight sparsity_weight nonconvex_weight isotropic start_weight".split()  # noqa: SIM905
)
_FLAGS = ("isotropic", "nonnegative", "relative_to_x0", "by_sensitivity")
_SERIES = ("noise_scales", "noise_growth", "noise_spectrum", "psf_width", "levels", "stretch")

#: Takes a noisy image and the deviation of its noise, and returns a clean image.
Denoiser: TypeAlias = Callable[[Any, float], Any]


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """The parameters of a recipe. It chooses those that are None, and leaves the rest alone.

    With r = Hx − y, and h_δ and g_δ for `Hyperbolic` and `GemanMcClure`, a recipe minimises::

        Σ weights · r²/(2 noise²)
          + convex_weight    · Σ h_δ(‖∇x‖)       δ = convex_delta
          + hessian_weight   · Σ h_δ(‖∇²x‖)      δ = convex_delta
          + sparsity_weight  · Σ h_δ(x)          δ = 5 convex_delta
          + nonconvex_weight · Σ g_δ(‖∇x‖)       δ = nonconvex_delta
          + support_weight   · Σ g_δ(x)          δ = support_delta
          + experts_weight   · field_of_experts(dims, experts_delta)

    The weights have no unit. Differences are taken over the shortest side of a pixel.

    Attributes
    ----------
    noise
        The standard deviation of the noise in a sample of weight 1, in the data's unit.
    outlier_delta
        Residuals beyond this count in proportion to their size, not its square, and isolated
        spikes are masked. It is in the data's unit, and ``math.inf`` gives least squares.
    convex_weight, convex_delta
        Smoothed total variation. Each δ is in the image's unit.
    hessian_weight
        The penalty on second differences, which keeps slopes from turning into steps.
    sparsity_weight
        In tomography, it clears the air of streaks and negative values.
    nonconvex_weight, nonconvex_delta
        The l2-l0 penalty. Its weight is the cost of one pixel of edge.
    isotropic
        Whether the l2-l0 penalty sees the gradient's norm, or each difference on its own.
    support_weight, support_delta
        In tomography, the cost of each pixel that is not air. It draws the haze that missing
        views leave back into the object. None means no such term.
    experts_weight, experts_delta
        The learned penalty, for texture and soft edges. None means no such term.
    denoiser_weight, denoiser_sigma
        For a denoiser in ``priors``: its pull, over 1/σ², and the σ that it is called with.
    start_weight
        The ``convex_weight`` of the solution from which any penalty that is not convex starts.
    nonnegative
        Whether to keep the image at or above zero, where ``bounds`` gives no lower bound.
    texture_weight
        In images, the pull towards a guide that keeps texture.
    brightness_power
        In images of counts, the penalties are divided by this power of the local brightness over
        ``noise**2``, and the light that they take away is given back.
    noise_scales, noise_growth, noise_spectrum, psf_width
        How the noise varies with an image's channel, with the signal and with the frequency, and
        the width of a Gaussian blur that was found from an image.
    kept_blur
        The share of ``psf_width`` that is left in the result, as the scene's own softness.
    resolution, hardening
        In tomography, the scan's Gaussian blur in pixels, and the a of the correction p + a p².
    levels, levels_weight
        In tomography, the values of the object's materials, and the cost of any other value.
    anchor_weight, trend_weight
        In `invert`, the weight of Σ (x − x0)²/2, in the inverse square of the image's unit; and
        of the same sum without any detail that is finer than x0's own.
    relative_to_x0
        In `invert`, whether the priors on shapes see x − x0, as those on values always do.
    by_sensitivity
        In `invert`, whether each prior's argument is scaled by how strongly the data see it.
    stretch
        In `invert`, a factor on the spacing along each axis.
    start_hessian_weight, start_sparsity_weight
        As ``start_weight``. By default that solution has no Hessian, and the same sparsity.
    strength
        A factor on every penalty, which the search does not see. Above 1 the result is smoother
        than the data would choose. The weights are reported without it.
    effort
        Trades time for quality; it is 1 by default. At 0.25 every solve is cut short, and below
        0.5 there is no search. At 4 the tolerances are 16 times tighter.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> noisy = np.random.default_rng(0).normal(np.repeat([0.0, 5.0], 200))
    >>> convex = lo.denoise(noisy, parameters=lo.Parameters(noise=1, nonconvex_weight=0))
    """

    noise: float | None = None
    outlier_delta: float | None = None
    convex_weight: float | None = None
    convex_delta: float | None = None
    hessian_weight: float | None = None
    sparsity_weight: float | None = None
    nonconvex_weight: float | None = None
    nonconvex_delta: float | None = None
    isotropic: bool | None = None
    support_weight: float | None = None
    support_delta: float | None = None
    experts_weight: float | None = None
    experts_delta: float | None = None
    denoiser_weight: float | None = None
    denoiser_sigma: float | None = None
    start_weight: float | None = None
    nonnegative: bool | None = None
    texture_weight: float | None = None
    brightness_power: float | None = None
    noise_scales: tuple[float, ...] | None = None
    noise_growth: tuple[float, ...] | None = None
    noise_spectrum: tuple[float, ...] | None = None
    psf_width: tuple[float, ...] | None = None
    kept_blur: float | None = None
    resolution: float | None = None
    hardening: float | None = None
    levels: tuple[float, ...] | None = None
    levels_weight: float | None = None
    anchor_weight: float | None = None
    trend_weight: float | None = None
    relative_to_x0: bool | None = None
    by_sensitivity: bool | None = None
    stretch: tuple[float, ...] | None = None
    start_hessian_weight: float | None = None
    start_sparsity_weight: float | None = None
    strength: float | None = None
    effort: float | None = None
    # A recipe's ``priors``. They travel with the parameters, and are not stored.
    _priors: tuple[str | Denoiser, ...] = field(default=(), compare=False, repr=False)

    def __post_init__(self) -> None:
        for name, value in given_in(self).items():
            object.__setattr__(self, name, _checked(name, value))


def _checked(name: str, value: Any) -> bool | float | tuple[float, ...]:
    if name in _FLAGS:
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {value!r}")
        return bool(value)
    if name in _SERIES:
        numbers = list(value) if np.ndim(value) else [value]
        check = positive if name in ("levels", "stretch") else real_number
        return tuple(check(f"each of {name}", number) for number in numbers)
    if name.endswith("_weight") or name in ("resolution", "brightness_power", "kept_blur"):
        return non_negative(name, value)
    if name == "outlier_delta" and isinstance(value, float) and value == math.inf:
        return math.inf
    return real_number(name, value) if name == "hardening" else positive(name, value)


@dataclass(frozen=True, kw_only=True)
class Chosen(Parameters):
    """Parameters with nothing left open. A prior that is not in use has a weight and a δ of 0."""

    noise: float
    convex_delta: float
    outlier_delta: float = math.inf
    convex_weight: float = 0.0
    hessian_weight: float = 0.0
    sparsity_weight: float = 0.0
    nonconvex_weight: float = 0.0
    nonconvex_delta: float = 0.0
    isotropic: bool = True
    support_weight: float = 0.0
    support_delta: float = 0.0
    experts_weight: float = 0.0
    experts_delta: float = 0.0
    denoiser_weight: float = 0.0
    denoiser_sigma: float = 0.0
    start_weight: float = 0.0
    nonnegative: bool = False
    texture_weight: float = 0.0
    brightness_power: float = 0.0
    noise_scales: tuple[float, ...] = ()
    noise_growth: tuple[float, ...] = ()
    noise_spectrum: tuple[float, ...] = ()
    psf_width: tuple[float, ...] = ()
    kept_blur: float = 0.0
    resolution: float = 0.0
    hardening: float = 0.0
    levels: tuple[float, ...] = ()
    levels_weight: float = 0.0
    anchor_weight: float = 0.0
    trend_weight: float = 0.0
    relative_to_x0: bool = False
    by_sensitivity: bool = False
    stretch: tuple[float, ...] = ()
    start_hessian_weight: float = 0.0
    start_sparsity_weight: float = 0.0
    strength: float = 0.0
    effort: float = 0.0

    def __post_init__(self) -> None:
        for each in fields(self):
            if getattr(self, each.name) is None:
                object.__setattr__(self, each.name, each.default)
        super().__post_init__()

    @classmethod
    def of(cls, parameters: Parameters) -> Self:
        """``parameters``, with every prior that they leave open switched off."""
        return cls(**given_in(parameters))

    def changed(self, **values: Any) -> Self:
        return replace(self, **values)

    def strengthened(self) -> Self:
        """What is solved: a copy with ``strength`` in its weights."""
        weights = [name for name in _NAMES if name.endswith("_weight")]
        return self.scaled(weights, self.strength or 1).changed(strength=0)

    def scaled(self, names: Iterable[str], factor: float) -> Self:
        """A copy with each of these fields multiplied by ``factor``."""
        return self.changed(**{name: factor * getattr(self, name) for name in names})


_NAMES = [each.name for each in fields(Parameters) if not each.name.startswith("_")]
_Kind = TypeVar("_Kind", bound=Parameters)


def given_in(parameters: Parameters) -> dict[str, Any]:
    """The fields that are set. Of a choice, those that it takes to repeat it."""
    values = {name: value for name in _NAMES if (value := getattr(parameters, name)) is not None}
    if isinstance(parameters, Chosen):
        return {name: value for name, value in values.items() if value or name in _ALWAYS_STATED}
    return values


def as_text(value: bool | float | tuple[float, ...], digits: int = 4) -> str:
    """A parameter's value, for a report."""
    if isinstance(value, tuple) and len(value) > 8:
        return f"({len(value)} values)"
    if isinstance(value, tuple):
        return f"({', '.join(as_text(each, digits) for each in value)})"
    return str(value) if isinstance(value, bool) else f"{value:.{digits}g}"


def overlaid(base: _Kind, given: Parameters) -> _Kind:
    """``base``, with every field that is set in ``given`` taken from there."""
    priors = () if isinstance(base, Chosen) else given._priors or base._priors
    return replace(base, **given_in(given), _priors=priors)


def denoiser_in(parameters: Parameters) -> Denoiser | None:
    return next((each for each in parameters._priors if not isinstance(each, str)), None)


def as_parameters(source: Any) -> Parameters:
    """Parameters from themselves, None, a mapping, or the attributes of an earlier output."""
    if source is None or isinstance(source, Parameters):
        return source or Parameters()
    if hasattr(source, "attrs"):
        if ATTRIBUTE not in source.attrs:
            raise ValueError(
                f"parameters must be an output of a recipe, but it has no attribute {ATTRIBUTE}"
            )
        return _from_record(source.attrs[ATTRIBUTE])
    if not isinstance(source, Mapping):
        raise TypeError(
            f"parameters must be Parameters, a dictionary or an earlier output, got {source!r}"
        )
    return Parameters(**{one_of("each parameter", name, _NAMES): source[name] for name in source})


def as_record(parameters: Parameters) -> str:
    """The JSON that an output keeps in its attributes. Infinity, which JSON lacks, is "inf"."""
    values = {key: "inf" if v == math.inf else v for key, v in given_in(parameters).items()}
    return json.dumps({"version": _FORMAT_VERSION, **values})


def recorded(attrs: dict[Any, Any], parameters: Parameters) -> dict[Any, Any]:
    """``attrs`` with a record of the parameters, in place of that of any earlier recipe."""
    others = {key: value for key, value in attrs.items() if key not in (ATTRIBUTE, SLABS_ATTRIBUTE)}
    return others | {ATTRIBUTE: as_record(parameters)} if given_in(parameters) else others


def _from_record(text: Any) -> Parameters:
    try:
        values = dict(json.loads(text))
    except (TypeError, ValueError):
        raise ValueError(f"the attribute {ATTRIBUTE} is damaged: {text!r}") from None
    if (version := values.pop("version", None)) not in range(1, _FORMAT_VERSION + 1):
        raise ValueError(
            f"the attribute {ATTRIBUTE} has version {version}, and this l2l0ops reads up to "
            f"version {_FORMAT_VERSION}"
        )
    return as_parameters({key: math.inf if v == "inf" else v for key, v in values.items()})
