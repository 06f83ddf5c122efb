"""A parallel-beam projector whose cost is N² log N, where tracing rays costs N³.

The transform of a view is the image's transform along a line through the origin. So a product is
an FFT of the image, an interpolation onto those lines, and an inverse FFT of each view.

============ ===========================================================================
``gridding`` interpolation from the spectrum onto lines, and its exact transpose
``spectrum`` the half spectrum of a real image
``engine``   the projector
============ ===========================================================================
"""

from l2l0ops.tomography.fourier.engine import Fourier, is_faster, is_parallel

__all__ = ["Fourier", "is_faster", "is_parallel"]
