"""Control flow that is written once: plain Python on values, `lax` on tracers, masks on a batch."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from smcjax.core import batched, batched_numpy
from smcjax.core.batched import Batched, is_batched
from smcjax.core.types import PyTree, is_concrete, select

Carry = TypeVar("Carry")


def namespace(*trees: PyTree) -> Any:
    """NumPy or, if anything is traced, `jax.numpy`."""
    if len(trees) == 1 and isinstance(trees[0], np.ndarray | np.generic):  # the quick usual case
        return np
    if is_batched(trees):
        return batched_numpy
    return np if is_concrete(trees) else jnp


def on_host(tree: PyTree, dtype: type | None = None) -> PyTree:
    """A program's values as NumPy arrays, on which arithmetic compiles nothing. Tracers stay."""
    xp = namespace(tree)
    return tree if xp is jnp else jax.tree.map(lambda a: xp.asarray(a, dtype), tree)


def on_device(tree: PyTree) -> PyTree:
    """NumPy arrays as JAX's, even under `jit`. `jnp.asarray` would compile for each shape."""
    if all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)):
        return tree
    with jax.ensure_compile_time_eval():
        return jax.device_put(tree)


def log_mean_exp(values: Any, axis: int) -> Any:
    xp = namespace(values)
    peak = values.max(axis, keepdims=True)
    peak = xp.where(xp.isfinite(peak), peak, 0)
    return xp.log(xp.exp(values - peak).mean(axis)) + peak.squeeze(axis)


def where(condition: Any, if_true: PyTree, if_false: PyTree) -> PyTree:
    """One of two pytrees, by a scalar."""
    if isinstance(condition, jax.core.Tracer):
        return select(condition, if_true, if_false)
    if isinstance(condition, Batched):
        return batched.where(condition, if_true, if_false)
    return if_true if condition else if_false


def cond(condition: Any, rare: Callable[[], PyTree], usual: Callable[[], PyTree]) -> PyTree:
    """On the host, the programs of the `rare` branch are compiled only once it is taken."""
    if isinstance(condition, jax.core.Tracer):
        return jax.lax.cond(condition, rare, usual)
    if isinstance(condition, Batched):
        return batched.cond(condition, rare, usual)
    return usual() if isinstance(condition, jax.ShapeDtypeStruct) or not condition else rare()


@jax.custom_batching.custom_vmap
def in_any_series(flag: Any) -> Any:
    """One flag for all of a `vmap`, under which a `cond` would otherwise run both branches."""
    return flag


in_any_series.def_vmap(lambda size, is_batched, flags: (in_any_series(flags.any()), False))


def while_loop(
    goes_on: Callable[[Carry], Any], advance: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """In Python for as long as the carry is concrete."""
    while is_concrete(carry):
        if isinstance(flag := goes_on(carry), Batched):
            return batched.while_loop(goes_on, advance, carry)
        if not flag:
            return carry
        carry = advance(carry)
    return jax.lax.while_loop(goes_on, advance, carry)
