import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal, stats

import smcjax as smc
from smcjax import dist
from smcjax.models import (
    AR,
    ARMA,
    ConstantVelocity,
    LinearSDE,
    LocalLevel,
    LocalLinearTrend,
    PoissonAR,
    RegressionWithARMAErrors,
    StochasticVolatility,
)

T = np.arange(84)
SDE = {"drift_matrix": [[-1.0]], "diffusion_cov": [[1.0]], "observation_cov": [[1.0]]}


def autoregression(ar, seed=0, length=84):
    noise = np.random.default_rng(seed).normal(size=length + 300)
    return signal.lfilter([1], [1, *-np.array(ar)], noise)[300:]


def dense_maximum(y, correlation, ranges):
    """Of a stationary Gaussian, over a grid and then by simplex, with its mean and scale solved."""
    seen = np.flatnonzero(~np.isnan(y))

    def loss(theta):
        with np.errstate(all="ignore"):
            matrix = correlation(theta, abs(seen[:, None] - seen))
        if not np.isfinite(matrix).all() or np.linalg.eigvalsh(matrix)[0] < 1e-9:
            return 1e9
        weights = np.linalg.solve(matrix, np.ones(len(seen)))
        z = y[seen] - weights @ y[seen] / weights.sum()
        variance = z @ np.linalg.solve(matrix, z) / len(z)
        return -stats.multivariate_normal(cov=variance * matrix).logpdf(z)

    return -optimize.brute(loss, ranges, Ns=30, full_output=True)[1]


