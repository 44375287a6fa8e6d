"""Models with a mean that JAX cannot differentiate forwards."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import smcjax as smc

KEY = jax.random.key(0)


@jax.custom_vjp
def reverse_only(rate, x):
    return rate * x


reverse_only.defvjp(lambda rate, x: (rate * x, (rate, x)), lambda a, g: (a[1] * g, a[0] * g))


def by_callback(rate, x):
    shape = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(np.multiply, shape, rate, x, vmap_method="broadcast_all")


@jax.custom_jvp
def with_rule(rate, x):
    return by_callback(rate, x)


with_rule.defjvp(lambda a, d: (with_rule(*a), a[0] * d[1] + a[1] * d[0]))

PRODUCTS = {
    "plain": jnp.multiply,
    "odeint": lambda rate, x: odeint(lambda x, t, a: jnp.log(a) * x, x, jnp.arange(2.0), rate)[1],
    "custom_vjp": reverse_only,
    "pure_callback": by_callback,
    "custom_jvp": with_rule,
}
WITHOUT = "odeint", "custom_vjp", "pure_callback"


class Decay(smc.Model):
    rate: float = smc.param(0.8, smc.positive)
    gain: float = smc.param(1.0, smc.positive)
    noise: float = smc.param(0.5, smc.positive)
    move: str = smc.static("plain")
    see: str = smc.static("plain")

    def initial(self, u):
        return smc.dist.Normal(0.0, 1.0)

    def transition(self, x, u):
        return smc.dist.Normal(PRODUCTS[self.move](self.rate, x), 0.5)

    def observation(self, x, u):
        return smc.dist.Normal(PRODUCTS[self.see](self.gain, x), self.noise)


Y = 0.5 * np.random.default_rng(0).normal(size=16)


@pytest.mark.slow
@pytest.mark.parametrize(
    "where", [{"move": "odeint"}, {"see": "custom_vjp"}, {"move": "pure_callback"}], ids=str
)
def test_the_filter_and_the_smoother_agree_with_kalman(where):
    for verb in smc.filter, smc.smooth:
        exact, found = verb(Decay(), Y, method=smc.Kalman()), verb(Decay(**where), Y, key=KEY)
        assert abs(found.log_likelihood - exact.log_likelihood) < 1
        assert np.abs((found.mean - exact.mean) / exact.std).max() < 0.4


@pytest.mark.parametrize("name", WITHOUT)
def test_a_fit_names_the_parameter_that_has_no_derivative(name):
    with pytest.raises(ValueError, match=r"forward derivatives in rate,.*fixed=\['rate'\]"):
        smc.fit(Decay(move=name), Y, key=KEY)
    with pytest.raises(ValueError, match="forward derivatives in gain,"):
        smc.online_init(Decay(see=name), Y[0], key=KEY)
    with pytest.raises(ValueError, match=r"UnscentedKalman needs forward.*Particles"):
        smc.fit(Decay(move=name), Y, method=smc.UnscentedKalman())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("move", "fixed"), [("odeint", ("rate", "gain")), ("custom_jvp", ("noise", "gain"))]
)
def test_the_remedies_give_the_fit_of_the_kalman_filter(move, fixed):
    y = np.asarray(smc.simulate(Decay(), 32, key=KEY)[1])
    exact = smc.fit(Decay(), y, fixed=fixed, method=smc.Kalman())
    found = smc.fit(Decay(move=move), y, fixed=fixed, key=KEY)
    reached = Decay(rate=found.model.rate, noise=found.model.noise)
    assert exact.log_likelihood - smc.log_likelihood(reached, y, method=smc.Kalman()) < 0.1
