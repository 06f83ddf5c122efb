"""A user's denoiser as a prior, by plug-and-play ADMM.

    z = denoiser(x + u, σ)
    x = argmin data term + weight · ‖x − (z − u)‖²/(2σ²)
    u = u + x − z

The method is from Venkatakrishnan, Bouman and Wohlberg, IEEE GlobalSIP, 2013. Each solve for x is
an ordinary one, but no cost falls from round to round, and nothing guarantees that they converge.
"""

import math
import sys
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from l2l0ops._arrays import to_host
from l2l0ops.tuning.model import Image, Model
from l2l0ops.tuning.parameters import Chosen, Denoiser, denoiser_in
from l2l0ops.tuning.problem import ModelCriterion, Problem
from l2l0ops.tuning.schedule import convex_start, trial_solution
from l2l0ops.tuning.search import in_step

_JUDGED = (4, 8, 16)  # The rounds after which a trial is scored. The last ends any solve.
_ITERATIONS = 8  # In each solve for x, which goes on from the last.
# In deviations. An input that has moved less than this is not denoised again.
_UNMOVED = 0.02


class Round(NamedTuple):
    """The model whose ``guide`` is z − u, and its solution."""

    model: Model
    x: Image


def denoiser_trials(
    problem: Problem, criterion: ModelCriterion, chosen: Chosen
) -> Iterator[list[Image]]:
    """Ever better solutions of each of the criterion's models, until the search has enough."""
    pairs = zip(criterion.models, criterion.starts, strict=True)
    solves = (_rounds(problem, model, chosen, start) for model, start in pairs)
    return in_step((x for n, (_, x) in enumerate(each, 1) if n in _JUDGED) for each in solves)


def last_round(problem: Problem, chosen: Chosen) -> Round:
    """All of the rounds for the whole problem. What is left to solve is an ordinary objective."""
    start = convex_start(chosen)
    x = trial_solution(problem.model, start, problem.start_for(start), problem.effort(start))
    return deque(_rounds(problem, problem.model, chosen, x), maxlen=1)[0]


def _rounds(problem: Problem, model: Model, chosen: Chosen, x: Image) -> Iterator[Round]:
    """``x`` is a solution under another prior."""
    denoiser = denoiser_in(problem.given)
    assert denoiser is not None
    sigma = chosen.denoiser_sigma
    # At a fixed point the denoiser balances the data's pull, as that prior does now.
    pull = model.under(chosen).data_term(chosen.noise, chosen.outlier_delta).gradient(x)
    u = np.asarray(pull) * (-(sigma**2) / chosen.denoiser_weight)
    noisy = np.full_like(x, np.inf)
    effort = chosen.effort or 1
    for _ in range(math.ceil(_JUDGED[-1] * effort)):
        if np.linalg.norm((x + u - noisy) / sigma) > _UNMOVED / effort**2 * x.size**0.5:
            noisy = x + u
            z = _denoised(denoiser, noisy, sigma, model)
        guided = replace(model, guide=z - u)
        x = guided.under(chosen).solver(chosen).solve(x, niter=_ITERATIONS, tol=1e-5).x
        u = u + x - z
        yield Round(guided, x)


def _denoised(denoiser: Denoiser, x: Image, sigma: float, model: Model) -> Image:
    """The denoiser sees one real frame at a time, with no axis of length one and channels last."""
    if x.dtype.kind == "c":
        real, imaginary = (_denoised(denoiser, part, sigma, model) for part in (x.real, x.imag))
        return real + 1j * imaginary
    spatial = [length for length in x.shape[model.axes.start :] if length > 1]
    frames = x.reshape(-1, model.channels, *spatial)
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(denoiser, torch.nn.Module):
        like = next(denoiser.parameters(), torch.zeros(()))
        with torch.no_grad():
            clean = _checked(denoiser(torch.tensor(frames).to(like), sigma).cpu(), frames)
        return clean.reshape(x.shape)
    frames = np.moveaxis(frames, 1, -1) if model.channels > 1 else frames[:, 0]
    clean = np.array([_checked(denoiser(frame.copy(), sigma), frame) for frame in frames])
    return (np.moveaxis(clean, -1, 1) if model.channels > 1 else clean).reshape(x.shape)


def _checked(result: Image, given: Image) -> Image:
    shape = getattr(result, "shape", None)
    if shape is None or tuple(shape) != given.shape:
        found = repr(result) if shape is None else f"shape {tuple(shape)}"
        raise ValueError(f"the denoiser in priors must return shape {given.shape}, got {found}")
    clean = to_host(result).astype(given.dtype)
    if not np.isfinite(clean).all():
        raise ValueError("the denoiser in priors returned NaN or infinite values")
    return clean
