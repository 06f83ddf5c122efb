"""Any linear inverse problem, with no parameters."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from l2l0ops._origin import origin_of
from l2l0ops._validation import float_array, refuse_where
from l2l0ops.backends.choice import choose_device
from l2l0ops.functions.base import fitted
from l2l0ops.inversion.labels import Layout
from l2l0ops.inversion.model import OperatorModel
from l2l0ops.inversion.problem import inversion_problem
from l2l0ops.objective.constraint import Constraints, checked_constraints
from l2l0ops.operators.linear_map import LinearMap
from l2l0ops.operators.reuse import reusing
from l2l0ops.recipes.arguments import Priors, given_to
from l2l0ops.recipes.resuming import job_of
from l2l0ops.recipes.runner import run
from l2l0ops.solvers.bounds.limits import Limits
from l2l0ops.tuning.samples import checked_weights, masked


def invert(
    Op: Any,
    y: ArrayLike,
    *,
    x0: ArrayLike | None = None,
    bounds: Limits | None = None,
    constraints: Constraints = None,
    dims: int | Sequence[int] | None = None,
    channel_axis: int | str | None = None,
    spacing: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    poisson: bool = False,
    priors: Priors | None = None,
    parameters: Any = None,
    start: ArrayLike | None = None,
    checkpoint: str | PathLike[str] | None = None,
    show: bool = False,
    full_output: bool = False,
) -> Any:
    """Find the x for which Op x ≈ y, and choose its penalty from the data.

    The candidates are total variation, the Hessian, sparsity and damping, and the l2-l0 forms of
    the first and third. They are judged as in `tune`, which takes any other penalty.
    ``priors`` and those after it are as for `denoise`.

    Parameters
    ----------
    Op : pylops.LinearOperator, or anything else that `Term` takes
        Real or complex, with more rows than columns or fewer.
    y : array_like
        The data, shaped as ``Op.dimsd`` or flat. NaN and infinite samples are masked, with a
        warning that counts them.
    x0 : array_like, optional
        What x is expected to be near, such as a smooth background or an earlier image. What the
        data cannot see stays near it.
    bounds : (lower, upper), optional
        Exact bounds on a real x. Each is a number, an array like x, or None.
    constraints : Constraint or sequence of them, optional
        Exact limits on linear functions of x. If they cannot be met, a ``ValueError`` says so.
    dims : sequence of int, optional
        The shape of x, with any number of axes. The default is ``Op.dims``,
        or the shape of ``x0`` if that is flat.
    channel_axis, spacing
        As for `denoise`. They describe x. Without ``spacing``, an axis along which x varies much
        faster than along the others is taken to have a longer one.
    weights : array_like, optional
        The inverse variance of each sample of y, up to a factor. Zero or False masks a sample.
    poisson : bool
        Whether y holds photon counts, whose mean is Op x.

    Returns
    -------
    x : numpy.ndarray or xarray.DataArray
        It has the labels of ``x0``, or else those of real data of its own shape, if they have any.
    details : Details
        Only with ``full_output``.

    Examples
    --------
    >>> import numpy as np
    >>> import l2l0ops as lo
    >>> rng = np.random.default_rng(0)
    >>> steps = np.repeat([0.0, 3.0, 1.0], 100)
    >>> matrix = rng.normal(size=(120, 300))
    >>> x = lo.invert(matrix, rng.normal(matrix @ steps, 0.5))
    >>> bool(np.std(x - steps) < 0.05)
    True
    """
    job = job_of("invert", locals())
    given = given_to("invert", parameters, start, priors)
    with ExitStack() as stack:
        record = stack.enter_context(reusing(Op))
        device = choose_device(None, [origin_of(y), origin_of(x0)])
        operator = LinearMap(Op).on(device)
        layout = Layout.read(operator, y, x0, dims, channel_axis, device)
        values, weights = _samples(operator, y, weights, poisson)
        model = OperatorModel(
            layout.acting_on_plain(operator, values.shape),
            values,
            weights,
            layout.spacing(spacing),
            poisson,
            layout.bounds(bounds),
            x0=None if x0 is None else layout.plain("x0", x0, allow_complex=True),
            constraints=tuple(map(layout.constraint, checked_constraints(constraints))),
        )
        stack.enter_context(reusing(model.Op))
        output = run(
            inversion_problem(model, given, may_stretch=spacing is None),
            layout,
            job=job,
            checkpoint=checkpoint,
            show=show,
            full_output=full_output,
            start=start,
        )
    if not full_output:
        return output
    x, details = output
    return x, replace(details, products=round(record.products))


def _samples(
    operator: LinearMap, y: ArrayLike, weights: ArrayLike | None, poisson: bool
) -> tuple[NDArray[Any], NDArray[Any] | None]:
    """The data and their weights in the operator's layout, with masked samples at zero in both."""
    given = np.asarray(float_array("y", y, allow_complex=not poisson, allow_non_finite=True))
    shape = fitted("y", given, operator.dimsd).shape
    if len(shape) == 1:  # The operator does not know the layout, but the data may.
        shape = given.shape
    values = given.reshape(shape)
    if operator.output_dtype.kind == "c":
        if poisson:
            raise ValueError("poisson needs an Op whose output is real, as counts are")
        values = values.astype(np.result_type(values, np.complex64))
    if weights is not None:
        like = y if given.shape == shape else values
        weights = checked_weights(weights, like, None).astype(values.real.dtype)
    values = masked("y", values, weights, stacklevel=4)
    if poisson:
        refuse_where("y", values, values < 0, "must hold counts, which are not negative")
    known = np.isfinite(values)
    if not known.all():
        weights = known * (values.real.dtype.type(1) if weights is None else weights)
    if poisson and weights is not None:  # Counts fix their own variance.
        weights = weights / np.median(weights[known])
    return np.where(known, values, 0), weights
