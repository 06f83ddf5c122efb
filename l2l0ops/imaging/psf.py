"""From a point-spread function as it was measured to the kernel that blurred the image."""

import functools
import warnings
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from l2l0ops._misfit import users_stacklevel
from l2l0ops._validation import float_array
from l2l0ops.tuning.samples import is_labelled

if TYPE_CHECKING:
    import xarray as xr

Kernel = NDArray[np.float64]

_MICROMETRES = {"nm": 1e-3, "um": 1.0, "µm": 1.0, "μm": 1.0, "micron": 1.0, "mm": 1e3, "m": 1e6}
# A background that holds less than this share of the light does no harm.
_FAINT_BACKGROUND = 0.02
# In pixels. The first is how far a symmetric spot may be off centre, the second any other shape.
_SPOT_OFFSET = 0.25
_SHAPE_OFFSET = 1.5
# A spot is symmetric if it shares this much of its power with its mirror image.
_SYMMETRIC = 0.97


def prepared_psf(
    psf: ArrayLike, image: ArrayLike, axes: tuple[int, ...], *, recenter: bool
) -> Kernel:
    """A kernel of unit sum on the pixels of the spatial ``axes`` of ``image``."""
    steps = None
    if is_labelled(psf) and is_labelled(image):
        labelled = cast("xr.DataArray", image)
        dims = [str(labelled.dims[axis]) for axis in axes]
        psf = _in_order(cast("xr.DataArray", psf), dims)
        steps = [_step_ratio(psf, labelled, dim) for dim in dims] if psf.ndim == len(dims) else None
    kernel = _without_background(_checked(psf, len(axes)))
    if recenter:
        kernel = _centred(kernel)
    for axis, ratio in enumerate(steps or ()):
        kernel = _resampled(kernel, axis, ratio)
    return kernel / kernel.sum()


def gaussian_psf(widths: tuple[float, ...]) -> Kernel:
    """A Gaussian of unit sum with these deviations in pixels, of which any may be zero."""
    lines = [
        np.exp(-0.5 * (np.arange(-round(4 * width), round(4 * width) + 1) / (width or 1)) ** 2)
        for width in widths
    ]
    psf = functools.reduce(np.multiply.outer, lines)
    return psf / psf.sum()


def shrunk(psf: Kernel, scale: float) -> Kernel:
    """The same shape about its centroid, ``scale`` times as wide."""
    if scale == 1:
        return psf
    centroid = np.array(ndimage.center_of_mass(np.abs(psf)))
    matrix = np.full(psf.ndim, 1 / scale)
    narrow = ndimage.affine_transform(psf, matrix, centroid * (1 - matrix), mode="grid-constant")
    narrow = np.maximum(narrow, min(psf.min(), 0))
    return narrow / narrow.sum() if narrow.sum() > 0 else psf


def _checked(psf: ArrayLike, ndim: int) -> Kernel:
    kernel = float_array("psf", psf).astype(float)
    if kernel.ndim != ndim:
        raise ValueError(f"psf must have {ndim} axes, got shape {kernel.shape}")
    if kernel.sum() <= 1e-3 * abs(kernel).sum():
        raise ValueError(f"psf must have a positive sum, got {kernel.sum():.3g}")
    return kernel


def _in_order(psf: "xr.DataArray", dims: list[str]) -> "xr.DataArray":
    """A PSF that names the image's dimensions, in their order. It is sharp along any it lacks."""
    psf = psf.squeeze([dim for dim in psf.dims if dim not in dims and psf.sizes[dim] == 1])
    if not set(psf.dims) <= set(dims):
        return psf
    return psf.expand_dims([dim for dim in dims if dim not in psf.dims]).transpose(*dims)


def _step_ratio(psf: "xr.DataArray", image: "xr.DataArray", dim: str) -> float:
    """The PSF's pixel over the image's, or 1 unless both give a length."""
    if any(dim not in each.coords or each.sizes[dim] < 2 for each in (psf, image)):
        return 1.0
    if any(each[dim].dtype.kind not in "iuf" for each in (psf, image)):
        return 1.0
    own, other = (abs(np.median(np.diff(each[dim].values.astype(float)))) for each in (psf, image))
    units = [str(each[dim].attrs.get("units", "")) for each in (psf, image)]
    if units[0] == units[1]:
        # Coordinates with no unit that go up by one are only indices.
        return 1.0 if not units[0] and 1 in (own, other) else float(own / other)
    if not all(units):
        return 1.0
    if not set(units) <= _MICROMETRES.keys():
        raise ValueError(
            f"psf has its {dim} in {units[0]!r} and image in {units[1]!r}: give both in one unit"
        )
    return float(own * _MICROMETRES[units[0]] / (other * _MICROMETRES[units[1]]))


