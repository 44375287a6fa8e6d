"""The score without a recursion's derivatives, against the approximation's own differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from smcjax.core.padding import padded_series
from smcjax.core.series import Series
from tests.gaussian.test_laplace import LAPLACE, Curved, Y, by_dense_hessian


class Pair(smc.Model):
    a: float = 0.7
    noise: float = 1.0

    def initial(self, u):
        return dist.Normal(jnp.array([self.a, 0.0]), self.a)

    def transition(self, x, u):
        mean = jnp.array([self.a * x[0] - 0.3 * x[1], 0.5 * jnp.sin(x[0])])
        scale = jnp.array([1 + 0.2 * jnp.tanh(x[1]), self.noise * self.a])
        cov = jnp.array([[0.4, 0.2], [0.2, 0.3]]) * scale * scale[:, None]
        return dist.MultivariateNormal(mean, cov)

    def observation(self, x, u):
        return dist.Poisson(jnp.exp(self.a * x[0] - x[1]))


def score(model, series, draws):
    return jax.grad(lambda a: LAPLACE.first_order(model.replace(a=a), series, draws))


def test_it_is_the_slope_of_the_dense_approximation_at_and_near_the_draw_despite_padding():
    series = padded_series(Series(Y))
    found = jax.jit(score(Curved(), series, LAPLACE.draw(Curved(), series, None)[1]))
    for a, tolerance in (0.7, 1e-7), (0.701, 1e-5):
        down, up = (by_dense_hessian(a + h)[0] for h in (-1e-5, 1e-5))
        assert found(a) == pytest.approx((up - down) / 2e-5, rel=tolerance)


@pytest.mark.slow
def test_a_vector_state_has_the_slope_of_its_likelihood_unless_its_noise_is_singular():
    series = Series(Y)
    draws = LAPLACE.draw(Pair(), series, None)[1]
    found = jax.jit(lambda model: score(model, series, draws)(0.7))
    down, up = (float(LAPLACE.draw(Pair(a=0.7 + h), series, None)[0]) for h in (-1e-5, 1e-5))
    assert found(Pair()) == pytest.approx((up - down) / 2e-5, rel=1e-7)
    assert np.isnan(found(Pair(noise=0.0)))
