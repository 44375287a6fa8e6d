"""Recursions over time as prefix sums, for one long series on an accelerator.

A step of a small model leaves the device idle, and costs its kernels' launches. Spans of steps join
associatively, so they can all be joined at once, for several times the arithmetic. Joins can lose
what the recursion keeps, so a result is used only if it satisfies the recursion at every step.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.control import in_any_series
from smcjax.core.memory import memory_size
from smcjax.core.platform import has_idle_lanes
from smcjax.core.tracing import zeros
from smcjax.core.types import PyTree, epsilon, is_float, prepend, take

SHORTEST = 4096  # below this, the extra compilation is unlikely to be repaid
_LARGEST_STATE, _WIDEST = 8, 16
_BLOCK = 16
_BYTES_AN_ENTRY = 4096  # of a step's matrix: enough for the second derivatives of a fit


def pays(num_steps: int, size: int) -> bool:
    """Whether to try it, for matrices of this size."""
    is_suited = has_idle_lanes() and num_steps >= SHORTEST and size <= _LARGEST_STATE
    return is_suited and _most_series(num_steps, size) > 0


def tolerance() -> float:
    """How far a step may miss the recursion: a share of a probability or a standard deviation."""
    return epsilon() ** (2 / 3)


def if_sound(
    in_parallel: Callable[[PyTree], tuple[PyTree, Array]],
    in_order: Callable[[PyTree], PyTree],
    given: PyTree,
    num_steps: int,
    size: int,
) -> PyTree:
    """The result `in_parallel`, unless that finds itself unsound or is under a wide `vmap`.

    The trial has no derivatives, since its NaN would reach them. They are taken once it has passed.
    """
    still, attempt = jax.lax.stop_gradient(given), jax.jit(in_parallel)
    probe = sum(jnp.sum(a) for a in jax.tree.leaves(still) if is_float(a))
    is_wide = _width(probe, jnp.ones(())) > _most_series(num_steps, size)
    tried, is_sound = jax.lax.cond(is_wide, lambda a: zeros(attempt.eval_shape(a)), attempt, still)

    @jax.custom_jvp
    def accepted(given: PyTree, tried: PyTree) -> PyTree:
        return tried

    accepted.defjvp(lambda at, change: jax.jvp(lambda a: attempt(a)[0], at[:1], change[:1]))
    return jax.lax.cond(in_any_series(~is_sound), lambda a, _: in_order(a), accepted, given, tried)


def prefixes(
    join: Callable[[PyTree, PyTree], PyTree], spans: PyTree, reverse: bool = False
) -> PyTree:
    """`lax.associative_scan` by blocks of 16, which compiles a quarter as many joins.

    `join` must be defined on spans of zeros, which fill the last block.
    """
    if reverse:
        return take(prefixes(join, take(spans, slice(None, None, -1))), slice(None, None, -1))
    count = len(jax.tree.leaves(spans)[0])
    width = count if count <= 2 * _BLOCK else _BLOCK

    def by_place(a: Array) -> Array:
        filled = jnp.pad(a, [(0, -count % width)] + [(0, 0)] * (a.ndim - 1))
        return filled.reshape(-1, width, *a.shape[1:]).swapaxes(0, 1)

    def in_time(a: Array) -> Array:
        return a.swapaxes(0, 1).reshape(-1, *a.shape[2:])[:count]

    places = jax.tree.map(by_place, spans)
    first, rest = take(places, 0), take(places, slice(1, None))
    totals, later = jax.lax.scan(lambda total, span: 2 * (join(total, span),), first, rest)
    within = jax.tree.map(in_time, prepend(first, later))
    if width == count:
        return within
    before = prefixes(join, take(totals, slice(-1)))
    before = jax.tree.map(lambda a: jnp.repeat(a, width, axis=0)[: count - width], before)
    joined = join(before, take(within, slice(width, None)))
    return jax.tree.map(lambda a, b: jnp.concatenate([a[:width], b]), within, joined)


def _most_series(num_steps: int, size: int) -> int:
    return int(min(memory_size() / (_BYTES_AN_ENTRY * num_steps * size**2), _WIDEST))


@jax.custom_batching.custom_vmap
def _width(probe: Array, count: Array) -> Array:
    """`count` times the sizes of the `vmap`s over `probe`: a constant, by the time XLA sees it."""
    return count


@_width.def_vmap
def _wider(size: int, is_batched: Any, probe: Array, count: Array) -> tuple[Array, bool]:
    return _width(probe.sum(), count * size), False
