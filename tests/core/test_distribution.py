"""Distributions from another library."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as foreign
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as smc
from smcjax.core.distribution import as_distribution


class Level(smc.Model):
    step: float = smc.param(1.0, smc.positive)

    def initial(self, u):
        return foreign.Normal(0.0, 2**0.5)

    def transition(self, x, u):
        return foreign.Normal(x, self.step)

    def observation(self, x, u):
        return foreign.Normal(x, 1.0)


class Pair(Level):
    def observation(self, x, u):
        return foreign.Poisson(jnp.exp(x) * jnp.ones(2))


def test_a_foreign_model_simulates_its_own_laws():
    x, y = jax.device_get(smc.simulate(Level(step=3), 2000, key=jax.random.key(0)))
    assert stats.kstest(np.append(np.diff(x) / 3, y - x), stats.norm.cdf).pvalue > 1e-4


def test_particles_estimate_the_likelihood_of_a_foreign_model_with_a_gap():
    y, method = np.array([1, np.nan, 0, 3]), smc.Particles(num_particles=64)
    estimate = jax.jit(jax.vmap(lambda key: smc.log_likelihood(Level(), y, key=key, method=method)))
    ratios = np.exp(np.asarray(estimate(jax.random.split(jax.random.key(0), 2000))) + 6.1407476)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.05


def test_a_foreign_density_is_summed_and_a_whole_gap_has_no_gradient():
    @jax.jit
    @jax.value_and_grad
    def observed(rate, y):
        return as_distribution(foreign.Poisson(rate * jnp.ones(2)))._observed_log_prob(y)

    expected = stats.poisson.logpmf([1, 5], 2).sum(), 6 / 2 - 2
    assert_allclose(observed(2.0, np.array([1.0, 5])), expected)
    assert_allclose(observed(2.0, np.full(2, np.nan)), 0)
    assert np.isnan(observed(2.0, np.array([1, np.nan]))[0])
    for y in ([1, 1.5], [1, -1.0]):
        assert observed(2.0, np.array(y))[0] == -np.inf


def test_a_value_outside_a_foreign_support_is_impossible():
    uniform = as_distribution(foreign.Uniform(0.0, 1.0, validate_args=False))
    assert jax.jit(uniform.log_prob)(2.0) == -np.inf


@pytest.mark.parametrize(("row", "message"), [([1, np.nan], "partly missing"), ([1, 1.5], "whole")])
def test_what_a_foreign_distribution_cannot_score_is_refused(row, message):
    with pytest.raises(ValueError, match=message):
        smc.filter(Pair(), [[1, 2], row], key=jax.random.key(0))


def test_an_hmm_takes_foreign_emissions():
    emissions, moves = foreign.Normal(jnp.array([0.0, 3.0]), 1.0), [[0.9, 0.1], [0.1, 0.9]]
    model = smc.HMM(initial_probs=[0.5, 0.5], transition_probs=moves, emissions=emissions)
    assert_allclose(smc.log_likelihood(model, [0, np.nan, 3]), -4.1492962)
