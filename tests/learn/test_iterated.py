"""Iterated filtering, against exact fits of the same models with their densities in view."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import smcjax as smc
from smcjax import dist
from smcjax.learn.iterated.climb import Design
from smcjax.learn.iterated.surface import Sample, Surface
from tests.simulators import Hidden, Simulated, Visible, series, visible

KEY, Y, KALMAN = jax.random.key(0), series(40), smc.Kalman()


def assert_matches(fit, exact, y, log_prior=lambda model: 0, **options):
    assert fit.status == "converged"
    model = visible(fit.model, type(exact.model))
    reached = smc.log_likelihood(model, y, method=KALMAN, **options)
    assert exact.log_likelihood + log_prior(exact.model) - reached - log_prior(model) < 0.1
    assert abs(fit.log_likelihood - reached) < 4 * fit.log_likelihood_error < 0.5
    np.testing.assert_allclose(
        jax.tree.leaves(fit.std_errors), jax.tree.leaves(exact.std_errors), rtol=0.2
    )


@pytest.fixture(scope="module")
def fits():
    start = Simulated(phi=0.2, sigma=3.0)
    return smc.fit(start, Y, key=KEY), smc.fit(Visible(), Y, method=KALMAN)


def test_the_default_fit_finds_the_maximum_and_its_errors(fits):
    fit, exact = fits
    assert_matches(fit, exact, Y)
    assert "bootstrap" in fit.summary()
    np.testing.assert_allclose(fit.posterior.mean, exact.posterior.mean, atol=0.25)


@pytest.mark.slow
def test_keys_scatter_the_estimates_as_their_monte_carlo_errors_say(fits):
    others = [smc.fit(Simulated(), Y, key=jax.random.key(seed)) for seed in range(1, 7)]
    scores = [(a.model.sigma - fits[1].model.sigma) / a.monte_carlo_errors.sigma for a in others]
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 2.2


@pytest.mark.slow
def test_a_fit_that_was_cut_short_goes_on_even_from_a_file(fits, tmp_path):
    with pytest.warns(UserWarning, match="out of iterations"):
        fit = smc.fit(Simulated(), Y, key=KEY, max_iterations=7)
    assert_matches(fit.resume(), fits[1], Y)
    smc.save(tmp_path / "fit.npz", fit)
    assert_matches(smc.load(tmp_path / "fit.npz", like=Simulated()).resume(), fits[1], Y)


def test_the_surface_of_a_skewed_function_gives_its_slope_and_curvature():
    rng, design = np.random.default_rng(0), Design(np.zeros(2), np.eye(2), np.ones(()))
    points = design.points(rng.normal(size=(150, 2)))
    a, b = points.T
    values = 0.3 * a - a**2 / 2 - b**2 - 0.4 * a * b + 0.1 * a**3 + 0.1 * a * b**2
    draws = values[:, None] - 0.02 + 0.2 * rng.normal(size=(300, 4))
    moments, ones = (draws.mean(1), draws.var(1, ddof=1)), np.ones(300)
    sample = Sample(points, *moments, ones, 0 * ones, 4 * ones)
    surface = Surface.of(sample, *design, 300)
    errors = np.sqrt(surface.slope_covariance.diagonal())
    assert np.all(abs(surface.slope - [0.3, 0]) < 3 * errors)
    assert errors.max() < 0.03  # a plain quadratic's slope is 0.3 too high
    np.testing.assert_allclose(surface.curvature, [[1, 0.4], [0.4, 2]], atol=0.08)
    assert surface.noise == pytest.approx(0.04, rel=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"optimizer": smc.IteratedFiltering(0)}, "positive number of nats"),
        (lambda: {"optimizer": smc.IteratedFiltering(), "method": KALMAN}, r"smc.Particles\(\)"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        smc.fit(Visible(), Y, key=KEY, **options())


class Whole(smc.Model):
    """A parameter of the first state, an input and a past."""

    start: float = 1.0
    sigma: float = smc.param(0.8, smc.positive)
    slope: float = 0.0
    echo: float = 0.0
    phi: float = smc.param(0.5, smc.interval(-1, 1))

    def initial_past(self):
        return 0.0

    def update_past(self, past, y, u):
        return jnp.nan_to_num(y)

    def initial(self, u):
        return dist.Normal(self.start, 0.5)

    def transition(self, x, u):
        return dist.Normal(self.phi * x, self.sigma)

    def observation(self, x, u, past):
        return dist.Normal(x + self.slope * u + self.echo * past, 1.0)


class HiddenWhole(Hidden, Whole):
    pass


def test_a_panel_with_gaps_inputs_a_past_a_prior_and_a_first_state():
    rng, lengths = np.random.default_rng(1), (20, 12, 15)
    inputs = [100 * rng.normal(size=n) for n in lengths]
    members = [series(len(u), seed, start=4.0) + 0.01 * u for seed, u in enumerate(inputs)]
    members[0][3] = members[1][0] = np.nan
    panel = smc.Panel(members, inputs)

    def log_prior(model):
        return -(((model.echo - 0.2) / 0.1) ** 2) / 2

    options = {"fixed": "phi", "log_prior": log_prior}
    exact = smc.fit(Whole(), panel, method=KALMAN, **options)
    assert_matches(smc.fit(HiddenWhole(), panel, key=KEY, **options), exact, panel, log_prior)


class Unused(Simulated):
    other: float = smc.param(1.0, smc.positive)


class Product(Unused):
    def transition(self, x, u):
        return dist.Simulator(dist.Normal(self.phi * x, self.sigma * self.other).sample)


class Sum(Unused):
    """Its ridge bends on the logarithmic scale."""

    def transition(self, x, u):
        return dist.Simulator(dist.Normal(self.phi * x, self.sigma + self.other).sample)


@pytest.mark.parametrize(
    ("model", "names"),
    [
        pytest.param(Unused(), "other", marks=pytest.mark.slow),
        pytest.param(Product(), "sigma, other", marks=pytest.mark.slow),
        (Sum(sigma=0.5, other=0.5), "sigma, other"),
    ],
)
def test_what_is_not_identified_is_named(model, names, fits):
    with pytest.warns(UserWarning, match=f"the data do not determine {names}\\."):
        fit = smc.fit(model, Y, key=KEY)
    assert np.isnan(fit.std_errors.other)
    assert fit.std_errors.phi == pytest.approx(fits[1].std_errors.phi, rel=0.25)


@pytest.mark.slow
def test_what_is_not_identified_is_named_by_a_noisy_filter_too():
    for seed in range(18):  # each filter's log-likelihood has a variance of about 3.5
        with pytest.warns(UserWarning, match="the data do not determine other"):
            smc.fit(Unused(), Y, key=jax.random.key(seed), method=smc.Particles(18), fixed="phi")


@pytest.mark.slow
def test_a_maximum_at_no_noise_is_a_boundary():
    y = 0.8 * np.random.default_rng(1).normal(size=40)
    fit = smc.fit(Simulated(), y, key=KEY, fixed="phi")
    assert fit.status.startswith("boundary: the maximum is at the edge of the range of sigma")
    top = smc.log_likelihood(Visible(sigma=1e-6), y, method=KALMAN)
    assert top - smc.log_likelihood(visible(fit.model), y, method=KALMAN) < 0.1


@pytest.mark.slow
def test_a_profile_interval_matches_the_exact_one(fits):
    found, exact = (fit.profile_interval("sigma") for fit in fits)
    np.testing.assert_allclose(found, exact, rtol=0.04)


@pytest.mark.slow
def test_a_batch_in_single_precision(float32):
    members = [Y, series(35, seed=3)]
    found = smc.fit_batch(Simulated(), smc.Panel(members), key=jax.random.key(0))
    for fit, y in zip(found, members, strict=True):
        assert_matches(fit, smc.fit(Visible(), y, method=KALMAN), y)


@pytest.mark.slow
def test_it_serves_a_model_that_has_densities(fits):
    options = {"method": smc.Particles(), "optimizer": smc.IteratedFiltering()}
    fit = smc.fit(Visible(), Y, key=KEY, **options)
    assert_matches(fit, fits[1], Y)
    assert "bootstrap" in fit.summary()


class Reported(smc.Model):
    """Of 8 who may fall ill, 90% of those who do are reported. So y is Binomial(8, 0.9 p)."""

    p: float = smc.param(0.4, smc.interval(0, 1))

    def initial(self, u):
        return dist.Simulator(lambda key: jnp.sum(jax.random.uniform(key, (8,)) < self.p))

    def transition(self, x, u):
        return self.initial(u)

    def observation(self, x, u):
        return dist.Binomial(probs=0.9, total_count=x)


@pytest.mark.slow
def test_filters_that_miss_an_observation_count_as_zeros():
    y, method = np.random.default_rng(0).binomial(8, 0.27, 20), smc.Particles(192)
    y[10] = 6  # which about one filter in six misses
    best, errors = y.mean() / 7.2, []
    for seed in range(4):
        fit = smc.fit(Reported(), y, key=jax.random.key(seed), method=method, max_iterations=40)
        assert fit.status == "converged"
        top, reached = (stats.binom.logpmf(y, 8, 0.9 * p).sum() for p in (best, fit.model.p))
        assert top - reached < 0.1
        exact = (best * (1 - 0.9 * best) / (0.9 * 160)) ** 0.5
        assert fit.std_errors.p == pytest.approx(exact, rel=0.2)
        errors.append((fit.log_likelihood - reached) / fit.log_likelihood_error)
    assert abs(np.mean(errors)) < 1.5


@pytest.mark.slow
def test_a_fit_too_noisy_to_converge_still_leaves_a_level_shelf():
    y = Y.copy()
    y[20] = 10  # an outlier rewards the random walk, which takes phi to 0.997
    options = {"fixed": "sigma", "method": smc.Particles(512), "max_iterations": 32}
    with pytest.warns(UserWarning, match="did not converge"):
        fit = smc.fit(Simulated(), y, key=KEY, **options)
    exact = smc.fit(Visible(), y, fixed="sigma", method=KALMAN)
    assert exact.log_likelihood - smc.log_likelihood(visible(fit.model), y, method=KALMAN) < 1


class Outbreak(smc.models.SIR):
    def starting_points(self, y, inputs):
        return [self]


@pytest.mark.slow
def test_the_school_outbreak_from_a_start_at_which_every_epidemic_dies():
    y, start = smc.datasets.load("school_flu").y, Outbreak(population=763, beta=0.6, gamma=8.0)
    with pytest.warns(UserWarning, match="can explain the observation|particles collapsed"):
        assert smc.log_likelihood(start, y, key=KEY) == -np.inf
    fit = smc.fit(start, y, key=KEY)
    assert fit.status == "converged"
    assert fit.model.beta == pytest.approx(2.0515, abs=0.05)
    assert fit.model.gamma == pytest.approx(0.4646, abs=0.007)
    errors = fit.std_errors.beta, fit.std_errors.gamma
    np.testing.assert_allclose(errors, [0.141, 0.0205], rtol=0.2)


@pytest.mark.slow
def test_a_simulator_that_always_fails_ends_the_fit_with_the_place():
    class Broken(Simulated):
        def transition(self, x, u):
            return dist.Simulator(lambda key: x + jnp.log(u - self.sigma**0))

    with pytest.warns(UserWarning, match="collapsed: transition draws NaN in x at step 4"):
        smc.fit(Broken(), Y[:6], inputs=np.array([2, 2, 2, 2, 0, 2.0]), key=KEY)
