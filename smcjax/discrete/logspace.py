"""Forward-backward in logarithms: exact however small a probability is, at K² exps a step.

predicted[t]  = filtered[t - 1] A[t]
filtered[t]   = predicted[t] g[t] / c[t],    c[t] = Σ predicted[t] g[t]
future[t - 1] = A[t] (g[t] future[t] / c[t])
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.program import program
from smcjax.core.types import PyTree, select, take
from smcjax.discrete.chain import Chain, Factor, Filtered, Score, Smoothed
from smcjax.dist.elementwise import safe_log


class Messages(NamedTuple):
    """The logarithms of what both passes leave behind, each `(T, K)` but the first.

    Attributes:
        ahead: g[t] future[t] / c[t], which is 0 in the padding.
    """

    increments: Array
    predicted: Array
    filtered: Array
    future: Array
    ahead: Array

    def smoothed(self) -> Array:
        return jnp.exp(self.predicted + self.ahead)


def log_sum(log_values: Array, axis: int) -> Array:
    """`logsumexp` whose derivative is 0, not NaN, where every value is 0."""
    peak = jax.lax.stop_gradient(jnp.max(log_values, axis))
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    return peak + safe_log(jnp.sum(jnp.exp(log_values - jnp.expand_dims(peak, axis)), axis))


def predict(log_filtered: Array, log_transition: Array) -> Array:
    return log_sum(log_filtered[:, None] + log_transition, 0)


def update(log_predicted: Array, log_observation: Array) -> tuple[Array, Array]:
    """The filtered log-probabilities, and the step's log-likelihood."""
    joint = log_predicted + log_observation
    increment = log_sum(joint, 0)
    return joint - increment, increment


class _Number(NamedTuple):
    """exp(log) × unit. A unit is 1, or else a 0 that keeps the derivatives which log 0 would lose.

    The log of such a 0 is only the scale of those derivatives. Without any, `unit` is `None`.
    """

    log: Array
    unit: Array | None

    @staticmethod
    def of(factor: Factor) -> "_Number":
        if factor.mass is None:
            return _Number(factor.log, None)
        mass = factor.value()
        return _Number(safe_log(jnp.where(mass == 0, 1, mass)), jnp.where(mass == 0, mass, 1))

    def times(self, other: "_Number") -> "_Number":
        units = [a.unit for a in (self, other) if a.unit is not None]
        return _Number(
            self.log + other.log, functools.reduce(jnp.multiply, units) if units else None
        )

    def sum(self) -> "_Number":
        """Along the first axis."""
        if self.unit is None:
            return _Number(log_sum(self.log, 0), None)
        peak = jnp.max(self.plain_log(), 0)
        peak = jax.lax.stop_gradient(jnp.where(peak == -jnp.inf, jnp.max(self.log, 0), peak))
        peak = jnp.where(jnp.isfinite(peak), peak, 0)
        sizes = _capped_exp(self.log - peak)
        total = jnp.sum(sizes * self.unit, 0)
        scale = jnp.where(total == 0, jax.lax.stop_gradient(jnp.sum(sizes, 0)), total)
        unit = jnp.where(total == 0, total / jnp.maximum(scale, 1), 1)
        return _Number(peak + safe_log(scale), unit)

    def plain_log(self) -> Array:
        return self.log if self.unit is None else jnp.where(self.unit == 0, -jnp.inf, self.log)

    def value(self) -> Array:
        return jnp.exp(self.log) if self.unit is None else _capped_exp(self.log) * self.unit


def _capped_exp(log: Array) -> Array:
    """The slope at a zero probability can be beyond the range of floats."""
    return jnp.exp(jnp.minimum(log, math.log(jnp.finfo(log.dtype).max) / 2))


def _forward(chain: Chain) -> tuple[Array, _Number, _Number]:
    """The increments, and the predicted and filtered probabilities."""

    @jax.checkpoint
    def advance(predicted: _Number, row: tuple[Array, Factor]) -> tuple[_Number, PyTree]:
        t, observation = row
        joint = predicted.times(_Number.of(observation))
        increment = joint.sum().plain_log()
        filtered = joint._replace(log=joint.log - increment)
        move = _Number.of(chain.move(jnp.minimum(t + 1, last)))
        following = take(filtered, (..., None)).times(move).sum()
        return select(t < last, following, predicted), (increment, predicted, filtered)

    last, first = jnp.sum(chain.real) - 1, _Number.of(chain.initial)
    if first.unit is None and any(
        a.mass is not None for a in (chain.move(last), chain.observation)
    ):
        first = first._replace(unit=jnp.ones_like(first.log))
    rows = jnp.arange(len(chain.real)), chain.observation
    increments, predicted, filtered = jax.lax.scan(advance, first, rows)[1]
    return jnp.where(chain.real, increments, 0), predicted, filtered


@program
def forward(chain: Chain) -> Filtered:
    """The filter, with its probabilities as logarithms."""
    increments, predicted, filtered = _forward(chain)
    return Filtered(increments, predicted.plain_log(), filtered.plain_log())


def messages(chain: Chain) -> Messages:
    increments, predicted, filtered = forward(chain)

    @jax.checkpoint
    def retreat(future: Array, t: Array) -> tuple[Array, tuple[Array, Array]]:
        future -= log_sum(filtered[t] + future, 0)  # 0, but for rounding that would add up
        ahead = chain.observation.log[t] + future - increments[t]
        earlier = log_sum(chain.log_transition(jnp.maximum(t, 1)) + ahead, 1)
        kept = jnp.where(chain.real[t], jnp.stack([future, ahead]), -jnp.inf)
        return jnp.where(chain.real[t], earlier, 0), (kept[0], kept[1])

    steps = jnp.arange(len(increments))
    _, (future, ahead) = jax.lax.scan(retreat, jnp.zeros_like(filtered[0]), steps, reverse=True)
    return Messages(increments, predicted, filtered, future, ahead)


def pair_probs(chain: Chain, passed: Messages, t: Array) -> Array:
    """`(K, K)` P(x[t - 1] = row, x[t] = column | y), and 0 in the padding."""
    log_pairs = passed.filtered[t - 1][:, None] + chain.log_transition(t) + passed.ahead[t]
    return jnp.where(chain.real[t], jnp.exp(log_pairs), 0)


def sum_over_moves(function: Callable[[Array], PyTree], num_steps: int) -> PyTree:
    """Σ function(t) for t = 1, ..., T - 1, holding one term at a time even under `grad`."""

    def add(total: PyTree, t: Array) -> tuple[PyTree, None]:
        return jax.tree.map(jnp.add, total, jax.checkpoint(function)(t)), None

    shapes = jax.eval_shape(function, jnp.ones((), int))
    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), jnp.arange(1, num_steps))[0]


def filter(chain: Chain) -> Filtered:
    increments, predicted, filtered = _forward(chain)
    return Filtered(increments, predicted.value(), filtered.value())


def smooth(chain: Chain) -> Smoothed:
    passed = messages(chain)
    counts = sum_over_moves(lambda t: pair_probs(chain, passed, t), len(chain.real))
    return Smoothed(passed.increments, passed.smoothed(), counts)


def score(chain: Chain) -> tuple[Array, Score]:
    """The increments, and the derivatives of their sum in a chain with a constant transition."""

    def total(factors: tuple[Any, ...]) -> tuple[Array, Array]:
        increments = _forward(Chain._make([*factors, chain.real]))[0]
        return increments.sum(), increments

    slopes, increments = jax.grad(total, has_aux=True)(chain[:3])
    return increments, tuple(slope.given for slope in slopes)
