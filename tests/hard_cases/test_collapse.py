"""Particles cope with sharp data and large states, or else say that they have collapsed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import smcjax as smc
from smcjax.core import memory
from tests import reference

KEY = jax.random.key(0)
COLLAPSED = "particles collapsed"
slow = pytest.mark.slow


class Latent(smc.Model):
    """x = 0.9 x + ε in each component, from its stationary law."""

    scale: float = 0.001
    shape: tuple = smc.static(())

    def initial(self, u):
        return smc.dist.Normal(jnp.zeros(self.shape), 0.19**-0.5)

    def transition(self, x, u):
        return smc.dist.Normal(0.9 * x, 1.0)


class Counts(Latent):
    def observation(self, x, u):
        return smc.dist.Poisson(jnp.exp(x / 2 + 2))


class Kinked(Latent):
    def observation(self, x, u):
        return smc.dist.Laplace(x, self.scale)


class Squared(Latent):
    def observation(self, x, u):
        return smc.dist.Normal((x + 0.5) ** 2, self.scale)


def by_grid(y, points, initial, means, std, density):
    """The log-likelihood, and the filter's means and standard deviations."""
    moves = stats.norm.pdf(points, means[:, None], std) * (points[1] - points[0])
    probs, total, moments = initial / initial.sum(), 0, []
    for value in y:
        probs = probs * (1 if np.isnan(value) else density(value))
        total, probs = total + np.log(probs.sum()), probs / probs.sum()
        moments.append((probs @ points, np.sqrt(probs @ (points - probs @ points) ** 2)))
        probs = probs @ moves
    return total, *np.transpose(moments)


def latent_by_grid(y, density, size=601):
    x = np.linspace(-12, 12, size)
    return by_grid(y, x, stats.norm.pdf(x, 0, 0.19**-0.5), 0.9 * x, 1, lambda v: density(v, x))


def latent_path(rng, *shape):
    x = rng.normal(size=shape)
    x[0] /= 0.19**0.5
    for t in range(1, len(x)):
        x[t] += 0.9 * x[t - 1]
    return x


@functools.cache
def earthquakes():
    y, x = np.array(smc.datasets.load("earthquakes").y, float), np.linspace(1, 6, 501)
    y[50], initial = 120, stats.norm.pdf(x, 2.88, 0.14 / (1 - 0.89**2) ** 0.5)
    means = 2.88 + 0.89 * (x - 2.88)
    exact = by_grid(y, x, initial, means, 0.14, lambda v: stats.poisson.pmf(v, np.exp(x)))
    return smc.models.PoissonAR(mu=2.88, phi=0.89, sigma=0.14), y, exact


@slow
def test_twenty_poisson_states_are_filtered_and_forecast_as_a_grid_for_each_does():
    rng, model = np.random.default_rng(0), Counts(shape=(20,))
    y = rng.poisson(np.exp(latent_path(rng, 50, 20) / 2 + 2)).astype(float)
    each = [latent_by_grid(a, lambda v, x: stats.poisson.pmf(v, np.exp(x / 2 + 2))) for a in y.T]
    totals, means, stds = (np.transpose(a) for a in zip(*each, strict=True))
    for seed in range(3):
        posterior = smc.filter(model, y, key=jax.random.key(seed))
        assert abs(posterior.log_likelihood - totals.sum()) < 1
        assert np.abs((posterior.mean - means) / stds).max() < 0.3
    ahead = smc.forecast(model, y, 1, key=KEY).states
    assert np.abs((ahead.mean[0] - 0.9 * means[-1]) / np.hypot(0.9 * stds[-1], 1)).max() < 0.2


