"""Between the image that a user hands in and the plain array that a recipe works on."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from l2l0ops._misfit import users_stacklevel
from l2l0ops._validation import float_array, positive
from l2l0ops.solvers.bounds.limits import Limits, checked_bounds
from l2l0ops.tuning.model import Bounds, Limit
from l2l0ops.tuning.parameters import Parameters, recorded
from l2l0ops.tuning.samples import (
    Axis,
    axis_index,
    channel_index,
    checked_weights,
    is_labelled,
    masked,
)

FrameAxis = Axis | Sequence[Axis] | None

_FRAME_DIMS = frozenset("time t frame position scene series tile well".split())  # noqa: SIM905
# Beyond this, the penalties' weights along the coarse axis vanish in single precision.
_GREATEST_ANISOTROPY = 1e9


class ImageAxes(NamedTuple):
    """What each axis of an image holds. Only along the ``spatial`` ones are neighbours alike."""

    frames: tuple[int, ...]
    channel: int | None
    spatial: tuple[int, ...]

    @classmethod
    def of(cls, image: ArrayLike, channel_axis: Axis | None, frame_axis: FrameAxis) -> "ImageAxes":
        if is_labelled(image) and not hasattr(image, "shape"):
            raise TypeError(f"image must be one array, got a Dataset of {list(cast(Any, image))}")
        if not np.ndim(image):
            float_array("image", image)  # Says what it is instead, such as a file's name.
        channel = channel_index(image, channel_axis)
        others = [axis for axis in range(np.ndim(image)) if axis != channel]
        if frame_axis is None:
            dims = getattr(image, "dims", ()) if is_labelled(image) else ()
            frames = [axis for axis in others if dims and str(dims[axis]).lower() in _FRAME_DIMS]
            if len(others) - len(frames) < 2:  # A signal, or a section such as (time, trace).
                frames = []
        else:
            named = [frame_axis] if isinstance(frame_axis, str | int | np.integer) else frame_axis
            frames = sorted({axis_index("frame_axis", image, axis) for axis in named})
            if channel in frames:
                raise ValueError(f"frame_axis and channel_axis must differ, got {frame_axis!r}")
        spatial = tuple(axis for axis in others if axis not in frames)
        if not 1 <= len(spatial) <= 3:
            raise ValueError(
                "image must have 1 to 3 axes besides any channel_axis and frame_axis, got shape "
                f"{np.shape(image)}"
            )
        return cls(tuple(frames), channel, spatial)

    @property
    def order(self) -> tuple[int, ...]:
        return (*self.frames, *(() if self.channel is None else (self.channel,)), *self.spatial)

    def arranged(self, array: NDArray[Any]) -> NDArray[Any]:
        """One axis for all frames if there are any, then any channels, then the spatial axes."""
        moved = array.transpose(self.order)
        return moved.reshape(-1, *moved.shape[len(self.frames) :]) if self.frames else moved

    def restored(self, array: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
        """An `arranged` array back in the ``shape`` that it had."""
        return array.reshape([shape[axis] for axis in self.order]).transpose(np.argsort(self.order))


@dataclass(frozen=True, eq=False)
class InputImage:
    """An image with its frames and then its channels, if it has any, first.

    Attributes
    ----------
    values
        Floating point, with NaN for masked samples.
    weights
        In the same shape and type, or None for all ones.
    bounds
        Each is None, a number, or an array in the same shape.
    """

    values: NDArray[Any]
    weights: NDArray[Any] | None
    spacing: tuple[float, ...]
    bounds: Bounds
    axes: ImageAxes
    _source: Any

    @classmethod
    def read(
        cls,
        image: Any,
        channel_axis: Any,
        spacing: Any,
        weights: Any,
        frame_axis: FrameAxis = (),
        bounds: Limits | None = None,
    ) -> "InputImage":
        layout = ImageAxes.of(image, channel_axis, frame_axis)
        axes = layout.spatial
        values = float_array("image", image, allow_non_finite=True)
        if np.asarray(image).dtype.itemsize <= 2:  # Single precision holds these exactly.
            values = values.astype(np.float32, copy=False)
        channel = layout.channel
        is_plain = channel is None and spacing is None and not is_labelled(image)
        if is_plain and not layout.frames and _looks_like_colour(values.shape):
            warnings.warn(
                f"image of shape {values.shape} is taken as a volume; if it is a colour picture, "
                "pass channel_axis=-1, and otherwise pass spacing to silence this",
                stacklevel=users_stacklevel(),
            )
        if spacing is None:
            spacing = _spacing_of(image, axes) if is_labelled(image) else 1.0
        steps = list(spacing) if np.ndim(spacing) else [spacing]
        steps *= len(axes) if len(steps) == 1 else 1
        if len(steps) != len(axes):
            raise ValueError(f"spacing must be one number or {len(axes)}, got {spacing!r}")
        steps = [positive("spacing", step) for step in steps]
        if max(steps) > _GREATEST_ANISOTROPY * min(steps):
            raise ValueError(
                f"the steps of spacing, {steps}, differ by more than {_GREATEST_ANISOTROPY:g} "
                "times; give them in one unit"
            )
        if weights is not None:
            weights = _weights_of(weights, image, layout, values.dtype)
        values = masked("image", values, weights, stacklevel=users_stacklevel() + 1)
        lower, upper = (
            layout.arranged(side) if isinstance(side, np.ndarray) else side
            for side in image_bounds(bounds, image, values.dtype)
        )
        values = np.ascontiguousarray(layout.arranged(values))
        weights = None if weights is None else layout.arranged(weights)
        return cls(values, weights, tuple(steps), (lower, upper), layout, image)

    @property
    def channels(self) -> int:
        return 1 if self.axes.channel is None else self.values.shape[-len(self.spacing) - 1]

    def nested(self, array: NDArray[Any]) -> NDArray[Any]:
        """``array`` as (frame, channel, *spatial), even if those have length one."""
        return array.reshape(-1, self.channels, *array.shape[-len(self.spacing) :])

    def present(self, x: NDArray[Any], parameters: Parameters) -> Any:
        """``x`` in the layout of the input, and with its labels."""
        values = self.axes.restored(x, np.shape(self._source))
        if not is_labelled(self._source):
            return values
        # A new array, not a copy: the file's encoding may pack values into integers.
        source = self._source
        attrs = recorded(source.attrs, parameters)
        return type(source)(values, source.coords, source.dims, source.name, attrs)

    def present_map(self, values: NDArray[Any], name: str) -> Any:
        """One value for each pixel, with the input's coordinates if it has any."""
        channel = self.axes.channel
        shape = [1 if axis == channel else n for axis, n in enumerate(np.shape(self._source))]
        values = self.axes.restored(values, tuple(shape)).squeeze(
            () if channel is None else channel
        )
        if not is_labelled(self._source):
            return values
        source = self._source
        if channel is not None:
            source = source.isel({source.dims[channel]: 0}, drop=True)
        return type(source)(values, source.coords, source.dims, name)


