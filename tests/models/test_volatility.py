import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as smc
from smcjax.models import StochasticVolatilityWithLeverage, StochasticVolatilityWithTErrors
from tests import reference

KEY, OIL = jax.random.key(0), smc.datasets.load("oil").y
MU, PHI, SIGMA, RHO = 1.0, 0.9, 0.5, -0.8
LEVERAGE = StochasticVolatilityWithLeverage(mu=MU, phi=PHI, sigma=SIGMA, rho=RHO)


def quadrature(y, mu, phi, sigma, rho=0.0, df=np.inf, x=np.linspace(-5, 7, 161)):  # noqa: B008
    """The log-likelihood, and the points and masses of the state after the last step."""
    h, total = x[1] - x[0], 0.0
    mass = h * stats.norm.pdf(x, mu, sigma / np.sqrt(1 - phi**2))
    for value in y:
        mean, std = mu + phi * (x - mu), sigma
        if not np.isnan(value):
            mass = mass * stats.t.pdf(value, df, scale=np.exp(x / 2))
            total += np.log(mass.sum())
            mean, std = mean + sigma * rho * value / np.exp(x / 2), sigma * np.sqrt(1 - rho**2)
        kernel = np.exp(-(np.minimum((x - mean[:, None]) / std, 30) ** 2) / 2)
        mass = mass / mass.sum() @ kernel * h / (std * np.sqrt(2 * np.pi))
    return total, x, mass / mass.sum()


def onwards(x, num_steps, rng):
    """States and returns, with each pair of shocks drawn jointly."""
    rows = []
    for _ in range(num_steps):
        shock, move = rng.multivariate_normal([0, 0], [[1, RHO], [RHO, 1]], len(x)).T
        rows.append((x, np.exp(x / 2) * shock))
        x = MU + PHI * (x - MU) + SIGMA * move
    return np.swapaxes(rows, 0, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (LEVERAGE, {"rho": RHO}),
        (StochasticVolatilityWithTErrors(mu=MU, phi=PHI, sigma=SIGMA, df=4.0), {"df": 4.0}),
    ],
    ids=["leverage", "t"],
)
def test_the_likelihood_with_gaps_is_that_of_quadrature(model, options):
    assert np.isnan(OIL[:40]).any()
    found = smc.log_likelihood(model, OIL[:40], method=smc.Grid(-5, 7, 161))
    assert_allclose(found, quadrature(OIL[:40], MU, PHI, SIGMA, **options)[0], atol=1e-6)


def test_a_simulation_with_leverage_has_the_moments_of_a_direct_one():
    rng, size = np.random.default_rng(0), 20_000
    direct = onwards(rng.normal(MU, SIGMA / np.sqrt(1 - PHI**2), size), 4, rng)
    draw = jax.vmap(lambda key: smc.simulate(LEVERAGE, 4, key=key), out_axes=1)
    found = np.array(draw(jax.random.split(KEY, size)))

    def products(x, y):
        z = np.vstack([np.ones(size), x - MU, np.tanh(y)])
        return z[:, None] * z

    differences = products(*found) - products(*direct)
    assert np.all(abs(differences.mean(axis=2)) <= 4 * differences.std(axis=2) / size**0.5)
    assert np.corrcoef(np.tanh(found[1, 2]), found[0, 3])[0, 1] < -0.2


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, smc.Grid(-5, 7, 161)], ids=["particles", "grid"])
def test_a_forecast_with_leverage_is_that_of_a_direct_simulation(method):
    rng, y = np.random.default_rng(0), np.append(OIL[:40], -6.0)
    _, points, masses = quadrature(y, MU, PHI, SIGMA, RHO)
    x, returns = onwards(rng.choice(points, 400_000, p=masses), 8, rng)
    states, observations = smc.forecast(LEVERAGE, y, 8, key=KEY, method=method)
    assert_allclose(states.mean, x.mean(axis=1), atol=0.06)
    assert_allclose(states.std, x.std(axis=1), rtol=0.05)
    assert_allclose(observations.std, returns.std(axis=1), rtol=0.04)
    assert_allclose(observations.quantile(0.05), np.quantile(returns, 0.05, axis=1), rtol=0.04)


@pytest.mark.slow
def test_the_default_fit_of_leverage_to_oil_reaches_the_exact_maximum():
    exact = json.loads((reference.folder() / "oracles.json").read_text())["oil_leverage"]
    y = OIL[~np.isnan(OIL)]
    fit = smc.fit(StochasticVolatilityWithLeverage(), y, key=KEY)
    estimates = {name: float(getattr(fit.model, name)) for name in exact["params"]}
    assert fit.converged
    assert abs(exact["loglik"] - quadrature(y, **estimates)[0]) < 0.02
    for name, error in exact["standard_errors"].items():
        assert getattr(fit.std_errors, name) == pytest.approx(error, rel=0.1)


@pytest.mark.slow
def test_the_default_fit_with_t_errors_is_at_the_maximum_of_quadrature():
    truth = StochasticVolatilityWithTErrors(mu=MU, phi=0.95, sigma=0.3, df=4.0)
    y = np.asarray(smc.simulate(truth, 700, key=KEY)[1])
    fit = smc.fit(StochasticVolatilityWithTErrors(), y, key=KEY)
    theta, steps = (
        np.array(jax.tree.leaves(fit.model)),
        np.diag(np.diag(fit.covariance) ** 0.5) / 100,
    )

    def exact(theta):
        return quadrature(y, *theta[:3], df=theta[3])[0]

    score = np.array([(exact(theta + d) - exact(theta - d)) / (2 * d.sum()) for d in steps])
    assert fit.converged
    assert score @ fit.covariance @ score / 2 < 0.02
