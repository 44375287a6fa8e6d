"""Forward-backward on probabilities rescaled at each step, for a constant transition matrix.

The equations are those of `logspace`, at one matrix-vector product a step. A path whose share
underflows is dropped, and later data can make it the likeliest. So the forward pass also bounds
all that it dropped, and its result may be used only if `is_exact`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import matmul
from smcjax.discrete.chain import Chain, Filtered, Smoothed


class Forward(NamedTuple):
    """
    Attributes:
        shift: `(T,)` the largest log-density of each observation.
        density: `(T, K)` the densities, divided by exp(shift).
        scale: `(T,)` the normaliser c, divided by exp(shift).
    """

    result: Filtered
    transition: Array
    shift: Array
    density: Array
    scale: Array


def forward(chain: Chain) -> Forward:
    shift = jax.lax.stop_gradient(jnp.max(chain.observation.log, axis=1))
    shift = jnp.where(shift == -jnp.inf, 0, shift)
    density, transition = chain.observation.value(shift[:, None]), chain.transition.value()
    transposed, least = transition.T, _least_scale(density)

    def advance(predicted: Array, density: Array) -> tuple[Array, Array]:
        joint = predicted * density
        return matmul(transposed, joint) / jnp.maximum(jnp.sum(joint), least), predicted

    _, predicted = jax.lax.scan(advance, chain.initial.value(), density)
    joint = predicted * density
    scale = jnp.maximum(jnp.sum(joint, axis=1), least)
    increments = jnp.where(chain.real, jnp.log(scale) + shift, 0)
    result = Filtered(increments, predicted, joint / scale[:, None])
    return Forward(result, transition, shift, density, scale)


def backward(chain: Chain, passed: Forward) -> Smoothed:
    increments, predicted, filtered = passed.result
    real = chain.real[:, None]
    evidence = passed.density / passed.scale[:, None]

    def retreat(future: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        evidence, is_real = row
        return jnp.where(is_real, matmul(passed.transition, evidence * future), 1), future

    _, future = jax.lax.scan(retreat, jnp.ones_like(filtered[0]), (evidence, real), reverse=True)
    total = jnp.sum(filtered * future, axis=1, keepdims=True)  # 1, but for rounding that adds up
    future = jnp.where(real, future / jnp.where(real, total, 1), 0)
    ahead = evidence * future
    transition_slope = matmul(filtered[:-1].T, ahead[1:])
    observation_slope = predicted * future * jnp.exp(-increments)[:, None]
    slopes = ahead[0], transition_slope, observation_slope
    return Smoothed(increments, filtered * future, transition_slope * passed.transition, slopes)


def is_exact(chain: Chain, passed: Forward) -> Array:
    """Whether what underflowed is below rounding at every step, in every series of a `vmap`.

    A step that is NaN passes, since it would be NaN in logarithms too.
    """
    _, transition, _, density, scale = jax.lax.stop_gradient(passed)
    limits = jnp.finfo(density.dtype)
    dropped = 4 * len(transition) * limits.tiny / scale  # the most, for each state at each step

    def is_lost_for_good() -> Array:
        def advance(lost: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            evidence, dropped = row
            lost = matmul(transition.T, lost) * evidence + dropped
            return lost, jnp.sum(lost)

        rows = density / scale[:, None], dropped
        _, share = jax.lax.scan(advance, jnp.zeros_like(density[0]), rows)
        return ~jnp.any(chain.real & (share > limits.eps))

    # If every move is likely enough, each state is refilled by far more than it can have lost.
    is_refilled = ~jnp.any(chain.real & (dropped > limits.eps * jnp.min(transition)))
    is_safe = jax.lax.cond(_in_all(is_refilled), lambda: jnp.asarray(True), is_lost_for_good)
    return _in_all(is_safe & ~jnp.any(chain.real & (scale <= _least_scale(density))))


def _least_scale(like: Array) -> float:
    """The smallest divisor whose second derivatives do not overflow."""
    return float(jnp.finfo(like.dtype).tiny) ** (1 / 3)


@jax.custom_batching.custom_vmap
def _in_all(condition: Array) -> Array:
    """One answer for a whole `vmap`, so that a `cond` on it still runs only one branch."""
    return condition


@_in_all.def_vmap
def _in_whole_batch(size: int, is_batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _in_all(jnp.all(condition)), False
