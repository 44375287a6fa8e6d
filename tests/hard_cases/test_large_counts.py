"""Densities, distribution functions and draws, far from arguments of ordinary size."""

import decimal
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as foreign
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from smcjax import dist
from smcjax.core.distribution import as_distribution
from smcjax.dist.mixture import Mixture

KEY = jax.random.key(0)
LEVELS = np.array([1e-5, 0.01, 0.3, 0.49, 0.5, 0.52, 0.9, 0.9999])
# The arguments are exact in float32.
FAMILIES = {
    "Poisson": (dist.Poisson, stats.poisson, [[0.5], [9], [45], [60], [990], [1e4], [1e7]]),
    "Binomial": (
        lambda n, p: dist.Binomial(n, probs=p),
        stats.binom,
        [[30, 0.25], [1e7, 2**-21], [1e7, 2**-16], [1e7, 0.375], [1e6, 1 - 2**-14], [120, 0.5]],
    ),
    "NegativeBinomial": (
        dist.NegativeBinomial,
        lambda mean, r: stats.nbinom(r, r / (r + mean)),
        [[3, 2], [1e6, 2], [1e5, 0.125], [1e7, 1e4], [20, 1e7], [1e6, 1e7], [500, 70.5]],
    ),
    "Gamma": (
        dist.Gamma,
        lambda a, rate: stats.gamma(a, scale=1 / rate),
        [[0.5, 2], [12, 1], [150, 4], [2e3, 1], [1e5, 0.25], [4e6, 1024]],
    ),
}
each_family = pytest.mark.parametrize("name", FAMILIES)


def cases(name):
    """Ours and SciPy's, with a row for each case, and values from one tail to the other."""
    ours, oracle, rows = FAMILIES[name]
    arguments = np.array(rows, float).T[..., None] + 0 * LEVELS
    x = oracle(*arguments).ppf(LEVELS).astype(np.float32).astype(float)
    return ours, oracle(*arguments), arguments, x


def exact_log_density(name, x, a, b=None):
    """The textbook formula, with 60 digits."""

    def log_gamma(z):
        w = z + 40
        series = 1 / (12 * w) - 1 / (360 * w**3) + 1 / (1260 * w**5) - 1 / (1680 * w**7)
        stirling = (2 * w - 1) / 2 * w.ln() - w + decimal.Decimal(math.tau).ln() / 2 + series
        return stirling - math.prod(z + i for i in range(40)).ln()

    if name == "Poisson":
        return x * a.ln() - a - log_gamma(x + 1)
    if name == "Gamma":
        return a * b.ln() + (a - 1) * x.ln() - b * x - log_gamma(a)
    if name == "Binomial":
        ways = log_gamma(a + 1) - log_gamma(x + 1) - log_gamma(a - x + 1)
        return ways + x * b.ln() + (a - x) * (1 - b).ln()
    ways = log_gamma(x + b) - log_gamma(b) - log_gamma(x + 1)
    return ways + x * (a / (a + b)).ln() + b * (b / (a + b)).ln()


def exact_derivatives(name, which, x, *arguments):
    """The log-density, and its slope and curvature in the logarithm of one argument."""
    with decimal.localcontext(prec=60):
        h, (x, *arguments) = decimal.Decimal("1e-15"), map(decimal.Decimal, (x, *arguments))
        low, middle, high = (
            exact_log_density(
                name, x, *(a * (s * h).exp() if i == which else a for i, a in enumerate(arguments))
            )
            for s in (-1, 0, 1)
        )
        return float(middle), float((high - low) / (2 * h)), float((high + low - 2 * middle) / h**2)