def _without_background(kernel: Kernel) -> Kernel:
    """A bead without the camera's offset and the noise around it. Other kernels stay as they are.

    A background is level, and fills most of the border. The tail of a formula goes on falling.
    """
    depth = _depth(kernel.shape)
    if sum(length >= 5 for length in kernel.shape) == 1:
        depth //= 3  # The two ends alone are too few to judge by.
    if depth.max() < 2:
        return kernel
    border = kernel[depth == 0]
    level = float(np.median(border))
    scatter = float(np.median(np.abs(border - level))) / 0.6745
    height = kernel.max() - level
    # Neighbours along the border differ as much as any two if it holds only noise.
    roughness = float(np.median(np.abs(np.diff(border)))) / 0.954
    is_noisy = scatter > 0 and roughness > 0.6 * scatter
    is_noisy = is_noisy and not np.allclose(kernel, np.flip(kernel), rtol=0, atol=0.1 * scatter)
    rise = float(np.median(kernel[depth == 1])) - level
    is_level = abs(rise) < max(scatter * is_noisy, 0.2 * abs(level))
    if height <= 8 * scatter or not is_level:
        return kernel
    if (abs(level) + scatter) * kernel.size < _FAINT_BACKGROUND * kernel.sum():
        return kernel
    spot = kernel - level
    if is_noisy:
        smooth = ndimage.gaussian_filter(spot, 1.0)
        floor = 2.5 * scatter * (4 * np.pi) ** (-kernel.ndim / 4)
        peak = smooth == smooth.max()
        spot *= ndimage.binary_propagation(peak, mask=smooth > floor)
    return np.maximum(spot, 0)


def _depth(shape: tuple[int, ...]) -> NDArray[np.intp]:
    """How far each sample is from the border, along the axes that are long enough to have one."""
    depth = np.full(shape, max(shape) if max(shape) >= 5 else 0)
    for index, length in zip(np.indices(shape, sparse=True), shape, strict=True):
        if length >= 5:
            depth = np.minimum(depth, np.minimum(index, length - 1 - index))
    return depth


def _centred(kernel: Kernel) -> Kernel:
    """One symmetric spot, moved to the centre: only cropping puts it anywhere else.

    The image cannot tell where a PSF belongs, so any other shape is kept as it is. So is a PSF
    that its maker has centred by its peak.
    """
    bright = np.maximum(kernel - 0.1 * kernel.max(), 0)
    middle = np.array(kernel.shape) // 2
    offset = np.array(ndimage.center_of_mass(bright)) - middle
    # The middle of an even axis lies half a pixel before its centre, and either may be meant.
    is_even = np.array(kernel.shape) % 2 == 0
    excess = np.abs(offset + 0.25 * is_even) - 0.25 * is_even
    if excess.max() <= _SPOT_OFFSET or np.count_nonzero(kernel >= kernel[*middle]) == 1:
        return kernel
    where = ", ".join(f"{each:+.1f}" for each in offset)
    seen = f"psf is off centre by ({where}) pixels from index {tuple(middle.tolist())}"
    padded = np.pad(
        kernel,
        [
            (room, room + even)
            for room, even in zip(np.ceil(np.abs(offset)).astype(int), is_even, strict=True)
        ],
    )
    moved = np.maximum(ndimage.shift(padded, -offset, mode="grid-constant"), min(kernel.min(), 0))
    is_symmetric = np.vdot(moved, np.flip(moved)) > _SYMMETRIC * np.vdot(moved, moved)
    is_one_spot = moved[*np.array(moved.shape) // 2] > moved.max() / 2
    if is_symmetric and is_one_spot and kernel[_depth(kernel.shape) == 0].max() < kernel.max() / 2:
        message = f"{seen}, and was moved there. If it is meant to shift the image, pass "
        warnings.warn(f"{message}recenter=False", stacklevel=users_stacklevel())
        return moved
    if excess.max() > _SHAPE_OFFSET:
        message = f"{seen}, so the result is shifted. Crop or pad it, or if that is meant, pass "
        warnings.warn(f"{message}recenter=False", stacklevel=users_stacklevel())
    return kernel


def _resampled(kernel: Kernel, axis: int, ratio: float) -> Kernel:
    """The kernel on pixels that are 1/``ratio`` times as long along one axis."""
    if abs(ratio - 1) < 0.01:
        return kernel
    length = kernel.shape[axis]
    reach = int(np.ceil(length // 2 * ratio))
    if reach > 4096:
        raise ValueError(f"psf has pixels {ratio:.3g} times the image's: check both coordinates")
    old = np.arange(length) - length // 2
    new = np.arange(-reach, reach + 1)
    if ratio < 1:
        # Each old pixel shares its light among the new ones that it overlaps.
        upper = np.minimum((old + 0.5) * ratio, new[:, np.newaxis] + 0.5)
        lower = np.maximum((old - 0.5) * ratio, new[:, np.newaxis] - 0.5)
        matrix = np.maximum(upper - lower, 0)
    else:
        places = [new / ratio + length // 2]
        columns = [ndimage.map_coordinates(e, places, mode="grid-constant") for e in np.eye(length)]
        matrix = np.transpose(columns)
    resampled = np.moveaxis(np.tensordot(matrix, kernel, (1, axis)), 0, axis)
    return np.maximum(resampled, min(kernel.min(), 0))