@slow
def test_an_outlier_among_the_earthquakes_is_filtered_and_predicted_past():
    model, y, (total, means, stds) = earthquakes()
    assert total == pytest.approx(-371.71, abs=0.01)
    found = [smc.filter(model, y, key=jax.random.key(seed)) for seed in range(40)]
    ratios = np.exp([one.log_likelihood - total for one in found])
    assert ratios.std() < 0.3 and abs(ratios.mean() - 1) < 3 * ratios.std() / 40**0.5
    assert np.abs((found[0].mean - means) / stds).max() < 0.3
    assert found[0].proposal == "block" and not found[0].collapsed.any()
    log_rate = 2.88 + 0.89 * (means[50] - 2.88) + (0.14**2 + (0.89 * stds[50]) ** 2) / 2
    assert found[0].predictions.mean[51] == pytest.approx(np.exp(log_rate), rel=0.03)


@slow
def test_a_stream_and_a_traced_call_redo_the_same_steps_as_the_host():
    model, y, _ = earthquakes()
    wanted, state = smc.filter(model, y, key=KEY), smc.filter_init(model, y[0], key=KEY)
    for value in y[1:]:
        state = smc.filter_step(model, state, value)
    traced = jax.jit(lambda y: smc.filter(model, y, key=KEY))(y)
    np.testing.assert_allclose([state.log_likelihood, traced.log_likelihood], wanted.log_likelihood)
    np.testing.assert_allclose(traced.mean, wanted.mean)
    assert state.mean == pytest.approx(wanted.mean[-1]) and not state.collapsed


@slow
def test_a_sharp_linear_model_with_inputs_and_gaps_is_filtered_as_kalman_does(float32):
    class Driven(smc.Model):
        drift: float = smc.param(per_step=True)

        def initial(self, u):
            return smc.dist.Normal(jnp.zeros(2), 30.0)

        def transition(self, x, u):
            return smc.dist.Normal(jnp.array([x[0] + x[1], 0.8 * x[1] + u]) + self.drift, 0.1)

        def observation(self, x, u):
            return smc.dist.Normal(x[0], 0.01)

    rng = np.random.default_rng(1)
    model, u = Driven(drift=rng.normal(size=20)), rng.normal(size=20)
    y = np.array(smc.simulate(model, 20, inputs=u, key=KEY)[1])
    y[[7, 12]], y[13:] = np.nan, y[13:] + 2
    exact = smc.filter(model, y, inputs=u, method=smc.Kalman(form="square-root"))
    found = smc.filter(model, y, inputs=u, key=KEY)
    assert found.proposal == "block" and abs(found.log_likelihood - exact.log_likelihood) < 1
    assert np.abs((found.mean - exact.mean) / exact.std).max() < 0.3


def test_an_ordinary_filter_never_traces_a_block(monkeypatch):
    model, y, _ = earthquakes()
    monkeypatch.setattr("smcjax.particle.block.BlockFilter._redone", None)
    assert not smc.filter(model, y[:20], key=KEY, method=smc.Particles(200)).collapsed.any()


def test_a_named_proposal_is_kept_and_its_collapse_is_reported():
    model, y, _ = earthquakes()
    with pytest.warns(UserWarning, match="collapsed at step 10.*Leave out the options") as caught:
        found = smc.filter(model, y[40:60], key=KEY, method=smc.Particles(proposal="bootstrap"))
    assert found.proposal == "bootstrap" and np.argmax(found.collapsed) == 10
    assert caught[0].filename == __file__


@slow
def test_a_sharp_kink_warns_and_the_remedy_gives_the_likelihood():
    y = latent_path(np.random.default_rng(2), 50)
    noiseless = (
        stats.norm.logpdf(y[0], 0, 0.19**-0.5) + stats.norm.logpdf(y[1:], 0.9 * y[:-1]).sum()
    )
    with pytest.warns(UserWarning, match=r'Particles\(262144, proposal="bootstrap"'):
        smc.log_likelihood(Kinked(), y, key=KEY)
    method = smc.Particles(262144, proposal="bootstrap", smoother="mcmc")
    assert abs(smc.log_likelihood(Kinked(), y, key=KEY, method=method) - noiseless) < 1.5