def test_large_counts_have_their_probabilities_in_float32(float32):
    assert dist.Binomial(1e7, probs=1e-5).log_prob(100) == pytest.approx(-3.22235, abs=1e-4)
    assert dist.Poisson(1e7).log_prob(1e7) == pytest.approx(-8.97799, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "which"),
    [("Poisson", 0), ("Binomial", 1), *((n, i) for n in list(FAMILIES)[2:] for i in (0, 1))],
)
def test_a_density_and_two_derivatives_equal_those_of_long_arithmetic(name, which, precision):
    ours, _, arguments, x = cases(name)

    def at(x, *arguments):
        def log_prob(s):
            moved = (a * jnp.exp(s) if i == which else a for i, a in enumerate(arguments))
            return ours(*moved).log_prob(x)

        return log_prob(0.0), *jax.jvp(jax.grad(log_prob), (0.0,), (1.0,))

    rows = np.array([x, *arguments]).reshape(-1, x.size)
    value, slope, curvature = jax.jit(jax.vmap(at))(*rows)
    right = np.array([exact_derivatives(name, which, *row) for row in rows.T]).T
    tolerance = 2e-3 if precision == "float32" else 1e-10
    assert_allclose(value, right[0], atol=tolerance)
    assert np.all(np.abs(slope - right[1]) < tolerance * np.sqrt(1 + np.abs(right[2])))
    assert_allclose(curvature, right[2], rtol=tolerance, atol=tolerance)


@pytest.mark.slow
@each_family
def test_a_cdf_equals_scipys_at_every_size(name, precision):
    ours, oracle, arguments, x = cases(name)
    found = jax.jit(lambda x, *arguments: ours(*arguments)._cdf(x))(x, *arguments)
    assert_allclose(found, oracle.cdf(x), atol=1e-4 if precision == "float32" else 2e-7)
    assert_allclose(found, oracle.cdf(x), rtol=2e-3 if precision == "float32" else 1e-5)


@pytest.mark.slow
def test_students_cdf_equals_scipys_with_many_degrees_of_freedom(float32):
    df, x = np.array([[0.5], [30], [1e4], [1e7]]), np.array([-5, -1, 0, 1e-3, 2])
    assert_allclose(jax.jit(dist.StudentT(df)._cdf)(x), stats.t.cdf(x, df), rtol=1e-4)


@pytest.mark.slow
def test_a_cdf_is_right_at_the_far_ends(float32):
    x = np.array([0, 1e-35, 1e-25, 1e-10, 1, np.inf])
    assert_allclose(jax.jit(dist.Gamma(0.01, 1.0)._cdf)(x), stats.gamma.cdf(x, 0.01), rtol=1e-4)
    for counts in dist.Poisson(3.0), dist.NegativeBinomial(3.0, 2.0):
        assert jax.jit(counts._cdf)(np.array([-np.inf, np.inf])).tolist() == [0, 1]


def test_the_slope_of_a_poisson_cdf_is_minus_the_mass():
    rate, k = np.array([3.0, 40, 1e4, 1e4]), np.array([2.0, 47, 9999, 10_150])
    slope = jax.jit(jax.grad(lambda rate: dist.Poisson(rate)._cdf(k).sum()))(rate)
    assert_allclose(slope, -stats.poisson.pmf(k, rate), rtol=1e-5)


@pytest.mark.slow
def test_quantiles_of_large_counts_equal_scipys(precision):
    rates, levels = np.array([[10], [1e4], [1e7]]), np.array([0.05, 0.5, 0.95])
    d = dist.Poisson(rates)
    mixture = Mixture(components=d, weights=np.ones((3, 1)), supports=(d._support(),))
    assert_allclose(mixture.quantile(levels).T, stats.poisson.ppf(levels, rates), rtol=2e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", [dist.Poisson, lambda mean: dist.NegativeBinomial(mean, 2 + 0 * mean)]
)
def test_quantiles_reach_the_ends_of_the_support(family, float32):
    d = family(np.array([[0.0], [3.0]]))
    mixture = Mixture(components=d, weights=np.ones((2, 1)), supports=(d._support(),))
    assert_allclose(mixture.quantile([0, 0.6, 1]).T, [[0, 0, np.inf], [0, 3, np.inf]])


def test_a_cdf_of_large_counts_needs_no_term_of_its_continued_fraction(monkeypatch):
    def loop(goes_on, advance, start):
        assert not goes_on(start)
        return start

    monkeypatch.setattr(jax.lax, "while_loop", loop)
    with jax.disable_jit():
        found = dist.Poisson(1e4)._cdf(jnp.asarray(1e4))
    assert found == pytest.approx(stats.poisson.cdf(1e4, 1e4))


