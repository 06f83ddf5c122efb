"""The sheet of trial centres: one slice for each, side by side."""

import argparse
import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure
    from numpy.typing import NDArray

_MOST_CENTERS = 100
# A wrong centre shows in fine detail, so a wider slice is cropped and not shrunk.
_WIDEST = 400


def centers(text: str) -> list[float]:
    """Parse ``A:B:STEP``, with both ends included."""
    try:
        first, last, step = map(float, text.split(":"))
        count = math.floor((last - first) / step + 1e-6) + 1
    except (ValueError, ZeroDivisionError, OverflowError):
        count = 0
    if count < 1 or step < 0:
        raise argparse.ArgumentTypeError(
            f"expected FIRST:LAST:STEP in rising order, such as 1010:1030:2; got {text!r}"
        )
    if count > _MOST_CENTERS:
        raise argparse.ArgumentTypeError(
            f"{text} makes {count} slices, and a sheet holds {_MOST_CENTERS}; take a larger step"
        )
    return [round(first + n * step, 6) for n in range(count)]


def sheet(slices: "NDArray[np.float32]", captions: list[str], title: str) -> "Figure":
    """All slices in one grey scale, and cropped to the same busy part."""
    import numpy as np
    from matplotlib.figure import Figure

    from l2l0ops.tomography.iterative.patch import typical_corner

    if min(slices.shape[1:]) > 2 * _WIDEST:
        y, x = typical_corner(slices[len(slices) // 2], _WIDEST, 0.4 * min(slices.shape[1:]))
        slices = slices[:, y : y + _WIDEST, x : x + _WIDEST]
        title += f", region {y}:{y + _WIDEST},{x}:{x + _WIDEST}"
    across = math.ceil(math.sqrt(len(slices)))
    down = math.ceil(len(slices) / across)
    figure = Figure(figsize=(3.5 * across, 3.75 * down + 0.3), layout="constrained")
    low, high = np.percentile(slices, [0.5, 99.5])
    for place, (image, caption) in enumerate(zip(slices, captions, strict=True)):
        axes = figure.add_subplot(down, across, place + 1)
        axes.imshow(image, cmap="gray", vmin=low, vmax=high)
        axes.set_title(caption)
        axes.set_axis_off()
    figure.suptitle(title, parse_math=False)
    return figure
