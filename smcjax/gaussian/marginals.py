"""A Gaussian for each step, over a pytree that is stored as one flat vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm

from smcjax.core.marginals import Marginals
from smcjax.core.record import static
from smcjax.core.types import PyTree


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each array of a pytree lies in a flat vector: the order of `ravel_pytree`."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(like: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(like)
        return Layout(structure, tuple(tuple(leaf.shape) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, flat: Array) -> PyTree:
        """The pytree in the last axis. Any earlier axes stay in front of each leaf."""
        leaves, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaves.append(flat[..., start:end].reshape(flat.shape[:-1] + shape))
            start = end
        return jax.tree.unflatten(self.structure, leaves)


def flatten(tree: PyTree) -> Array:
    """One step's pytree as a float vector."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)], dtype=float)


class GaussianMarginals(Marginals):
    """N(flat_mean[t], cov[t]) at each step.

    Attributes:
        flat_mean: `(T, D)`.
        cov: `(T, D, D)`. A variance is infinite while its component is still diffuse.
    """

    flat_mean: Array
    cov: Array
    layout: Layout = static()

    def _leading(self) -> int:
        return self.flat_mean.ndim - 1

    def _flat_std(self) -> Array:
        # Rounding can leave the variance of a known component just below 0.
        variance = jnp.diag(self.cov)
        return jnp.where(variance <= 0, 0, jnp.sqrt(jnp.where(variance <= 0, 1, variance)))

    def _mean(self) -> PyTree:
        return self.layout.unflatten(self.flat_mean)

    def _std(self) -> PyTree:
        return self.layout.unflatten(self._flat_std())

    def _quantile(self, level: Array) -> PyTree:
        std, z = self._flat_std(), ndtri(level)
        return self.layout.unflatten(self.flat_mean + jnp.where((std == 0) | (z == 0), 0, std * z))

    def _normal_score(self, y: PyTree, key: Array | None) -> PyTree:
        std = self._flat_std()
        score = (flatten(y) - self.flat_mean) / std
        return self.layout.unflatten(jnp.where(jnp.isinf(std), jnp.nan, score))

    def _log_score(self, y: PyTree) -> PyTree:
        z = flatten(self._normal_score(y, None))
        return self.layout.unflatten(norm.logpdf(z) - jnp.log(self._flat_std()))

    def _crps(self, y: PyTree) -> PyTree:
        z, std = flatten(self._normal_score(y, None)), self._flat_std()
        crps = std * (z * (2 * ndtr(z) - 1) + 2 * norm.pdf(z) - math.pi**-0.5)
        return self.layout.unflatten(jnp.where(std == 0, abs(flatten(y) - self.flat_mean), crps))

    def _transform(self, y: PyTree, key: Array | None) -> PyTree:
        return jax.tree.map(ndtr, self._normal_score(y, key))
