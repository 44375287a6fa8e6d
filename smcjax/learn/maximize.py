"""Numerical maximisation inside one program, for the part of an M-step without a closed form."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from smcjax.core.types import PyTree, epsilon, select

_MOST_SCALED = 64


def maximize(
    function: Callable[[Array], Array], start: Array, optimizer: Any, num_steps: int
) -> Array:
    """A few steps of an optax optimiser.

    With none it is L-BFGS, on coordinates scaled by their curvature so that units do not matter.
    """
    if optimizer is not None:
        return _descend(lambda free: -function(free), start, optimizer, num_steps, None)
    scale = _natural_scale(function, start)

    def loss(z: Array) -> Array:
        value = -function(start + scale * z)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def is_flat(gradient: Array) -> Array:
        return jnp.sum(gradient**2) < 100 * epsilon()

    z = _descend(loss, jnp.zeros_like(start), optax.lbfgs(), num_steps, is_flat)
    return start + scale * z


def _descend(
    loss: Callable[[Array], Array],
    start: Array,
    optimizer: Any,
    num_steps: int,
    is_flat: Callable[[Array], Array] | None,
) -> Array:
    """The best point seen, so that Q never falls; NaN if the start has no finite gradient."""

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, point, state, best, lowest = carry
        value, gradient = jax.value_and_grad(loss)(point)
        improved = (value < lowest) & ((count > 0) | jnp.all(jnp.isfinite(gradient)))
        best, lowest = select(improved, (point, value), (best, lowest))
        stop = (count == num_steps) | ~jnp.all(jnp.isfinite(gradient))
        if is_flat is not None:
            stop |= is_flat(gradient) | ~improved

        def move() -> tuple[Array, PyTree]:
            update, new_state = optimizer.update(
                gradient, state, point, value=value, grad=gradient, value_fn=loss
            )
            return point + update, new_state

        return count + 1, stop, *jax.lax.cond(stop, lambda: (point, state), move), best, lowest

    first = (0, False, start, optimizer.init(start), jnp.full_like(start, jnp.nan), jnp.inf)
    return jax.lax.while_loop(lambda carry: ~carry[1], advance, first)[4]


def _natural_scale(function: Callable[[Array], Array], point: Array) -> Array:
    if len(point) > _MOST_SCALED:
        return jnp.ones_like(point)

    def squared_precision(axis: Array) -> Array:
        slope, curvature = jax.jvp(lambda p: jax.jvp(function, (p,), (axis,))[1], (point,), (axis,))
        return jnp.where(curvature == 0, slope**2, jnp.abs(curvature))

    precision = jax.lax.map(squared_precision, jnp.eye(len(point)))
    return jnp.where(precision > 0, precision, 1) ** -0.5
