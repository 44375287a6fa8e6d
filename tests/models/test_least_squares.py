import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from smcjax.models import RecursiveLeastSquares


@jax.jit
def run(first, rows, y):
    def step(fit, row):
        fit = fit.update(*row)
        return fit, (fit.coefficients, fit.unscaled_cov)

    return jax.lax.scan(step, first, (rows, y))[1]


@pytest.mark.parametrize("scale", [1, 1e-6, 1e6])
@pytest.mark.parametrize("forgetting", [1, 0.9])
def test_each_row_gives_the_shortest_weighted_least_squares_solution(forgetting, scale):
    rng = np.random.default_rng(0)
    rows, y = scale * rng.normal(size=(40, 3)), rng.normal(size=40)
    rows[1], rows[:6, 2], y[10] = 2 * rows[0], 0, np.nan
    coefficients, covs = jax.device_get(run(RecursiveLeastSquares(3, forgetting), rows, y))
    for t in range(40):
        weights = np.sqrt(forgetting ** np.arange(t, -1, -1)) * ~np.isnan(y[: t + 1])
        design, target = weights[:, None] * rows[: t + 1], weights * np.nan_to_num(y[: t + 1])
        assert_allclose(
            scale * coefficients[t], scale * np.linalg.lstsq(design, target)[0], atol=1e-9
        )
        assert_allclose(covs[t], np.linalg.inv(design.T @ design) if t >= 6 else np.nan)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"forgetting is 1\.5"):
        RecursiveLeastSquares(2, 1.5)
    with pytest.raises(ValueError, match="got 3 regressors"):
        RecursiveLeastSquares(2).update([1, 2, 3], 1)


def test_a_trend_in_calendar_years_is_right_in_float32(float32):
    rows = np.column_stack([np.ones(50), 1950 + np.arange(50)])
    y = 0.1 * np.arange(50) + np.random.default_rng(0).normal(size=50)
    coefficients, _ = jax.device_get(run(RecursiveLeastSquares(2), rows, y))
    assert_allclose(coefficients[-1], np.linalg.lstsq(rows, y)[0], rtol=1e-3)


def test_a_regressor_that_creeps_far_from_zero_is_not_discarded(float32):
    rows = np.column_stack([np.ones(365), 2020 + np.arange(365) / 365])

    def advance(fit, row):
        return fit.update(*row), None

    start = RecursiveLeastSquares(2)
    fit, _ = jax.lax.scan(advance, start, (rows, 5 * (rows[:, 1] - 2020)))
    assert fit.coefficients[1] == pytest.approx(5, rel=0.02)
