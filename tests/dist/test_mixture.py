import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from smcjax import dist
from smcjax.core.distribution import Support
from smcjax.dist.mixture import Mixture

WEIGHTS = np.array([0.3, 0.7])


def test_the_quantiles_of_mixed_counts_are_the_least_that_reach_each_level():
    d, levels = dist.Poisson([2, 30]), np.array([0.01, 0.29, 0.31, 0.999])
    mixture = Mixture(components=d, weights=WEIGHTS, supports=(d._support(),))
    cdf = stats.poisson.cdf(np.arange(99)[:, None], [2, 30]) @ WEIGHTS
    assert_allclose(jax.jit(lambda m: m.quantile(levels))(mixture), np.searchsorted(cdf, levels))


def test_a_mixture_without_moments_still_has_quantiles():
    d, levels = dist.StudentT([1, 1], [-3, 4], [1, 2]), np.array([0, 0.001, 0.5, 1])
    mixture = Mixture(components=d, weights=WEIGHTS, supports=(Support(),))
    found = np.asarray(jax.jit(lambda m: m.quantile(levels))(mixture))
    assert_allclose(stats.cauchy.cdf(found[:, None], [-3, 4], [1, 2]) @ WEIGHTS, levels)
