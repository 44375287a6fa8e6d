"""The posterior of an engine whose states are jointly Gaussian."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import matmul, psd_cholesky
from smcjax.core.posterior import Posterior
from smcjax.core.types import PyTree
from smcjax.gaussian.marginals import GaussianMarginals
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
    def cov(self) -> Array:
        """`(T, D, D)` the covariance of the state at each step."""
        return self._blank(self._states.cov)

    @property
    def lag_one_cov(self) -> Array:
        """`(T - 1, D, D)`; entry `[t, i, j]` is Cov(x[t][i], x[t + 1][j] | y)."""
        if self._lag_one_cov is None:
            raise ValueError("Lag-one covariances need a smoothed posterior. Use smc.smooth.")
        return self._blank(self._lag_one_cov, start=1)

    def _expect_pairs(self, function: Callable[[PyTree, PyTree], PyTree]) -> PyTree:
        means, covs, layout = self._states.flat_mean, self._states.cov, self._states.layout
        points, weights = map(jnp.asarray, normal_rule(2 * layout.size))

        def expect(row: tuple[Array, ...]) -> PyTree:
            mean, next_mean, cov, next_cov, cross = row
            factor = psd_cholesky(jnp.block([[cov, cross], [cross.T, next_cov]]), strict=False)
            pairs = jnp.concatenate([mean, next_mean]) + matmul(points, factor.T)
            values = jax.vmap(function)(*map(layout.unflatten, jnp.split(pairs, 2, axis=1)))
            return jax.tree.map(lambda a: jnp.sum(weights * jnp.moveaxis(a, 0, -1), -1), values)

        return jax.lax.map(expect, (means[:-1], means[1:], covs[:-1], covs[1:], self._lag_one_cov))
