"""Learning about a function's structure by tracing it, without running or compiling it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from smcjax.core.types import PyTree

Fact = TypeVar("Fact")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Box:
    content: Any


def by_shape(analyse: Callable[..., Fact]) -> Callable[..., Fact]:
    """Run `analyse` on abstract arguments, once for each structure and set of shapes.

    It must return plain Python facts, and no traced value.
    """
    boxed = jax.jit(lambda *args: _Box(analyse(*args)))

    @functools.wraps(analyse)
    def cached(*args: PyTree) -> Fact:
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), args)
        return boxed.eval_shape(*shapes).content

    return cached


def depends_on(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """Whether any data flows from the argument to the result."""
    batch = jax.tree.map(lambda a: jax.ShapeDtypeStruct((1, *a.shape), a.dtype), argument)
    try:
        jax.eval_shape(jax.vmap(function, out_axes=None), batch)
    except ValueError as error:  # vmap refuses to leave a result that varies unbatched
        if "out_axes" not in str(error):
            raise
        return True
    return False


def has_constant_jacobian(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """Whether the function is affine, apart from any jumps such as `sign` and `floor` make."""

    def slope(point: PyTree) -> PyTree:
        return jax.jvp(function, (point,), (zeros(argument),))[1]

    return not depends_on(slope, argument)


def zeros(shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
