import jax
import numpy as np
from numpy.testing import assert_allclose

import smcjax as smc
from smcjax.core.padding import padded_series
from smcjax.core.series import Series
from smcjax.gaussian import covariance
from smcjax.gaussian.structure import as_system
from tests.gaussian.dense import Dense, random_model

STEPS = 1000


def test_a_long_series_reuses_settled_covariances_and_matches_the_dense_gaussian():
    rng = np.random.default_rng(0)
    model, y, u = random_model(rng, 1), rng.normal(size=(STEPS, 2)), rng.normal(size=(STEPS, 1))
    y[200:500, 0] = y[450:900] = y[950, 1] = y[960:] = np.nan
    posterior, dense = smc.smooth(model, y, inputs=u), Dense(model, y, u)
    system = as_system(model, padded_series(Series(y, u)))
    reused = np.asarray(jax.jit(lambda system: covariance.forward(system)[1])(system))
    assert len(reused) > STEPS and reused[:STEPS].mean() > 0.5
    assert_allclose(posterior.log_likelihood, dense.log_likelihood, rtol=1e-12)
    moments = posterior.mean, posterior.cov, posterior.lag_one_cov
    for found, expected in zip(moments, dense.smoothed(), strict=True):
        assert_allclose(found, expected, atol=1e-11)


def test_a_derivative_moves_on_when_the_covariance_starts_settled():
    """With F = Q = H = 1 and R = 2, the predicted variance stays at 2."""

    @jax.jit
    def last_variance(noise):
        names = "transition_matrix", "transition_cov", "observation_matrix"
        model = smc.LinearGaussian(
            initial_mean=0, initial_cov=2, observation_cov=noise, **dict.fromkeys(names, 1)
        )
        return smc.filter(model, np.zeros(STEPS)).cov[-1, 0, 0]

    # The steady filtered variance is (sqrt(1 + 4 R) - 1) / 2.
    assert_allclose(jax.jvp(last_variance, [2.0], [1.0]), [1, 1 / 3])
