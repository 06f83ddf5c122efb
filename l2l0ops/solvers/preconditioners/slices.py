"""The preconditioner for a scanned volume: one filter for every slice, and a scale for each voxel.

The filter inverts Σ (mean curvature)·OpᴴOp within a slice, as a convolution (Clinthorne et al.,
IEEE Trans. Medical Imaging 12, 1993). A cone's response along z changes with the height, so a
filter along z fits few slices, and takes more iterations than none. With none, slabs of a volume
also need nothing from each other.

A sharp penalty is far slacker at an edge than its mean. So each voxel is scaled by its stiffness,
and also gets a share of Jacobi's step, as in additive two-level methods (Xu, SIAM Review 34, 1992).
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops.objective.part import Part
from l2l0ops.objective.state import ObjectiveState
from l2l0ops.solvers.cosine_filter import cosine_filter, transform_lengths
from l2l0ops.solvers.diagonal import row_magnitudes, stencil_parts
from l2l0ops.solvers.preconditioners.base import Preconditioner, is_time_to_rescale
from l2l0ops.solvers.symbols import is_convolution, slice_symbol, symbol_of

# As in the cosine preconditioner, which gives the reasons.
_SHARE_OF_PENALTIES = 0.5
_FLOOR, _FLOOR_IF_ALL_HELD = 1e-5, 1e-2
# From 0.2 to 0.5 serves alike. It saves a third of the iterations.
_SHARE_OF_JACOBI = 0.3
# A penalty's response is averaged over this many frequencies along z, however deep the volume.
_DEPTH = 8


class SliceFilter(Preconditioner):
    """For one run on a real image whose last axes are z, y and x.

    Parameters
    ----------
    parts
        The run's parts, or the same ones on a few slices from the middle of its image.
    """

    _gains: Array
    _scales: Array | None = None

    def __init__(self, parts: Sequence[Part]) -> None:
        self._slice = parts[0].operator.dims[-2:]
        self._is_data = np.array([is_convolution(part.operator.describe()) for part in parts])
        self._symbols = np.stack(list(map(_within_slices, parts, self._is_data)))

    def apply(self, vector: Array) -> Array:
        assert self._scales is not None
        return self._on_slices(partial(_filtered, self._gains), vector, self._scales)

    def explanation(self) -> str:
        return "a cosine filter over each slice, and a scale for each voxel from the penalties"

    def update(self, state: ObjectiveState, iteration: int, held: float) -> None:
        if self._scales is not None and not is_time_to_rescale(iteration):
            return
        means = state.mean_curvatures()
        curvatures = np.array([means[part] for part in state.parts])
        shares = np.where(self._is_data, 1, _SHARE_OF_PENALTIES)
        response = np.tensordot(curvatures * shares, self._symbols, 1)
        response += (_FLOOR + _FLOOR_IF_ALL_HELD * held) * response.max()
        diagonals = curvatures * self._symbols.mean(axis=(1, 2))
        self._gains = (diagonals.sum() / response).astype(state.dtype)

        scaled = partial(_scales, float(diagonals @ self._is_data), float(diagonals.sum()))
        self._scales = None  # Frees a volume for the next line.
        self._scales = self._on_slices(scaled, self._stiffness(state))

    def arrays(self) -> dict[str, Array]:
        return {} if self._scales is None else {"gains": self._gains, "voxel_scales": self._scales}

    def resume(self, arrays: Mapping[str, Array]) -> None:
        if "gains" in arrays:
            self._gains, self._scales = arrays["gains"], arrays["voxel_scales"]

    def _stiffness(self, state: ObjectiveState) -> Array:
        return stiffness(state)

    def _on_slices(self, function: Callable[..., Array], *vectors: Array) -> Array:
        return function(*(each.reshape(-1, *self._slice) for each in vectors)).ravel()


def stiffness(state: ObjectiveState) -> Array:
    """How firmly the penalties hold each voxel: far less at an edge than in a flat region."""
    (unknown,) = state.unknowns
    return row_magnitudes(state, unknown, unknown.dims, stencil_parts(state, unknown))


def _within_slices(part: Part, is_data: bool) -> Array:
    """The part's symbol, averaged over all axes but those of a slice."""
    dims = part.operator.dims
    lengths = transform_lengths(dims[-2:])
    if is_data:
        return np.broadcast_to(slice_symbol(part.operator, lengths), lengths)
    terms = symbol_of(part.operator, dims, (*dims[:-3], _DEPTH, *lengths))
    return sum((t.mean(axis=tuple(range(t.ndim - 2))) for t in terms), np.zeros(lengths))


def _scales(of_data: float, usual: float, of_penalties: Array) -> Array:
    """The inverse root of the stiffness, to apply half before the filter and half after."""
    scales = of_penalties + of_data
    scales /= usual
    return np.reciprocal(np.sqrt(np.sqrt(scales, out=scales), out=scales), out=scales)


def _filtered(gains: Array, image: Array, scales: Array) -> Array:
    filtered = cosine_filter(image, gains.reshape((1,) * (image.ndim - 2) + gains.shape), scales)
    for plane in np.ndindex(image.shape[:-2]):  # One at a time, to hold no further volume.
        filtered[plane] += _SHARE_OF_JACOBI * np.square(np.square(scales[plane])) * image[plane]
    return filtered
