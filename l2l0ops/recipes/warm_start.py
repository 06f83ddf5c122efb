"""Going on from an earlier result."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from l2l0ops._validation import float_array
from l2l0ops.tuning.parameters import Parameters
from l2l0ops.tuning.problem import Labels, Problem
from l2l0ops.tuning.samples import is_labelled


def in_the_models_layout(
    start: ArrayLike, problem: Problem, labels: Labels
) -> NDArray[np.floating]:
    """The inverse of ``labels.present``, found by presenting the index of every pixel."""
    shape = np.broadcast_to(0, problem.model.Op.dims)[problem.window].shape
    places = labels.present(np.arange(math.prod(shape)).reshape(shape), Parameters())
    dims = getattr(start, "dims", ())
    if is_labelled(places) and set(dims) == set(places.dims):
        places = places.transpose(*dims)
    values = float_array("start", start, allow_complex=problem.model.dtype.kind == "c")
    if values.shape != places.shape:
        raise ValueError(
            f"start must be an earlier result for the same data, of shape {places.shape}; got "
            f"shape {values.shape}"
        )
    image = np.empty(shape, problem.model.dtype)
    image.flat[np.asarray(places)] = values
    return image