def _weights_of(weights: Any, image: Any, axes: ImageAxes, dtype: np.dtype[Any]) -> NDArray[Any]:
    """One set may serve all frames too. They keep double precision if single cannot hold them."""
    if axes.frames and not is_labelled(weights) and np.ndim(weights) == len(axes.spatial):
        weights = np.expand_dims(weights, axes.order[: -len(axes.spatial)])
    checked = checked_weights(weights, image, axes.channel)
    return checked.astype(dtype if 1e-20 < checked.max() < 1e20 else float)


def image_bounds(bounds: Limits | None, image: Any, dtype: np.dtype[Any]) -> Bounds:
    """Each side as None, a number, or an array in the image's shape."""
    if isinstance(bounds, Sequence) and not isinstance(bounds, str) and is_labelled(image):
        bounds = [
            cast(Any, side).variable.set_dims(image.dims) if is_labelled(side) else side
            for side in bounds
        ]
    checked = checked_bounds(bounds, np.shape(image), dtype)
    if checked is None:
        return None, None

    def shaped(side: float | NDArray[Any]) -> Limit:
        if isinstance(side, float):
            return side if np.isfinite(side) else None
        return side.reshape(np.shape(image))

    return shaped(checked.lower), shaped(checked.upper)


def _looks_like_colour(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[-1] in (3, 4) and min(shape[:2]) > 4


def _spacing_of(image: Any, axes: tuple[int, ...]) -> list[float] | float:
    """The steps of the coordinates, if they are all lengths in one unit."""
    dims = [image.dims[axis] for axis in axes]
    coordinates = [image[dim] for dim in dims if dim in image.coords and image[dim].size > 1]
    units = {coordinate.attrs.get("units") for coordinate in coordinates}
    is_spatial = units != {None} or set(dims) <= {"z", "y", "x"}
    is_numeric = all(coordinate.dtype.kind in "iuf" for coordinate in coordinates)
    long = [dim for dim in dims if image.sizes[dim] > 1]
    if not (is_spatial and is_numeric and len(units) == 1 and len(coordinates) == len(long)):
        return 1.0
    steps = {
        coordinate.name: float(np.median(np.abs(np.diff(coordinate.values.astype(float)))))
        for coordinate in coordinates
    }
    return [steps.get(dim, min(steps.values())) for dim in dims]
