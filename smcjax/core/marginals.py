"""One distribution for each step: what posteriors, predictions and forecasts are made of."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from smcjax.core.frames import BAND, statistics_of, table
from smcjax.core.labels import Labelled
from smcjax.core.program import program
from smcjax.core.series import Panel, as_observations, as_series
from smcjax.core.steps import describe_shapes
from smcjax.core.types import PyTree, is_concrete


class Scores(NamedTuple):
    """How well each component of each value was predicted. Each is shaped like y, and NaN at gaps.

    Attributes:
        log_score: the log of its predictive density or probability. Higher is better.
        crps: the continuous ranked probability score, ∫ (F(x) - [x ≥ y])² dx. Lower is better.
        covered: 1 if it is within the central interval, and otherwise 0.
    """

    log_score: PyTree
    crps: PyTree
    covered: PyTree


class Marginals(Labelled):
    """A distribution for each step. Every leaf has time first, so slicing the leaves slices time.

    Subclasses implement `_mean`, `_std` and `_quantile` for one step, and the public members map
    them over however many leading axes `_leading` reports.

    Attributes:
        collapsed: `(T,)` whether particles have collapsed on the way to a step, which is then not
            to be trusted. `None` for a method without particles.
    """

    collapsed: Array | None = None

    @property
    @program
    def mean(self) -> PyTree:
        """The mean of each component at each step."""
        return self._each(type(self)._mean)

    @property
    @program
    def std(self) -> PyTree:
        """The standard deviation of each component at each step."""
        return self._each(type(self)._std)

    def quantile(self, q: Any) -> PyTree:
        """Quantiles of each component at each step. An array `q` adds its axes in front."""
        if is_concrete(q) and not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise ValueError(f"q is {q}, but must be between 0 and 1. For 95%, write 0.95.")
        return self._quantiles(jnp.asarray(q, float))

    def scores(self, y: Any, level: float = 0.9) -> Scores:
        """The log score, the CRPS and the coverage, given the values that came true."""
        if not 0 < level < 1:
            raise ValueError(f"level is {level}, but must be between 0 and 1. For 90%, write 0.9.")
        y = as_series(y, None).y if isinstance(y, Panel) else as_observations(y)
        like = jax.eval_shape(lambda a: a.mean, self)
        sizes = [jax.tree.map(lambda a: [n for n in a.shape if n != 1], a) for a in (y, like)]
        if sizes[0] != sizes[1]:
            raise ValueError(
                f"y has shape {describe_shapes(y)}, but what was predicted has shape "
                f"{describe_shapes(like)}. Give a value for each step, or NaN for a gap."
            )
        return self._scores(
            jax.tree.map(lambda a, b: a.reshape(b.shape), y, like), np.asarray(level)
        )

    @program
    def _scores(self, y: PyTree, level: Any) -> Scores:
        def covered(y: Array, ends: Array) -> Array:
            is_within = ((ends[0] <= y) & (y <= ends[1])).astype(float)
            return jnp.where(jnp.isfinite(ends[1] - ends[0]), is_within, jnp.nan)

        ends = self._quantiles(jnp.stack([1 - level, 1 + level]) / 2)
        parts = (self._each(a, y) for a in (type(self)._log_score, type(self)._crps))
        known = functools.partial(jax.tree.map, lambda a, b: jnp.where(jnp.isnan(a), jnp.nan, b), y)
        return Scores(*map(known, (*parts, jax.tree.map(covered, y, ends))))

    def to_pandas(self, quantiles: Any = BAND) -> Any:
        """A DataFrame of `mean`, `std` and these quantiles, with a row for each step."""
        return table(statistics_of(self, quantiles), self._labels, self._leading())

    @program
    def _quantiles(self, levels: Array) -> PyTree:
        flat = jax.lax.map(lambda p: self._each(lambda one: one._quantile(p)), levels.ravel())
        return jax.tree.map(lambda a: a.reshape(levels.shape + a.shape[1:]), flat)

    def _leading(self) -> int:
        """The number of axes before those of one step."""
        raise NotImplementedError

    def _mean(self) -> PyTree:
        raise NotImplementedError

    def _std(self) -> PyTree:
        raise NotImplementedError

    def _quantile(self, level: Array) -> PyTree:
        raise NotImplementedError

    def _transform(self, y: PyTree, key: Array | None) -> PyTree:
        """For one step, the distribution function at `y`, drawn uniformly within any jump."""
        raise NotImplementedError

    def _log_score(self, y: PyTree) -> PyTree:
        """For one step, of each component. NaN if there is no density."""
        return jax.tree.map(lambda a: jnp.nan * a, y)

    def _crps(self, y: PyTree) -> PyTree:
        raise NotImplementedError

    def _normal_score(self, y: PyTree, key: Array | None) -> PyTree:
        return jax.tree.map(ndtri, self._transform(y, key))

    def _each(self, function: Any, *rows: PyTree) -> PyTree:
        for _ in range(self._leading()):
            function = jax.vmap(function)
        return function(self, *rows)


class Forecast(NamedTuple):
    """The steps after a series. Both parts have `mean`, `std` and `quantile(q)`, time first."""

    states: Marginals
    observations: Marginals

    def to_pandas(self, quantiles: Any = BAND) -> Any:
        """The observations as a DataFrame, on the continued index of the series."""
        return self.observations.to_pandas(quantiles)


class WeightedPoints(Marginals):
    """Particles, grid points or the states of a chain.

    Attributes:
        points: a pytree with leaves `(T, N, ...)`.
        weights: `(T, N)`, summing to 1 at each step.
    """

    points: PyTree
    weights: Array

    def _leading(self) -> int:
        return self.weights.ndim - 1

    def _mean(self) -> PyTree:
        return weighted_sum(self.weights, self.points)

    def _std(self) -> PyTree:
        squares = jax.tree.map(lambda x, mean: (x - mean) ** 2, self.points, self._mean())
        return jax.tree.map(jnp.sqrt, weighted_sum(self.weights, squares))

    def _quantile(self, level: Array) -> PyTree:
        def of_component(values: Array) -> Array:
            values, weights = jax.lax.sort((values.astype(float), self.weights), num_keys=1)
            total = jnp.cumsum(weights)
            reached = (total >= level * total.max()) & (weights > 0)
            last = jnp.max(jnp.where(weights > 0, values, -jnp.inf))
            value = jnp.where(reached.any(), values[jnp.argmax(reached)], last)
            return jnp.where(jnp.isnan(total[-1]), jnp.nan, value)

        def of_leaf(x: Array) -> Array:
            return jax.vmap(of_component, 1)(x.reshape(len(x), -1)).reshape(x.shape[1:])

        return jax.tree.map(of_leaf, self.points)

    def _crps(self, y: PyTree) -> PyTree:
        """E|X - y| - E|X - X'| / 2, from the points in order."""

        def of_component(values: Array, y: Array) -> Array:
            errors, weights = jax.lax.sort((values - y, self.weights), num_keys=1)
            below = jnp.cumsum(weights) - weights / 2
            return 2 * weighted_sum(weights, errors * ((errors > 0) - below))

        def of_leaf(x: Array, y: Array) -> Array:
            return jax.vmap(of_component)(x.reshape(len(x), -1).T, y.ravel()).reshape(y.shape)

        return jax.tree.map(of_leaf, self.points, y)


def weighted_sum(weights: Array, values: PyTree) -> PyTree:
    """Σ_i weights[i] values[i] for each leaf. A value with weight 0 is ignored, even if NaN."""

    def total(x: Array) -> Array:
        w = weights.reshape(weights.shape + (1,) * (x.ndim - 1))
        return jnp.sum(w * jnp.where(w == 0, 0, x), axis=0)

    return jax.tree.map(total, values)
