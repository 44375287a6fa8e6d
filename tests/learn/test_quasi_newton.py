"""Fits of many parameters, against least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from smcjax.core.transform import entries
from smcjax.learn import kernels
from smcjax.learn.quasi_newton import _updated

SIZE, STEPS, KALMAN = 48, 128, smc.Kalman()


class Regression(smc.Model):
    slopes: jax.Array = np.zeros(SIZE)
    scale: float = smc.param(1.0, smc.positive)

    def initial(self, u):
        return dist.Normal(0.0, self.scale)

    def transition(self, x, u):
        return self.initial(u)

    def observation(self, x, u):
        return dist.Delta(self.slopes @ u + x)


class Counts(smc.Model):
    slopes: jax.Array = np.zeros(SIZE)
    mean: float = 0.0
    phi: float = smc.param(0.5, smc.interval(-1, 1))
    scale: float = smc.param(0.5, smc.positive)

    def initial(self, u):
        return dist.Normal()

    def transition(self, x, u):
        return dist.Normal(self.phi * x, self.scale)

    def observation(self, x, u):
        return dist.Poisson(jnp.exp(self.mean + self.slopes @ u + x))


def assert_near(fit, exact, in_errors, rtol):
    errors = entries(exact.std_errors)
    assert np.max(abs(entries(fit.model) - entries(exact.model)) / errors) < in_errors
    np.testing.assert_allclose(entries(fit.std_errors), errors, rtol=rtol)


def data(seed=0, shared=0.5):
    """Correlated regressors, on scales from 0.1 to 10."""
    random = np.random.default_rng(seed)
    u = random.normal(size=(STEPS, SIZE)) + shared * random.normal(size=(STEPS, 1))
    y = u @ random.normal(size=SIZE) + 0.3 * random.normal(size=STEPS)
    return y, u * np.logspace(-1, 1, SIZE)


def assert_least_squares(fit, y, u):
    slopes, (squares,), *_ = np.linalg.lstsq(u, y)
    errors = np.sqrt(np.linalg.inv(u.T @ u).diagonal() * squares / STEPS)
    assert fit.status == "converged"
    assert np.max(abs(fit.model.slopes - slopes) / errors) < 0.02
    np.testing.assert_allclose(fit.std_errors.slopes, errors, rtol=0.005)


def test_an_update_meets_the_secant_condition_and_stays_positive():
    random, inverse = np.random.default_rng(0), np.zeros((5, 5))
    root = random.normal(size=(5, 5))
    for move in random.normal(size=(4, 5)):
        fall = root @ root.T @ move
        inverse = _updated(inverse, move, fall)
        np.testing.assert_allclose(inverse @ fall, move)
        assert np.linalg.eigvalsh(inverse)[0] > 0
    np.testing.assert_array_equal(_updated(inverse, move, -fall), inverse)


def test_many_parameters_reach_least_squares_without_second_derivatives(monkeypatch):
    monkeypatch.delattr(kernels, "_derivatives")
    y, u = data()
    assert_least_squares(smc.fit(Regression(), y, inputs=u, method=KALMAN), y, u)


@pytest.mark.slow
def test_a_panel_with_a_prior_has_the_errors_of_exact_second_derivatives(precision):
    random = np.random.default_rng(0)
    u = random.normal(size=(3, 100, SIZE)) / 4
    y = random.poisson(np.exp(1 + np.sin(np.arange(100) / 3) + u[..., 0]))
    panel = smc.Panel([y[0], y[1, :70], y[2]], [u[0], u[1, :70], u[2]])
    options = {"method": smc.LaplaceApproximation(), "log_prior": lambda m: -9 * m.slopes**2}
    fit = smc.fit(Counts(), panel, **options)
    exact = smc.fit(fit.model, panel, optimizer=smc.Newton(), **options)
    assert fit.status == exact.status == "converged" and fit._state._memory.climb.inverse.any()
    assert_near(fit, exact, 0.02, 0.01)


@pytest.mark.slow
def test_over_a_hundred_parameters_with_particles_end_as_on_a_grid():
    random, model = np.random.default_rng(0), Counts(slopes=np.zeros(100), phi=0.8)
    u = random.normal(size=(1000, 100)) / 4
    y = smc.simulate(model, 1000, inputs=u, key=jax.random.key(0))[1]
    fit = smc.fit(model.replace(phi=0.2), y, inputs=u, key=jax.random.key(1))
    exact = smc.fit(fit.model, y, inputs=u, method=smc.Grid(-6, 6, 60))
    assert fit.status == exact.status == "converged" and len(fit.posterior.particles) == 1000
    assert abs(fit.log_likelihood - exact.log_likelihood) < 0.1 + 4 * fit.log_likelihood_error
    assert_near(fit, exact, 0.15, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, smc.Newton()])
def test_a_weak_direction_among_many_is_no_ridge_in_single_precision(float32, optimizer):
    y, u = data(shared=11)
    fit = smc.fit(Regression(), y, inputs=u, method=KALMAN, optimizer=optimizer)
    assert_least_squares(fit, y, u)
    assert fit._state._objective.basis is None  # so no second attempt was needed


@pytest.mark.slow
def test_a_ridge_among_many_is_named():
    y, u = data()
    u[:, 1] = 2 * u[:, 0]
    with pytest.warns(UserWarning, match=r"do not determine slopes\[0\], slopes\[1\]\."):
        fit = smc.fit(Regression(), y, inputs=u, method=KALMAN)
    assert np.isfinite(fit.std_errors.slopes[2:]).all()


@pytest.mark.slow
def test_a_batch_and_a_loaded_fit_of_many_parameters_reach_least_squares(tmp_path):
    sets = data(0), data(1)
    batch = smc.fit_batch(
        Regression(), smc.Panel(*map(list, zip(*sets, strict=True))), method=KALMAN
    )
    for fit, (y, u) in zip(batch, sets, strict=True):
        assert_least_squares(fit, y, u)
    with pytest.warns(UserWarning, match="out of iterations"):
        early = smc.fit(Regression(), y, inputs=u, method=KALMAN, max_iterations=5)
    smc.save(tmp_path / "fit.npz", early)
    assert_least_squares(smc.load(tmp_path / "fit.npz", Regression()).resume(), y, u)
