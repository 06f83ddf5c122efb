"""The paper's two measures of an estimate against the truth."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from l2l0ops._validation import float_array


def snr(truth: ArrayLike, estimate: ArrayLike) -> float:
    """The signal-to-noise ratio in decibels, 20 log₁₀(‖truth‖ / ‖estimate − truth‖).

    Parameters
    ----------
    truth, estimate : array_like
        Two images of one shape.

    Returns
    -------
    float

    Examples
    --------
    >>> from l2l0ops import experiments
    >>> round(experiments.snr([3.0, 4.0], [3.0, 4.5]), 6)
    20.0
    """
    truth, estimate = _pair(truth, estimate)
    error = np.linalg.norm(estimate - truth)
    with np.errstate(divide="ignore"):
        return float(20 * np.log10(np.linalg.norm(truth) / error)) if error else np.inf


def mssim(truth: ArrayLike, estimate: ArrayLike) -> float:
    """The mean structural similarity for grey levels 0 to 255, in a Gaussian window of σ = 1.5.

    Parameters
    ----------
    truth, estimate : array_like
        Two images of one shape.

    Returns
    -------
    float
        1 for equal images, and less for any others.

    Examples
    --------
    >>> import numpy as np
    >>> from l2l0ops import experiments
    >>> image = np.arange(256.0).reshape(16, 16)
    >>> experiments.mssim(image, image)
    1.0
    """
    from skimage.metrics import structural_similarity

    return float(
        structural_similarity(
            *_pair(truth, estimate),
            data_range=255,
            gaussian_weights=True,
            use_sample_covariance=False,
        )
    )


def _pair(truth: ArrayLike, estimate: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    truth, estimate = float_array("truth", truth), float_array("estimate", estimate)
    if estimate.shape != truth.shape:
        raise ValueError(f"estimate must have truth's shape {truth.shape}, got {estimate.shape}")
    return truth.astype(np.float64), estimate.astype(np.float64)
