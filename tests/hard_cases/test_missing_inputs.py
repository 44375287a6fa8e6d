"""An input may be NaN at a gap, if nothing that is observed or carried forward depends on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import smcjax as smc
from smcjax import dist
from smcjax.cli import main
from smcjax.core.influence import IN_ANY_WAY, influenced

nan, KEY, KALMAN = np.nan, jax.random.key(0), smc.Kalman()
RANDOM = np.random.default_rng(0)
U = np.column_stack([RANDOM.normal(size=30), RANDOM.uniform(2.5, 6, 30)])
Y = 1.5 * np.log(U[:, 1] - 2) + RANDOM.normal(size=30) + U[:, 0]
GAPS = np.isin(np.arange(30), [0, 7, 8, 29])
Y[GAPS] = U[GAPS, 1] = nan
slow = pytest.mark.slow


class Driven(smc.Model):
    """The first input drives the state. The second, for which 0 and 1 are invalid, is seen."""

    effect: float = 1.0
    noise: float = smc.param(0.8, smc.positive)

    def initial(self, u):
        return dist.Normal(u[0], 1.0)

    def transition(self, x, u):
        return dist.Normal(0.5 * x + u[0], 1.0)

    def observation(self, x, u):
        return dist.Normal(x + self.effect * jnp.log(u[1] - 2), self.noise)


class Channels(smc.Model):
    """Counts with an exposure for each channel, and no state to speak of."""

    rate: float = smc.param(2.0, smc.positive)

    def initial(self, u):
        return dist.Categorical(probs=jnp.ones(1))

    def transition(self, x, u):
        return self.initial(u)

    def observation(self, x, u):
        return dist.Poisson(self.rate * u)

    def default_method(self):
        return smc.ForwardBackward()


def dense(effect=1.0, noise=0.8):
    """The log-likelihood of `Driven`, its slope in `effect`, and the best `effect`."""
    mixing = np.linalg.inv(np.eye(30) - 0.5 * np.eye(30, k=-1))[~GAPS]
    cov, column = mixing @ mixing.T + noise**2 * np.eye(26), np.log(U[~GAPS, 1] - 2)
    residual, weights = Y[~GAPS] - mixing @ U[:, 0] - effect * column, np.linalg.solve(cov, column)
    slope = weights @ residual
    return (
        stats.multivariate_normal.logpdf(residual, cov=cov),
        slope,
        effect + slope / (weights @ column),
    )


def test_a_regressor_of_the_observation_may_be_missing_where_y_is():
    posterior = smc.filter(Driven(), Y, inputs=U, method=KALMAN)
    assert_allclose(posterior.log_likelihood, dense()[0])
    assert np.isfinite(posterior.mean).all()
    assert_array_equal(np.isnan(posterior.predictions.mean), GAPS)


@slow
@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (KALMAN, 1e-8),
        (smc.LaplaceApproximation(), 1e-6),
        (smc.Grid(-9, 9, 200), 1e-4),
        (smc.Particles(2000), 0.15),
    ],
    ids=lambda a: type(a).__name__,
)
def test_the_score_is_right_in_every_engine_even_if_the_data_are_traced(method, tolerance):
    def log_likelihood(model, y, u):
        return smc.log_likelihood(model, y, inputs=u, method=method, key=KEY)

    value, score = jax.jit(jax.value_and_grad(log_likelihood))(Driven(), Y, U)
    assert_allclose([value, score.effect], dense()[:2], atol=tolerance)
    assert np.isfinite(score.noise)


@slow
def test_a_fit_its_file_its_forecast_and_a_batch_ignore_the_missing_inputs(tmp_path):
    options = {"method": KALMAN, "fixed": "noise"}
    fit = smc.fit(Driven(), pd.Series(Y), inputs=pd.DataFrame(U), **options)
    assert_allclose(fit.model.effect, dense()[2], atol=1e-4)
    smc.save(tmp_path / "fit", fit)
    assert_array_equal(np.load(tmp_path / "fit")["fit/data/inputs"], U)
    posterior = smc.load(tmp_path / "fit", Driven()).posterior
    assert_allclose(posterior.mean, fit.posterior.mean)
    assert_array_equal(np.isnan(posterior.predictions.quantile(0.3)), GAPS)
    ahead = smc.forecast(fit.model, Y, 1, inputs=U, future_inputs=[[1.0, 3]], method=KALMAN)
    assert_allclose(ahead.observations.mean, [0.5 * posterior.mean[-1] + 1])
    fits = smc.fit_batch(Driven(), smc.Panel([Y, Y[:9]], [U, U[:9]]), **options)
    assert_allclose(fits.model.effect[0], dense()[2], atol=1e-4)
    assert_array_equal(np.isnan(fits[1].posterior.predictions.mean)[:9], GAPS[:9])


@slow
def test_a_ready_made_regression_finds_its_start_and_its_maximum(float32):
    model = smc.models.RegressionWithARMAErrors(coefficients=np.zeros(2), ar=[0.0], ma=[])
    fit = smc.fit(model, Y, inputs=U)
    filled = smc.fit(model, Y, inputs=np.nan_to_num(U, nan=-5))
    assert fit.converged
    assert_allclose(fit.model.coefficients, filled.model.coefficients, atol=1e-3)


def test_each_channel_needs_only_its_own_input():
    y, exposure = np.array([[1, 4], [nan, 2], [0, nan]]), np.array([[1, 2], [nan, 3], [1, nan]])
    right = np.nansum(stats.poisson.logpmf(y, 2 * exposure))
    assert_allclose(smc.log_likelihood(Channels(), y, inputs=exposure), right)
    with pytest.raises(ValueError, match=r"index 1, and Channels\.observation reads"):
        smc.log_likelihood(Channels(), y, inputs=exposure[:, ::-1])


@slow
def test_a_stream_goes_on_learning_after_a_missing_input_for_which_1_is_invalid():
    class Odds(Channels):
        def observation(self, x, u):
            return dist.Poisson(self.rate * u / (1 - u))

    def first(model):
        return smc.filter_init(model, nan, inputs=nan).log_likelihood

    assert jax.grad(first)(Odds()).rate == 0
    random = np.random.default_rng(1)
    share = random.uniform(0.3, 0.7, 2000)
    y = random.poisson(5 * share / (1 - share)).astype(float)
    y[::10] = share[::10] = nan
    state = smc.online_init(Odds(), y[0], inputs=share[0])
    state, _ = jax.lax.scan(
        lambda s, row: (smc.online_step(s, row[0], inputs=row[1]), None), state, (y[1:], share[1:])
    )
    assert_allclose(state.model.rate, np.nansum(y) / np.nansum(share / (1 - share)), rtol=0.02)


def test_an_input_that_the_state_needs_is_refused_even_if_its_coefficient_is_zero():
    with pytest.raises(ValueError, match=r"index 7, and ARMAX\.transition reads"):
        smc.fit(smc.models.ARMAX(coefficients=[0.0]), Y[:9], inputs=np.r_[1, U[1:9, 1]])
    with pytest.raises(ValueError, match=r"index 0, and Driven\.initial reads"):
        smc.filter_init(Driven(), nan, inputs=[nan, 3], method=KALMAN)


def test_inputs_are_still_needed_beside_an_observation_and_for_a_forecast():
    with pytest.raises(ValueError, match="inputs is not finite at index 0, 1"):
        smc.filter_init(Driven(), 1.0, inputs=[0, nan], method=KALMAN)
    with pytest.raises(ValueError, match="future_inputs is not finite"):
        smc.forecast(Driven(), Y, 1, inputs=U, future_inputs=[[0, nan]], method=KALMAN)


def test_recursive_least_squares_skips_a_row_that_is_all_missing():
    fit = smc.models.RecursiveLeastSquares(1).update([2.0], 6.0).update([nan], nan)
    assert_allclose(fit.coefficients, [3])


@pytest.mark.parametrize(
    ("function", "reached"),
    [
        (lambda u, k: jnp.where(u > 0, 1, 2), [0, 1, 0]),
        (lambda u, k: 0 * u[::-1][:2], [0, 1]),
        (lambda u, k: u[np.array([2, -2, 0])], [0, 1, 0]),
        (lambda u, k: jnp.stack([u[-1], u[k], jax.nn.softplus(u)[0]]), [0, 1, 0]),
        (lambda u, k: jnp.stack([u, jnp.ones(3)]).sum(axis=1), [1, 0]),
        (lambda u, k: jnp.cumsum(u)[2:], [1]),
        (lambda u, k: jnp.arange(5.0)[u.astype(int)[1]][None], [1]),
    ],
)
def test_dependence_is_followed_entry_by_entry(function, reached):
    found = jax.jit(lambda marks: influenced(function, marks, np.ones(3), 0))
    assert_array_equal(found(np.array([0, IN_ANY_WAY, 0])), reached)


@slow
def test_the_command_takes_a_row_that_lacks_both_y_and_its_regressor(tmp_path, capsys):
    pd.DataFrame({"t": range(30), "y": Y, "u": U[:, 1]}).to_csv(tmp_path / "y.csv", index=False)
    flags = [str(tmp_path / "y.csv"), "--input", "u", "--order", "1,0"]
    assert main(["fit", "arma", *flags]) == 0
    assert main(["fit", "armax", *flags]) == 2
    assert "Row 2, column 'u'" in capsys.readouterr().err
    assert main(["fit", "arma", *flags, "--forecast", "1"]) == 2
    assert "needs the inputs" in capsys.readouterr().err
