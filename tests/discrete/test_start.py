import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as smc
from smcjax import dist

REGIME = np.arange(400) // 50 % 2


def two_regimes(seed=0):
    y = np.random.default_rng(seed).poisson(10 + 50 * REGIME).astype(float)
    y[::17] = np.nan
    return y


@pytest.mark.parametrize(
    "family",
    "Normal LogNormal StudentT Laplace Gamma Poisson NegativeBinomial Binomial".split(),
)
def test_a_start_has_the_means_of_well_separated_regimes(family):
    model = smc.HMM.from_data(two_regimes(), 2, getattr(dist, family), total_count=100)
    assert_allclose(model.emissions._moments()[0], [10, 60], rtol=0.1)
    assert np.all(np.diag(model.transition_probs) > 0.9)


def test_a_start_from_a_panel_of_dicts_rules_out_no_symbol():
    y = two_regimes()
    series = {"pair": np.column_stack([y, two_regimes(1)]), "flag": REGIME, "symbol": 2 * REGIME}
    panel = smc.Panel([series, jax.tree.map(lambda a: a[:70], series)])
    families = {"pair": dist.MultivariateNormal, "flag": dist.Bernoulli, "symbol": dist.Categorical}
    model = smc.HMM.from_data(panel, 2, families, stationary=True)
    assert model.initial_probs is None
    assert_allclose(np.sort(model.emissions["pair"].loc, axis=0), [[10, 10], [60, 60]], rtol=0.15)
    assert np.all(np.asarray(model.emissions["symbol"].probs)[:, [0, 2]] > 0.1)
    assert np.all(np.abs(np.asarray(model.emissions["flag"].probs) - 0.5) < 0.4)


def test_a_start_follows_the_units_and_each_key_gives_its_own():
    def means(y, seed):
        return np.asarray(smc.HMM.from_data(y, 3, key=jax.random.key(seed)).emissions.loc)

    y = np.random.default_rng(0).normal(3 * REGIME)
    assert_allclose(means(1e-6 * y, 0), 1e-6 * means(y, 0))
    assert not np.allclose(means(y, 0), means(y, 1))


@pytest.mark.parametrize(
    ("y", "family", "message"),
    [
        (np.ones(9), dist.Normal, "varies too little"),
        (np.full(9, np.nan), dist.Normal, "no observations"),
        (np.column_stack([REGIME, np.ones(400)]), dist.Normal, "constant channel"),
        (REGIME, dist.LogNormal, "not all positive"),
        (2 * REGIME, dist.Bernoulli, "support of Bernoulli"),
        (REGIME, dist.Binomial, "total_count"),
        (REGIME, dist.Uniform, "no start for"),
        (REGIME, {"a": dist.Normal}, "dict of them"),
    ],
)
def test_data_that_give_no_start_are_refused(y, family, message):
    with pytest.raises((ValueError, TypeError), match=message):
        smc.HMM.from_data(y, 2, family)
