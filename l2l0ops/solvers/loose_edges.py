"""A penalty's own curvature across its edges, which is far less than its majorant's.

For a potential ψ of the norm t of some differences z, the majorant has ψ′(t)/t in every direction.
The Hessian has that only at right angles to z. Along z it has ψ″(t), which for total variation is
nearly zero: a ramp costs the same as a step. So the majorant holds a smeared edge almost as firmly
as a flat region, where the penalty itself leaves it to the data.

ψ″ may be negative, and holds only near t. So it is kept above one over the squared height of the
image's usual edge, which is about as far as any difference can be wrong.
"""

import numpy as np

from l2l0ops._arrays import Array
from l2l0ops.objective.part import Part

_NUDGE = 1e-4


class LooseEdges:
    """For one part with a potential, at the flat ``x``."""

    def __init__(self, part: Part, x: Array) -> None:
        self.part = part
        (loss,) = part.losses
        self._groups = loss.groups
        self._dimsd = loss.dimsd
        z = part.residual(x).astype(np.result_type(x, float))
        slope, further = (loss.majorant(factor * z).slope for factor in (1, 1 + _NUDGE))
        curvature = loss.curvatures(z).reshape(self._dimsd)
        z, slope, further = (each.reshape(self._dimsd) for each in (z, slope, further))

        squares = self._dot(z, z)
        is_moving = squares > 0
        divisor = np.where(is_moving, squares, 1)
        own = np.where(is_moving, self._dot(z, further - slope) / (_NUDGE * divisor), curvature)
        least = squares.sum() / (np.sum(squares**2) or 1)
        across = np.minimum(np.maximum(own, least), curvature)
        # Where a potential is quadratic, the Gaussian's own spread already holds its bias.
        straightness = 1 - np.clip(own, 0, curvature) / np.where(curvature > 0, curvature, 1)

        real = x.real.dtype
        self._normal = (z / np.sqrt(divisor)).astype(x.dtype)
        self._pull = (straightness * slope).astype(x.dtype)
        self._roots = np.sqrt(curvature).astype(real), np.sqrt(across).astype(real)
        self._excess = (curvature - across).astype(real)

    def excess(self, vector: Array) -> Array:
        """The product with what the majorant's matrix has beyond this curvature."""
        operator = self.part.operator
        change = operator.forward(vector).reshape(self._dimsd)
        return operator.adjoint((self._excess * self._across(change)).ravel())

    def root(self, white: Array) -> Array:
        """The product with the square root of the curvature, for values like the residual."""
        white = white.reshape(self._dimsd)
        along, across = self._roots
        return (along * white + (across - along) * self._across(white)).ravel()

    def pull(self, shares: Array) -> Array:
        """The force on x if the weight grew by these shares, which broadcast to the residual."""
        return self.part.operator.adjoint((self._pull * shares).astype(self._pull.dtype).ravel())

    def _across(self, change: Array) -> Array:
        return self._normal * self._dot(self._normal, change)

    def _dot(self, a: Array, b: Array) -> Array:
        """The real inner product within each group."""
        products = (a.conj() * b).real
        groups = self._groups
        return products if groups is None else np.asarray(groups.spread(groups.total(products)))
