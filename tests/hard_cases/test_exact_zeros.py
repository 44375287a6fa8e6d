import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as smc
from smcjax import dist

STATES = np.repeat([0, 1, 2], 50)
RATES = np.array([[1, 0, 5], [4, 0, 0], [9, 2, 1]])
BOTH = pytest.mark.parametrize("optimizer", [None, smc.EM()])


def left_to_right(emissions):
    moves = [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]
    return smc.HMM(initial_probs=[1, 0, 0], transition_probs=moves, emissions=emissions)


@pytest.mark.slow
@BOTH
def test_a_fit_goes_on_when_em_takes_a_rate_to_zero(optimizer):
    for seed in range(20):
        y = np.random.default_rng(seed).poisson(RATES[STATES])
        fit = smc.fit(left_to_right(dist.Poisson(RATES + 1)), y, optimizer=optimizer)
        assert fit.status.startswith("boundary") and "rate[0, 1]" in fit.status
        known_path = stats.poisson.logpmf(y, y.reshape(3, 50, 3).mean(axis=1)[STATES]).sum()
        assert fit.log_likelihood > known_path + 2 * np.log(0.02 * 0.98**49) - 1e-6
        if seed == 7:
            assert_allclose(fit.log_likelihood, -564.312, atol=1e-3)


@pytest.mark.slow
@BOTH
def test_chances_of_zero_and_one_are_fitted_and_named(optimizer):
    """Certain outcomes tell the path, and so the maximum."""
    chances = np.array([[1, 0, 0.5], [0.5, 1, 0], [0, 0.5, 1]])
    y = np.random.default_rng(0).binomial(30, chances[STATES])
    fit = smc.fit(
        left_to_right(dist.Binomial(30, probs=0.2 + 0.6 * chances)), y, optimizer=optimizer
    )
    best = stats.binom.logpmf(y, 30, y.reshape(3, 50, 3).mean(axis=1)[STATES] / 30).sum()
    assert_allclose(fit.log_likelihood, best + 2 * np.log(0.02 * 0.98**49), atol=1e-5)
    assert fit.converged and "probs[0, 0]" in fit.status and "probs[0, 1]" in fit.status


class Counts(smc.Model):
    rates: jax.Array = smc.param([1.0, 1.0], smc.positive)

    def initial(self, u):
        return dist.Bernoulli(probs=0.5)

    def transition(self, x, u):
        return self.initial(u)

    def observation(self, x, u):
        return dist.Poisson(self.rates)

    def observation_statistics(self, x, y, u):
        return y, 1.0

    def m_step(self, statistics, fixed):
        return {"rates": statistics.observation[0] / statistics.observation[1]}


@pytest.mark.slow
def test_a_models_own_m_step_may_land_on_the_end_of_an_open_range():
    y = np.column_stack([np.arange(30) % 5, np.zeros(30)])
    fit = smc.fit(Counts(), y, method=smc.ForwardBackward(), optimizer=smc.EM())
    assert fit.status.startswith("boundary")
    assert_allclose(fit.model.rates, [2, 0], atol=1e-8)


class Tables(smc.Model):
    """Each input picks a transition matrix. No table is constrained, so any entry can move."""

    first: jax.Array
    moves: jax.Array
    symbols: jax.Array

    def initial(self, u):
        return dist.Categorical(probs=self.first)

    def transition(self, x, u):
        return dist.Categorical(probs=self.moves[0 if u is None else u.astype(int), x])

    def observation(self, x, u):
        return dist.Categorical(probs=self.symbols[x])


def tables(theta):
    a, b, c, d, e = theta
    moves = [[[1 - b, b], [0.3, 0.7]], [[0.6 - e, 0.4 + e], [c, 1 - c]]]
    return jnp.array([1 - a, a]), jnp.array(moves), jnp.array([[0.8 - d, 0.2, d], [0.1, 0.4, 0.5]])


def over_all_paths(theta, y, inputs):
    first, moves, symbols = tables(theta)
    x = np.array(list(itertools.product(range(2), repeat=len(y))))
    joint = first[x[:, 0]] * moves[inputs[1:], x[:, :-1], x[:, 1:]].prod(1) * symbols[x, y].prod(1)
    return jnp.log(joint.sum())


@pytest.mark.parametrize("order", [jax.grad, pytest.param(jax.hessian, marks=pytest.mark.slow)])
def test_derivatives_at_zero_probabilities_that_change_in_time_are_those_over_all_paths(order):
    y, inputs, zero = np.array([1, 0, 1, 2, 0, 1]), np.array([0, 0, 0, 1, 1, 0]), np.zeros(5)

    def log_likelihood(theta):
        first, moves, symbols = tables(theta)
        model = Tables(first=first, moves=moves, symbols=symbols)
        return smc.log_likelihood(model, y, inputs=inputs, method=smc.ForwardBackward())

    exact = jax.jit(order(lambda theta: over_all_paths(theta, y, inputs)))(zero)
    assert_allclose(jax.jit(order(log_likelihood))(zero), exact, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("inputs", [None, np.zeros(3)])
def test_the_curvature_at_a_zero_is_right_where_the_pass_is_in_logarithms(inputs):
    """The second value is 1,250 nats likelier in a state that the third rules out."""
    y, x = np.array([25.0, 50, -25]), np.array(list(itertools.product(range(2), repeat=3)))
    logs = stats.norm.logpdf(y, 50.0 * x).sum(axis=1)

    class Levels(Tables):
        def observation(self, x, u):
            return dist.Normal(50.0 * x, 1.0)

    def parts(theta):
        a, b = theta
        return jnp.array([1 - a, a]), jnp.array([[0.5 - b, 0.5 + b], [0.0, 1]])

    def log_likelihood(theta):
        first, moves = parts(theta)
        model = Levels(first=first, moves=moves[None], symbols=0.0)
        return smc.log_likelihood(model, y, inputs=inputs, method=smc.ForwardBackward())

    def exact(theta):
        first, moves = parts(theta)
        possible = np.all(np.diff(x) >= 0, axis=1)
        weights = np.exp(np.where(possible, logs - logs[possible].max(), -np.inf))
        return jnp.log(first[x[:, 0]] * moves[x[:, :-1], x[:, 1:]].prod(1) @ weights)

    for order in jax.grad, jax.hessian:
        found, wanted = (jax.jit(order(f))(np.zeros(2)) for f in (log_likelihood, exact))
        assert_allclose(found, wanted, atol=1e-9)
