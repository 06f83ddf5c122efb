"""The kinds of problem that PyLops' tutorials solve, written afresh from their descriptions.

``python -m tests.benchmarks.textbook_problems [SEED]`` holds `invert` with no parameters against
PyLops' FISTA or split Bregman, which is tuned against the truth.
"""

import sys

import numpy as np
import pylops
import skimage.data
import skimage.transform
from pylops.utils.wavelets import ricker

import l2l0ops as lo
from tests.benchmarks.own_problems import Case, operator, photograph
from tests.benchmarks.quality_own_problems import rival


def sinusoids(seed, length=200):
    """Three frequencies from a fifth of the samples, in a tenfold finer spectrum."""
    rng = np.random.default_rng(seed)
    synthesis = 10 * pylops.signalprocessing.FFT(length, nfft=2048, real=True).H
    spectrum = np.zeros(1025, complex)
    spectrum[rng.choice(np.arange(20, 120, 14), 3, replace=False)] = np.exp(6j * rng.random(3))
    signal = (synthesis @ spectrum).real
    sampling = pylops.Restriction(length, np.sort(rng.permutation(length)[: length // 5]))
    values = pylops.Identity(1025, dtype=complex)
    return Case(sampling @ synthesis, sampling @ signal, signal, values, judge=synthesis)


def migration(seed, dims=(41, 30)):
    """Two flat reflectors under a few shots, by Kirchhoff's integral, without noise."""
    x, z = (4.0 * np.arange(n) for n in dims)
    t = 0.004 * np.arange(110)
    truth = np.zeros(dims)
    truth[:, 14 + seed % 3], truth[:, 24] = -1, 0.5
    sources, receivers = (np.stack([np.linspace(20, 140, n), np.full(n, 8.0)]) for n in (6, 7))
    wavelet, _, centre = ricker(t[:21], 20)
    Op = pylops.waveeqprocessing.Kirchhoff(
        z, x, t, sources, receivers, 1000.0, wavelet, centre, mode="analytic", engine="numba"
    )
    return Case(Op, Op @ truth, truth, pylops.Identity(dims))


def differentiation(seed, length=200):
    """The derivative of a noisy integral."""
    truth = np.sin(np.linspace(0, 9, length))
    Op = pylops.CausalIntegration(length, sampling=0.05)
    y = np.random.default_rng(seed).normal(Op @ truth, 0.1)
    return Case(Op, y, truth, lo.Differences(length))


def wavelet_estimation(seed, length=400):
    rng = np.random.default_rng(seed)
    truth = ricker(0.004 * np.arange(21), 20)[0]
    reflectivity = rng.normal(size=length) * (rng.random(length) < 0.1)
    matrix = np.stack([np.convolve(reflectivity, each, "same") for each in np.eye(truth.size)], 1)
    Op = pylops.MatrixMult(matrix)
    return Case(Op, rng.normal(Op @ truth, 0.1), truth, lo.Differences(truth.size))


def _events(dims):
    offset, time = np.indices(dims)
    events = [(20, 0.0, 1.0), (35, 0.3, -0.7), (50, 0.6, 0.5)]
    squares = [((0.35 * (time - start - dip * offset)) ** 2, size) for start, dip, size in events]
    return sum(size * (1 - 2 * square) * np.exp(-square) for square, size in squares)


def fk_interpolation(seed, dims=(48, 96)):
    """Linear events from two fifths of their traces, as a sparse f-k spectrum."""
    truth = _events(dims)
    kept = np.sort(np.random.default_rng(seed).permutation(dims[0])[: 2 * dims[0] // 5])
    synthesis = pylops.signalprocessing.FFT2D(dims, nffts=(128, 128), dtype=complex).H
    Op = pylops.Restriction(dims, kept, axis=0, dtype=complex) @ synthesis
    values = pylops.Identity(Op.dims, dtype=complex)
    return Case(Op, truth[kept].astype(complex), truth, values, judge=synthesis)


def radon_filtering(seed, dims=(48, 96)):
    """The same events under noise, as a sparse slant stack."""
    truth = _events(dims)
    offsets, times = (np.arange(n, dtype=float) for n in dims)
    slopes = np.linspace(-0.3, 0.9, 25)
    Op = pylops.signalprocessing.Radon2D(times, offsets, slopes, centeredh=False, engine="numba")
    y = np.random.default_rng(seed).normal(truth, 0.1)
    return Case(Op, y, truth, pylops.Identity(Op.dims), judge=Op)


def deblurring(seed, side=96):
    truth = photograph(seed, side)
    bell = np.exp(-0.5 * (np.arange(-6, 7) / np.array([[1.5], [2.5]])) ** 2)
    Op = pylops.signalprocessing.Convolve2D(
        truth.shape, np.outer(*bell) / bell.sum(1).prod(), (6, 6)
    )
    y = np.random.default_rng(seed).normal(Op @ truth, 0.002)
    return Case(Op, y, truth, lo.Differences(truth.shape))


def _head(side):
    return skimage.transform.resize(skimage.data.shepp_logan_phantom(), (side, side))


def undersampled_spectrum(seed, side=64):
    """A phantom from two fifths of its Fourier coefficients, the lowest among them."""
    truth = _head(side)
    is_low = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2)) < 0.05
    kept = np.flatnonzero(is_low | (np.random.default_rng(seed).random(truth.shape) < 0.4))
    sampling = pylops.Restriction(truth.size, kept, dtype=complex)
    Op = sampling @ pylops.signalprocessing.FFT2D(truth.shape, dtype=complex)
    return Case(Op, Op @ truth, truth, lo.Differences(truth.shape, dtype=complex))


def few_views(seed, side=64):
    truth = _head(side)
    R = lo.Projector(
        lo.Grid(truth.shape), lo.ParallelBeam(np.arange(24) * np.pi / 24, columns=side)
    )
    Op = operator(lambda x: R @ x, lambda z: R.H @ z, R.dims, R.dimsd)
    y = np.random.default_rng(seed).normal(Op @ truth, 0.05)
    return Case(Op, y, truth, lo.Differences(truth.shape))


CASES = {
    make.__name__: make
    for make in (
        sinusoids,
        migration,
        differentiation,
        wavelet_estimation,
        fk_interpolation,
        radon_filtering,
        deblurring,
        undersampled_spectrum,
        few_views,
    )
}


if __name__ == "__main__":
    print("| Problem | `invert` | Products | PyLops |\n|---|---|---|---|")
    for name, make in CASES.items():
        case = make(int(sys.argv[1]) if sys.argv[1:] else 0)
        x, details = lo.invert(case.Op, case.y, full_output=True)
        print(
            f"| {name} | {case.quality(x):.1f} | {details.products} | {rival(case):.1f} |",
            flush=True,
        )
