import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from smcjax.core.padding import padded_series
from smcjax.core.series import Series
from smcjax.particle import score
from tests.examples import Bounded, Drifting, Jumps, NoisyAR, assert_mean, dense, enumerated

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 100)
Y = np.array([np.nan, 1.0, 2.0, 3.0, 4.0])


def over_keys(function):
    return jax.tree.map(np.asarray, jax.jit(lambda: jax.lax.map(function, KEYS))())


def slope(function, model, name, step=1e-5):
    up, down = (model.replace(**{name: getattr(model, name) + h}) for h in (step, -step))
    return (function(up) - function(down)) / (2 * step)


def test_the_gradient_of_a_linear_gaussian_model_is_exact():
    gradient = jax.grad(smc.log_likelihood)(
        NoisyAR(), Y, key=KEY, method=smc.Particles(16, proposal="bootstrap")
    )
    assert gradient.phi == pytest.approx(4.3474892, abs=1e-6)


class Pair(smc.Model):
    a: float = 0.6

    def initial(self, u):
        return dist.Normal(jnp.array([self.a, 0.0]), 1 + self.a)

    def transition(self, x, u):
        matrix = jnp.array([[self.a, 0.3], [-0.4, 0.5]])
        return dist.MultivariateNormal(matrix @ x, jnp.array([[1.0, self.a], [self.a, 2.0]]))

    def observation(self, x, u):
        return dist.Normal(x[0] + self.a * x[1], self.a)


def to_second_order(function, a):
    def first(a):
        return jax.jvp(function, (a,), (1.0,))

    return jax.jit(lambda a: jax.jvp(first, (a,), (1.0,))[1])(a)


def test_every_draw_of_a_linear_gaussian_model_has_the_exact_derivatives_despite_padding():
    series, paths = padded_series(Series(Y)), np.random.default_rng(0).normal(size=(8, 32, 2))
    draws = score.as_draws(Pair(), series, paths, None)
    first, second = to_second_order(lambda a: score.terms(Pair(a=a), series, draws), 0.6)
    models = (Pair(a=0.6 + h) for h in (-2e-4, 0, 2e-4))
    down, centre, up = (smc.log_likelihood(m, Y, method=smc.Kalman()) for m in models)
    np.testing.assert_allclose(first, (up - down) / 4e-4, rtol=1e-5)
    np.testing.assert_allclose(second, (up - 2 * centre + down) / 4e-8, rtol=1e-5)


def test_where_the_chain_fails_the_terms_are_the_log_densities_of_the_paths():
    class Rooted(NoisyAR):
        def transition(self, x, u):  # NaN at the mean of the paths below
            return dist.Normal(self.phi * jnp.sqrt(x**2 - 0.25), 1.0)

    paths, y = np.array([[1.0, -1.0, 2.0, -2.0], [0.7, -0.7, 3.0, -3.0]]), np.array([0.5, 1.0])
    draws = score.as_draws(Rooted(), Series(y), paths, None)
    found = jax.jit(jax.jacrev(score.terms))(Rooted(), Series(y), draws).phi
    root = np.sqrt(paths[0] ** 2 - 0.25)
    np.testing.assert_allclose(found, (paths[1] - Rooted().phi * root) * root)


@pytest.mark.slow
def test_the_mean_gradient_and_hessian_are_those_of_the_exact_likelihood():
    y, u = np.array([3.0, np.nan, 0.0, 7.0, 2.0, 1.0]), np.linspace(-1, 1, 6)[:, None]
    panel = smc.Panel([y, y[2:]], [u, u[:4]])

    def derivatives(method, key):
        def value(theta):
            model = smc.models.PoissonAR(mu=0.5, phi=theta[0], sigma=0.7, coefficients=theta[1:])
            return smc.log_likelihood(model, panel, key=key, method=method)

        return jnp.append(*jax.jvp(jax.grad(value), (jnp.array([0.6, 0.2]),), (jnp.ones(2),)))

    exact = jax.jit(lambda: derivatives(smc.Grid(-7, 7, 100), None))()
    draws = over_keys(lambda key: derivatives(smc.Particles(512, proposal="laplace"), key))
    assert_mean(draws, exact, slack=0.002 * np.abs(exact))
    assert (draws.std(axis=0) < 0.3).all()


def test_the_gradient_covers_discrete_states():
    y, model = np.array([1.1, 0.9, 1.8, 2.0, 2.3]), Jumps()
    draws = over_keys(lambda key: jax.grad(smc.log_likelihood)(model, y, key=key))
    for name in ("chance", "size", "noise"):
        assert_mean(getattr(draws, name), slope(lambda m: enumerated(m, y)[0], model, name), 0.005)


@pytest.mark.slow
def test_a_deterministic_part_that_no_free_parameter_moves_is_no_obstacle():
    method = smc.Particles(4096, smoother="genealogy")
    draws = over_keys(
        lambda key: jax.grad(smc.log_likelihood)(Drifting(), Y, key=key, method=method)
    )
    exact = slope(lambda m: smc.log_likelihood(m, Y, method=smc.Kalman()), Drifting(), "sigma")
    assert_mean(draws.sigma, exact)


def test_a_parameter_that_moves_a_support_is_refused_by_name():
    y = np.array([0.2, 0.5, 0.1])
    with pytest.raises(ValueError, match="width moves a Delta or the edge"):
        jax.grad(smc.log_likelihood)(Bounded(), y, key=KEY)
    with pytest.raises(ValueError, match=r"fixed=\['width'\]"):
        smc.fit(Bounded(), y, key=KEY)
    free, rebuild = smc.unconstrain(Bounded(), fixed="width")
    jax.eval_shape(jax.grad(lambda f: smc.log_likelihood(rebuild(f), y, key=KEY)), free)


def test_the_value_under_grad_is_the_plain_one():
    method, model = smc.Particles(16, proposal="bootstrap"), NoisyAR()
    value, _ = jax.value_and_grad(smc.log_likelihood)(model, Y, key=KEY, method=method)
    assert value == smc.log_likelihood(model, Y, key=KEY, method=method)
    assert value != dense(model, Y)[0]
