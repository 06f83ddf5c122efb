"""Inverse problems that no recipe knows. Simulated ones are made on a finer grid where they can."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pylops
import scipy.fft
import scipy.signal
import skimage.data
from pylops.utils.wavelets import ricker
from scipy import ndimage

import l2l0ops as lo


@dataclass(frozen=True, eq=False)
class Case:
    """y ≈ Op x, and the operator ``sparse`` under which a user would expect x to be sparse.

    With ``judge``, ``truth`` holds measured samples that are not in y, and ``judge`` predicts them.
    """

    Op: pylops.LinearOperator
    y: np.ndarray
    truth: np.ndarray
    sparse: pylops.LinearOperator
    x0: np.ndarray | None = None
    bounds: tuple | None = None
    judge: pylops.LinearOperator | None = None

    @property
    def group_axis(self):
        return 0 if isinstance(self.sparse, lo.Differences) else None

    def quality(self, x):
        """The signal-to-error ratio, in dB."""
        estimate = np.ravel(x) if self.judge is None else self.judge.matvec(np.ravel(x))
        return 10 * np.log10(np.var(self.truth) / np.mean(abs(estimate - self.truth.ravel()) ** 2))


def binned(image, factor):
    rows, columns = (length // factor for length in image.shape)
    return image.reshape(rows, factor, columns, factor).mean(axis=(1, 3))


def photograph(seed, side):
    pictures = (skimage.data.camera(), skimage.data.astronaut()[..., 1], skimage.data.coins())
    picture = pictures[seed % len(pictures)]
    factor = min(picture.shape) // side
    return binned(picture[: factor * side, : factor * side] / 255, factor)


def operator(forward, adjoint, dims, dimsd, dtype="float64"):
    """A user's own pair of functions, of whose structure nothing is known."""
    Op = pylops.FunctionOperator(
        lambda x: forward(x.reshape(dims)).ravel(),
        lambda z: adjoint(z.reshape(dimsd)).ravel(),
        int(np.prod(dimsd)),
        int(np.prod(dims)),
        dtype=dtype,
    )
    Op.dims = dims
    Op.dimsd = dimsd
    return Op


def steps(seed, length=1000):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=13)[
        np.searchsorted(np.sort(rng.integers(0, length, 12)), range(length))
    ]
    y = truth + rng.normal(0, 0.25, length)
    return Case(pylops.Identity(length), y, truth, lo.Differences(length))


def impedance(seed, dims=(120, 60)):
    """Post-stack inversion of dipping layers with a fault, from a smooth background."""
    rng = np.random.default_rng(seed)
    depth, offset = np.indices(dims)
    horizon = depth + 5 * np.sin(offset / 11 + seed) + 0.1 * offset + 6 * (offset > 0.6 * dims[1])
    levels = 8 + np.cumsum(rng.normal(0.05, 0.25, 13))
    truth = levels[np.searchsorted(np.sort(rng.uniform(0, dims[0] + 10, 12)), horizon)]
    wavelet = ricker(np.arange(21) * 0.004, 20)[0]
    Op = pylops.avo.poststack.PoststackLinearModelling(wavelet / 2, dims[0], dims[1:])
    y = Op @ truth + rng.normal(0, 0.03, dims)
    return Case(Op, y, truth, lo.Differences(dims), x0=ndimage.gaussian_filter(truth, 8))


def reflectivity(seed, dims=(16, 250)):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=dims) * (rng.random(dims) < 0.03)
    wavelet, _, centre = ricker(np.arange(21) * 0.004, 25)
    Op = pylops.signalprocessing.Convolve1D(dims, wavelet, offset=centre)
    return Case(Op, Op @ truth + rng.normal(0, 0.05, dims), truth, pylops.Identity(dims))


def inpainting(seed, side=96):
    rng = np.random.default_rng(seed)
    truth = photograph(seed, side)
    kept = np.flatnonzero(rng.random(truth.size) < 0.4)
    Op = pylops.Restriction(truth.size, kept) @ pylops.Identity(truth.shape)
    y = truth.ravel()[kept] + rng.normal(0, 0.03, kept.size)
    return Case(Op, y, truth, lo.Differences(truth.shape))


def super_resolution(seed, side=96):
    rng = np.random.default_rng(seed)
    fine = photograph(seed + 1, 2 * side)
    y = binned(ndimage.gaussian_filter(fine, 2), 4)
    Op = operator(
        lambda x: binned(ndimage.gaussian_filter(x, 1), 2),
        lambda z: ndimage.gaussian_filter(np.kron(z, np.full((2, 2), 0.25)), 1),
        (side, side),
        y.shape,
    )
    return Case(Op, y + rng.normal(0, 0.01, y.shape), binned(fine, 2), lo.Differences(Op.dims))


