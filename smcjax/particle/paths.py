"""Whole paths through a filter's particles, drawn from the last step back.

Each sampler picks, for M states at step t, their predecessors among the particles of step t - 1.
All but the genealogy target the backward kernel, so their paths do not coalesce.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.model import Model
from smcjax.core.series import Series
from smcjax.core.steps import Step
from smcjax.core.types import PyTree, append, take
from smcjax.particle.bounds import log_transition_bound
from smcjax.particle.filter import Cloud
from smcjax.particle.kernel import TILE, Kernel
from smcjax.particle.proposals import product
from smcjax.particle.resampling import multinomial, systematic

_METROPOLIS_STEPS = 2
_MOST_TRIES = 64


class Link(NamedTuple):
    """What a sampler sees: M states `x`, their ancestors in the filter, and the cloud before."""

    step: Step
    x: PyTree
    ancestors: Array
    previous: PyTree
    log_weights: Array
    log_guide: Array

    def log_transition(self, index: Array) -> Array:
        """log f(x[m] | previous[index[m]])."""
        return jax.vmap(self.step.log_transition)(take(self.previous, index), self.x)

    def kernel(self) -> Kernel:
        return Kernel.of(self.step, self.previous, self.log_weights)


Sampler = Callable[[Link, Array], Array]


def genealogy(link: Link, key: Array) -> Array:
    return link.ancestors


def backward(link: Link, key: Array) -> Array:
    """Exact draws, in O(MN)."""
    return link.kernel().sample(link.x, key)


def mcmc(link: Link, key: Array) -> Array:
    """Independent Metropolis steps, in O(M + N).

    The filter's own ancestor is already a draw from the kernel (Dau and Chopin), so the steps need
    not mix. They only have to part paths that have met.
    """
    table_key, key = jax.random.split(key)
    table = systematic(table_key, jnp.exp(link.log_guide))
    correction = link.log_weights - link.log_guide
    places, uniforms = jax.random.uniform(key, (2, _METROPOLIS_STEPS, len(link.ancestors)))
    index = link.ancestors
    current = link.log_transition(index) + correction[index]
    for place, uniform in zip(places, uniforms, strict=True):
        candidate = table[(place * len(table)).astype(jnp.int32)]
        proposed = link.log_transition(candidate) + correction[candidate]
        accepted = jnp.log(uniform) < proposed - current
        index, current = jnp.where(accepted, candidate, index), jnp.where(accepted, proposed, current)
    return index


def rejection(link: Link, key: Array) -> Array:
    """Exact draws: accept a draw from w with probability f / bound, or fall back on `backward`.

    Trying stops early once one tile of the fallback can finish the rest. A draw that breaks the
    bound sends every path to the fallback.
    """
    size, weights = len(link.ancestors), jnp.exp(link.log_weights)
    bound, width = log_transition_bound(link.step, link.previous), min(size, TILE // 4)
    try_key, exact_key = jax.random.split(key)

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        tries, index, pending, highest = carry
        candidate_key, accept_key = jax.random.split(jax.random.fold_in(try_key, tries))
        candidate = multinomial(candidate_key, weights, size).astype(jnp.int32)
        log_chance = link.log_transition(candidate) - bound
        accepted = pending & (jnp.log(jax.random.uniform(accept_key, (size,))) < log_chance)
        index = jnp.where(accepted, candidate, index)
        return tries + 1, index, pending & ~accepted, jnp.maximum(highest, log_chance.max())

    def is_worth_trying(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < min(_MOST_TRIES, len(weights) // 32 + 1)) & (carry[2].sum() >= width)

    def finish(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        number, index, pending = carry
        (rows,) = jnp.nonzero(pending, size=width, fill_value=size)
        exact = kernel.sample(take(link.x, rows), jax.random.fold_in(exact_key, number))
        return number + 1, index.at[rows].set(exact), pending.at[rows].set(False)

    zero, kernel = jnp.zeros((), int), link.kernel()
    first = zero, link.ancestors, jnp.ones(size, bool), jnp.zeros(())
    _, index, pending, highest = jax.lax.while_loop(is_worth_trying, attempt, first)
    return jax.lax.while_loop(lambda c: c[2].any(), finish, (zero, index, pending | (highest > 1e-3)))[1]


SAMPLERS: dict[str, Sampler] = {f.__name__: f for f in (genealogy, backward, mcmc, rejection)}


def sample(
    sampler: Sampler, model: Model, series: Series, history: Cloud, key: Array, count: int
) -> PyTree:
    """`count` paths, with leaves `(T, count, ...)`."""

    def retreat(index: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        t, key = row
        now, before = take(history, t), take(history, t - 1)
        x, ancestors = take((now.particles, now.ancestors), index)
        step = Step.of(model, series, t)
        link = Link(step, x, ancestors, before.particles, before.log_weights, now.log_guide)
        index = jnp.where(series.is_real(t), sampler(link, key), index)
        return index, index

    steps = jnp.arange(series.num_steps)
    keys = jax.vmap(functools.partial(jax.random.fold_in, key))(steps)
    last = multinomial(keys[0], jnp.exp(history.log_weights[-1]), count).astype(jnp.int32)
    _, earlier = jax.lax.scan(retreat, last, (steps[1:], keys[1:]), reverse=True)
    return jax.vmap(take)(history.particles, append(earlier, last))


def viterbi(model: Model, series: Series, history: Cloud) -> PyTree:
    """The path through the particles of highest joint density, in O(TN²)."""

    def advance(best: Array, t: Array) -> tuple[Array, Array]:
        step, x = Step.of(model, series, t), take(history.particles, t)
        reached, origin = Kernel.of(step, take(history.particles, t - 1), best - best.max()).best(x)
        new = product(reached, jax.vmap(step.log_observation)(x))
        is_real = series.is_real(t)
        return jnp.where(is_real, new, best), jnp.where(is_real, origin, history.ancestors[0])

    step, x = Step.of(model, series, 0), take(history.particles, 0)
    first = jax.vmap(lambda x: product(step.initial().log_prob(x), step.log_observation(x)))(x)
    best, origins = jax.lax.scan(advance, first, jnp.arange(1, series.num_steps))
    last = jnp.argmax(best).astype(jnp.int32)
    _, earlier = jax.lax.scan(lambda i, origin: 2 * (origin[i],), last, origins, reverse=True)
    return jax.vmap(take)(history.particles, append(earlier, last))
