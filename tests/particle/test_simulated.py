"""Inference for a model that can only be simulated, against the Kalman filter of the same model."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import smcjax as smc
from smcjax import dist
from tests.simulators import Simulated, Visible, series

KEY, Y = jax.random.key(0), series(60)
Y[7] = np.nan
MODEL, MANY = Simulated(phi=0.9), smc.Particles(8192)
EXACT = smc.smooth(Visible(phi=0.9), Y, method=smc.Kalman())


class Deaths(smc.Model):
    """An integer in a dict, drawn by an object that only has `sample`."""

    survival: float = smc.param(0.7, smc.interval(0, 1))

    def initial(self, u):
        return dist.Simulator(lambda key: {"alive": jnp.asarray(6)})

    def transition(self, x, u):
        class Thinning:
            def sample(_, key):
                lives = jax.random.uniform(key, (6,)) < self.survival
                return {"alive": jnp.sum(lives & (jnp.arange(6) < x["alive"]))}

        return Thinning()

    def observation(self, x, u):
        return dist.Poisson(x["alive"])


def test_the_filter_its_stream_and_its_forecast_match_the_kalman_filter():
    exact = smc.filter(Visible(phi=0.9), Y, method=smc.Kalman())
    found = smc.filter(MODEL, Y, key=KEY, method=MANY)
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.4)
    np.testing.assert_allclose(found.mean, exact.mean, atol=0.1)
    state = smc.filter_init(MODEL, Y[0], key=KEY, method=MANY)
    for y in Y[1:10]:
        state = smc.filter_step(MODEL, state, y)
    assert state.mean == pytest.approx(found.mean[9])
    ahead = smc.forecast(MODEL, Y, 3, key=KEY, method=MANY).observations
    wanted = smc.forecast(Visible(phi=0.9), Y, 3, method=smc.Kalman()).observations
    np.testing.assert_allclose([ahead.mean, ahead.std], [wanted.mean, wanted.std], atol=0.06)


def test_an_integer_state_matches_the_forward_algorithm():
    y, n = np.array([5, 3, 4, 1, 2]), np.arange(7)
    moves, p = stats.binom.pmf(n, n[:, None], 0.7), 1.0 * (n == 6)
    for t, seen in enumerate(y):
        p = (p @ moves if t else p) * stats.poisson.pmf(seen, n)
    found = smc.smooth(Deaths(), y, key=KEY, method=MANY)
    assert found.log_likelihood == pytest.approx(np.log(p.sum()), abs=0.05)
    assert found.mean["alive"][-1] == pytest.approx(p @ n / p.sum(), abs=0.06)
    assert smc.simulate(Deaths(), 4, key=KEY)[0]["alive"].dtype == int


@pytest.mark.parametrize("smoother", ["auto", "genealogy"])
def test_the_smoother_is_as_good_as_its_effective_sample_size_says(smoother):
    found = smc.smooth(MODEL, Y, key=KEY, method=smc.Particles(8192, smoother=smoother))
    errors = (found.mean - EXACT.mean) / EXACT.std * np.sqrt(found.ess)
    assert 0.6 < np.sqrt(np.mean(errors**2)) < 1.4
    assert np.all(found.lags >= np.minimum(20, np.arange(60)[::-1]))
    products = found.expect_pairs(jnp.multiply) - EXACT.expect_pairs(jnp.multiply)
    assert abs(products.mean()) < 0.05


def test_the_lag_grows_for_as_long_as_enough_ancestors_are_left():
    found = smc.smooth(MODEL, Y, key=KEY, method=smc.Particles(2048, lag=0))
    assert np.all(found.ess >= 2 * 2048**0.5 - 1e-6)
    assert 5 < found.lags[0] < 59


def test_paths_that_come_from_few_particles_are_flagged():
    with pytest.warns(UserWarning, match="collapsed at step 0"):
        smc.sample_paths(MODEL, series(600), 5, key=KEY, method=smc.Particles(256))
    paths = smc.sample_paths(MODEL, Y, 2000, key=KEY, method=MANY)
    np.testing.assert_allclose(paths.mean(0), EXACT.mean, atol=0.3)


@pytest.mark.parametrize(
    "call",
    [
        lambda: smc.filter(MODEL, Y, key=KEY, method=smc.Particles(proposal="laplace")),
        lambda: smc.filter(MODEL, Y, key=KEY, method=smc.Particles(marginal=True)),
        lambda: smc.smooth(MODEL, Y, key=KEY, method=smc.Particles(smoother="pairwise")),
        lambda: smc.most_likely_path(MODEL, Y, key=KEY),
        lambda: smc.em_step(MODEL, Y, key=KEY),
        lambda: smc.fit(MODEL, Y, key=KEY, optimizer=smc.EM()),
        lambda: smc.fit(MODEL, Y, key=KEY, optimizer=smc.Newton()),
        lambda: smc.fit(MODEL, Y, key=KEY, optimizer=optax.adam(0.1)),
        lambda: smc.fit_batch(MODEL, smc.Panel([Y, Y]), key=KEY, shared="phi"),
        lambda: smc.online_init(MODEL, 1.0, key=KEY),
        lambda: jax.grad(lambda m: smc.log_likelihood(m, Y, key=KEY))(MODEL),
        lambda: smc.filter(MODEL, Y, method=smc.Kalman()),
        lambda: smc.filter(MODEL, Y, method=smc.ExtendedKalman()),
        lambda: smc.filter(MODEL, Y, method=smc.UnscentedKalman()),
        lambda: smc.filter(MODEL, Y, method=smc.LaplaceApproximation()),
        lambda: smc.filter(MODEL, Y, method=smc.Grid(-9.0, 9.0, 50)),
        lambda: smc.filter(Deaths(), [1, 2], method=smc.ForwardBackward()),
    ],
)
def test_what_needs_a_density_is_refused_before_it_compiles(call, compiled):
    with pytest.raises(ValueError, match=r"can only be simulated\W.*(Use|use|Leave|Fit)"):
        call()
    assert not [name for name in compiled if "history" in name or "run" in name]


def test_nan_in_a_part_that_is_not_observed_is_named_with_its_step():
    class Leaks(smc.Model):
        rate: float = 1.0

        def initial(self, u):
            return dist.Simulator(lambda key: {"seen": 0.0, "stock": 2.5})

        def transition(self, x, u):
            left = x["stock"] - self.rate + 0 * jnp.sqrt(x["stock"] - self.rate)
            return dist.Simulator(lambda key: {"seen": jax.random.normal(key), "stock": left})

        def observation(self, x, u):
            return dist.Normal(x["seen"], 1.0)

    with pytest.warns(UserWarning, match=r"transition draws NaN in x\['stock'\] at step 3\."):
        assert smc.filter(Leaks(), Y[:9], key=KEY).first_bad_step == 3
    with pytest.warns(UserWarning, match=r"NaN in x\['stock'\] at step 3"):
        smc.simulate(Leaks(), 9, key=KEY)
    state = smc.filter_init(Leaks(rate=3.0), 0.0, key=KEY)
    with pytest.warns(UserWarning, match=r"NaN in x\['stock'\] at step 1"):
        smc.filter_step(Leaks(rate=3.0), state, 0.0)
    with pytest.warns(UserWarning, match="at step 3 of series 1"):
        assert np.isnan(smc.log_likelihood(Leaks(), smc.Panel([Y[:2], Y[:9]]), key=KEY))


def test_an_observation_that_no_particle_explains_is_named():
    with pytest.warns(UserWarning, match="can explain the observation at step 2"):
        assert smc.log_likelihood(Deaths(survival=1e-9), [5, 0, 1], key=KEY) == -np.inf


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"alive": 1.0}, r"initial gives x\['alive'\] as int64, but transition gives it as float"),
        ({"alive": np.ones(2, int)}, r"transition gives {'alive': \(2,\)}"),
        ({"dead": 1}, r"transition gives {'dead'"),
    ],
)
def test_a_state_that_changes_its_shape_or_type_is_named(state, message):
    class Changes(Deaths):
        def transition(self, x, u):
            return dist.Simulator(lambda key: state)

    with pytest.raises((TypeError, ValueError), match=message):
        smc.filter(Changes(), [1, 2], key=KEY)


def test_an_observation_needs_a_density():
    class Unweighed(Simulated):
        def observation(self, x, u):
            return dist.Simulator(dist.Normal(x, 1.0).sample)

    assert smc.simulate(Unweighed(), 3, key=KEY)[1].shape == (3,)
    with pytest.raises(ValueError, match="observation can only be drawn"):
        smc.filter(Unweighed(), Y, key=KEY)