@pytest.mark.slow
def test_poisson_draws_at_a_rate_of_1e8_have_that_variance(precision):
    draws = np.asarray(jax.jit(dist.Poisson(np.full(100_000, 1e8)).sample)(KEY))
    assert draws.var() == pytest.approx(1e8, rel=4 * (2 / len(draws)) ** 0.5)
    assert np.mean(draws % 2) == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
@each_family
def test_draws_follow_the_cdf_at_every_size(name, precision):
    ours, oracle, arguments, x = cases(name)
    count, d = 20_000, ours(*arguments[..., :1])
    draws = np.asarray(jax.jit(jax.vmap(d.sample))(jax.random.split(KEY, count)))
    right = oracle.cdf(x)
    error = np.sqrt(right * (1 - right) / count)
    assert np.all(np.abs(np.mean(draws <= x, axis=0) - right) < 4 * error + 2 / count)


def test_a_count_that_no_integer_holds_is_not_plausible(float32):
    assert jax.jit(dist.Poisson([3e9, np.inf]).sample)(KEY).tolist() == [-1, -1]


EXTREMES = {
    "Gamma": lambda: dist.Gamma([0.01, 1e-4, 1e-4, 1e-3, 1e8], [1, 1, 1e20, 1e-20, 1]),
    "LogNormal": lambda: dist.LogNormal([0, -800, 800], [500, 1, 1]),
    "StudentT": lambda: dist.StudentT([0.001, 0.01, 0.1, 1e9], 0, [1, 1e-6, 1e6, 1]),
    "Uniform": lambda: dist.Uniform([-1e8, 1, -0.3], [1e-3, 1 + 2**-22, 0.1]),
    "Laplace": lambda: dist.Laplace([0, 1e8], [1e-20, 1e-3]),
    "Normal": lambda: dist.Normal([0, 1e8], [1e-20, 1e-3]),
    "Bernoulli": lambda: dist.Bernoulli(logits=[-np.inf, -200, 200, np.inf]),
    "Categorical": lambda: dist.Categorical(probs=[0, 1e-30, 1, 0]),
    "Binomial": lambda: dist.Binomial([0, 9, 9, 1e9, 1e9, 1e9], probs=[0.5, 0, 1, 1, 2e-8, 1e-30]),
    "logits": lambda: dist.Binomial([9, 9, 1e9], logits=[-200, 200, 18]),
    "Poisson": lambda: dist.Poisson([0, 1e-50, 1e-30, 2e9]),
    "NegativeBinomial": lambda: dist.NegativeBinomial([0, 5, 5, 1e7], [1, 1e-4, 1e20, 1]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXTREMES)
def test_every_draw_has_a_finite_density(name, precision):
    each = jax.jit(jax.vmap(lambda d, key: d.log_prob(d.sample(key)), (None, 0)))
    assert np.isfinite(each(EXTREMES[name](), jax.random.split(KEY, 5000))).all()


@pytest.mark.slow
def test_gamma_draws_that_underflow_keep_their_share(float32):
    draws = jax.jit(dist.Gamma(np.full(20_000, 0.01), 1).sample)(KEY)
    assert draws.min() > 0
    assert np.mean(draws < 1e-30) == pytest.approx(special.gammainc(0.01, 1e-30), abs=0.015)


def test_a_foreign_density_draws_nothing_for_its_gaps():
    def observed(rate, y):
        return as_distribution(foreign.Poisson(rate))._observed_log_prob(y)

    assert "while" not in str(jax.make_jaxpr(observed)(2.0, 1.0))


def test_a_gap_among_steps_leaves_a_foreign_gradient_finite():
    class Exponential:
        """Of log y, so that neither 0 nor NaN can stand in for a gap."""

        def __init__(self, rate):
            self.rate = rate

        def sample(self, key):
            return jnp.exp(jax.random.exponential(key) / self.rate)

        def log_prob(self, y):
            return jnp.log(self.rate) - (self.rate + 1) * jnp.log(y)

    def total(rate):
        d = as_distribution(Exponential(rate))
        return jax.vmap(d._observed_log_prob)(np.array([np.e, np.nan])).sum()

    found = jax.jit(lambda r: jax.jvp(jax.grad(total), (r,), (1.0,)))(2.0)
    assert_allclose(found, [1 / 2 - 1, -1 / 4])
