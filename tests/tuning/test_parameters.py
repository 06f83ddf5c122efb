import json
import math

import numpy as np
import pytest
import xarray as xr

import l2l0ops as lo
from l2l0ops.tuning.parameters import as_parameters, as_record
from tests.recipes.pictures import flat, noisy


def output(record):
    return xr.DataArray(0, attrs={"l2l0ops_parameters": record})


def test_the_record_is_strict_json_and_exact():
    given = lo.Parameters(noise=np.float32(0.1), outlier_delta=math.inf, isotropic=np.False_)
    record = json.loads(as_record(given), parse_constant=pytest.fail)
    noise = float(np.float32(0.1))
    assert record == {"version": 3, "noise": noise, "outlier_delta": "inf", "isotropic": False}
    assert as_parameters(output(as_record(given))) == given


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"noise": 0}, "noise must be positive"),
        ({"noise": math.inf}, "noise must be finite"),
        ({"convex_weight": -1}, "convex_weight must not be negative"),
        ({"nonconvex_delta": "3"}, "nonconvex_delta must be a real number"),
        ({"isotropic": 1}, "isotropic must be True or False"),
        ({"weight": 1}, "got 'weight'"),
        (0.5, "parameters must be Parameters"),
        (xr.DataArray(0), "no attribute l2l0ops_parameters"),
        (output("{"), "damaged"),
        (output('{"version": 4}'), "has version 4"),
    ],
)
def test_refusals(source, message):
    with pytest.raises((TypeError, ValueError), match=message):
        as_parameters(source)


def test_they_mean_what_the_formula_says():
    y, (a, b, c), (convex, sharp) = noisy(flat(60)), (0.02, 0.01, 3.0), (0.5, 4.0)
    given = {"noise": 9, "convex_weight": a, "hessian_weight": b, "nonconvex_weight": c}
    given |= {"convex_delta": convex, "nonconvex_delta": sharp}
    x, details = lo.denoise(y, parameters=given, full_output=True)
    steps, bends = np.diff(x), np.diff(x, 2)
    cost = (
        np.sum((x - y) ** 2) / (2 * 9**2)
        + a * np.sum(np.hypot(1, steps / convex) - 1)
        + b * np.sum(np.hypot(1, bends / convex) - 1)
        + c * np.sum(steps**2 / (2 * sharp**2 + steps**2))
    )
    assert details.result.cost[-1] == pytest.approx(cost)
