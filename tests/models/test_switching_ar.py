import itertools
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import smcjax as smc
from smcjax.models import MarkovSwitchingAR

KEY, GNP = jax.random.key(0), np.loadtxt(Path(__file__).with_name("gnp.csv"))
PROBS = np.array([[0.8, 0.1, 0.1], [0.3, 0.5, 0.2], [0.1, 0.3, 0.6]])
MEANS, AR = np.array([-1.0, 0.5, 2.0]), np.array([0.6, -0.3])
SMALL = MarkovSwitchingAR(transition_probs=PROBS, means=MEANS, ar=AR, noise_var=0.5)
STATIONARY = np.linalg.matrix_power(PROBS, 200)[0]
Z_COV = linalg.solve_discrete_lyapunov([AR, [1, 0]], np.diag([0.5, 0]))
HAMILTON = MarkovSwitchingAR(
    transition_probs=[[0.754673, 0.245327], [0.095915, 0.904085]],
    means=[-0.358811, 1.163516],
    ar=[0.013486, -0.057521, -0.246983, -0.212923],
    noise_var=np.exp(-0.262658) ** 2,
)


@pytest.mark.slow
def test_the_likelihood_is_the_sum_over_all_paths_of_regimes(precision):
    y = np.array([0.3, 1.9, -0.7, np.nan, 2.2, 1.1, -1.4])
    s = np.array(list(itertools.product(range(3), repeat=7))).T
    z, slope = y[:, None] - MEANS[s], Z_COV[0, 1] / Z_COV[0, 0]
    terms = [
        stats.norm.pdf(z[2], AR @ z[[1, 0]], 0.5**0.5),
        stats.norm.pdf(z[4], 0, Z_COV[0, 0] ** 0.5),
        stats.norm.pdf(z[5], slope * z[4], (Z_COV[0, 0] * (1 - slope**2)) ** 0.5),
        stats.norm.pdf(z[6], AR @ z[[5, 4]], 0.5**0.5),
    ]
    total = np.sum(STATIONARY[s[0]] * PROBS[s[:-1], s[1:]].prod(axis=0) * np.prod(terms, axis=0))
    assert_allclose(smc.log_likelihood(SMALL, y), np.log(total), rtol=1e-5)


def test_hamiltons_estimates_have_the_published_likelihood():
    assert_allclose(smc.log_likelihood(HAMILTON, GNP), -181.26339, atol=1e-5)


@pytest.mark.slow
def test_the_default_fit_finds_hamiltons_estimates(tmp_path):
    fit = smc.fit(MarkovSwitchingAR(num_regimes=2, order=4), GNP)
    assert fit.converged
    assert_allclose(fit.log_likelihood, -181.26339, atol=1e-4)
    assert_allclose(fit.bic, 9 * np.log(131) + 2 * 181.26339, atol=1e-3)  # of 135 quarters
    for found, expected in zip(*map(jax.tree.leaves, (fit.model, HAMILTON)), strict=True):
        assert_allclose(found, expected, atol=2e-3)
    assert_allclose(fit.std_errors.means, [0.2645396, 0.0745187], rtol=0.01)
    assert_allclose(fit.std_errors.ar, [0.1199942, 0.137663, 0.1069103, 0.1105311], rtol=0.01)
    smc.save(tmp_path / "fit", fit)
    assert_allclose(smc.load(tmp_path / "fit").posterior.probs, fit.posterior.probs, atol=1e-9)


@pytest.mark.slow
def test_a_simulation_is_stationary_from_its_first_step():
    x, y = jax.vmap(lambda key: smc.simulate(SMALL, 4, key=key))(jax.random.split(KEY, 40_000))
    cov = np.cov(np.transpose(y - MEANS[x["regime"]]))
    for t in range(3):
        assert_allclose(cov[t : t + 2, t : t + 2], Z_COV, atol=0.02)
    assert_allclose(np.mean(np.asarray(x["regime"]) == 0, axis=0), STATIONARY[0], atol=0.01)


@pytest.mark.slow
def test_a_long_forecast_is_stationary():
    found = smc.forecast(SMALL, GNP[:20], 30, key=KEY).observations
    mean = STATIONARY @ MEANS
    assert_allclose(found.mean[-1], mean, atol=0.04)
    assert_allclose(found.std[-1] ** 2, STATIONARY @ (MEANS - mean) ** 2 + Z_COV[0, 0], rtol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 0}, "order is 0"),
        ({"order": 1.5}, "order must be a Python int"),
        ({"num_regimes": 1}, "num_regimes is 1"),
        ({"num_regimes": 3, "order": 8}, "Lower num_regimes or order"),
        ({"order": 2, "ar": [0.5]}, r"ar has shape \(1,\)"),
        ({"ar": [1.5]}, "must be stationary"),
    ],
)
def test_impossible_orders_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MarkovSwitchingAR(**options)
