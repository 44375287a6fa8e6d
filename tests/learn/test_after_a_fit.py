import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import smcjax as smc
from smcjax import dist
from smcjax.learn.residuals import tested as residual_tests
from tests.examples import NoisyAR, dense, noisy_ar_series
from tests.learn.batch.cases import Autoregression, exact

Y = noisy_ar_series(60)


@pytest.fixture(scope="module")
def fit():
    return smc.fit(Autoregression(), Y)


def half_life(model):
    return jnp.log(0.5) / jnp.log(model.phi)


class ByHalfLife(smc.Model):
    mean: float = 0.0
    half_life: float = smc.param(2.0, smc.positive)
    sigma: float = smc.param(1.0, smc.positive)

    def initial(self, u):
        return dist.Normal(0.0, self.sigma / jnp.sqrt(1 - 0.25 ** (1 / self.half_life)))

    def transition(self, x, u):
        return dist.Normal(0.5 ** (1 / self.half_life) * x, self.sigma)

    def observation(self, x, u):
        return dist.Delta(self.mean + x)


def test_the_interval_of_a_half_life_is_that_of_a_model_written_in_it(fit):
    wanted = smc.fit(ByHalfLife(), Y, method=smc.Kalman()).profile_interval("half_life")
    np.testing.assert_allclose(fit.profile_interval(half_life), wanted, 1e-4)


def test_a_function_of_two_parameters_has_the_exact_profile(fit):
    def loss(free, variance):
        phi = jnp.tanh(free[1])
        return -exact(free[0], phi, jnp.sqrt(variance * (1 - phi**2)), Y)

    for end in fit.profile_interval(lambda m: m.sigma**2 / (1 - m.phi**2), level=0.9):
        lowest = optimize.minimize(jax.jit(loss), [0, 0.5], (end,), method="Nelder-Mead").fun
        assert 2 * (fit.log_likelihood + lowest) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=2e-3)


@pytest.mark.slow
def test_an_interval_stops_at_the_end_of_a_range_or_has_no_end():
    y = np.random.default_rng(1).normal(size=12)
    found = smc.fit(smc.models.LocalLevel(), y)
    assert found.status.startswith("boundary")
    low, high = found.profile_interval(lambda m: m.level_var)
    assert abs(low) < 1e-6 and high == pytest.approx(found.profile_interval("level_var")[1], 1e-3)
    walk = smc.fit(smc.models.LocalLevel(), np.cumsum(y) + y[::-1] / 2)
    assert walk.profile_interval("obs_var")[0] == 0
    assert walk.profile_interval(lambda m: m.level_var / m.obs_var)[1] == np.inf


@pytest.mark.slow
def test_an_interval_follows_a_steep_function_and_a_logarithm_in_float32(float32):
    found = smc.fit(smc.models.LocalLevel(), smc.datasets.load("nile").y / 100)
    ends = np.array(found.profile_interval(lambda m: m.level_var**4)) ** 0.25
    np.testing.assert_allclose(ends, found.profile_interval("level_var"), 0.01)
    y = np.random.default_rng(1).normal(size=12)
    walk = smc.fit(smc.models.LocalLevel(), np.cumsum(y) + y[::-1] / 2)
    low, high = walk.profile_interval(lambda m: jnp.log(m.obs_var))
    assert low == -np.inf and np.exp(high) == pytest.approx(
        walk.profile_interval("obs_var")[1], 0.01
    )


@pytest.mark.slow
def test_a_coefficient_that_is_constrained_with_others_has_an_interval(fit):
    found = smc.fit(smc.models.AR(), Y).profile_interval("ar[0]")
    np.testing.assert_allclose(found, fit.profile_interval("phi"), 1e-4)


def test_a_function_must_give_one_number_that_moves(fit):
    with pytest.raises(ValueError, match="one finite number"):
        fit.profile_interval(lambda m: jnp.stack([m.phi, m.sigma]))
    with pytest.raises(ValueError, match="No free parameter moves"):
        fit.profile_interval(lambda m: 0 * m.phi)
    with pytest.raises(ValueError, match="rounding blurs"):
        fit.profile_interval(lambda m: m.phi + 1e15)