@slow
def test_a_missed_mode_warns_although_the_weights_are_even():
    rng, model = np.random.default_rng(3), Squared(scale=0.02)
    y = (1.5 + 0.3 * rng.normal(size=8)) ** 2
    total, means, stds = latent_by_grid(
        y, lambda v, x: stats.norm.pdf(v, (x + 0.5) ** 2, 0.02), 4001
    )
    with pytest.warns(UserWarning, match=COLLAPSED):
        found = smc.smooth(model, y, key=KEY)
    assert found.ess.min() > 100 and found.collapsed.any()
    with pytest.warns(UserWarning, match=COLLAPSED):
        assert smc.filter(model, y, key=KEY).collapsed[0]
    found = smc.filter(model, y, key=KEY, method=smc.Particles(262144, proposal="bootstrap"))
    assert abs(found.log_likelihood - total) < 0.5
    assert np.abs((found.mean - means) / stds).max() < 0.3


BOOTSTRAP = {"key": KEY, "method": smc.Particles(64, proposal="bootstrap")}
SHARP = np.array([0.3, np.nan, 0.5, 1.0])


@slow
@pytest.mark.parametrize(
    "call",
    [
        lambda: smc.smooth(Kinked(), SHARP, **BOOTSTRAP),
        lambda: smc.forecast(Kinked(), SHARP, 2, **BOOTSTRAP),
        lambda: smc.sample_paths(Kinked(), SHARP, 2, **BOOTSTRAP),
        lambda: smc.most_likely_path(Kinked(), SHARP, **BOOTSTRAP),
        lambda: smc.log_likelihood(Kinked(), smc.Panel([SHARP[1:2], SHARP]), **BOOTSTRAP),
        lambda: smc.filter(Kinked(), smc.Panel([SHARP[1:2], SHARP]), **BOOTSTRAP),
        lambda: smc.filter_init(Kinked(), SHARP[0], **BOOTSTRAP),
        lambda: smc.online_init(Kinked(), SHARP[0], **BOOTSTRAP),
    ],
    ids="smooth forecast paths mode likelihoods filters stream online".split(),
)
def test_every_verb_warns_at_the_callers_line(call):
    with pytest.warns(UserWarning, match=COLLAPSED) as caught:
        call()
    assert [one.filename for one in caught] == [__file__]


@slow
def test_under_jit_a_collapse_is_a_field_and_a_stream_warns_once():
    @jax.jit
    def flags(y):
        posterior = smc.filter(Kinked(), y, **BOOTSTRAP)
        ahead = smc.forecast(Kinked(), y, 1, **BOOTSTRAP)
        return [a.collapsed for a in (posterior, posterior.predictions, *ahead)]

    found = [a.tolist() for a in flags(SHARP[1:])]
    assert found == [[False, True, True], [False, False, True], [True], [True]]
    state = smc.filter_init(Kinked(), np.nan, **BOOTSTRAP)
    with pytest.warns(UserWarning, match="collapsed at step 1"):
        state = smc.filter_step(Kinked(), state, 0.5)
    assert smc.filter_step(Kinked(), state, np.nan).collapsed


@slow
def test_a_mixture_kalman_filter_whose_drawn_part_collapses_says_so():
    class Volatile(smc.Model):
        def initial(self, u):
            return self.transition({"level": 0.0}, u)

        def transition(self, x, u):
            return smc.dist.Joint(
                jump=smc.dist.Bernoulli(probs=0.3),
                shift=smc.dist.Laplace(0.0, 1.0),
                level=smc.dist.Normal(0.5 * x["level"], 0.001),
            )

        def observation(self, x, u):
            return smc.dist.Normal(x["level"] + x["shift"] + x["jump"], 0.001)

    y = np.array([0.4, -0.7])
    with pytest.warns(UserWarning, match=r'Particles\(262144, proposal="mixture-kalman"\)'):
        smc.log_likelihood(Volatile(), y, key=KEY, method=smc.Particles(proposal="mixture-kalman"))
    method = smc.Particles(262144, proposal="mixture-kalman")
    exact = np.log(0.7 * stats.laplace.pdf(y) + 0.3 * stats.laplace.pdf(y - 1)).sum()
    assert abs(smc.log_likelihood(Volatile(), y, key=KEY, method=method) - exact) < 0.3


