import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as smc
from smcjax import dist


class Walk(smc.Model):
    mu: float = 0
    phi: float = smc.param(0.5, smc.interval(-1, 1))
    weights: jax.Array = np.ones(2)
    noise: dist.Normal = dist.Normal(0, 2)
    order: int = smc.static(1)

    def initial(self, u):
        return dist.Normal(self.mu, 3.0)

    def transition(self, x, u):
        return dist.Normal(self.phi * x, 1.0)

    def observation(self, x, u):
        return dist.Normal(x + self.noise.loc, self.noise.scale)


def test_numbers_and_lists_become_float_arrays_that_do_not_trace_again(precision):
    traces = []
    run = jax.jit(lambda model: traces.append(1) or jax.tree.map(lambda a: a / 2, model))
    moved = run(Walk())
    for model in (moved, Walk(mu=3, weights=[1, 2]), moved.replace(phi=np.float32(0.9))):
        assert {leaf.dtype.name for leaf in jax.tree.leaves(model)} == {precision}
        run(model)
    assert len(traces) == 1
    run(Walk(order=2))
    assert len(traces) == 2


def test_a_model_is_frozen_and_unflattening_checks_nothing():
    with pytest.raises(dataclasses.FrozenInstanceError):
        Walk().mu = 1
    assert jax.tree.map(lambda _: "anything", Walk()).phi == "anything"


def test_a_new_default_in_a_subclass_keeps_the_constraint():
    class Slow(Walk):
        phi: float = 0.9

    with pytest.raises(ValueError, match="strictly between -1 and 1"):
        Slow(phi=2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Walk(phy=0.1), "Did you mean 'phi'"),
        (lambda: Walk().replace(phy=0.1), "Did you mean 'phi'"),
        (lambda: Walk(0.1), "positional"),
        (lambda: Walk(phi=1), "Walk.phi is 1"),
        (lambda: Walk(mu=np.nan), "must be finite"),
        (lambda: Walk(mu="1"), "not a real number"),
        (lambda: Walk(mu=1 + 2j), "not a real number"),
        (lambda: Walk(weights=[[1, 2], [3]]), "rectangular"),
        (lambda: Walk(noise=dist.Normal(0, -0.1)), "noise.scale is -0.1, but must be positive"),
        (lambda: Walk(order=[1]), "not hashable"),
        (lambda: smc.param(smc.positive), "default first"),
        (lambda: smc.param(1.0, "positive"), "not a constraint"),
        (lambda: smc.interval(1, 0), "empty"),
        (lambda: smc.simulate(Walk, 3), "is a class"),
        (lambda: smc.simulate(Walk(), 3), r"key=jax.random.key\(0\)"),
        (lambda: smc.simulate(Walk(), 3, key=0), "one JAX key"),
        (lambda: smc.simulate(Walk(), 0), "at least 1"),
        (lambda: smc.simulate(Walk(), 3, inputs=[1, 2]), "2 rows but num_steps is 3"),
        (lambda: smc.simulate(smc.Model(), 3, key=jax.random.key(0)), "needs a method"),
    ],
)
def test_a_mistake_in_using_a_model_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_a_mistake_in_declaring_a_model_is_named():
    with pytest.raises(TypeError, match="no annotation"):

        class Bare(smc.Model):
            sigma = 1.0

    with pytest.raises(TypeError, match="name of a model's method"):

        class Clash(smc.Model):
            transition: float = 1.0

    with pytest.raises(TypeError, match=r"smc\.static"):

        class Whole(smc.Model):
            order: int = 2


def test_simulated_innovations_are_independent_and_have_the_models_laws():
    keys = jax.random.split(jax.random.key(0), 4000)
    x, y = jax.device_get(jax.vmap(lambda key: smc.simulate(Walk(mu=5), 3, key=key))(keys))
    white = np.column_stack([(x[:, 0] - 5) / 3, x[:, 1:] - 0.5 * x[:, :-1], (y - x) / 2])
    assert stats.kstest(white, stats.norm.cdf).pvalue.min() > 1e-4
    assert np.abs(np.corrcoef(white.T) - np.eye(6)).max() < 4 / np.sqrt(4000)


class Pushed(smc.Model):
    gain: jax.Array = smc.param(constraint=smc.positive, per_step=True)

    def initial(self, u):
        return dist.Delta(0)

    def transition(self, x, u):
        return dist.Delta(x + u["push"] / 2)

    def observation(self, x, u):
        return dist.Delta(self.gain * x)


def test_inputs_and_per_step_fields_act_at_their_own_step():
    key, inputs = jax.random.key(0), {"push": [0, 1, 0, 0]}
    x, y = smc.simulate(Pushed(gain=[1, 2, 4, 6, 8]), 4, inputs=inputs, key=key)
    assert_allclose([x, y], [[0, 0.5, 0.5, 0.5], [0, 1, 2, 3]])
    with pytest.raises(ValueError, match="rows for 2 steps, but 4 are needed"):
        smc.simulate(Pushed(gain=[1, 2]), 4, inputs=inputs, key=key)
    with pytest.raises(ValueError, match="per step, but is a scalar"):
        Pushed(gain=1)
    with pytest.raises(TypeError, match="Pass inputs"):
        smc.simulate(Pushed(gain=[1, 2]), 2, key=key)


def test_an_invalid_traced_parameter_simulates_nan():
    draws = jax.jit(lambda phi: smc.simulate(Walk(phi=phi), 3, key=jax.random.key(0)))(1.5)
    assert jnp.isnan(jnp.array(draws)).all()


@pytest.mark.parametrize(
    ("transition", "message"),
    [(lambda x: x, "must return a distribution"), (lambda x: dist.Normal([0, 0]), "same state")],
)
def test_methods_that_disagree_are_refused(transition, message):
    class Odd(Walk):
        def transition(self, x, u):
            return transition(x)

    with pytest.raises((TypeError, ValueError), match=message):
        smc.simulate(Odd(), 3, key=jax.random.key(0))
