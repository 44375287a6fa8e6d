"""Numerical maximisation inside one program, for the part of an M-step without a closed form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.types import PyTree, epsilon, select
from smcjax.learn.secants import Secants

_MOST_SCALED, _PAIRS = 64, 10
_LEAST_SHARE = 0.1  # of the rise that the slope predicts, so that no step ends far out on a plateau
_FACTOR = 4  # by which a move that fails shrinks, and one that meets no curvature grows


def maximize(
    function: Callable[[Array], Array], start: Array, optimizer: Any, num_steps: int
) -> Array:
    """A few steps of an optax optimiser.

    With none it is L-BFGS, on coordinates scaled by their curvature so that units do not matter.
    """
    if optimizer is not None:
        return _descend(lambda free: -function(free), start, optimizer, num_steps)
    function = jax.jit(function)  # so that it is traced once
    scale = _natural_scale(function, start)
    return start + scale * _by_lbfgs(lambda z: function(start + scale * z), len(start), num_steps)


class _Climb(NamedTuple):
    """The best point so far, and the move from it that is tried next."""

    point: Array
    value: Array
    score: Array
    move: Array
    secants: Secants
    steps: Array


def _by_lbfgs(function: Callable[[Array], Array], size: int, num_steps: int) -> Array:
    """From 0; NaN if that has no finite gradient. Its one loop compiles the function once."""

    def goes_on(at: _Climb) -> Array:
        is_flat = at.score @ at.score < 100 * epsilon()
        would_show = at.score @ at.move > epsilon() * jnp.maximum(jnp.abs(at.value), 1) / 8
        is_open = would_show & ~is_flat & jnp.isfinite(at.move).all()
        return (at.steps < 0) | ((at.steps < num_steps) & is_open)

    def advance(at: _Climb) -> _Climb:
        value, score = jax.value_and_grad(function)(at.point + at.move)
        is_first, fall = at.steps < 0, at.score - score
        secants = at.secants.adding(at.move, fall, fall)
        move = secants.direction(score, score)
        if size > _MOST_SCALED:
            move /= jnp.where(is_first, jnp.maximum(jnp.linalg.norm(move), 1), 1)
        move = jnp.where(is_first | (at.move @ fall > 0), move, _FACTOR * at.move)
        is_finite = jnp.isfinite(value + score.sum())
        pays = is_finite & (value - at.value >= _LEAST_SHARE * at.score @ at.move)
        point = jnp.where(is_finite, at.point + at.move, jnp.nan)
        moved = _Climb(point, value, score, move, secants, at.steps + 1)
        return select(is_first | pays, moved, at._replace(move=at.move / _FACTOR))

    zero, lowest = jnp.zeros(size), jnp.asarray(-jnp.inf, float)
    first = _Climb(zero, lowest, zero, zero, Secants.empty(_PAIRS, size), jnp.asarray(-1, int))
    return jax.lax.while_loop(goes_on, advance, first).point


def _descend(loss: Callable[[Array], Array], start: Array, optimizer: Any, num_steps: int) -> Array:
    """The best point seen, so that Q never falls; NaN if the start has no finite gradient."""

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, point, state, best, lowest = carry
        value, gradient = jax.value_and_grad(loss)(point)
        improved = (value < lowest) & ((count > 0) | jnp.all(jnp.isfinite(gradient)))
        best, lowest = select(improved, (point, value), (best, lowest))
        stop = (count == num_steps) | ~jnp.all(jnp.isfinite(gradient))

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