@pytest.mark.slow
def test_an_autoregression_seen_every_seventh_step_reaches_its_maximum():
    y = np.full(84, np.nan)
    y[::7] = [1, 2, 3, 4, 5, 4, 3, 2, 1, 0, -1, -2]
    fit = smc.fit(AR(), y)
    assert fit.status == "converged"
    assert_allclose([fit.model.ar[0], fit.log_likelihood], [0.9849, -17.440], atol=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seen", [T % 3 == 0, T % 20 < 4, np.isin(T, T**2 // 7)])
@pytest.mark.parametrize("ar", [0.95, -0.95])
def test_a_sparse_autoregression_reaches_the_dense_maximum(ar, seen):
    y = np.where(seen, 1e4 + 50 * autoregression([ar]), np.nan)
    best = dense_maximum(y, lambda theta, lag: theta[0] ** lag, [(-0.99, 0.99)])
    assert smc.fit(AR(), y).log_likelihood == pytest.approx(best, abs=1e-3)


@pytest.mark.slow
def test_a_cycle_is_told_from_its_aliases():
    def correlation(partial, lag):
        rho = [1, partial[0]]
        while len(rho) < 240:
            rho.append(partial[0] * (1 - partial[1]) * rho[-1] + partial[1] * rho[-2])
        return np.array(rho)[lag]

    y = np.where(np.arange(240) % 3, np.nan, autoregression([0.3, -0.85], length=240))
    best = dense_maximum(y, correlation, 2 * [(-0.97, 0.97)])
    assert smc.fit(AR(ar=[0, 0]), y).log_likelihood > best - 1e-3


def test_gaps_do_not_shrink_the_start_of_an_autoregression():
    y = autoregression([0.9], length=4000)
    y[np.random.default_rng(1).random(4000) < 0.4] = np.nan
    (start,) = AR().starting_points(y, None)
    assert_allclose([start.ar[0], start.noise_var], [0.9, 1], rtol=0.11)  # 3 standard errors


def test_a_regressor_far_from_zero_starts_as_the_same_one_near_it():
    y, model = 0.3 * T + autoregression([0.6]), RegressionWithARMAErrors(coefficients=[0.0])
    near, far = (model.starting_points(y, origin + T)[0] for origin in (0.0, 1.7e9))
    slope, intercept = np.polyfit(T, y, 1)
    assert_allclose([far.coefficients[0], far.mean], [slope, intercept - 1.7e9 * slope])
    assert_allclose([*far.ar, *far.ma, far.noise_var], [*near.ar, *near.ma, near.noise_var])


@pytest.mark.parametrize(
    ("model", "inputs"),
    [
        (ARMA(ar=[0, 0]), None),
        (LocalLevel(), None),
        (LocalLinearTrend(period=4), None),
        (ConstantVelocity(num_axes=1), 1 + T % 2),
        (LinearSDE(**SDE, drift_offset=[0.0]), 1 + T % 2),
    ],
)
@pytest.mark.parametrize("seen", [T >= 0, T % 4 == 0])
def test_a_start_follows_the_units_of_the_data(model, inputs, seen):
    y = np.where(seen, 5 + autoregression([0.9]), np.nan)
    small, large = (model.starting_points(scale * y, inputs)[0] for scale in (1e-6, 1e6))
    for name in model._dynamic:
        if not (name.startswith("initial") or getattr(model, name) is None):
            power = 2 if name[-3:] in ("var", "cov") else name in ("mean", "drift_offset")
            assert_allclose(getattr(large, name), 1e12**power * getattr(small, name))


def test_a_structural_start_allows_for_each_channel_and_for_the_time_between_observations():
    y = np.random.default_rng(0).normal(size=(4000, 2)).cumsum(axis=0) * [1, 1e4]
    y[np.arange(4000) % 10 != 0, 0] = y[np.arange(4000) % 10 != 5, 1] = np.nan
    model = LocalLevel(level_var=[1.0, 1.0], obs_var=[1.0, 1.0], initial_mean=[0.0, 0.0])
    assert_allclose(model.starting_points(y, None)[0].level_var, [1 / 3, 1e8 / 3], rtol=0.25)


@pytest.mark.parametrize("every", [1, 7])
def test_a_latent_autoregression_starts_near_the_truth(every):
    rng, seen = np.random.default_rng(0), np.arange(20_000) % every == 0
    x, u = 0.15 * autoregression([0.98], 1, 20_000), 1e6 + rng.normal(size=20_000)
    returns = np.where(seen, rng.normal(0, np.exp((x - 18) / 2)), np.nan)
    counts = np.where(seen, rng.poisson(np.exp(x + 9 + (u - 1e6) / 2)), np.nan)
    (volatility,) = StochasticVolatility().starting_points(returns, None)
    (rate,) = PoissonAR(coefficients=[0.0]).starting_points(counts, u)
    assert_allclose([volatility.mu, rate.mu + 1e6 * rate.coefficients[0]], [-18, 9], atol=0.3)
    assert_allclose(rate.coefficients, 0.5, atol=0.05)
    for start in volatility, rate:
        assert 0.85 < start.phi < 1
        assert_allclose(start.sigma / np.sqrt(1 - start.phi**2), x.std(), rtol=0.25)


def test_values_that_were_given_are_where_a_latent_autoregression_starts():
    (start,) = PoissonAR(mu=1.0, sigma=0.3).starting_points(T % 9.0, None)
    assert (start.mu, start.phi, start.sigma) == (1.0, 0.5, 0.3)


@pytest.mark.slow
def test_a_diffusion_is_fitted_in_any_units_of_value_and_of_time():
    y = 5 + autoregression([0.9]) + np.random.default_rng(1).normal(size=84)
    best = dense_maximum(
        y, lambda theta, lag: np.where(lag, theta[1] * theta[0] ** lag, 1), 2 * [(0.05, 0.95)]
    )
    model = LinearSDE(**SDE, drift_offset=[0.0])
    for scale, step in (1, 1), (1e6, 3600), (1e-6, 1e-3):
        fit = smc.fit(model, scale * y, inputs=np.full(84, step, float))
        assert fit.log_likelihood + 84 * np.log(scale) == pytest.approx(best, abs=1e-3)


@pytest.mark.slow
def test_a_panel_starts_from_all_its_series():
    """The longest has no observations, and no other has enough for a start of its own."""
    pairs = [[a, np.nan, np.nan, b] for a, b in autoregression([0.9], length=120).reshape(-1, 2)]
    fit = smc.fit(AR(), smc.Panel([np.full(6, np.nan), *map(np.array, pairs)]))
    a, b = np.array(pairs)[:, [0, 3]].T - np.nanmean(pairs)
    assert fit.model.ar[0] ** 3 == pytest.approx(2 * a @ b / (a @ a + b @ b), abs=1e-4)


class Level(smc.Model):
    mu: float = 0.0
    sigma: float = smc.param(1.0, smc.positive)

    def initial(self, u):
        return dist.Normal(self.mu, self.sigma)

    def transition(self, x, u):
        return dist.Normal((x + self.mu) / 2, self.sigma)

    def observation(self, x, u):
        return dist.Normal(x, 1.0)

    def default_method(self):
        return smc.Kalman()


SEVENS = np.where(T % 3, np.nan, 7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "y", "options"),
    [
        (AR(), np.full(84, 7.0), {}),
        (AR(), SEVENS, {}),
        (LinearSDE(**SDE, drift_offset=[0.0]), SEVENS, {"inputs": np.ones(84)}),
        (PoissonAR(), SEVENS, {"method": smc.Grid(1.9, 2.0)}),
        (Level(), SEVENS, {}),
        (
            smc.HMM(transition_probs=np.full((2, 2), 0.5), emissions=dist.Poisson([1, 2])),
            SEVENS,
            {},
        ),
    ],
)
def test_a_constant_series_is_flagged_and_forecasts_its_value(model, y, options):
    with pytest.warns(UserWarning, match="the series is constant"):
        fit = smc.fit(model, y, **options)
    future = np.ones(3) if "inputs" in options else None
    ahead = smc.forecast(fit.model, y, 3, future_inputs=future, key=jax.random.key(0), **options)
    assert_allclose(ahead.observations.mean, 7, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "name"), [(AR(), "mean"), (Level(), "mu")])
def test_each_constant_series_of_a_batch_is_at_its_own_level(model, name):
    panel = smc.Panel([SEVENS, autoregression([0.5]), np.full(84, -3e5)])
    with pytest.warns(UserWarning, match="2 of 3 fits did not converge"):
        fits = smc.fit_batch(model, panel)
    assert_allclose([getattr(fits[i].model, name) for i in (0, 2)], [7, -3e5])