def test_fits_are_ranked_by_aic(fit):
    white = smc.fit(Autoregression(phi=0.0), Y, fixed="phi")
    table = smc.compare({"white": white, "ar": fit})
    lowest = stats.norm.logpdf(Y, Y.mean(), Y.std()).sum()
    excess = 2 * (fit.log_likelihood - lowest) - 2
    assert table.names == ("ar", "white") and table["delta_aic"] == pytest.approx([0, excess])
    assert table["weight"][1] == pytest.approx(1 / (1 + np.exp(excess / 2)))
    assert table.to_pandas().loc["white", "bic"] == pytest.approx(2 * np.log(60) - 2 * lowest)
    assert "0: Autoregression" in repr(smc.compare([fit, white]))


def test_likelihoods_of_different_things_are_not_compared(fit):
    for other in Y[:-1], 2 * Y, np.where(Y > 2, np.nan, Y):
        with pytest.raises(ValueError, match="different data"):
            smc.compare([fit, smc.fit(Autoregression(), other)])
    with pytest.raises(ValueError, match="have 0 and 1 diffuse states"):
        smc.compare([fit, smc.fit(smc.models.LocalLevel(), Y)])
    with pytest.raises(TypeError, match=r"results of smc\.fit"):
        smc.compare(fit)


def test_the_nile_has_the_published_diagnostics():
    """Durbin and Koopman (2012), section 2.12.1."""
    table = smc.fit(smc.models.LocalLevel(), smc.datasets.load("nile").y).test_residuals(9)
    found = dict(zip(table.names, table["statistic"].round(2), strict=True))
    assert [found[a] for a in ("Ljung-Box", "Jarque-Bera", "variance ratio")] == [8.84, 0.05, 0.61]


def test_residual_tests_keep_their_level_through_gaps_and_see_what_is_wrong():
    random = np.random.default_rng(0)
    rows = np.where(random.random((1000, 300)) < 0.3, np.nan, random.normal(size=(1000, 300)))
    p = np.array([residual_tests({0: row}, None)["p_value"] for row in rows])
    assert np.all(abs(np.mean(p < 0.05, axis=0) - 0.05) < 0.025)
    z = random.normal(size=400)
    wrong = z[1:] + z[:-1], z * np.tile(np.repeat([1, 4], 100), 2), z**3, z * np.linspace(1, 2, 400)
    p = np.diag([residual_tests({0: a}, None)["p_value"] for a in wrong])
    np.testing.assert_array_less(p, 1e-3)
    assert residual_tests({0: z}, None)["p_value"][2] == pytest.approx(stats.jarque_bera(z).pvalue)


def test_an_infinite_residual_counts_as_a_large_one():
    z = np.random.default_rng(0).normal(size=100)
    table = residual_tests({0: np.where(np.arange(100) == 7, np.inf, z)}, None)
    assert np.isfinite(table["p_value"]).all() and table["p_value"][2] < 1e-6
    assert "At step 7" in repr(table)


def test_a_stream_goes_on_from_a_fit():
    found = smc.fit(NoisyAR(), Y[:50], method=smc.Kalman())
    state = found.stream()
    for value in Y[50:]:
        state = smc.filter_step(found.model, state, value)
    log_likelihood, mean, _ = dense(found.model, Y)
    assert (state.log_likelihood, state.mean) == pytest.approx((log_likelihood, mean[-1]))
    assert state.num_steps == 60


@pytest.mark.slow
def test_particles_give_a_stream_and_an_interval_too():
    options = {"fixed": "noise", "key": jax.random.key(0)}
    found, wanted = (
        smc.fit(NoisyAR(), Y, **options),
        smc.fit(NoisyAR(), Y, method=smc.Kalman(), **options),
    )
    state, (_, mean, cov) = (
        smc.filter_step(found.model, found.stream(), 1.0),
        dense(found.model, [*Y, 1.0]),
    )
    assert abs(state.mean - mean[-1]) < 0.15 * cov[-1, -1] ** 0.5

    def product(model):
        return model.phi * model.sigma

    ours, theirs = (a.profile_interval(product) for a in (found, wanted))
    np.testing.assert_allclose(ours, theirs, atol=0.1 * np.ptp(theirs))
