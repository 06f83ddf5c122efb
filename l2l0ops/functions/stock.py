"""The functions whose formulas both the arrays and the kernels know."""

from collections.abc import Callable
from typing import NamedTuple

from l2l0ops._arrays import Array
from l2l0ops.functions import formulas
from l2l0ops.functions.amplitude import Amplitude
from l2l0ops.functions.base import Function
from l2l0ops.functions.distances import Box
from l2l0ops.functions.elementary import Numbers
from l2l0ops.functions.least_squares import LeastSquares
from l2l0ops.functions.poisson import Poisson
from l2l0ops.functions.potentials import STOCK_POTENTIALS, StockPotential
from l2l0ops.functions.transmission import Transmission


class Stock(NamedTuple):
    """A function as one of the ``formulas``, and the numbers or arrays that follow its argument.

    Attributes
    ----------
    is_signed
        Whether the formula takes t, rather than t².
    is_local
        Whether its curvature holds near t only, and is no majorant's.
    """

    formula: Callable[..., tuple[Numbers, ...]]
    parameters: tuple[float | Array, ...]
    is_signed: bool = False
    is_local: bool = False


def stock_of(function: Function) -> Stock | None:
    """None for any other function. That includes subclasses, which may have changed anything."""
    if isinstance(function, StockPotential) and type(function) in STOCK_POTENTIALS:
        return Stock(type(function).formula, (function.delta,))
    if type(function) is LeastSquares and function.weights is None:
        return Stock(formulas.quadratic, ())
    if type(function) is Box:
        return Stock(formulas.box, (function.lower, function.upper), True, True)
    if type(function) is Poisson:
        return Stock(formulas.poisson, (function.counts, float(function.floor)), True, True)
    if type(function) is Transmission:
        return Stock(formulas.transmission, (function.counts, function._best), True, True)
    if type(function) is Amplitude:
        return Stock(formulas.amplitude, (function.measured,), True)
    return None
