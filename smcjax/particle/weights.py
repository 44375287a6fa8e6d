"""Weighted particles, and the arithmetic of their log-weights."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.control import in_any_series
from smcjax.core.loops import branch
from smcjax.core.platform import is_accelerator
from smcjax.core.series import Series
from smcjax.core.types import PyTree, select, take


class ParticleSet(NamedTuple):
    """The filter after a step or, with time first, after each.

    Attributes:
        log_weights: `(N,)` normalised.
        ess: their effective sample size.
        ancestors: `(N,)` indices into the particles before.
        log_guide: `(N,)` over those particles, the log-probability of being drawn as an ancestor.
        guide_ess: the effective sample size of those probabilities.
        is_resampled: whether the ancestors were so drawn.
        increment: the step's term of the log-likelihood.
        block: what a `BlockFilter` keeps of the last steps.
        lines: what a stream that counts its ancestral lines keeps of them.
    """

    particles: PyTree
    log_weights: Array
    ess: Array
    ancestors: Array
    log_guide: Array
    guide_ess: Array
    is_resampled: Array
    increment: Array
    block: Any = None
    lines: Any = None

    @staticmethod
    def of(particles: PyTree, log_weights: Array) -> "ParticleSet":
        """Particles that are their own ancestors."""
        own, zero = jnp.arange(len(log_weights), dtype=jnp.int32), jnp.zeros(())
        no = jnp.asarray(False)
        return ParticleSet(particles, log_weights, zero, own, log_weights, zero, no, zero)

    def unmoved(self) -> "ParticleSet":
        """After a step in which nothing happens."""
        same = ParticleSet.of(self.particles, self.log_weights)
        return same._replace(ess=self.ess, guide_ess=self.ess, block=self.block)

    def without_dead(self) -> "ParticleSet":
        """With each particle of weight 0 moved onto the best, where every density is defined."""
        best = take(self.particles, jnp.argmax(self.log_weights)[None])
        return self._replace(particles=select(self.log_weights == -jnp.inf, best, self.particles))


def count(particles: PyTree) -> int:
    return len(jax.tree.leaves(particles)[0])


def equal(size: int) -> Array:
    return jnp.full(size, -math.log(size), float)


def product(log_first: Array, log_second: Array) -> Array:
    """A product of weights, in which a first factor of 0 outweighs a NaN that it causes."""
    return jnp.where(log_first == -jnp.inf, log_first, log_first + log_second)


@jax.jit
def normalize(log_weights: Array) -> tuple[Array, Array, Array]:
    """The log-weights scaled to sum to 1, their effective sample size, and their log-total.

    If the total is zero or NaN they restart equal, so that only this step reports the failure.
    """
    peak = jnp.max(log_weights)
    weights = jnp.exp(log_weights - jnp.where(peak == -jnp.inf, 0, peak))
    total, squares = weights.sum(), jnp.sum(weights**2)
    log_total = product(jnp.log(total), peak)
    is_sound = jnp.isfinite(log_total)
    scaled = jnp.where(is_sound, log_weights - peak - jnp.log(total), -math.log(len(weights)))
    return scaled, jnp.where(is_sound, total**2 / squares, 0), log_total


def sum_by(groups: Array, weights: Array) -> Array:
    """`(N,)` the total weight of the particles in each group."""
    return (_sum_as_integers if is_accelerator() else _scattered)(groups, weights)


def as_integers(weights: Array) -> Array:
    """Each weight's share of a large power of 2, rounded. Their sums are exact in any order."""
    is_double = weights.dtype == jnp.float64
    scale, integer = (2.0**52, jnp.int64) if is_double else (2.0**30, jnp.int32)
    return (weights * (scale / weights.sum()) + 0.5).astype(integer)


def _scattered(groups: Array, weights: Array) -> Array:
    return jnp.zeros_like(weights).at[groups].add(weights)


@jax.custom_jvp
def _sum_as_integers(groups: Array, weights: Array) -> Array:
    """An accelerator adds in any order, so a sum of floats would vary from run to run."""
    sums = _scattered(groups, as_integers(weights))
    return sums * (weights.sum() / jnp.maximum(sums.sum(), 1))


_sum_as_integers.defjvps(None, lambda change, _, groups, weights: _scattered(groups, change))


def unless_padding(series: Series, t: Array, work: Callable[[], PyTree], idle: PyTree) -> PyTree:
    """`work()` at a real step, and `idle` in the padding, which costs a CPU nothing."""
    if series.length is None:
        return work()
    is_real = series.is_real(t)
    return select(is_real, branch(in_any_series(is_real), work, lambda: idle), idle)
