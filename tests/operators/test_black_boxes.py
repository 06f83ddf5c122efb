"""Whatever works in PyLops works here."""

import array_api_strict as strict
import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose

import l2l0ops as lo
from l2l0ops._arrays import to_host

A = np.random.default_rng(0).standard_normal((9, 6))
Y = np.arange(6.0)
EXACT = np.linalg.solve(np.eye(6) + A.T @ A, Y)


def on_device(values):
    return strict.asarray(np.array(values), device=strict.Device("device1"))


def solved(Op, put=np.asarray, named=lambda Op: Op):
    fit = lo.Term(named(np.eye(6)), lo.LeastSquares(), y=put(Y))
    x = lo.MMSubspace(fit + lo.Term(named(Op), lo.LeastSquares())).solve(tol=1e-10).x
    return to_host(x["u"] if isinstance(x, dict) else x).ravel()


@pytest.mark.parametrize("put", [np.asarray, on_device])
def test_an_operator_may_write_to_its_argument(put):
    def spoiling(matrix):
        def product(vector):
            result = put(matrix) @ vector
            vector[...] = 7.0
            return result

        return product

    Op = pylops.FunctionOperator(spoiling(A), spoiling(A.T), *A.shape)
    assert_allclose(solved(Op, put), EXACT, atol=1e-8)


@pytest.mark.parametrize(
    "Op",
    [
        pylops.SecondDerivative(9).apply_columns([0, 1, 3, 4, 7, 8]),
        2 * pylops.FirstDerivative((2, 3), kind="forward", sampling=np.array([[1.0], [3.0]])),
        pylops.Restriction(6, [1, -1]),
    ],
)
def test_an_operator_that_cannot_be_read_is_a_black_box(Op):
    matrix = np.transpose([Op.matvec(unit) for unit in np.eye(6)])
    assert_allclose(solved(Op), np.linalg.solve(np.eye(6) + matrix.T @ matrix, Y), atol=1e-8)


@pytest.mark.parametrize("named", [lambda Op: Op, lambda Op: {"u": Op}])
def test_a_penalty_gets_the_arrays_of_the_data_terms_device(named):
    Op = pylops.FunctionOperator(on_device(A).__matmul__, on_device(A.T).__matmul__, *A.shape)
    assert_allclose(solved(Op, on_device, named), EXACT, atol=1e-8)


def test_an_operator_may_refuse_a_device_with_any_error():
    def product(matrix, vector):
        if not isinstance(vector, np.ndarray):
            raise LookupError("no kernel for this type")
        return matrix @ vector

    Op = pylops.FunctionOperator(lambda x: product(A, x), lambda z: product(A.T, z), *A.shape)
    with pytest.warns(UserWarning, match="NumPy only"):
        assert_allclose(solved(Op, on_device), EXACT, atol=1e-8)


def test_a_broken_operator_raises_its_own_error():
    Op = pylops.FunctionOperator(lambda x: x.no_such_thing, lambda z: z, 6)
    with pytest.raises(AttributeError, match="no_such_thing"):
        solved(Op)


@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")
@pytest.mark.parametrize(
    "Op",
    [
        pylops.Restriction(6, [0, 1, 2]) @ pylops.signalprocessing.FFT(6),
        pylops.VStack([pylops.signalprocessing.FFT(6), pylops.Identity(6)], dtype=float),
    ],
)
def test_a_lost_imaginary_part_is_found_without_numpys_warning(Op):
    with pytest.raises(TypeError, match="declared real"):
        solved(Op)
