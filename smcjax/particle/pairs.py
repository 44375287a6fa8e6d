"""Smoothed particles with their predecessors, and smoothing by descendants."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.marginals import weighted_sum
from smcjax.core.model import Model
from smcjax.core.platform import is_accelerator
from smcjax.core.record import Record
from smcjax.core.series import Series
from smcjax.core.steps import Step, over_moves
from smcjax.core.types import AnyArray, PyTree, take
from smcjax.particle.weights import ParticleSet, sum_by

OfMove = Callable[[Step, PyTree, PyTree], PyTree]
"""A function of a step, the state before it, and its own state."""


class Smoothed(Record):
    """Weighted points for each step: leaves `(T, N, ...)`, and `(T, N)` weights."""

    points: PyTree
    weights: Array

    def expect(self, function: OfMove, model: Model, series: Series, smoothed_at: Model) -> PyTree:
        """The expectation at each of the steps 1, ..., T - 1, which `model` supplies."""
        raise NotImplementedError

    def expected_log_transition(self, model: Model, series: Series, smoothed_at: Model) -> Array:
        return self.expect(Step.log_transition, model, series, smoothed_at)


class Pairs(Smoothed):
    """Each point has one predecessor, in `previous`, whose leaves are `(T - 1, N, ...)`."""

    previous: PyTree

    @staticmethod
    def of_paths(paths: PyTree, weights: Array | None = None) -> "Pairs":
        shape = jax.tree.leaves(paths)[0].shape[:2]
        weights = jnp.full(shape, 1 / shape[1] if weights is None else weights, float)
        return Pairs(points=paths, weights=weights, previous=take(paths, slice(-1)))

    def expect(self, function: OfMove, model: Model, series: Series, smoothed_at: Model) -> PyTree:
        def of_step(step: Step, previous: PyTree, x: PyTree, weights: Array) -> PyTree:
            return weighted_sum(weights, jax.vmap(lambda p, x: function(step, p, x))(previous, x))

        later = take((self.points, self.weights), slice(1, None))
        return over_moves(of_step, model, series, self.previous, *later)


class Lagged(Pairs):
    """The filter's particles, each with the weight of its descendants `(T,)` `lags` steps later."""

    lags: Array

    @staticmethod
    def of(history: ParticleSet, weights: Array, lags: Array) -> "Lagged":
        previous = jax.vmap(take)(take(history.particles, slice(-1)), history.ancestors[1:])
        return Lagged(points=history.particles, weights=weights, previous=previous, lags=lags)


def fixed_lag(
    history: ParticleSet, lag: int, length: AnyArray | None, enough: float | None = None
) -> Lagged:
    """Each state given the observations up to `lag` steps later.

    The lag grows further for as long as the effective sample size would stay `enough`.
    """
    count, size = history.ancestors.shape
    last = (count if length is None else length) - 1

    def inherited(end: Array, ancestors: Array) -> Array:
        return sum_by(ancestors, jnp.exp(history.log_weights[end]))

    def at(t: Array) -> tuple[Array, Array]:
        def goes_on(carry: tuple[Array, Array]) -> Array:
            is_wanted = carry[0] < t + lag
            if enough is not None:
                is_wanted |= enough * jnp.sum(inherited(*advance(carry)) ** 2) <= 1
            return is_wanted & (carry[0] < last)

        def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            end, ancestors = carry
            return end + 1, ancestors[history.ancestors[end + 1]]

        end, ancestors = jax.lax.while_loop(goes_on, advance, (t, jnp.arange(size, dtype="i4")))
        return inherited(end, ancestors), end - t

    steps = jnp.arange(count)  # an accelerator runs one loop over the lags, for all of them
    found = jax.vmap(at)(steps) if is_accelerator() else jax.lax.map(at, steps)
    return Lagged.of(history, *found)


def by_descendants(history: ParticleSet, length: AnyArray | None = None) -> Lagged:
    """Each state given all the observations, in O(TN)."""

    def retreat(weights: Array, ancestors: Array) -> tuple[Array, Array]:
        return sum_by(ancestors, weights), weights

    last, count = jnp.exp(history.log_weights[-1]), len(history.ancestors)
    _, weights = jax.lax.scan(retreat, last, history.ancestors, reverse=True)
    lags = (count if length is None else length) - 1 - jnp.arange(count)
    return Lagged.of(history, weights, lags)
