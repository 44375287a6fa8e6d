"""What a step of a time loop may hold: a CPU's branches and loops, or forms that need no host."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.platform import has_idle_lanes, is_accelerator
from smcjax.core.types import PyTree, select

Carry = TypeVar("Carry")

_MOST_UNROLLED, _STEPS_AT_ONCE = 16, 128


def branch(
    condition: Array, if_true: Callable[[], PyTree], if_false: Callable[[], PyTree]
) -> PyTree:
    """`lax.cond`. An accelerator computes both sides, of which only one reaches a derivative."""
    if not is_accelerator():
        return jax.lax.cond(condition, if_true, if_false)
    return select(condition, _guarded(condition, if_true), _guarded(~condition, if_false))


def _guarded(is_used: Array, function: Callable[[], PyTree]) -> PyTree:
    """A select alone would pass the NaN of an unused side to the gradient, as 0 times NaN."""
    closed, operands = jax.closure_convert(function)
    return closed(*(jnp.where(is_used, a, jax.lax.stop_gradient(a)) for a in operands))


def bounded_while(
    goes_on: Callable[[Carry], Array], advance: Callable[[Carry], Carry], carry: Carry, most: int
) -> Carry:
    """`lax.while_loop`, for one that stops within `most` rounds. An accelerator runs them all."""
    if not is_accelerator():
        return jax.lax.while_loop(goes_on, advance, carry)
    return jax.lax.fori_loop(0, most, lambda _, old: select(goes_on(old), advance(old), old), carry)


def map_steps(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`lax.map` over steps that do not depend on one another. An accelerator takes many at once."""
    if not has_idle_lanes():
        return jax.lax.map(function, rows)
    if len(jax.tree.leaves(rows)[0]) <= _STEPS_AT_ONCE:
        return jax.vmap(function)(rows)
    return jax.lax.map(function, rows, batch_size=_STEPS_AT_ONCE)


def short_scan(body: Callable[..., Any], carry: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
    """`lax.scan` over the rows of a matrix. Unrolled, an accelerator can fuse its rounds."""
    is_unrolled = is_accelerator() and len(jax.tree.leaves(rows)[0]) <= _MOST_UNROLLED
    return jax.lax.scan(body, carry, rows, unroll=is_unrolled or 1)
