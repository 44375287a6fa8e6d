import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as smc
from smcjax import dist
from smcjax.models import LocalLevel

Y = np.array([0.3, 1.2, 2.0, 3.1, 2.4, 3.5])
GRID = smc.Grid(-8, 8, 64)


def level(level_var=1.0, initial_var=1.0):
    return LocalLevel(level_var=level_var, initial_var=initial_var)


def dense(y, level_var=1.0, initial_var=1.0):
    t = np.arange(len(y))
    cov = initial_var + level_var * np.minimum.outer(t, t) + np.eye(len(y))
    return stats.multivariate_normal(cov=cov).logpdf(y)


@pytest.mark.slow
def test_a_traced_grid_is_right_or_nan_however_narrow_or_coarse():
    scales, variances = (a.ravel() for a in np.meshgrid(np.arange(1, 4, 0.25), [1, 0.02, 1e-3]))
    cases = np.outer(scales, Y), variances
    found = jax.jit(jax.vmap(lambda y, v: smc.log_likelihood(level(v), y, method=GRID)))(*cases)
    is_given = np.isfinite(np.asarray(found))
    assert is_given[0] and not is_given[11] and not is_given[-12]
    exact = np.array(list(map(dense, *cases)))
    assert_allclose(np.asarray(found)[is_given], exact[is_given], atol=0.02)


@pytest.mark.slow
def test_states_forecasts_slopes_and_streams_on_too_narrow_a_grid_are_nan_when_traced():
    def results(y):
        first = smc.filter_init(level(), y[0], method=GRID)
        last, _ = jax.lax.scan(lambda a, y: (smc.filter_step(level(), a, y), None), first, y[1:])
        return (
            smc.smooth(level(), y, method=GRID).mean[0],
            smc.forecast(level(), y, 1, method=GRID).observations.mean[0],
            jax.grad(smc.log_likelihood)(level(), y, method=GRID).obs_var,
            last.log_likelihood,
        )

    assert np.isfinite(jax.jit(results)(Y / 2)).all()
    assert np.isnan(jax.jit(results)(4 * Y)).all()


@pytest.mark.slow
def test_a_model_without_parameters_is_checked_too():
    class Walk(smc.Model):
        def initial(self, u):
            return dist.Normal(0.0, 1.0)

        def transition(self, x, u):
            return dist.Normal(x, 1.0)

        observation = transition

    log_likelihood = jax.jit(lambda y: smc.log_likelihood(Walk(), y, method=GRID))
    assert_allclose(log_likelihood(Y), dense(Y), atol=1e-3)
    assert not np.isfinite(log_likelihood(4 * Y))


@pytest.mark.slow
def test_a_pure_fit_has_not_converged_on_a_grid_that_cuts_the_state_off():
    for y, is_sound in (Y, True), (4 * Y, False):
        state = smc.fit_init(level(), y, method=GRID, fixed="obs_var", optimizer=smc.Newton())
        while not state.done:
            state = smc.fit_step(state)
        assert bool(state.converged) is is_sound


def test_a_traced_vague_start_is_right_or_nan_in_float32(float32):
    variances = 1.37 * 10.0 ** np.arange(9)
    found = np.asarray(jax.jit(jax.vmap(lambda v: smc.log_likelihood(level(1, v), Y)))(variances))
    assert_allclose(found[:6], [dense(Y, 1, v) for v in variances[:6]], atol=0.02)
    assert np.isnan(found[6:]).all()


@pytest.mark.slow
def test_a_stream_warns_of_a_vague_start(float32):
    with pytest.warns(UserWarning, match="square-root"):
        smc.filter_init(level(1, 1e9), Y[0])
    assert np.isnan(jax.jit(smc.filter_init)(level(1, 1e9), Y[0]).mean)


@pytest.mark.slow
def test_a_traced_grid_that_is_too_coarse_for_a_kink_is_nan():
    class Kinked(LocalLevel):
        def transition(self, x, u):
            return dist.Laplace(x, self.level_var)

    def log_likelihood(scale):
        return smc.log_likelihood(Kinked(level_var=scale, initial_var=1.0), Y, method=GRID)

    with pytest.warns(UserWarning, match="Half as many points again"):
        log_likelihood(0.3)
    assert np.isnan(jax.jit(jax.vmap(log_likelihood))(np.array([0.3, 3]))).tolist() == [True, False]
