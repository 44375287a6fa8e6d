"""The smoother of Hürzeler and Künsch, whose paths are new states and not the filter's particles.

Going backwards, x[t] is drawn from the density proportional to

    Σ_j w[t - 1][j] f(x | particle[t - 1][j]) · g(y[t] | x) f(x[t + 1] | x)

by proposing from the first factor, and accepting with the second divided by its bound. A path
that has not accepted in time takes Metropolis steps with the same proposal. They start from a
particle drawn from the backward kernel, which already has nearly the right distribution.
"""

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.loops import bounded_while, branch
from smcjax.core.model import Model
from smcjax.core.series import Series
from smcjax.core.steps import Step
from smcjax.core.traits import traits
from smcjax.core.types import PyTree, blank_unless, prepend, select, take
from smcjax.particle.bounds import log_observation_bound, log_transition_bound
from smcjax.particle.kernel import Kernel
from smcjax.particle.keys import particle_keys, step_keys
from smcjax.particle.resampling import multinomial
from smcjax.particle.weights import ParticleSet, product, unless_padding

_MOST_TRIES, _METROPOLIS_STEPS = 24, 8


def sample(model: Model, series: Series, history: ParticleSet, key: Array, count: int) -> PyTree:
    """`count` paths, with leaves `(T, count, ...)`. NaN if a bound is false or a density NaN."""

    def draw(later: PyTree, t: Array, is_first: bool = False) -> tuple[PyTree, Array]:
        is_last = (t + 1 >= series.num_steps) | ~series.is_real(t + 1)
        step, now = Step.of(model, series, t), take(history, t)
        following = Step.of(model, series, jnp.minimum(t + 1, series.num_steps - 1))

        def propose(key: Array) -> PyTree:
            pick_key, move_key = jax.random.split(key)
            previous = None
            if not is_first:
                picked = multinomial(pick_key, jnp.exp(history.log_weights[t - 1]), count)
                previous = take(history.particles, (t - 1, picked))
            x = jax.vmap(lambda p, k: step.prior(p).sample(k))(
                previous, particle_keys(move_key, count)
            )
            return traits(step).signature.as_state(x)

        @jax.vmap
        def log_fit(x: PyTree, later: PyTree) -> Array:
            onward = jnp.where(is_last, 0, following.transition(x).log_prob(later))
            return product(step.log_observation(x), onward)

        def trial(key: Array, number: Array) -> tuple[PyTree, Array, Array]:
            move_key, accept_key = jax.random.split(jax.random.fold_in(key, number))
            x = propose(move_key)
            return x, log_fit(x, later), jnp.log(jax.random.uniform(accept_key, (count,)))

        def attempt(carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
            tries, x, pending, highest = carry
            new, fit, level = trial(keys[0], tries)
            accepted = pending & (level < fit - bound)
            x, highest = select(accepted, new, x), jnp.fmax(highest, fit.max())
            return tries + 1, x, pending & ~accepted, highest

        def goes_on(carry: tuple[PyTree, ...]) -> Array:
            return (carry[0] < _MOST_TRIES) & carry[2].any() & jnp.isfinite(bound)

        def wander(number: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            new, fit, level = trial(keys[1], number)
            return select(level < fit - carry[1], (new, fit), carry)

        def metropolis() -> PyTree:
            index = jnp.where(
                is_last,
                multinomial(keys[2], jnp.exp(now.log_weights), count),
                Kernel.of(following, now.particles, now.log_weights).sample(later, keys[2]),
            )
            start = take(now.particles, index)
            first = start, log_fit(start, later)
            return jax.lax.fori_loop(0, _METROPOLIS_STEPS, wander, first)[0]

        keys = step_keys(key, t)
        bound = log_observation_bound(step, now.particles)
        bound += jnp.where(is_last, 0, log_transition_bound(following, now.particles, True))
        first = jnp.zeros((), int), later, jnp.ones(count, bool), jnp.asarray(-jnp.inf, float)
        _, x, pending, highest = bounded_while(goes_on, attempt, first, _MOST_TRIES)
        x = select(pending, branch(pending.any(), metropolis, lambda: x), x)
        exceeds_bound = highest > bound + 1e-3 * (1 + jnp.abs(bound))
        return x, exceeds_bound | jnp.isnan(log_fit(x, later)).any()

    def retreat(later: PyTree, t: Array) -> tuple[PyTree, PyTree]:
        drawn = unless_padding(series, t, lambda: draw(later, t), (later, jnp.asarray(False)))
        return drawn[0], drawn

    start = take(history.particles, (-1, jnp.zeros(count, int)))
    second, rest = jax.lax.scan(retreat, start, jnp.arange(1, series.num_steps), reverse=True)
    paths, is_broken = prepend(draw(second, jnp.asarray(0), is_first=True), rest)
    return blank_unless(~is_broken.any(), paths)
