"""One operator applied to each image of a stack."""

from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from l2l0ops.operators.base import ImageOperator


class Repeated(ImageOperator):
    """``Op`` along the trailing axes. Unlike ``pylops.BlockDiag``, it keeps every axis."""

    def __init__(self, Op: pylops.LinearOperator, leading: tuple[int, ...]) -> None:
        super().__init__((*leading, *Op.dims), (*leading, *Op.dimsd), Op.dtype)
        self._Op = Op
        self.shift_invariant = getattr(Op, "shift_invariant", False)
        self.has_exact_adjoint = getattr(Op, "has_exact_adjoint", True)

    def _forward(self, x: NDArray[Any]) -> NDArray[Any]:
        return np.stack([self._Op.matvec(image) for image in x.reshape(-1, self._Op.shape[1])])

    def _backward(self, z: NDArray[Any]) -> NDArray[Any]:
        return np.stack([self._Op.rmatvec(data) for data in z.reshape(-1, self._Op.shape[0])])
