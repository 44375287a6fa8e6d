"""The distribution of an observation whose state is one of several weighted points:

p(y) = Σ_i weights[i] g(y | points[i])
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from smcjax.core.distribution import Distribution, Support
from smcjax.core.marginals import Marginals, WeightedPoints, weighted_sum
from smcjax.core.record import static
from smcjax.core.steps import Step, step_signature
from smcjax.core.tracing import zeros
from smcjax.core.types import PyTree, epsilon, take

_FEWEST_DRAWS = 4096
_CELLS, _TAIL = 128, 1e-4  # on each side, and the probability that is left out
_NARROW = 0.3  # a component's standard deviation, as a share of the mixture's


class Mixture(Marginals):
    """Predictions of observations, exact because each component has moments and a cdf.

    Attributes:
        components: a distribution with leaves `(T, N, ...)`.
        weights: `(T, N)`, summing to 1 at each step.
        supports: one for each array of an observation.
        is_sample: the points only stand for a continuum of states.
    """

    components: Distribution
    weights: Array
    supports: tuple[Support, ...] = static()
    is_sample: bool = static(False)

    @staticmethod
    def of_sample(step: Step, points: PyTree, weights: Array, key: Array | None) -> Marginals:
        """`of` points that may reach further into the tails than the model is defined."""
        y = zeros(step_signature(step.model, step.u).observation)
        is_stray = jnp.isnan(jax.vmap(lambda x: step.observation(x).log_prob(y))(points))
        is_stray &= jnp.sum(weights * is_stray) < 0.5 / len(weights)
        weights = jnp.where(is_stray, 0, weights)
        found = Mixture.of(step, points, weights / weights.sum(), key)
        return found.replace(is_sample=True) if isinstance(found, Mixture) else found

    @staticmethod
    def of(step: Step, points: PyTree, weights: Array, key: Array | None) -> Marginals:
        """The mixture at one step, over states with leaves `(N, ...)`.

        Without closed forms it is represented by draws. `key` may be the same at every step. If
        it is `None` the draws come from a fixed key, so the result stays a function of its inputs.
        """
        one = step.observation(take(points, 0))
        supports, moments = tuple(jax.tree.leaves(one._support())), one._moments()
        if moments is not None and one._cdf(moments[0]) is not None:
            components = jax.vmap(step.observation)(points)
            return Mixture(components=components, weights=weights, supports=supports)
        count = max(len(weights), _FEWEST_DRAWS)
        key = jax.random.fold_in(jax.random.key(0) if key is None else key, step.t)
        total = jnp.cumsum(weights)
        chosen = jnp.searchsorted(total, total[-1] * (jnp.arange(count) + 0.5) / count)
        draws = jax.vmap(lambda x, key: step.observation(x).sample(key))(
            take(points, chosen), jax.random.split(key, count)
        )
        return _Draws(points=draws, weights=jnp.full(count, total[-1] / count), supports=supports)

    def _leading(self) -> int:
        return self.weights.ndim - 1

    def _average(self, function: Callable[[Any], PyTree]) -> PyTree:
        return weighted_sum(self.weights, jax.vmap(function)(self.components))

    def _mean(self) -> PyTree:
        return self._average(lambda one: one._moments()[0])

    def _std(self) -> PyTree:
        centre = self._mean()

        def spread(one: Any) -> PyTree:
            return jax.tree.map(lambda c, m, v: v + (m - c) ** 2, centre, *one._moments())

        return jax.tree.map(jnp.sqrt, self._average(spread))

    def _quantile(self, level: Array) -> PyTree:
        """The least value at which the cdf reaches `level`, by bisection."""
        mean = self._mean()
        supports = _like(mean, self.supports)

        def reached(x: PyTree) -> PyTree:
            excess = self._average(lambda one: jax.tree.map(lambda f: f - level, one._cdf(x)))
            return jax.tree.map(lambda e: jnp.where(level == 0, e > 0, e >= 0), excess)

        def halve(bracket: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            middle = jax.tree.map(_middle, *bracket, supports)
            lower = reached(middle)
            return (
                jax.tree.map(jnp.where, lower, bracket[0], middle),
                jax.tree.map(jnp.where, lower, middle, bracket[1]),
            )

        def is_open(bracket: tuple[PyTree, PyTree]) -> Array:
            middle = jax.tree.map(_middle, *bracket, supports)
            inside = jax.tree.map(lambda m, a, b: jnp.any((a < m) & (m < b)), middle, *bracket)
            return jnp.any(jnp.stack(jax.tree.leaves(inside)))

        def end(sign: int, odds: Array) -> PyTree:
            def bound(m: Array, s: Array, support: Support) -> Array:
                # Cantelli's inequality, doubled. Without moments, most of the range of floats.
                x = m + sign * 2 * s * jnp.sqrt(odds)
                x = jnp.where(jnp.isfinite(x), x, sign * jnp.finfo(x.dtype).max ** 0.4)
                x = jnp.clip(x, support.low - 1, support.high)
                return (
                    jnp.round(x + sign * 2) if support.whole else jnp.nextafter(x, sign * jnp.inf)
                )

            return jax.tree.map(bound, mean, self._std(), supports)

        bracket = end(-1, (1 - level) / level), end(1, level / (1 - level))
        _, found = jax.lax.while_loop(is_open, halve, bracket)
        bounded = bool(take(self.components, 0)._edges(mean))

        def finish(x: Array, total: Array, support: Support) -> Array:
            if not bounded:  # the cdf rounds to 0 and 1 before the support ends
                x = jnp.where(level == 0, support.low, jnp.where(level == 1, support.high, x))
            return jnp.where(jnp.isnan(total), jnp.nan, x)

        return jax.tree.map(finish, found, self._cdf(found), supports)

    def _cdf(self, x: PyTree) -> PyTree:
        return self._average(lambda one: one._cdf(x))

    def _log_score(self, y: PyTree) -> PyTree:
        flat, unravel = ravel_pytree(y)

        def alone(is_it: Array) -> Array:
            seen = unravel(jnp.where(is_it, flat, jnp.nan))
            logs = jax.vmap(lambda one: one._observed_log_prob(seen))(self.components)
            return jax.nn.logsumexp(
                jnp.where(self.weights == 0, -jnp.inf, logs + jnp.log(self.weights))
            )

        return unravel(jax.lax.map(alone, jnp.eye(len(flat), dtype=bool)))

    def _crps(self, y: PyTree) -> PyTree:
        """By the midpoint rule on each side of y, with cells that widen away from the median.

        For counts the cells end at whole numbers, so the sum is exact where each is one wide.
        """
        flat, unravel = ravel_pytree(y)
        supports = _like(y, self.supports)
        is_whole = (
            ravel_pytree(jax.tree.map(lambda a, s: jnp.full_like(a, s.whole), y, supports))[0] > 0
        )
        levels = jnp.array([_TAIL, 0.25, 0.5, 0.75, 1 - _TAIL])
        low, lower, median, upper, high = jax.lax.map(
            lambda p: ravel_pytree(self._quantile(p))[0], levels
        )
        scale = jnp.maximum(jnp.where(is_whole, _CELLS / 4, (high - low) * _TAIL), upper - lower)
        scale = jnp.where(scale > 0, scale, 1)

        def side(end: Array, target: float) -> Array:
            span = jnp.arcsinh((jnp.stack([flat, end]) - median) / scale)
            edges = median + scale * jnp.sinh(jnp.linspace(span[0], span[1], _CELLS + 1))
            edges = jnp.where(is_whole, jnp.round(edges), edges)
            middles = (edges[1:] + edges[:-1]) / 2
            middles = jnp.where(is_whole, jnp.floor(middles - 0.25), middles)
            cdf = jax.lax.map(lambda x: ravel_pytree(self._cdf(unravel(x)))[0], middles)
            return jnp.sum(abs(jnp.diff(edges, axis=0)) * (cdf - target) ** 2, axis=0)

        return unravel(side(jnp.minimum(low, flat), 0) + side(jnp.maximum(high, flat), 1))

    def _transform(self, y: PyTree, key: Array | None) -> PyTree:
        supports = _like(y, self.supports)
        before = jax.tree.map(lambda a, support: a - support.whole, y, supports)
        shares = _shares_of_jump(y, self.supports, key)
        return jax.tree.map(
            lambda low, high, share, least: jnp.clip(low + share * (high - low), least, 1 - least),
            self._cdf(before),
            self._cdf(y),
            shares,
            self._least_tail(),
        )

    def _least_tail(self) -> PyTree:
        """A sample of narrow components has no tail beyond its last, though the true law has."""
        least = jnp.maximum(jnp.min(jnp.where(self.weights > 0, self.weights, 1)) / 2, epsilon())
        within = self._average(lambda one: one._moments()[1])
        return jax.tree.map(
            lambda v, std: jnp.where(self.is_sample & (v < (_NARROW * std) ** 2), least, 0),
            within,
            self._std(),
        )


class _Draws(WeightedPoints):
    """Equally weighted draws of an observation."""

    supports: tuple[Support, ...] = static()

    def _transform(self, y: PyTree, key: Array | None) -> PyTree:
        def rank(draws: Array, value: Array, share: Array) -> Array:
            below, ties = jnp.sum(draws < value, axis=0), jnp.sum(draws == value, axis=0)
            level = (below + share * (ties + 1)) / (len(draws) + 1)
            return jnp.where(jnp.isnan(self.weights[0]), jnp.nan, level)

        return jax.tree.map(rank, self.points, y, _shares_of_jump(y, self.supports, key))


def _shares_of_jump(y: PyTree, supports: tuple[Support, ...], key: Array | None) -> PyTree:
    """How far up the cdf's jump each component is placed: at random for counts."""

    def share(number: int, a: Array) -> Array:
        if not supports[number].whole:
            return jnp.full(a.shape, 0.5)
        if key is None:
            raise TypeError(
                "Residuals of counts are randomised, so they need a key. "
                "Write residuals(key=jax.random.key(0))."
            )
        return jax.random.uniform(jax.random.fold_in(key, number), a.shape)

    return _like(y, [share(number, a) for number, a in enumerate(jax.tree.leaves(y))])


def _like(tree: PyTree, leaves: Any) -> PyTree:
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def _middle(low: Array, high: Array, support: Support) -> Array:
    """The midpoint in the order of floats, so that any bracket closes in 64 halvings."""
    if support.whole:
        return jnp.floor((low + high) / 2)
    integer = jnp.dtype(f"int{8 * low.dtype.itemsize}")

    def reorder(bits: Array) -> Array:
        return jnp.where(bits < 0, -(bits & jnp.iinfo(integer).max), bits)

    a, b = (reorder(jax.lax.bitcast_convert_type(x, integer)) for x in (low, high))
    rank = (a >> 1) + (b >> 1) + (a & b & 1)
    return jnp.sign(rank) * jax.lax.bitcast_convert_type(jnp.abs(rank), low.dtype)
