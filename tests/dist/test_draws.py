"""A count is a quantile, so its distribution function can be checked without Monte Carlo."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from smcjax import dist
from smcjax.dist import draws

KEY = jax.random.key(0)
MEANS = np.array([1e-4, 0.01, 0.5, 2, 4, *np.arange(5, 41), 60, 86, 110, 300, 999, 1001, 1e4, 1e6])


def quantile(u, mean, p):
    whole, rest = jax.jit(draws.upper_quantile)(*np.broadcast_arrays(u, mean, p))
    return np.asarray(whole, float) + np.asarray(rest, float)


@pytest.mark.parametrize("p", [0, 2**-10, 0.125, 0.25, 0.375, 0.5])
def test_the_cdf_of_a_count_is_scipys_to_a_millionth(p, precision):
    n = np.ceil(MEANS[:, None] / p) if p else np.inf
    mean = n * p if p else MEANS[:, None]
    exact = stats.binom(n, p) if p else stats.poisson(mean)
    k = np.floor(mean + np.maximum(np.sqrt(mean), 4) * np.linspace(-6, 6, 81))
    tail, error = exact.sf(k), 1e-6 if precision == "float64" else 3e-6
    assert np.all((quantile(tail + error, mean, p) <= k) | (tail + error >= 1))
    assert np.all((quantile(tail - error, mean, p) > k) | (tail < 2 * error))


def test_the_extreme_uniforms_give_no_count_beyond_the_tails(precision):
    u, mean = np.array([2.0**-32, 1e-8, 1e-7, 1 - 2.0**-32]), np.geomspace(1e-9, 1e6, 2000)[:, None]
    assert stats.poisson.pmf(quantile(u, mean, 0.0), mean).min() > 1e-14


def test_a_rare_event_keeps_its_chance_in_float32(float32):
    rate = np.array([[1e-9], [1e-7], [1e-4]])
    assert_array_equal(quantile(rate * [0.999, 1.001], rate, 0.0), 3 * [[1, 0]])


def test_the_expansion_of_a_gamma_quantile_is_scipys_to_a_millionth():
    z, b = np.linspace(-6.4, 6.4, 257), np.array([[4], [4.5], [7], [30], [1e3], [1e5]])
    x = b * np.exp(jax.jit(draws.log_gamma_quantile)(z, b))
    assert np.abs(special.gammainc(b, x) - special.ndtr(z)).max() < 1e-6


def test_gamma_draws_and_their_slopes_follow_the_exact_law(float32):
    a, count = np.array([0.1, 0.5, 1, 3, 40, 1e4]), 20_000
    many = np.repeat(a[:, None], count, axis=1)
    x, slope = np.asarray(jax.jvp(lambda a: draws.gamma(KEY, a), (many,), (1 + 0 * many,)), float)
    for shape, row in zip(a, x, strict=True):
        assert stats.kstest(row, stats.gamma(shape).cdf).pvalue > 1e-4
    for found, right in (slope, 1), (2 * x * slope, 2 * a + 1):  # of the first two moments
        assert np.all(np.abs(found.mean(axis=1) - right) < 4 * found.std(axis=1) / count**0.5)


@pytest.mark.slow
def test_nested_vmaps_draw_what_single_calls_do():
    keys, n = jax.random.split(KEY, 3), np.array([[5.0, 40], [900, 1e5]])

    def one(key, n):
        return dist.Binomial(n, probs=0.7).sample(key)

    found = jax.jit(jax.vmap(jax.vmap(one, (0, None)), (None, 0)))(keys, n)
    assert_array_equal(found, [[one(key, row) for key in keys] for row in n])


@pytest.mark.slow
@pytest.mark.parametrize("key", [jax.random.PRNGKey(0), jax.random.key(0, impl="rbg")])
def test_other_kinds_of_key_draw_the_same_law(key):
    count = 20_000
    x = np.asarray(jax.jit(dist.NegativeBinomial(jnp.full(count, 30.0), 2.0).sample)(key))
    k = np.arange(200)
    found = np.mean(x[:, None] <= k, axis=0)
    assert np.abs(found - stats.nbinom.cdf(k, 2, 2 / 32)).max() < stats.kstwo.isf(1e-4, count)


def test_a_draw_has_no_loop():
    for d in dist.Binomial(9, probs=0.3), dist.NegativeBinomial(3.0, 2.0):
        assert "while" not in str(jax.make_jaxpr(d.sample)(KEY))