def motion_blur(seed, side=96):
    """A photograph under a diagonal streak, of which only the middle is recorded."""
    rng = np.random.default_rng(seed)
    truth = photograph(seed + 2, side)
    streak = ndimage.gaussian_filter(np.eye(7), 0.5)
    streak /= streak.sum()
    Op = operator(
        lambda x: scipy.signal.convolve(x, streak, "valid", "fft"),
        lambda z: scipy.signal.correlate(z, streak, "full", "fft"),
        truth.shape,
        (side - 6, side - 6),
    )
    return Case(Op, rng.normal(Op @ truth, 0.01), truth, lo.Differences(truth.shape))


def lensless(seed, side=64):
    """A wide speckled PSF, and a sensor that sees only the middle of the convolution."""
    rng = np.random.default_rng(seed)
    dims = (2 * side, 2 * side)
    truth = np.pad(photograph(seed, side), side // 2)
    speckle = ndimage.gaussian_filter((rng.random((side, side)) < 0.02).astype(float), 0.7)
    transfer = scipy.fft.rfft2(scipy.fft.ifftshift(np.pad(speckle / speckle.sum(), side // 2)))
    margin = side // 4
    sensor = (slice(margin, -margin),) * 2
    Op = operator(
        lambda x: scipy.fft.irfft2(transfer * scipy.fft.rfft2(x))[sensor],
        lambda z: scipy.fft.irfft2(transfer.conj() * scipy.fft.rfft2(np.pad(z, margin))),
        dims,
        truth[sensor].shape,
    )
    y = Op @ truth + rng.normal(0, 0.002, Op.dimsd)
    return Case(Op, y, truth, lo.Differences(dims), bounds=(0, None))


def compressed_sensing(seed, shape=(300, 800)):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=shape[1]) * (rng.random(shape[1]) < 0.04)
    Op = pylops.MatrixMult(rng.normal(size=shape) / np.sqrt(shape[0]))
    return Case(Op, Op @ truth + rng.normal(0, 0.03, shape[0]), truth, pylops.Identity(shape[1]))


def _measured(name):
    folder = os.environ.get("L2L0OPS_DATA")
    if folder is None or not (Path(folder) / name).exists():
        raise FileNotFoundError(f"{name} is not in the folder that L2L0OPS_DATA names")
    return np.load(Path(folder) / name)


def mri(seed):
    """A brain from eight coils. A tenth of the measured positions are kept back as the truth."""
    kspace = scipy.fft.ifftshift(_measured("cartesian_ksp.npy"), axes=(1, 2))
    dims = kspace.shape[1:]
    ky, kx = np.meshgrid(*(np.abs(scipy.fft.fftfreq(n, 1 / n)) for n in dims), indexing="ij")
    is_central = (ky < 10) & (kx < 10)
    taper = is_central * np.cos(np.pi * ky / 20) * np.cos(np.pi * kx / 20)
    maps = scipy.fft.ifft2(kspace * taper.astype(np.float32))
    maps /= np.linalg.norm(maps, axis=0)
    is_measured = kspace[0] != 0
    is_back = is_measured & ~is_central & (np.random.default_rng(seed).random(dims) < 0.1)

    def sampling(where):
        def adjoint(z):
            filled = np.zeros_like(kspace)
            filled[:, where] = z
            return np.sum(maps.conj() * scipy.fft.ifft2(filled, norm="ortho"), axis=0)

        def forward(x):
            return scipy.fft.fft2(maps * x, norm="ortho")[:, where]

        return operator(forward, adjoint, dims, kspace[:, where].shape, "complex64")

    is_used = is_measured & ~is_back
    gradient = lo.Differences(dims, dtype="complex64")
    truth = kspace[:, is_back]
    return Case(sampling(is_used), kspace[:, is_used], truth, gradient, judge=sampling(is_back))


def gather(seed):
    """A field gather without 40% of its traces, which are the truth. It is sparse in cosines."""
    traces = _measured("mobil.npy")[:, 300:556].astype(float)
    order = np.random.default_rng(seed).permutation(len(traces))
    back, used = (np.sort(part) for part in np.split(order, [round(0.4 * len(traces))]))
    Op, judge = (pylops.Restriction(traces.shape, rows, axis=0) for rows in (used, back))
    cosines = operator(
        lambda x: scipy.fft.dctn(x, norm="ortho"),
        lambda z: scipy.fft.idctn(z, norm="ortho"),
        traces.shape,
        traces.shape,
    )
    return Case(Op, traces[used], traces[back], cosines, judge=judge)


CASES = {
    make.__name__: make
    for make in (
        steps,
        impedance,
        reflectivity,
        inpainting,
        super_resolution,
        motion_blur,
        lensless,
        compressed_sensing,
        mri,
        gather,
    )
}
