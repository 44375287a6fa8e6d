import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as smc
from smcjax import dist

from_data = smc.HMM.from_data


def calm_wild_calm(seed):
    return np.random.default_rng(seed).normal(0, np.repeat([1.0, 4, 1], 50))


def regimes(count, length=600, seed=0):
    rng = np.random.default_rng(seed)
    return np.cumsum((rng.random(length) < 0.04) * rng.integers(1, count, length)) % count, rng


@pytest.mark.slow
def test_regimes_that_differ_only_in_scale_are_found_on_every_seed():
    fits = [smc.fit(from_data(y, 2), y) for y in map(calm_wild_calm, range(40))]
    assert_allclose(fits[30].log_likelihood, -289.956, atol=1e-3)
    assert_allclose(fits[30].model.emissions.scale, [0.99, 4.23], atol=0.01)
    truth = smc.HMM(
        initial_probs=[1, 0],
        transition_probs=[[0.99, 0.01], [0.02, 0.98]],
        emissions=dist.Normal([0, 0], [1, 4]),
    )
    for seed, fit in enumerate(fits):
        assert fit.converged and fit.log_likelihood > smc.log_likelihood(
            truth, calm_wild_calm(seed)
        )


@pytest.mark.parametrize(
    ("loc", "scale"),
    [
        ([0, 0, 0], [1, 4, 16]),
        ([-2, 0, 1000], [1, 5, 1]),
        ([0, 2, 20, 22], [1, 5, 1, 5]),
        ([[0, 0], [3, 0], [6, 0]], [[1, 1], [1, 5], [1, 1]]),
    ],
)
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_start_has_each_regimes_level_and_scale_in_the_documented_order(loc, scale, unit):
    states, rng = regimes(len(loc), 2000)
    y = unit * (1e4 + rng.normal(np.array(loc)[states], np.array(scale)[states]))
    found = jax.device_get(from_data(y, len(loc)).emissions)
    assert_allclose((found.loc / unit - 1e4 - loc) / scale, 0, atol=0.3)
    assert_allclose(found.scale / unit, scale, rtol=0.25)


def test_regimes_that_differ_only_in_correlation_are_found_through_gaps():
    states, rng = regimes(2, 1000)
    a, b = rng.normal(size=(2, 1000))
    y = np.column_stack([a, np.where(states, 0.8, -0.8) * a + 0.6 * b])
    y[rng.random(y.shape) < 0.05] = np.nan
    cov = np.asarray(from_data(y, 2, dist.MultivariateNormal).emissions.cov)
    assert_allclose(np.sort(cov[:, 0, 1]), [-0.8, 0.8], atol=0.2)


@pytest.mark.parametrize("rates", [[0.2, 2.0], [1e8, 1e8 + 5e4, 2e8]])
def test_small_and_large_counts_start_at_their_rates(rates):
    states, rng = regimes(len(rates))
    found = from_data(rng.poisson(np.array(rates)[states]), len(rates), dist.Poisson)
    assert_allclose((np.asarray(found.emissions.rate) - rates) / np.sqrt(rates), 0, atol=0.3)


def test_gaps_are_no_regime_but_are_time_in_which_the_chain_moves():
    y, sparse = calm_wild_calm(0), np.full(1500, np.nan)
    sparse[::10] = y
    dense, found = jax.device_get([from_data(y, 2), from_data(sparse, 2)])
    assert_allclose(found.emissions.scale, dense.emissions.scale)
    assert_allclose(10 * found.transition_probs[0, 1], dense.transition_probs[0, 1])


def test_the_series_of_a_panel_are_not_joined_end_to_end():
    rng = np.random.default_rng(0)
    panel = smc.Panel([rng.normal(0, 1 + 9 * (i % 2), 3 + i % 3) for i in range(900)])
    found = jax.device_get(from_data(panel, 2))
    assert_allclose(found.emissions.scale, [1, 10], rtol=0.2)
    assert np.diag(found.transition_probs).min() > 0.9


@pytest.mark.slow
def test_a_fit_keeps_the_order_of_states_that_the_user_wrote():
    model = smc.HMM(
        initial_probs=[0.5, 0.5],
        transition_probs=[[0.9, 0.1], [0.1, 0.9]],
        emissions=dist.Normal([0, 0], [3, 1]),
    )
    assert_allclose(smc.fit(model, calm_wild_calm(30)).model.emissions.scale, [4.23, 0.99], 0.01)


def test_a_long_series_keeps_its_one_burst():
    y = np.zeros(200_000)
    y[123_457:123_461] = 5
    assert_allclose(from_data(y, 2, dist.Poisson).emissions.rate, [0, 5], atol=0.8)


def test_there_can_be_more_states_than_symbols():
    model = jax.device_get(from_data(np.tile([0, 0, 1], 50), 3, dist.Categorical))
    moves = model.transition_probs
    assert np.trace(moves @ moves @ moves) > 2 > 4 * np.trace(moves)  # a cycle of three
