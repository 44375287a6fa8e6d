"""Whole paths through a chain, as indices of states. Where no path is possible they are -1."""

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.types import append
from smcjax.discrete import logspace
from smcjax.discrete.chain import Chain


def viterbi(chain: Chain) -> Array:
    """`(T,)` the likeliest path: best[t, j] = max_i best[t - 1, i] A[i, j] g[t, j]."""
    log_observation = chain.observation.log
    stay = jnp.arange(log_observation.shape[1], dtype=jnp.int32)

    def advance(best: Array, t: Array) -> tuple[Array, Array]:
        scores = (best - jnp.max(best))[:, None] + chain.log_transition(t)
        origin = jnp.where(chain.real[t], jnp.argmax(scores, axis=0).astype(stay.dtype), stay)
        return jnp.where(chain.real[t], jnp.max(scores, axis=0) + log_observation[t], best), origin

    def retreat(state: Array, origin: Array) -> tuple[Array, Array]:
        return origin[state], origin[state]

    first = chain.initial.log + log_observation[0]
    best, origins = jax.lax.scan(advance, first, jnp.arange(1, len(chain.real)))
    last = jnp.argmax(best).astype(stay.dtype)
    _, earlier = jax.lax.scan(retreat, last, origins, reverse=True)
    return jnp.where(jnp.isfinite(best[last]), append(earlier, last), -1)


def sample(chain: Chain, key: Array, num_paths: int) -> Array:
    """`(num_paths, T)`, drawn backwards: P(x[t] = i | x[t + 1] = j) ∝ filtered[t, i] A[i, j]."""
    increments, _, log_filtered = logspace.forward(chain)
    last = jnp.sum(chain.real) - 1

    def retreat(following: Array, t: Array) -> tuple[Array, Array]:
        arrival = chain.log_transition(jnp.minimum(t + 1, last)).T[following]
        logits = log_filtered[t] + jnp.where(t < last, arrival, 0)
        states = jax.random.categorical(jax.random.fold_in(key, t), logits)
        return states, states

    steps = jnp.arange(len(increments))
    _, paths = jax.lax.scan(retreat, jnp.zeros(num_paths, int), steps, reverse=True)
    return jnp.where(jnp.all(jnp.isfinite(increments)), paths.T, -1)
