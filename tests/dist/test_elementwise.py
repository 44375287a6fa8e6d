"""Every family of independent components, against SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from smcjax import dist
from smcjax.dist.elementwise import log_beta

DRAWS = 20_000
REALS, COUNTS = np.array([-30, -1, 0.25, 0.5, 1, 2.5, 40]), np.array([-1, 0, 1, 1.5, 2, 7, 40])
CHANCES = [0.2, 0.0, 0.8]
CASES = {
    "Normal": (dist.Normal(1, 2), stats.norm(1, 2)),
    "StudentT": (dist.StudentT(5, 1, 2), stats.t(5, 1, 2)),
    "Laplace": (dist.Laplace(1, 2), stats.laplace(1, 2)),
    "Uniform": (dist.Uniform(-2, 0.75), stats.uniform(-2, 2.75)),
    "LogNormal": (dist.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
    "Gamma": (dist.Gamma(0.7, 2), stats.gamma(0.7, scale=0.5)),
    "Bernoulli": (dist.Bernoulli(probs=0.3), stats.bernoulli(0.3)),
    "Binomial": (dist.Binomial(9, logits=-0.5), stats.binom(9, special.expit(-0.5))),
    "Poisson": (dist.Poisson(3.5), stats.poisson(3.5)),
    "NegativeBinomial": (dist.NegativeBinomial(3, 2), stats.nbinom(2, 0.4)),
    "Categorical": (dist.Categorical(probs=CHANCES), stats.rv_discrete(values=(range(3), CHANCES))),
}
each_family = pytest.mark.parametrize("name", CASES)


def points(name):
    return COUNTS if hasattr(CASES[name][1], "pmf") else REALS


def log_density(oracle, x):
    return oracle.logpmf(x) if hasattr(oracle, "pmf") else oracle.logpdf(x)


@jax.jit
def evaluate(d, x):
    return {
        "log_prob": jax.vmap(d.log_prob)(jnp.append(x, jnp.nan)),
        "cdf": d._cdf(x),
        "moments": d._moments(),
        "gap": jax.value_and_grad(lambda d: d._observed_log_prob(jnp.nan))(d),
        "draws": jax.vmap(d.sample)(jax.random.split(jax.random.key(0), DRAWS)),
    }


@functools.cache
def results(name):
    return jax.device_get(evaluate(CASES[name][0], points(name)))


@each_family
def test_the_density_cdf_and_moments_equal_scipys(name):
    found, oracle, x = results(name), CASES[name][1], points(name)
    assert_allclose(found["log_prob"], [*log_density(oracle, x), np.nan], rtol=1e-10)
    assert_allclose(found["cdf"], oracle.cdf(x), rtol=1e-9)
    assert_allclose(found["moments"], [oracle.mean(), oracle.var()], rtol=1e-12)


@each_family
def test_draws_follow_the_cdf(name):
    draws, oracle = results(name)["draws"], CASES[name][1]
    x = np.unique(draws)
    empirical = np.searchsorted(np.sort(draws), x, side="right") / DRAWS
    assert np.abs(empirical - oracle.cdf(x)).max() < stats.kstwo.isf(1e-4, DRAWS)
    assert (draws.dtype.kind == "i") == hasattr(oracle, "pmf")


@each_family
def test_a_gap_has_no_density_and_no_gradient(name):
    assert not np.any(np.hstack(jax.tree.leaves(results(name)["gap"])))


@each_family
def test_invalid_arguments_give_nan_and_no_plausible_draw(name):
    spoilt = jax.tree.map(lambda a: np.asarray(a) * -1, CASES[name][0])
    found = jax.device_get(evaluate(spoilt, points(name)))
    assert np.isnan(found["log_prob"]).all()
    assert np.all(found["draws"] == -1) or np.isnan(found["draws"]).all()


@pytest.mark.parametrize(
    ("d", "x", "oracle"),
    [
        (dist.Poisson([0, 0, 1e4]), [0, 1, 10_100], stats.poisson([0, 0, 1e4])),
        (dist.Bernoulli(probs=[0, 1, 1]), [0, 1, 0], stats.bernoulli([0, 1, 1])),
        (
            dist.Binomial([0, 4, 4], probs=[0.5, 0, 1]),
            [0, 0, 4],
            stats.binom([0, 4, 4], [0.5, 0, 1]),
        ),
        (dist.Gamma([1, 2, 300], 1), [0, 0, 280], stats.gamma([1, 2, 300])),
        (dist.StudentT([0.5, 17, 1e6]), [3, 3, 3], stats.t([0.5, 17, 1e6])),
        (
            dist.NegativeBinomial([0, 9, 9], [1, 9, 1e3]),
            [0, 12, 12],
            stats.nbinom([1, 9, 1e3], [1, 0.5, 1e3 / 1009]),
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_density_is_right_at_the_ends_of_the_arguments(d, x, oracle):
    each = jax.jit(jax.vmap(lambda d, x: d.log_prob(x)))
    d = jax.tree.map(lambda a: np.broadcast_to(a, 3), d)
    assert_allclose(each(d, np.array(x, float)), log_density(oracle, x), rtol=1e-10, atol=1e-12)


def test_log_beta_and_its_curvature_equal_scipys_on_both_sides_of_the_series():
    a, b = np.array([0.5, 2, 9.99, 10, 12, 1e-3, 40]), np.array([1, 2, 3, 0.5, 12, 50, 7])
    both = jax.jit(jax.vmap(lambda a, b: (log_beta(a, b), jax.grad(jax.grad(log_beta))(a, b))))
    curvature = special.polygamma(1, a) - special.polygamma(1, a + b)
    assert_allclose(both(a, b), [special.betaln(a, b), curvature], rtol=1e-11)


def test_extreme_logits_lose_nothing():
    assert dist.Bernoulli(logits=-800).log_prob(1) == -800
    assert dist.Categorical(logits=[0, -800, -np.inf]).log_prob(1) == -800


def test_array_arguments_are_independent_components_with_their_own_gaps():
    d = dist.Normal([0, 1, 2], 2)
    expected = stats.norm.logpdf([1, 5], [0, 2], 2).sum()
    assert_allclose(d._observed_log_prob(np.array([1, np.nan, 5])), expected)
    assert len(set((d.sample(jax.random.key(0)) - d.loc).tolist())) == 3


@pytest.mark.parametrize("arguments", [{}, {"probs": 0.5, "logits": 0.0}])
def test_a_chance_is_given_in_exactly_one_way(arguments):
    with pytest.raises(TypeError, match="exactly one of"):
        dist.Bernoulli(**arguments)
