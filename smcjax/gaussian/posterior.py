"""The posterior of an engine whose states are jointly Gaussian."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import matmul, psd_cholesky
from smcjax.core.loops import map_steps
from smcjax.core.marginals import weighted_sum
from smcjax.core.posterior import Posterior, Source
from smcjax.core.program import program
from smcjax.core.types import PyTree
from smcjax.gaussian.marginals import GaussianMarginals, Layout
from smcjax.gaussian.quadrature import normal_rule


class GaussianPosterior(Posterior):
    """A posterior with covariances, which are those of the state flattened by `ravel_pytree`.

    `expect_pairs` uses quadrature. It is exact for polynomials up to degree 5, accurate for
    smooth functions of one or two components, and rough for functions that jump.

    Attributes:
        _lag_one_cov: `(T - 1, D, D)` if smoothed; row t is Cov(x[t], x[t + 1] | y).
    """

    _states: GaussianMarginals
    _lag_one_cov: Array | None = None

    @property
    @program
    def cov(self) -> Array:
        """`(T, D, D)` the covariance of the state at each step."""
        return self._blank(self._states.cov)

    @property
    @program
    def lag_one_cov(self) -> Array:
        """`(T - 1, D, D)`; entry `[t, i, j]` is Cov(x[t][i], x[t + 1][j] | y)."""
        if self._lag_one_cov is None:
            raise ValueError("Lag-one covariances need a smoothed posterior. Use smc.smooth.")
        return self._blank(self._lag_one_cov, start=1)

    @property
    def innovations(self) -> PyTree:
        """Each observation, less its mean given the earlier ones. NaN at gaps."""
        return jax.tree.map(jnp.subtract, self._source.series.y, self.predictions.mean)

    @property
    def gains(self) -> Array:
        """`(T, D, M)` what turns each innovation into the filter's correction. 0 at gaps."""
        return self._each_series(lambda one: _gains(one._source))

    def _expect_pairs(self, function: Callable[[PyTree, PyTree], PyTree]) -> PyTree:
        means, covs, layout = self._states.flat_mean, self._states.cov, self._states.layout
        rows = means[:-1], means[1:], covs[:-1], covs[1:], self._lag_one_cov
        return map_steps(lambda row: expect_pair(function, layout, *row), rows)


def expect(function: Callable[[PyTree], PyTree], layout: Layout, mean: Array, cov: Array) -> PyTree:
    """The expectation of a function of one Gaussian state, by quadrature."""
    nodes, weights = map(jnp.asarray, normal_rule(len(mean)))
    points = mean + matmul(nodes, psd_cholesky(cov, strict=False).T)
    return weighted_sum(weights, jax.vmap(function)(layout.unflatten(points)))


def expect_pair(
    function: Callable[[PyTree, PyTree], PyTree], layout: Layout, *moments: Array
) -> PyTree:
    """`moments` are the two means, the two covariances, and the covariance between."""
    mean, next_mean, cov, next_cov, cross = moments
    return expect(
        lambda pair: function(*map(layout.unflatten, pair)),
        Layout.of(jnp.stack([mean, next_mean])),
        jnp.concatenate([mean, next_mean]),
        jnp.block([[cov, cross], [cross.T, next_cov]]),
    )


@program
def _gains(source: Source) -> Array:
    return source.method.gains(source.model, source.series)
