import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

import smcjax as smc
from smcjax.models import ConstantVelocity, LocalLinearTrend
from tests import reference
from tests.gaussian import cases
from tests.gaussian.dense import Dense


@jax.jit
def smoothed(model, y, inputs=None):
    posterior = smc.smooth(model, y, inputs=inputs)
    return posterior.log_likelihood, posterior.mean, posterior.std


@jax.jit
def filtered(model, y):
    posterior = smc.filter(model, y)
    return posterior.mean, posterior.std


@pytest.mark.parametrize("name", ["nile", "nile_gaps"])
class TestNile:
    def test_the_likelihood_and_the_states_match_the_reference(self, name):
        case, states = cases.nile(name), reference.states(name)
        columns = "smoothed_mean", "smoothed_sd", "filtered_mean", "filtered_sd"
        found = *smoothed(case.model, case.y), *filtered(case.model, case.y)
        for a, b in zip(found, (case.log_likelihood, *(states[c] for c in columns)), strict=True):
            assert_allclose(a, b, rtol=0, atol=1e-6)

    def test_the_diffuse_likelihood_matches_the_reference(self, name):
        case = cases.nile(name, diffuse=True)
        assert_allclose(smoothed(case.model, case.y)[0], case.log_likelihood, rtol=0, atol=1e-6)

    def test_a_fit_reaches_the_maximum_and_its_standard_errors(self, name):
        case = cases.nile(name)
        fit = smc.fit(case.start, case.y)
        assert fit.converged and abs(fit.log_likelihood - case.maximum) < 1e-3
        assert case.error_of(fit) < 0.02

    def test_a_fit_that_is_cut_off_says_so(self, name):
        case = cases.nile(name)
        with pytest.warns(UserWarning, match="iteration"):
            assert not smc.fit(case.start, case.y, max_iterations=1).converged


@pytest.mark.parametrize("obs_var", [0.5, 0])
def test_a_seasonal_trend_matches_its_matrices(obs_var):
    y = np.random.default_rng(0).normal(size=10)
    y[[1, 6]] = np.nan
    plain = smc.LinearGaussian(
        transition_matrix=[[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, -1, -1], [0, 0, 1, 0]],
        transition_cov=np.diag([0.3, 0.1, 0.2, 0]),
        observation_matrix=[[1, 0, 1, 0]],
        observation_cov=obs_var,
        diffuse=True,
    )
    model = LocalLinearTrend(
        obs_var=obs_var, level_var=0.3, slope_var=0.1, season_var=0.2, period=3
    )
    (log_likelihood, mean, _), dense = smoothed(model, y), Dense(plain, y)
    assert_allclose(log_likelihood, dense.log_likelihood)
    found = np.column_stack([mean["level"], mean["slope"], mean["season"]])
    assert_allclose(found, dense.smoothed()[0])


def test_tracking_at_irregular_times_is_a_cubic_smoothing_spline():
    rng = np.random.default_rng(0)
    steps, y = rng.uniform(0.2, 2, 9), rng.normal(size=(9, 2))
    _, mean, _ = smoothed(ConstantVelocity(obs_var=0.3, acceleration_var=2), y, steps)
    times, mean = np.cumsum(steps), np.asarray(mean)
    for axis in range(2):
        spline = make_smoothing_spline(times, y[:, axis], lam=0.3 / 2)
        assert_allclose(mean[:, axis], spline(times))
        assert_allclose(mean[:, 2 + axis], spline(times, nu=1))


def test_a_seasonal_variance_needs_a_period():
    with pytest.raises(ValueError, match="period=12"):
        LocalLinearTrend(season_var=1)


def test_the_gradient_is_right_at_a_variance_of_zero():
    """The observations' covariance is obs_var I + level_var [[0, 0], [0, 1]]."""
    model = smc.models.LocalLevel(level_var=0, initial_var=0)
    assert_allclose(jax.jit(jax.grad(smc.log_likelihood))(model, np.array([1.0, 3])).level_var, 4)
