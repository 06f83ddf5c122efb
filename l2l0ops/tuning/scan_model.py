"""A scan of a sharp object, by a detector that is not sharp."""

from dataclasses import dataclass, field, replace
from typing import Any

import pylops
from numpy.typing import NDArray

from l2l0ops.tuning.model import Model
from l2l0ops.tuning.parameters import Chosen
from l2l0ops.tuning.resolution import BlurredViews, blurred, modelled_variance


@dataclass(frozen=True, eq=False)
class ScanModel(Model):
    """``Op`` is the bare projector, and ``cells_per_pixel`` relates its two sides."""

    cells_per_pixel: float = 1.0
    # Each trial would otherwise measure the preconditioner of a new operator.
    _blurred: dict[float, pylops.LinearOperator] = field(default_factory=dict, init=False)

    def under(self, chosen: Chosen) -> Model:
        variance = modelled_variance(chosen.resolution) * self.cells_per_pixel**2
        if not variance or isinstance(self.Op, BlurredViews):
            return self
        if variance not in self._blurred:
            self._blurred.clear()
            self._blurred[variance] = BlurredViews(self.Op, variance)
        return replace(self, Op=self._blurred[variance])

    def as_seen(self, image: NDArray[Any], chosen: Chosen) -> NDArray[Any]:
        """The sharp ``image`` at the scan's own resolution, which was measured within slices."""
        for axis in (-2, -1):
            scale = min(self.spacing[-2:]) / self.spacing[axis]
            image = blurred(image, (scale * chosen.resolution) ** 2, axis)
        return image
