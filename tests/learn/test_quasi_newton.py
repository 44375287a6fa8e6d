"""Fits of many parameters, against least squares."""

import jax
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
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


def test_many_parameters_reach_least_squares_with_a_hessian_or_two(monkeypatch):
    measure, hessians = kernels.measure, []

    def counted(*arguments, **options):
        found = measure(*arguments, **options)
        hessians.append(found.run.information.any())
        return found

    monkeypatch.setattr(kernels, "measure", counted)
    y, u = data()
    assert_least_squares(smc.fit(Regression(), y, inputs=u, method=KALMAN), y, u)
    assert 1 <= sum(hessians) <= 2 < len(hessians)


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
