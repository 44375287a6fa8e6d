"""Predictions carry the whole uncertainty of the state, however sharp the observations are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as smc
from smcjax import dist
from smcjax.gaussian.quadrature import dense_rule

KEY = jax.random.key(0)
LAPLACE = smc.LaplaceApproximation()
LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
Z = stats.norm.ppf(LEVELS)
COUNTS = smc.models.PoissonAR(mu=np.log(1e7), phi=0.8, sigma=0.2)
each_method = pytest.mark.parametrize("method", [None, LAPLACE], ids=["particles", "Laplace"])


def test_the_dense_rule_integrates_steps_and_exponentials():
    z, weights = dense_rule(512, 1)
    assert_allclose(weights @ (z < Z), LEVELS, atol=0.002)
    assert weights @ np.exp(2 * z[:, 0]) == pytest.approx(np.exp(2), rel=1e-6)
    z, weights = dense_rule(2048, 20)
    assert_allclose(weights * z.T @ z, np.eye(20), atol=1e-12)
    assert_allclose(weights @ (z < 1), stats.norm.cdf(1), atol=0.015)


@pytest.mark.slow
@each_method
def test_a_forecast_after_a_count_of_1e7_has_the_spread_of_the_transition(method, precision):
    ahead = smc.forecast(COUNTS, [1e7], 2, key=KEY, method=method).observations
    found = np.asarray(ahead.quantile(LEVELS))
    assert_allclose(found[:, 0], 1e7 * np.exp(0.2 * Z), rtol=0.005)
    assert_allclose(found[:, 1], 1e7 * np.exp(0.2 * np.hypot(1, 0.8) * Z), rtol=0.05)
    assert ahead.mean[0] == pytest.approx(1e7 * np.exp(0.02), rel=0.002)


@pytest.mark.slow
@each_method
def test_residuals_of_huge_counts_are_the_innovations_of_their_logarithms(method):
    innovations, x = np.array([0.3, -1.2, 4.5, 0.0, -4.0, 2.0]), [0.1]
    for innovation in innovations[1:]:
        x.append(0.8 * x[-1] + 0.2 * innovation)
    posterior = smc.filter(COUNTS, np.round(1e7 * np.exp(x)), key=KEY, method=method)
    assert_allclose(posterior.residuals(KEY), innovations, rtol=0.03, atol=0.02)


class Seen(smc.Model):
    """Three correlated states, whose sums are the logarithms of large counts."""

    loadings: np.ndarray

    def initial(self, u):
        return dist.MultivariateNormal(jnp.zeros(3), 0.01 * (jnp.eye(3) + 1))

    def transition(self, x, u):
        return dist.MultivariateNormal(0.9 * x, 0.01 * (jnp.eye(3) + 1))

    def observation(self, x, u):
        return dist.Poisson(1e6 * jnp.exp(self.loadings @ x))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loadings", "tolerance"), [([[1, -2, 0.5]], 0.01), ([[1, 1, 0], [0, -1, 2]], 0.1)]
)
def test_laplace_forecasts_sharp_counts_of_several_states_as_kalman_does_their_logarithms(
    loadings, tolerance
):
    matrix, noise = np.array(loadings), 0.01 * (np.eye(3) + 1)
    logs = np.array([[0.1, -0.2], [0.3, 0.1]])[:, : len(matrix)]
    linear = smc.LinearGaussian(
        initial_mean=np.zeros(3),
        initial_cov=noise,
        transition_matrix=0.9 * np.eye(3),
        transition_cov=noise,
        observation_matrix=matrix,
        observation_cov=1e-6 * np.eye(len(matrix)),
    )
    right = smc.forecast(linear, logs, 2).observations
    ahead = smc.forecast(Seen(loadings=matrix), np.round(1e6 * np.exp(logs)), 2, method=LAPLACE)
    error = np.log(ahead.observations.quantile(LEVELS) / 1e6) - right.quantile(LEVELS)
    assert np.abs(error / right.std).max() < tolerance


class HeavyTailed(smc.Model):
    noise: float = 1e-3

    def initial(self, u):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return dist.Laplace(x, 1.0)

    def observation(self, x, u):
        return dist.Normal(x, self.noise)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*collapsed")
def test_a_sharp_observation_of_heavy_tailed_moves_is_predicted_by_those_moves():
    posterior = smc.filter(HeavyTailed(), [0.5, 30.0], key=KEY, method=smc.Particles(4000))
    found = posterior.predictions.quantile(LEVELS)[:, 1]
    assert_allclose(stats.laplace.cdf(found, 0.5), LEVELS, atol=0.03)
    assert posterior.residuals()[1] == pytest.approx(stats.norm.isf(0.5 / 4000))


class Rate(smc.Model):
    """The rate is negative six standard deviations down."""

    level: float = 60.0

    def initial(self, u):
        return dist.Normal(self.level, 10.0)

    def transition(self, x, u):
        return self.initial(u)

    def observation(self, x, u):
        return dist.Poisson(x)


@pytest.mark.slow
@each_method
def test_a_far_tail_where_the_model_is_undefined_leaves_a_forecast_defined(method):
    ahead = smc.forecast(Rate(), [55.0], 1, key=KEY, method=method).observations
    rates = stats.norm.ppf((np.arange(999) + 0.5) / 999, 60, 10)
    cdf = stats.poisson.cdf(np.arange(120)[:, None], rates).mean(axis=1)
    assert_allclose(ahead.quantile(LEVELS)[:, 0], np.searchsorted(cdf, LEVELS))


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [LAPLACE, smc.ExtendedKalman(), smc.UnscentedKalman(), smc.Particles()], ids=repr
)
def test_every_engine_forecasts_a_sharply_observed_walk(method):
    class Walk(HeavyTailed):
        def transition(self, x, u):
            return dist.Normal(x, 1.0)

    ahead = smc.forecast(Walk(), [0.5, 2.0], 1, key=KEY, method=method).observations
    assert_allclose(ahead.quantile(LEVELS)[:, 0], 2 + Z, atol=0.02)
