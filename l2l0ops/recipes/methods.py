"""A paragraph on the methods that a run used, with its references, for a paper.

A citation is written [Author year], here as in the manual, and ``references.md`` is the
bibliography of both. The paragraph tells what was done, and leaves the numbers to `Parameters`.
"""

import math
import re
from collections.abc import Sequence
from importlib import resources

from l2l0ops import __version__
from l2l0ops.tuning.model import is_bounded
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.priors import priors_in
from l2l0ops.tuning.problem import Problem
from l2l0ops.tuning.risk import SteinRisk

CITATION = re.compile(r"\[([^][]+ \d{4})\]")
_ENTRY = re.compile(r"^- \*\*(.+?)\.\*\* (.+)$", re.MULTILINE)

# By the names in `PRIORS`.
_PENALTIES = {
    "total variation": "smoothed total variation [Rudin et al. 1992]",
    "Hessian": "the norm of the Hessian [Lefkimmiatis et al. 2012]",
    "sparsity": "a smoothed l1 norm of the values",
    "l2-l0": "an l2-l0 penalty on the gradient [Geman and McClure 1985]",
    "support": "an l2-l0 penalty on the values [Geman and McClure 1985]",
    "experts": "a field of experts [Roth and Black 2009], trained as in [Chen et al. 2014]",
    "denoiser": "a plug-and-play denoiser [Venkatakrishnan et al. 2013]",
    "texture": "the distance from a collaborative-filtering estimate [Dabov et al. 2007]",
    "materials": "a penalty on values between a few discrete levels, after [van Aarle et al. 2012]",
    "damping": "Tikhonov damping",
    "trend": "the distance from the trend of a reference image",
}
_STEIN = "Stein's unbiased risk estimate [Ramani et al. 2008]"


def bibliography() -> dict[str, str]:
    """Each reference in Markdown, by its author and year."""
    text = resources.files(__package__).joinpath("references.md").read_text(encoding="utf-8")
    return dict(_ENTRY.findall(text))


def methods_of(problem: Problem, choice: Chosen, criterion: str | None) -> str:
    """The paragraph, and a line for each reference. ``criterion`` names that of any search."""
    sentences = [
        f"The data were processed with l2l0ops {__version__}.",
        *problem.methods(choice),
        _objective(problem, choice),
        "It was computed by the Majorize-Minimize memory gradient method [Chouzenoux et al. 2013].",
    ]
    if criterion:
        scaled = f", and then multiplied by {choice.strength:g}" * (choice.strength not in (0, 1))
        is_stein = criterion == SteinRisk.name
        score = _STEIN if is_stein else f"cross-validation on {criterion} [Stone 1974]"
        sentences.append(f"The penalties were chosen by {score}{scaled}.")
    return _numbered(" ".join(sentences))


def _objective(problem: Problem, chosen: Chosen) -> str:
    if problem.model.poisson:
        fit = "a Poisson"
    else:
        fit = "a least-squares" if chosen.outlier_delta == math.inf else "a robust (pseudo-Huber)"
    penalties = [_PENALTIES.get(each.name, f"the {each.name} prior") for each in priors_in(chosen)]
    limits = ["bounds"] * is_bounded(problem.model.bounds) + ["non-negativity"] * chosen.nonnegative
    regularised = f" regularised by {_listed(penalties)}" if penalties else ""
    limited = f", subject to {_listed(limits)}" if limits else ""
    return f"The result minimises {fit} data term{regularised}{limited}."


def _listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _numbered(paragraph: str) -> str:
    """The paragraph with its citations as numbers, and the references below it."""
    entries = bibliography()
    numbers = {key: n for n, key in enumerate(dict.fromkeys(CITATION.findall(paragraph)), start=1)}
    lines = [
        f"[{number}] {entries[key].replace('*', '').removesuffix('.')}, {key[-4:]}."
        for key, number in numbers.items()
    ]
    paragraph = CITATION.sub(lambda cited: f"[{numbers[cited[1]]}]", paragraph)
    return "\n".join([paragraph, "", *lines])