class Thalamic(smc.models.PoissonAR):
    def observation(self, x, u):
        return smc.dist.Binomial(50, logits=x)


REAL = {
    "sv_pound_dollar": smc.models.StochasticVolatility,
    "sv_gbp_usd_1997": smc.models.StochasticVolatility,
    "sv_oil": smc.models.StochasticVolatility,
    "earthquakes_poisson_ar1": smc.models.PoissonAR,
    "thalamic_binomial_ar1": Thalamic,
    "nutria_theta_logistic": smc.models.ThetaLogistic,
}


@slow
@pytest.mark.parametrize("name", REAL)
def test_a_real_series_raises_no_warning(name):
    case = reference.case(name)
    file, column = case["data"].removeprefix("series/").split(".csv:")
    y, model = reference.series(file)[column], REAL[name](**case["params"])
    for key in map(jax.random.key, range(6)):
        smc.log_likelihood(model, y, key=key)
        smc.filter(model, y, key=key)
    smc.smooth(model, y, key=KEY, method=smc.Particles(smoother="mcmc"))


@slow
def test_the_fit_and_the_forecast_of_a_real_series_raise_no_warning():
    y = smc.datasets.load("earthquakes").y
    fit = smc.fit(smc.models.PoissonAR(), y, key=KEY)
    assert not fit.posterior.collapsed.any()
    assert not smc.forecast(fit.model, y, 3, key=KEY).observations.collapsed.any()


@pytest.mark.parametrize("proposal", ["auto", "bootstrap"])
@pytest.mark.parametrize(
    "call",
    [
        smc.log_likelihood,
        smc.filter,
        smc.smooth,
        smc.most_likely_path,
        smc.fit,
        smc.fit_init,
        functools.partial(smc.forecast, num_steps=1),
        functools.partial(smc.sample_paths, num_paths=1),
        lambda model, y, **options: smc.fit_batch(model, smc.Panel([y, y]), **options),
        lambda model, y, **options: smc.filter_init(model, y[0], **options),
        lambda model, y, **options: smc.online_init(model, y[0], **options),
    ],
)
def test_a_billion_particles_are_refused_before_anything_compiles(
    call, proposal, compiled, monkeypatch
):
    monkeypatch.setattr(memory, "memory_size", lambda: 16e9)
    model, y, _ = earthquakes()
    compiled.clear()
    with pytest.raises(ValueError, match=r"needs about [\d,]+ GB.* 16 GB. Use fewer particles"):
        call(model, y, key=KEY, method=smc.Particles(10**9, proposal=proposal))
    assert compiled == []


@pytest.mark.parametrize(
    "call",
    [
        lambda model, y: smc.simulate(model, 10**10, key=KEY),
        lambda model, y: smc.forecast(model, y, 10**10, key=KEY),
        lambda model, y: smc.sample_paths(smc.models.LocalLevel(), y, 10**9, key=KEY),
        lambda model, y: smc.smooth(model, y, method=smc.Grid(0, 5, 10**5)),
    ],
)
def test_any_other_oversized_request_is_refused_too(call, monkeypatch):
    monkeypatch.setattr(memory, "memory_size", lambda: 16e9)
    with pytest.raises(ValueError, match=r"needs about [\d,]+ GB.* 16 GB.* fewer"):
        call(*earthquakes()[:2])


def test_a_limit_on_the_process_counts_as_the_memory(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**9, 10**9))
    model, y, _ = earthquakes()
    with pytest.raises(ValueError, match="has 1 GB"):
        smc.log_likelihood(model, y, key=KEY, method=smc.Particles(3 * 10**7))
