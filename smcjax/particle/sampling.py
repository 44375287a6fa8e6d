"""Whole paths through a filter's particles, drawn from the last step back.

Each sampler picks, for M states at step t, their predecessors among the particles of step t - 1.
All but the genealogy target the backward kernel, so their paths do not coalesce.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.model import Model
from smcjax.core.platform import is_accelerator
from smcjax.core.series import Series
from smcjax.core.steps import Step
from smcjax.core.types import PyTree, append, blank_unless, take
from smcjax.particle.bounds import log_transition_bound
from smcjax.particle.kernel import Kernel
from smcjax.particle.keys import cheap_uniforms, step_keys
from smcjax.particle.resampling import multinomial
from smcjax.particle.weights import ParticleSet, product, unless_padding

_MOST_TRIES, _FALLBACK_ROWS = 64, 32
_PAIRS_BEFORE_WAITING = 2**28  # up to which an accelerator takes them all, and runs no loop


class Link(NamedTuple):
    """What a sampler sees: the particles of two steps, and M states `x` of the later."""

    step: Step
    before: ParticleSet
    now: ParticleSet
    x: PyTree
    ancestors: Array

    def log_transition(self, index: Array) -> Array:
        """log f(x[m] | previous[index[m]])."""
        return jax.vmap(self.step.log_transition)(take(self.before.particles, index), self.x)

    def draw(self, sampler: "Sampler", keys: Array) -> Array:
        """At a step without noise, and so without a density, a state has only its own ancestor."""
        drawn = sampler(self, keys)
        return jnp.where(drawn < 0, self.ancestors, drawn)

    def kernel(self) -> Kernel:
        return Kernel.of(self.step, self.before.particles, self.before.log_weights)


Sampler = Callable[[Link, Array], Array]
OfPair = Callable[..., PyTree]


def genealogy(link: Link, keys: Array) -> Array:
    return link.ancestors


def backward(link: Link, keys: Array) -> Array:
    """Exact draws, in O(MN)."""
    return link.kernel().sample(link.x, keys[0])


def mcmc(link: Link, keys: Array) -> Array:
    """One Metropolis step, in O(M).

    The filter's own ancestor is already a draw from the kernel (Dau and Chopin), so the step need
    not mix. It only has to part paths that have met. It proposes the ancestor of any particle,
    since those are already a weighted sample of the particles before.
    """
    place, level = cheap_uniforms(keys[0], 2, len(link.ancestors))
    now, log_weights = link.now, link.before.log_weights
    particle = (place * len(log_weights)).astype(jnp.int32)
    candidate = jnp.where(now.is_resampled, now.ancestors[particle], particle)
    log_weights = jnp.where(now.is_resampled, product(log_weights, -now.log_guide), log_weights)
    new, old = (link.log_transition(j) + log_weights[j] for j in (candidate, link.ancestors))
    return jnp.where(jnp.log(level) < new - old, candidate, link.ancestors)


def rejection(link: Link, keys: Array) -> Array:
    """Exact draws: accept a draw from w with probability f / bound, or fall back on `backward`.

    Trying stops early once one tile of the fallback can finish the rest. A draw that breaks the
    bound sends every path to the fallback.
    """
    size, weights = len(link.ancestors), jnp.exp(link.before.log_weights)
    if is_accelerator() and size * len(weights) <= _PAIRS_BEFORE_WAITING:
        return backward(link, keys)
    bound, width = log_transition_bound(link.step, link.before.particles), min(size, _FALLBACK_ROWS)
    try_key, exact_key = keys[0], keys[1]

    def attempt(carry: PyTree) -> PyTree:
        tries, index, pending, highest = carry
        candidate_key, accept_key = jax.random.split(jax.random.fold_in(try_key, tries))
        candidate = multinomial(candidate_key, weights, size)
        log_chance = link.log_transition(candidate) - bound
        accepted = pending & (jnp.log(jax.random.uniform(accept_key, (size,))) < log_chance)
        index = jnp.where(accepted, candidate, index)
        return tries + 1, index, pending & ~accepted, jnp.maximum(highest, log_chance.max())

    def is_worth_trying(carry: PyTree) -> Array:
        return (carry[0] < min(_MOST_TRIES, len(weights) // 32 + 1)) & (carry[2].sum() >= width)

    def finish(carry: PyTree) -> PyTree:
        number, index, pending = carry
        (rows,) = jnp.nonzero(pending, size=width, fill_value=size)
        exact = kernel.sample(take(link.x, rows), jax.random.fold_in(exact_key, number))
        return number + 1, index.at[rows].set(exact), pending.at[rows].set(False)

    zero, kernel = jnp.zeros((), int), link.kernel()
    first = zero, link.ancestors, jnp.ones(size, bool), jnp.zeros(())
    _, index, pending, highest = jax.lax.while_loop(is_worth_trying, attempt, first)
    return jax.lax.while_loop(
        lambda c: c[2].any(), finish, (zero, index, pending | (highest > 1e-3))
    )[1]


SAMPLERS: dict[str, Sampler] = {f.__name__: f for f in (genealogy, backward, mcmc, rejection)}


def sample(
    sampler: Sampler, model: Model, series: Series, history: ParticleSet, key: Array, count: int
) -> PyTree:
    """`count` paths, with leaves `(T, count, ...)`."""
    last = multinomial(step_keys(key, 0)[0], jnp.exp(history.log_weights[-1]), count)
    return trace(sampler, model, series, history, key, last)


def trace(
    sampler: Sampler, model: Model, series: Series, history: ParticleSet, key: Array, last: Array
) -> PyTree:
    """The paths that end at these particles."""

    def draw(index: Array, t: Array) -> Array:
        now, before = take(history, t), take(history, t - 1)
        x, ancestors = take((now.particles, now.ancestors), index)
        link = Link(Step.of(model, series, t), before, now, x, ancestors)
        return link.draw(sampler, step_keys(key, t))

    def retreat(later: Array, t: Array) -> tuple[Array, Array]:
        index = unless_padding(series, t, lambda: draw(later, t), later)
        return index, index

    _, earlier = jax.lax.scan(retreat, last, jnp.arange(1, series.num_steps), reverse=True)
    return jax.vmap(take)(history.particles, append(earlier, last))


def carry(
    name: str,
    function: OfPair,
    values: PyTree,
    old: ParticleSet,
    new: ParticleSet,
    step: Step,
    key: Array,
) -> PyTree:
    """For each new particle, the mean of `function(values[j], previous[j], x)` under the kernel.

    `"pairwise"` sums over every j. A sampler averages two draws, which is PaRIS.
    """
    link = Link(step, old, new, new.particles, new.ancestors)
    if name == "pairwise":
        return link.kernel().average(
            lambda row, x: function(*row, x), (values, old.particles), link.x
        )
    keys = jax.random.split(jax.random.fold_in(key, step.t), (1 if name == "genealogy" else 2, 2))
    drawn = jax.vmap(lambda keys: link.draw(SAMPLERS[name], keys))(keys)
    terms = jax.vmap(lambda j: jax.vmap(function)(*take((values, old.particles), j), link.x))(drawn)
    return jax.tree.map(lambda a: a.mean(axis=0), terms)


def viterbi(model: Model, series: Series, particles: PyTree) -> PyTree:
    """The path through the particles of highest joint density, in O(TN²)."""

    def advance(best: Array, t: Array) -> tuple[Array, Array]:
        step, x = Step.of(model, series, t), take(particles, t)

        def extend() -> tuple[Array, Array]:
            reached, origin = Kernel.of(step, take(particles, t - 1), best - best.max()).best(x)
            return product(reached, jax.vmap(step.log_observation)(x)), origin

        return unless_padding(series, t, extend, (best, jnp.arange(len(best), dtype=jnp.int32)))

    step, x = Step.of(model, series, 0), take(particles, 0)
    first = jax.vmap(lambda x: product(step.initial().log_prob(x), step.log_observation(x)))(x)
    best, origins = jax.lax.scan(advance, first, jnp.arange(1, series.num_steps))
    last = jnp.argmax(best).astype(jnp.int32)
    _, earlier = jax.lax.scan(lambda i, origin: 2 * (origin[i],), last, origins, reverse=True)
    return blank_unless(jnp.isfinite(best[last]), jax.vmap(take)(particles, append(earlier, last)))
