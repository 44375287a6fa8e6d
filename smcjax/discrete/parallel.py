"""The scaled passes, parallel in time (Hassan, Särkkä and García-Fernández).

Forwards and backwards alike, v[t] ∝ v[t - 1] A diag(g[t]), so v[t] is any row of a product of such
matrices whose first has equal rows. Nothing is subtracted, so only underflow can spoil it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core import prefix
from smcjax.core.linalg import matmul
from smcjax.core.types import prepend


def forward(initial: Array, transition: Array, density: Array) -> tuple[Array, Array]:
    """`(T, K)` the predicted probabilities, and whether they are sound."""
    weights = density.at[0].multiply(initial, unique_indices=True)
    filtered, is_sound = _directions(transition, weights, jnp.arange(len(density)) == 0)
    return prepend(initial, matmul(filtered[:-1], transition)), is_sound


def backward(transition: Array, density: Array, real: Array) -> tuple[Array, Array]:
    """`(T, K)` multiples of the likelihood of the later data, and whether they are sound."""
    is_last = ~jnp.append(real[1:], False)
    weights = jnp.where(real[:, None], density, 1)
    ahead, is_sound = _directions(transition.T, weights[::-1], is_last[::-1])
    future = matmul(jnp.roll(ahead[::-1], -1, axis=0), transition.T)
    return jnp.where(is_last[:, None], 1, future), is_sound


def _directions(matrix: Array, weights: Array, starts: Array) -> tuple[Array, Array]:
    """Each v[t], scaled to sum to 1. Where it `starts` afresh, it is proportional to `weights`."""

    def join(earlier: Array, later: Array) -> Array:
        product = matmul(earlier, later)
        peak = jax.lax.stop_gradient(product.max())
        return product / jnp.where(peak > 0, peak, 1)

    def scaled(rows: Array) -> Array:
        return rows / rows.sum(axis=1, keepdims=True)

    spans = jnp.where(starts[:, None, None], 1, matrix) * weights[:, None]
    found = scaled(prefix.prefixes(jax.vmap(join), spans)[:, 0])
    again = scaled(jnp.where(starts[:, None], 1, matmul(jnp.roll(found, 1, 0), matrix)) * weights)
    slack = prefix.tolerance() * again + jnp.finfo(again.dtype).tiny
    return found, jnp.all(jnp.abs(found - again) <= slack)
