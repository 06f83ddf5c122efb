"""A user's denoiser as a prior."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from skimage.restoration import denoise_nl_means

import l2l0ops as lo
from tests.benchmarks.quality_pictures import DEVELOPMENT, gaussian_psf, psnr, spoiled

TRUTH = DEVELOPMENT["brick"][1](256)[:48, :48]
PSF = gaussian_psf(1)
BLURRED = spoiled("brick", TRUTH, 5, PSF)
FIXED = {"noise": 5, "denoiser_weight": 0.5, "denoiser_sigma": 8, "start_weight": 0.02}


def non_local_means(x, sigma):
    return denoise_nl_means(x, 5, 5, h=0.8 * sigma, sigma=sigma)


def test_a_proximal_step_gives_the_minimiser_of_its_penalty():
    """Shrinking by 1/(1 + k) is the step of k‖x‖²/(2σ²), whose problem is linear."""
    matrix = np.random.default_rng(0).normal(size=(60, 40))
    y = matrix @ np.linspace(0, 3, 40)
    parameters = {
        "noise": 4,
        "denoiser_weight": 2,
        "denoiser_sigma": 1,
        "start_weight": 0.01,
        "effort": 3,
    }
    x = lo.invert(matrix, y, priors=[lambda x, sigma: x / 1.5], parameters=parameters)
    expected = np.linalg.solve(matrix.T @ matrix / 16 + 2 * 0.5 * np.eye(40), matrix.T @ y / 16)
    np.testing.assert_allclose(x, expected, atol=1e-2)


def test_non_local_means_beat_total_variation_on_a_repeated_pattern():
    y = spoiled("brick", TRUTH, 15)
    x, details = lo.denoise(y, priors=["tv", non_local_means], full_output=True)
    assert details.parameters.denoiser_weight
    assert psnr(x, TRUTH) > psnr(lo.denoise(y, priors="tv"), TRUTH) + 0.3
    np.testing.assert_array_equal(lo.denoise(y, parameters=details.parameters), x)


def test_a_bad_denoiser_loses_to_a_named_prior():
    x = lo.deblur(BLURRED, PSF, priors=["tv", lambda x, sigma: np.roll(x, 3, axis=0)])
    np.testing.assert_array_equal(x, lo.deblur(BLURRED, PSF, priors="tv"))


def test_it_sees_one_frame_with_channels_last_and_may_write_to_it():
    shapes = set()

    def in_place(x, sigma):
        shapes.add(x.shape)
        x[...] = ndimage.gaussian_filter(x, (1, 1, 0))
        return x

    y = np.random.default_rng(0).normal(100, 5, (2, 3, 20, 24))
    x = lo.denoise(y, frame_axis=0, channel_axis=1, priors=[in_place], parameters=FIXED)
    assert shapes == {(20, 24, 3)}
    assert x.std() < y.std() / 2


def test_slabs_use_it_too():
    y = xr.DataArray(np.random.default_rng(0).normal(100, 5, (40, 12, 12)), dims=["z", "y", "x"])
    options = {"priors": [lambda x, sigma: ndimage.gaussian_filter(x, 1)], "parameters": FIXED}
    np.testing.assert_allclose(
        lo.denoise(y.chunk(z=20), **options), lo.denoise(y, **options), atol=0.1
    )


def test_a_checkpoint_keeps_its_rounds(tmp_path):
    calls = []

    def counted(x, sigma):
        calls.append(sigma)
        return ndimage.gaussian_filter(x, 1)

    options = {"priors": [counted], "parameters": FIXED, "checkpoint": tmp_path / "run.npz"}
    first = lo.deblur(BLURRED, PSF, **options)
    calls.clear()
    np.testing.assert_allclose(lo.deblur(BLURRED, PSF, **options), first, atol=0.05)
    assert not calls


def test_a_module_of_pytorch_gets_tensors():
    torch = pytest.importorskip("torch")

    class Mean(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Conv2d(1, 1, 3, padding=1, padding_mode="replicate", bias=False)
            torch.nn.init.constant_(self.layer.weight, 1 / 9)

        def forward(self, x, sigma):
            return self.layer(x)

    x, expected = (
        lo.deblur(BLURRED, PSF, priors=[denoiser], parameters=FIXED)
        for denoiser in (Mean(), lambda x, sigma: ndimage.uniform_filter(x, 3, mode="nearest"))
    )
    np.testing.assert_allclose(x, expected, atol=0.01)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ([lambda x, sigma: x[1:]], r"must return shape \(48, 48\), got shape \(47, 48\)"),
        ([lambda x, sigma: None], "must return shape .*, got None"),
        ([lambda x, sigma: x * np.nan], "returned NaN"),
        ([non_local_means, non_local_means], "one denoiser"),
        (["tv"], "priors must include the denoiser"),
    ],
)
def test_a_faulty_denoiser_is_named(priors, message):
    with pytest.raises(ValueError, match=message):
        lo.denoise(BLURRED, priors=priors, parameters=FIXED)
