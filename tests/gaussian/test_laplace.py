import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import smcjax as smc
from smcjax import dist
from tests.examples import Bounded, NoisyAR, dense

LAPLACE = smc.LaplaceApproximation()
Y = np.array([1.0, 2.0, np.nan, 0.0, 3.0])


class Curved(smc.Model):
    a: float = 0.7

    def initial(self, u):
        return dist.Normal()

    def transition(self, x, u):
        return dist.Normal(self.a * jnp.sin(x), 0.5 + 0.1 * jnp.tanh(x))

    def observation(self, x, u):
        return dist.StudentT(4.0, x, self.a)


@jax.jit
def log_joint(x, a):
    moves = jax.scipy.stats.norm.logpdf(x[1:], a * jnp.sin(x[:-1]), 0.5 + 0.1 * jnp.tanh(x[:-1]))
    seen = jax.scipy.stats.t.logpdf(np.nan_to_num(Y), 4, x, a)
    return jax.scipy.stats.norm.logpdf(x[0]) + moves.sum() + seen @ ~np.isnan(Y)


slope, curvature = jax.jit(jax.grad(log_joint)), jax.jit(jax.hessian(log_joint))


def by_dense_hessian(a):
    mode = optimize.root(slope, np.zeros(5), args=(a,), jac=curvature, tol=1e-14).x
    cov = np.linalg.inv(-curvature(mode, a))
    return float(log_joint(mode, a)) + np.linalg.slogdet(2 * np.pi * cov)[1] / 2, mode, cov


def test_it_is_the_gaussian_at_the_mode_with_the_dense_hessian():
    value, mode, cov = by_dense_hessian(0.7)
    posterior = smc.smooth(Curved(), Y, method=LAPLACE)
    assert posterior.log_likelihood == pytest.approx(value, abs=1e-8)
    np.testing.assert_allclose(posterior.mean, mode, atol=1e-8)
    np.testing.assert_allclose(posterior.cov[:, 0, 0], np.diag(cov), rtol=1e-7)
    np.testing.assert_allclose(posterior.lag_one_cov[:, 0, 0], np.diag(cov, 1), rtol=1e-7)


def test_its_derivatives_follow_the_mode():
    def value(mu):
        return smc.log_likelihood(smc.models.PoissonAR(mu=mu), Y, method=LAPLACE)

    first, second = jax.jit(lambda mu: jax.jvp(jax.grad(value), (mu,), (1.0,)))(0.3)
    down, centre, up = (float(value(0.3 + h)) for h in (-1e-3, 0, 1e-3))
    assert first == pytest.approx((up - down) / 2e-3, rel=1e-5)
    assert second == pytest.approx((up - 2 * centre + down) / 1e-6, rel=1e-5)


def test_filter_paths_and_forecast_are_exact_for_a_linear_model():
    value, mean, cov = dense(NoisyAR(), Y)
    filtered = smc.filter(NoisyAR(), Y, method=LAPLACE)
    assert (filtered.log_likelihood, filtered.mean[-1]) == pytest.approx((value, mean[-1]))
    state = smc.filter_step(NoisyAR(), smc.filter_init(NoisyAR(), Y[0], method=LAPLACE), Y[1])
    assert state.mean == pytest.approx(float(filtered.mean[1]))
    ahead = smc.forecast(NoisyAR(), Y, 1, method=LAPLACE).observations
    assert ahead.std[0] ** 2 == pytest.approx(0.81 * cov[-1, -1] + 2)
    paths = smc.sample_paths(NoisyAR(), Y, 20_000, key=jax.random.key(0), method=LAPLACE)
    np.testing.assert_allclose(np.cov(paths.T), cov, atol=0.03)


def test_a_density_with_jumps_is_refused():
    with pytest.raises(ValueError, match="jumps or kinks"):
        smc.smooth(Bounded(), Y, method=LAPLACE)
