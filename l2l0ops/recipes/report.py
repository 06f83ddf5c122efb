"""The one-page report of a recipe's run."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from l2l0ops.solvers.result import Result
from l2l0ops.tuning.panels import Panels
from l2l0ops.tuning.parameters import Parameters, as_text, given_in
from l2l0ops.tuning.schedule import is_convex

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CUTS = ("middle z", "middle y", "middle x")
_HALF_WIDTH = 1.645  # Of a normal interval that holds 90%, in deviations.
_JUDGED_PIXELS = 2**20
_Entry = TypeVar("_Entry")


class Trial(NamedTuple):
    """Parameters that the search tried, and their estimated error."""

    parameters: Parameters
    score: float


def draw_report(
    figure: "Figure",
    title: str,
    panels: Panels,
    parameters: Parameters,
    result: Result,
    trials: Sequence[Trial],
    std: NDArray[np.floating] | None = None,
) -> None:
    """The images, in three cuts for a volume; any error bars; then residual, cost and search."""
    cuts = 3 if len(panels.spacing) == 3 else 1
    heights = [_height(panels, cut) for cut in range(cuts)]
    heights += [max(heights)] * (std is not None)
    heights += [0.75] * (1 + (panels.scan is not None))
    figure.set_size_inches(13, 4.2 * sum(heights) + 1.2)
    figure.set_layout_engine("constrained")
    *rows, last = figure.subplots(len(heights), 3, height_ratios=heights, squeeze=False)
    if panels.scan is not None:
        panels.scan.draw(rows.pop())
    if std is not None:
        _draw_errors(rows.pop(), std, panels)
    window = _window(panels.images["Result"])
    for cut, row in enumerate(rows):
        for axes, (name, image) in zip(row, panels.images.items(), strict=True):
            _draw_image(axes, image, panels, cut, window)
            axes.set_title(f"{name}, {_CUTS[cut]}" if cuts > 1 else name)
            if len(panels.spacing) == 1 and axes is not row[0]:
                axes.sharey(row[0])
        if len(panels.spacing) > 1 and cut == 0:  # The cuts share their grey levels.
            label = f"attenuation (1/{panels.unit})" if panels.scan else "value"
            figure.colorbar(row[-1].images[0], ax=row[-1], label=label, shrink=0.8)
    _draw_residual(last[0], panels)
    _draw_convergence(last[1], result)
    _draw_search(last[2], trials, parameters)
    settings = "   ".join(
        f"{name}={as_text(value, 3)}" for name, value in given_in(parameters).items()
    )
    caption = f"{panels.scan.caption()}\n" if panels.scan else ""
    figure.supxlabel(caption + textwrap.fill(settings, 150), fontsize="small")
    if title:
        # A file name that is not UTF-8 holds surrogates, which no font can draw.
        title = title.encode(errors="replace").decode()
        figure.suptitle(title, parse_math=False)  # A file name may hold dollar signs.


def _window(image: NDArray[Any]) -> NDArray[Any]:
    """The grey levels to show. A large volume is judged by some of its pixels."""
    if image.size > _JUDGED_PIXELS:
        image = image.flat[np.random.default_rng(0).integers(image.size, size=_JUDGED_PIXELS)]
    return np.quantile(image, [0.001, 0.999])


def _sides(values: Sequence[_Entry], cut: int) -> list[_Entry]:
    """The vertical and horizontal entries of one value for each spatial axis."""
    return [value for axis, value in enumerate(values) if len(values) < 3 or axis != cut]


def _height(panels: Panels, cut: int) -> float:
    if len(panels.spacing) == 1:
        return 0.7
    shape = panels.images["Result"].shape[-len(panels.spacing) :]
    height, width = _sides(np.multiply(shape, panels.spacing).tolist(), cut)
    return float(np.clip(height / width, 0.12, 1.3))


def _draw_image(axes: "Axes", image: NDArray[Any], panels: Panels, cut: int, window: Any) -> None:
    spacing = panels.spacing
    image = image.reshape(-1, *image.shape[-len(spacing) :])
    if len(spacing) == 1:
        axes.plot(image.T, linewidth=0.8)
        axes.set(xlabel="sample", ylabel="value")
        return
    if len(spacing) == 3:
        image = image.take(image.shape[1 + cut] // 2, axis=1 + cut)
    low, high = window
    levels = np.clip((image - low) / (high - low or 1), 0, 1)
    height, width = _sides(spacing, cut)
    is_thin = image.shape[1] * height < 0.1 * image.shape[2] * width
    extent = None
    if panels.extent:
        (top, bottom), (left, right) = _sides(panels.extent, cut)
        extent = (left, right, bottom, top)
    axes.imshow(
        np.moveaxis(levels, 0, -1) if len(levels) == 3 else image.mean(axis=0),
        cmap="gray",
        vmin=low,
        vmax=high if high > low else low + 1,
        aspect="auto" if is_thin else 1 if panels.extent else height / width,
        extent=extent,
        interpolation_stage="data",  # Shrinking before colouring takes a third less time.
    )
    down, across = _sides("zyx"[-len(spacing) :], cut)
    axes.set(xlabel=f"{across} ({panels.unit})", ylabel=f"{down} ({panels.unit})")


def _draw_errors(row: Sequence["Axes"], std: NDArray[np.floating], panels: Panels) -> None:
    """The map, and the result with its intervals along two lines through the middle."""
    ndim = len(panels.spacing)
    image, std = (each.reshape(-1, *each.shape[-ndim:]) for each in (panels.images["Result"], std))
    # Colours would hide the scale, so several channels show as their mean.
    _draw_image(row[0], std.mean(axis=0), panels, 0, (0, np.quantile(std, 0.999)))
    row[0].set_title("Standard error")
    if ndim > 1:
        row[0].figure.colorbar(row[0].images[0], ax=row[0], shrink=0.8)
    for axes, axis in zip(row[1:], (-1, -2), strict=True):
        if -axis > ndim:
            axes.set_axis_off()
            continue
        line: list[int | slice] = [length // 2 for length in image.shape]
        line[axis] = slice(None)
        values, reach = image[tuple(line)], _HALF_WIDTH * std[tuple(line)]
        axes.fill_between(range(len(values)), values - reach, values + reach, alpha=0.3)
        axes.plot(values, linewidth=0.8)
        axes.set(title="90% intervals through the middle", ylabel="value")
        axes.set_xlabel("column" if axis == -1 and ndim > 1 else "row" if ndim > 1 else "sample")


def _draw_residual(axes: "Axes", panels: Panels) -> None:
    residual = panels.residual
    axes.set_title("Residual")
    if len(panels.spacing) == 1 or residual.ndim == 1:
        axes.plot(residual.T, linewidth=0.5)
        axes.set(xlabel="sample", ylabel="model less data")
        return
    while residual.ndim > 2:
        residual = residual[len(residual) // 2]
    limit = float(np.quantile(np.abs(np.nan_to_num(residual)), 0.995)) or 1.0
    shown = axes.imshow(residual, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    axes.set(xlabel="column", ylabel="view" if panels.scan else "row")
    axes.figure.colorbar(shown, ax=axes, label="model less data")


def _draw_convergence(axes: "Axes", result: Result) -> None:
    first_norm, excess = result.gradient_norm[0] or 1.0, result.cost - result.cost[-1]
    for name, values in (
        ("cost above the last", excess / (excess[0] or 1.0)),
        ("gradient norm", result.gradient_norm / first_norm),
    ):
        axes.plot(np.where(values > 0, values, np.nan), label=name)
    if result.niter:
        axes.set_yscale("log")
    state = "converged" if result.converged else f"ended by {result.reason}"
    axes.set(title=f"Last stage: {state}", xlabel="iteration", ylabel="relative to the start")
    axes.legend()


def _draw_search(axes: "Axes", trials: Sequence[Trial], chosen: Parameters) -> None:
    axes.set_title("Search")
    if not trials:
        axes.text(0.5, 0.5, "none was needed", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    points: dict[str, list[tuple[int, float]]] = {}
    for number, trial in enumerate(trials, start=1):
        points.setdefault(_family(trial.parameters), []).append((number, trial.score))
        if trial.parameters == chosen:
            axes.plot(number, trial.score, "ko", markersize=14, fillstyle="none", label="chosen")
    for name, pairs in points.items():
        axes.plot(*zip(*pairs, strict=True), "o", label=name)
    axes.set(xlabel="trial", ylabel="estimated error")
    scores = [trial.score for trial in trials]
    if 0 < 5 * min(scores) < max(scores):  # One poor trial would flatten the rest.
        axes.set_yscale("log")
    axes.locator_params(axis="x", integer=True)
    axes.legend()


def _family(parameters: Parameters) -> str:
    if parameters.levels:
        return "few materials"
    if parameters.experts_weight or parameters.denoiser_weight:
        return "experts" if parameters.experts_weight else "denoiser"
    name = "convex" if is_convex(parameters) else "l2-l0 on values"
    if parameters.nonconvex_weight:
        name = "l2-l0, isotropic" if parameters.isotropic else "l2-l0, by axis"
    return f"{name} + Hessian" if parameters.hessian_weight else name
