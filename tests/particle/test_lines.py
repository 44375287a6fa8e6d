"""A part of the state that no noise renews, where only the ordinary filter can run."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from smcjax.core.traits import example_step
from smcjax.particle.noise_free.lines import has_fixed_part
from tests.spellings import Cycle, Seasonal, vector

KEY, slow = jax.random.key(0), pytest.mark.slow


class Heavy(Seasonal):
    def transition(self, x, u):
        rest = jnp.append(-x["rest"].sum(), x["rest"][:-1])
        return dist.Joint(
            first=dist.StudentT(30.0, x["first"], self.level_sd), rest=dist.Delta(rest)
        )


class Together(smc.Model):
    """Both components have noise, but their difference has none."""

    def initial(self, u):
        return dist.Normal(jnp.zeros(2))

    def transition(self, x, u):
        return dist.MultivariateNormal(x, jnp.full((2, 2), 0.1))

    def observation(self, x, u):
        return dist.Normal(x, 0.5)


def data(model, length):
    u = np.zeros(length)
    return np.asarray(smc.simulate(model, length, inputs=u, key=jax.random.key(1))[1]), u


def streamed(model, y, u, method=None):
    def advance(state, row):
        state = smc.filter_step(model, state, row[0], inputs=row[1])
        return state, (state.collapsed, vector(state.mean))

    first = smc.filter_init(model, y[0], inputs=u[0], key=KEY, method=method)
    return map(np.asarray, jax.lax.scan(advance, first, (y[1:], u[1:]))[1])


@pytest.mark.parametrize(
    "model",
    [
        Seasonal(period=3, noise=0.5),
        pytest.param(Seasonal(period=3, noise=0.5, spelling="zero scale"), marks=slow),
        pytest.param(Together(), marks=slow),
    ],
    ids=["delta", "zero scale", "slanted"],
)
def test_a_stream_is_flagged_before_it_has_lost_a_fixed_part(model):
    y, u = data(model, 1000)
    collapsed, mean = streamed(model, y, u)
    exact = smc.filter(model, y, inputs=u, method=smc.Kalman())
    errors = np.max(abs(mean - vector(exact.mean)[1:]) / vector(exact.std)[1:], axis=1)
    assert not collapsed[:5].any() and collapsed[-1]
    assert errors[~collapsed].max() < 4 / np.sqrt(10)
    assert errors.max() > 1 or isinstance(model, Together)  # whose common noise hides the loss


@slow
def test_a_stream_whose_slow_noise_reaches_every_part_is_not_flagged():
    noise = 0.001

    class Trend(Together):
        def initial(self, u):
            return dist.Normal(jnp.zeros(2), jnp.array([0.5, 10 * noise]))

        def transition(self, x, u):
            return dist.Normal(jnp.array([x.sum(), x[1]]), jnp.array([0, noise]))

        def observation(self, x, u):
            return dist.Normal(x[0], 2.0)

    collapsed, _ = streamed(Trend(), *data(Trend(), 4000))
    assert not collapsed.any()


@slow
def test_beside_heavy_tails_the_loss_is_flagged_by_every_verb():
    model = Heavy(period=4, noise=0.5)
    y, u = data(model, 400)
    with warnings.catch_warnings(action="error"):
        assert not smc.filter(model, y[:4], inputs=u[:4], key=KEY).collapsed.any()
    for verb in smc.filter, smc.log_likelihood:
        with pytest.warns(UserWarning, match="smooth function of a Normal"):
            verb(model, y, inputs=u, key=KEY)
    collapsed, _ = streamed(model, y, u)
    assert collapsed[-1] and not collapsed[0]


@slow
def test_a_streams_warning_names_a_method_that_keeps_the_fixed_part():
    model, method = Seasonal(period=3, noise=0.5), smc.LaplaceApproximation()
    y, u = data(model, 300)
    state = smc.filter_init(model, y[0], inputs=0.0, key=KEY, method=smc.Particles(256))
    with pytest.warns(UserWarning, match="LaplaceApproximation"):
        for value in y[1:]:
            state = smc.filter_step(model, state, value, inputs=0.0)
    state = smc.filter_init(model, y[0], inputs=0.0, method=method)
    for value in y[1:]:
        state = smc.filter_step(model, state, value, inputs=0.0)
    exact = smc.filter(model, y, inputs=u, method=smc.Kalman())
    np.testing.assert_allclose(vector(state.std), vector(exact.std)[-1], rtol=1e-6)


def test_a_long_default_fit_beside_heavy_tails_warns_before_compiling(compiled):
    with pytest.raises(UserWarning, match=r"no noise renews.*smooth function of a Normal"):
        smc.fit(Heavy(), np.arange(200) % 7, inputs=np.zeros(200), key=KEY)
    assert compiled == []


def test_a_lag_and_a_known_value_are_not_fixed_parts():
    class Known(Heavy):
        def initial(self, u):
            return dist.Joint(first=dist.Normal(), rest=dist.Delta(jnp.ones(11)))

    class Reset(Heavy):
        def transition(self, x, u):
            return dist.Joint(first=dist.Normal(x["first"]), rest=dist.Delta(jnp.ones(11)))

    class Queue(Heavy):
        def transition(self, x, u):
            return dist.Joint(first=dist.Normal(), rest=dist.Delta(jnp.append(u, x["rest"][:-1])))

    class Driven(Together):
        def initial(self, u):
            return dist.Joint(regime=dist.Bernoulli(probs=0.5), sum=dist.Normal())

        def transition(self, x, u):
            return dist.Joint(
                regime=dist.Bernoulli(probs=0.5), sum=dist.Delta(x["sum"] + x["regime"])
            )

        def observation(self, x, u):
            return dist.Normal(x["sum"])

    models = Heavy(), Seasonal(), Cycle(), Known(), Reset(), Queue(), Driven()
    found = [has_fixed_part(example_step(model, np.zeros(3))) for model in models]
    assert found == [True, True] + 5 * [False]
